"""Warnings about a selection of terms: on its residuals, on separation, and on leaks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.moments.moments import Moments
from pcdist.passes.inflation import Inflation
from pcdist.passes.shards import Shard, Space
from pcdist.refining.cutoffs import fixed_cutoff
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.search import TermSearch
from pcdist.results.selection import Selection
from pcdist.selection.advice import about_leak
from pcdist.selection.scales import about_scale
from pcdist.selection.survival import about_hazards
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.wrappers.repeated import origins
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice, grave, kind_of
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.families import Cox, Gaussian, Poisson, Tweedie
from pcdist.terms.families.base import Baseline, Family
from pcdist.terms.held import RowBlock
from pcdist.terms.products import Products
from pcdist.terms.residuals import Residuals
from pcdist.terms.rows import RowProducts

_HEAVY = 7.0  # Tails are heavy if a residual lies so many standard deviations out.
_UNEQUAL = 0.08  # Residuals' sizes that vary by less than this share between bins do no harm.
# Covariates with no more rows a level are strata: if each level has an effect, and if shrunk.
_SMALL_STRATA, _FEWEST_STRATA = (10, 4), 10
_SERIES = "series"  # The kind of a warning.
_WILD = 0.5  # One cell with this share of its column's sum of squares decides that column's tests.


def refuse_small_strata(catalogue: Catalogue, family: Family, data: Dataset) -> None:
    """Refuse covariates with many small levels, whose effects would bias all the others."""
    for name, labels in data.codings.items() if family.biased_by_strata else ():
        own, indicated = (
            name in data.covariates[: data.fixed],
            labels and f"{name}={labels[-1]}" in data.covariates,
        )
        if (own or indicated) and _FEWEST_STRATA <= len(labels) >= catalogue.sums.n / _SMALL_STRATA[
            own
        ]:
            raise PcdistError(
                f"The covariate {name} has {len(labels):,} levels for {catalogue.sums.n:,} rows. "
                f"So many small strata bias {family.model[0].lower()}{family.model[1:]}, and false "
                f"columns pass. Give --within {name} in place of --adjust, which conditions on "
                "them."
            )


def of_residuals(
    inflation: Inflation | None,
    result: Selection,
    products: Products,
    moments: Moments,
    notes: list[str],
) -> Inflation | None:
    """Check again whether the rows are well behaved, now on the residuals of the fit.

    That the rows are a series is left out if the `notes` say so already, with its date.
    """
    family, predictor = products.family, result.predictor
    if inflation is None or predictor is None or not isinstance(products, RowProducts):
        return None
    look, causes = inflation.look, []
    if not isinstance(products.likelihood, Baseline):
        shard, p = Shard(Space(2**62, None)), moments.sums.p
        shard.add(look.side.T)
        outcome = family.outcome(RowBlock(shard.blocks[0], p + np.arange(look.side.shape[1])))
        values = np.hstack(
            [look.columns(result.kept), look.side[:, 1 : 1 + len(result.covariates)]]
        )
        eta = (predictor.linear(values) - family.centre) / family.scale
        working = family.working(eta, outcome, np.ones(len(eta)))
        checked = inflation.of_residuals(working.residuals[:, 0], moments)
        causes = [c for c in (checked.causes if checked else ()) if c.of_rows or family.quadratic]
    causes = [c for c in causes if not (c.serial and _SERIES in map(kind_of, notes))]
    return replace(inflation, causes=[replace(c, fix=c.fix_for_terms or c.fix) for c in causes])


def doubt(
    search: TermSearch, fit: TermFit, sample: Residuals | None, names: Mapping[int, str]
) -> str:
    """Say why least squares without a sandwich may have kept false terms, or return ""."""
    options, family, singles = search.cutoffs.options, fit.family, search.singles
    if not isinstance(family, Gaussian) or options.robust or singles is None:
        return ""
    # Without a sample of rows, the response's range stands for that of the residuals.
    farthest, rows = max(family.ends), fit.gram.rows
    if sample is not None:
        if spreading := _spreading(sample, search.catalogue):
            return f"its variance changes with {names.get(spreading[0], 'its fitted value')}"
        farthest, rows = (
            np.abs(sample.pearson).max() / max(sample.pearson.std(), 1e-300),
            len(sample.weights),
        )
    # An extreme row adds most where it meets a column's own extreme, or its smallest level.
    lifted = [
        names[term.owner[0]]
        for term, price in singles.prices.items()
        if max(singles.tests[term].statistic, 0) ** 0.5
        < price**0.5 + farthest * min(max(term.ends), math.sqrt(rows / 10)) / math.sqrt(rows)
    ]
    if farthest < _HEAVY or options.anytime or not lifted:
        return ""
    return f"its tails are heavy, so that a few rows could keep {listing([*dict.fromkeys(lifted)])}"


def _spreading(sample: Residuals, catalogue: Catalogue) -> list[int]:
    """List the columns in whose bins the residuals differ in size, with -1 for the fitted values.

    The test is Levene's, with the strongest column first.
    """
    columns: dict[int, np.ndarray] = {**sample.values, -1: sample.eta[:, 0]}
    sizes, excess = np.abs(sample.pearson), {}
    if not sizes.std() > 1e-9:
        return []
    for j, values in columns.items():
        if j < 0 or not catalogue.column(j).is_factor:
            first = np.append(values[:5000][~np.isnan(values[:5000])], 0)
            edges = np.unique(np.quantile(first, np.linspace(0.1, 0.9, 5)))
            values = 1.0 * (
                np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")
            )
        bins = np.nan_to_num(values, nan=-1).astype(np.intp) + 1
        counts = np.bincount(bins)
        there = counts >= 10
        between = (np.bincount(bins, sizes - sizes.mean())[there] ** 2 / counts[there]).sum()
        freedom, statistic = max(int(there.sum()) - 1, 1), between / sizes.var()
        large = (statistic - freedom) * sizes.var() > len(sizes) * (_UNEQUAL * sizes.mean()) ** 2
        if large and statistic > fixed_cutoff(0.005 / len(columns), freedom):
            excess[j] = round((statistic - freedom) / freedom**0.5, 6)
    return sorted(excess, key=lambda j: -excess[j])


def about_doubt(why: str, has_rows: bool) -> Notice:
    fix = "Run again with --robust" if has_rows else "Run `select --auto` on the rows themselves"
    return grave(
        f"The usual tests may have kept false columns for this response: {why}. {fix}.", "tails"
    )


def about_fit(result: Selection) -> Iterator[str]:
    """Yield what the fit itself shows."""
    refinement, shares = result.refinement, result.with_y**2 * (result.family == "gaussian")
    assert refinement is not None and result.predictor is not None
    shares[result.kept] = [test.alone if result.family != "cox" else 0 for test in refinement.tests]
    yield from about_leak(result, shares)
    if result.separated:
        kinds = {shape.name: shape.kind for shape in result.predictor.shapes}
        yield Notice(
            f"Some values of {listing(result.separated)} decide {result.response} without "
            "exception, so their best effects are infinite. The tests allow for that. A light "
            "penalty holds the effects that are shown: trust their direction, and not their size.",
            "separated",
            grave=any(kinds[name] != "levels" for name in result.separated),
        )
    if refinement.unconfirmed and not result.options.robust:
        names = listing(result.named(refinement.unconfirmed), 5)
        yield (
            f"The evidence for {names} rests on too few rows for the sandwich test, which such "
            "a response or weights need. The usual tests would keep more."
        )
    if refinement.sampled_rows:
        yield (
            "The kept columns were tested on all rows. The shares under `alone`, and the z of the "
            f"other columns, are estimates that rest on about {refinement.sampled_rows:,} rows."
        )
    if result.family == Poisson.name and result.dispersion > Poisson.trusted_dispersion:
        yield (
            f"The counts vary {result.dispersion:,.1f} times as much as Poisson's. The tests allow "
            "for that."
        )


def about_rows(
    result: Selection,
    search: TermSearch,
    fit: TermFit,
    sample: Residuals | None,
    names: Mapping[int, str],
) -> Iterator[str]:
    """Yield what single rows, and the order of the rows, show at the fit."""
    products, catalogue = search.products, search.catalogue
    if sample is None or not isinstance(products, RowProducts):
        return
    data = products.held.source.runner.data
    yield from _about_wild_cells(result, products, sample, names)
    yield from about_scale(result, search, fit, sample) if not data.transform else ()
    if isinstance(fit.family, Cox) and result.predictor:
        numbers = [*result.indices, *(each.owner[0] for each in catalogue.fixed)]
        shapes = dict(zip(numbers, result.predictor.shapes, strict=True))
        yield from about_hazards(sample, shapes, fit.family)
    if "trials" in data.sizes and not data.groups:
        yield from _about_trials(data, sample, products.rows - fit.left)
    for column in catalogue.described.values():
        if column.reference and len(column.counts) and not column.counts[0, 0]:
            raise PcdistError(
                f"No row that is used has {names[column.number]}={column.labels[0]}. Give "
                "--reference another level."
            )
    for j in result.indices if data.groups is None else ():
        if (
            catalogue.column(j).date
            and (alike := _neighbours(sample.pearson, sample.values[j])) > 0.1
        ):
            block = 10 ** math.ceil(math.log10(10 / (1 - min(alike, 0.99))))
            yield grave(
                f"Rows that are neighbours in {names[j]} have residuals that are alike "
                f"(correlation {alike:.2f}), so they are a series, and false columns and trends "
                f"can pass. With the rows sorted by {names[j]}, run again with --blocks {block} or "
                "more.",
                _SERIES,
            )
            break
    if data.running and len(sample.numbers) > 50:
        edges = np.linspace(0, len(sample.numbers), 11).astype(np.intp)[:-1]
        sums, squares = (
            np.add.reduceat(own, edges)
            for own in (sample.working.residuals[:, 0], sample.working.residuals[:, 0] ** 2)
        )
        if (sums**2 / np.maximum(squares, 1e-300)).sum() > fixed_cutoff(1e-3, 9):
            yield grave(
                f"The order of the rows, which {listing(data.running)} numbers, predicts "
                f"{result.response} beyond the kept columns. If the rows were only sorted, that "
                "does no harm. If their order is that of time or of batches, give it as a "
                "covariate.",
                "order",
            )


def _about_trials(data: Dataset, sample: Residuals, fitted: int) -> Iterator[str]:
    """Compare Pearson's statistic, sum (hits - expected)² / variance, with its degrees of freedom.

    A sample of the trials shows only its own share of an excess.
    """
    assert data.starts is not None
    cells = np.unique(origins(data.starts, sample.numbers), return_inverse=True)[1]
    scores, variances = sample.working.residuals[:, 0], sample.working.weights[0] * sample.weights
    pearson = np.bincount(cells, scores) ** 2 @ (1 / (np.bincount(cells, variances) + 1e-9))
    if (left := cells.max() + 1 - fitted) > 0 and pearson > fixed_cutoff(1e-3, left):
        factor = 1 + (pearson / left - 1) * data.starts[-1] / len(cells)
        yield grave(
            f"The hits vary {factor:,.1f} times as much as those of independent trials, so false "
            "columns can pass. Run again with --blocks 1, which makes each row's trials a group.",
            "answer",
        )


def _neighbours(residuals: Floats, times: Floats) -> float:
    """Return the correlation of neighbours' residuals in time, or 0 if chance could give it."""
    ordered = residuals[np.argsort(times, kind="stable")]
    products = ordered[1:] * ordered[:-1]
    sure = products.sum() > 3.5 * np.sqrt(products @ products)
    return float(products.sum() / (ordered @ ordered)) if sure else 0.0


