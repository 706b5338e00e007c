"""Penalised fits on the expanded rows, by Newton's method: slow, and obviously right."""

import numpy as np
from scipy import linalg
from scipy.special import logsumexp, softmax


def expanded(term, values):
    """Write a term's coordinates as columns. `values` has the data's columns by their numbers."""
    if not term.owner:
        return np.ones((len(values[0]), 1))
    return term.at([values[j] for j in term.columns])


def derivatives(family, eta, y, w, other):
    """Return the deviance up to a constant, and minus half its gradient in eta.

    `other` is the exposure of counts, or the events of times.
    """
    if family in ("binomial", "multinomial"):
        every = np.column_stack([np.zeros(len(y)), eta])
        loss = logsumexp(every, axis=1) - every[np.arange(len(y)), y]
        hits = y[:, None] == np.arange(every.shape[1])
        return 2 * w @ loss, (w[:, None] * (hits - softmax(every, axis=1)))[:, 1:]
    eta = eta[:, 0]
    if family == "gaussian":
        return w @ (y - eta) ** 2, (w * (y - eta))[:, None]
    if family == "cox":  # No two times are equal.
        at_risk = (y[None] >= y[other == 1, None]) * w * np.exp(eta)
        total, events = at_risk.sum(axis=1), w[other == 1]
        deviance = -2 * events @ (eta[other == 1] - np.log(total))
        return deviance, (w * other - (events / total) @ at_risk)[:, None]
    mu, power = np.exp(eta) * other, {"poisson": 1, "tweedie": 1.5, "gamma": 2}[family]
    first = np.log(mu) if power == 1 else mu ** (1 - power) / (1 - power)
    second = np.log(mu) if power == 2 else mu ** (2 - power) / (2 - power)
    return 2 * w @ (second - y * first), (w * (y - mu) * mu ** (1 - power))[:, None]


class PlainFit:
    """Minimises the deviance plus the sum of b² / variance, with a Hessian by differences."""

    def __init__(self, family, variances, values, y, w, other, predictors):
        blocks = [expanded(term, values) for term in variances]
        priors = [1 / v if term.shrunk else 1e-9 for term, v in variances.items()]
        penalty = np.repeat(priors, [block.shape[1] for block in blocks]).repeat(predictors)
        self.X = X = np.hstack(blocks)

        def at(b):
            deviance, residuals = derivatives(family, X @ b.reshape(-1, predictors), y, w, other)
            return deviance + penalty @ b**2, (X.T @ residuals).ravel() - penalty * b

        b = np.zeros(len(penalty))
        for _ in range(60):
            value, score = at(b)
            hessian = np.array([at(b - step)[1] - score for step in 1e-6 * np.eye(len(b))]) / 1e-6
            step = linalg.solve(hessian + 1e-6 * np.eye(len(b)), score)
            while not at(b + step)[0] <= value + 1e-9:
                step /= 2
            b += step
            if step @ score < 1e-9:
                break
        self.deviance, self.eta = at(b)[0], X @ b.reshape(-1, predictors)
        self.hessian, self.penalty = hessian, penalty

    def restricted(self):
        """Return minus twice the restricted log likelihood of least squares, up to a constant."""
        shrunk = self.penalty > 1e-9
        cost = np.linalg.slogdet(self.hessian)[1] - np.log(self.penalty[shrunk]).sum()
        return (len(self.X) - (~shrunk).sum()) * np.log(self.deviance) + cost
