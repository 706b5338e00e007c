"""Tells the layouts of a Zarr store apart."""

import zarr

from pcdist.errors import PcdistError
from pcdist.sources.base.table import Request, Table
from pcdist.sources.options import ReadOptions
from pcdist.sources.zarr.dimensioned import Axes
from pcdist.sources.zarr.members import dimensions, find, members
from pcdist.sources.zarr.plain import matrix_table, open_plain
from pcdist.sources.zarr.variables import stored_variable
from pcdist.sources.zarr.vcf import is_vcf, open_vcf


def open_zarr(node: zarr.Array | zarr.Group, label: str, request: Request) -> Table:
    if isinstance(node, zarr.Array):
        variable = stored_variable(node.basename or "X", node, request)
        if variable.dims is None or node.ndim == 1:
            return matrix_table(variable, label, request)
        return Axes({"X": variable}, (), label, request).table()
    if "pcdist_statistics" in node.attrs:
        raise PcdistError(
            f"{label} is a statistics store: it holds moments, and no rows. Give the data itself."
        )
    if _is_anndata(node, label):
        from pcdist.sources.zarr.annotated import open_anndata_store

        return open_anndata_store(node, label, request)
    if is_vcf(node):
        return open_vcf(node, label, request)
    arrays = {name: m for name, m in members(node, label).items() if isinstance(m, zarr.Array)}
    if not _has_dimensions(arrays, request.options):
        return open_plain(node, label, request)
    variables = {name: stored_variable(name, array, request) for name, array in arrays.items()}
    listed = (
        str(attrs.get("coordinates", ""))
        for attrs in (node.attrs, *(array.attrs for array in arrays.values()))
    )
    return Axes(variables, " ".join(listed).split(), label, request).table()


def _is_anndata(group: zarr.Group, label: str) -> bool:
    return group.attrs.get("encoding-type") == "anndata" or all(
        isinstance(frame := find(group, name, label), zarr.Group) and "_index" in frame.attrs
        for name in ("obs", "var")
    )


def _has_dimensions(arrays: dict[str, zarr.Array], options: ReadOptions) -> bool:
    """Say whether every array names its dimensions, as xarray requires."""
    named = all(dimensions(array) is not None for array in arrays.values() if array.ndim)
    return bool(arrays) and named and "/" not in (options.x or "")


def names_member(node: zarr.Array | zarr.Group, path: str, label: str) -> str | None:
    """Return what `--y PATH` names within the store, if anything."""
    if isinstance(node, zarr.Array):
        return None
    path = path.strip("/")
    if _is_anndata(node, label):
        name = path.removeprefix("obs/")
        return name if find(node, f"obs/{name}", label) is not None else None
    return path if isinstance(find(node, path, label), zarr.Array) else None
