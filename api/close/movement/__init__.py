"""The analysis of movement: the steps from one valuation of a book to the next.

`analysis` runs the opening book once, and the closing book once for each step of the basis. `chunk_work` is
what is done to each chunk of those runs, `spec_changes` finds the steps between the two specs, `exits` reads
the record of exits, `matching` joins the runs by id, and `result` lays the steps out.
"""
