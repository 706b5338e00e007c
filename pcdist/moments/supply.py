"""`Supply`: where a selection gets its moments. `Held` serves those that are already made."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pcdist.errors import PcdistError, listing, not_found
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.sums import PER_COLUMN
from pcdist.sources.options import ReadOptions
from pcdist.support.arrays import Index
from pcdist.support.files import digest


class Supply(Protocol):
    """Call `read` once. Then `moments` serves order 0, and `track` adds cross-products."""

    @property
    def names(self) -> Sequence[str]: ...
    @property
    def responses(self) -> tuple[str, ...]: ...
    def identity(self) -> str: ...
    def read(self) -> None: ...
    def moments(self, response: int = 0) -> list[Moments]: ...
    def can_track(self, count: int) -> bool: ...
    def track(self, columns: Index) -> None: ...
    def reader(self, response: int, wanted: Index) -> Reader:
        """The rows of one response, for cross-products that the moments lack, as of `wanted`."""


class Held:
    """Moments that are already made. Columns can still be ignored or become covariates."""

    def __init__(self, moments: Moments, y: Any, reading: Mapping[str, Any]) -> None:
        options = ReadOptions.from_keywords(**{k: v for k, v in reading.items() if k != "window"})
        fixed = reading.keys() - {"adjust", "ignore"}
        if options.response == (moments.response,):
            fixed.discard("response")
        if fixed or y is not None:
            raise PcdistError(
                f"These moments were made for the response '{moments.response}', and their rows "
                f"are no longer at hand. Leave out: {listing(sorted(fixed) or ['y'])}."
            )
        self._moments = rearranged(moments, options.adjust, options.ignore)
        self.names, self.responses = self._moments.names, (moments.response,)

    def identity(self) -> str:
        sums = self._moments.sums
        return digest(sums.n, sums.squares, sums.cross, sums.inner)

    def read(self) -> None:
        pass

    def moments(self, response: int = 0) -> list[Moments]:
        return [self._moments]

    def can_track(self, count: int) -> bool:
        return True

    def track(self, columns: Index) -> None:
        if not self._moments.sums.tracks(columns):
            self.reader(0, columns)

    def reader(self, response: int, wanted: Index) -> Reader:
        absent = np.setdiff1d(wanted, self._moments.sums.tracked)
        raise PcdistError(
            "These moments hold no cross-products for columns that are needed: "
            f"{listing([self.names[j] for j in absent])}. Select from the data instead."
        )


def rearranged(moments: Moments, adjust: Sequence[str], ignore: Sequence[str]) -> Moments:
    """Moments in which the candidates in `adjust` are covariates, and those in `ignore` gone."""
    adjust = [name for name in dict.fromkeys(adjust) if name not in moments.covariates]
    if not adjust and not ignore:
        return moments
    place = {name: j for j, name in enumerate(moments.names)}
    for name in (*adjust, *ignore):
        if name not in place:
            raise not_found("column", name, moments.names, "The statistics")
    sums, held = moments.sums, np.array([place[name] for name in adjust], np.int64)
    left = np.setdiff1d(np.arange(sums.p), [place[name] for name in (*adjust, *ignore)])
    if not len(left):
        raise PcdistError("No candidate column is left. Take some out of --adjust or --ignore.")
    if len(held):
        if len(sums.tracked) < sums.p:
            raise PcdistError(
                "These statistics track some columns only, so a covariate cannot be added now. "
                "Give --adjust when they are made."
            )
        among_x = sums.inner.T @ sums.inner[:, held] if sums.factored else sums.inner[:, held]
        rows = np.concatenate([np.arange(len(sums.low)), held])
        cross = np.hstack([sums.cross, np.vstack([among_x, sums.cross[held].T])])[rows]
        sums = replace(sums, cross=cross, **{key: getattr(sums, key)[rows] for key in PER_COLUMN})
    return replace(
        moments,
        sums=sums.take(left, np.arange(sums.cross.shape[1])),
        names=[moments.names[j] for j in left],
        covariates=(*moments.covariates, *adjust),
        variants=moments.variants and moments.variants.take(left),
    )
