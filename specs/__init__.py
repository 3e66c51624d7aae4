"""The language: frozen models, formulas, rates and curves."""
