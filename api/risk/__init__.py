"""Distributions, simulation and checks."""
