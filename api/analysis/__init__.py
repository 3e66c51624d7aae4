"""Kinds of reserve, explanations, profit tests and sensitivities."""
