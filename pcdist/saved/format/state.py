"""`StoreState`: all that a store holds at one time, and how it is written and read."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.moments.sums import NONE, Sums
from pcdist.saved.detect import KEY
from pcdist.saved.format import arrays
from pcdist.saved.format.folder import Folder, require_store
from pcdist.saved.format.ledger import Batch, Holding, Ledger
from pcdist.saved.summary.holdout import pooled
from pcdist.saved.summary.recipe import TermRecipe
from pcdist.saved.summary.sums import ResponseSums, Summary
from pcdist.saved.summary.terms import TermColumn, TermSummary, TermSums
from pcdist.sources.base.alleles import Alleles, Turn
from pcdist.sources.base.variants import Variants
from pcdist.storage.location import Location, natural_order
from pcdist.version import __version__

FORMAT = 6
_MARK = "terms"  # The key that follows `format` in the manifest of a store with terms.
# The keys of a recipe and of a column that need format 6. They are left out where they are empty.
_LATER_KEYS = {
    *("ends", "dates", "families", "classes", "doubts", "paired", "pairs", "pairs_with"),
    *("date", "whole", "values"),
}

_FIRST_KEYWORDS = {
    *("response", "adjust", "ignore", "x", "y", "sample_id"),
    *("encoding", "delimiter", "decimal", "header_line"),
}

NO_VALUE = "(none)"  # Under `batch_by`, the name of the batch of the rows that have a gap there.
_SORTABLE = re.compile(
    rf"\D*\d+|\d{{4}}\D.*|{re.escape(NO_VALUE)}"
)  # As 17, w3 and 2026-03-01 are.
_COUNTS = ("n", "unanswered", "incomplete")

T = TypeVar("T")


@dataclass(frozen=True)
class Columns:
    """The columns of a store, and how every batch is read. The first batch decides them."""

    names: list[str]
    responses: list[str]
    covariates: list[str]
    missing: str
    codings: dict[str, list[str]]
    empty: list[str]  # Columns that were set aside for having no value in the first batch.
    reading: dict[str, Any]  # The reading keywords that later batches inherit.
    genotypes: dict[str, Any] | None = None  # `Variants.record`, if the alleles are known.
    holdout: float | None = None  # The share of the rows that is set aside.
    terms: TermRecipe | None = None  # If the store holds factors, gaps or curves.
    late: list[str] | None = None  # The columns that a batch may lack, as earlier rows did.
    batch_by: str | None = None  # The column whose values are the batches.

    @property
    def labelled(self) -> list[str]:
        """The candidates and covariates whose labels a later batch may add to."""
        coded = (name for name, labels in self.codings.items() if labels and self.terms)
        return [name for name in coded if name not in self.responses]

    @property
    def recipe(self) -> TermRecipe:
        """The recipe of its terms, or an empty one."""
        return self.terms or TermRecipe(False, False, False, [], {})

    @property
    def exposure(self) -> str | None:
        """The column over which the rows counted. It is read as the last covariate."""
        return self.covariates[-1] if "exposure" in self.reading else None

    @property
    def adjusted(self) -> list[str]:
        """The covariates that are held fixed."""
        return [name for name in self.covariates if name != self.exposure]

    @property
    def tallied(self) -> list[str]:
        """The responses as the moments number them: twice, if rows are set aside."""
        return self.responses * (2 if self.holdout else 1)

    @cached_property
    def variants(self) -> Variants | None:
        return None if self.genotypes is None else Variants.from_record(self.genotypes, self.names)

    @property
    def alleles(self) -> Alleles | None:
        return None if self.variants is None else self.variants.alleles

    def turned(self, summary: Summary, turn: Turn) -> Summary:
        """Turn the moments of some rows, in the order of these columns, to the store's alleles."""
        if not turn.names:
            return summary
        marked = (turn.among(names) for names in (self.names, self.tallied, self.covariates))
        return summary.turned(next(marked), next(marked), next(marked), turn.ploidy)

    def to_json(self) -> bytes:
        """Serialise the columns, without the keys of later formats unless they are needed."""
        held = {each.name: getattr(self, each.name) for each in fields(self)}
        known = {key: value for key, value in held.items() if value is not None}
        return json.dumps(known, separators=(",", ":"), default=_stated).encode()

    @classmethod
    def from_json(cls, text: bytes) -> "Columns":
        held = json.loads(text)
        return cls(**held | ({"terms": TermRecipe(**held["terms"])} if "terms" in held else {}))

    @property
    def weights(self) -> str | None:
        return self.reading.get("weights")

    def no_rows(self) -> Summary:
        if self.terms:
            return TermSummary((), (), len(self.names))
        return Summary.empty(len(self.names), len(self.tallied), len(self.covariates))

    @cached_property
    def by_name(self) -> np.ndarray:
        """The candidates' positions in the order of their names, which all stores agree on.

        The late ones are left out, so that a row has the key that it had before they came.
        """
        late = set(self.late or ())
        early = (j for j, name in enumerate(self.names) if name not in late)
        return np.array(sorted(early, key=self.names.__getitem__), np.int64)


