"""A few words on how a column acts: its slope or ratio, its curve's course, or its levels."""

import numpy as np

from pcdist.report.facets import MANY_LEVELS, Facet, facets_of
from pcdist.report.formats import as_ratio, on_scale, per, told_apart
from pcdist.support.arrays import Floats
from pcdist.terms import calendar
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import Shape

_TURN = 0.06  # A curve turns where it goes back by this share of its whole range.
_MOST_CLASSES, _MOST_DAYS, _LONGEST_LABEL = 4, 3, 28


def account(shape: Shape, predictor: Predictor) -> str:
    """Say how a column acts with the other kept columns held fixed.

    With several classes, a curve or a factor is described for the class that it moves most.
    """
    describe = {"line": _line, "curve": _curve, "levels": _levels, "days": _days}
    phrases = [describe[facet.form](facet, predictor) for facet in facets_of(shape)]
    if shape.indicated:
        # A column of two labels has no mean to speak of, so its gaps are set against the first.
        base, at = (_short(shape.labels)[0], 0.0) if shape.labels else ("mean", shape.centre)
        size = _each_class(shape.gap - shape.without_parts(np.array([at]))[0], predictor)
        phrases = [*phrases * (shape.ends[0] < shape.ends[1]), f"gaps vs {base}: {size}"]
    return "; ".join(phrases)


def most_moved(values: Floats, predictor: Predictor) -> tuple[int, str]:
    """Pick the linear predictor with the widest range, and name its class if there are several."""
    k = int(np.ptp(values, axis=0).argmax())
    return k, f" for {_short(predictor.classes)[k + 1]}" if values.shape[1] > 1 else ""


def _line(facet: Facet, predictor: Predictor) -> str:
    if facet.two_valued:
        first, second = _short([facet.word(x) for x in facet.x])
        return f"{second} vs {first}: {_each_class(facet.at(facet.x)[1], predictor)}"
    if facet.shape.kind == "date":
        yearly = calendar.YEAR * calendar.DAY * facet.shape.slope
        return f"trend: {_each_class(yearly, predictor)} per year"
    # The ratio for one unit is 1.00 for a column in thousands, and vast for a tiny one.
    step = facet.step if predictor.kind.ratio and not 1 <= np.ptp(facet.bulk) < 100 else 1
    return f"{_each_class(step * facet.shape.slope, predictor)} {per(step)}"


def _curve(facet: Facet, predictor: Predictor) -> str:
    """Describe a curve's course over the bulk of the rows, where it is well determined."""
    x = facet.x if facet.shape.kind == "date" else facet.bulk
    k, whose = most_moved(facet.at(x), predictor)
    values = facet.at(x)[:, k]
    # A cycle has no start from which it could rise or fall.
    ends = [] if facet.part else _turning_points(values)
    moves = ["rises" if step > 0 else "falls" for step in np.diff(values[ends])]
    high, low = facet.word(x[values.argmax()]), facet.word(x[values.argmin()])
    course = f"highest near {high}, lowest near {low} ({_change(np.ptp(values), predictor)})"
    if len(moves) == 1:
        change = _change(values[-1] - values[0], predictor)
        course = f"{moves[0]} ({change} from {facet.word(x[0])} to {facet.word(x[-1])})"
    elif len(moves) == 2:
        first, second = (_change(step, predictor) for step in np.diff(values[ends]))
        course = (
            f"{moves[0]} until about {facet.word(x[ends[1]])} ({first}), then {moves[1]} ({second})"
        )
    what = facet.reading or ("trend" if facet.shape.kind == "date" else "curve")
    return f"{what}{whose}: {course}"


def _turning_points(values: Floats) -> list[int]:
    """Find where a curve's stretches start and end, passing over its small wiggles."""
    least, ends, direction = _TURN * np.ptp(values), [0], 0.0
    for i in range(1, len(values)):
        step = values[i] - values[ends[-1]]
        if direction * step > 0:
            ends[-1] = i
        elif abs(step) > least:
            direction = np.sign(step)
            ends.append(i)
    return ends if direction else [0, len(values) - 1]


def _levels(facet: Facet, predictor: Predictor) -> str:
    # A rare level can be pooled with the most frequent one, which must then win the tie.
    x = np.array(sorted(facet.x, key=facet.is_pooled))
    effects, rows = facet.at(x), facet.shape.rows
    k, whose = most_moved(effects, predictor)
    values = effects[:, k]
    low, high = _short([facet.word(x[i]) for i in (values.argmin(), values.argmax())])
    count = int(np.count_nonzero(rows[:-1])) if rows else len(values)
    what = f"{count:,} {'shrunk ' * facet.shrunk}levels{' and gaps' * any(rows[-1:])}"
    if facet.part:
        what = facet.reading or f"its whole numbers as {what}"
    size, start, end = (
        _change(each, predictor) for each in (np.ptp(values), *np.quantile(values, [0.05, 0.95]))
    )
    spread = f", 90% of them between {start} and {end}" * (facet.shrunk and count > MANY_LEVELS)
    return f"{what}{whose}: from {low} up to {high} ({size}){spread}"


def _days(facet: Facet, predictor: Predictor) -> str:
    """Name the days that differ most from what the date's other parts give them."""
    effects = facet.at(facet.x)
    k, whose = most_moved(effects, predictor)
    sizes = np.abs(effects[:, k])
    days = [
        f"{facet.word(facet.x[i])} ({_change(effects[i, k], predictor)})"
        for i in np.argsort(-sizes, kind="stable")[:_MOST_DAYS]
        if sizes[i] >= sizes.max() / 3
    ]
    return f"{facet.reading} that stand out{whose}: {', '.join(days)}"


def _each_class(effects: Floats, predictor: Predictor) -> str:
    ratio = predictor.kind.ratio
    if len(effects) == 1:
        return f"{ratio or ''} {on_scale([*effects], ratio)[0]}".lstrip()
    shown = np.sort(np.argsort(-np.abs(effects), kind="stable")[:_MOST_CLASSES])
    each = [f"{_short(predictor.classes)[k + 1]} {as_ratio(effects[k])}" for k in shown]
    return f"{ratio}s {', '.join(each)}{', ...' * (len(shown) < len(effects))}"


def _change(effect: float, predictor: Predictor) -> str:
    (size,) = on_scale([effect], ratio := predictor.kind.ratio)
    return f"{ratio.split()[0]} x{' ' * size[0].isalpha()}{size}" if ratio else size


def _short(labels: list[str] | tuple[str, ...]) -> list[str]:
    return told_apart(labels, _LONGEST_LABEL)
