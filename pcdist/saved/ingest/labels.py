"""`KeyedCoder`: how a batch of a store with terms reads its labels, new ones included."""

from collections.abc import Iterator

import numpy as np

from pcdist.saved.summary.terms import key_of
from pcdist.sources.base.labels import joined_spellings, merged
from pcdist.sources.base.limits import FEW_LABELS
from pcdist.sources.base.table import Kind, Remark
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles.coder import CODED, Coder, earlier_codes
from pcdist.sources.roles.finder import TableColumn
from pcdist.support.arrays import Floats
from pcdist.support.notices import kind_of

_FEW_LABELS = 10


class KeyedCoder(Coder):
    """Gives each candidate or covariate of labels one column, which holds the labels' keys.

    Its `codings` have the labels of this batch alone. The response is coded as usual.
    """

    def __init__(self, options: ReadOptions) -> None:
        super().__init__(options)
        self._keeps_gaps = options.missing in ("mean", "indicate")

    def labels(self, name: str, remark: Remark | None) -> tuple[str, ...]:
        labels = super().labels(name, remark)
        if self.imposed is not None or not 2 < len(labels) <= _FEW_LABELS:
            return labels
        joined = merged(name, labels, joined_spellings(labels, np.full(len(labels), 2)))[0]
        return joined if len(joined) == 2 else labels

    def side(self, column: TableColumn, role: str) -> list[tuple[str, Floats | None]]:
        if role == "covariate" and self._is_empty(column):
            return [(column.name, None)]
        if role == "covariate" and column.remark and column.remark.labels:
            if column.remark.fault:
                super().side(column, role)  # This refuses numbers with units, such as $12.
            return [(column.name, self._keys(column))]
        return super().side(column, role)

    def candidate(self, column: TableColumn) -> tuple[bool, Floats | None]:
        remark, later = column.remark, self.imposed is not None
        if self.imposed is not None and self.imposed.get(column.name) == ():
            return super().candidate(column)
        if self._is_empty(column):
            return True, None
        if (
            remark
            and len(remark.labels) > FEW_LABELS
            and remark.kind is Kind.LABELS
            and self._factors
            and not later
        ):
            why = f"with over {FEW_LABELS:,} labels, whose products a store does not hold"
            return self._set_aside(column.name, why, " `pcdist select` on the rows tests them.")
        if remark and remark.labels and remark.kind in (Kind.LABELS, Kind.TEXT):
            # A few labels that hardly repeat, or just one, may be the first of many rows.
            few = len(remark.labels) <= min(_FEW_LABELS, column.table.source.shape[0] // 2)
            undecided = few and self._factors and self._keeps_gaps
            if later or undecided or len(remark.labels) == 1:
                return True, self._keys(column)
        kept, lookup = super().candidate(column)
        return kept, self._keys(column) if self.codings.get(column.name) else lookup

    def warnings(self) -> Iterator[str]:
        return (warning for warning in super().warnings() if kind_of(warning) != CODED)

    def _is_empty(self, column: TableColumn) -> bool:
        """Say whether a column that belongs in the store has no value in this batch."""
        remark, later = column.remark, self.imposed is not None
        kinds = (Kind.LABELS, Kind.EMPTY) if later else (Kind.LABELS,)
        return remark is not None and not remark.labels and remark.kind in kinds

    def _keys(self, column: TableColumn) -> Floats:
        """Give the key of each label. A batch in other letters takes the earlier spellings."""
        assert column.remark is not None
        labels = column.remark.labels
        if known := (self.imposed or {}).get(column.name):
            codes = earlier_codes(column, known, self.notes, deferring=True).tolist()
            labels = tuple(x if k < 0 else known[k] for x, k in zip(labels, codes, strict=True))
        self.codings[column.name] = tuple(dict.fromkeys(labels))
        return np.array([key_of(label) for label in labels])
