"""Reads the state of a `Selection` that an earlier release pickled."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.refining.refine import KeptColumn
from pcdist.results.estimates import Estimates


def brought_up_to_date(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that this release expects."""
    if "searched" not in state:  # Pickled by the first release, which had `found` alone.
        search = state["found"]
        everything = np.arange(len(search.statistic))
        state |= {
            "marginal": search.statistic,
            "with_y": np.full(len(everything), np.nan),
            "survivors": everything,
            "searched": replace(search, tests=search.tests - len(everything)),
        }
    if certified := state.pop("certified", None):  # Pickled by release 0.2, with terms.
        tests = tuple(KeptColumn(t.statistic, t.price, t.freedom) for t in certified.evidence)
        predictor = state.pop("predictor")
        state |= {
            "refinement": replace(
                state["refinement"],
                tests=tests,
                candidate_z=certified.z,
                dispersion=certified.dispersion,
                separated=certified.separated,
            ),
            "estimates": Estimates(predictor),
            "family": predictor.family,
            "has_terms": True,
        }
    return state
