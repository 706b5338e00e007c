"""VCF Zarr, as bio2zarr writes it: one column of dosages for each variant."""

from functools import partial

import numpy as np
import zarr

from pcdist.errors import PcdistError
from pcdist.execution.budget import Budget
from pcdist.sources.limits import require_columns
from pcdist.sources.table import Request, Table, as_text
from pcdist.sources.zarr.absent import note_absent
from pcdist.sources.zarr.cube import CubeSource
from pcdist.sources.zarr.members import dimensions, load, members, require_array
from pcdist.sources.zarr.variables import stored_variable, vector_table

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


def _variant_names(group: zarr.Group, label: str, budget: Budget) -> list[str]:
    """`contig:position`, and with the alleles where variants share a position."""
    contigs, contig, position = (
        load(require_array(group, name, label), budget)
        for name in ("contig_id", "variant_contig", "variant_position")
    )
    known = as_text(contigs)
    names = [f"{known[c]}:{at}" for c, at in zip(contig.tolist(), position.tolist(), strict=True)]
    keys = contig.astype(np.int64) << 40 | position.astype(np.int64)
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(counts[which] > 1)
    if len(shared):
        alleles = load(require_array(group, "variant_allele", label), budget)
        for j in shared.tolist():
            reference, *others = as_text(alleles[j])
            names[j] += f":{reference}:{'/'.join(filter(None, others))}"
    return names


def open_vcf(group: zarr.Group, label: str, request: Request) -> Table:
    """`--x` may name a field with one number a call, such as `call_DS`, in place of genotypes."""
    budget, name = request.executor.budget, request.options.x or "call_genotype"
    array = require_array(group, name, label, "--x")
    require_columns(array.shape[0], label, budget)
    samples = require_array(group, "sample_id", label)
    names = _variant_names(group, label, budget)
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
    table = Table(source, names, label, noun="sample field or variant")
    table.identifiers = lambda: {"sample_id": as_text(load(samples, budget))}
    table.beside = {
        own: partial(vector_table, stored_variable(own, member, budget), request)
        for own, member in members(group, label).items()
        if isinstance(member, zarr.Array)
        and dimensions(member) == ("samples",)
        and own != "sample_id"
    }
    note_absent(table, array, sample_axis=1)
    return table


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
