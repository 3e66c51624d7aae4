"""IAS 19: the accounts of a defined-benefit plan, from its valuations at the two ends of a period.

`changes` sorts the differences between the two specs, `obligations` values the members, `call` joins them,
and `result` lays the accounts out. The arithmetic is in `solvers/close/pension_accounts.py`.
"""
