"""The pass for sandwich variances: how much the scores of some functions vary by row or by group.

For a function f of the design and a row's residual r, the score is r f. With U its sums in each
group, or in single rows, the sandwich is sum U², where the model expects dispersion * sum w f².
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcdist.passes.sandwich import require_groups
from pcdist.support.arrays import Floats
from pcdist.terms import kernels
from pcdist.terms.design import Design, RawCoefficients, interleaved
from pcdist.terms.factors import MOST_CELLS
from pcdist.terms.families.base import Baseline
from pcdist.terms.held import RowBlock, Totals
from pcdist.terms.rows import Point, RowProducts, baseline_sums
from pcdist.terms.term import INTERCEPT, Coefficients, Estimate

_MOST_FUNCTIONS = 64  # Of one pass.


@dataclass(frozen=True, eq=False)
class Variation:
    """For each function: the sandwich, and what the model expects for a dispersion of 1."""

    sandwich: Floats
    expected: Floats
    groups: int | None
    among: Floats  # If the probe is `joint`: sum U U', for all the functions.


@dataclass(frozen=True, eq=False)
class Probe:
    """Some functions of a design. Coefficients have the shape (coordinates, predictors, functions).

    Each residual is first moved by w times the function's `shift`, which gives the residual of the
    fit without that shift. With `whiten`, whose functions are orthonormal and span the fit, it is
    divided by 1 less the row's leverage instead (HC3).
    """

    functions: Coefficients
    shifts: Coefficients | None = None
    whiten: Coefficients | None = None
    joint: bool = False


def variation(products: RowProducts, at: Estimate, probe: Probe) -> Variation:
    design = Design([*at.variances, *probe.functions], products.family.predictors)
    point, groups = products.point(design, at), products.held.holder.groups
    size, count = groups.count if groups else 0, probe.functions[INTERCEPT].shape[2]
    cells = getattr(point.likelihood, "cells", 0)
    step = (
        count
        if probe.joint
        else int(np.clip(MOST_CELLS // max(size, cells, 1), 1, _MOST_FUNCTIONS))
    )

    def raw(given: Coefficients | None, some: slice) -> RawCoefficients | None:
        """Put the constant 1 before the functions, as strata need its sums."""
        if given is None:
            return None
        own = {
            term: np.pad(each[..., some], ((0, 0), (0, 0), (1, 0))) for term, each in given.items()
        }
        own[INTERCEPT][..., 0] = 1
        return design.to_raw({term: each.reshape(len(each), -1) for term, each in own.items()})

    parts, used = [], None
    for some in (slice(first, first + step) for first in range(0, count, step)):
        given = raw(probe.functions, some), raw(probe.shifts, some), raw(probe.whiten, slice(None))
        points = [_centring(products, point, each) for each in given[:2]]
        leaf = partial(_leaf, given, [each.likelihood for each in points], size, probe.joint)
        totals = products.sum("Testing robustly", leaf, point, 8 * size * (step + 1))
        if groups:
            totals["sandwich"] = totals["groups"].T @ totals["groups"]
            require_groups(used := int(np.count_nonzero(totals["present"])))
        parts.append([totals["sandwich"].diagonal()[1:], totals["expected"][1:]])
    sandwich, expected = np.hstack(parts)
    return Variation(sandwich, expected, used, totals["sandwich"][1:, 1:])


def _centring(products: RowProducts, point: Point, functions: RawCoefficients | None) -> Point:
    """Let a point's baseline, if it has one, centre some functions in its cells."""
    if functions is None or not isinstance(baseline := point.likelihood, Baseline):
        return point
    sums = products.sum("Testing robustly", partial(baseline_sums, functions), point)["cells"]
    by_share = sums.reshape(len(sums), -1, functions.raw.shape[1]).swapaxes(0, 1)
    return replace(point, likelihood=baseline.with_means(by_share))


def _leaf(
    given: tuple, centring: list, groups: int, joint: bool, point: Point, blocks: Iterator[RowBlock]
) -> Totals:
    likelihood, (functions, shifts, whiten) = point.likelihood, given
    count = functions.raw.shape[1] // likelihood.predictors
    totals = {"sandwich": np.zeros((count, count)), "expected": np.zeros(count)}
    totals |= {"groups": np.zeros((groups, count)), "present": np.zeros(groups, bool)}
    for rows in blocks:
        coded, linear = point.linear(rows)
        working, shape = likelihood.working(*linear), (rows.height, likelihood.predictors, -1)
        weights = interleaved(list(working.weights[:, :, None, None]), likelihood.pairs)
        values, rest = _centred(coded.dot(functions), centring[0], linear)
        values, residuals = values.reshape(shape), working.residuals[..., None]
        if shifts is not None:
            moved = _centred(coded.dot(shifts), centring[1], linear)[0].reshape(shape)
            residuals = residuals + _times(weights, moved)
        if whiten is not None:
            leverage = working.weights[0] * np.square(coded.dot(whiten)[:, 1:]).sum(axis=1)
            residuals = residuals / np.maximum(1 - leverage, 1e-6)[:, None, None]
        scores = (residuals * values).sum(axis=1) + rest
        totals["expected"] += np.einsum("ijk,ijk->k", values, _times(weights, values))
        if groups:
            kernels.add_by_cell(codes := rows.numbers("group"), scores, totals["groups"])
            totals["present"][codes] = True
        else:
            totals["sandwich"] += (
                scores.T @ scores if joint else np.diag(np.square(scores).sum(axis=0))
            )
    return totals


def _centred(values: Floats, likelihood: object, linear: tuple) -> tuple[Floats, Floats | float]:
    return (
        likelihood.centred(values, *linear[1:])
        if isinstance(likelihood, Baseline)
        else (values, 0.0)
    )


def _times(weights: Floats, values: Floats) -> Floats:
    """Multiply each row's values by its matrix of weights."""
    return weights * values if weights.shape[1] == 1 else weights @ values
