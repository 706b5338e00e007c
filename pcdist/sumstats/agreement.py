"""How far the study's statistics and the panel's correlations agree.

A variant's z is taken as r * sqrt(n). With R the study's own correlations and b the joint effects
in the same unit, z = R b + noise whose covariance is R. So R^-1 z is b plus noise, and b is sparse.
"""

from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError
from pcdist.sumstats.matching import Associations
from pcdist.sumstats.panel import Panel
from pcdist.support.arrays import Floats, Index

ASSUMED_PEOPLE = 500  # Behind a matrix.
_BLOCK = 256  # Neighbours that are compared at a time.
_CONTRADICTS = 5.0
_LEAST_NOISE, _MOST_NOISE = 0.002, 0.2
_MEDIAN_CHI2 = 0.455


def refuse_squares(study: Associations, panel: Panel) -> None:
    """Measured r scatters around 0, and the z of close variants have the sign of their r."""
    if panel.matrix is None or panel.matrix.min() < -1e-6:
        return
    matrix, clear = panel.among(study.columns), np.sign(study.z) * (np.abs(study.z) > 2)
    signs = np.outer(clear, clear)[np.triu(matrix > 0.3, 1)]
    opposed = (signs < 0).sum() > max(2, 0.1 * np.count_nonzero(signs))
    if opposed or len(np.unique(matrix[matrix < 0.01].round(9))) > len(matrix):
        raise PcdistError(
            f"{panel.label} has no negative entry, so it seems to hold r² or |r|. The signs are "
            "needed: give r (plink --r square, or plink2 --r-unphased square), or genotypes."
        )


def is_own(study: Associations, panel: Panel) -> bool:
    """Whether the panel is the study's own people, as far as the strongest block can tell."""
    if panel.people not in (None, study.n):
        return False
    start = max(min(int(np.abs(study.z).argmax()) - _BLOCK // 2, len(study.z) - _BLOCK), 0)
    r, columns = study.r[start : start + _BLOCK], study.columns[start : start + _BLOCK]
    inverse = np.linalg.inv(panel.among(columns) + 1e-4 * np.eye(len(r)))  # For rounded input.
    excess = np.median(study.n * (inverse @ r) ** 2 / inverse.diagonal()) / _MEDIAN_CHI2
    # The median's standard error is 2.33 / sqrt(count). Only part of the variance is noise.
    return bool(r @ inverse @ r < 1.001 and excess < 1 + 7 / len(r) ** 0.5)


@dataclass(frozen=True, eq=False)
class Evidence:
    """A study with a panel, and what must be allowed for between the two."""

    study: Associations
    panel: Panel
    own: bool

    @property
    def people(self) -> int:
        return self.panel.people or ASSUMED_PEOPLE

    def z(self, at: Index) -> Floats:
        return self.study.r[at] * self.study.n**0.5

    def noise(self, at: Index) -> Floats:
        """The share of each variant's variance that the panel is not trusted with.

        It is as if one more person had a call that no other variant predicts, and as if the
        calls that the study lacks were noise.
        """
        variance = self.panel.variance[self.study.columns[at]] if self.panel.variants else 0.25
        share = 1 / (self.people * variance) + 1 - self.study.share[at]
        return share.clip(_LEAST_NOISE, _MOST_NOISE)

    def among(self, at: Index) -> Floats:
        """The correlations, shrunk by the noise."""
        weight = np.sqrt(1 - self.noise(at))
        matrix = self.panel.among(self.study.columns[at]) * weight * weight[:, None]
        np.fill_diagonal(matrix, 1)
        return matrix

    def chromosomes(self) -> list[Index]:
        """The variants of each, by position."""
        if (variants := self.study.variants) is None:
            return [np.arange(len(self.study.z))]
        _, number = np.unique(variants.chromosome, return_inverse=True)
        order = np.lexsort((variants.position, number))
        return np.split(order, np.flatnonzero(np.diff(number[order])) + 1)

    def inconsistent(self) -> Index:
        """The variants whose z is far from what their neighbours' predict."""
        found: list[int] = []
        for line in self.chromosomes():
            for start in range(0, max(len(line) - _BLOCK // 2, 1), _BLOCK // 2):
                block = line[start : start + _BLOCK]
                block = block[~np.isin(block, found)]
                if np.abs(self.z(block)).max(initial=0) > _CONTRADICTS / 2:
                    found += self._contradicting(block)
        return np.sort(np.array(found, np.int64))

    def _contradicting(self, block: Index) -> list[int]:
        """Take out the worst, which spoils its neighbours' predictions, until all agree."""
        z, matrix, found = self.z(block), self.among(block), list[int]()
        inverse = np.linalg.inv(matrix)
        # A real effect also stands out, by no more than it and its neighbours make plausible.
        np.fill_diagonal(matrix, 0)
        plausible = (10 if self.own else 2) * (np.abs(z) + np.abs(matrix * z).max(axis=1))
        # Predictions fit the panel's own people better than they fit others.
        fitted = len(z) - self.noise(block) @ inverse.diagonal()
        error = np.sqrt(1 + (z**2).max() / self.people) / max(1 - fitted / self.people, 0.3)
        while len(z):
            score = (np.abs(inverse @ z) - plausible) / np.sqrt(inverse.diagonal()) / error
            if score[worst := score.argmax()] <= _CONTRADICTS:
                break
            found.append(int(block[worst]))
            inverse = inverse - np.outer(inverse[worst], inverse[worst]) / inverse[worst, worst]
            rest = np.arange(len(z)) != worst
            inverse, z, block, plausible = (
                inverse[rest][:, rest],
                z[rest],
                block[rest],
                plausible[rest],
            )
        return found
