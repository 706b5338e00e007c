"""`Groups`: which rows belong together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Index
from pcdist.support.files import digest


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups by the values of a column, or blocks of consecutive rows.

    They are numbered from 0 as they first appear, so the labels themselves play no part.
    """

    name: str
    count: int
    codes: np.ndarray | None = None  # Each row's group; -1 for a row that has none.
    block: int = 0  # Without codes, the rows of a block,
    n: int = 0  # and of all.

    @classmethod
    def by(cls, name: str, labels: Any) -> Self:
        """NaN, None and empty text stand for no group."""
        import pandas as pd

        values = pd.Series(labels)
        codes, distinct = pd.factorize(
            values.mask(values == "") if values.dtype.kind == "O" else values
        )
        return cls(
            name, len(distinct), codes.astype(np.int32 if len(distinct) < 2**31 else np.int64)
        )

    @classmethod
    def blocks(cls, n: int, rows: int) -> Self:
        return cls(f"blocks of {rows:,} rows", -(-n // rows), block=rows, n=n)

    def of(self, positions: Index) -> Index:
        if self.codes is None:
            return positions // self.block
        return self.codes[positions].astype(np.int64)

    @property
    def scattered(self) -> bool:
        """Whether other groups' rows lie between those of some group."""
        return self.codes is not None and bool((np.diff(self.codes[self.codes >= 0]) < 0).any())

    def sizes(self, groups: Index) -> Index:
        """Count the rows of each of these groups."""
        if self.codes is None:
            return np.minimum(self.block, self.n - self.block * groups)
        return self._sizes[groups]

    @cached_property
    def _sizes(self) -> Index:
        assert self.codes is not None
        return np.bincount(self.codes + 1, minlength=self.count + 1)[1:]

    def fingerprint(self) -> str:
        return digest(self.codes, self.block)
