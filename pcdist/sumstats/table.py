"""`SummaryTable`: a study's results under one set of names, whatever program wrote them."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.source import FIRST_ROWS, edges, floats, spans
from pcdist.sources.base.table import Kind, Request, Table
from pcdist.sources.genotypes.lists import members_at
from pcdist.sources.open.files import open_files
from pcdist.sources.open.objects import library_of, open_object
from pcdist.sources.text.open import open_text
from pcdist.sources.text.words import is_number
from pcdist.storage.location import Location, is_path
from pcdist.sumstats import layouts, scores, vcf
from pcdist.support.arrays import Floats

_BLOCK = 2**16  # Rows.
_ALLELE = re.compile(r"[ACGT]+|[ID]", re.IGNORECASE)
_PLACE = r"^(?i:chr)?(?P<chromosome>[0-9]{1,2}|[XY]|MT?)[:_](?P<position>[0-9]{1,12})"
_VARIANT = _PLACE + r"[:_](?P<other>[A-Za-z]+)[:_/](?P<allele>[A-Za-z]+)(?:_b[0-9]+)?$"
_TINY = re.compile(r"([1-9](?:[.,]\d*)?)[eE](-\d{3,9})")
_ADDITIVE = re.compile(r"(?i:ADD)(?!.*(x|INT)).*")
_GENETIC_TEST = re.compile(r"ADD|DOM|REC|HET|HOM|GENO", re.IGNORECASE)
_FREQUENCIES = ("frequency", "other_frequency", "minor_frequency")


class SummaryTable:
    """Opens a path or a data frame through the table reader. `given` is `--column`."""

    def __init__(self, data: Any, given: Mapping[str, str], request: Request) -> None:
        self._given = {role: heading for role, heading in given.items() if role != "study"}
        self._data, self._study, self._request = data, given.get("study"), request
        self._table = table = self._open(layouts.holds_text(self._given))
        self.label, self.height = table.label, table.source.shape[0]
        if not self.height:
            raise PcdistError(f"{self.label} has a header and no variants.")
        texts = table.identifiers()
        self._text = {name: Cells.of(texts[name]) for name in table.names if name in texts}
        self.columns = layouts.columns_of(table.names, self._given, self._is_filled, self.label)
        self.roles = self._usable(self.columns.roles)
        self.has_alleles = bool(self.roles.keys() & {"allele", "variant"})

    @property
    def notes(self) -> list[str]:
        """What the table reader guessed, and which columns give z and its allele."""
        roles, whose = self.roles, self.columns.program
        parts = [next(roles[role] for role in ("z", "beta", "odds_ratio") if role in roles)]
        if "z" not in roles:
            parts.append(next(roles[role] for role in ("se", "log10p", "p") if role in roles))
        note = (
            f"{self.label} has the layout of {whose}. Its z" if whose else f"The z of {self.label}"
        )
        note += f" comes from {' and '.join(parts)}"
        if "allele" in roles:
            note += f", and is for the allele in {roles['allele']}"
        elif "variant" in roles:
            note += f", and is for the last allele in {roles['variant']}"
        return [*self._table.warnings, f"{note}."]

    def require_effect_allele(self) -> None:
        """Refuse a table that shows alleles, and does not say which one its effects are for."""
        if self.has_alleles and not self.columns.assumed_alt:
            return
        starts = self._table.first_text | {
            name: cells.take(np.arange(min(len(cells), FIRST_ROWS))).strings()
            for name, cells in self._text.items()
        }
        shown = [name for name in self._table.names if _mostly(_ALLELE, starts.get(name, []))]
        if self.has_alleles:
            settled = {*self.roles.values(), *(n for n in shown if layouts.key_of(n) == "ref")}
            shown = shown if set(shown) - settled else []
        if shown:
            raise PcdistError(
                f"{self.label} has alleles in {listing(shown)}, and its headings do not show which "
                "one the effects are for. Look that up in the study's notes, and give --column "
                "allele=HEADING --column other=HEADING."
            )
        for name, cells in starts.items() if not self.has_alleles else ():
            if _mostly(re.compile(_VARIANT), cells):
                raise PcdistError(
                    f"{self.label} has alleles only within '{name}', as in {cells[0]}, and does "
                    "not say which one the effects are for. If it is the last, give "
                    f"--column variant={name}. If not, add a column of the effect allele."
                )

    def blocks(self) -> Iterator[pd.DataFrame]:
        """Yield runs of rows, indexed by their number.

        They have `z`, and as far as known `id`, `chromosome`, `position`, `allele`, `other`, `se`,
        `n`, and the effect allele's `frequency` or else `minor_frequency`.
        """
        for rows in spans(edges(self.height, _BLOCK)):
            self._request.executor.check_time()
            block = self._words(rows) | self._statistics(rows)
            if "minor_allele" in block and {"minor_frequency", "allele"} <= block.keys():
                minor, is_minor = (
                    block.pop("minor_frequency"),
                    block["minor_allele"] == block["allele"],
                )
                block.setdefault("frequency", np.where(is_minor, minor, 1 - minor))
            frame = pd.DataFrame(block, pd.RangeIndex(rows.start, rows.stop))
            if "test" in frame and (tests := self._additive):
                frame = frame[frame["test"].isin(tests)]
            yield frame.drop(columns=["test", "minor_allele"], errors="ignore")

    def _open(self, verbatim: Callable[[str], bool]) -> Table:
        data, request = self._data, replace(self._request, verbatim=verbatim)
        if is_path(data):
            place = Location.of(data, request.options.storage_options)
            if members_at(place):
                raise PcdistError(
                    f"{place.label} holds genotypes. With --ld, give the summary statistics first, "
                    "and the genotypes after --ld."
                )
            files = [place] if place.is_file() or place.is_folder() else place.matches()
            if files and vcf.is_vcf(files[0], request.options.encoding):
                copies = vcf.as_table(files, self._study, request)
                plain = replace(request.options, delimiter="\t", encoding="utf-8", header_line=1)
                return open_text(copies, place.label, replace(request, options=plain))
        if self._study is not None:
            raise PcdistError("--column study=NAME chooses among the studies of a GWAS-VCF file.")
        if is_path(data):
            return open_files(place, request)
        if library_of(data) not in ("pandas", "polars", "pyarrow") or not hasattr(data, "columns"):
            raise PcdistError("With ld=, the data is summary statistics: a path or a data frame.")
        if isinstance(data, pd.DataFrame):
            data = data.reset_index(drop=data.index.name in (None, *data.columns))
        return open_object(data, "the table", request)

    def _is_filled(self, heading: str) -> bool:
        if heading in self._text:
            return bool(self._text[heading].data)
        if remark := self._table.remarks.get(self._table.names.index(heading)):
            return remark.kind is not Kind.EMPTY
        runs = spans(edges(self.height, _BLOCK))
        return any(not np.isnan(self._read(heading, rows)).all() for rows in runs)

    def _usable(self, roles: dict[str, str]) -> dict[str, str]:
        """Refuse words among the numbers, and a table with no statistic."""
        roles = dict(roles)
        for role in [role for role in roles if role in layouts.NUMBER_ROLES]:
            remark = self._table.remarks.get(self._table.names.index(roles[role]))
            if remark is None or remark.numbers or remark.kind is Kind.EMPTY:
                continue
            if role in ("p", "log10p") and roles.keys() & {"z", "se"}:  # Such as "<0.001".
                del roles[role]
                continue
            first = next(filter(None, self._table.first_text.get(roles[role], ())), "")
            fix = f"Name the right one with --column {role}=HEADING."
            if is_number(first):
                fix = "Write every column with the same decimal mark."
            raise PcdistError(
                remark.fault
                or f"Column '{roles[role]}' of {self.label} holds "
                f"{repr(first[:40]) if first else remark.kind.value}, and its role, {role}, needs "
                f"numbers. {fix}"
            )
        has_effect = roles.keys() & {"beta", "odds_ratio"} and roles.keys() & {"se", "p", "log10p"}
        if "z" not in roles and not has_effect:
            raise PcdistError(
                f"With --ld, {self.label} must be summary statistics: a column z, or beta and se, "
                f"or beta and p. It has: {listing(self._table.names, 20)}. Name the columns with "
                "--column ROLE=HEADING, such as --column beta=HEADING --column se=HEADING."
            )
        return roles

    def _read(self, heading: str, rows: slice) -> Floats:
        return floats(self._table.source, rows, [self._table.names.index(heading)])[:, 0].copy()

    def _words(self, rows: slice) -> dict[str, Any]:
        """Read what names and places the variants, and their alleles."""
        roles, at = self.roles, np.arange(rows.start, rows.stop)

        def labels(heading: str) -> np.ndarray:
            distinct, which = self._text[heading].take(at).distinct()
            return np.array([text.upper() for text in distinct], object)[which]

        few = ("chromosome", "allele", "other", "minor_allele", "test")
        block: dict[str, Any] = {role: labels(roles[role]) for role in few if role in roles}
        if "allele" in block and "other" not in block and self.columns.pair:
            first, second = map(labels, self.columns.pair)
            block["other"] = np.where(first == block["allele"], second, first)
        if "position" in roles:
            block["position"] = self._read(roles["position"], rows)
        if "variant" in roles:
            parts = _parts(self._text[roles["variant"]].take(at), _VARIANT)
            named = ("allele", "other") if "allele" in block else ()
            block = {role: part for role, part in parts.items() if role not in named} | block
        if heading := roles.get("id", roles.get("variant")):
            ids = self._text[heading].take(at)
            # FinnGen and VCF list all of a variant's IDs. Its position settles the rest.
            ids = ids.replaced("[,;]rs.*", "") if re.search(b"[,;]rs", ids.data) else ids
            block["id"] = ids.arrow().to_numpy(zero_copy_only=False)
            if not {"chromosome", "position"} <= block.keys():
                block |= _parts(ids, _PLACE)
        return block

    def _statistics(self, rows: slice) -> dict[str, Floats]:
        roles = {r: h for r, h in self.roles.items() if r in layouts.NUMBER_ROLES[1:]}
        numbers = {role: self._read(heading, rows) for role, heading in roles.items()}
        for role in numbers.keys() & {*_FREQUENCIES, *["p"] * (not roles.keys() & {"z", "se"})}:
            if len(wrong := np.flatnonzero((numbers[role] < 0) | (numbers[role] > 1))):
                raise PcdistError(
                    f"Column '{roles[role]}' of {self.label}, in "
                    f"{self._table.locate(rows.start + int(wrong[0]))}, holds "
                    f"{numbers[role][wrong[0]]:g}, and its role, {role}, needs values from 0 to 1. "
                    "Give a code for a missing value with --na, or another role with --column."
                )
        if "p" in roles and not roles.keys() & {"z", "se", "log10p"} and (numbers["p"] == 0).any():
            numbers["log10p"] = self._tiny_logs(rows, numbers["p"] == 0)
        guessed = {role: heading for role, heading in roles.items() if role not in self._given}
        scores.refuse_mislabelled(numbers, guessed, self.label)
        block = {"z": scores.z_scores(numbers, roles, self.label)}
        block |= {role: numbers[role] for role in ("se", "n", *_FREQUENCIES) if role in numbers}
        if "other_frequency" in block:
            block["frequency"] = 1 - block.pop("other_frequency")
        if {"cases", "controls"} <= numbers.keys():
            block.setdefault("n", numbers["cases"] + numbers["controls"])
        if self.columns.people:
            block.setdefault("n", np.full(len(block["z"]), float(self.columns.people)))
        return block

    def _tiny_logs(self, rows: slice, zero: np.ndarray) -> Floats:
        """Take log10 of p-values such as 1e-400, which are 0 as floats, from their text."""
        logs = np.full(len(zero), np.nan)
        for row in np.flatnonzero(zero).tolist():
            if self._written_p and (tiny := _TINY.fullmatch(self._written_p[rows.start + row])):
                logs[row] = np.log10(float(tiny[1].replace(",", "."))) + int(tiny[2])
        return logs

    @cached_property
    def _written_p(self) -> Cells | None:
        """The text of the p-values, from a second read. A pipe cannot give one."""
        data, storage = self._data, self._request.options.storage_options
        if is_path(data) and Location.of(data, storage).is_pipe():
            return None
        return Cells.of(self._open(self.roles["p"].__eq__).identifiers()[self.roles["p"]])

    @cached_property
    def _additive(self) -> list[str]:
        """The tests of a variant's own effect. plink2 also lists covariates and interactions."""
        tests = self._text[self.roles["test"]].distinct()[0]
        additive = [test.upper() for test in tests if _ADDITIVE.fullmatch(test)]
        if not additive and any(map(_GENETIC_TEST.match, tests)):
            raise PcdistError(
                f"Column '{self.roles['test']}' of {self.label} shows no additive test, only "
                f"{listing(tests)}. A panel's correlations are those of allele counts, so they fit "
                "no other test. Give the additive results. --column test= uses these all the same."
            )
        return additive


def _mostly(pattern: re.Pattern[str], cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return 2 * sum(pattern.fullmatch(cell) is not None for cell in filled) > len(filled)


def _parts(names: Cells, pattern: str) -> dict[str, Any]:
    """Split names such as 1:1000:G:A. The parts of a name of another form are missing."""
    split, parts = pc.extract_regex(names.arrow(), pattern), {}
    for field, texts in zip(split.type, split.flatten(), strict=True):
        if field.name == "position":
            parts[field.name] = texts.cast("float64").to_numpy(zero_copy_only=False)
        else:
            parts[field.name] = pc.utf8_upper(texts.fill_null("")).to_numpy(zero_copy_only=False)
    return parts
