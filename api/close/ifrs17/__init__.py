"""`thiele.ifrs17`: the accounts of a book of policies, or of a table of cash flows, under IFRS 17.

`closing` is the call. `books` and `tables` each turn their input into the data of groups, which
`solvers.close.ifrs17` carries forward. `state` is what one close saves for the next, and `accounts` the
result.
"""
