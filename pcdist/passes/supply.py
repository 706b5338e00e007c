"""`Supply` is where a selection gets its moments. `Held` supplies ones that are already made."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing, not_found
from pcdist.moments.moments import Moments
from pcdist.moments.sums import NONE, PER_COLUMN
from pcdist.passes.inflation import Inflation
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Parts
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.options import ReadOptions
from pcdist.support.arrays import Index
from pcdist.support.files import digest


class Supply(ABC):
    """Call `read` once. Then `moments` serves order 0, and `track` adds cross-products."""

    names: Sequence[str]
    responses: tuple[str, ...]
    data: Dataset | None = None  # The rows, if they are at hand.
    parts = Parts()  # How the rows are dealt into parts.
    # How the rows were read, which a model must repeat: the labels of coded columns, the columns
    # that were ignored before, and the rule for gaps if that was fixed before.
    codings: Mapping[str, Sequence[str]] = {}
    ignored: tuple[str, ...] = ()
    missing: str | None = None
    # The share of the rows that is set aside and not shown here, and the supply of those rows.
    holdout: float | None = None
    held_out: "Supply | None" = None

    @property
    def has_rows(self) -> bool:
        """Whether the rows can be dealt into parts, and read again with other weights."""
        return self.data is not None

    @abstractmethod
    def identity(self) -> str:
        """Digest the data, so that a checkpoint is resumed only on the same data."""

    def prepare_for_terms(self, rank_responses: bool) -> None:  # noqa: B027
        """Get ready, before `read`, for the passes of terms, which see the columns as they are.

        So a table's decoded rows are kept, strata are not centred, and only numbers are ranked.
        """

    def filled(self, response: int) -> bool:
        """Say whether means stand in some gaps of the rows that a response uses."""
        return False

    def products(self, response: int) -> Any:
        """Return the stored products of a response's terms, if this supply has them and no rows."""
        return None

    def read(self, track_all: bool | None = None) -> None:  # noqa: B027
        """Make the moments, unless they are already made."""

    def moments(self, response: int = 0) -> list[Moments]:
        """Return the moments of one response, for each part of the rows."""
        return [moments.alone() for moments in self.shared(response)]

    @abstractmethod
    def shared(self, response: int) -> list[Moments]:
        """Return `moments` without a copy, so that their sums may hold other responses too."""

    def in_order(self) -> list[int]:
        """List the responses so that those which share their sums come together."""
        return list(range(len(self.responses)))

    def absorbed(self, parts: Sequence[int]) -> int:
        """Count the degrees of freedom that fixed effects take in these parts of the rows."""
        return 0

    def inflation(self, response: int, moments: Moments) -> Inflation | None:
        """Estimate how far the rows inflate the tests, if there is a sample of them."""
        return None

    def can_track(self, count: int) -> bool:
        """Say whether the cross-products of so many columns fit the memory limit."""
        return True

    def track(self, columns: Index) -> None:  # noqa: B027
        """Make sure that the moments hold the cross-products of `columns`, which ascend."""

    @abstractmethod
    def rows(
        self, response: int, wanted: Index = NONE, parts: Sequence[int] | None = None
    ) -> ResponseRows:
        """Give the rows of one response, in all parts or in some.

        If they are out of reach, the error names the `wanted` columns that the moments lack.
        """


class Held(Supply):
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

    def shared(self, response: int) -> list[Moments]:
        return [self._moments]

    def track(self, columns: Index) -> None:
        if not self._moments.sums.tracks(columns):
            self.rows(0, columns)

    def rows(
        self, response: int, wanted: Index = NONE, parts: Sequence[int] | None = None
    ) -> ResponseRows:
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
