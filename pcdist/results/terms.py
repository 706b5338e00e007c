"""Where estimators that were pickled by release 0.2 look for their `Selection`."""

from pcdist.results.selection import Selection

TermSelection = Selection
