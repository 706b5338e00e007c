"""The flags for factors, curves and families."""

from pcdist.cli.flags import flags_of
from pcdist.sources import options

TERMS = flags_of(options.ReadOptions, sections=[options.TERMS])
STORED_TERMS = {
    **{key: TERMS[key] for key in ("auto", "factors", "categorical", "curves", "dates")},
    **{key: TERMS[key] for key in ("family", "exposure", "pairs_with")},
    "pairs": {**TERMS["pairs"], "help": "Hold the pairs that a selection on the first data keeps."},
}
