"""Decides from its vocabulary what each column of text holds, and the value of each text."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pcdist.errors import counted, listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.labels import label_order, mostly_repeat
from pcdist.sources.base.limits import FEW_LABELS, MAX_LABELS
from pcdist.sources.base.table import Kind, Remark, Request, is_id_name
from pcdist.sources.options import DATE_ORDERS
from pcdist.sources.text import words
from pcdist.sources.text.dates import DateForm, WrittenDates, is_date
from pcdist.sources.text.identifiers import may_be_codes, may_be_days, named, wanted_as_labels
from pcdist.sources.text.vocabulary import NO_ROOM, TOO_MANY, Collector, Decoder, Vocabulary
from pcdist.sources.text.words import GAP, NUMBER, WEAK, WORD, Notation
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.notices import grave

DURATIONS = "Durations are read as days: {}."
_SHARES = "Percentages are read as shares, 5% as 0.05: {}."
_NUMERIC_SHARE = 0.1  # A column with words and this share of numbers is damaged, and not text.
_STRAY_SHARE = 0.05  # Fewer words than this share among numbers or dates are slips.
_LEAST_ROOM = 2**25  # Bytes for the vocabulary, however low the memory limit.
_ANSWERS = r"(?i)^(y|yes|n|no|true|false|[-+.,0-9]+)$"  # Beside these alone, NA is a gap.
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class _Texts:
    """One column's entries, with the sort and the value of each."""

    position: int
    name: str
    entries: Vocabulary
    sorts: np.ndarray
    values: Floats
    plain: int  # Its numbers that have no entry.
    abridged: int

    def rows(self, chosen: Mask) -> int:
        return int(self.entries.counts[chosen].sum())

    def all_match(self, sort: int, pattern: str) -> bool:
        return bool(self.entries.texts.matching(pattern)[self.sorts == sort].all())


