"""Short keys of rows, by which the ledger knows them again under any name and in any format."""

import hashlib
import operator
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.passes.rows import mix
from pcdist.saved.format.ledger import RARE, Batch
from pcdist.saved.summary.sums import Summary
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, coarsen, edges, floats, spans
from pcdist.sources.wrappers.combine import Gathered
from pcdist.sources.wrappers.scan import scan
from pcdist.support.arrays import Floats, Index

RUN = 8
_KEY_COLUMNS = 32
_CELLS = 2**19  # That are made into keys at once.
_TAIL_COLUMNS = 1024
_TAIL_CELLS = 2**12, 2**21  # The least and the most; between them, those in the last chunk.


def _digest(*arrays: np.ndarray) -> str:
    hasher = hashlib.sha256()
    for values in arrays:
        plain = np.add(values, 0.0, dtype=np.float64, order="C")  # Turns -0.0 into 0.0.
        plain[np.isnan(plain)] = np.nan  # NaNs differ in their bits.
        hasher.update(plain.astype("<f8", copy=False).data)
    return hasher.hexdigest()[:24]


def _keyed(data: Dataset, by_name: Index, start: int, stop: int) -> Floats:
    """Return the first few candidates in the order of their names, and the side."""
    columns, order = np.unique(by_name[:_KEY_COLUMNS], return_inverse=True)
    rows = slice(start, stop)
    return np.hstack([floats(data.x, rows, columns)[:, order], floats(data.side, rows)])


def run_key(data: Dataset, by_name: Index, start: int) -> str | None:
    """Digest `RUN` adjacent rows. Return None if they are too alike to tell batches apart.

    Real data can repeat any one row. It does not repeat several different ones in their order.
    """
    values = _keyed(data, by_name, start, start + RUN)
    return _digest(values) if 2 * len(set(map(_digest, values))) >= RUN else None


def row_key(data: Dataset, by_name: Index, row: int) -> str:
    values = _keyed(data, by_name, row, row + 1)[0]
    finite = values[np.isfinite(values)]
    # Codes, counts and short decimals repeat. Each of these values is one of very many.
    with np.errstate(over="ignore"):
        fine = np.abs(finite * 100 - np.round(finite * 100)) > 1e-3
    rare = len(np.unique(finite[fine])) >= 3 or len(np.unique(finite)) >= 12
    return (RARE if rare else "c") + _digest(values)


def sample_keys(data: Dataset, by_name: Index, start: int, stop: int) -> Index:
    """Return sorted keys of the rows with an ID: 31 bits for the ID, above 32 for the values."""
    ids = data.ids()[start:stop]
    keys = [np.empty(0, np.int64)]
    cuts = np.unique(np.clip(coarsen(data.x.row_edges, 2**15), start, stop))
    for rows in spans(cuts) if len(ids) else ():
        texts = ids[rows.start - start : rows.stop - start].to_pylist()
        values = np.nan_to_num(_keyed(data, by_name, rows.start, rows.stop) + 0.0, nan=1e300)
        mixed = mix(mix(values.view(np.uint64)) + np.arange(values.shape[1], dtype=np.uint64))
        of_values = (mixed.sum(axis=1) >> np.uint64(32)).astype(np.int64)
        of_ids = np.array([zlib.crc32(text.encode()) >> 1 for text in texts], np.int64)
        keys.append((of_ids << 32 | of_values)[np.array(list(map(bool, texts)))])
    return np.sort(np.concatenate(keys))


def row_keys(data: Dataset, executor: Executor) -> Index:
    """Return a key of each row's values. A gap adds nothing, so a late column changes no key."""
    names = [*data.names, *data.responses, *data.covariates, data.weights or ""]
    source = Gathered.side_by_side([data.x, data.side])
    summarise, columns = partial(_sum_of_cells, name_keys(names)), np.arange(source.shape[1])
    parts = scan("Recognising rows", source, columns, summarise, operator.add, executor)
    return np.concatenate(parts).view(np.int64)


def name_keys(names: Iterable[str]) -> np.ndarray:
    return mix(np.array([zlib.crc32(name.encode(errors="replace")) for name in names], np.uint64))


def _sum_of_cells(
    names: np.ndarray, source: Source, rows: slice, columns: Index
) -> list[np.ndarray]:
    keys = np.zeros(rows.stop - rows.start, np.uint64)
    for few in spans(edges(len(columns), _CELLS // len(keys))):
        values = floats(source, rows, columns[few]) + 0.0
        keys += (mix(values.view(np.uint64) ^ names[few]) * ~np.isnan(values)).sum(axis=1)
    return [keys]


def repeated(samples: Index, counted: Index, batch: Batch) -> int:
    """Count the samples that a batch has too. Return 0 if chance could explain them.

    IDs may start again in each file, and a row of codes can then repeat under its ID.
    """
    same = int((counted.take(np.searchsorted(counted, samples), mode="clip") == samples).sum())
    if not same or batch.first.startswith(RARE):
        return same
    return same if same >= max(RUN, 0.9 * np.isin(samples >> 32, counted >> 32).sum()) else 0


def tail(data: Dataset, stop: int) -> str:
    """Return a digest of the rows just before `stop`, which an append rewrites with their chunk."""
    blocks = []
    for source in (data.x, data.side):
        width = min(source.shape[1], _TAIL_COLUMNS)
        chunk = source.row_edges[np.searchsorted(source.row_edges, stop) - 1]
        least, most = (cells // width for cells in _TAIL_CELLS)
        height = min(max(stop - int(chunk), least), most)
        # A side that is not portable came from a separate table, and is in memory.
        start = max(stop - height, 0) if source.portable or source is data.x else 0
        blocks.append(floats(source, slice(start, stop), np.arange(width)))
    return _digest(*blocks)


@dataclass(frozen=True)
class Signature:
    """The same for the same rows, in any order of the rows and of the columns."""

    ranges: str  # A digest of what is exact: the counts, and each column's least and greatest.
    sketch: list[float]  # Weighted sums of the moments, which agree up to rounding.

    @classmethod
    def of(cls, summary: Summary, by_name: Index) -> "Signature":
        bare, exact, sketch = summary.tracking(by_name[:0]), [], np.zeros(3)
        for response in bare.responses:
            sums = bare.sums(response)
            exact.append(np.array([sums.n, sums.unanswered, sums.incomplete]))
            if not sums.n:
                continue
            order = np.concatenate([by_name, np.arange(sums.p, len(sums.low))])
            exact += [sums.low[order], sums.high[order]]
            spread = np.where(sums.high > sums.low, sums.high - sums.low, np.inf)
            unit = 1 / (spread * sums.scale)
            terms = np.stack(
                [
                    sums.offset / spread,
                    sums.squares * unit * unit / sums.mass,
                    (sums.cross * unit[sums.p :]).mean(axis=1) * unit / sums.mass,
                ]
            )
            weights = np.cos(np.arange(len(order)) + response)
            sketch += terms[:, order] @ weights / np.sqrt(len(order))
        return cls(_digest(*exact), sketch.tolist())

    def matches(self, ranges: str, sketch: list[float]) -> bool:
        return self.ranges == ranges and bool(np.allclose(self.sketch, sketch, rtol=0, atol=1e-12))
