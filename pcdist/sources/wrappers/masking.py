"""Numbers that stand for missing values, and the packing of the CF conventions."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.source import Source
from pcdist.sources.options import ReadOptions
from pcdist.sources.wrappers.combine import Mapped
from pcdist.support.arrays import Mask

_NOT_A_TIME = np.iinfo(np.int64).min
_ANY = -np.inf, np.inf


@dataclass(frozen=True)
class Masking:
    """How stored numbers become values."""

    codes: tuple[float, ...] = ()
    valid: tuple[float, float] = _ANY  # Of the stored numbers,
    valid_after: tuple[float, float] = _ANY  # and of the values.
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool | None = None

    @classmethod
    def of(
        cls, attrs: Mapping[str, Any], dtype: np.dtype, label: str, options: ReadOptions
    ) -> Self:
        """Read what the attributes of an array declare, less the codes of `--not-na`."""
        if dtype.kind not in "iuf":
            return cls()

        def numbers(key: str, *default: float) -> list[float]:
            try:
                return [_number(value) for value in np.ravel(attrs.get(key, default)).tolist()]
            except (ValueError, TypeError, struct.error):
                problem = f"The attribute {key} of {label} is {attrs[key]!r}"
                raise PcdistError(f"{problem}, which is no number. Correct it.") from None

        codes = [code for key in ("_FillValue", "missing_value") for code in numbers(key)]
        if dtype == np.int64 and ("units" in attrs or "timedelta" in str(attrs.get("dtype"))):
            codes.append(_NOT_A_TIME)
        codes = list(replace(options, na=()).missing_numbers(c for c in codes if c == c))
        ends = numbers("valid_range") or numbers("valid_min", -np.inf) + numbers(
            "valid_max", np.inf
        )
        valid = _ANY if "valid_range" in options.not_na else (min(ends), max(ends))
        scale, offset = numbers("scale_factor", 1.0)[0], numbers("add_offset", 0.0)[0]
        # The convention gives the range in stored numbers. Many writers give it in values.
        after = dtype.kind != "f" and any(type(end) is float and np.isfinite(end) for end in valid)
        unsigned = {"true": True, "false": False}.get(str(attrs.get("_Unsigned")).lower())
        ranges = (_ANY, valid) if after else (valid, _ANY)
        return cls(tuple(codes), *ranges, scale, offset, unsigned if dtype.kind != "f" else None)

    @property
    def bounded(self) -> bool:
        return (self.valid, self.valid_after) != (_ANY, _ANY)

    def note(self, label: str) -> list[str]:
        """Say what is taken for missing, and how to overrule that."""
        codes = [f"{code:g}" for code in self.codes if code != _NOT_A_TIME]
        what, flags = [listing(codes)] * bool(codes), codes + ["valid_range"] * self.bounded
        if self.bounded:
            low, high = self.valid if self.valid != _ANY else self.valid_after
            what.append(f"whatever is outside {low:g} to {high:g}")
        fact = f"By its attributes, these are missing in {label}: {', and '.join(what)}."
        return [f"{fact} --not-na {','.join(flags)} keeps them."] * bool(what)

    def decode(self, block: np.ndarray) -> np.ndarray:
        holes = is_among(block, self.codes)
        if self.unsigned is not None:
            block = block.astype(f"{'u' if self.unsigned else 'i'}{block.itemsize}")
            holes |= is_among(block, self.codes)
        if self.valid != _ANY:
            holes |= (block < self.valid[0]) | (block > self.valid[1])
        values = block.astype(np.float64)
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        if self.valid_after != _ANY:
            holes |= (values < self.valid_after[0]) | (values > self.valid_after[1])
        values[holes] = np.nan
        return values


def _number(value: Any) -> float:
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):  # As xarray writes it.
        return float(struct.unpack("<d", base64.standard_b64decode(value))[0])
    return value if type(value) is int else np.nan if value is None else float(value)


def is_among(block: np.ndarray, codes: tuple[float, ...]) -> Mask:
    """Mark the cells that hold a code. They are compared in the block's type, such as float32."""
    with np.errstate(over="ignore"):
        matches = (block == code for code in codes if block.dtype.kind != "b")
        return reduce(np.logical_or, matches, np.zeros_like(block, bool))


def masked(source: Source, masking: Masking, marked: Mask | None = None) -> Source:
    """Return a source that decodes another's `marked` columns, or else all, as it reads them."""
    plain = masking == Masking()
    return source if plain else Mapped(source, marked, masking.decode, 0 not in masking.codes)
