"""Joins the registry to the solvers: loading, valuing and results."""
