"""Gives each column its role: response, covariate, candidate, or set aside."""

import re
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, not_found
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import FIRST_ROWS, Source, Window, dense
from pcdist.sources.base.table import (
    PEDIGREE,
    Kind,
    Table,
    is_id_name,
)
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.roles.categorical import make_labels
from pcdist.sources.roles.coder import Coder
from pcdist.sources.roles.finder import Finder, TableColumn, gathered
from pcdist.sources.roles.structure import ROLES, Requiring, grouped, weighted
from pcdist.sources.wrappers.combine import column_of, looked_up, narrowed
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import grave

_DOUBTFUL_EVENT = re.compile(r"([^=]*[ _.])?cens\d*([ _.][^=]*)?", re.I)


def assemble(
    table: Table,
    separate: Table | None,
    options: ReadOptions,
    needs_response: bool = True,
    coding: type[Coder] = Coder,
) -> Dataset:
    """Make the data set that `options` ask for. `separate` has the same rows as `table`."""
    notes: list[str] = []
    finder, coder = Finder(table, separate, notes), coding(options)
    if not options.response and finder.spelling("y") is None:
        if needs_response:
            try:
                finder.find("y")
            except PcdistError as error:
                problem = table.no_response or f"{error} Name the response with --response."
                raise PcdistError(problem) from None
        responses = []
    else:
        responses = finder.find_all(options.response or ["y"])
    covariates = finder.find_all(options.adjust)
    if options.covariates is not None:
        covariates += _from_file(finder, options, responses)
    for name in {column.name for column in responses} & {column.name for column in covariates}:
        raise PcdistError(f"'{name}' is both a response and in --adjust. Give it one role.")

    labelled = finder.find_all(options.categorical)
    coder.categorical = {column.name for column in labelled}
    for column in labelled:
        make_labels(column.table, column.position)
    companions = [finder.find_one(name) for name in options.companions]
    for name in {c.name for c in companions} & {c.name for c in (*responses, *covariates)}:
        raise PcdistError(f"'{name}' is given two roles. Give it one.")

    if _DOUBTFUL_EVENT.fullmatch(name := options.event or ""):
        text = (
            f"{name} is taken to be 1 at an event, but a column of that name often marks the "
            f"censored rows. Settle it with --event {name}=1, or if 1 means censored {name}=0."
        )
        notes.append(grave(text, "event"))

    outcome = [(c, *coded) for c in responses for coded in coder.side(c, "response")]
    fixed = [(c, *coded) for c in covariates for coded in coder.side(c, "covariate")]
    roles = ["entry time"] * bool(options.entry) + ["event" if options.event else "exposure"]
    fixed += [
        (c, *own) for c, role in zip(companions, roles, strict=False) for own in coder.side(c, role)
    ]
    covariates += companions
    about_rows = {
        r: finder.find_one(name) for r in (*ROLES, "trials") if (name := getattr(options, r))
    }
    beside = [*responses, *covariates, *about_rows.values()]
    others = list({id(c.table): c.table for c in beside if c.table is not table}.values())

    taken = _ignored(finder, options)
    in_memory = [c for c in responses if c.table is separate and c.table.label == "y"]
    for column in beside:
        if column.table is table:
            taken.add(column.position)
        elif (twin := finder.place(table, column.name)) is not None:
            if column in in_memory and not _follows(column, TableColumn(table, twin)):
                notes.append(
                    f"y is named '{column.name}', like a column of {table.label} that it does not "
                    "follow from. That column stays a candidate."
                )
                continue
            taken.add(twin)
            notes.append(
                f"'{column.name}' is read from {column.table.label}. "
                f"The column of that name in {table.label} is left out."
            )
    x, names, kept = _candidates(table, taken, coder)

    for name in (options.reference or {}).keys() - {k for k, own in coder.codings.items() if own}:
        tested = [name for name, labels in coder.codings.items() if labels]
        raise not_found("tested column of labels", name, tested, f"For --reference, {table.label}")

    side: Source = Window(table.source, columns=np.arange(0))
    if chosen := outcome + fixed:
        side = gathered([column for column, _, _ in chosen], [lookup for _, _, lookup in chosen])
    if companions:
        side = Requiring(side, len(companions), len(outcome) * bool(options.exposure))
    earlier = [warning for each in (table, *others) for warning in each.warnings]
    data = Dataset(
        x=x,
        names=names,
        side=side,
        responses=tuple(name for _, name, _ in outcome),
        covariates=tuple(name for _, name, _ in fixed),
        label=table.label,
        warnings=tuple(dict.fromkeys([*earlier, *notes, *coder.warnings()])),
        locate=table.locate,
        elsewhere={c.name: (c.table.label, c.table.locate) for c in beside if c.table is not table},
        codings=coder.codings,
        set_aside=coder.set_aside,
        dates=coder.dates,
        running=tuple(n for n, why in coder.set_aside.items() if why.endswith(Kind.RUNNING.value)),
        companions=tuple(column.name for column in companions),
        variants=table.variants and table.variants.take(kept),
        absent_rows=tuple(sorted({rows for each in (table, *others) for rows in each.absent_rows})),
        transform=options.transform,
        labels=partial(_first_labels, [table, *filter(None, [separate])], options),
    )
    for role, column in about_rows.items():
        if role in options.grouping:
            data = grouped(data, role, Groups.by(column.name, _labels(column)))
        else:
            data = weighted(data, role, column.name, _weights(role, column))
    return data


