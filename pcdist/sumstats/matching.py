"""Finds each variant of a study in the panel, and turns its z to the allele counted there."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from pcdist.errors import PcdistError, counted, listing
from pcdist.sources.base.variants import Variants
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sumstats import frequencies
from pcdist.sumstats.dropped import Dropped
from pcdist.sumstats.lookup import Lookup
from pcdist.sumstats.options import SummaryOptions
from pcdist.sumstats.panel import ReferencePanel
from pcdist.sumstats.table import SummaryTable
from pcdist.support.arrays import Floats, Index, Mask

_LEAST_SHARE = 2 / 3  # Of the usual sample size.
_FEWEST = 10  # Variants, for a judgement on the whole table.
_NUMBERS = ["z", "se", "n", "frequency", "minor_frequency", "place"]
_COPY, _OTHER_ALLELES = "repeated", "with other alleles than the panel's"
_SEVERAL = "like several variants of the panel"
OTHER_FREQUENCY = "with another frequency than the panel's"


@dataclass(frozen=True, eq=False)
class Associations:
    """The variants that can be used, in the panel's order. z is for the allele that it counts."""

    columns: Index  # In the panel.
    names: np.ndarray
    z: Floats
    n: int
    share: Floats  # Of the `n` people, for each variant.
    places: Floats  # As `lookup.Genome` numbers them; NaN where unknown.
    variants: Variants | None

    @cached_property
    def r(self) -> Floats:
        """The correlations with the trait whose t statistics are `z`."""
        return self.z / np.hypot(self.z, (self.n - 2) ** 0.5)

    def take(self, kept: Index) -> "Associations":
        arrays = ("columns", "names", "z", "share", "places")
        parts = {name: getattr(self, name)[kept] for name in arrays}
        return replace(self, variants=self.variants and self.variants.take(kept), **parts)


@dataclass(frozen=True, eq=False)
class Matched:
    """What matching gives: the usable variants, the others, and facts for later checks."""

    study: Associations
    dropped: Dropped
    note: str
    aligned: bool  # Whether alleles were compared.
    states_n: bool  # Whether the table gives the sample size.
    implied_n: float  # The size that its errors imply for a trait of variance 1; NaN if unknown.


class _Pairs:
    """The pairs of a row and a panel's variant that still stand, and why each other row fell."""

    def __init__(self, table: SummaryTable, lookup: Lookup, cutoff: float, absent: str) -> None:
        self.label, self.absent, self.total = table.label, absent, 0
        rows, pairs, held = [], [], 0
        naming = ["id", "chromosome", "position", "z", "place"]
        naming += [] if lookup.panel.variants else ["allele", "other"]
        for block in table.blocks():
            if {"chromosome", "position"} <= set(block):
                block = block.assign(place=lookup.genome.places(block.chromosome, block.position))
            matches, self.total = lookup.pairs(block), self.total + len(block)
            block = block[block.index.isin(matches["row"]) | (block["z"].abs() > cutoff)]
            at = block.index.get_indexer(matches["row"])
            numbers = block.reindex(columns=_NUMBERS).to_numpy(np.float64)[at]
            matches = matches.assign(
                row=held + at, expected=lookup.panel.frequency[matches["column"]]
            )
            pairs.append(matches.assign(**dict(zip(_NUMBERS, numbers.T, strict=True))))
            block = block.filter(naming)
            rows.append(block.astype({"id": "string[pyarrow]"}) if "id" in block else block)
            held += len(block)
        lookup.forget()
        self.rows, self.now = pd.concat(rows), pd.concat(pairs, ignore_index=True)
        self.reasons = np.full(len(self.rows), absent, object)
        self.columns = np.full(len(self.rows), -1)  # Where each row was last thought to be.

    def drop(self, reason: str, wrong: pd.Series | Mask) -> None:
        if not wrong.any():
            return
        fallen, self.now = self.now[wrong], self.now[~wrong]
        self.reasons[fallen["row"]], self.columns[fallen["row"]] = reason, fallen["column"]
        if self.now.empty:
            raise PcdistError(f"No variant of {self.label} can be used: {self.tally()}.")

    def contested(self) -> Mask:
        """Mark the pairs that share their row or their variant with another."""
        each = [self.now[key].to_numpy() for key in ("row", "column")]
        return np.any([np.bincount(keys)[keys] > 1 for keys in each], axis=0)

    def fallen(self) -> Index:
        return np.delete(np.arange(len(self.rows)), self.now["row"])

    def tally(self) -> str:
        counts = pd.Series(self.reasons[self.fallen()]).value_counts(sort=False).to_dict()
        counts = {self.absent: counts.pop(self.absent, 0) + self.total - len(self.rows), **counts}
        return ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)