class Interpreter:
    """The rules for the columns `names`. Those marked `typed` are categories by their type.

    `finish` sets `remarks`, `warnings` and the `decoder`. `counts` then has the rows of each of a
    remark's labels, and `worded` lists the columns of labels, of dates, and of true and false.
    """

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
        self.codes, self.days = may_be_codes(names, options), may_be_days(names, options)
        self.skipped = request.verbatim_among(names)  # These are read as if they were empty.
        self.notation = Notation.of(options)
        every = options.tests_labels or (request.separate and options.covariates is not None)
        wanted = every | self._declared | named(names, [*options.adjust, *self._known])
        most = np.where(wanted, MAX_LABELS, FEW_LABELS)
        dated = np.fromiter(map(options.reads_as_dates, names), bool) & ~self._declared
        room = max(request.executor.budget.held // 2, _LEAST_ROOM)
        self.collector = Collector(most, room, self.notation, dated)
        self.remarks, self.warnings = dict[int, Remark](), list[str]()
        self.counts, self.worded = dict[int, Index](), list[int]()

    def _place(self, row: int, column: int) -> str:
        return f"Column '{self.names[column]}' of {self.label}, in {self.locate(row)},"

    def _first(self, entries: Vocabulary, chosen: Mask) -> str:
        """Say where the first of some entries stands, and what it is."""
        at = entries.first(chosen)
        place = self._place(int(entries.firsts[at]), entries.columns[at])
        return words.holding(place, entries.texts[at])

    def find_decimal(self, texts: Cells, rows: Index, columns: Index, usual: str) -> None:
        """Take the decimal mark from some texts that look like numbers, if they show one."""
        marked = ((texts[at], at) for at in np.flatnonzero(texts.matching("[.,]")).tolist())
        mark = words.decimal_mark(marked, usual, lambda at: self._place(rows[at], columns[at]))
        self.notation = replace(self.notation, decimal=mark)

    def finish(self, height: int, plain: Index | None = None) -> None:
        """Describe the columns. `plain` counts each one's numbers that the vocabulary lacks."""
        total = self.collector.total()
        if plain is None and self.notation.decimal is None:
            at = np.flatnonzero(total.texts.like_numbers(~self.categorical[total.columns]))
            early = total.take(at[np.lexsort((total.columns[at], total.firsts[at]))])
            self.find_decimal(early.texts, early.firsts, early.columns, ".")
        plain = np.zeros(len(self.names), np.int64) if plain is None else plain
        sorts, values = self.notation.read(total.texts)
        self.decoder = Decoder(total.hashes, values, self.notation, {})
        order = np.argsort(total.columns, kind="stable")
        cuts = np.searchsorted(total.columns[order], np.arange(len(self.names) + 1))
        for j in np.union1d(total.columns[sorts > WEAK], np.flatnonzero(plain == 0)).tolist():
            entries = total.take(at := order[cuts[j] : cuts[j + 1]])
            column = _Texts(
                j, self.names[j], entries, sorts[at], values[at], plain[j], entries.abridged[j]
            )
            gaps = self._nullable or column.rows(np.diff(entries.texts.offsets) > 0) < height
            if remark := self._describe(column, gaps):
                self.remarks[j] = remark
            values[at], sorts[at] = column.values, column.sorts
        self._note_notation(total.take(np.flatnonzero(sorts != WORD)), sorts[sorts != WORD])

    def _describe(self, column: _Texts, gaps: bool) -> Remark | None:
        """Say what a column holds unless it is numbers, and set the values of its texts.

        `gaps` says whether it can write a gap without a word.
        """
        j, sorts = column.position, column.sorts
        if self.collector.dated[j] and (remark := self._dates(column)):
            return remark
        coded = j in self.codes and _are_codes(column)
        ranges = WORD in sorts and not column.plain and column.all_match(NUMBER, words.WORDLIKE)
        if self.categorical[j] or coded or ranges:  # Among words, 65- is an age and not a debit.
            sorts[sorts == NUMBER] = WORD
        # Later rows of a column of numbers may all be beyond a detection limit.
        later = self.options.codings is not None and column.name not in self._known
        limits = later and WORD in sorts and column.all_match(WORD, words.LIMIT)
        if column.plain or NUMBER in sorts or limits:
            self.decoder.parsed.update({j: None} if column.abridged else {})
            return self._numbers(column)
        truths = WORD in sorts and column.all_match(WORD, "(?i)^(true|false)$")
        if truths and not self._known.get(column.name):
            column.values[sorts == WORD] = column.entries.texts.matching("^[tT]")[sorts == WORD]
            self.worded.append(j)
            return None
        return self._words(column, bool(coded or self._declared[j]), self._labels(column, gaps))

    def _fault(self, column: _Texts) -> str:
        entries, worded = column.entries, column.sorts == WORD
        word, others = entries.texts[entries.first(worded)], column.rows(worded) - 1
        return words.not_a_number(self._first(entries, worded), word, others, self.notation.decimal)

    def _numbers(self, column: _Texts) -> Remark | None:
        """Describe a column that has numbers, and perhaps words."""
        entries, worded = column.entries, column.sorts == WORD
        count, numbers = column.rows(worded), column.plain + column.rows(column.sorts == NUMBER)
        if (
            0
            < column.rows(shares := entries.texts.matching("%") & (column.sorts == NUMBER))
            < numbers
        ):
            problem = "and other cells there are plain numbers. Write them all in one way."
            fault = f"{self._first(entries, shares)}, {problem}"
            return Remark(Kind.FAULTY if numbers > count else Kind.TEXT, fault=fault)
        if not count:
            return None
        if is_id_name(column.name):
            return Remark(Kind.IDS, fault=self._fault(column))
        amounts, total = entries.texts.matching(words.AMOUNT), numbers + count
        recur = not column.abridged and mostly_repeat(entries.counts[worded])
        measured = worded.sum() > 3 and amounts[worded].all()
        slips = column.rows(worded & ~entries.texts.matching(words.LIMIT))
        few = slips < max(_STRAY_SHARE * total, min(3, numbers / 2))
        # A word that is a number has the other decimal mark, and is no gap.
        few = few and not any(
            map(words.is_number, entries.take(np.flatnonzero(worded)).texts.strings())
        )
        faulty = numbers >= _NUMERIC_SHARE * total or amounts[entries.first(worded)]
        return Remark(
            Kind.FAULTY if faulty else Kind.TEXT,
            fault=self._fault(column),
            partly_labels=bool(recur and not measured and count >= _STRAY_SHARE * total),
            strays=_read_as_gaps(column, worded, "numbers") if few else "",
        )

    def _words(self, column: _Texts, labelled: bool, at: Index) -> Remark:
        """Describe a column that holds no number, and whose labels are the entries `at`.

        The user or its name may have called it `labelled`.
        """
        entries, j, counts = column.entries, column.position, column.entries.counts[at]
        column.values[:], most = np.nan, self.collector.most[j]
        if not len(at):
            return Remark(Kind.EMPTY)
        many = column.abridged or TOO_MANY * (len(at) > most)
        kind = self._kind(column, counts[: 0 if many else None], labelled)
        remark = Remark(kind, fault=self._fault(column) if kind is Kind.FAULTY else "")
        if most == MAX_LABELS and (kind is Kind.TEXT or (kind is Kind.IDS and many == NO_ROOM)):
            details = {
                TOO_MANY: f" of over {MAX_LABELS:,} values",
                NO_ROOM: " of more different values than --memory-limit has room for",
            }
            remark = replace(remark, detail=details.get(many, " that mostly occurs once"))
        needed = len(at) <= FEW_LABELS or kind is Kind.LABELS or self._known.get(column.name)
        if many or not needed:
            return remark
        labels = entries.texts.take(at)
        if labels.matching(r"^-?\d+\.0$").all():  # As pandas writes whole numbers beside a gap.
            labels = labels.replaced(r"\.0$", "")
        order = label_order(labels)
        column.values[at[order]], self.counts[j] = np.arange(len(at)), counts[order]
        self.worded.append(j)
        return replace(remark, labels=tuple(labels.take(order).strings()))

    def _kind(self, column: _Texts, counts: Index, labelled: bool) -> Kind:
        """Say what words are. `counts` has the rows of each label, unless there are too many."""
        entries, j, size = column.entries, column.position, len(counts)
        if WORD not in column.sorts or (size and labelled):
            return Kind.LABELS
        if not self.collector.dated[j] and is_date(
            entries.texts[entries.first(column.sorts == WORD)]
        ):
            return Kind.DATES
        if size == 2 and (counts.sum() > 2 or not is_id_name(column.name)):
            return Kind.LABELS
        if is_id_name(column.name):
            return Kind.IDS
        if size != 1 and not self.categorical[j] and column.all_match(WORD, words.AMOUNT):
            return Kind.FAULTY
        return Kind.LABELS if mostly_repeat(counts) else Kind.TEXT

    def _labels(self, column: _Texts, gaps: bool) -> Index:
        """Find the entries that are labels. None, a dash and NA are in some columns."""
        texts, sorts, options = column.entries.texts, column.sorts, self.options
        chosen, known = sorts == WORD, self._known.get(column.name, ())
        for at in np.flatnonzero(sorts == WEAK).tolist():
            paired = WORD in sorts if texts[at].lower() == "none" else texts.matching(r"^\+$").any()
            chosen[at] = paired or texts[at] in known or texts[at] in options.not_na
        for at in np.flatnonzero(sorts == GAP).tolist():
            if (word := texts[at]).upper() == "NA" and word not in options.na:
                fresh = gaps and (options.codings is None or options.every_spelling)
                chosen[at] = word in known or (fresh and not column.all_match(WORD, _ANSWERS))
                if chosen[at] and word not in known:
                    self.warnings.append(
                        f"In {column.name}, {word} is read as a label, since a gap is written "
                        f"otherwise there. --na {word} makes it a gap."
                    )
        return np.flatnonzero(chosen)

    def _dates(self, column: _Texts) -> Remark | None:
        """Read a column as dates, if nearly all of its cells are."""
        entries, filled = column.entries, column.sorts > WEAK
        if column.plain or not (WORD in column.sorts or column.position in self.days):
            return None
        earlier = DateForm.of((self.options.date_forms or {}).get(column.name, ""))
        written, few = WrittenDates(entries.texts), max(_STRAY_SHARE * column.rows(filled), 2)
        dated, timed = column.rows(filled & written.dated), column.rows(filled & written.timed)
        kind = earlier.kind or ("time" if dated < timed / 2 else "timestamp" if timed else "date")
        readings = {
            each: written.seconds(DateForm(kind, each, earlier.zone)) for each in DATE_ORDERS
        }
        strays = filled & np.isnan([*readings.values()]).all(axis=0)
        if column.rows(strays) >= min(few, column.rows(filled)) and not (earlier.kind and dated):
            return None
        wrong = {each: column.rows(filled & np.isnan(readings[each])) for each in DATE_ORDERS}
        orders = [order for order in wrong if wrong[order] == min(wrong.values())]
        if earlier.order or self.options.date_order in orders:
            orders = [earlier.order or str(self.options.date_order)]
        elif len(orders) > 1 and not entries.texts.matching(r"^\d\d-\d\d?-").any():
            orders = [order for order in orders if order != "ymd"]
        seconds = np.where(filled, readings[orders[0]], np.nan)
        forgiven = strays & (self.options.forgives_words and column.rows(strays) < few)
        if (faulty := filled & np.isnan(seconds) & ~forgiven).any():
            fault = (
                f"{self._first(entries, faulty)}, which is no {kind} like the others. Correct it, "
                "or declare it as a code for a gap with --na."
            )
            return Remark(Kind.FAULTY, fault=fault)
        differing = np.any([readings[order] != seconds for order in orders], axis=0)
        if (differing := differing & filled & ~strays).any():
            fault = (
                f"{self._first(entries, differing)}, and no date there shows the order. Is it "
                f"{' or '.join(_ORDER_NAMES[order] for order in orders)}? "
                f"Give --date-order {' or --date-order '.join(orders)}."
            )
            return Remark(Kind.FAULTY, fault=fault)
        self.warnings += [_read_as_gaps(column, strays, "dates")] if strays.any() else []
        column.values[:], column.sorts[filled] = seconds, WORD
        self.worded.append(column.position)
        if column.abridged:
            self.decoder.parsed[column.position] = DateForm(kind, orders[0], earlier.zone)
        form = DateForm(kind, orders[0] if len(orders) == 1 else "", earlier.zone)
        return Remark(Kind.DATES, date=str(form))

    def _note_notation(self, entries: Vocabulary, sorts: np.ndarray) -> None:
        """Say how the numbers and the gaps were read that are written in an unusual way."""
        texts, mark = entries.texts, self.notation.decimal
        grouped = texts.matching(words.EITHER_WAY) & ~texts.matching(f"[{mark or '.'}]")
        if self.options.decimal is None and (grouped := grouped & (sorts == NUMBER)).any():
            value = words.value_of(texts[entries.first(grouped)], mark or ".")
            self.warnings.append(
                f"{self._first(entries, grouped)}, which is read as {value:.0f}: the decimal mark "
                f"elsewhere is '{mark}'."
            )
        if (
            errors := texts.matching(words.SPREADSHEET_ERROR) & ~self.notation.declared(texts)
        ).any():
            self.warnings.append(
                f"{self._first(entries, errors)}, a spreadsheet's error. All such cells are taken "
                "for missing."
            )
        for sign, note in (("%", _SHARES), ("day", DURATIONS)):
            marked = np.unique(entries.columns[(sorts == NUMBER) & texts.matching(sign)]).tolist()
            read = [j for j in marked if j not in self.remarks or self.remarks[j].strays]
            self.warnings += [note.format(listing([self.names[j] for j in read]))] * bool(read)


def _are_codes(column: _Texts) -> bool:
    """Say whether a column that is named like IDs has more than two values, which repeat."""
    counts, numbers = (
        column.entries.counts[column.sorts > WEAK],
        column.values[column.sorts == NUMBER],
    )
    return (
        not column.abridged
        and len(counts) > 2
        and mostly_repeat(counts)
        and not (numbers % 1).any()
    )


def _read_as_gaps(column: _Texts, stray: Mask, among: str) -> str:
    """Word the warning that some cells of a column are read as gaps."""
    entries, at = column.entries, np.flatnonzero(stray)
    shown = [f"'{entries.texts[k][:40]}'" for k in at[np.argsort(entries.firsts[at])][:4]]
    return grave(
        f"In {column.name}, words among the {among} are read as gaps: "
        f"{counted(column.rows(stray), 'cell')}, such as {listing(shown)}. "
        "If they stand for values, write those. --categorical reads a column as labels.",
        "stray words",
    )
