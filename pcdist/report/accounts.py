"""A few words on how a column acts: its slope or ratio, its curve's course, or its levels."""

import math
from collections.abc import Sequence

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.support.escape import for_terminal
from pcdist.terms.families import RATIOS
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import Shape

GAPS = "(missing)"
_TURN = 0.2  # A curve turns where it goes back by this share of its whole range.
_MOST_CLASSES, _LONGEST_LABEL, _LONGEST_APART = 4, 20, 60


def account(shape: Shape, predictor: Predictor) -> str:
    """Say how a column acts with the other kept columns held fixed.

    With several classes, a curve or a factor is described for the class that it moves most.
    """
    words = {"line": _line, "levels": _levels}.get(shape.kind, _curve)(shape, predictor)
    if shape.indicated:
        # A column of two labels has no mean to speak of, so its gaps are set against the first.
        against = shape.gap - shape.at(np.array([0.0 if shape.labels else shape.centre]))[0]
        base = _short(shape.labels)[0] if shape.labels else "mean"
        gaps = f"gaps vs {base}: {_each_class(against, predictor)}"
        return gaps if shape.ends[0] == shape.ends[1] else f"{words}; {gaps}"
    return words


def number(value: float, sign: str = "") -> str:
    """Write a number to three significant digits, with no exponent unless it is extreme.

    >>> number(12345.6), number(0.012345, "+"), number(2.0)
    ('12,300', '+0.0123', '2')
    """
    rounded = float(f"{value:.3g}")
    return f"{rounded:{sign},.0f}" if 1000 <= abs(rounded) < 1e9 else f"{rounded:{sign}.3g}"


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
    while len(set(short := [shortened(name, most) for name in names])) < len(set(names)):
        if most > _LONGEST_APART:
            break
        most += 2
    return short


def quantiles(shape: Shape) -> Floats:
    """Return ascending values of a number that are spread like its rows, without the extremes."""
    if len(shape.knots) and (np.diff(shape.knots) == 1).all():
        return shape.knots  # Every whole number, such as each hour, has its own knot.
    if shape.observed is not None and np.isfinite(shape.observed.at).sum() > 2:
        return shape.observed.at[np.isfinite(shape.observed.at)]
    return shape.knots if len(shape.knots) else np.array(shape.ends)


def _line(shape: Shape, predictor: Predictor) -> str:
    if shape.labels:
        first, second = _short(shape.labels)
        return f"{second} vs {first}: {_each_class(shape.slope, predictor)}"
    # The ratio for one unit is 1.00 for a column in thousands, and be vast for a tiny one.
    span, step = float(np.ptp(quantiles(shape))), 1.0
    if predictor.family in RATIOS and span > 0 and not 1 <= span < 100:
        step = 10.0 ** math.floor(math.log10(span / 2))
    per = "unit" if step == 1 else number(step)
    return f"{_each_class(step * shape.slope, predictor)} per {per}"


def _curve(shape: Shape, predictor: Predictor) -> str:
    """Describe a curve's course over the bulk of the rows, where it is well determined."""
    x = quantiles(shape)
    k, whose = _most_moved(shape.at(x), predictor)
    values = smooth = shape.at(x)[:, k]
    if x is not shape.knots:  # Each value stands for a bin of rows, so average over that bin.
        inner = (x[:-1] + x[1:]) / 2
        edges = np.r_[2 * x[0] - inner[0], inner, 2 * x[-1] - inner[-1]]
        across = np.linspace(edges[:-1], edges[1:], 7)
        smooth = np.mean([shape.at(each)[:, k] for each in across], axis=0)
    ends = _turning_points(smooth)
    moves = ["rises" if step > 0 else "falls" for step in np.diff(smooth[ends])]

    def near(i: int) -> str:
        digits = 1 - math.floor(math.log10(min(np.ptp(x) / 2, abs(x[i])) or 1))
        return f"{round(x[i], digits):{',' * bool(abs(x[i]) >= 1e4)}.12g}"

    if len(moves) == 1:
        course, change = moves[0], values[-1] - values[0]
        if change * (smooth[-1] - smooth[0]) > np.ptp(smooth) ** 2 / 2:  # No end is in a wiggle.
            course += f" ({_change(change, predictor)} from {near(0)} to {near(-1)})"
    elif len(moves) == 2:
        course = f"{moves[0]} until about {near(ends[1])}, then {moves[1]}"
    else:
        turns = "twice" if len(moves) == 3 else f"{len(moves) - 1} times"
        high, low = near(int(values.argmax())), near(int(values.argmin()))
        course = f"turns {turns}, highest near {high}, lowest near {low}"
    return f"curve{whose}: {course}"


