"""`Variants`: where on the genome the candidate columns lie."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Index


@dataclass(frozen=True, eq=False)
class Variants:
    """One entry for each column. A column counts the copies of `allele`, against `other`."""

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
