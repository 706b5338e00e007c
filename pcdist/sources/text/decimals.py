"""Parses short decimals, such as -12.345, straight into a block. PyArrow takes twice as long.

Up to 15 digits and their power of ten are exact as floats, so one division rounds correctly.
"""

import numpy as np

from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel

_POWERS = np.array([float(10**k) for k in range(16)])
_MINUS, _ZERO, _NEWLINE, _RETURN, _N, _A = b"-0\n\rNA"


@kernel
def parse_decimals(text: np.ndarray, delimiter: int, mark: int, slots: Index, out: Floats) -> bool:
    """Field j of line i goes to `out[i, slots[j]]`, unless that slot is -1. False for other text.

    `text` ends with a line feed. An empty field and NA are missing.
    """
    at, one, last = np.uint64(0), np.uint64(1), len(slots) - 1
    for i in range(len(out)):
        if at >= len(text):
            return False
        for j in range(last + 1):
            if slots[j] < 0:
                while text[at] != delimiter and text[at] != _NEWLINE:
                    at += one
            else:
                negative = text[at] == _MINUS
                at += np.uint64(negative)
                start, digits, decimals = at, 0, np.uint64(0)
                while np.uint8(text[at] - _ZERO) < 10:
                    digits, at = 10 * digits + text[at] - _ZERO, at + one
                count = at - start
                if text[at] == mark and count:
                    at += one
                    while np.uint8(text[at] - _ZERO) < 10:
                        digits, at = 10 * digits + text[at] - _ZERO, at + one
                    decimals = at - start - count - one
                if count + decimals > 15 or (negative and not count):
                    return False
                value = digits / _POWERS[decimals] * (1.0 - 2.0 * negative)
                if not count:
                    value = np.nan
                    if text[at] == _N and text[at + one] == _A:
                        at += one + one
                out[i, slots[j]] = value
                if j == last and text[at] == _RETURN:
                    at += one
            if text[at] != (_NEWLINE if j == last else delimiter):
                return False
            at += one
    return at == len(text)
