"""Limits, set above real use, past which input is refused before it can exhaust time or memory."""

SPEC_BYTES = 20_000_000
INCLUDES = 64
FORMULA_LENGTH = 10_000
FORMULA_NESTING = 60
FORMULA_TERMS = 20_000  # once named formulas are written out
STATES = 2_000
TERM = 10_000  # years
FREQUENCY = 366
STEPS = 500_000  # for one policy
