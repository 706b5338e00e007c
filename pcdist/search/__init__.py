"""The search of PC-simple, from order 1 on. It reads correlations, and never rows.

A *witness* against a column is a set of other columns given which its test does not reject, and the
*order* is the size of that set. For each column and order, the search finds a witness or proves
that none exists. *Work* is a count of operations, in units of about a nanosecond; unlike time, it
is the same on every machine. `driver.py` is the place to start reading.
"""
