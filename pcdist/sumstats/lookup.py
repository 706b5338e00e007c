"""`Lookup` finds the panel's variants that each row of a study could be, by ID or by position."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from pcdist.errors import PcdistError
from pcdist.sources.genotypes.narrowing import plain_chromosome
from pcdist.sumstats.alleles import align
from pcdist.sumstats.panel import ReferencePanel
from pcdist.support.arrays import Floats, Index

_CHROMOSOME = 2**40  # Bases between the starts of two chromosomes, in `Genome.places`.


class Genome:
    """Lays chromosomes end to end, far apart, so that one number says where a variant lies."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def places(self, chromosome: Iterable[str], position: Iterable[float]) -> Floats:
        """Number the places, with NaN for an unknown one. `chr1` is `1`, and `23` is `X`."""
        which, names = pd.factorize(np.asarray(chromosome, object))
        starts = np.array([self._start(str(name)) for name in names], np.float64)
        bases = np.asarray(position, np.float64)
        return starts[which] + np.where((bases > 0) & (bases < _CHROMOSOME / 2), bases, np.nan)

    def _start(self, name: str) -> float:
        if not (plain := name.upper().removeprefix("CHR").removesuffix(".0").lstrip("0")):
            return np.nan
        return self._numbers.setdefault(plain_chromosome(plain), len(self._numbers)) * _CHROMOSOME


class _Listing:
    """Lists the panel's columns under keys. A key may have several."""

    def __init__(self, keys: np.ndarray, columns: Index) -> None:
        codes, distinct = pd.factorize(keys)
        self._keys, order = pd.Index(distinct, dtype=keys.dtype), np.argsort(codes, kind="stable")
        self._columns = columns[order]
        self._starts = np.searchsorted(codes[order], np.arange(len(distinct) + 1))

    def pairs(self, keys: np.ndarray) -> tuple[Index, Index]:
        """Pair the position of each of `keys` with every column that is listed under it."""
        codes = self._keys.get_indexer(pd.Index(keys, dtype=keys.dtype))
        known = np.flatnonzero(codes >= 0)
        starts, counts = self._starts[codes[known]], np.diff(self._starts)[codes[known]]
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(known, counts), self._columns[np.repeat(starts, counts) + within]


class Lookup:
    """`aligns` says whether both sides have alleles. `places` are the panel's, on `genome`."""

    def __init__(self, panel: ReferencePanel, aligns: bool, label: str) -> None:
        self.panel, self.aligns, self.label, self.genome = panel, aligns, label, Genome()
        self.places = np.full(len(panel.names), np.nan)
        if known := panel.variants:
            self.places = self.genome.places(known.chromosome, known.position)
        self._seen = 0

    def pairs(self, block: pd.DataFrame) -> pd.DataFrame:
        """List each `row` of the block with each `column` that it could be, and how they align.

        A row is looked up by its `place` only if no variant has its ID and its alleles.
        """
        if not self.panel.named:
            rows = np.arange(len(block))
            rows = rows[: max(len(self.panel.names) - self._seen, 0)]
            columns, self._seen = self._seen + rows, self._seen + len(block)
            return self._aligned(block, rows, columns, True)
        placed = self.aligns and "place" in block
        if "id" not in block and not placed:
            raise PcdistError(
                f"{self.label} needs a column of the variants' IDs, such as SNP. Name it with "
                "--column id=HEADING. Against genotypes, positions and alleles will also do."
            )
        ids = block["id"].to_numpy() if "id" in block else np.empty(0, object)
        named = self._aligned(block, *self._by_id.pairs(ids), True)
        if not placed:
            return named
        rest = np.flatnonzero(~block.index.isin(named["row"][named["sign"] != 0]))
        if not len(rest):
            return named
        rows, columns = self._by_place.pairs(block["place"].to_numpy()[rest])
        return pd.concat([named, self._aligned(block, rest[rows], columns, False)])

    def forget(self) -> None:
        """Free the listings, which are large, once every block has been looked up."""
        for name in ("_by_id", "_by_place"):
            vars(self).pop(name, None)

    @cached_property
    def _by_id(self) -> _Listing:
        """An ID that the panel repeats also finds the variants that were renamed for it."""
        names, repeated = self.panel.names, self.panel.repeated
        stems = (
            {j: n.rpartition(".")[0] for j, n in enumerate(names) if "." in n} if repeated else {}
        )
        stems = {j: stem for j, stem in stems.items() if stem in repeated}
        keys = np.array([*names, *stems.values()], object)
        return _Listing(keys, np.append(np.arange(len(names)), list(stems)).astype(np.int64))

    @cached_property
    def _by_place(self) -> _Listing:
        known = np.flatnonzero(np.isfinite(self.places))
        return _Listing(self.places[known], known)

    def _aligned(
        self, block: pd.DataFrame, rows: Index, columns: Index, by_id: bool
    ) -> pd.DataFrame:
        pairs = pd.DataFrame({"row": block.index[rows], "column": columns, "by_id": by_id})
        if not self.aligns or (known := self.panel.variants) is None:
            return pairs.assign(sign=1, strand=False, palindromic=False, indel=False)
        allele = block["allele"].to_numpy()[rows]
        other = block["other"].to_numpy()[rows] if "other" in block else np.full(len(rows), "")
        pairs = pairs.assign(
            **align(allele, other, known.allele[columns], known.other[columns])._asdict()
        )
        # Of a variant that the panel holds twice, the first copy will do.
        return pairs.drop_duplicates(["row", "spelling"]).drop(columns="spelling")
