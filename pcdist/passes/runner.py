"""`Runner` runs any pass over a data set: on the executor, with checkpoints and clear errors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.execution.reduction import Reduction
from pcdist.passes.decoded import Decoded
from pcdist.passes.rows import BadValue, PassLayout, Piece, Rows
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, dense, read_in_turn
from pcdist.sources.wrappers.content import content_digest
from pcdist.sources.wrappers.shipped import Shipped, shipping
from pcdist.storage.ahead import Steps
from pcdist.storage.visit import VISIT
from pcdist.support.arrays import Index
from pcdist.support.files import digest

_FAULTS = {
    "infinite": "is infinite in {}. Correct the value, or mark it as missing",
    "huge": "exceeds 1e300 in {}. Rescale the column, or mark the value as missing",
    "negative": "is negative in {}. A weight must be 0 or more",
    "extreme": "is outside 1e-100 to 1e100 in {}. Rescale the weights",
    "missing": "has no value in {}. Use --missing drop or --missing mean",
}


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs passes over one data set."""

    data: Dataset
    executor: Executor
    stamp: str | None = None  # If given, a pass fails once the data's fingerprint differs from it.
    scope: tuple[object, ...] = ()  # It keeps the passes of one run apart in a checkpoint.
    warnings: list[str] = field(default_factory=list)  # Planning adds to them.
    decoded: Decoded | None = None  # If set, passes take the data's rows from its shards.

    @classmethod
    def of(cls, data: Dataset, executor: Executor, missing: str, verify: bool) -> Self:
        """Make a runner. With `verify`, its passes refuse data that changes."""
        runner = cls(data, executor, warnings=list(data.warnings))
        return replace(
            runner,
            stamp=runner.fingerprint() if verify and runner.portable else None,
            scope=(runner.identity(), missing) if executor.checkpoint else (),
        )

    def scoped(self, *key: object) -> Self:
        """Return a runner whose checkpointed results are kept apart from this one's."""
        return replace(self, scope=(*self.scope, *key))

    @property
    def portable(self) -> bool:
        """Whether tasks can be sent the data, so that they run on workers if there are any."""
        x = self.data.x  # A table's few columns in memory go along with its files.
        return x.portable or x.is_remote() or bool(x.paths)

    def run(self, what: Reduction, kind: type | None = None, key: tuple[object, ...] = ()) -> Any:
        """Run a pass: a reduction whose tasks share a `Rows`, with a row of pieces for each strip.

        If every result is a list of the dataclass `kind`, a checkpoint keeps them under `key`.
        """
        checkpoint = self.executor.checkpoint
        run = partial(self.executor.reduce, portable=self.portable)
        with self._naming_faults(), self._supplied(what, what.shared) as reduction:
            if checkpoint and kind:
                return checkpoint.reduce(run, reduction, kind, (digest(*self.scope, *key),))
            return run(reduction)

    def keep(
        self, label: str, leaf: Callable[[Rows, Any], Any], rows: Rows, layout: PassLayout
    ) -> list[Any]:
        """Run a pass of one strip whose results are shards, and return a handle to each."""
        reduction = Reduction(label, leaf, rows, layout.grid, max, list, layout.task_bytes)
        with self._naming_faults():
            # A worker that takes over a lost shard needs the rows again, at any later time.
            reduction = self.executor.until_closed(self._supplied(reduction, rows))
            return self.executor.keep(reduction, self.portable)

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        """Surround a pass: word what its tasks refuse, and then check that the data is the same."""
        try:
            yield
        except BadValue as error:
            raise self._named(error) from None
        VISIT.get().look_again()
        if self.stamp is not None and self.stamp != self.fingerprint():
            raise self.changed()

    @contextmanager
    def _supplied(self, reduction: Reduction, rows: Rows) -> Iterator[Reduction]:
        """Arrange how the tasks come by their rows."""
        if self.decoded and rows.x is self.data.x and rows.side is self.data.side:
            yield self.decoded.serving(reduction, rows)
            return
        if rows.x.deferred:
            for path in rows.side.paths:
                self.executor.require_visible(path, "Put the response on shared storage.")
            yield replace(reduction, shared=None, lazy_input=_lazy_input(rows))
            return
        if rows.x.is_remote() or rows.side.is_remote():
            reduction = replace(reduction, reads=partial(_reads, rows))
        with shipping([rows.x, rows.side] * self.portable, self.executor) as sent:
            if isinstance(sent, Shipped):
                shared = replace(rows, x=None, side=None), sent  # type: ignore[arg-type]
                reduction = replace(
                    reduction, shared=shared, leaf=partial(_arrived, reduction.leaf)
                )
            yield reduction

    def read_here(self, source: Source, rows: slice, columns: Index) -> np.ndarray:
        """Read a rectangle into this process."""
        if source.deferred:
            source = source.lazy(rows, columns).compute(scheduler=self.executor.scheduler)
        return dense(source.read(rows, columns))

    def read_each(
        self, source: Source, reads: Sequence[slice], columns: Index
    ) -> Iterator[np.ndarray]:
        """Read several runs of rows into this process. Remote ones are fetched ahead."""
        if source.deferred:
            return (self.read_here(source, rows, columns) for rows in reads)
        return (dense(values) for _, values in read_in_turn(source, reads, columns))

    def identity(self) -> str:
        """Digest the fingerprint, and also the values if the files give no sign of a change."""
        return digest(self.fingerprint(), *content_digest(self.data, self.executor))

    def fingerprint(self) -> str:
        data = self.data
        rows = [each and each.fingerprint() for each in (data.groups, data.within)]
        about = data.covariates, data.weights, data.transform, rows
        return f"{data.x.fingerprint()} {data.side.fingerprint()} {about}"

    def changed(self) -> PcdistError:
        return PcdistError(
            f"The data in {self.data.label} changed while it was being read. Run again once it is "
            "written, or follow growing data with `pcdist stats` and `pcdist update`."
        )

    def _named(self, error: BadValue) -> PcdistError:
        """Add the column's name and the row's place, which a task does not know."""
        data, (row, column, fault) = self.data, error.args
        name = [*data.names, *data.responses, *data.covariates, data.weights][column]
        label, locate = data.elsewhere.get(name or "", (data.label, data.locate))
        return PcdistError(f"Column '{name}' of {label} {_FAULTS[fault].format(locate(int(row)))}.")


def merge_each(merge: Callable[[Any, Any], Any], a: list[Any], b: list[Any]) -> list[Any]:
    """Merge two results that are lists, item by item."""
    return [merge(*pair) for pair in zip(a, b, strict=True)]


def _reads(rows: Rows, task: Any) -> Steps:
    """Forecast a task that is a `Piece`, unless an earlier run has `saved` its result."""
    will_read = isinstance(task, Piece) and not getattr(task, "saved", False)
    return rows.forecast(task) if will_read else ()


def _arrived(leaf: Callable[[Rows, Any], Any], shared: tuple[Rows, Shipped], piece: Any) -> Any:
    x, side = shared[1].here
    return leaf(replace(shared[0], x=x, side=side), piece)


def _lazy_input(rows: Rows) -> Callable[[Any], Any]:
    """For data that is a Dask graph, make each task depend on the blocks that it reads."""
    from dask import delayed

    bare = delayed(replace(rows, x=rows.side), traverse=False)
    return lambda piece: delayed(replace)(bare, x=rows.x.lazy(piece.rows, piece.columns))
