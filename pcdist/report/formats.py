"""How numbers, ratios and long names are written for people."""

import math
from collections.abc import Sequence

from pcdist.support.escape import for_terminal

_LONGEST_APART = 60


def number(value: float, sign: str = "", digits: int = 3) -> str:
    """Write a number to some significant digits, with no exponent unless it is extreme.

    >>> number(12345.6), number(0.012345, "+"), number(2.0)
    ('12,300', '+0.0123', '2')
    """
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:{sign},.0f}" if 1000 <= abs(rounded) < 1e9 else f"{rounded:{sign}.{digits}g}"


def as_ratio(effect: float, beside: float = 0.0) -> str:
    """Write the ratio whose logarithm is `effect`.

    It gets more digits if it is close to 1, and so is any effect that stands `beside` it.

    >>> as_ratio(0.5), as_ratio(0.0042), as_ratio(0.0042, beside=0.5)
    ('1.65', '1.0042', '1.00')
    """
    if abs(effect) > math.log(1e6):
        return "over 1e6" if effect > 0 else "under 1e-6"
    if 0 < (size := max(abs(effect), abs(beside))) < 0.1:
        return f"{math.exp(effect):.{min(1 - math.floor(math.log10(size)), 6)}f}"
    return f"{math.exp(effect):.2f}" if abs(effect) < 2.3 else number(math.exp(effect))


def on_scale(effects: Sequence[float], ratio: str | None, digits: int = 3) -> list[str]:
    """Write effects that stand together: as ratios if their family has one, or with their signs."""
    largest = max(map(abs, effects))
    return [as_ratio(b, largest) if ratio else number(b, "+", digits) for b in effects]


def per(step: float) -> str:
    """Name the step of a column that a line's effect is for."""
    return f"per {'unit' if step == 1 else number(step)}"


def chance(p: float | None, exact: bool = True) -> str:
    """Write a p-value, or an upper bound on one."""
    return "" if p is None else "< 1e-300" if p < 1e-300 else f"{'<= ' * (not exact)}{p:.2g}"


def shortened(name: str, most: int = 32) -> str:
    """Cut a long name in the middle, as long names often differ only at the end.

    >>> shortened("expression_of_gene_17", 10)
    'expr…ne_17'
    """
    name, half = for_terminal(name), most // 2
    return name if len(name) <= most else f"{name[: half - 1]}…{name[-half:]}"


def told_apart(names: Sequence[str], most: int) -> list[str]:
    """Shorten names, but no further than lets a reader tell them apart.

    >>> told_apart(["ward 1 of the clinic", "ward 2 of the clinic"], 8)
    ['ward 1… clinic', 'ward 2… clinic']
    """
    while most <= _LONGEST_APART and len({shortened(n, most) for n in names}) < len(set(names)):
        most += 2
    return [shortened(name, most) for name in names]
