"""`TermRecipe`: what a store with terms was asked for, and the knots that its batches share."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pcdist.errors import PcdistError
from pcdist.saved.detect import KEY, holds_statistics
from pcdist.storage.location import Location
from pcdist.storage.visit import Abandoned, Visit, visiting
from pcdist.support.clock import CLOCK

MARK = "terms"  # The key that follows `format` in the manifest of such a store.


def has_terms(
    data: Any, storage_options: Mapping[str, Any] | None, seconds: float | None = None
) -> bool:
    """Say whether `data` is the path of a store with terms, from the start of its manifest.

    A place that refuses, or does not answer within `seconds`, counts as none. The run that opens it
    then names the fault, and such a store would refuse to give it plain moments.
    """
    if not isinstance(data, str | os.PathLike):
        return False
    deadline = CLOCK.now() + (math.inf if seconds is None else seconds)

    def check() -> None:
        if CLOCK.now() > deadline:
            raise Abandoned

    with suppress(PcdistError, Abandoned), visiting(Visit(check)):
        if holds_statistics(location := Location.of(data, storage_options)):
            start = (location / "zarr.json").first_bytes(4096).partition(KEY.encode())[2]
            return f'"{MARK}"'.encode() in start[:64]
    return False


@dataclass(frozen=True)
class TermRecipe:
    auto: bool
    factors: bool
    curves: bool
    categorical: list[str]  # The columns whose numbers are labels.
    set_aside: dict[str, str]  # By name, why a column of the first batch is not in the store.
    knots: dict[str, list[float]] = field(default_factory=dict)
    straight: list[str] = field(default_factory=list)  # Numbers that had too few values for knots.

    @property
    def flags(self) -> list[str]:
        """The flags that make this recipe, apart from --missing."""
        flags = ["--auto"] * self.auto
        flags += ["--factors"] * (self.factors and not self.auto)
        flags += ["--curves"] * (self.curves and not self.auto)
        return flags + [f"--categorical {','.join(self.categorical)}"] * bool(self.categorical)
