"""Rates from observed histories."""
