"""Where files live. `Location` is the one type for a path or a URL, to read from or to write to.

A `Store` does the work behind it: the disk, a bucket, or any other file system of fsspec.
`ahead.py` keeps many requests in flight, and `faults.py` tries them again.
"""
