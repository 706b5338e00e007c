"""What AnnData has in any form: a choice of matrices, and `obs` beside the genes."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from pcdist.errors import PcdistError, not_found
from pcdist.sources.base.table import Request, Table, as_text, is_id_name

OBS_NAMES = "obs_names"


def matrix_path(given: str | None, layers: Iterable[str], others: Iterable[str], label: str) -> str:
    """Resolve `--x` to `X`, `raw/X` or `layers/NAME`. A layer may be given by its bare name."""
    known = [*others, *(f"layers/{name}" for name in layers)]
    name = (given or "X").strip("/")
    for path in (name, f"layers/{name}", f"{name}/X"):
        if path in known:
            return path
    raise PcdistError(f"{not_found('matrix', name, known or ['none'], label)} Name one with --x.")


def annotate(
    table: Table, columns: Iterable[str], obs: Callable[[str | None], Any], request: Request
) -> None:
    """Put `obs` beside the genes. `obs(name)` gives a column, and `obs(None)` the index."""
    import pandas as pd

    from pcdist.sources.frames.memory import open_pandas

    def column(name: str) -> Table:
        frame = pd.DataFrame({name: pd.Series(obs(name)).array})
        return open_pandas(frame, f"obs of {table.label}", request)

    def identifiers() -> dict[str, list[str]]:
        given = request.options.sample_id
        named = [name for name in names if name == given] or list(filter(is_id_name, names))
        return {OBS_NAMES: as_text(obs(None))} | {name: as_text(obs(name)) for name in named}

    names = list(columns)
    table.beside = {name: partial(column, name) for name in names}
    table.identifiers, table.noun = identifiers, "obs column or gene"
