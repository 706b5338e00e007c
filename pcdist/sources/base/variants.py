"""`Variants`: where on the genome the candidate columns lie."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdist.sources.base.alleles import Alleles
from pcdist.support.arrays import Index

_PER_COLUMN = ("chromosome", "position", "allele", "other")


@dataclass(frozen=True, eq=False)
class Variants:
    """The variant of each column. A column counts the copies of `allele`, against `other`.

    Where a variant has several alleles besides `other`, all count, and commas join them.
    """

    chromosome: np.ndarray  # Of text, like the alleles.
    position: Index
    allele: np.ndarray
    other: np.ndarray
    # By name, the alleles of all variants of the data, including those that are no candidates.
    # None where the alleles are unknown, or the columns are not counts of them.
    alleles: Alleles | None = None

    def take(self, columns: Index) -> Self:
        return replace(self, **{key: getattr(self, key)[columns] for key in _PER_COLUMN})

    def named(self, names: Sequence[str], ploidy: int) -> Self:
        """Record that the columns `names` are counts of these alleles."""
        return replace(self, alleles=Alleles(names, self.allele, self.other, ploidy))

    def record(self, beside: Iterable[str]) -> dict[str, Any] | None:
        """Describe the variants for a file, with the alleles of the columns `beside` them."""
        if self.alleles is None:
            return None
        lists = {key: getattr(self, key).tolist() for key in _PER_COLUMN}
        return {**lists, "ploidy": self.alleles.ploidy, "beside": self.alleles.only(beside).pairs()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], names: Sequence[str]) -> Self:
        """Read what `record` wrote of the columns `names`. Raise ValueError if it does not fit."""
        arrays: dict[str, Any] = {
            key: np.array(record[key], np.int64 if key == "position" else object)
            for key in _PER_COLUMN
        }
        if any(values.shape != (len(names),) for values in arrays.values()):
            raise ValueError("there is not one variant for each column")
        beside = Alleles.from_pairs(record["beside"], int(record["ploidy"]))
        both = (np.concatenate([arrays[key], getattr(beside, key)]) for key in ("allele", "other"))
        return cls(
            **arrays,
            alleles=Alleles([*names, *beside.names], next(both), next(both), beside.ploidy),
        )

    def of(self, column: int) -> dict[str, Any]:
        """Describe one variant, as a result does."""
        return {
            "chromosome": str(self.chromosome[column]),
            "position": int(self.position[column]),
            "allele": str(self.allele[column]),
        }

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        whole: Any = (np.concatenate([getattr(part, key) for part in parts]) for key in _PER_COLUMN)
        return cls(*whole)

    def names(self) -> list[str]:
        """Name each `chromosome:position`, and add the alleles where several share a position."""
        places = zip(self.chromosome.tolist(), self.position.tolist(), strict=True)
        names = [f"{chromosome}:{position}" for chromosome, position in places]
        if len(set(names)) < len(names):
            counts = Counter(names)
            for j in [j for j, name in enumerate(names) if counts[name] > 1]:
                names[j] += f":{self.other[j]}:{self.allele[j].replace(',', '/')}"
        return names
