"""Means and co-moments of the data, accumulated in chunks."""
