"""GWAS-VCF. One study's fields are written out as a plain table, and then read as any table is."""

from collections.abc import Iterator, Sequence

from pcdist.errors import PcdistError, listing, not_found
from pcdist.sources.base.table import Request
from pcdist.sources.text.lines import Lines, first_line, open_lines
from pcdist.storage.faults import explaining
from pcdist.storage.location import Location

_FIXED = ("CHROM", "POS", "ID", "REF", "ALT")
_FIELDS = ("ES", "SE", "LP", "EZ", "AF", "SS", "NS")
_FORMAT = 8  # The place of the column FORMAT. The studies follow it.
_BLOCK = 2**20  # Bytes.


def is_vcf(file: Location, encoding: str | None) -> bool:
    return first_line(file, encoding).startswith(b"##fileformat=VCF")


def as_table(files: Sequence[Location], study: str | None, request: Request) -> list[Location]:
    """Write each file to scratch with a column for each field, and a row for each ALT allele."""
    folder, copies = request.executor.scratch(), []
    for number, file in enumerate(files):
        path = folder / str(number)
        with (
            open_lines(file, request.options.encoding, vcf=True) as lines,
            explaining(
                f"Cannot write the fields of {file.label} to {folder}",
                "Name a folder with more room with --scratch.",
            ),
            path.open("w", encoding="utf-8", newline="") as copy,
        ):
            for text in _table_text(lines, study):
                request.executor.check_time()
                copy.write(text)
        copies.append(Location(str(path), file.label))
    return copies


def _table_text(lines: Lines, study: str | None) -> Iterator[str]:
    while (line := lines.block(1)).startswith(b"##") or line.isspace():
        pass
    header = line.decode().rstrip().split("\t")
    column = _study_column(header, study, lines.label)
    # Blank lines stand for the header's, so that the table reader names the right line.
    yield "\t".join((*_FIXED, *_FIELDS)) + "\n" * (lines.number - 1)
    places: dict[str, list[int]] = {}
    while (first := lines.number) and (block := lines.block(_BLOCK)):
        rows = []
        for number, text in enumerate(block.decode().split("\n")[:-1], first):
            if len(cells := text.rstrip().split("\t")) != len(header):
                if not text.strip():
                    continue
                raise PcdistError(
                    f"Line {number:,} of {lines.label} has {len(cells):,} fields, and its header "
                    f"has {len(header):,}. The file is damaged or cut short."
                )
            if (order := places.get(cells[_FORMAT])) is None:
                keys = cells[_FORMAT].split(":")
                if not {"ES", "EZ"} & set(keys) and "GT" in keys:
                    raise PcdistError(
                        f"{lines.label} holds genotypes, and no effects (ES). With --ld, give the "
                        "summary statistics first, and the genotypes after --ld."
                    )
                order = places[cells[_FORMAT]] = [
                    keys.index(k) if k in keys else -1 for k in _FIELDS
                ]
            values = cells[column].split(":")  # VCF lets trailing fields be left off.
            values = [values[at] if 0 <= at < len(values) else "." for at in order]
            rows += _rows(cells[: len(_FIXED)], values)
        yield "".join(rows)


def _rows(fixed: list[str], values: list[str]) -> list[str]:
    """Make a row for each ALT allele. A field lists a value for each, or one for all."""
    if "," not in fixed[-1]:
        return ["\t".join(fixed + values) + "\n"]
    alleles = fixed[-1].split(",")
    each = [
        listed
        if len(listed) == len(alleles)
        else [listed[0] if key in ("SS", "NS") else "."] * len(alleles)
        for key, listed in zip(_FIELDS, (value.split(",") for value in values), strict=True)
    ]
    return ["\t".join([*fixed[:-1], *row]) + "\n" for row in zip(alleles, *each, strict=True)]


def _study_column(header: list[str], study: str | None, label: str) -> int:
    if header[0] != "#CHROM" or not (studies := header[_FORMAT + 1 :]):
        raise PcdistError(
            f"{label} is VCF, but not GWAS-VCF: it needs a line #CHROM with tabs between its "
            "names, and a study's column after FORMAT."
        )
    if study is None and len(studies) > 1:
        raise PcdistError(
            f"{label} holds several studies: {listing(studies)}. Choose one with "
            "--column study=NAME."
        )
    if study is not None and study not in studies:
        raise not_found("study", study, studies, label)
    return _FORMAT + 1 + (0 if study is None else studies.index(study))
