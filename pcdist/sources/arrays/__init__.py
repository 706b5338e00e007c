"""Matrices of numbers: NumPy, SciPy and Dask arrays, and `.npy` files."""
