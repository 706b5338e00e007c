"""Terms and their tests by plain fits on the expanded rows: slow, and obviously right."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from pcdist.terms.basis import knots_of


def table(seed, n=700):
    """Skewed numbers, gaps, a factor with rare levels, and two factors that share a level."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 6)) + rng.standard_normal((n, 1))
    shares = np.array([30, 25, 20, 12, 10, 1, 1, 1]) / 100
    frame = pd.DataFrame({"a": z[:, 0], "b": np.exp(z[:, 1] / 2), "c": z[:, 2], "d": z[:, 3]})
    frame["e"] = np.round(z[:, 4]).clip(-3, 3)
    frame["kind"] = rng.choice(list("pqrstuvw"), n, p=shares)
    absent = z[:, 5] > 1
    for name in ("roof", "door"):
        frame[name] = np.where(absent, "without", rng.choice(["red", "tan", "grey"], n))
    frame["site"], frame["age"] = rng.choice(["north", "south", "west"], n), rng.uniform(20, 70, n)
    eta = 0.5 * frame.a + np.cos(z[:, 1]) + 0.6 * frame.kind.isin(["q", "s"]) + 0.6 * absent
    eta += 0.5 * (frame.roof == "red") + 0.01 * frame.age + rng.uniform(0, 0.2) * frame.d
    holes = rng.random(n) < 0.15
    frame.loc[holes, "c"], eta = np.nan, eta + 0.7 * holes
    frame.loc[rng.random(n) < 0.04, "kind"] = None
    frame.loc[rng.random(n) < 0.006, "b"] = np.nan
    return frame, (eta - eta.mean()).to_numpy(), rng


def forms(column, curves=True, weights=None):
    """List the matrices of a column's forms, the simplest first."""
    if column.dtype == object:
        labels = column.fillna("(gap)")
        counts = labels.value_counts()
        rare = counts.index[counts < 10]
        pooled = "(rare)" if counts[rare].sum() >= 10 else counts.index[0]
        return [pd.get_dummies(labels.mask(labels.isin(rare), pooled)).to_numpy(float)]
    holes = column.isna().to_numpy()
    mean = np.average(column[~holes], weights=None if weights is None else weights[~holes])
    x = column.fillna(mean).to_numpy()
    found = [x[:, None], *[np.column_stack([x, holes])] * int(holes.sum() >= 10)]
    if curves and (knots := knots_of(column.to_numpy())) is not None:
        plain, last = found[-1], len(knots) - 1
        for degree in [*(d for d in (2, 5, 11) if d < 0.8 * last), last]:
            heights = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, last + 1), degree)
            found.append(np.column_stack([plain, *(np.interp(x, knots, h) for h in heights.T)]))
    return found


def basis(*blocks):
    """An orthonormal basis of the span of some columns and the constant."""
    whole = np.column_stack([np.ones(len(blocks[0])), *blocks])
    u, sizes, _ = np.linalg.svd(whole / np.linalg.norm(whole, axis=0), full_matrices=False)
    return u[:, sizes > 1e-6]


def prices(freedoms, level):
    found, last, before = [], 0.0, 0
    for form, freedom in enumerate(freedoms):
        if freedom == before:
            found.append(np.inf)
            continue
        share = 0.02 if form else 0.9 if len(freedoms) > 1 else 1
        step = last + stats.chi2.isf(0.01, freedom - before) if form else 0
        last, before = max(stats.chi2.isf(level * share, freedom), step), freedom
        found.append(last)
    return np.array(found)


class LeastSquares:
    def __init__(self, y, weights=None, groups=None, robust=False):
        self.y, self.groups, self.robust = y, groups, robust or groups is not None
        self.root = np.ones((len(y), 1)) if weights is None else np.sqrt(weights)[:, None]

    def residuals(self, design, target):
        target, design = target * self.root, design * self.root
        return target - design @ np.linalg.lstsq(design, target, rcond=None)[0]

    def deviance(self, design):
        return (self.residuals(design, self.y[:, None]) ** 2).sum()

    def statistic(self, small, large):
        freedom, left = large.shape[1] - small.shape[1], len(self.y) - large.shape[1]
        found = (left + freedom / 2 - 1) * np.log(self.deviance(small) / self.deviance(large))
        if not self.robust:
            return found
        more, errors = (self.residuals(small, x) for x in (added(small, large), self.y[:, None]))
        return min(found, hotelling(more, errors, np.mean(errors**2), self.groups))