def match(
    table: SummaryTable,
    panel: ReferencePanel,
    given: SummaryOptions,
    options: ReadOptions,
    cutoff: float,
) -> Matched:
    """Match a table with a panel. A variant that it lacks is remembered if |z| passes `cutoff`."""
    if panel.variants:
        table.require_effect_allele()
    lookup = Lookup(panel, table.has_alleles and panel.variants is not None, table.label)
    absent = "not in the panel" + " as narrowed" * bool(options.region or options.maf)
    pairs = _Pairs(table, lookup, cutoff, absent)
    _require_overlap(pairs, panel)
    moved = _settle_build(pairs, lookup, given.trust_panel)
    if left_out := split_names(options.ignore, ()):
        pairs.drop("ignored", pairs.now["column"].isin(pd.Index(panel.names).get_indexer(left_out)))
    pairs.drop(_OTHER_ALLELES, pairs.now["sign"] == 0)
    pairs.drop("without a statistic", pairs.now["z"].isna())
    pairs.drop("with an infinite z or a p-value of 0", np.isinf(pairs.now["z"]))
    if frequencies.are_minor(pairs.now[~pairs.contested()], table):
        pairs.now = pairs.now.assign(minor_frequency=pairs.now["frequency"], frequency=np.nan)
    frequencies.require_unmunged(pairs.now, table)
    _settle_contests(pairs)
    pairs.drop("constant in the panel", panel.variance[pairs.now["column"]] == 0)
    if pairs.now["strand"].mean() > 0.001:  # Otherwise there is no reason to doubt the strand.
        unknown, turn = frequencies.strands(now := pairs.now)
        pairs.now = now.assign(
            sign=now["sign"].mask(turn, -now["sign"]), strand=now["strand"] | turn
        )
        pairs.drop("A/T or C/G of unknown strand", unknown)
    pairs.drop(OTHER_FREQUENCY, frequencies.are_far(pairs.now, panel.people))
    sizes = pairs.now["n"].fillna(pairs.now["n"].median()) if pairs.now["n"].count() else None
    n = _sample_size(given.n, sizes, table.label)
    share = 1.0 if sizes is None else sizes / sizes.quantile(0.9)
    pairs.now = pairs.now.drop(columns=["n", "frequency", "minor_frequency", "expected"]).assign(
        share=share
    )
    pairs.drop("measured in too few people", pairs.now["share"] < _LEAST_SHARE)

    precision = 1 / (panel.variance[pairs.now["column"]] * pairs.now["se"] ** 2)
    return Matched(
        _associations(pairs, lookup, n),
        _dropped(pairs, lookup, moved, options.region is not None),
        _note(pairs, lookup),
        lookup.aligns,
        sizes is not None,
        float(precision.median()) if panel.variants and precision.count() else np.nan,
    )


def _require_overlap(pairs: _Pairs, panel: ReferencePanel) -> None:
    if not panel.named and pairs.total != len(panel.names):
        raise PcdistError(
            f"{panel.label} does not name its {len(panel.names):,} variants, so {pairs.label} must "
            f"list the same ones in the same order. It has {pairs.total:,}."
        )
    if pairs.now.empty:
        raise PcdistError(
            f"None of the {counted(pairs.total, 'variant')} of {pairs.label} is in {panel.label}, "
            f"which has {listing(panel.names, 3)}. They are matched by ID, or by position and "
            "alleles: check the IDs and the genome build."
        )


def _settle_build(pairs: _Pairs, lookup: Lookup, trusted: bool) -> bool:
    """Tell whether IDs show that the genome builds differ. Positions then match by chance."""
    now = pairs.now[["by_id", "sign", "place", "column"]]
    named, placed = now[now["by_id"] & (now["sign"] != 0)], now[~now["by_id"]]
    shift = (named["place"] - lookup.places[named["column"]]).dropna()
    if len(shift) >= _FEWEST and (shift != 0).mean() > 0.5:
        pairs.now = pairs.now[now["by_id"]]
        return True
    agrees = (placed["sign"] != 0).groupby(placed["place"]).any()
    if len(agrees) >= max(len(named), _FEWEST) and agrees.mean() < 0.75 and not trusted:
        raise PcdistError(
            f"{pairs.label} and {lookup.panel.label} share {len(agrees):,} positions, but have the "
            f"same alleles at only {agrees.mean():.0%} of them, so they seem to be of different "
            "genome builds. Lift one over, or give IDs that both have. --trust-panel goes on."
        )
    return False