@dataclass
class StoreState:
    columns: Columns
    total: Summary
    ledger: Ledger = field(default_factory=Ledger)
    keep_batches: bool = False
    track: int | None = None
    # By address, how many rows a source had that are not counted.
    uncounted: dict[str, int] = field(default_factory=dict)
    # By address, for a source of which some parts are here: {"of": N, "have": [i, ...]}.
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Where it was read from, and what is on disk already.
    location: Location | None = None
    columns_record: arrays.Record | None = None
    saved_total: tuple[Summary, list[dict[str, Any]]] | None = None
    draft: Location | None = None  # Where a writer has its files, if not yet at `location`.

    @property
    def label(self) -> str:
        return self.location.label if self.location else "the store"

    @property
    def n(self) -> int:
        """The rows in use, those set aside included, for the response that has most."""
        if isinstance(self.total, TermSummary):
            count, terms = len(self.columns.responses), self.total.terms
            return max(sum(side.n for side in terms[r::count]) for r in range(count))
        return (pooled(self.total) if self.columns.holdout else self.total).n

    @property
    def format(self) -> int:
        """The lowest format that holds this state, so that earlier releases read what they can."""
        columns = self.columns
        later = columns.holdout or (_stated(columns.recipe).keys() & _LATER_KEYS)
        needs = {
            2: columns.reading.keys() - _FIRST_KEYWORDS,
            3: columns.genotypes,
            4: columns.holdout,
            5: columns.terms,
            6: columns.late or columns.batch_by or (columns.terms and later),
        }
        return max([self.ledger.format, *(number for number, need in needs.items() if need)])

    def write_in(self, folder: Folder) -> None:
        """Note where new arrays go. A new store is built beside its place, and renamed."""
        self.location = folder.location
        self.draft = replace(folder.location, address=str(folder.path))

    @property
    def _root(self) -> Location:
        root = self.draft or self.location
        assert root is not None
        return root

    def samples_of(self, batch: Batch) -> np.ndarray:
        """Read the keys of a saved batch's samples, if they have IDs."""
        return NONE if batch.samples is None else arrays.read_array(self._root, batch.samples)

    def keys_of(self, holding: Holding) -> np.ndarray:
        return arrays.read_array(self._root, holding.keys)

    def live(self) -> list[Batch]:
        """List the batches that count: by their values if those sort, and else as they came."""
        batches = [batch for batch in self.ledger if not batch.withdrawn]
        if self.columns.batch_by and all(_SORTABLE.fullmatch(batch.name) for batch in batches):
            batches.sort(key=lambda batch: natural_order(batch.name.replace(NO_VALUE, "")))
        return batches

    def shortfalls(self) -> Iterator[str]:
        """Yield a warning for each source of which the store is known to lack some rows."""
        for address, parts in self.parts.items():
            lacking = sorted(set(range(1, parts["of"] + 1)) - set(parts["have"]))
            yield (
                f"{self.label} lacks part{'s' * (len(lacking) > 1)} {listing(lacking)} of the "
                f"{parts['of']} of {address}. Merge them in, or run `pcdist update` on that source."
            )
        for address, rows in self.uncounted.items():
            if not any(address.startswith(source.partition("*")[0]) for source in self.parts):
                yield (
                    f"{self.label} lacks {counted(rows, 'row')} that {address} had when it was "
                    "read. Run `pcdist update` on that source."
                )

    def moments_of(self, batch: Batch) -> Summary:
        assert batch.moments is not None
        with arrays.fetching(self._root, batch.moments):
            return _read_summary(self._root, batch.moments, self.columns)

    def commit(self, folder: Folder) -> None:
        if self.columns_record is None:
            text = self.columns.to_json()
            self.columns_record = folder.add("columns", np.frombuffer(text, np.uint8))
        if self.saved_total is None or self.saved_total[0] is not self.total:
            self.saved_total = self.total, write_summary(folder, self.total)
        manifest = {
            "format": self.format,
            **({_MARK: True} if self.columns.terms else {}),
            "written_by": f"pcdist {__version__}",
            "keep_batches": self.keep_batches,
            "track": self.track,
            "columns": self.columns_record,
            "moments": self.saved_total[1],
            "ledger": self.ledger.write(folder),
            "uncounted": self.uncounted,
            "parts": self.parts,
        }
        manifest["sha256"] = _checksum(manifest)
        folder.commit(arrays.group_metadata({KEY: manifest}), self.arrays(folder))

    def arrays(self, folder: Folder) -> set[str]:
        """List the paths of all the arrays of a state that is saved."""
        assert self.columns_record is not None and self.saved_total is not None
        records = [self.columns_record, *self.ledger.write(folder)]
        records += [array for view in self.saved_total[1] for array in view["arrays"].values()]
        return self.ledger.arrays() | {record["path"] for record in records}


def _stated(record: Any) -> dict[str, Any]:
    """Return the fields of a recipe or of a column, as JSON has them."""
    held = {each.name: getattr(record, each.name) for each in fields(record)}
    return {key: value for key, value in held.items() if value or key not in _LATER_KEYS}


