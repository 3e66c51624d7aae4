"""Reserves and profits, period by period."""
