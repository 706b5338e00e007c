"""VCF Zarr, as bio2zarr writes it: one column of dosages for each variant."""

import sys
from functools import partial

import numpy as np
import zarr

from pcdist.errors import PcdistError, counted
from pcdist.execution.budget import Budget
from pcdist.sources.base import edges, spans
from pcdist.sources.limits import require_columns
from pcdist.sources.location import reading
from pcdist.sources.masking import Masking, masked
from pcdist.sources.narrowing import narrow
from pcdist.sources.structure import column_of
from pcdist.sources.table import Request, Table, as_text
from pcdist.sources.variants import Variants
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.array import RESTORE, array_label
from pcdist.sources.zarr.blosc import checking_blosc
from pcdist.sources.zarr.cube import CubeSource
from pcdist.sources.zarr.members import dimensions, load, members, require_array
from pcdist.sources.zarr.variables import stored_variable, vector_table
from pcdist.support.arrays import Floats, Index

_MISSING_ALLELE = -1  # -2 pads a call of lower ploidy, and counts as nothing.


class DosageSource(CubeSource):
    """The count of non-reference alleles in each call; missing if any of its alleles is."""

    def __init__(self, genotypes: zarr.Array) -> None:
        super().__init__(genotypes, sample_axis=1)
        self.dtype, self.cell_bytes = np.dtype(np.float32), 4
        self.decode_bytes += 6 * genotypes.chunks[0] * genotypes.chunks[1]

    def columns_per_entry(self, depth: int) -> int:
        return 1

    def flatten(self, block: np.ndarray) -> np.ndarray:
        # A loop over the ploidy is several times faster than a sum along so short an axis.
        counts = np.zeros(block.shape[:2], np.int8, "F")
        missing = block[:, :, 0] < 0
        for allele in np.moveaxis(block, 2, 0):
            counts += allele > 0
            missing |= allele == _MISSING_ALLELE
        dosages = counts.astype(np.float32)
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


def _frequencies(genotypes: zarr.Array, columns: Index) -> Floats:
    """The share of each variant's called alleles that are not the reference."""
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
    """`--x` may name a field with one number a call, such as `call_DS`, in place of genotypes."""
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
    table = Table(source, names, label, noun="sample field or variant", variants=variants)
    table.identifiers = lambda: {"sample_id": as_text(load(samples, budget))}
    table.beside = {
        own: partial(_sample_field, own, member, request)
        for own, member in members(group, label).items()
        if isinstance(member, zarr.Array)
        and dimensions(member) == ("samples",)
        and own != "sample_id"
    }
    note_absent(table, array, sample_axis=1)

    def frequencies(columns: Index) -> Floats:
        return _frequencies(require_array(group, "call_genotype", label, "--maf"), columns)

    return narrow(table, request, frequencies)[0]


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
