"""Derivatives from a kernel, by running its own code backward.

The ordinary kernel is written as always. `program` reads its instructions and finds those that lie between
the inputs and the result, and `transpose` adds the code that takes the result's weight back through them. So
whatever a kernel can value it can differentiate, and a kernel that is made quicker needs no change here.
`thresholds` makes ties visible, `source` puts the kernel together, and `runner` runs it on a book.
"""
