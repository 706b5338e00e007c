"""`Moments`: all that the search needs to know of the data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from pcdist.errors import PcdistError, counted, differences, listing
from pcdist.moments.sums import Sums, merge, scale_of
from pcdist.moments.turning import turned_sums
from pcdist.sources.base.alleles import Alleles, turn_to
from pcdist.sources.base.variants import Variants
from pcdist.sources.options import DataKeywords
from pcdist.support.arrays import Floats, Index
from pcdist.support.keywords import public
from pcdist.support.seam import above


class MomentsKeywords(DataKeywords, total=False):
    window: int | None


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The count, means and co-moments of candidate columns and a response.

    Make them with `from_arrays` or `from_covariance`, add them with `+`, and pass them to
    `pcdist.select`. The constructor and the attributes other than `n` and `names` are internal.
    """

    sums: Sums  # Its side is the response, then the covariates.
    names: Sequence[str]
    response: str = "y"
    covariates: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    population: bool = False  # An exact covariance: there is no sampling error and no n.
    has_means: bool = True
    variants: Variants | None = None
    absorbed: int = 0  # The degrees of freedom that fixed effects have taken, beside the mean's.
    # Of summary statistics: the variants whose z contradicts the panel.
    inconsistent: tuple[str, ...] = ()
    # Within `select`, the side may start with several responses. This one is then at `place`.
    place: int = 0
    set_aside: tuple[tuple[str, str], ...] = ()  # The columns that are no candidates, and why.

    @classmethod
    @public
    def from_arrays(cls, X: Any, y: Any = None, **options: Unpack[MomentsKeywords]) -> "Moments":
        """Take the moments of any data, with `pcdist.select`'s keywords for reading and running.

        >>> import numpy as np, pcdist
        >>> X = np.random.default_rng(0).normal(size=(100, 3))
        >>> y = X[:, 0] + X[:, 1]
        >>> pcdist.Moments.from_arrays(X[:60], y[:60]) + pcdist.Moments.from_arrays(X[60:], y[60:])
        <Moments of 100 rows: 3 columns and y>
        """
        return above("read_moments")(X, y, options)

    @classmethod
    def from_covariance(
        cls,
        cov: Any,
        n: int | None = None,
        *,
        names: Sequence[str] | None = None,
        means: Any = None,
    ) -> "Moments":
        """Make moments from a covariance or correlation matrix that has y as its last column.

        `n` is the number of rows behind it (the divisor being n - 1), or None for an exact
        population covariance. `names` are those of the other columns, by default a data frame's
        own. Only moments with `means` can be added to others.

        >>> import pcdist
        >>> cov = [[1, 0.5, 0.6], [0.5, 1, 0.3], [0.6, 0.3, 1]]
        >>> pcdist.select(pcdist.Moments.from_covariance(cov, n=500, names=["a", "b"])).selected
        ['a']
        """
        matrix = _checked_covariance(cov)
        q = len(matrix)
        labels = [str(name) for name in cov.columns] if hasattr(cov, "columns") else []
        labels = labels or [*(f"x{j}" for j in range(q - 1)), "y"]
        if names is not None:
            labels[: len(names)] = map(str, names)
            if len(names) not in (q - 1, q):
                raise PcdistError(f"The covariance has {q - 1} columns and y, not {len(names)}.")
        if repeated := [name for name, times in Counter(labels[:-1]).items() if times > 1]:
            raise PcdistError(f"Column names must differ. These are repeated: {listing(repeated)}.")
        if n is not None and (not np.isfinite(n) or n != int(n) or n < 2):
            raise PcdistError(f"n must be the number of rows behind the covariance, not {n}.")
        mean = np.zeros(q) if means is None else np.array(means, np.float64)
        if mean.shape != (q,) or not np.isfinite(mean).all():
            raise PcdistError(f"means must be {q} finite numbers, with the response's last.")
        count = 2 if n is None else int(n)
        deviation = np.sqrt(matrix.diagonal())
        # The range is unknown. One deviation stands for it: it is zero for constants alone.
        high = np.where(deviation > 0, np.nextafter(mean + deviation, np.inf), mean)
        scale = scale_of(mean, high)
        products = matrix * scale * scale[:, None] * (count - 1)
        sums = replace(
            Sums.empty(q - 1, 1, np.arange(q - 1)),
            n=count,
            low=mean,
            high=high,
            squares=products.diagonal().copy(),
            cross=products[:, -1:].copy(),
            inner=products[:-1, :-1].copy(),
            factored=False,
        )
        return cls(sums, labels[:-1], labels[-1], population=n is None, has_means=means is not None)

    @property
    def n(self) -> int | None:
        """The number of rows; None for a population covariance."""
        return None if self.population else self.sums.n

    @property
    def alleles(self) -> Alleles | None:
        """By name, the alleles that the columns count, if they are genotypes."""
        return None if self.variants is None else self.variants.alleles

    @property
    def sharers(self) -> int:
        """How many responses the side holds."""
        return self.sums.cross.shape[1] - len(self.covariates)

    def alone(self) -> "Moments":
        """Drop the other responses from the side."""
        if self.sharers == 1:
            return self
        side = np.array([self.place, *range(self.sharers, self.sums.cross.shape[1])])
        return replace(self, sums=self.sums.beside(side), place=0)

    def name_of(self, column: int) -> str | None:
        """Give the name of a column of `sums`, or None if it is another response."""
        if (at := column - self.sums.p) < 0:
            return self.names[column]
        if at < self.sharers:
            return self.response if at == self.place else None
        return self.covariates[at - self.sharers]

    @property
    def means(self) -> Floats:
        """The means of the candidates, the response and the covariates."""
        return self.sums.low + self.sums.offset

    @property
    def deviations(self) -> Floats:
        """Standard deviations with divisor n, in the order of `means`."""
        return self.sums.deviations(slice(None))

    def correlation(self, columns: Index) -> Floats:
        """Correlate the tracked `columns`, the response and the covariates. Constants give 0."""
        sums, t = self.sums, len(columns)
        everything = np.concatenate([columns, np.arange(sums.p, len(sums.low))])
        matrix = np.empty((len(everything), len(everything)))
        matrix[:t, :t] = sums.products(columns)
        matrix[:, t:] = sums.cross[everything]
        matrix[t:, :] = sums.cross[everything].T
        norms = np.sqrt(sums.squares[everything])
        norms[norms == 0] = np.inf
        return matrix / norms / norms[:, None]

    def __add__(self, other: "Moments") -> "Moments":
        """Pool the rows of both. Columns are matched by name, and variants also by allele."""
        if not isinstance(other, Moments):
            return NotImplemented
        if self.population or other.population or not (self.has_means and other.has_means):
            raise PcdistError(
                "Moments from a covariance can be added only with their count and means. "
                "Pass n= and means= to Moments.from_covariance."
            )
        if (self.response, self.covariates) != (other.response, other.covariates):
            sides = (listing([m.response, *m.covariates]) for m in (self, other))
            raise PcdistError(
                "Moments must have the same response and covariates to be added. "
                "One has {}, and the other {}.".format(*sides)
            )
        if (
            self.sums.n
            and other.sums.n
            and (self.sums.weight is None) != (other.sums.weight is None)
        ):
            raise PcdistError("Only one of these moments is weighted. Give weights to both.")
        sums, names = other.ordered(self.names), [*self.names, self.response, *self.covariates]
        ours = self.alleles and self.alleles.only(names)
        turn = turn_to(ours, other.alleles, "the first set of moments", "the second set of moments")
        sums = turned_sums(sums, turn.among(names), turn.ploidy) if turn.names else sums
        warnings = tuple(dict.fromkeys(self.warnings + other.warnings + turn.warnings))
        return replace(self, sums=merge(self.sums, sums), warnings=warnings)

    def __radd__(self, other: object) -> "Moments":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For `sum`.

    def ordered(self, names: Sequence[str]) -> Sums:
        """Return the sums with their columns in the order of `names`, which are the same set."""
        if list(names) == list(self.names):
            return self.sums
        place = {name: j for j, name in enumerate(self.names)}
        wanted = set(names)
        lacking = [name for name in names if name not in place]
        if faults := differences(lacking, [name for name in self.names if name not in wanted]):
            raise PcdistError(
                f"The columns differ: the new data {faults}. "
                "Give both the same columns, or leave the others out with --ignore."
            )
        side = np.arange(1 + len(self.covariates))
        return self.sums.take(np.array([place[name] for name in names]), side)

    def __repr__(self) -> str:
        rows = "a population" if self.population else counted(self.sums.n, "row")
        return f"<Moments of {rows}: {counted(len(self.names), 'column')} and {self.response}>"


