"""The lines of a text file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pcdist.errors import PcdistError, listing
from pcdist.sources.base import limits
from pcdist.storage.faults import reading
from pcdist.storage.location import Location

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_EXCEL = "a workbook that is compressed or piped. Give the plain file"
_JSON = "a JSON file. Write it as CSV or Parquet"
_R_DATA = "an R data file. Write it with write.csv"
_VCF = "a VCF file. Turn it into VCF Zarr with `vcf2zarr convert`, from bio2zarr"
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file. pcdist reads a single, plain .h5ad file",
    b"CDF\x01": "a netCDF file. Write it to Zarr with xarray's to_zarr",
    b"CDF\x02": "a netCDF file. Write it to Zarr with xarray's to_zarr",
    b"\xd0\xcf\x11\xe0": _EXCEL,
    b"ARROW1": "an Arrow (Feather) file. Write it as Parquet",
    b"##fileformat=VCF": _VCF,
    b"BCF\x02": _VCF,
    b'{"': _JSON,
    b'[{"': _JSON,
    b"RDX": _R_DATA,
    b"X\n\0\0": _R_DATA,
    b"\x80\x04\x95": "a pickle, which pcdist never loads. Write it as Parquet",
    b"\x80\x05\x95": "a pickle, which pcdist never loads. Write it as Parquet",
    b"\x93NUMPY": "a NumPy file that is compressed or piped. Give the plain file",
    b"PAR1": "a Parquet file that is compressed or piped. Give the plain file",
}


class _Counted(io.RawIOBase):
    """Passes a stream on, and reports how many bytes went by."""

    def __init__(self, inner: Any, report: Callable[[int], None]) -> None:
        self.inner, self.report = inner, report

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = self.inner.read(len(buffer))
        buffer[: len(content)] = content
        self.report(len(content))
        return len(content)


class Lines:
    """Whole lines of UTF-8, each ending in a line feed. `number` is that of the next one."""

    def __init__(self, stream: io.TextIOBase, label: str, number: int = 1) -> None:
        self.label, self.number = label, number
        self.guessed_encoding = False
        self._stream, self._ahead = stream, io.BytesIO()

    def block(self, size: int) -> bytes:
        """Read lines of about `size` bytes in all, and at least one unless the file has ended."""
        block = self._ahead.read(size)
        if block and not block.endswith(b"\n"):
            block += self._ahead.readline()
        block = block or self._fresh(size)
        self.number += block.count(b"\n")
        return block

    def put_back(self, block: bytes) -> None:
        """Make lines that were read the next ones again."""
        self.number -= block.count(b"\n")
        self._ahead = io.BytesIO(block + self._ahead.read())

    def _fresh(self, size: int) -> bytes:
        with reading(self.label, "The file is damaged or cut short."):
            try:
                text = self._stream.read(size)
                rest = "" if text.endswith("\n") else self._stream.readline(limits.MAX_LINE + 1)
            except UnicodeError as error:
                raise PcdistError(
                    f"{self.label} is not valid {self._stream.encoding} after line "
                    f"{self.number - 1:,}. Name its encoding with --encoding."
                ) from error
        if len(rest) + len(text) - text.rfind("\n") - 1 > limits.MAX_LINE:
            line = self.number + text.count("\n")
            raise PcdistError(
                f"Line {line:,} of {self.label} is longer than the limit of "
                f"{limits.MAX_LINE:,} characters. Store data this wide as Zarr."
            )
        text += rest
        if "\0" in text:
            line = self.number + text.count("\n", 0, text.index("\0"))
            raise PcdistError(
                f"Line {line:,} of {self.label} has a NUL byte: the file is damaged, or it is not "
                "a table. docs/input-formats.md lists what pcdist reads."
            )
        if not text.endswith("\n"):
            text = text.removesuffix("\x1a")  # The end-of-file mark of DOS.
            text += "\n" if text and not text.endswith("\n") else ""
        try:
            return text.encode()
        except UnicodeEncodeError:  # Bytes that are not UTF-8 were let through as surrogates.
            self.guessed_encoding = True
            lines = text.encode(errors="surrogateescape").split(b"\n")
            return "\n".join(map(_utf8_or_western, lines)).encode()


def _utf8_or_western(line: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return line.decode(encoding)
    return line.decode("latin-1")


@contextmanager
def open_lines(
    location: Location,
    encoding: str | None = None,
    report: Callable[[int], None] = lambda _: None,
    vcf: bool = False,
) -> Iterator[Lines]:
    """Open a text file. `report` is told of the stored bytes as they are read.

    A VCF file is refused like any other format that is not a table, unless `vcf` is true.
    """
    with ExitStack() as stack:
        with location.reading():
            file = stack.enter_context(location.open())
        with reading(location.label, "The file is damaged or cut short."):
            stream = io.BufferedReader(_unpacked(file, location.label, report, stack), 2**18)
            start = stream.peek(4096)[:4096]
        for magic, what in _OTHER_FORMATS.items():
            if start.startswith(magic) and not (vcf and magic.startswith(b"##")):
                raise PcdistError(f"{location.label} is {what}.")
        marked = (name for mark, name in _MARKED_ENCODINGS if start.startswith(mark))
        known = next(marked, None) or encoding or _unmarked_utf16(start)
        lenient = known is None or (known == "utf-8-sig" and encoding is None)
        errors = "surrogateescape" if lenient else "strict"
        yield Lines(io.TextIOWrapper(stream, known or "utf-8", errors), location.label)


def first_line(location: Location, encoding: str | None = None) -> bytes:
    """Return the first line of a text file, or b"" for anything else, which its reader will name.

    A pipe is left unread, as it could not give its start again.
    """
    with suppress(PcdistError):
        if location.is_file() and not location.is_pipe():
            with open_lines(location, encoding, vcf=True) as lines:
                return lines.block(1)
    return b""


def _unpacked(file: Any, label: str, report: Callable[[int], None], stack: ExitStack) -> Any:
    """Return the bytes of a file, decompressed if its first ones say so."""
    stored = io.BufferedReader(_Counted(file, report), 2**18)
    magic = stored.peek(10)[:10]
    if magic.startswith(b"\x1f\x8b"):
        inner: Any = gzip.GzipFile(fileobj=stored)
    elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        inner = bz2.BZ2File(stored)
    elif magic.startswith(b"\xfd7zXZ"):
        inner = lzma.LZMAFile(stored)  # noqa: SIM115
    elif magic.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        inner = pa.CompressedInputStream(stored, "zstd")
    elif magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        inner = archive.open(_only_member(archive.namelist(), label))
    else:
        return stored
    return _Counted(stack.enter_context(inner), lambda _: None)


def _only_member(names: list[str], label: str) -> str:
    if "xl/workbook.xml" in names:
        raise PcdistError(f"{label} is {_EXCEL}.")
    files = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(files) != 1:
        raise PcdistError(
            f"{label} is a zip archive of {listing(files) or 'nothing'}. "
            "pcdist reads one that holds a Zarr store or a single text table: unpack it."
        )
    return files[0]


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 without a mark, in which every other byte of a number is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
