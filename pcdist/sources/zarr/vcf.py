"""VCF Zarr, as bio2zarr writes it: one column of dosages for each variant."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import zarr

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.budget import Budget
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.source import edges, spans
from pcdist.sources.base.table import Request, Table, as_text
from pcdist.sources.base.variants import Variants
from pcdist.sources.genotypes.narrowing import narrow, plain_chromosome
from pcdist.sources.wrappers.combine import column_of
from pcdist.sources.wrappers.masking import Masking, masked
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.array import RESTORE, array_label
from pcdist.sources.zarr.blosc import checking_blosc
from pcdist.sources.zarr.cube import CubeSource
from pcdist.sources.zarr.members import dimensions, load, members, require_array
from pcdist.sources.zarr.variables import stored_variable, vector_table
from pcdist.storage.faults import reading
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import grave

_MISSING_ALLELE = -1
_PADDING = -2  # It fills the places that a call of lower ploidy does not use.


class DosageSource(CubeSource):
    """The count of non-reference alleles in each call; missing if any of its alleles is.

    A call of lower ploidy is scaled to the store's, so a man's one copy of X counts 0 or 2, as in
    plink2. Counted as 0 or 1, every variant there would stand for sex.
    """

    def __init__(self, genotypes: zarr.Array) -> None:
        super().__init__(genotypes, sample_axis=1, spread=1)
        self.dtype, self.cell_bytes = np.dtype(np.float32), 4
        self.decode_bytes += 8 * genotypes.chunks[0] * genotypes.chunks[1]

    def flatten(self, block: np.ndarray) -> np.ndarray:
        # A loop over the ploidy is several times faster than a sum along so short an axis.
        counts = np.zeros(block.shape[:2], np.int8, "F")
        called, missing = np.zeros_like(counts), block[:, :, 0] < 0
        for allele in np.moveaxis(block, 2, 0):
            counts += allele > 0
            called += allele != _PADDING
            missing |= allele == _MISSING_ALLELE
        dosages = counts.astype(np.float32)
        if (called < block.shape[2]).any():
            dosages *= block.shape[2]
            dosages /= np.maximum(called, 1)
        dosages[missing] = np.nan
        return dosages


def is_vcf(group: zarr.Group) -> bool:
    return "vcf_zarr_version" in group.attrs or "call_genotype" in group


def _variants(group: zarr.Group, label: str, budget: Budget) -> Variants:
    contigs, contig, position = (
        load(require_array(group, name, label), budget)
        for name in ("contig_id", "variant_contig", "variant_position")
    )
    allele = reference = np.full(len(position), "", object)
    if "variant_allele" in group:
        alleles = load(require_array(group, "variant_allele", label), budget)
        reference, allele, *others = (
            np.array([*map(sys.intern, as_text(column))], object) for column in (*alleles.T, allele)
        )
        for other in others:
            allele[other != ""] += "," + other[other != ""]
    chromosome = np.array(as_text(contigs), object)[contig]
    return Variants(chromosome, position.astype(np.int64), allele, reference)


def _frequencies(group: zarr.Group, label: str, columns: Index) -> Floats:
    """Give the share of each variant's called alleles that are not the reference."""
    genotypes = require_array(group, "call_genotype", label, "--maf")
    counts = np.zeros((2, len(columns)))
    for rows in spans(edges(genotypes.shape[1], genotypes.chunks[1])):
        with reading(array_label(genotypes), RESTORE):
            block = np.asarray(checking_blosc(genotypes).oindex[columns, rows])
        counts += [(block > 0).sum(axis=(1, 2)), (block >= 0).sum(axis=(1, 2))]
    return counts[0] / np.maximum(counts[1], 1)


def _sample_field(name: str, array: zarr.Array, request: Request) -> Table:
    table = vector_table(stored_variable(name, array, request), request)
    codes = request.options.missing_numbers([-1]) if array.dtype.kind == "i" else ()
    if -1 in codes and (absent := int((column_of(table.source, 0) == -1).sum())):
        table.source = masked(table.source, Masking((-1,)))
        table.warnings.append(
            f"In VCF Zarr an integer of -1 is missing: {counted(absent, 'value')} of {name}. "
            "--not-na -1 keeps them."
        )
    return table


