"""Limits, set above real use, past which input is refused before it can exhaust time or memory."""

SPEC_BYTES = 20_000_000
INCLUDES = 64
FORMULA_LENGTH = 10_000
FORMULA_NESTING = 60
FORMULA_TERMS = 20_000  # once named formulas are written out
FORMULA_DEPTH = 240  # operations, each on the result of the one before
STATES = 2_000
TERM = 10_000  # years
FREQUENCY = 366
STEPS = 500_000  # for one policy
JOINED_WEIGHTS = 100_000_000  # states squared, times steps and nodes, where forces join the states
STAY_BYTES = 3_000_000_000  # for the tables of values on entering states that read the stay
SIMULATIONS = 100_000_000
SIMULATED_LIVES = 2_000_000_000  # simulations times the lives of a portfolio
TABLE_BYTES = 100_000_000  # of a table, curve or look-up; policy files are streamed and have no limit
PATH_FIGURES = 100_000_000  # scenarios times dates, for one series
TABLE_CELLS = 2_000_000
WORKBOOK_BYTES = 2_000_000_000  # once unzipped
WORKBOOK_CELLS = 50_000_000  # in the rectangle that a sheet spans
COLUMNS = 16_384
LINE_LENGTH = 1_000_000
