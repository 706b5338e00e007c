"""Joins the results of windows that count as unlinked into one result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcdist.refining.check import Check, Effects
from pcdist.refining.refine import Refinement
from pcdist.results.selection import Selection
from pcdist.search.driver import Findings
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats, Index

Parts = Sequence[tuple[Index, Selection]]  # Each window's variants, and its result.


def joined(parts: Parts, names: list[str], test: Fisher, with_y: Floats) -> Selection:
    """Renumber the windows' results to all variants. The caller adds the warnings."""
    first, results = parts[0][1], [result for _, result in parts]
    survivors = np.sort(np.concatenate([window[result.survivors] for window, result in parts]))
    kept = np.concatenate([window[result.kept] for window, result in parts])
    order, joint = np.argsort(kept), None
    if all(result.joint for result in results):
        slopes = np.concatenate([result.joint.slopes for result in results if result.joint])
        shares = [result.r2 for result in results]
        gains = [r.joint.gains for r in results if r.joint and r.joint.gains is not None]
        joint = Effects(
            slopes[order],
            None if None in shares else sum(filter(None, shares), 0.0),
            np.concatenate(gains)[order] if len(gains) == len(results) else None,
        )
    return replace(
        first,
        names=names,
        test=test,
        with_y=with_y,
        survivors=survivors,
        searched=_findings(parts, survivors, test.given(0, with_y[survivors])),
        removed_each_other=[group for result in results for group in result.removed_each_other],
        determine_response=[],
        warnings=[],
        seconds={"search": sum(result.seconds["search"] for result in results)},
        joint=joint,
        check=_check(parts),
        refinement=_refinement(parts, kept, order, joint) if joint else None,
    )


def _findings(parts: Parts, survivors: Index, marginal: Floats) -> Findings:
    whole, each = Findings.start(marginal), [result.searched for _, result in parts]
    proved = []
    for (window, result), outcome in zip(parts, each, strict=True):
        at = np.searchsorted(survivors, window[result.survivors])
        for name in ("statistic", "lower", "removed_at"):
            getattr(whole, name)[at] = getattr(outcome, name)
        place = at.tolist()
        whole.witnesses |= {
            place[j]: tuple(place[i] for i in s) for j, s in outcome.witnesses.items()
        }
        whole.aliases |= {place[late]: place[first] for late, first in outcome.aliases.items()}
        proved.append(at[outcome.proved if outcome.stopped else outcome.active])
    stops = {outcome.stopped for outcome in each}
    gravest = ("time_limit", "max_order", "budget", "sample_size")
    return replace(
        whole,
        proved=np.sort(np.concatenate(proved)),
        orders=max(outcome.orders for outcome in each),
        stopped=next((stop for stop in gravest if stop in stops), None),
        tests=sum(outcome.tests for outcome in each),
        nodes=sum(outcome.nodes for outcome in each),
    )


def _check(parts: Parts) -> Check | None:
    checks = [(window, result.check) for window, result in parts if result.check]
    if len(checks) < len(parts):
        return None
    missed = np.concatenate([window[check.missed] for window, check in checks])
    z = np.concatenate([check.z for _, check in checks])
    order = np.argsort(-z.round(9), kind="stable")
    checked, r2 = sum(c.checked for _, c in checks), sum(c.r2 for _, c in checks)
    return Check(checked, missed[order], z[order], r2)


def _refinement(parts: Parts, kept: Index, order: Index, joint: Effects) -> Refinement | None:
    each = [(window, result.refinement) for window, result in parts if result.refinement]
    if len(each) < len(parts):
        return None
    sets = [(window[columns], weights) for window, r in each for columns, weights in r.stand_ins]
    return Refinement(
        kept[order],
        each[0][1].cutoff,
        np.concatenate([r.z for _, r in each])[order],
        joint,
        {int(window[j]): z for window, r in each for j, z in r.removed_z.items()},
        [sets[i] for i in order.tolist()],
    )
