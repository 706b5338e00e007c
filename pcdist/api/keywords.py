"""The keywords that the public functions share, for editors and type checkers.

docs/reference.md says what each one does.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Required

from pcdist.execution.options import RunKeywords
from pcdist.search.options import TestKeywords
from pcdist.sources.options import DataKeywords, ReadKeywords
from pcdist.sumstats.options import SummaryKeywords


class StatsKeywords(DataKeywords, total=False):
    pairs: bool | None


class _CallKeywords(TestKeywords, total=False):
    window: int | None
    approximate: bool | None
    time_limit: float | None


class PathKeywords(_CallKeywords, StatsKeywords):
    """Those of `path`, which varies alpha itself."""


class StabilityKeywords(_CallKeywords, DataKeywords, total=False):
    alpha: float


class ModelKeywords(PathKeywords, StabilityKeywords):
    """Those of `fit`, which takes both `pairs` and `alpha`."""


class WatchKeywords(TestKeywords, StatsKeywords, total=False):
    approximate: bool | None
    alpha: float


class StoreKeywords(RunKeywords, total=False):
    storage_options: Mapping[str, Any] | None


class _SelectKeywords(_CallKeywords, SummaryKeywords, ReadKeywords, RunKeywords, total=False):
    alpha: float
    pairs: bool | None
    search: Literal["auto", "enumerate"]
    tolerance: float
    checkpoint: str | Path | None


class OneResponse(_SelectKeywords, total=False):
    response: str | int | None


class SeveralResponses(_SelectKeywords, total=False):
    response: Required[list[str] | tuple[str, ...]]
