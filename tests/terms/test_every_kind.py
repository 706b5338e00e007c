"""Every kind of candidate, in every family, against plain fits on the expanded rows."""

from contextlib import contextmanager
from itertools import count
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import pcdist
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.selection import terms as selecting
from pcdist.terms.term import INTERCEPT
from tests.terms.plain_fit import PlainFit, expanded

FAMILIES = "gaussian", "binomial", "multinomial", "poisson", "gamma", "tweedie", "cox"
KINDS = "line", "gaps", "curve", "levels", "many levels", "date", "pair"
seeds, few = st.integers(0, 10**6), settings(max_examples=2, deadline=None, database=None)


def table(kind, rng, n):
    """Return a table, the linear predictor that `x` and `line` give, and the flags for `x`.

    Every column is also returned as the numbers that the engine reads.
    """
    x, line, idle, other = rng.standard_normal((4, n))
    code = rng.permutation(n) % {"levels": 4, "many levels": 160}.get(kind, 30)
    labels, holes = [f"c{k:03}" for k in code], rng.random(n) < 0.2
    seconds = 86400.0 * (18_000 + code)
    column, number, eta, flags = {
        "line": (x, x, 0.8 * x, {"factors": True}),
        "gaps": (
            *[np.where(holes, np.nan, x)] * 2,
            np.where(holes, 1.5, 0.7 * x),
            {"missing": "indicate"},
        ),
        "curve": (x, x, 1.6 * np.cos(1.5 * x), {"curves": True}),
        "levels": (labels, code, code % 2 * 1.6, {"factors": True}),
        "many levels": (labels, code, rng.uniform(-2.5, 2.5, 160)[code], {"factors": True}),
        "date": (pd.to_datetime(seconds, unit="s"), seconds, 2.0 * (code % 7 < 2), {"dates": True}),
        "pair": (x, x, 0.4 * x + 0.9 * x * line, {"pairs": True}),
    }[kind]
    frame = pd.DataFrame({"x": column, "line": line, "idle": idle, "other": other})
    eta = eta + 0.7 * line
    return frame, [number * 1.0, line, idle, other], eta - eta.mean(), flags


