"""Derivatives of means over scenarios, by running the two kernels of `compiled.scenarios` backward.

`path_kernel` plays each tape and then undoes it, record by record, which gives the weight of each number on
the tape: the derivative of the total by it. `tape_kernel` takes those weights back to the inputs. Both are
written by the code that writes the ordinary kernels, and differentiated by `compiled.reverse`. `reserves`
does the same for the kernel that tabulates the reserves which amounts read.
"""
