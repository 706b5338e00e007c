"""`simulate`: a Zarr store of any size, written chunk by chunk."""

import shutil
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
import zarr

from pcdist.errors import PcdistError, require_among
from pcdist.execution.executor import Executor, check_running
from pcdist.simulation.design import CASES, LinearModel
from pcdist.simulation.draw import draw_rows
from pcdist.sources.base import limits
from pcdist.sources.base.source import edges, spans
from pcdist.storage.location import Location
from pcdist.support.keywords import public

_CHUNK_CELLS = 2**20


class DesignKeywords(TypedDict, total=False):
    """The fields of `LinearModel`."""

    design: str
    n: int
    p: int
    true: int
    rho: float
    r2: float | None
    adjacent: bool
    positive: bool
    seed: int


@public
def simulate(
    path: str | Path, *, case: str | None = None, **options: Unpack[DesignKeywords]
) -> list[str]:
    """Write simulated data in the plain Zarr layout, and return the true columns' names.

    The data has `n` rows and `p` columns, and y is a linear function of `true` of them plus noise.
    `design` and `rho` set the correlations among the columns, and `r2` the share of y's variance
    that they explain. `adjacent` puts the true columns first, `positive` makes their coefficients
    positive, and `seed` fixes the random numbers. These keywords override the settings of a
    benchmark `case`. The store's attribute `truth` records the model. `path` must not exist yet.

    >>> import pcdist
    >>> pcdist.simulate("simulated.zarr", n=500, p=20, true=2)
    ['x0', 'x10']
    >>> pcdist.select("simulated.zarr", alpha=0.001).selected
    ['x0', 'x10']
    """
    if case is not None:
        require_among("case", case, CASES)
    if (place := Location.to_write(path)).remote:
        raise PcdistError(
            f"simulate writes to a local folder, and {place} is a URL. "
            "Copy the store there afterwards with `pcdist convert`."
        )
    model, path = replace(CASES.get(case or "", LinearModel()), **options), Path(path)
    if path.exists() or path.is_symlink():
        raise PcdistError(f"{path} exists already. Name a new path, or remove it first.")
    true, beta = model.truth()
    names = [f"x{j}" for j in true]
    truth = {"selected": names, "coefficients": beta.tolist(), "noise": model.noise()}
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    truth |= {key: np.array(value).item() for key, value in asdict(model).items()}
    try:
        group = zarr.create_group(unfinished, attributes={"truth": truth})
        _fill(group, model)
        unfinished.rename(path)
    except OSError as error:
        raise PcdistError(f"Cannot write {path}: {error.strerror}. Name another path.") from error
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
    return names


def _fill(group: zarr.Group, model: LinearModel) -> None:
    n, p = int(model.n), int(model.p)
    height = min(n, _CHUNK_CELLS // p if p <= limits.TALL else 2000)
    width = min(p, _CHUNK_CELLS // height)
    dtype = np.int8 if model.design == "genotypes" else np.float32
    every: Any = {"write_empty_chunks": True}  # An absent chunk would look like a lost one.
    x = group.create_array("X", shape=(n, p), chunks=(height, width), dtype=dtype, config=every)
    y = group.create_array("y", shape=(n,), chunks=(height,), dtype=np.float64, config=every)
    with Executor() as executor:

        def put(rows: slice, columns: slice, values: np.ndarray) -> None:
            check_running()
            x[rows, columns] = values
            executor.progress.advance(values.size)

        def write(_: None, rows: slice) -> None:
            y[rows] = draw_rows(model, rows, width, put)

        with executor.progress.stage("Simulating", n * p):
            for _ in executor.map(write, None, spans(edges(n, height))):
                pass
