"""An event, or one of several classes, by logistic regression."""

from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.support.arrays import Floats
from pcdist.terms.families.base import Family, Working
from pcdist.terms.families.response import MOST_CLASSES, Response
from pcdist.terms.held import RowBlock


@dataclass(frozen=True, eq=False)
class Multinomial(Family):
    """One of several classes. Each predictor is the log odds of a class against the first.

    The deviance is -2 sum w log P(the row's class).
    """

    column: int
    values: Floats  # The response's value in each class, ascending.
    shares: Floats  # The share of the rows in each class.
    classes: tuple[str, ...] = ()
    events: int | None = None
    name, model, ratio = "multinomial", "Multinomial regression", "odds ratio"
    biased_by_strata, most = True, MOST_CLASSES

    @classmethod
    def of(cls, response: Response) -> Family:
        counts = response.classes
        if counts is None or len(counts) > cls.most:
            takes = "two" if cls.most == 2 else f"up to {cls.most}"
            has, fix = f"over {MOST_CLASSES}", "Join the rare ones, or choose another family."
            if counts is not None:
                has = listing(response.named(counts[:, 0]), 5)
                fix = "For classes, give --family multinomial; for hits or shares, --trials NAME."
            raise PcdistError(
                f"--family {cls.name} takes a response of {takes} values, and {response.name} has "
                f"{has}. {fix}"
            )
        values, shares = counts[:, 0], counts[:, 1] / counts[:, 1].sum()
        about = response.column, values, shares, response.named(values)
        if len(values) > 2:
            return Multinomial(*about)
        unweighted = response.sums.weight is None
        return Binomial(*about, round(response.sums.n * shares[1]) if unweighted else None)

    @staticmethod
    def expected(eta: Floats) -> Floats:
        """Return a column of probabilities for every class."""
        every = np.column_stack([np.zeros(len(eta)), eta])
        odds = np.exp(every - every.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    @property
    def predictors(self) -> int:  # type: ignore[override]
        return len(self.values) - 1

    def outcome(self, rows: RowBlock) -> Floats:
        return (rows.lines([self.column]) == self.values[1:, None]).astype(np.float64)

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        lines = np.ascontiguousarray(eta.T)
        top = np.maximum(lines.max(axis=0), 0)
        chances = np.exp(lines - top)
        total = chances.sum(axis=0) + np.exp(-top)
        chances /= total
        loss = np.log(total) + top - (lines * outcome).sum(axis=0)
        second = [weights * chances[a] * ((a == b) - chances[b]) for a, b in self.pairs]
        residuals = ((outcome - chances) * weights).T
        return Working(np.array(second), residuals, 2 * float(weights @ loss))

    def intercepts(self) -> Floats:
        return np.log(self.shares[1:] / self.shares[0])

    def expected_events(self, outcome: Floats) -> Floats:
        return np.full(outcome.shape[1], self.shares.min())


class Binomial(Multinomial):
    """An event or none: the case of two classes, with fewer operations for each row."""

    name, model, most = "binomial", "Logistic regression", 2

    @staticmethod
    def expected(eta: Floats) -> Floats:
        return Multinomial.expected(eta)[:, 1]

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        sign = 1 - 2 * outcome[0]
        against = sign * eta[:, 0]  # The log odds of the outcome that the row did not have.
        small = np.exp(-np.abs(against))
        likelier = 1 / (1 + small)
        loss = np.log1p(small) + np.maximum(against, 0)
        rarer = small * likelier
        residuals = -sign * weights * np.where(against > 0, likelier, rarer)
        second = weights * rarer * likelier
        return Working(second[None], residuals[:, None], 2 * float(weights @ loss))
