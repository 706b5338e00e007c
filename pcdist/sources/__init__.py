"""Formats, each behind the `Source` protocol of `base.py`."""
