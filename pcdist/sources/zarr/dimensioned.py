"""Variables with named dimensions, as xarray has them: in a Zarr group, or in memory."""

import math
import re
from collections.abc import Collection, Mapping
from functools import partial
from itertools import product

import numpy as np

from pcdist.errors import PcdistError, counted, listing, not_found
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.table import Request, Table, as_text, is_id_name, numbered
from pcdist.sources.options import split_names
from pcdist.sources.wrappers.combine import Gathered
from pcdist.sources.zarr.variables import NamedArray, fitting_names, vector_table

_SAMPLES = re.compile(r"(samples?|obs|observations?|rows?|cells?|subjects?|time)(_?ids?)?|dim_0")
_COLUMNS = re.compile(r"(features?|variables?|vars?|columns?|genes?|predictors?)(_?(id|name)s?)?")


class Axes:
    """Decides which dimension runs over the samples, and which variables are candidates."""

    def __init__(
        self,
        variables: Mapping[str, NamedArray],
        coordinates: Collection[str],
        label: str,
        request: Request,
    ) -> None:
        self.variables, self.label, self.request = variables, label, request
        self.sizes = {
            d: n for v in variables.values() for d, n in zip(v.dims or (), v.shape, strict=False)
        }
        self.coordinates = {*coordinates, *self.sizes, "feature_names"}
        options = request.options
        self.responses = split_names(options.response or [request.y or "y"], variables)
        self.asked = split_names([options.x], variables) if options.x else []
        for name in self.asked:
            if name not in variables:
                raise not_found("variable", name, list(variables), label)
        if not self.asked and "X" in variables:
            self.asked = ["X"]
        self.samples = self._sample_dimension()

    def _sample_dimension(self) -> str:
        request, variables = self.request, self.variables
        data = [variables[name] for name in self.asked or variables.keys() - self.coordinates]
        possible = sorted({dim for variable in data for dim in variable.dims or ()})
        if request.options.sample_id in possible:
            return request.options.sample_id
        telling = [request.options.sample_id, request.y, *self.responses]
        given = [variables[name].dims or () for name in telling if name and name in variables]
        for fitting in (
            possible,
            *([dim for dim in dims if dim in possible][:1] for dims in given if len(dims) == 1),
            [dim for dim in possible if dim == request.dimension],
            [dim for dim in possible if _SAMPLES.fullmatch(dim.lower())],
            [dim for dim in possible if not _COLUMNS.fullmatch(dim.lower())],
            [dim for dim in possible if self.sizes[dim] == request.samples],
            [dim for dim in possible if len(data) > 1 and all(dim in (v.dims or ()) for v in data)],
        ):
            if len(fitting) == 1:
                return fitting[0]
        raise PcdistError(
            f"{self.label} has the dimensions {listing(possible) or 'none'}, and nothing shows "
            "which runs over the samples. Name it with --sample-id."
        )

    def _axis(self, variable: NamedArray) -> int | None:
        dims = variable.dims or ()
        return dims.index(self.samples) if self.samples in dims else None

    def _labels(self, dim: str, size: int) -> list[str] | None:
        """Return the coordinate of a dimension, as text."""
        for name in (dim, "feature_names"):
            if name in self.variables and self.variables[name].dims == (dim,):
                values = self.variables[name].values()
                return fitting_names(values, size, f"The coordinate {name} of {self.label}")
        return None

    def _table(self, variable: NamedArray, qualified: bool) -> Table:
        """Open a variable's columns. If `qualified`, their names start with the variable's."""
        axis = self._axis(variable)
        if axis is None:
            raise PcdistError(
                f"The variable {variable.name} of {self.label} lacks the dimension of the samples, "
                f"{self.samples}. Name other variables with --x, or another dimension with "
                "--sample-id."
            )
        others = [
            (d, n)
            for d, n in zip(variable.dims or (), variable.shape, strict=True)
            if d != self.samples
        ]
        if not others:
            return vector_table(variable, self.request)
        count = math.prod(size for _, size in others)
        require_columns(count, variable.label, self.request.executor.budget)
        labels = [self._labels(dim, size) for dim, size in others]
        names = variable.column_names(count) or (labels[0] if len(others) == 1 else None)
        if names is None and (qualified or len(others) > 1):
            axes = [
                coordinate or numbered(size, "")
                for coordinate, (_, size) in zip(labels, others, strict=True)
            ]
            names = [":".join(parts) for parts in product([variable.name], *axes)]
        elif names is not None and qualified:
            names = [f"{variable.name}:{name}" for name in names]
        return variable.table(axis, names or numbered(count), variable.label, named=bool(names))

    def _beside(self, variable: NamedArray) -> Table:
        table = self._table(variable, qualified=False)
        return (
            table
            if table.named
            else vector_table(variable, self.request, self._axis(variable) or 0)
        )

    def _identifiers(self) -> dict[str, list[str]]:
        given = self.request.options.sample_id
        return {
            name: as_text(variable.values())
            for name, variable in self.variables.items()
            if variable.dims == (self.samples,)
            and (name in (self.samples, given) or is_id_name(name))
        }

    def table(self) -> Table:
        options = self.request.options
        usable = {name: v for name, v in self.variables.items() if self._axis(v) is not None}
        roles = [*self.responses, *split_names([*options.beside, *options.ignore], usable)]
        spoken_for = {*self.coordinates, *roles, self.request.y, options.sample_id}
        chosen = self.asked or [n for n in usable if n not in spoken_for and not is_id_name(n)]
        if not chosen:
            raise PcdistError(
                f"{self.label} has no variables along {self.samples} to choose from. "
                f"It has: {listing(list(self.variables))}."
            )
        qualified = sum(len(self.variables[name].shape) > 1 for name in chosen) > 1
        parts = [self._table(self.variables[name], qualified) for name in chosen]
        for part in parts:
            if part.source.shape[0] != parts[0].source.shape[0]:
                raise PcdistError(
                    f"{parts[0].label} has {counted(parts[0].source.shape[0], 'row')} and "
                    f"{part.label} has {part.source.shape[0]:,}. Is the store still being written?"
                )
        starts = np.cumsum([0, *(len(part.names) for part in parts)]).tolist()
        table = Table(
            Gathered.side_by_side([part.source for part in parts]),
            [name for part in parts for name in part.names],
            self.label,
            {starts[i] + j: r for i, part in enumerate(parts) for j, r in part.remarks.items()},
            [warning for part in parts for warning in part.warnings],
            identifiers=self._identifiers,
            beside={n: partial(self._beside, v) for n, v in usable.items() if n not in chosen},
            absent_rows=[rows for part in parts for rows in part.absent_rows],
            dimension=self.samples,
            named=parts[0].named,
            noun="variable or column",
        )
        unread = [n for n in self.variables if n not in spoken_for and n not in chosen]
        if unread and not self.asked:
            table.warnings.append(
                f"Set aside {counted(len(unread), 'variable')} with IDs or without the dimension "
                f"{self.samples}: {listing(unread)}."
            )
        return table
