"""Where selections from summary statistics that release 0.2 pickled look for their classes."""

from pcdist.results.selection import Lost as Lost, Selection

SummarySelection = Selection