def _settle_contests(pairs: _Pairs) -> None:
    """Leave each row one variant, and each variant one row.

    An insertion and a deletion at one place have the same two alleles. Their frequencies tell
    them apart, and so does the alleles' order if all other variants have the panel's order.
    """
    plain = pairs.now["sign"][~pairs.contested() & ~pairs.now["indel"]]
    for gap, margin in ((lambda now: now["strand"] * 1.0, 0.5), (frequencies.gaps, 0.1)):
        contested = pairs.contested()
        rivals = pairs.now[contested].assign(gap=gap)
        best = [rivals.groupby(key)["gap"].transform("min") for key in ("row", "column")]
        contested[contested] = rivals["gap"] > np.minimum(*best) + margin
        pairs.drop(_OTHER_ALLELES, contested)
    if len(plain) >= _FEWEST and abs(usual := plain.mean()) > 0.98:
        now = pairs.now
        wrong = now["indel"] & (pairs.contested() | ~now["by_id"]) & (now["sign"] * usual < 0)
        odd, wrong = now[wrong], np.array(wrong)
        confirmed = frequencies.gaps(odd) + 0.1 < frequencies.gaps(odd.assign(sign=-odd["sign"]))
        wrong[wrong.copy()] = ~confirmed
        pairs.drop(_OTHER_ALLELES, wrong)
    now = pairs.now
    pairs.drop(_SEVERAL, now.duplicated("row", keep=False))
    now = pairs.now
    pairs.drop(_COPY, now[["column"]].assign(z=now["z"] * now["sign"]).duplicated())
    pairs.drop("repeated with different results", pairs.now.duplicated("column", keep=False))


def _sample_size(given: float | None, sizes: pd.Series | None, label: str) -> int:
    stated = None if sizes is None else float(sizes.quantile(0.9))
    n = stated if given is None else given
    if n is None:
        raise PcdistError(
            f"{label} has no column N. Give the study's sample size with --n, or name its column "
            "with --column n=HEADING."
        )
    if not isinstance(n, Real) or not 4 <= n < 1e10:
        raise PcdistError(f"n must be the number of people in the study, 4 or more; not {n!r}.")
    if stated is not None and not 0.5 <= stated / n <= 2:
        raise PcdistError(
            f"--n is {n:,.0f}, but {label} says that about {stated:,.0f} people were studied. "
            "Leave --n out, or set that column aside with --column n="
        )
    return round(n)


def _associations(pairs: _Pairs, lookup: Lookup, n: int) -> Associations:
    now, panel = pairs.now.sort_values("column"), lookup.panel
    columns, rows = now["column"].to_numpy(), pairs.rows.iloc[now["row"]]
    names = np.array(panel.names, object)[columns]
    if "id" in rows and not panel.named:
        names = rows["id"].to_numpy(object)
    if panel.variants:
        variants, places = panel.variants.take(columns), lookup.places[columns]
    else:
        variants, places = None, now["place"].to_numpy()
        if np.isfinite(places).all():
            text = rows.reindex(columns=["chromosome", "allele", "other"], fill_value="")
            chromosome, allele, other = text.to_numpy(str).T
            variants = Variants(chromosome, rows["position"].to_numpy(np.int64), allele, other)
    z, share = (now["z"] * now["sign"]).to_numpy(), now["share"].clip(upper=1).to_numpy()
    return Associations(columns, names, z, n, share, places, variants)


def _dropped(pairs: _Pairs, lookup: Lookup, moved: bool, regional: bool) -> Dropped:
    """List the fallen rows. One that is a variant of the panel gets its name and place there."""
    at = pairs.fallen()
    at = at[pairs.reasons[at] != _COPY]
    rows = pairs.rows.iloc[at].reindex(columns=["id", "chromosome", "position", "z", "place"])
    reasons, columns, places = pairs.reasons[at], pairs.columns[at], rows["place"].to_numpy()
    if moved and len(known := pairs.now.dropna(subset="place").sort_values("place")):
        shifts = lookup.places[known["column"]] - known["place"].to_numpy()
        places = places + shifts[np.searchsorted(known["place"], places).clip(max=len(known) - 1)]
    if lookup.panel.variants:
        places = np.where(columns >= 0, lookup.places[columns], places)
    names = []
    for row, column, reason in zip(rows.itertuples(), columns.tolist(), reasons, strict=True):
        name = row.id if isinstance(row.id, str) else ""
        if column >= 0 and lookup.panel.named and reason not in (_OTHER_ALLELES, _SEVERAL):
            name = lookup.panel.names[column]
        placed = f"{row.chromosome}:{row.position:.0f}" if row.place == row.place else ""
        names.append(name or placed or f"row {row.Index + 1}")
    # What lies outside --region was never asked about.
    first, last = np.fmin.reduce(lookup.places), np.fmax.reduce(lookup.places)
    inside = ~(regional & ((places < first) | (places > last)))
    parts = np.array(names, object), reasons, rows["z"].to_numpy(), places, columns
    return Dropped(*(part[inside] for part in parts))


def _note(pairs: _Pairs, lookup: Lookup) -> str:
    now = pairs.now
    note = f"Matched {len(now):,} of {counted(pairs.total, 'variant')} with {lookup.panel.label}"
    if lookup.aligns:
        note += (
            f": {(now['sign'] < 0).sum():,} had their alleles swapped, {now['strand'].sum():,} "
            f"were on the other strand, and {now['palindromic'].sum():,} are A/T or C/G."
        )
    else:
        note += ". Alleles cannot be compared, so both must count the same one."
    return f"{note} Dropped: {tally}." if (tally := pairs.tally()) else note
