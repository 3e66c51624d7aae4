"""Present values where a state that reads the stay can be entered at any moment, by renewal equations.

`plan` divides a model into spells. `survival`, `kernels` and `spells` give the value of entering one,
`states` solves Thiele's equation for the other states, and `solver` takes both back through the years.
`cohorts` follows the lives whose stays begin at known times. `values` does all that in batches and estimates
the error. `dated` does the same in discrete time, for a state that is entered again on dates. It is all
NumPy.
"""
