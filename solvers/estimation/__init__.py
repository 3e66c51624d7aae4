"""Rates from observed spells."""
