"""`TermFit`: penalised least squares on a Gram matrix, and what it loses without some terms."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pcdist.refining.terms.variances import best_variance
from pcdist.support.arrays import Floats, Index
from pcdist.terms import kernels
from pcdist.terms.families.base import Family
from pcdist.terms.products import Gram
from pcdist.terms.term import INTERCEPT, Estimate, Term
from pcdist.terms.triangles import inverted

# A coordinate follows from others if they leave less than this share of its sum of squares.
ALIASED = 1e-9
_CAREFUL = 100
_MOST_SWEEPS, _SETTLED = 8, 0.01  # Variances are settled once a sweep gains less than this.


class Loss(NamedTuple):
    """What a fit loses without some of its terms."""

    directions: Floats  # An orthonormal basis of what is lost, in the fit's own orthonormal basis.
    gain: float  # The penalised deviance that the terms save.
    flat: int  # How many of the directions are flat.
    # Of the shrunk directions, in units of their prior: the squared scores and their variances.
    squares: Floats
    sizes: Floats
    shrunk: Floats  # Those directions in the fit's orthonormal basis, each of any length.

    @property
    def cost(self) -> float:
        return float(np.log1p(self.sizes).sum())


@dataclass(frozen=True, eq=False)
class TermFit:
    """The coefficients b that minimise the Gram matrix's deviance plus the penalty b'Pb.

    With L L' = X'WX + P over the used coordinates, `whiten` is the inverse of L. It turns products
    with those coordinates into an orthonormal basis of the fit.
    """

    gram: Gram
    family: Family
    variances: Mapping[Term, float]
    used: Index  # The coordinates that do not follow from earlier ones.
    places: Mapping[Term, range]  # Where each dense term's are among those.
    whiten: Floats

    @classmethod
    def of(cls, gram: Gram, family: Family, variances: Mapping[Term, float]) -> Self:
        """Factorise a Gram matrix, unless its last fit had the same dense terms and variances."""
        key = [each for each in variances.items() if not each[0].sparse]
        if gram.last[0] != key:
            nothing = cls(gram, family, {}, np.empty(0, np.int64), {}, np.empty((0, 0)))
            fit = nothing.extended(variances)
            gram.last[:] = key, fit.used, fit.places, fit.whiten
        return cls(gram, family, variances, *gram.last[1:])

    def extended(self, more: Mapping[Term, float]) -> Self:
        """Add terms, by further steps of Cholesky's method."""
        gram, design, prior = self.gram, self.gram.design, Estimate(more, {})
        dense = [term for term in more if not term.sparse]
        new = design.coordinates(dense)
        known, block = (
            self.whiten @ _part(gram.matrix, self.used, new),
            _part(gram.matrix, new, new),
        )
        penalty = np.concatenate([[], *map(prior.penalty, dense)]).repeat(design.predictors)
        block[np.diag_indices(len(new))] += penalty
        if len(known):
            block -= known.T @ known
        lower, free = _cholesky(block, ALIASED * gram.squares[new])
        whiten = inverse = inverted(lower)
        if len(known):
            rows = np.hstack([-inverse @ known[:, free].T @ self.whiten, inverse])
            whiten = np.vstack([np.pad(self.whiten, ((0, 0), (0, len(lower)))), rows])
        edges = np.cumsum([0, *(design.predictors * term.width for term in dense)])
        ends = (len(self.used) + np.append(0, free.cumsum())[edges]).tolist()
        places = {**self.places, **{t: range(*ends[k : k + 2]) for k, t in enumerate(dense)}}
        variances, used = {**self.variances, **more}, np.append(self.used, new[free])
        child = type(self)(gram, self.family, variances, used, places, whiten)
        if "factor" in vars(self):
            below = gram.matrix[new[free]] - known[:, free].T @ self.factor
            vars(child)["factor"] = np.vstack([self.factor, inverse @ below])
        return child

    def without(self, terms: Collection[Term]) -> Self:
        left = {term: variance for term, variance in self.variances.items() if term not in terms}
        return self.of(self.gram, self.family, left) if terms else self

    @cached_property
    def factor(self) -> Floats:
        """Every coordinate of the Gram matrix, in the fit's orthonormal basis."""
        return self.whiten @ self.gram.matrix[self.used]

    @cached_property
    def fitted(self) -> Floats:
        """The working response in that basis."""
        return self.whiten @ self.gram.with_y[self.used]

    @cached_property
    def _change(self) -> float:
        return self.gram.to_nothing - float(self.fitted @ self.fitted)

    @property
    def deviance(self) -> float:
        """The penalised deviance."""
        return max(self.gram.slope.deviance + self._change, 0.0)

    @property
    def pearson(self) -> float:
        return max(self.gram.slope.pearson + self._change, 0.0)

    @cached_property
    def left(self) -> int:
        """The degrees of freedom that the intercept and the flat terms leave."""
        flat = (len(own) for t, own in self.places.items() if not t.shrunk and t is not INTERCEPT)
        return self.gram.rows - self.gram.design.predictors - sum(flat)

    @property
    def dispersion(self) -> float:
        return float(self.family.dispersion(self.pearson, self.left))

    def along(self, directions: Floats) -> Floats:
        """Turn vectors of the orthonormal basis into the Gram matrix's coordinates."""
        out = np.zeros((len(self.gram.matrix), *directions.shape[1:]))
        out[self.used] = self.whiten.T @ directions
        return out

    @cached_property
    def coefficients(self) -> Floats:
        return self.along(self.fitted)

    @cached_property
    def estimate(self) -> Estimate:
        """The fit's coefficients. Those of sparse factors follow from the Gram matrix's own."""
        gram, before = self.gram, self.gram.slope.at.coefficients
        own = gram.design.scatter(self.coefficients, self.variances)
        steps = gram.level_steps(self.coefficients - gram.design.gather(before).ravel())
        for term in (term for term in steps if term in self.variances):
            own[term] = before.get(term, 0) + gram.levels[term].unturned(steps[term])
        return Estimate(self.variances, own)

    def loss(self, terms: Sequence[Term]) -> Loss:
        """Work out what is lost without some dense terms, with the other variances as they are."""
        shrunk = [term for term in terms if term.shrunk]
        directions = np.linalg.qr(self.whiten[:, [at for t in terms for at in self.places[t]]])[0]
        others = [term for term in self._aliased if term not in terms]
        if others and directions.size:  # Their idle coordinates can take over some directions.
            idle = np.setdiff1d(self.gram.design.coordinates(others), self.used)
            shared = directions.T @ self.whiten @ self.gram.matrix[np.ix_(self.used, idle)]
            left, sizes, _ = np.linalg.svd(shared / np.sqrt(self.gram.squares[idle] + 1e-300))
            directions = directions @ left[:, int((sizes**2 > 1e3 * ALIASED).sum()) :]
        at = [place for term in shrunk for place in self.places[term]]
        prior = np.sqrt([self.variances[term] for term in shrunk for _ in self.places[term]])
        spectrum = _spectrum((own := self.whiten[:, at] / prior).T @ own, self.fitted @ own)
        gain, flat = float(np.square(self.fitted @ directions).sum()), directions.shape[1] - len(at)
        return Loss(directions, gain, max(flat, 0), *spectrum[:2], own @ spectrum[2])

    @cached_property
    def _aliased(self) -> list[Term]:
        return [
            term
            for term, own in self.places.items()
            if term.owner
            and not term.shrunk
            and len(own) < self.gram.design.predictors * term.width
        ]

    def tuned(self, frozen: Collection[Term] = ()) -> Self:
        """Give the dense shrunk terms their best variances. Return this fit if it has them."""
        fit = self
        for _ in range(_MOST_SWEEPS):
            if (variances := fit._swept(frozen)) is None:
                break
            fit = self.of(self.gram, self.family, {**fit.variances, **variances})
        return fit

    def _swept(self, frozen: Collection[Term]) -> dict[Term, float] | None:
        """Optimise each variance in turn, and update the posterior by Woodbury's identity."""
        free = {t: own for t, own in self.places.items() if t.shrunk and own and t not in frozen}
        columns = self.whiten[:, [place for own in free.values() for place in own]]
        posterior, means = columns.T @ columns, self.fitted @ columns
        variances, dispersion, gained = {t: self.variances[t] for t in free}, self.dispersion, [0.0]
        while len(gained) < _MOST_SWEEPS and (len(gained) == 1 or gained[-1] > _SETTLED):
            gained.append(0.0)
            start = 0
            for term, own in free.items():
                at, old, start = slice(start, start + len(own)), variances[term], start + len(own)
                squares, sizes, axes = _spectrum(posterior[at, at] / old, means[at] / old**0.5)
                best = best_variance(squares[None], sizes[None], lambda gains: gains / dispersion)
                before = (squares / (1 + sizes)).sum() / dispersion - np.log1p(sizes).sum()
                if (
                    gain := float((best.gain / dispersion - best.cost)[0] - before)
                ) < _SETTLED / 10:
                    continue
                gained[-1] += gain
                variances[term] = new = min(old * float(best.variance[0]), self.largest_variance)
                change, links = 1 / new - 1 / old, posterior[:, at] @ axes
                weights = change / (1 + change * old / (1 + sizes))
                means = means - links @ (weights * (means[at] @ axes))
                posterior -= (links * weights) @ links.T
        moved = any(abs(np.log(new / self.variances[t])) > 1e-3 for t, new in variances.items())
        return variances if moved and sum(gained) > _SETTLED else None

    @property
    def largest_variance(self) -> float:
        """On the log scale a variance is bounded, or separation would let it grow without end."""
        return 1e12 if self.family.quadratic else 1e4


