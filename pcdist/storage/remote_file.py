"""A remote file as a Python file, for the parsers and libraries that want one."""

import bisect
import io
import os
from collections.abc import Iterable
from typing import Any

from pcdist.storage import ahead
from pcdist.storage.ahead import BLOCK, Extent, ReadAhead

_LEAST = 2**16  # A header is read a few bytes at a time, and fetched at once.


class RemoteFile(io.RawIOBase):
    """`whole` is the extent of the whole file.

    If it is `in_order`, a reader that goes on past one block has the rest fetched ahead of it.
    """

    def __init__(self, whole: Extent, in_order: bool) -> None:
        self._whole, self._in_order, self._at = whole, in_order, 0
        self._start, self._last = 0, memoryview(b"")  # What was fetched last without a forecast.
        self._rest: ReadAhead | None = None
        self._loaded: list[tuple[int, int, memoryview]] = []

    def load(self, extents: Iterable[Extent]) -> None:
        """Hold these ranges in place of any earlier ones, so that small reads in them are cheap."""
        self._loaded = [(each.start, each.stop, ahead.read(each)) for each in extents]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        at = offset + (0, self._at, self._whole.stop)[whence]
        if at < 0:
            raise OSError("cannot seek to before the start of the file")
        self._at = at
        return at

    def read_buffer(self, size: int = -1) -> memoryview:
        """Read without a copy. PyArrow looks for a method of this name."""
        start, end = self._at, self._whole.stop
        stop = end if size < 0 else min(start + size, end)
        if start >= stop:
            return memoryview(b"")
        self._at = stop
        at = bisect.bisect_right(self._loaded, start, key=lambda loaded: loaded[0])
        if at and stop <= (loaded := self._loaded[at - 1])[1]:
            return loaded[2][start - loaded[0] : stop - loaded[0]]
        wanted = self._whole._replace(start=start, stop=stop)
        reach = self._start + len(self._last)
        if self._start <= start and stop <= reach:
            return self._last[start - self._start : stop - self._start]
        if self._rest is None and (content := ahead.at_hand(wanted)) is not None:
            return content
        if self._in_order and self._rest is None and self._start < start <= reach:
            self._rest = ReadAhead(ahead.in_blocks(self._whole._replace(start=start)))
        if self._rest is not None and self._rest.expects(wanted):
            with self._rest.serving():
                return ahead.read(wanted)
        further = min(max(stop, start + (BLOCK if self._in_order else _LEAST)), end)
        self._start, self._last = start, ahead.read(wanted._replace(stop=further))
        return self._last[: stop - start]

    def read(self, size: int | None = -1) -> bytes:
        return self.read_buffer(-1 if size is None else size).tobytes()

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        content = self.read_buffer(len(into))
        into[: len(content)] = content
        return len(content)

    def close(self) -> None:
        if self._rest is not None:
            self._rest.close()
        super().close()