def _follows(response: TableColumn, twin: TableColumn) -> bool:
    """Say whether a response is its namesake, or a monotone function of it such as its logarithm.

    Arithmetic on a pandas Series keeps its name, so the name alone does not show that.
    """
    y, x = (column_of(each.table.source, each.position) for each in (response, twin))
    known = ~np.isnan(x) & ~np.isnan(y)
    steps = np.diff(y[known][np.argsort(x[known], kind="stable")])
    labelled = response.remark is not None or twin.remark is not None
    return labelled or bool((steps >= 0).all() or (steps <= 0).all())


def _from_file(
    finder: Finder, options: ReadOptions, responses: list[TableColumn]
) -> list[TableColumn]:
    """List the columns of `--covariates`, but for IDs and those that have another role."""
    taken = {*split_names([*options.beside, *options.ignore], finder), *(c.name for c in responses)}
    found = finder.find("covariates")
    ids = {*PEDIGREE[:4], *found[0].table.identifiers()} if found else ()

    def is_covariate(column: TableColumn) -> bool:
        kind = column.remark and column.remark.kind
        labels = kind is Kind.LABELS and not is_id_name(column.name)
        return kind not in (Kind.IDS, Kind.PADDING) and (labels or column.name not in ids)

    return [column for column in found if column.name not in taken and is_covariate(column)]


def _first_labels(tables: list[Table], options: ReadOptions) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for table in tables:
        rows = slice(0, min(table.source.shape[0], FIRST_ROWS))
        coded = [
            j
            for j, remark in sorted(table.remarks.items())
            if len(remark.labels) > 2 or (remark.numbers and remark.kind is Kind.IDS)
        ]
        named = [
            j
            for j, name in enumerate(table.names[:16])
            if j not in table.remarks and is_id_name(name)
        ]
        for j in (coded + named)[:8]:
            found[table.names[j]] = dense(table.source.read(rows, np.array([j])))[:, 0]
        found |= {name: text for name, text in table.first_text.items() if len(text) == rows.stop}
    held = split_names(options.adjust, found)
    return {name: values for name, values in found.items() if name not in held}


def _weights(role: str, column: TableColumn) -> Source:
    if (remark := column.remark) and not remark.numbers:
        problem = f"The {role} '{column.name}' hold {remark.kind.value}, and must be numbers."
        raise PcdistError(remark.fault or problem)
    return gathered([column])


def _labels(column: TableColumn) -> Floats | list[str]:
    """Read a column of groups: as text where that was kept, since long numbers lose digits."""
    table, remark = column.table, column.remark
    text = table.identifiers().get(column.name) if remark and not remark.labels else None
    if text is not None and len(text) == table.source.shape[0]:
        return (
            text if isinstance(text, list) else np.where((codes := text.codes()) < 0, np.nan, codes)
        )
    if remark and not (remark.numbers or remark.labels or remark.date):
        raise PcdistError(
            f"The labels of '{column.name}' in {table.label} cannot be read as groups. "
            "Number them, or put the column in the table of the candidates."
        )
    return column_of(table.source, column.position)


def _ignored(finder: Finder, options: ReadOptions) -> set[int]:
    """Find the positions of the columns of `--ignore`."""
    if not options.ignore:
        return set()
    table = finder.table
    positions = {name: j for j, name in enumerate(table.names)}
    taken = set()
    for name in split_names(options.ignore, positions):
        if name in positions:
            taken.add(positions[name])
        # A later batch need not have what was left out.
        elif options.codings is None or finder.spelling(name):
            taken |= {column.position for column in finder.find(name) if column.table is table}
    return taken


def _candidates(table: Table, taken: set[int], coder: Coder) -> tuple[Source, list[str], Index]:
    special = set(table.remarks)
    if coder.imposed:
        special |= {j for j, name in enumerate(table.names) if name in coder.imposed}
    kept = np.ones(len(table.names), dtype=bool)
    kept[list(taken)] = False
    lookups = {}
    for position in sorted(special - taken):
        kept[position], lookup = coder.candidate(TableColumn(table, position))
        if lookup is not None:
            lookups[position] = lookup
    if not kept.any():
        raise PcdistError(
            " ".join(
                [f"{table.label} has no columns of numbers to choose from.", *coder.warnings()]
            )
        )
    source, left = looked_up(table.source, lookups), np.flatnonzero(kept)
    if kept.all():
        return source, table.names, left
    return narrowed(source, left), list(compress(table.names, kept.tolist())), left
