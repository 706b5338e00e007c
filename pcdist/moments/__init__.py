"""Means and co-moments of the data, accumulated in chunks.

A *co-moment* is the sum over the rows of the product of two centred columns. The *side* is the
responses followed by the covariates. Every column of X keeps its co-moments with the side, and only
*tracked* columns keep those with each other.
"""
