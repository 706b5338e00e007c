"""How far the study's statistics and the panel's correlations agree.

A variant's z is taken as r * sqrt(n). With R the study's own correlations and b the joint effects
in the same unit, z = R b + noise whose covariance is R. So R^-1 z is b plus noise, and b is sparse.
"""

import numpy as np
from scipy.linalg import lapack

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.sumstats.matching import Associations
from pcdist.sumstats.panel import ReferencePanel
from pcdist.sumstats.tasks import Tasks
from pcdist.support.arrays import Index

_BLOCK = 256  # Neighbours that are compared at a time. Blocks overlap by half.
_STRETCH = 64  # Blocks of one task.
_CONTRADICTS = 5.0  # Standard errors.
_MEDIAN_CHI2 = 0.455


def refuse_squares(study: Associations, panel: ReferencePanel) -> None:
    """Refuse a matrix of r² or |r|.

    Measured r scatters around 0, and the z of close variants have the sign of their r.
    """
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


def is_own(study: Associations, panel: ReferencePanel) -> bool:
    """Tell whether the panel is the study's own people, judging by the strongest block."""
    if panel.people not in (None, study.n):
        return False
    start = max(min(int(np.abs(study.z).argmax()) - _BLOCK // 2, len(study.z) - _BLOCK), 0)
    r, columns = study.r[start : start + _BLOCK], study.columns[start : start + _BLOCK]
    inverse = np.linalg.inv(panel.among(columns) + 1e-4 * np.eye(len(r)))  # For rounded input.
    excess = np.median(study.n * (inverse @ r) ** 2 / inverse.diagonal()) / _MEDIAN_CHI2
    # The median's standard error is 2.33 / sqrt(count). Only part of the variance is noise.
    return bool(r @ inverse @ r < 1.001 and excess < 1 + 7 / len(r) ** 0.5)


def inconsistent(tasks: Tasks) -> Index:
    """Find the variants whose z is far from what their neighbours' z predict."""
    stretches = []
    for line in tasks.evidence.chromosomes():
        starts = range(0, max(len(line) - _BLOCK // 2, 1), _BLOCK // 2)
        blocks = [line[start : start + _BLOCK] for start in starts]
        stretches += [blocks[at : at + _STRETCH] for at in range(0, len(blocks), _STRETCH)]
    return np.unique(np.concatenate(tasks.each(_in_stretch, stretches, "Checking the panel")))


def _in_stretch(evidence: StudyEvidence, blocks: list[Index], executor: Executor) -> Index:
    contradicting: list[int] = []
    for block in blocks:
        executor.check_time()
        block = block[~np.isin(block, contradicting)]
        if np.abs(evidence.z(block)).max(initial=0) > _CONTRADICTS / 2:
            contradicting += _in_block(evidence, block)
    return np.array(contradicting, np.int64)


def _in_block(evidence: StudyEvidence, block: Index) -> list[int]:
    """Take out the worst variant, which spoils its neighbours' predictions, until all agree."""
    z, matrix, contradicting = evidence.z(block), evidence.among(block), list[int]()
    factor = np.linalg.cholesky(matrix)  # The noise makes the matrix positive definite.
    # A real effect also stands out, by no more than it and its neighbours make plausible.
    np.fill_diagonal(matrix, 0)
    matrix *= z
    nearby = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    plausible = (10 if evidence.own else 2) * (np.abs(z) + nearby)
    error = np.sqrt(1 + (z**2).max() / evidence.people)
    # 1 / inverse[j, j] is j's variance given all others, and at most factor[j, j]², its variance
    # given those before it. This bounds the scores, and spares most blocks the inverse.
    joint = lapack.dpotrs(factor.T, z)[0]
    if ((np.abs(joint) - plausible) * factor.diagonal()).max() <= _CONTRADICTS * error:
        return contradicting
    upper = lapack.dpotri(factor.T)[0]
    inverse = upper + np.triu(upper, 1).T
    # Predictions fit the panel's own people better than they fit others.
    fitted = len(z) - evidence.noise(block) @ inverse.diagonal()
    error /= max(1 - fitted / evidence.people, 0.3)
    while len(z):
        score = (np.abs(inverse @ z) - plausible) / np.sqrt(inverse.diagonal()) / error
        if score[worst := score.argmax()] <= _CONTRADICTS:
            break
        contradicting.append(int(block[worst]))
        inverse = inverse - np.outer(inverse[worst], inverse[worst]) / inverse[worst, worst]
        rest = np.arange(len(z)) != worst
        inverse, z, block, plausible = inverse[rest][:, rest], z[rest], block[rest], plausible[rest]
    return contradicting
