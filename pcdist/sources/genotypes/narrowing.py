"""`--region` and `--maf`: which variants of genotypes stay candidates."""

import re
from collections.abc import Callable
from dataclasses import replace
from numbers import Real

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.sources.base.source import Source, Window, spans
from pcdist.sources.base.table import Request, Table
from pcdist.sources.base.variants import Variants
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.notices import grave

_RANGE = re.compile(r"(.+):([0-9][0-9,_]{0,20})-([0-9][0-9,_]{0,20})")
_NUMBERED = {"23": "x", "24": "y", "25": "xy", "26": "mt", "m": "mt"}  # PLINK's codes for people.


def narrow(
    table: Table, request: Request, frequencies: Callable[[Index], Floats]
) -> tuple[Table, Index]:
    """Give the table of the variants that stay, and the positions that they had before.

    `frequencies` gives those of the counted allele, for a few adjacent chunks of variants.
    """
    assert table.variants is not None
    options, excluded = request.options, table.variants.position < 0
    columns = np.flatnonzero(~excluded)
    if not len(columns):
        raise PcdistError(f"Every variant of {table.label} has a negative position. Correct them.")
    if excluded.any():
        names = [table.names[j] for j in np.flatnonzero(excluded)]
        note = (
            f"Left out {counted(len(names), 'variant')} with a negative position, which is how "
            f"PLINK marks a variant as excluded: {listing(names)}."
        )
        table.warnings.append(grave(note, "set aside"))
    if options.region is not None:
        columns = np.flatnonzero(in_region(table.variants, options.region, table.label))
    if (least := options.maf) is not None:
        if not (isinstance(least, Real) and 0 <= least <= 0.5):
            raise PcdistError(f"--maf is {least!r}. Give a frequency from 0 to 0.5.")
        shares = _count(table.source, columns, frequencies, request.executor)
        # The allowance keeps a frequency of exactly `least`, whichever allele is counted.
        common = np.minimum(shares, 1 - shares) >= least - 1e-12
        if not common.any():
            raise PcdistError(f"No variant of {table.label} reaches --maf {least:g}. Lower it.")
        if rare := int((~common).sum()):
            table.warnings.append(f"Left out {counted(rare, 'variant')} below --maf {least:g}.")
        columns = columns[common]
    if len(columns) < len(table.names):
        table = replace(
            table,
            source=Window(table.source, columns=columns),
            names=[table.names[j] for j in columns.tolist()],
            variants=table.variants.take(columns),
        )
    return table, columns


def _count(
    source: Source, columns: Index, frequencies: Callable[[Index], Floats], executor: Executor
) -> Floats:
    chunk = int(source.column_edges[1])
    step = chunk * max(2**24 // (chunk * source.shape[0]), 1)
    runs = spans([0, *np.flatnonzero(np.diff(columns // step)) + 1, len(columns)])
    shares = np.empty(len(columns))

    def count(run: slice) -> None:
        shares[run] = frequencies(columns[run])
        executor.progress.advance()

    with executor.progress.stage("Counting alleles", len(runs)):
        executor.each_here(count, runs)
    return shares


def plain_chromosome(chromosome: str) -> str:
    """Give one name to the spellings of a chromosome, such as `chrX`, `X` and `23`."""
    name = chromosome.lower().removeprefix("chr")
    return _NUMBERED.get(name, name)


def in_region(variants: Variants, region: str, label: str) -> Mask:
    """Mark the variants in `CHR` or `CHR:FROM-TO`, both ends included. `chr22` is also `22`."""
    known = list(dict.fromkeys(variants.chromosome.tolist()))
    name, first, last = str(region).strip(), 0, np.inf
    if name not in known and (match := _RANGE.fullmatch(name)):
        name = match[1]
        first, last = (int(re.sub("[,_]", "", end)) for end in match.groups()[1:])
    alike = (
        [name]
        if name in known
        else [each for each in known if plain_chromosome(each) == plain_chromosome(name)]
    )
    if not alike or first > last:
        raise PcdistError(
            f"--region is '{region}'. Give CHR or CHR:FROM-TO, in base pairs from low to high. "
            f"The chromosomes of {label} are {listing(known, 26)}."
        )
    there, position = np.isin(variants.chromosome, alike), variants.position
    inside = there & (position >= first) & (position <= last)
    if not inside.any():
        raise PcdistError(
            f"{label} has no variant in --region {region}. Those of that chromosome lie from "
            f"{position[there].min():,} to {position[there].max():,}."
        )
    return inside
