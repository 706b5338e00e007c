"""Where estimators that were pickled by the first release look for `Model`."""

from pcdist.results.model import Model as Model
