"""Decides from its vocabulary what each column of text holds, and the value of each text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcdist.errors import counted, listing
from pcdist.sources import options as settings
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.labels import TRUTH, label_order, mostly_repeat
from pcdist.sources.base.limits import FEW_LABELS, MAX_LABELS
from pcdist.sources.base.source import spans
from pcdist.sources.base.table import Kind, Remark, Request, is_id_name
from pcdist.sources.options import DATE_ORDERS
from pcdist.sources.text import words
from pcdist.sources.text.dates import DateForm, WrittenDates, is_date
from pcdist.sources.text.identifiers import may_be_codes, named, wanted_as_labels
from pcdist.sources.text.vocabulary import NO_ROOM, TOO_MANY, Collector, Vocabulary
from pcdist.sources.text.words import GAP, NUMBER, WEAK, WORD, Notation
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.files import digest
from pcdist.support.notices import grave

_NUMERIC_SHARE = 0.1  # A column with words and this share of numbers is damaged, and not text.
_STRAY_SHARE = 0.05  # Fewer words than this share among numbers or dates are slips.
_LEAST_ROOM = 2**25  # Bytes for the vocabulary, however low the memory limit.
_DRESSED = rf"^({words.ACCOUNTING.pattern}|{words.DURATION.pattern})$"
_ANSWERS = r"(?i)^(y|yes|n|no|true|false|[-+.,0-9]+)$"  # Beside these alone, NA is a gap.
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CRAMPED = " of more different values than --memory-limit has room for"
DURATIONS = "Durations are read as days: {}."


@dataclass(frozen=True, eq=False)
class Decoder:
    """Gives the value of any text of a table. It travels to the tasks that read."""

    hashes: np.ndarray
    values: Floats
    notation: Notation
    parsed: dict[int, DateForm | None]  # The abridged columns of dates, or of numbers.

    def __call__(self, texts: Cells, columns: Index) -> Floats:
        values = np.full(len(texts), np.nan)
        if len(self.hashes):
            hashes = texts.hashes(columns)
            order = np.argsort(hashes)  # Searches that ascend stay in the cache.
            at = np.searchsorted(self.hashes, hashes := hashes[order])
            known = self.hashes.take(at, mode="clip") == hashes
            values[order[known]] = self.values[at[known]]
        for column in self.parsed.keys() & np.unique(columns).tolist() if self.parsed else ():
            own, form = texts.take(at := np.flatnonzero(columns == column)), self.parsed[column]
            values[at] = WrittenDates(own).seconds(form) if form else self.notation.read(own)[1]
            values[at[self.notation.declared(own)]] = np.nan
        return values

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.hashes, self.values, self.notation, self.parsed)


@dataclass
class Meaning:
    """What the columns of text hold."""

    decoder: Decoder
    remarks: dict[int, Remark] = field(default_factory=dict)
    counts: dict[int, Index] = field(default_factory=dict)  # The rows of each of a remark's labels.
    worded: list[int] = field(default_factory=list)  # The columns of labels, dates or truths.
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Texts:
    """One column's entries, with the sort and the value of each."""

    position: int
    name: str
    entries: Vocabulary
    sorts: np.ndarray
    values: Floats
    plain: int  # Its numbers that have no entry.
    gaps: bool  # Whether it can write a gap without a word.

    def rows(self, sort: int) -> int:
        rows = int(self.entries.counts[self.sorts == sort].sum())
        return rows + self.plain * (sort == NUMBER)

    def texts(self, sort: int) -> Cells:
        return self.entries.texts.take(np.flatnonzero(self.sorts == sort))

    def all_are(self, sort: int, pattern: str) -> bool:
        return bool(self.texts(sort).matching(pattern).all())

    @property
    def abridged(self) -> int:
        return int(self.entries.abridged[self.position])