def _turning_points(values: Floats) -> list[int]:
    """Find where a curve's stretches start and end, passing over its small wiggles."""
    least, ends, direction = _TURN * np.ptp(values), [0], 0.0
    for i in range(1, len(values)):
        if not direction:
            if np.ptp(values[: i + 1]) > least:
                direction = np.sign(values[i] - values[0])
                ends.append(i)
        elif (step := direction * (values[i] - values[ends[-1]])) > 0:
            ends[-1] = i
        elif -step > least:
            direction = -direction
            ends.append(i)
    return ends if direction else [0, len(values) - 1]


def levels_of(shape: Shape) -> tuple[list[str], Floats, list[list[int]]]:
    """List the levels that have rows, with their effects and the positions of their labels.

    The gaps are a level, whose position is past the labels. Pooled labels make one level.
    """
    labels, values = [*shape.labels, GAPS], np.vstack([shape.values, shape.gap])
    present = [i for i, rows in enumerate(shape.rows) if rows]
    groups = [[i] for i in present if not shape.pooled[i]]
    names = [labels[i] for (i,) in groups]
    if rare := [i for i in present if shape.pooled[i]]:
        groups.append(rare)
        names.append(f"({len(rare):,} rare)" if len(rare) > 1 else labels[rare[0]])
    return names, values[[group[0] for group in groups]], groups


def _levels(shape: Shape, predictor: Predictor) -> str:
    names, effects, _ = levels_of(shape)
    k, whose = _most_moved(effects, predictor)
    values = effects[:, k]
    high, low = _short([names[values.argmax()], names[values.argmin()]])
    count = f"{np.count_nonzero(shape.rows[:-1]):,} levels{' and gaps' * bool(shape.rows[-1])}"
    size = _change(np.ptp(values), predictor)
    return f"{count}{';' * bool(whose)}{whose}, from {low} up to {high} ({size})"


def _most_moved(values: Floats, predictor: Predictor) -> tuple[int, str]:
    """Pick the linear predictor with the widest range, and name its class if there are several."""
    if values.shape[1] == 1:
        return 0, ""
    k = int(np.ptp(values, axis=0).argmax())
    return k, f" for {_short(predictor.classes)[k + 1]}"


def _each_class(effects: Floats, predictor: Predictor) -> str:
    if len(effects) == 1:
        return _size(effects[0], predictor)
    shown = np.sort(np.argsort(-np.abs(effects), kind="stable")[:_MOST_CLASSES])
    each = [f"{_short(predictor.classes)[k + 1]} {as_ratio(effects[k])}" for k in shown]
    return f"odds ratios {', '.join(each)}{', ...' * (len(shown) < len(effects))}"


def _size(effect: float, predictor: Predictor) -> str:
    ratio = RATIOS.get(predictor.family)
    return f"{ratio} {as_ratio(effect)}" if ratio else number(effect, "+")


def _change(effect: float, predictor: Predictor) -> str:
    if predictor.family not in RATIOS:
        return number(effect, "+")
    times = as_ratio(effect)
    return f"{RATIOS[predictor.family].split()[0]} x{' ' * times[0].isalpha()}{times}"


def as_ratio(effect: float) -> str:
    """Write the ratio whose logarithm is `effect`, with more digits where it is close to 1.

    >>> as_ratio(0.5), as_ratio(0.0042)
    ('1.65', '1.0042')
    """
    if abs(effect) > math.log(1e6):
        return "over 1e6" if effect > 0 else "under 1e-6"
    if 0 < abs(effect) < 0.01:
        return f"{math.exp(effect):.{min(1 - math.floor(math.log10(abs(effect))), 6)}f}"
    return f"{math.exp(effect):.2f}" if -2 < effect < 2 else number(math.exp(effect))


def _short(labels: Sequence[str]) -> list[str]:
    return told_apart(labels, _LONGEST_LABEL)
