"""Finds each variant of a study in the panel, and turns its z to the allele counted there."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from pcdist.errors import PcdistError, counted, listing
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.variants import Variants
from pcdist.sumstats.panel import Panel
from pcdist.support.arrays import Floats, Index

_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_FREQUENCY_GAP = 0.2
_CLEARLY_MINOR = 0.4
_LEAST_SHARE = 2 / 3  # Of the usual sample size.


@dataclass(frozen=True, eq=False)
class Associations:
    """The variants that can be used, in the panel's order."""

    columns: Index  # In the panel.
    names: np.ndarray
    z: Floats
    n: int
    share: Floats  # Of the `n` people, for each variant.
    variants: Variants | None
    notes: tuple[str, ...]

    @cached_property
    def r(self) -> Floats:
        """The correlations with the trait whose t statistics are `z`."""
        return self.z / np.hypot(self.z, (self.n - 2) ** 0.5)

    def take(self, kept: Index) -> "Associations":
        parts = {name: getattr(self, name)[kept] for name in ("columns", "names", "z", "share")}
        return replace(self, variants=self.variants and self.variants.take(kept), **parts)


def match(
    blocks: Iterable[pd.DataFrame], panel: Panel, n: float | None, label: str, options: ReadOptions
) -> Associations:
    finder, dropped, parts = _VariantFinder(panel, label), Counter[str](), []
    absent = "not in the panel" + " as narrowed" * bool(options.region or options.maf)
    for block in blocks:
        found = finder.find(block)
        dropped[absent] += len(block) - len(found)
        parts.append(found)
    total = dropped.total() + sum(map(len, parts))
    if total == dropped.total():
        raise PcdistError(
            f"None of the {counted(total, 'variant')} of {label} is in {panel.label}, which has "
            f"{listing(panel.names, 3)}. They are matched by ID, or by position and alleles: "
            "check the IDs and the genome build."
        )
    if not panel.named and total != len(panel.names):
        raise PcdistError(
            f"{panel.label} does not name its {len(panel.names):,} variants, so {label} must list "
            f"the same ones in the same order. It has {total:,}."
        )
    rows = pd.concat(parts, ignore_index=True)

    def drop(reason: str, wrong: pd.Series | np.ndarray) -> None:
        nonlocal rows
        dropped[reason] += int(wrong.sum())
        rows = rows[~wrong]
        if rows.empty:
            raise PcdistError(f"No variant of {label} can be used: {_tally(dropped)}.")

    if left_out := split_names(options.ignore, ()):
        drop("ignored", rows["column"].isin(pd.Index(panel.names).get_indexer(left_out)))
    drop("without a statistic", ~np.isfinite(rows["z"]))
    drop("with other alleles than the panel's", rows["sign"] == 0)
    drop("repeated", rows.duplicated(["column", "z"]))
    drop("repeated", rows.duplicated("column", keep=False))
    drop("constant in the panel", panel.variance[rows["column"]] == 0)
    own = rows.get("frequency", np.nan)
    rows["frequency"] = np.where(rows["sign"] > 0, own, 1 - own)
    rows["expected"] = panel.frequency[rows["column"]]
    # If no other variant is on the opposite strand, there is no reason to doubt these.
    if rows["strand"].mean() > 0.001:
        minor = [
            np.abs(rows[name] - 0.5) > 0.5 - _CLEARLY_MINOR for name in ("frequency", "expected")
        ]
        drop("A/T or C/G of unknown strand", rows["ambiguous"] & ~(minor[0] & minor[1]))
        turn = rows["ambiguous"] & ((rows["frequency"] < 0.5) != (rows["expected"] < 0.5))
        rows = rows.assign(
            sign=rows["sign"].mask(turn, -rows["sign"]),
            frequency=rows["frequency"].mask(turn, 1 - rows["frequency"]),
            strand=rows["strand"] | turn,
        )
    gap = np.abs(rows["frequency"] - rows["expected"])
    noise = 4 * np.sqrt(0.125 / (panel.people or np.inf))
    drop("with another frequency than the panel's", gap > max(_FREQUENCY_GAP, noise))
    sizes = rows["n"].fillna(rows["n"].median()) if "n" in rows and rows["n"].count() else None
    n = _sample_size(n, sizes, label)
    rows = rows.assign(share=1.0 if sizes is None else sizes / sizes.quantile(0.9))
    drop("measured in too few people", rows["share"] < _LEAST_SHARE)

    rows = rows.sort_values("column")
    columns, share = rows["column"].to_numpy(), rows["share"].clip(upper=1).to_numpy()
    note = f"Matched {len(rows):,} of {counted(total, 'variant')} with {panel.label}"
    if finder.aligns:
        note += (
            f": {(rows['sign'] < 0).sum():,} had their alleles swapped, {rows['strand'].sum():,} "
            f"were on the other strand, and {rows['ambiguous'].sum():,} are A/T or C/G."
        )
    else:
        note += ". Alleles cannot be compared, so both must count the same one."
    if dropped.total():
        note += f" Dropped: {_tally(dropped)}."
    variants = panel.variants.take(columns) if panel.variants else _own_variants(rows)
    own_names = "id" in rows and not panel.named
    names = rows["id"].to_numpy() if own_names else np.array(panel.names, object)[columns]
    return Associations(
        columns, names, (rows["z"] * rows["sign"]).to_numpy(), n, share, variants, (note,)
    )


