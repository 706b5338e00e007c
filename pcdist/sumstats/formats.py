"""Reads the tables that association programs write, under one set of column names."""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pcdist.errors import PcdistError, listing
from pcdist.sources.files import magic_of
from pcdist.sources.location import Location, reading
from pcdist.sources.options import ReadOptions
from pcdist.sources.tables.lines import open_lines
from pcdist.sources.tables.words import MISSING_AMONG_NUMBERS, is_missing
from pcdist.support.arrays import Floats

_BLOCK = 2**24
# For each role its headings in lower case, the preferred one first.
_TEXT = {
    "id": "rsid snp id rs_id variant_id variant markername marker name",
    "chromosome": "chr chrom chromosome",
    "allele": "a1 effect_allele ea allele1",
    "other": "a2 other_allele nea omitted allele0",
    "ref": "ref",
    "alt": "alt",
    "test": "test",
}
_NUMBERS = {
    "position": "pos bp base_pair_location position genpos",
    "z": "z t_stat z_stat zscore z_score",
    "beta": "beta b",
    "ratio": "or odds_ratio hazard_ratio",
    "se": "se standard_error log(or)_se",
    "n": "n obs_ct",
    "frequency": "af1 a1freq a1_freq freq effect_allele_frequency eaf",
}
# What pandas takes for missing, in text columns too. `_numbers` knows the rarer codes.
_MISSING = ["", ".", "NA", "#NA", "N/A", "nan", "NaN", "-nan"]


def label_of(data: Any, otherwise: str) -> str:
    return Location.of(data, None).label if isinstance(data, str | os.PathLike) else otherwise


def read_blocks(data: Any, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Some rows at a time, with `z` and whichever other roles the table has."""
    label = label_of(data, "the table")
    for frame in _frames(data, options, label):
        roles = _roles(list(frame.columns), label)
        block = pd.DataFrame({role: frame[heading] for role, heading in roles.items()})
        for role in roles.keys() & _TEXT:
            block[role] = block[role].astype("string").fillna("").astype(object)
        for role in sorted(roles.keys() & _NUMBERS):
            block[role] = _numbers(block, role, f"Column '{roles[role]}' of {label}")
        yield _derived(block)


def _numbers(block: pd.DataFrame, role: str, column: str) -> Floats:
    """Unlike other tables, these are not searched for their decimal mark, so 1,234 is refused."""
    with suppress(ValueError, TypeError):
        return np.asarray(block[role].astype(float))
    values = np.full(len(block), np.nan)
    for row, cell in enumerate(block[role].astype("string").fillna("").str.strip()):
        if is_missing(cell) or cell.lower() in MISSING_AMONG_NUMBERS:
            continue
        try:
            values[row] = float(cell)
        except ValueError:
            name = block["id"].iloc[row] if "id" in block else ""
            raise PcdistError(
                f"{column}{f', for the variant {name},' * bool(name)} holds '{cell}'. Write a "
                "plain number there, such as 1234.5, or NA for a missing one."
            ) from None
    return values


def _frames(data: Any, options: ReadOptions, label: str) -> Iterator[pd.DataFrame]:
    if isinstance(data, pd.DataFrame):
        yield data.reset_index(drop=data.index.name is None)
        return
    if not isinstance(data, str | os.PathLike):
        raise PcdistError("With ld=, the data is summary statistics: a path or a pandas frame.")
    place = Location.of(data, options.storage_options)
    for file in [place] if place.is_file() else place.matches() or [place]:
        if magic_of(file).startswith(b"PAR1"):
            with file.reading(), file.open() as stream:
                frame = pd.read_parquet(stream)
            yield frame
        else:
            yield from _text_frames(file, options)


def _text_frames(file: Location, options: ReadOptions) -> Iterator[pd.DataFrame]:
    with open_lines(file, options.encoding, lambda _: None) as lines:
        while (header := lines.block(1)).startswith((b"##", b"# ")):
            pass
        mark = options.delimiter or next((m for m in "\t,;" if m.encode() in header), r"\s+")
        with reading(file.label):
            names = list(pd.read_csv(io.BytesIO(header), sep=mark).columns)
        roles = _roles(names, file.label)
        text = {heading: str for role, heading in roles.items() if role in _TEXT}
        while block := lines.block(_BLOCK):
            last = block.rstrip(b"\n").rpartition(b"\n")[2].decode()
            if last and len(last.split(None if len(mark) > 1 else mark)) < len(names):
                raise PcdistError(
                    f"Line {lines.number - 1:,} of {file.label} has too few fields. "
                    "The file is damaged or cut short."
                )
            with reading(file.label):
                frame = pd.read_csv(
                    io.BytesIO(header + block),
                    sep=mark,
                    dtype=text,
                    na_values=_MISSING,
                    keep_default_na=False,
                    low_memory=False,
                )
            yield frame.reset_index(drop=True)


def _roles(headings: list[Any], label: str) -> dict[str, Any]:
    known = {str(heading).strip().lstrip("#").lower(): heading for heading in headings}
    if "allele0" not in known:  # Beside allele2, programs differ on which one has the effect.
        known.pop("allele1", None)
    roles = {}
    for role, spellings in (_TEXT | _NUMBERS).items():
        if found := [known[spelling] for spelling in spellings.split() if spelling in known]:
            roles[role] = found[0]
    if "z" not in roles and not ("se" in roles and roles.keys() & {"beta", "ratio"}):
        raise PcdistError(
            f"With --ld, {label} must be summary statistics: a column z, or beta and se. "
            f"It has: {listing(headings, 20)}."
        )
    return roles


def _derived(block: pd.DataFrame) -> pd.DataFrame:
    if "test" in block and (additive := block["test"].str.startswith("ADD")).any():
        # The other rows are of covariates, interactions or other models.
        block = block[additive & ~block["test"].str.contains("x|INT")].reset_index(drop=True)
    if "z" not in block:
        with np.errstate(all="ignore"):
            effect = block["beta"] if "beta" in block else np.log(block["ratio"])
        block["z"] = effect / block["se"].where(block["se"] > 0)
    if "other" not in block and {"allele", "ref", "alt"} <= set(block):
        block["other"] = block["ref"].where(block["allele"] != block["ref"], block["alt"])
    return block