def _checksum(manifest: dict[str, Any]) -> str:
    rest = {key: value for key, value in manifest.items() if key != "sha256"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def write_summary(folder: Folder, summary: Summary) -> list[dict[str, Any]]:
    if isinstance(summary, TermSummary):
        return [_write_terms(folder, sums) for sums in summary.terms]
    views = []
    for tally in summary.tallies:
        sums, count = tally.sums, len(tally.responses)
        cross = sums.cross.copy()
        cross[sums.p : sums.p + count, :count] *= np.eye(count)
        held = {
            "marginals": np.column_stack(
                [sums.low, sums.high, sums.offset, sums.squares, sums.missing]
            ),
            "cross": cross,
            "tracked": sums.tracked.astype(np.int64),
            "factor" if sums.factored else "products": sums.inner,
        }
        if len(tally.marked):
            held["marked"] = tally.marked.astype(np.int64)
        views.append(
            {
                "responses": list(tally.responses),
                **{key: int(getattr(sums, key)) for key in _COUNTS},
                **({} if sums.weight is None else {"weight": sums.weight}),
                "arrays": {name: folder.add("moments", values) for name, values in held.items()},
            }
        )
    return views


def _write_terms(folder: Folder, sums: TermSums) -> dict[str, Any]:
    text = json.dumps(sums.columns, separators=(",", ":"), default=_stated).encode()
    held = {"columns": np.frombuffer(text, np.uint8), **sums.arrays}
    return {
        **{key: int(getattr(sums, key)) for key in _COUNTS},
        "arrays": {name: folder.add("moments", values) for name, values in held.items()},
    }


def _read_terms(root: Location, view: dict[str, Any]) -> TermSums:
    held = {name: arrays.read_array(root, record) for name, record in view["arrays"].items()}
    columns = {
        name: TermColumn(**own) for name, own in json.loads(held.pop("columns").tobytes()).items()
    }
    return TermSums(**{k: view[k] for k in _COUNTS}, columns=columns, arrays=held)


def _read_summary(root: Location, views: list[dict[str, Any]], columns: Columns) -> Summary:
    if columns.terms:
        return TermSummary((), tuple(_read_terms(root, v) for v in views), len(columns.names))
    tallies = []
    for view in views:
        held = {name: arrays.read_array(root, record) for name, record in view["arrays"].items()}
        low, high, offset, squares, missing = held["marginals"].T.copy()
        sums = Sums(
            n=view["n"],
            low=low,
            high=high,
            offset=offset,
            squares=squares,
            cross=held["cross"],
            tracked=held["tracked"],
            inner=held["factor" if "factor" in held else "products"],
            factored="factor" in held,
            missing=missing.astype(np.int64),
            unanswered=view["unanswered"],
            incomplete=view["incomplete"],
            weight=view.get("weight"),
        )
        tallies.append(
            ResponseSums(
                tuple(view["responses"]), sums, len(columns.names), held.get("marked", NONE)
            )
        )
    return Summary(tuple(tallies))


def _parse(location: Location, metadata: bytes) -> StoreState:
    try:
        manifest = json.loads(metadata)["attributes"][KEY]
        if manifest["format"] > FORMAT:
            raise PcdistError(
                f"{location.label} has store format {manifest['format']}, and pcdist "
                f"{__version__} reads formats up to {FORMAT}. Upgrade pcdist."
            )
        if manifest["sha256"] != _checksum(manifest):
            raise arrays.Damaged("zarr.json fails its checksum")
        with arrays.fetching(location, manifest):
            columns = Columns.from_json(arrays.read_array(location, manifest["columns"]).tobytes())
            total = _read_summary(location, manifest["moments"], columns)
            ledger = Ledger.read(location, manifest["ledger"])
        return StoreState(
            columns,
            total,
            ledger,
            manifest["keep_batches"],
            manifest["track"],
            manifest["uncounted"],
            manifest["parts"],
            location,
            manifest["columns"],
            (total, manifest["moments"]),
        )
    except PcdistError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise arrays.Damaged("zarr.json does not describe a store") from error


@contextmanager
def intact(location: Location) -> Iterator[None]:
    try:
        yield
    except arrays.Damaged as error:
        raise PcdistError(
            f"{location.label} is damaged: {error}. Restore the store from a copy, or make it "
            "again with `pcdist stats --overwrite`."
        ) from None


def read(location: Location, use: Callable[[StoreState], T]) -> T:
    """Call `use`, which may read kept batches, on a whole state. This takes no lock.

    A writer deletes the arrays of the state that it replaced. The read then starts again.
    """
    require_store(location)
    with intact(location):
        metadata = arrays.read_file(location, "zarr.json")
        while True:
            try:
                return use(_parse(location, metadata))
            except (arrays.Damaged, PcdistError):
                earlier, metadata = metadata, arrays.read_file(location, "zarr.json")
                if metadata == earlier:
                    raise


def load(location: Location) -> StoreState:
    return read(location, lambda state: state)
