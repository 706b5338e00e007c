"""Answers that come from outside: R's, the paper's, and those of the small hard inputs."""

import json

import numpy as np
import pytest

import pcdist


@pytest.mark.parametrize("data", ["riboflavin", "eyedata", "diabetes", "wheat", "kegg", "mice"])
def test_every_case_that_r_produced(shared, data):
    moments = pcdist.Moments.from_arrays(shared / "data" / f"{data}.csv.gz")
    cases = json.loads((shared / "data" / "expected.json").read_text())
    cases = [case for case in cases if case["data"] == data]
    assert cases
    for case in cases:
        result = pcdist.select(moments, alpha=case["alpha"], rule=case["rule"])
        assert result.selected == case["selected"], case
        if "z_min" in case:
            np.testing.assert_allclose(result.z_min[result.indices], case["z_min"], atol=1e-8)


def test_riboflavin_gives_the_sizes_of_the_papers_table(shared):
    path = shared / "data" / "riboflavin.csv.gz"
    results = [pcdist.select(path, rule="pcalg", alpha=a) for a in (0.001, 0.01, 0.05, 0.15)]
    assert [len(result.selected) for result in results] == [3, 4, 5, 6]


def population(*variables):
    """Each variable is given by its loadings on independent standard normal errors."""
    loadings = np.array(variables, float)
    names = [f"X{j}" for j in range(1, len(loadings))]
    return pcdist.Moments.from_covariance(loadings @ loadings.T, names=names)


@pytest.mark.parametrize("rule", ["stable", "pcalg", "ranked"])
def test_the_papers_population_examples(rule):
    e1, e2, e3, e4, e = np.eye(5)
    x2, x3 = e1 + e2, e1 + e3
    columns = e1, x2, x3, x2 - x3 + e4
    assert pcdist.select(population(*columns, x2 + e), rule=rule).selected == ["X2"]
    assert pcdist.select(population(*columns, x2 - x3 + e), rule=rule).selected == ["X2", "X3"]
    unfaithful = pcdist.select(population(e1, x2, e1 - x2 + e), rule=rule)
    assert unfaithful.selected == ["X2"]
    assert unfaithful.n is None
    assert unfaithful.to_frame().loc["X1", "order"] == 0


@pytest.mark.parametrize(
    ("file", "selected", "facts", "words"),
    [
        ("clean", "a b c", {"warnings": []}, ""),
        ("reordered", "c b a", {"warnings": []}, ""),
        ("scaled", "a b c", {"warnings": []}, ""),
        ("offset", "a b c", {"warnings": []}, ""),
        ("tiny-spread", "a b c", {"warnings": []}, ""),
        ("constant", "a b c", {"constants": ["batch", "zeros"]}, "Constant"),
        ("proportional", "a b c", {"aliases": {"a": ["a_cm"], "b": ["b_negated"]}}, "aliases"),
        ("near-copies", "b c", {"removed_each_other": [["a", "a_again"]]}, "--refine"),
        ("sum-of-two", "c", {"removed_each_other": [["a", "b", "total"]]}, "each other"),
        ("copy-of-response", "y_percent", {"determine_response": ["y_percent"]}, "leak"),
    ],
)
def test_small_hard_inputs(shared, file, selected, facts, words):
    result = pcdist.select(shared / "inputs" / f"{file}.csv").to_dict()
    assert result["selected"] == selected.split()
    assert {key: result[key] for key in facts} == facts
    assert words in " ".join(result["warnings"])


def test_ranked_keeps_one_of_two_near_copies(shared):
    result = pcdist.select(shared / "inputs" / "near-copies.csv", rule="ranked")
    assert len({"a", "a_again"} & set(result.selected)) == 1
