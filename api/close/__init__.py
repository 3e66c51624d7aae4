"""The year-end close: curves, capital, the analysis of movement, IFRS 17 and IAS 19.

This package reads users' arguments, runs books and lays out results. The arithmetic is in `solvers/close`.
"""
