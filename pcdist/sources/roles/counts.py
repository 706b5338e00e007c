"""Turns a table of counts, or of hits among trials, into the rows that it stands for.

Every later step sees those rows, so each flag means what it does for them.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.sources.base.dataset import Dataset, no_ids
from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import FIRST_ROWS, dense
from pcdist.sources.wrappers.combine import column_of
from pcdist.sources.wrappers.repeated import Repeated, origins
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.notices import Notice

MOST_ROWS = 10**8
_NARROW = 50  # A table of counts has no more columns.
_ROUNDING = 0.00501  # A share may be rounded to two decimals.
_OF_COUNTS = re.compile(r"count|freq|^(n|num|number|cases|people|total)([ _.].*)?$", re.I)


def expanded(data: Dataset) -> Dataset:
    """Repeat each row by its count times its trials. A row that lacks one of them is left out."""
    if not data.sizes:
        return _about_weights(data) if data.weights else data
    for role, (name, own) in data.sizes.items():
        problem = f"--{role} takes whole numbers of 0 or more, and {name} is not one"
        _refuse(data, (own < 0) | (np.floor(own) < own), problem, "Other weights go to --weights.")
    sizes = np.prod([own for _, own in data.sizes.values()], axis=0)
    names, total = listing([name for name, _ in data.sizes.values()]), np.nansum(sizes)
    if not 0 < total <= MOST_ROWS:
        raise PcdistError(
            f"By {names}, the table stands for {total:,.0f} rows. Each of those is worked through "
            f"in every pass, so there must be from 1 to {MOST_ROWS:,}. A larger table can be "
            "tested as it is, with the count or the hits as the response of --family poisson, and "
            "any trials as its --exposure."
        )
    lacking = int(np.isnan(sizes).sum())
    notes = [f"Left out {counted(lacking, 'row')} with no value of {names}."] * bool(lacking)
    starts, hits = np.append(0, np.nancumsum(sizes)).astype(np.int64), None
    if "trials" in data.sizes:
        hits = np.column_stack([_hits(data, k, notes) for k in range(len(data.responses))])
        hits *= data.sizes["counts"][1][:, None] if "counts" in data.sizes else 1
    return replace(
        data,
        x=Repeated(data.x, starts),
        side=Repeated(data.side, starts, hits),
        starts=starts,
        groups=_repeated(data.groups, starts),
        within=_repeated(data.within, starts),
        warnings=(*data.warnings, *notes),
        locate=partial(_located, data.locate, starts),
        elsewhere={k: (a, partial(_located, b, starts)) for k, (a, b) in data.elsewhere.items()},
        labels=no_ids,
    )


def in_runs(data: Dataset) -> bool:
    """Say whether most rows are copies of the one before, as in a table that was expanded."""
    n, p = data.x.shape
    if data.sizes or p > _NARROW or data.x.deferred or data.x.is_remote():
        return bool(data.sizes)
    rows = slice(0, min(n, FIRST_ROWS))
    first = np.hstack([dense(s.read(rows, np.arange(s.shape[1]))) for s in (data.x, data.side)])
    return 2 * int((first[1:] == first[:-1]).all(axis=1).sum()) > len(first)


def _hits(data: Dataset, response: int, notes: list[str]) -> Floats:
    """Read a response as hits, or as shares of the trials if it has fractions and none above 1."""
    y, (name, trials) = column_of(data.side, response), data.sizes["trials"]
    own, shares = data.responses[response], (np.floor(y) < y).any() and not (y > 1).any()
    hits = np.round(y * trials if shares else y)
    wrong = (np.abs(hits - y * trials) > _ROUNDING * trials) if shares else (np.floor(y) < y)
    wrong |= (y < 0) | (hits > trials) | (own in data.codings)
    problem = f"{own} is neither a whole number of hits nor their share among the trials of {name}"
    _refuse(data, wrong, problem, "If each row has one outcome, give --counts and not --trials.")
    notes.append(f"{own} is read as {'shares' if shares else 'hits'}, and {name} as their trials.")
    return hits


def _refuse(data: Dataset, faulty: Mask, problem: str, fix: str) -> None:
    if faulty.any():
        raise PcdistError(f"{problem} in {data.locate(int(faulty.argmax()))}. {fix}")


def _repeated(groups: Groups | None, starts: Index) -> Groups | None:
    """Repeat the rows' groups, and number them anew without those that have no copy."""
    if groups is None:
        return None
    sizes, codes = np.diff(starts), groups.of(np.arange(len(starts) - 1))
    left = Groups.by(groups.name, np.where(codes < 0, np.nan, codes)[sizes > 0])
    return replace(left, codes=np.repeat(left.codes, sizes[sizes > 0]))  # type: ignore[arg-type]


def _located(locate: Callable[[int], str], starts: Index, row: int) -> str:
    return locate(int(origins(starts, row)))


def _about_weights(data: Dataset) -> Dataset:
    """Add a warning if the weights look like counts. It is grave if their name says so too."""
    n, width = data.side.shape
    first = data.side.read(slice(0, min(n, FIRST_ROWS)), np.array([width - 1]))
    if (np.floor(first) < first).any() or not (first > 1).any():
        return data
    text = (
        f"The weights in {data.weights} are whole numbers, but each row still counts as one. If "
        f"they say how many people or cases a row stands for, give --counts {data.weights} in "
        "place of --weights, or the tests miss most of the evidence."
    )
    note = Notice(text, "counts", grave=bool(_OF_COUNTS.search(data.weights or "")))
    return replace(data, warnings=(*data.warnings, note))