def response(family, eta, rng):
    """Return y, its exposure or its events, and the keywords for those."""
    n, mean = len(eta), np.exp(eta / 2)
    if family == "cox":
        return rng.exponential(np.exp(-eta)), (rng.random(n) < 0.7) * 1.0, {"event": "t"}
    if family == "poisson":
        return rng.poisson(3 * mean * (t := rng.uniform(0.5, 2, n))), t, {"exposure": "t"}
    y = {
        "gaussian": eta + rng.standard_normal(n),
        "binomial": (rng.logistic(size=n) < 1.5 * eta) * 1,
        "multinomial": (np.outer(eta, [0, 1.3, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1),
        "gamma": rng.gamma(4, mean / 4),
        "tweedie": rng.gamma(rng.poisson(4 * mean**0.5), mean**0.5 / 4),
    }[family]
    return y, np.ones(n), {}


class Study:
    def __init__(self, kind, family, seed, weighted=False, n=640):
        rng, self.family = np.random.default_rng(seed), family
        frame, self.values, eta, flags = table(kind, rng, n)
        self.y, self.other, keywords = response(family, eta, rng)
        weights = rng.uniform(0.5, 1.5, n) if weighted else np.ones(n)
        self.weights = weights / weights.mean()
        self.frame = frame.assign(y=self.y, **({"t": self.other} if keywords else {}))
        self.keywords = {
            "family": family,
            "refine": True,
            "refine_alpha": 1e-4,
            **flags,
            **keywords,
        }
        self.keywords |= {"weights": weights} if weighted else {}

    def select(self, **more):
        return pcdist.select(self.frame, **self.keywords, **more)

    def plain(self, fit, variances):
        """Fit in the engine's units, in which least squares and costs are scaled."""
        y, other, scaled = self.y, self.other, self.family in ("gamma", "tweedie")
        y = (
            y / fit.family.mean
            if scaled
            else y / fit.family.scale
            if self.family == "gaussian"
            else y
        )
        about = self.values, y, self.weights, other, fit.family.predictors
        return PlainFit(self.family, variances, *about)


@contextmanager
def last_search():
    """Show the search that a selection certifies, and its fit."""
    with patch.object(selecting, "certificate", wraps=selecting.certificate) as called:
        yield lambda: called.call_args.args


def centred(values):
    return values - values.mean(axis=0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", KINDS)
@settings(few, max_examples=1)
@given(data=st.data())
def test_the_fit_is_the_plain_penalised_fit(kind, family, data):
    seed = data.draw(seeds) + 7 * KINDS.index(kind) + FAMILIES.index(family)
    study = Study(kind, family, seed, weighted=seed % 2 == 1)
    with last_search() as last:
        result = study.select()
    assert sorted(result.selected) == ["line", "x"]
    assert [pair["columns"] for pair in result.pairs] == [["x", "line"]] * (kind == "pair")
    if not result.has_terms:
        return
    fit = last()[1]
    predicted = result.predictor.linear(np.column_stack(study.values[:2])) / fit.family.scale
    expected = study.plain(fit, fit.variances).eta
    assert_allclose(centred(predicted), centred(expected), atol=0.03 if "many" in kind else 5e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial", "cox"])
@few
@given(seed=seeds, kind=st.sampled_from(["gaps", "levels"]))
def test_statistics_are_those_of_plain_refits(family, seed, kind):
    study = Study(kind, family, seed)
    with last_search() as last:
        result = study.select()
    fit = last()[1]
    full = study.plain(fit, fit.variances)
    for column in result.to_dict()["kept"]:
        rest = {t: v for t, v in fit.variances.items() if t.owner != (column["index"],)}
        without, freedom = study.plain(fit, rest).deviance, column["freedom"]
        expected, left = without - full.deviance, len(study.y) - full.X.shape[1]
        if family == "gaussian":  # Fisher's z for one degree, and else the F test as a chi-square.
            z = (left - 1) ** 0.5 * np.arctanh((1 - full.deviance / without) ** 0.5)
            by_f = (left + freedom / 2 - 1) * np.log(without / full.deviance)
            expected = z**2 if freedom == 1 else by_f
        assert column["statistic"] == pytest.approx(expected, rel=1e-4)
        assert column["statistic"] > column["price"]


@pytest.mark.parametrize("kind", ["curve", "many levels", "date"])
@few
@given(seed=seeds)
def test_variances_maximise_the_restricted_likelihood(kind, seed):
    study = Study(kind, "gaussian", seed)
    study.frame["y"] = study.y = study.y + 0.5 * np.sin(np.nan_to_num(study.values[0]) / 86400 / 3)
    with last_search() as last:
        study.select()
    fit = last()[1]
    best, shrunk = (
        study.plain(fit, fit.variances).restricted(),
        [t for t in fit.variances if t.shrunk],
    )
    assert shrunk or kind == "date"
    for term in shrunk:
        for factor in (0.7, 1.4):
            moved = {**fit.variances, term: factor * fit.variances[term]}
            assert study.plain(fit, moved).restricted() > best - 0.02


@few
@given(seed=seeds, weighted=st.booleans())
def test_no_term_that_is_left_out_would_pass(seed, weighted):
    study = Study("levels", "gaussian", seed, weighted)
    study.keywords |= {"curves": True, "refine_alpha": 0.3}
    with last_search() as last:
        result = study.select()
    search, fit = last()
    before, n = study.plain(fit, fit.variances), len(study.y)
    for j in set(range(4)) - set(result.indices):
        after = study.plain(fit, {**fit.variances, search.catalogue[j].terms[0]: np.inf})
        left = n - (before.penalty <= 1e-9).sum()
        z = (left - 2) ** 0.5 * np.arctanh((1 - after.deviance / before.deviance) ** 0.5)
        assert z < 1.11  # The cutoff at 0.9 of the level.
        assert result.z_min[j] >= z - 1e-4
    assert INTERCEPT in fit.variances and len(result.selected) >= 2


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@few
@given(seed=seeds, weighted=st.booleans())
def test_intervals_with_groups_are_the_plain_sandwich(family, seed, weighted):
    study, groups = Study("levels", family, seed, weighted), np.arange(640) // 8
    with last_search() as last:
        result = study.select(groups=groups)
    fit = last()[1]
    plain = study.plain(fit, fit.variances)
    mean = {"gaussian": plain.eta * fit.family.scale, "binomial": 1 / (1 + np.exp(-plain.eta))}
    mean = mean.get(family, np.exp(plain.eta) * study.other[:, None])
    scores = plain.X * study.weights[:, None] * (study.y[:, None] - mean)
    influence = np.linalg.solve(plain.hessian, pd.DataFrame(scores).groupby(groups).sum().T)
    (line,) = (term for term in fit.variances if term.owner == (1,))
    at = np.flatnonzero((expanded(line, study.values) == plain.X).all(axis=0))[0]
    error = np.sqrt(influence[at] @ influence[at] * 80 / 79) * line.line.unit
    row = result.effects_table().set_index("name").loc["line"]
    assert (row.high - row.low) / 2 == pytest.approx(
        1.99045 * error, rel=1e-3
    )  # t with 79 degrees.


@pytest.mark.parametrize("kind", KINDS)
@settings(few, max_examples=1)
@given(seed=seeds)
def test_a_holdout_selects_on_the_other_rows_alone(kind, seed):
    study = Study(kind, FAMILIES[KINDS.index(kind) - 1], seed, n=1000)
    result = study.select(holdout=0.3)
    study.frame = study.frame.drop(index=result.held_out_rows)
    expected = study.select()
    assert result.selected == expected.selected
    assert_allclose(result.z_min[result.kept], expected.z_min[result.kept], rtol=0.02)
    assert all(each["p_value"] < 0.01 for each in result.to_dict()["confirmed"])


@pytest.mark.parametrize("kind", KINDS)
@few
@given(share=st.floats(0.3, 0.98))
def test_a_run_that_is_stopped_anywhere_says_so(kind, share):
    study, calls = Study(kind, FAMILIES[KINDS.index(kind)], 0), count()
    with patch.object(Executor, "check_time", lambda _: next(calls)):
        study.select()
    last, calls = int(share * next(calls)), count()

    def check_time(_):
        if next(calls) >= last:
            raise OutOfTime

    with patch.object(Executor, "check_time", check_time):
        result = study.select(time_limit=1000)
    assert not result.to_dict()["complete"] and result.stopped == "time_limit"
    assert "incomplete" in str(result).lower()


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"robust": True},
        {"robust": True, "holdout": 0.3},
        {"groups": "site", "holdout": 0.3},
        {"weights": "w", "adjust": "line"},
        {"within": "site"},
    ],
    ids=str,
)
@few
@given(seed=seeds)
def test_a_label_without_an_effect_changes_nothing(keywords, seed):
    study, rng = Study("line", "gaussian", seed), np.random.default_rng(seed)
    roles = {"site": np.arange(640) // 8, "w": rng.uniform(0.5, 2, 640)}
    frame = study.frame.assign(**{name: roles[name] for name in roles if name in keywords.values()})
    keywords = {"refine": True, "refine_alpha": 1e-5, **keywords}
    plain = pcdist.select(frame, **keywords)
    labelled = pcdist.select(
        frame.assign(idle_label=rng.choice(list("abc"), 640)), factors=True, **keywords
    )
    assert labelled.has_terms and not plain.has_terms and labelled.selected == plain.selected
    assert_allclose(labelled.z_min[plain.kept], plain.z_min[plain.kept], rtol=1e-6)
    pd.testing.assert_frame_equal(labelled.effects_table(), plain.effects_table(), rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_search_on_sketches_ends_where_the_exact_search_does(family):
    study = Study("many levels", family, 0, n=9000)
    study.frame["y"] = response(
        family,
        study.values[1] * study.values[2] + 0.1 * study.values[3] + np.cos(study.values[0]),
        np.random.default_rng(1),
    )[0]
    expected = study.select(pairs=True, curves=True)
    with patch("pcdist.refining.terms.search.SAMPLE_ROWS", 2000):
        sketched = study.select(pairs=True, curves=True)
    assert sketched.selected == expected.selected and len(expected.pairs) == 1
    assert_allclose(sketched.z_min[expected.kept], expected.z_min[expected.kept], rtol=2e-3)
    assert sketched.pairs[0]["z"] == pytest.approx(expected.pairs[0]["z"], rel=2e-3)
    said = [sum("are estimates" in text for text in own.warnings) for own in (sketched, expected)]
    assert said == [1, 0]
