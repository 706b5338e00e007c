"""`StudyEvidence`: a study's z beside a panel's correlations, and the allowance for their error."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pcdist.sumstats.matching import Associations
from pcdist.sumstats.panel import ReferencePanel
from pcdist.support.arrays import Floats, Index

ASSUMED_PEOPLE = 500  # Behind a matrix.
_LEAST_NOISE, _MOST_NOISE = 0.002, 0.2


@dataclass(frozen=True, eq=False)
class StudyEvidence:
    """Methods take variants by their positions in `study`."""

    study: Associations
    panel: ReferencePanel
    own: bool  # Whether the panel is the study's own people, and so has no error.

    @property
    def people(self) -> int:
        return self.panel.people or ASSUMED_PEOPLE

    def numbers(self) -> "StudyEvidence":
        """Make a copy without names and alleles, which are costly to send to a worker."""
        study = replace(self.study, names=self.study.names[:0], variants=None)
        return StudyEvidence(study, replace(self.panel, names=(), variants=None), self.own)

    def z(self, at: Index) -> Floats:
        """Return r * sqrt(n), which is linear in the effects, as the study's own z is not."""
        return self.study.r[at] * self.study.n**0.5

    def noise(self, at: Index) -> Floats:
        """Return the share of each variant's variance that the panel is not trusted with.

        It is as if one more person had a call that no other variant predicts, and as if the
        calls that the study lacks were noise.
        """
        columns = self.study.columns[at]
        counts_alleles = np.isfinite(self.panel.frequency[columns])
        variance = np.where(counts_alleles, self.panel.variance[columns], 0.25)
        share = 1 / (self.people * variance) + 1 - self.study.share[at]
        return share.clip(_LEAST_NOISE, _MOST_NOISE)

    def among(self, at: Index) -> Floats:
        """Return the panel's correlations among some variants, shrunk by their noise."""
        weight, matrix = np.sqrt(1 - self.noise(at)), self.panel.among(self.study.columns[at])
        matrix *= weight
        matrix *= weight[:, None]
        np.fill_diagonal(matrix, 1)
        return matrix

    def chromosomes(self) -> list[Index]:
        """List each chromosome's variants by position. Without positions, all are on one."""
        if (variants := self.study.variants) is None:
            return [np.arange(len(self.study.z))]
        number = pd.factorize(variants.chromosome, sort=True)[0]
        order = np.lexsort((variants.position, number))
        return np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