def _checked_covariance(cov: Any) -> Floats:
    try:
        matrix = np.array(cov, np.float64)
    except (TypeError, ValueError) as error:
        raise PcdistError(f"The covariance must hold numbers only: {error}.") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise PcdistError(
            f"A covariance must be square, with a column and then y; this has shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise PcdistError(f"The covariance has {matrix[i, j]} at [{i}, {j}]; it must be finite.")
    deviation = np.sqrt(np.abs(matrix.diagonal()))
    deviation[deviation == 0] = np.finfo(float).tiny ** 0.25
    with np.errstate(over="ignore"):
        unit = np.clip(matrix / deviation / deviation[:, None], -1e100, 1e100)
    gap = np.abs(unit - unit.T)
    if gap.max() > 1e-8:
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise PcdistError(
            f"The covariance is not symmetric: [{i}, {j}] is {matrix[i, j]:.9g} and [{j}, {i}] is "
            f"{matrix[j, i]:.9g}. Give the whole matrix, not one triangle."
        )
    least = np.linalg.eigvalsh(unit)[0]
    if least < -1e-9 or (matrix.diagonal() < 0).any():
        raise PcdistError(
            f"The covariance is not positive semidefinite: scaled to unit variances, its least "
            f"eigenvalue is {least:.3g}. Rounded entries or pairwise deletion can cause this. "
            "Give more digits, or the covariance of complete rows."
        )
    return matrix / 2 + matrix.T / 2
