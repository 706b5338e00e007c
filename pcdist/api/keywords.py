"""The keywords that the public functions share, for editors and type checkers.

docs/reference.md says what each one does.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Required, TypedDict

from pcdist.execution.executor import RunKeywords
from pcdist.sources.options import DataKeywords, ReadKeywords


class TestKeywords(TypedDict, total=False):
    """How columns are tested, at whatever alpha."""

    rule: str
    max_order: int | None
    refine: bool
    refine_alpha: float | None
    robust: bool


class PathKeywords(TestKeywords, DataKeywords, total=False):
    window: int | None
    time_limit: float | None


class ModelKeywords(PathKeywords, total=False):
    alpha: float


class WatchKeywords(TestKeywords, DataKeywords, total=False):
    alpha: float


class StoreKeywords(RunKeywords, total=False):
    storage_options: Mapping[str, Any] | None


class _SelectKeywords(TestKeywords, ReadKeywords, RunKeywords, total=False):
    alpha: float
    window: int | None
    time_limit: float | None
    search: Literal["auto", "enumerate"]
    tolerance: float
    ld: Any
    n: int | None
    checkpoint: str | Path | None


class OneResponse(_SelectKeywords, total=False):
    response: str | int | None


class SeveralResponses(_SelectKeywords, total=False):
    response: Required[list[str] | tuple[str, ...]]
