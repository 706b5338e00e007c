"""Estimators that release 0.2 pickled look for a class here. Only its attributes are read."""


class Evidence:
    """The test of one term of a pickled selection."""