def _tally(dropped: Counter[str]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items() if count)


def _sample_size(given: float | None, sizes: pd.Series | None, label: str) -> int:
    stated = None if sizes is None else float(sizes.quantile(0.9))
    n = stated if given is None else given
    if n is None:
        raise PcdistError(f"{label} has no column N. Give the study's sample size with --n.")
    if not isinstance(n, Real) or not 4 <= n < 1e10:
        raise PcdistError(f"n must be the number of people in the study, 4 or more; not {n!r}.")
    if stated is not None and not 0.5 <= stated / n <= 2:
        raise PcdistError(
            f"--n is {n:,.0f}, but {label} says that about {stated:,.0f} people were studied. "
            "Leave --n out, or correct the column."
        )
    return round(n)


def _own_variants(rows: pd.DataFrame) -> Variants | None:
    if not {"chromosome", "position"} <= set(rows) or rows["position"].isna().any():
        return None
    text = rows.reindex(columns=["chromosome", "allele", "other"], fill_value="").to_numpy(str).T
    return Variants(text[0], rows["position"].to_numpy(np.int64), text[1], text[2])


class _VariantFinder:
    """Looks variants up by ID, and failing that by position and alleles."""

    def __init__(self, panel: Panel, label: str) -> None:
        self.panel, self.label, self.aligns = panel, label, False
        self._names = pd.Index(panel.names)
        self._seen = 0

    def find(self, block: pd.DataFrame) -> pd.DataFrame:
        """The rows that are in the panel, with their `column` there and the `sign` for z."""
        known = self.panel.variants
        self.aligns = known is not None and "allele" in block
        placed = self.aligns and {"chromosome", "position", "other"} <= set(block)
        if not self.panel.named:
            column = self._in_turn(len(block))
        elif "id" in block:
            column = self._names.get_indexer(block["id"])
        elif placed:
            column = np.full(len(block), -1)
        else:
            raise PcdistError(f"{self.label} needs a column of the variants' IDs, such as SNP.")
        block = block.assign(column=column, sign=1, strand=False, ambiguous=False)
        if known is not None and self.aligns:
            block = _aligned(block, known)
            if placed and (lost := (block["column"] < 0) | (block["sign"] == 0)).any():
                rest = block[lost]
                keys = _keys(
                    *(rest[name] for name in ("chromosome", "position", "allele", "other"))
                )
                block.loc[lost, "column"] = np.where(
                    (at := self._places.index.get_indexer(keys)) < 0,
                    rest["column"],
                    self._places.to_numpy()[at],
                )
                block = _aligned(block, known)
        wanted = {"z", "n", "frequency", "column", "sign", "strand", "ambiguous"}
        wanted |= set() if known else {"id", "chromosome", "position", "allele", "other"}
        return block.loc[block["column"] >= 0, sorted(wanted & set(block))]

    def _in_turn(self, count: int) -> Index:
        self._seen += count
        return np.arange(self._seen - count, self._seen)

    @cached_property
    def _places(self) -> pd.Series:
        known = self.panel.variants
        assert known is not None
        keys = _keys(known.chromosome, known.position, known.allele, known.other)
        places = pd.Series(np.arange(len(keys)), keys)
        return places[~places.index.duplicated()]


def _keys(*parts: Iterable) -> pd.Index:
    """One number for a position and a pair of alleles, in either order and on either strand."""

    def key(chromosome: str, position: float, *alleles: str) -> int:
        pair = sorted(allele.upper() for allele in alleles)
        opposite = sorted(_COMPLEMENT.get(allele, "?") for allele in pair)
        name = str(chromosome).upper().removeprefix("CHR")
        return hash(
            (
                "X" if name == "23" else name,
                position,
                *(pair if "?" in opposite else min(pair, opposite)),
            )
        )

    return pd.Index(list(map(key, *parts)), dtype=np.int64)


def _aligned(block: pd.DataFrame, known: Variants) -> pd.DataFrame:
    """`sign` is 1 where the panel counts the same allele, -1 where the other, and else 0."""
    counted, against = (
        pd.Series(alleles[block["column"]], block.index, object).str.upper()
        for alleles in (known.allele, known.other)
    )

    def sign(allele: pd.Series, other: pd.Series | None) -> np.ndarray:
        same, swapped = allele == counted, allele == against
        if other is not None:
            same, swapped = same & (other == against), swapped & (other == counted)
        return same.to_numpy(int) - swapped.to_numpy(int)

    allele, other = (
        block["allele"].str.upper(),
        block["other"].str.upper() if "other" in block else None,
    )
    direct = sign(allele, other)
    turned = 0 if other is None else sign(allele.map(_COMPLEMENT), other.map(_COMPLEMENT))
    return block.assign(
        sign=np.where(direct != 0, direct, turned),
        strand=(direct == 0) & (turned != 0),
        ambiguous=counted.map(_COMPLEMENT) == against,
    )
