"""Thiele: a valuation engine for life insurance and pensions."""
