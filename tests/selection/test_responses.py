"""Many responses share their work, and each still gets what it would get alone."""

import json

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist.errors import Interrupted
from pcdist.execution import executor
from pcdist.selection import problems
from pcdist.selection.run import Selector
from pcdist.support.clock import CLOCK


def record(result, number=float):
    found = json.loads(json.dumps(result.to_dict()), parse_float=number)
    return {key: value for key, value in found.items() if key not in ("seconds", "nodes")}


def assert_as_alone(frame, responses, **options):
    results = pcdist.select(frame, responses, **options)
    assert list(results) == list(responses)
    for name, response in responses.items():
        alone = pcdist.select(frame, response, **options)
        assert record(results[name]) == record(alone, lambda x: pytest.approx(float(x), rel=1e-8))
        np.testing.assert_allclose(results[name].z_min, alone.z_min, atol=1e-9)
    return results


def study(n=300, p=40, count=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    Y = X[:, :count] + X[:, 1 : count + 1] + rng.normal(size=(n, count))
    return pd.DataFrame(X).add_prefix("x"), pd.DataFrame(Y).add_prefix("g")


@pytest.mark.parametrize("p", [40, 2600])
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"robust": True}], ids=str)
def test_each_response_has_its_own_answer_and_warnings(p, options):
    frame, responses = study(p=p, count=8)
    frame = frame.assign(flat=1.0, twice=2 * frame.x30, sum=frame.x30 + frame.x31)
    responses.loc[::7, ["g1", "g4"]] = np.nan
    responses.loc[5, "g2"] = -999
    frame.loc[9, "x12":"x29"] *= 30
    responses.loc[9, "g3"] = 200
    responses["g5"] = frame.x5 - frame.x6
    adjust = ["x30", "twice", "x31"]
    results = assert_as_alone(
        frame, responses, alpha=1e-9 if p > 40 else 0.01, adjust=adjust, **options
    )
    coded = [name for name, result in results.items() if "--na -999" in str(result.warnings)]
    assert coded == ["g2"]


def test_a_summary_row_must_be_one_in_the_response_too():
    frame, responses = study(count=3)
    frame.loc[300], responses.loc[300] = frame.mean(), responses.mean() + np.array([0, 1, 0])
    results = assert_as_alone(frame, responses)
    warned = ["holds the means" in str(result.warnings) for result in results.values()]
    assert warned == [True, False, True]


def test_a_side_that_is_swept_by_row():
    frame, responses = study(p=80, count=70)
    assert_as_alone(frame, responses, alpha=1e-12)


@pytest.fixture
def batches(monkeypatch):
    """Every search is worth sending. The list gets how many each task was given, and solved."""
    sizes, solve = [], problems.solve_batch

    def counting(memory, batch):
        news = solve(memory, batch)
        sizes.append((len(batch), len(news)))
        return news

    monkeypatch.setattr(executor, "cores", lambda: 3)
    monkeypatch.setattr(problems, "_WORTH_SENDING", -1)
    monkeypatch.setattr(problems, "solve_batch", counting)
    return sizes


@pytest.mark.parametrize("rule", ["stable", "pcalg", "ranked"])
def test_searches_side_by_side(batches, rule):
    assert_as_alone(*study(), rule=rule)
    assert sum(solved for _, solved in batches) == 11


def test_a_search_too_long_for_a_task_starts_again_on_all_threads(batches, monkeypatch):
    monkeypatch.setattr(problems, "_MOST_SECONDS", 0)
    monkeypatch.setattr(problems, "_BATCH_SECONDS", 0)
    assert all(result.complete for result in assert_as_alone(*study()).values())
    assert batches == [(1, 0)] * 6


def test_a_checkpoint_keeps_every_search(batches, tmp_path):
    first = pcdist.select(*study(), checkpoint=tmp_path)
    journal = (tmp_path / "search.log").read_text().strip()
    again = pcdist.select(*study(), checkpoint=tmp_path)
    assert [r.selected for r in again.values()] == [r.selected for r in first.values()]
    assert not batches
    assert journal and (tmp_path / "search.log").read_text().strip() == journal


def test_a_time_limit_among_the_tasks_leaves_supersets(batches, monkeypatch):
    whole, now, solve = pcdist.select(*study()), CLOCK.now, problems.solve_batch

    started = []
    monkeypatch.setattr(CLOCK, "now", lambda: now() + 1e6 * bool(started))

    def late(*arguments):
        started.append(True)
        return solve(*arguments)

    monkeypatch.setattr(problems, "solve_batch", late)
    results = pcdist.select(*study(), time_limit=1e5)
    assert [result.complete for result in results.values()] == [True] + [False] * 11
    assert all(set(results[name].selected) >= set(whole[name].selected) for name in whole)


def test_an_interrupt_among_the_tasks_keeps_what_is_finished(batches, monkeypatch):
    def interrupted(self, future):
        if future is not None:
            raise KeyboardInterrupt

    monkeypatch.setattr(problems.SideBySide, "_wait", interrupted)
    with pytest.raises(Interrupted) as caught:
        pcdist.select(*study())
    assert {k: r.stopped for k, r in caught.value.result.items()} == {"g0": None, "g1": "interrupt"}


def test_an_interrupt_between_searches_keeps_what_is_finished(monkeypatch):
    pose = Selector.pose

    def interrupted(self, options):
        if self.moments.response == "g2":
            raise KeyboardInterrupt
        return pose(self, options)

    monkeypatch.setattr(Selector, "pose", interrupted)
    monkeypatch.setattr(problems, "_WORTH_SENDING", 1e9)
    with pytest.raises(Interrupted) as caught:
        pcdist.select(*study())
    assert {k: r.complete for k, r in caught.value.result.items()} == {"g0": True, "g1": True}


def test_one_error_names_every_response_that_cannot_be_used():
    frame, responses = study()
    with pytest.raises(pcdist.PcdistError, match=r"'g2' is constant.*either: g5, g9\.$"):
        pcdist.select(frame, responses.assign(g2=0.0, g5=1.0, g9=frame.x0), adjust="x0")