def open_vcf(group: zarr.Group, label: str, request: Request) -> Table:
    """Open the genotypes, or the field of one number a call that `--x` names, such as `call_DS`."""
    budget, name = request.executor.budget, request.options.x or "call_genotype"
    array = require_array(group, name, label, "--x")
    require_columns(array.shape[0], label, budget)
    samples = require_array(group, "sample_id", label)
    variants = _variants(group, label, budget)
    names = variants.names()
    if array.shape[:2] != (len(names), samples.shape[0]):
        raise PcdistError(
            f"{name} of {label} has shape {array.shape}, for {len(names):,} variants and "
            f"{samples.shape[0]:,} samples. pcdist needs a field of calls, such as call_genotype."
        )
    if name == "call_genotype":
        source: CubeSource = DosageSource(array)
    elif array.shape[2:] in ((), (1,)):
        source = _FieldSource(array)
    else:
        raise PcdistError(f"{name} of {label} has several values a call, and pcdist needs one.")
    table = Table(
        source,
        names,
        label,
        identifiers=lambda: {"sample_id": as_text(load(samples, budget))},
        beside={
            field: partial(_sample_field, field, member, request)
            for field, member in members(group, label).items()
            if isinstance(member, zarr.Array)
            and dimensions(member) == ("samples",)
            and field != "sample_id"
        },
        noun="sample field or variant",
        variants=variants,
    )
    calls = group.get("call_genotype")
    if name in ("call_genotype", "call_DS") and "variant_allele" in group:
        table.variants = variants.named(table.names, getattr(calls, "shape", (2,))[-1])
    note_absent(table, array, sample_axis=1)
    table, columns = narrow(table, request, partial(_frequencies, group, label))
    if isinstance(calls, zarr.Array) and (mixed := _with_lower_ploidy(calls, variants, columns)):
        _note_ploidy(table, name, listing(mixed))
    return table


def _with_lower_ploidy(calls: zarr.Array, variants: Variants, columns: Index) -> list[str]:
    """List the sex chromosomes on which a sample of the calls shows some of lower ploidy."""
    haploid, chromosomes = [], variants.chromosome[columns]
    for name in dict.fromkeys(chromosomes.tolist()):
        if plain_chromosome(name) in ("x", "y", "mt", "z", "w"):
            there = columns[chromosomes == name]
            middle = int(there[len(there) // 2])  # The ends of X are diploid in men too.
            with reading(array_label(calls), RESTORE):
                if (np.asarray(checking_blosc(calls)[middle]) == _PADDING).any():
                    haploid.append(name)
    return haploid


def _note_ploidy(table: Table, field: str, chromosomes: str) -> None:
    fault = f"Some calls of {table.label} on chromosome {chromosomes} have a lower ploidy"
    if field == "call_genotype":
        table.warnings.append(
            f"{fault}. As in plink2, a haploid call counts like a homozygous one. "
            "Hold sex fixed with --adjust if it bears on the response."
        )
    elif table.variants is not None and table.variants.alleles is not None:
        # Writers differ on the scale of a haploid dosage, so it cannot be turned either.
        table.variants = replace(table.variants, alleles=None)
        note = (
            f"{fault}, and {field} is read as it is. If haploid dosages run from 0 to 1, every "
            "variant there stands for sex. Hold sex fixed with --adjust, or leave out --x."
        )
        table.warnings.append(grave(note, "ploidy"))


class _FieldSource(CubeSource):
    """A field with one number a call. Missing integers are -1 and -2, and missing floats NaN."""

    def __init__(self, array: zarr.Array) -> None:
        super().__init__(array, sample_axis=1)
        self.dtype, self.cell_bytes = np.dtype(np.float64), 8
        self.decode_bytes += 10 * array.chunks[0] * array.chunks[1]

    def flatten(self, block: np.ndarray) -> np.ndarray:
        block = block.reshape(block.shape[:2])
        absent = (block == -1) | (block == -2) if block.dtype.kind == "i" else np.isnan(block)
        with np.errstate(invalid="ignore"):  # The format's NaNs are of the signalling kind.
            return np.where(absent, np.nan, block)