class Interpreter:
    """The rules for the columns `names`. Those marked `typed` are categories by their type."""

    def __init__(
        self,
        names: list[str],
        label: str,
        locate: Callable[[int], str],
        request: Request,
        typed: Mask | None = None,
    ) -> None:
        self.names, self.label, self.locate = names, label, locate
        self.options = options = request.options
        self._nullable, self._known = typed is not None, options.codings or {}
        self._declared = wanted_as_labels(names, options)
        # Every cell of a categorical column is a label, even one that looks like a number.
        self.categorical = self._declared if typed is None else self._declared | typed
        self.coded = np.isin(np.arange(len(names)), may_be_codes(names, options))
        self.skipped = request.verbatim_among(names)  # These are read as if they were empty.
        self.notation = Notation.of(options)
        every = options.tests_labels or (request.separate and options.covariates is not None)
        wanted = every | self._declared | named(names, [*options.adjust, *self._known])
        most = np.where(wanted & settings.RICH_COLUMNS, MAX_LABELS, FEW_LABELS)
        dated = np.fromiter(map(options.reads_as_dates, names), bool) & ~self._declared
        room = max(request.executor.budget.held // 2, _LEAST_ROOM)
        self.collector = Collector(most, room, self.notation, dated)

    def place(self, row: int, column: int) -> str:
        return f"Column '{self.names[column]}' of {self.label}, in {self.locate(row)},"

    def find_decimal(self, texts: Cells, rows: Index, columns: Index, usual: str) -> None:
        """Take the decimal mark from some texts that look like numbers, if they show one."""
        marked = ((texts[at], at) for at in np.flatnonzero(texts.matching("[.,]")).tolist())
        mark = words.decimal_mark(marked, usual, lambda at: self.place(rows[at], columns[at]))
        self.notation = replace(self.notation, decimal=mark)

    def finish(self, total: Vocabulary, height: int, plain: Index | None = None) -> Meaning:
        """Describe the columns. `plain` counts each one's numbers that the vocabulary lacks."""
        if plain is None and self.notation.decimal is None:
            at = np.flatnonzero(total.texts.like_numbers(~self.categorical[total.columns]))
            early = total.take(
                at[np.argsort(total.firsts[at] * len(self.names) + total.columns[at])]
            )
            self.find_decimal(early.texts, early.firsts, early.columns, ".")
        plain = np.zeros(len(self.names), np.int64) if plain is None else plain
        sorts, values = self.notation.read(total.texts)
        self._meaning = meaning = Meaning(Decoder(total.hashes, values, self.notation, {}))
        order = np.argsort(total.columns, kind="stable")
        cuts = spans(np.searchsorted(total.columns[order], np.arange(len(self.names) + 1)))
        for j in np.union1d(total.columns[sorts > WEAK], np.flatnonzero(plain == 0)).tolist():
            own = total.take(at := order[cuts[j]])
            written = plain[j] + own.counts[np.diff(own.texts.offsets) > 0].sum()
            gaps = self._nullable or written < height
            column = _Texts(j, self.names[j], own, sorts[at], values[at], int(plain[j]), gaps)
            if remark := self._describe(column):
                meaning.remarks[j] = remark
            values[at], sorts[at] = column.values, column.sorts
        meaning.warnings += self._notes(total, sorts, values)
        return meaning

    def _describe(self, column: _Texts) -> Remark | None:
        """Say what a column holds unless it is numbers, and set the values of its texts."""
        j, sorts, texts = column.position, column.sorts, column.entries.texts
        if self.collector.dated[j] and (remark := self._dates(column)):
            return remark
        coded = self.coded[j] and _are_codes(column)
        ranges = (
            WORD in sorts and not column.plain and column.texts(NUMBER).matching(_DRESSED).all()
        )
        if self.categorical[j] or coded or ranges:  # Among words, 65- is an age and not a debit.
            sorts[sorts == NUMBER] = WORD
        # Later rows of a column of numbers may all be beyond a detection limit.
        later = self.options.codings is not None and column.name not in self._known
        if column.rows(NUMBER) or (later and WORD in sorts and column.all_are(WORD, words.LIMIT)):
            if column.abridged:
                self._meaning.decoder.parsed[j] = None
            return self._numbers(column)
        truths = texts.matching(f"(?i)^({'|'.join(TRUTH)})$") & (sorts == WORD)
        if 0 < truths.sum() == (sorts == WORD).sum() and not self._known.get(column.name):
            column.values[truths] = texts.matching("(?i)^t")[truths]
            self._meaning.worded.append(j)
            return None
        return self._words(column, bool(coded or self._declared[j]))

    def _fault(self, column: _Texts) -> str:
        word, row = column.entries.first(column.sorts == WORD)
        place = self.place(row, column.position)
        return words.not_a_number(place, word, column.rows(WORD) - 1, self.notation.decimal)

    def _strays(self, column: _Texts, stray: Mask, among: str) -> str:
        """Word the warning that some cells of a column are read as gaps."""
        own, at = column.entries, np.flatnonzero(stray)
        shown = [f"'{own.texts[k][:40]}'" for k in at[np.argsort(own.firsts[at])][:4]]
        return grave(
            f"In {column.name}, words among the {among} are read as gaps: "
            f"{counted(int(own.counts[at].sum()), 'cell')}, such as {listing(shown)}. "
            "If they stand for values, write those. --categorical reads a column as labels.",
            "stray words",
        )

    def _numbers(self, column: _Texts) -> Remark | None:
        """Describe a column that has numbers, and perhaps words."""
        own, worded, numbers = column.entries, column.sorts == WORD, column.rows(NUMBER)
        if not worded.any():
            shares = own.texts.matching("%") & (column.sorts == NUMBER)
            if not 0 < own.counts[shares].sum() < numbers:
                return None
            word, row = own.first(shares)
            fault = (
                f"{self.place(row, column.position)} holds '{word}', and other cells there are "
                "plain numbers. Write them all in one way."
            )
            return Remark(Kind.FAULTY, fault=fault)
        count, fault, different = column.rows(WORD), self._fault(column), int(worded.sum())
        if is_id_name(column.name):
            return Remark(Kind.IDS, fault=fault)
        texts, total = column.texts(WORD).strings(), numbers + count
        amounts = different > 3 and all(map(words.is_dressed_number, texts))
        recur = not column.abridged and mostly_repeat(own.counts[worded])
        labels = recur and not amounts and count >= _STRAY_SHARE * total
        dressed = words.is_dressed_number(own.first(worded)[0])
        kind = Kind.FAULTY if numbers >= _NUMERIC_SHARE * total or dressed else Kind.TEXT
        slips = own.counts[worded & ~own.texts.matching(words.LIMIT)].sum()
        few = slips < max(_STRAY_SHARE * total, min(3, numbers / 2))
        few = few and not any(map(words.is_number, texts))  # Those have the other decimal mark.
        strays = self._strays(column, worded, "numbers") if few else ""
        return Remark(kind, fault=fault, partly_labels=labels, strays=strays)

    def _words(self, column: _Texts, labelled: bool) -> Remark:
        """Describe a column that holds no number. The user or its name may call it `labelled`."""
        own, j, name = column.entries, column.position, column.name
        at = np.flatnonzero(self._are_labels(column))
        column.values[:], counts = np.nan, own.counts[at]
        if WORD not in column.sorts and not len(at):
            return Remark(Kind.EMPTY)
        first = own.first(column.sorts == WORD)[0] if WORD in column.sorts else ""
        many = column.abridged or TOO_MANY * (len(at) > self.collector.most[j])
        size, repeat = 0 if many else len(at), not many and mostly_repeat(counts)
        remark = Remark(Kind.LABELS)
        if is_date(first) and not (labelled or self.collector.dated[j]):
            remark = Remark(Kind.DATES)
        elif not first or (size and labelled) or (size == 2 and counts.sum() > 2):
            pass
        elif is_id_name(name):
            remark = Remark(Kind.IDS)
        elif size != 1 and not self.categorical[j] and _are_amounts(column, first):
            remark = Remark(Kind.FAULTY, fault=self._fault(column))
        elif not repeat and size != 2:
            remark = Remark(Kind.TEXT)
        if remark.kind in (Kind.TEXT, Kind.IDS) and self.collector.most[j] == MAX_LABELS:
            details = " that mostly occurs once", f" of over {MAX_LABELS:,} values", _CRAMPED
            remark = replace(
                remark, detail=details[many] * (many == NO_ROOM or remark.kind is Kind.TEXT)
            )
        if not size or (
            size > FEW_LABELS and remark.kind is not Kind.LABELS and not self._known.get(name)
        ):
            return remark
        labels = own.texts.take(at)
        if labels.matching(r"^-?\d+\.0$").all():  # As pandas writes whole numbers beside a gap.
            labels = labels.replaced(r"\.0$", "")
        order = label_order(labels)
        column.values[at[order]], self._meaning.counts[j] = np.arange(size), counts[order]
        self._meaning.worded.append(j)
        return replace(remark, labels=tuple(labels.take(order).strings()))

    def _are_labels(self, column: _Texts) -> Mask:
        """Mark the texts that are labels. None, a dash and NA are in some columns."""
        texts, chosen = column.entries.texts, column.sorts == WORD
        known, options = self._known.get(column.name, ()), self.options
        for at in np.flatnonzero(column.sorts == WEAK).tolist():
            word = texts[at]
            paired = (
                WORD in column.sorts if word.lower() == "none" else texts.matching(r"^\+$").any()
            )
            chosen[at] = paired or word in known or word in options.not_na
        for at in np.flatnonzero(column.sorts == GAP).tolist():
            if (word := texts[at]).upper() != "NA" or word in options.na:
                continue
            fresh = column.gaps and (options.codings is None or options.every_spelling)
            chosen[at] = word in known or (
                fresh and not column.texts(WORD).matching(_ANSWERS).all()
            )
            if chosen[at] and word not in known:
                self._meaning.warnings.append(
                    f"In {column.name}, {word} is read as a label, since a gap is written "
                    f"otherwise there. --na {word} makes it a gap."
                )
        return chosen

    def _dates(self, column: _Texts) -> Remark | None:
        """Read a column as dates, if nearly all of its cells are."""
        own, filled = column.entries, column.sorts > WEAK
        earlier = DateForm.of((self.options.date_forms or {}).get(column.name, ""))
        written = WrittenDates(own.texts)
        dated, timed = (own.counts[filled & part].sum() for part in (written.dated, written.timed))
        if column.plain or not (dated or timed) or not (earlier.kind or WORD in column.sorts):
            return None
        kind = earlier.kind or ("time" if dated < timed / 2 else "timestamp" if timed else "date")
        forms = [DateForm(kind, order, earlier.zone) for order in DATE_ORDERS]
        readings = {f.order: written.seconds(f) for f in forms if earlier.order in ("", f.order)}
        wrong = {order: own.counts[filled & np.isnan(s)].sum() for order, s in readings.items()}
        orders = [order for order in wrong if wrong[order] == min(wrong.values())]
        if self.options.date_order in orders:
            orders = [self.options.date_order]
        elif len(orders) > 1 and not own.texts.matching(r"^\d\d-\d\d?-").any():
            orders = [order for order in orders if order != "ymd"]
        seconds, faulty = readings[orders[0]], filled & np.isnan(readings[orders[0]])
        if wrong[orders[0]] >= max(_STRAY_SHARE * own.counts[filled].sum(), 2) and not earlier.kind:
            return None
        differ = sum(filled & ~faulty & (readings[order] != seconds) for order in orders) > 0
        if np.any(differ):
            word, row = own.first(np.asarray(differ))
            fault = (
                f"{self.place(row, column.position)} holds '{word}', and no date there shows the "
                f"order. Is it {' or '.join(_ORDER_NAMES[order] for order in orders)}? "
                f"Give --date-order {' or --date-order '.join(orders)}."
            )
            return Remark(Kind.FAULTY, fault=fault)
        if faulty.any() and not (self.options.forgives_words and np.mean(faulty[filled]) <= 0.5):
            word, row = own.first(faulty)
            fault = (
                f"{self.place(row, column.position)} holds '{word}', which is no {kind} like the "
                "others. Correct it, or declare it as a code for a gap with --na."
            )
            return Remark(Kind.FAULTY, fault=fault)
        self._meaning.warnings += [self._strays(column, faulty, "dates")] if faulty.any() else []
        form = DateForm(kind, orders[0] if len(orders) == 1 else "", earlier.zone)
        column.values[:] = np.where(filled, seconds, np.nan)
        column.sorts[filled] = WORD
        self._meaning.worded.append(column.position)
        if column.abridged:
            self._meaning.decoder.parsed[column.position] = replace(form, order=orders[0])
        return Remark(Kind.DATES, date=str(form))

    def _notes(self, total: Vocabulary, sorts: np.ndarray, values: Floats) -> list[str]:
        """Say how the cells were read that are written in an unusual way."""
        own = total.take(at := np.flatnonzero(sorts != WORD))
        numbers, notes = sorts[at] == NUMBER, []
        grouping = "," if self.notation.decimal != "," else r"\."
        doubtful = numbers & own.texts.matching(rf"^[+-]?[1-9]\d{{0,2}}{grouping}\d{{3}}$")
        if self.options.decimal is None and doubtful.any():
            k = np.flatnonzero(doubtful)[own.firsts[doubtful].argmin()]
            notes.append(
                f"{self.place(own.firsts[k], own.columns[k])} holds '{own.texts[k]}', which is "
                f"read as {values[at[k]]:.0f}: the decimal mark elsewhere is "
                f"'{self.notation.decimal}'."
            )
        errors = own.texts.matching(f"^({words.SPREADSHEET_ERROR.pattern})$")
        if (errors := errors & ~self.notation.declared(own.texts)).any():
            k = np.flatnonzero(errors)[own.firsts[errors].argmin()]
            notes.append(
                f"{self.place(own.firsts[k], own.columns[k])} holds the spreadsheet error "
                f"'{own.texts[k]}'. All such cells are taken for missing."
            )
        for mark, text in (
            ("%", "Percentages are read as shares, 5% as 0.05: {}."),
            ("day", DURATIONS),
        ):
            marked = np.unique(own.columns[numbers & own.texts.matching(mark)]).tolist()
            if names := [self.names[j] for j in marked if j not in self._meaning.remarks]:
                notes.append(text.format(listing(names)))
        return notes


def _are_codes(column: _Texts) -> bool:
    """Say whether a column that is named like IDs has more than two values, which repeat."""
    filled, values = column.sorts > WEAK, column.values[column.sorts == NUMBER]
    if column.abridged or filled.sum() <= 2 or (values % 1).any():
        return False
    return mostly_repeat(column.entries.counts[filled])


def _are_amounts(column: _Texts, first: str) -> bool:
    """Say whether all the words of a column are numbers with something on them."""
    others: Sequence[str] = column.texts(WORD).strings() if words.is_dressed_number(first) else [""]
    return all(map(words.is_dressed_number, others))
