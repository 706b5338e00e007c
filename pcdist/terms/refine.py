"""Estimators that release 0.2 pickled look for a class here. Only its attributes are read."""


class Certified:
    """The certificate of a pickled selection."""
