"""A set of PLINK's files, and its two lists: of the variants, and of the samples."""

import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.table import PEDIGREE
from pcdist.sources.base.variants import Variants
from pcdist.storage.location import Location

# For each file of calls, the lists that may go with it, the usual one first.
_COMPANIONS = {
    ".bed": ((".bim",), (".fam",)),
    ".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam")),
}
_ENDINGS = (".bed", ".bim", ".fam", ".pgen", ".pvar", ".pvar.zst", ".psam")
_BIM = ("CHROM", "ID", "CM", "POS", "ALT", "REF")


@dataclass(frozen=True)
class FileSet:
    calls: Location
    variants: Location
    samples: Location


def ending_of(location: Location) -> str:
    """Give the ending of one of PLINK's files, or an empty string for any other file."""
    return next(filter(location.name.endswith, _ENDINGS), "")


def _sibling(location: Location, ending: str) -> Location:
    cut = len(ending_of(location))
    address, mark, query = (
        location.address.partition("?") if location.remote else (location.address, "", "")
    )
    return replace(
        location,
        address=f"{address[: len(address) - cut]}{ending}{mark}{query}",
        label=location.label[: len(location.label) - cut] + ending,
    )


def members_at(location: Location) -> list[Location]:
    """List the PLINK files that a path names: itself, a glob's matches, or those of its stem."""
    if location.is_file():
        return [location] if ending_of(location) else []
    if location.is_folder():
        return []
    if matches := location.matches():
        return list(filter(ending_of, matches))
    stems = () if ending_of(location) or location.remote else _COMPANIONS
    return [file for ending in stems if (file := _sibling(location, ending)).is_file()]


def file_sets(members: Sequence[Location]) -> list[FileSet]:
    """The sets that these files belong to, in their order."""
    sets: dict[str, FileSet] = {}
    for member in members:
        ending = ending_of(member)
        kinds = [kind for kind, lists in _COMPANIONS.items() if ending in (kind, *chain(*lists))]
        calls = _first(member, kinds)
        files = FileSet(calls, *(_first(calls, each) for each in _COMPANIONS[ending_of(calls)]))
        if (other := sets.setdefault(_sibling(calls, "").address, files)) != files:
            raise PcdistError(
                f"{other.calls.label} and {calls.label} are both named, and would give each "
                f"variant twice. End the path with {ending_of(calls)}."
            )
    return list(sets.values())


def _first(location: Location, endings: Sequence[str]) -> Location:
    for ending in endings:
        if (file := _sibling(location, ending)).is_file():
            return file
    raise PcdistError(
        f"{location.label} is one of PLINK's files, and {_sibling(location, endings[0]).label} "
        "does not exist. Keep the three files of a set in one folder, under one name."
    )


def _lines(location: Location) -> Iterator[list[str]]:
    """Yield the lines of a list of variants or samples, some thousands at a time."""
    with location.reading(), location.open() as file:
        if location.name.endswith(".zst"):
            import pyarrow

            file = pyarrow.input_stream(file, compression="zstd", buffer_size=2**20)
        text = io.TextIOWrapper(file, "utf-8-sig", errors="replace")
        while lines := text.readlines(2**19):
            yield lines


def _columns(
    location: Location, usual: Sequence[str], needed: Sequence[str]
) -> Iterator[dict[str, list[str]]]:
    """Yield the columns of each run of lines, by name. Without a header, names are `usual`."""
    names: list[str] = []
    passed = 0
    for lines in _lines(location):
        start = 0
        while not names and start < len(lines):
            line = lines[start]
            if line.startswith(("#CHROM", "#FID", "#IID")):
                names = line[1:].split()
                if lacking := [name for name in needed if name not in names]:
                    raise PcdistError(f"The header of {location.label} lacks {listing(lacking)}.")
            elif line.strip() and not line.startswith("#"):
                names = _unnamed(usual, len(line.split()))
                break
            start += 1
        if names:
            body = lines[start:]
            fields = "".join(body).split()
            if len(fields) != len(body) * len(names):
                fields = _checked(location, body, names, passed + start)
            yield {name: fields[j :: len(names)] for j, name in enumerate(names)}
        passed += len(lines)


def _unnamed(usual: Sequence[str], count: int) -> list[str]:
    """Name the columns. A .bim may lack its distance, and a .fam has any number of phenotypes."""
    if usual is _BIM:
        return [name for name in _BIM if name != "CM" or count != 5]
    return [*PEDIGREE[:5], *(f"PHENO{k}" for k in range(1, count - 4))]


def _checked(location: Location, lines: list[str], names: list[str], passed: int) -> list[str]:
    """Split lines one by one, as some are blank or faulty, or have spaces in their INFO."""
    fields = []
    for number, line in enumerate(lines, passed + 1):
        cells = line.split()
        if len(cells) > len(names) and "INFO" in names:
            cells = cells[: len(names)]
        if cells and len(cells) != len(names):
            raise PcdistError(
                f"Line {number:,} of {location.label} has {len(cells)} fields, and needs "
                f"{len(names)}: {listing(names)}. The file is cut short or damaged."
            )
        fields += cells
    return fields


def read_variants(location: Location) -> tuple[list[str], Variants]:
    """Read the IDs and the variants. The counted allele is a .bim's A1, and a .pvar's ALT."""
    ids: list[str] = []
    texts: dict[str, list[str]] = {"CHROM": [], "ALT": [], "REF": []}
    positions = []
    for columns in _columns(location, _BIM, ("POS", "ID", "REF", "ALT")):
        try:
            positions.append(np.array(list(map(int, columns["POS"])), np.int64))
        except (ValueError, OverflowError):
            at = next(
                j for j, text in enumerate(columns["POS"]) if not text.isdecimal() or len(text) > 18
            )
            raise PcdistError(
                f"Variant {len(ids) + at + 1:,} of {location.label} has the position "
                f"'{columns['POS'][at][:40]}', which is no whole number. The file is damaged."
            ) from None
        ids += columns["ID"]
        for name, column in texts.items():
            column += map(sys.intern, columns[name])
    if not ids:
        raise PcdistError(f"{location.label} lists no variants.")
    chromosome, allele, other = (np.array(column, object) for column in texts.values())
    return ids, Variants(chromosome, np.concatenate(positions), allele, other)


def read_samples(location: Location) -> dict[str, list[str]]:
    """Read the columns of a .fam or a .psam, by name."""
    samples: dict[str, list[str]] = {}
    for columns in _columns(location, PEDIGREE, ("IID",)):
        for name, fields in columns.items():
            samples.setdefault(name, []).extend(fields)
    if not samples.get("IID"):
        raise PcdistError(f"{location.label} lists no samples.")
    return samples
