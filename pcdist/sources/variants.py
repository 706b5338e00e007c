"""`Variants`: where on the genome the candidate columns lie."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Index


@dataclass(frozen=True, eq=False)
class Variants:
    """One entry for each column. A column counts the copies of `allele`, against `other`.

    Where a variant has several alleles besides `other`, all count, and commas join them.
    """

    chromosome: np.ndarray  # Of text, like the alleles.
    position: Index
    allele: np.ndarray
    other: np.ndarray

    def take(self, columns: Index) -> Self:
        return type(self)(*(getattr(self, field.name)[columns] for field in fields(self)))

    def of(self, column: int) -> dict[str, Any]:
        """What a result says of one variant."""
        return {
            "chromosome": str(self.chromosome[column]),
            "position": int(self.position[column]),
            "allele": str(self.allele[column]),
        }

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def names(self) -> list[str]:
        """`chromosome:position`, and with the alleles where variants share a position."""
        places = zip(self.chromosome.tolist(), self.position.tolist(), strict=True)
        names = [f"{chromosome}:{position}" for chromosome, position in places]
        if len(set(names)) < len(names):
            counts = Counter(names)
            for j in [j for j, name in enumerate(names) if counts[name] > 1]:
                names[j] += f":{self.other[j]}:{self.allele[j].replace(',', '/')}"
        return names
