"""Where estimators that were pickled by the first release look for `Selection`."""

from pcdist.results.selection import Selection as Selection
