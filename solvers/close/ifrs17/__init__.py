"""The arithmetic of IFRS 17, on the dated cash flows of groups of contracts.

`projection` turns a model into such flows, and `groups` says what is known of a group on a reporting date.
`period` holds what all approaches share, `margin` and `allocation` carry a group to the next date, `recovery`
links reinsurance to the losses that it covers, and `reconciliations` lays out the disclosures.

A liability is positive. Reinsurance held has the same formulas with every cash flow negated.
"""