def _spectrum(posterior: Floats, means: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the squared scores, their variances and their axes, under the prior N(0, I)."""
    left, axes = np.linalg.eigh(posterior)
    left = left.clip(1e-15, 1)
    sizes = 1 / left - 1
    return np.where(sizes > 1e-9, (means @ axes / left) ** 2, 0), sizes * (sizes > 1e-9), axes


def _part(matrix: Floats, rows: Index, columns: Index) -> Floats:
    return matrix.take(rows, axis=0).take(columns, axis=1)


def _cholesky(block: Floats, floors: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Factorise the coordinates that do not follow from earlier ones, and mark those.

    Where some do follow, the block is halved until the slower, careful method is cheap.
    """
    with suppress(np.linalg.LinAlgError):
        if ((lower := np.linalg.cholesky(block)).diagonal() ** 2 > floors).all():
            return lower, np.ones(len(block), bool)
    if (half := len(block) // 2) < _CAREFUL:
        block = block.copy()
        kernels.eliminate(block[None], np.zeros((1, len(block))), floors[None], len(block))
        return np.tril(block[np.ix_(free := block.diagonal() > 0, free)]), free
    first, early = _cholesky(block[:half, :half], floors[:half])
    below = block[half:, :half][:, early] @ inverted(first).T
    second, late = _cholesky(block[half:, half:] - below @ below.T, floors[half:])
    lower = np.block([[first, np.zeros((len(first), len(second)))], [below[late], second]])
    return lower, np.append(early, late)