def added(small, large):
    u, sizes, _ = np.linalg.svd(large - small @ (small.T @ large), full_matrices=False)
    return u[:, sizes > 0.5]


def hotelling(columns, errors, variance, groups=None):
    """No direction's variance counts as less than half of the model's."""
    scores = np.linalg.qr(columns)[0] * errors
    scores = scores if groups is None else pd.DataFrame(scores).groupby(groups).sum().to_numpy()
    (units, freedom), total = scores.shape, scores.sum(axis=0)
    values, vectors = np.linalg.eigh(scores.T @ scores)
    squares = vectors @ np.diag(np.maximum(values, variance / 2)) @ vectors.T
    share = total @ np.linalg.solve(squares, total) / units
    return -(units - freedom / 2 - 1) * np.log(1 - share)


class Likelihood:
    """The smaller of the score test and the likelihood ratio, by statsmodels."""

    robust = True  # Its exchanges are proposed by an approximation, and so are not all tried.

    def __init__(self, family, y, companion=None):
        self.family, self.y, self.companion = family, y, companion

    def model(self, design):
        if self.family == "cox":
            return sm.PHReg(self.y, design, status=self.companion, ties="efron")
        if self.family == "poisson":
            return sm.Poisson(self.y, design, exposure=self.companion)
        return (sm.Logit if self.family == "binomial" else sm.MNLogit)(self.y, design)

    def fit(self, design):
        """Return the coefficients, flat and by class, and the log likelihood."""
        model = self.model(design)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {} if self.family == "cox" else {"disp": 0, "maxiter": 100}
            found = np.asarray(model.fit(**options).params).ravel(order="F")
        return found, model.loglike(found)

    def free(self, design):
        """Cox's model has no intercept."""
        if self.family != "cox":
            return design
        return added(np.full((len(design), 1), len(design) ** -0.5), design)

    def statistic(self, small, large):
        more, small = added(small, large), self.free(small)
        (at, lesser), both = self.fit(small), np.hstack([small, more])
        at = np.pad(at.reshape(-1, small.shape[1]), ((0, 0), (0, more.shape[1]))).ravel()
        score, information = self.model(both).score(at), -self.model(both).hessian(at)
        found = score @ np.linalg.solve(information, score)
        if found > 3:  # Less passes no test, whatever the other statistics are.
            found = min(found, 2 * (self.fit(both)[1] - lesser))
        if self.family != "poisson":
            return found
        mean = self.companion * np.exp(both @ at)
        free = len(mean) / (len(mean) - small.shape[1])
        dispersion = max(((self.y - mean) ** 2).sum() / mean.sum() * free, 1)
        if dispersion <= 1.2:
            return found / dispersion
        more, errors = (
            LeastSquares(self.y, mean).residuals(small, more),
            (self.y - mean) / mean**0.5,
        )
        return min(found / dispersion, hotelling(more, errors[:, None], dispersion))


def assert_certified(result, columns, fixed, tests, predictors=1):
    """`columns` has the forms of each candidate, and `fixed` the columns of the covariates."""
    level, chosen = 0.05 / result.p, {result.names[j]: f for j, f in result.certified.kept}

    def merits(name, given):
        small = basis(fixed, *(columns[each][chosen[each]] for each in given))
        larger = [basis(small, form) for form in columns[name]]
        freedoms = [predictors * (large.shape[1] - small.shape[1]) for large in larger]
        found = [
            tests.statistic(small, x) if f else 0 for x, f in zip(larger, freedoms, strict=True)
        ]
        return np.array(found), prices(freedoms, level), freedoms

    for name in columns.keys() - chosen.keys():
        found, price, _ = merits(name, chosen)
        assert (found <= price + 1e-6).all(), f"{name} could be added"
    for entry in result.to_dict()["kept"]:
        name, rest = entry["name"], chosen.keys() - {entry["name"]}
        (found, price, freedoms), form = merits(name, rest), chosen[name]
        assert entry["freedom"] == freedoms[form]
        np.testing.assert_allclose(entry["statistic"], found[form], rtol=1e-5)
        np.testing.assert_allclose(entry["price"], price[form], rtol=1e-9)
        assert found[form] > price[form]
        for other in () if tests.robust else columns.keys() - rest:
            theirs, their_price, _ = merits(other, rest)
            assert (theirs - their_price).max() <= found[form] - price[form] + 1e-6, (name, other)
