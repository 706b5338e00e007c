"""The compiled loops of the search. docs/bounds.md derives what they rely on.

A *frame* is a correlation matrix with the column under test (x) at 0, the response (y) at 1, and
the columns that may be conditioned on from 2 onwards, in column order.
"""
