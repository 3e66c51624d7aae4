"""Kernels for economic scenarios, which fill the vector lanes with the scenarios of one policy.

One kernel (`tape_kernel`) takes policies through their dates, and writes all that reads no path to a tape of
records. Another (`path_kernel`) plays each policy's tape for one block of scenarios after another.
"""