def _about_wild_cells(
    result: Selection, products: RowProducts, sample: Residuals, names: Mapping[int, str]
) -> Iterator[str]:
    """Name a cell that outweighs the rest of the response, or of a column that it hides."""
    sums, source = products.catalogue.sums, products.held.source
    columns = [j for j in sample.values if j < sums.p and j not in result.indices]
    counted = [sums.p] * isinstance(products.family, Tweedie)
    for j in (*counted, *columns):
        column = products.catalogue.column(j)
        wild = max(column.low, column.high, key=lambda end: abs(end - column.centre))
        if (
            column.labels
            or (wild - column.centre) ** 2 <= _WILD * sums.n * column.deviation**2
            or sums.n < 100
        ):
            continue
        if j != sums.p:
            rest = sample.values[j][others := np.abs(sample.values[j] - wild) > 0]
            scores = (rest - rest.mean()) * sample.working.residuals[others, 0]
            if not scores.sum() ** 2 > 16 * (scores @ scores):
                continue
        where = source.runner.data.locate(source.first_row(j, lambda own: own == wild))  # noqa: B023
        yield grave(
            f"One cell outweighs all the other values of {names[j]}: {wild:g}, in {where}. It "
            f"blunts the tests, so that {'true columns' if j == sums.p else 'this column'} may be "
            "lost. Correct it, or mark it as missing with --na.",
            "answer",
        )
