"""Scenario paths from files, frames and lists.

`layouts` finds the figures of one series by scenario and time. `quotation` turns them into an index or a
level.
"""
