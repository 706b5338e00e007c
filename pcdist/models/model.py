"""Keeps `Model` importable from here, for the estimators that the first release pickled."""

from pcdist.results.model import Model as Model
