"""Renewal equations in discrete time, for a state that reads the stay and is entered again on dates.

If every date lies on one even grid, lives can enter a state only at its points, so each state holds finitely
many cohorts. `plan` finds the grid and what happens on it, `grid` lays it out for a batch of policies, and
`tables` works out each formula for the cohorts. `march` takes them forward once, which gives present values
and cash flows with no iteration, and `batches` does that for a book.
"""
