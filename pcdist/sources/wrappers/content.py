"""A digest of the values of data whose files give no sign when it changes."""

from typing import Any

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.execution.reduction import Reduction
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, spans
from pcdist.sources.wrappers.shipped import Sent, shipping
from pcdist.support.files import digest

_CELLS = 2**22  # Of one task, unless a chunk has more.


def content_digest(data: Dataset, executor: Executor) -> list[str]:
    """Digest the sources whose fingerprints cannot be trusted, at the cost of a pass for each."""
    doubtful = [s for s in (data.x, data.side) if all(s.shape) and not s.trusts_fingerprint()]
    return [_read_all(source, executor) for source in doubtful]


def _read_all(source: Source, executor: Executor) -> str:
    """Digest a source in pieces that follow its chunks alone, and not the workers or the limit."""
    height, width = (int(np.diff(cuts).max()) for cuts in (source.row_edges, source.column_edges))
    down = np.union1d(source.row_edges[:: max(_CELLS // (height * width), 1)], source.shape[0])
    grid = [[(rows, strip) for rows in spans(down)] for strip in spans(source.column_edges)]
    task_bytes = source.decode_bytes + int(3 * source.cell_bytes * max(_CELLS, height * width))

    def lazy_input(piece: tuple[slice, slice]) -> Any:
        return source.lazy(piece[0], np.arange(piece[1].start, piece[1].stop))

    with shipping([source], executor, source.portable) as sent:
        shared, lazy = (None, lazy_input) if source.deferred else (sent, None)
        return executor.reduce(
            Reduction("Comparing the data", _read, shared, grid, digest, digest, task_bytes, lazy),
            source.portable,
        )


def _read(given: Source | Sent, piece: tuple[slice, slice]) -> str:
    source = given if isinstance(given, Source) else given.here[0]
    block = source.read(piece[0], np.arange(piece[1].start, piece[1].stop))
    if isinstance(block, np.ndarray):
        return digest(block.dtype, block)
    return digest(block.data, block.indices, block.indptr)
