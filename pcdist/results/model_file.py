"""The formats of a model's JSON file, and the checks that a file passes before it is used."""

import json
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from pcdist.errors import PcdistError
from pcdist.sources.options import FAMILIES, MISSING_RULES
from pcdist.storage.location import Location
from pcdist.terms.calendar import READINGS

METHODS = ("ols", "lasso", "adaptive", "logistic")
PLAIN = "pcdist-model-1"
# A release that knows only the first format would ignore the alleles, and predict wrongly.
WITH_ALLELES = "pcdist-model-2"
WITH_TERMS = "pcdist-model-3"
WITH_PARTS = "pcdist-model-4"  # It adds dates, codes, pairs, two families and Cox's hazard.

Check = Callable[[Any], bool]


def read_model(file: Location) -> dict[str, Any]:
    """Return the format of a model file and the keys that it has, all of them checked."""
    try:
        with file.open() as stream:
            opening = stream.read(64)  # Data named here by mistake can be of any size.
            content = json.loads(opening + stream.read()) if b"{" in opening else None
    except PcdistError:
        raise
    except OSError as error:
        raise PcdistError(f"Cannot read the model {file}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        content = None
    written = content.get("format") if isinstance(content, dict) else None
    if not isinstance(content, dict) or not str(written).startswith("pcdist-model-"):
        raise PcdistError(f"{file} is not a model. Make one with `pcdist fit DATA -o FILE`.")
    if str(written) not in _FORMATS:
        raise PcdistError(f"{file} has the format {written}. Upgrade pcdist to read it.")
    content.setdefault("event", None)
    checks = keys_of(content["format"], "confirmed" in content)
    between = _fault_of_terms if written in (WITH_TERMS, WITH_PARTS) else _fault_of_plain
    if fault := _first_wrong(content, checks) or between(content):
        raise damaged(file, fault)
    return {key: content[key] for key in ("format", *checks)}


def keys_of(written: str, confirmed: bool) -> dict[str, Check]:
    """Return the keys of a format, each with its check."""
    return _FORMATS[written] | (_OF_HOLDOUT if confirmed else {})


def damaged(file: Location, key: str) -> PcdistError:
    return PcdistError(f"{file} is damaged: its '{key}' is absent or wrong. Fit again.")


def _first_wrong(content: Mapping[str, Any], checks: Mapping[str, Check]) -> str | None:
    wrong = (key for key, check in checks.items() if key not in content or not check(content[key]))
    return next(wrong, None)


def _number(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else _whole(value)


def _whole(value: Any) -> bool:
    return type(value) is int and abs(value) < 2**63


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _flag(value: Any) -> bool:
    return isinstance(value, bool)


def _list(check: Check, length: int | None = None) -> Check:
    return lambda value: (
        isinstance(value, list) and length in (None, len(value)) and all(map(check, value))
    )


def _rising(value: Any) -> bool:
    return _list(_number)(value) and all(a < b for a, b in pairwise(value))


def _by_name(check: Check) -> Check:
    return lambda value: isinstance(value, dict) and all(map(check, value.values()))


def _optional(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _object(checks: Mapping[str, Check]) -> Check:
    return lambda value: (
        isinstance(value, dict)
        and value.keys() == checks.keys()
        and not _first_wrong(value, checks)
    )


def _or_by_class(check: Check) -> Check:
    return lambda value: check(value) or _by_name(check)(value)


_texts = _list(_text)
_NAMES: dict[str, Check] = {"response": _text, "selected": _texts, "covariates": _texts}
_SCORES: dict[str, Check] = {
    "n": _whole,
    "p": _whole,
    "alpha": _number,
    "rule": _text,
    "r2": _number,
    "cv_error": _optional(_number),
    "cv_r2": _optional(_number),
}
_READING: dict[str, Check] = {
    "missing": MISSING_RULES.__contains__,
    "codings": _by_name(lambda labels: _texts(labels) and len(labels) > 1),
    "width": _optional(_whole),
    "warnings": _texts,
    "event": _optional(_text),
}
_LINEAR: dict[str, Check] = {
    "intercept": _optional(_number),
    "coefficients": _by_name(_number),
    "means": _optional(_by_name(_number)),
    "deviations": _by_name(_number),
    "method": METHODS.__contains__,
    "penalty": _optional(_number),
}
_ALLELES: dict[str, Check] = {
    "alleles": _by_name(_list(_text, 2)),
    "ploidy": lambda value: _whole(value) and value > 0,
}
_FORMATS: dict[str, dict[str, Check]] = {
    PLAIN: _NAMES | _LINEAR | _SCORES | _READING,
    WITH_ALLELES: _NAMES | _LINEAR | _SCORES | _READING | _ALLELES,
    WITH_TERMS: {
        **_NAMES,
        "family": FAMILIES.__contains__,
        "classes": _texts,
        "exposure": _optional(_text),
        "intercept": _optional(_or_by_class(_number)),
        "coefficients": _by_name(_or_by_class(_number)),
        "ratios": _by_name(_or_by_class(_optional(_number))),
        "baseline": _list(_number),
        "shapes": _by_name(lambda value: isinstance(value, dict)),
        "flags": _text,
        **_SCORES,
        **_READING,
        "codings": _by_name(lambda labels: _texts(labels) and len(labels) > 0),
        "na": _texts,
        "not_na": _texts,
        **_ALLELES,
        "alleles": _optional(_ALLELES["alleles"]),
    },
}
_FORMATS[WITH_PARTS] = _FORMATS[WITH_TERMS] | {
    "dates": _optional(_by_name(_text)),
    "predicts": _flag,
    "hazard": _optional(
        lambda own: (
            _object({"times": _rising, "cumulative": _list(_number), "end": _number})(own)
            and len(own["times"]) == len(own["cumulative"])
        )
    ),
    "pairs": _list(lambda value: isinstance(value, dict)),
}
# Prediction does not need these, so a release that ignores them still reads the file rightly.
_OF_HOLDOUT: dict[str, Check] = {
    "confirmed": _list(
        _object(
            {
                "name": _text,
                **dict.fromkeys(("p_value", "effect", "low", "high"), _optional(_number)),
            }
        )
    ),
    "held_out": _whole,
}


def _fault_of_plain(content: Mapping[str, Any]) -> str | None:
    """Find the first key of a linear model that disagrees with the others."""
    names = sorted([*content["selected"], *content["covariates"]])
    if (content["means"] is None) != (content["intercept"] is None):
        return "means"
    given = (key for key in ("coefficients", "means", "deviations") if content[key] is not None)
    return next((key for key in given if sorted(content[key]) != names), None)


def _fault_of_terms(content: Mapping[str, Any]) -> str | None:
    """Find the first key of a model of terms that disagrees with the others."""
    family, classes, shapes = content["family"], content["classes"], content["shapes"]
    expected = {"binomial": 2, "multinomial": max(len(classes), 3)}.get(family, 0)
    if not len(classes) == len(set(classes)) == expected:
        return "classes"
    if content["exposure"] is not None and family not in ("poisson", "gamma", "tweedie"):
        return "exposure"
    if len(content["baseline"]) != (width := max(len(classes) - 1, 1)):
        return "baseline"
    if sorted(shapes) != sorted([*content["selected"], *content["covariates"]]):
        return "shapes"
    codings = content["codings"]
    sound = all(_is_shape(shape, codings.get(name, []), width) for name, shape in shapes.items())
    if not all(_is_part(pair, width, list(shapes)) for pair in content.get("pairs", ())):
        return "pairs"
    return None if sound else "shapes"


def _is_part(part: Any, width: int, columns: list[str] | None = None) -> bool:
    """Check a table over one axis, or with the names of `columns` over two."""
    axis: dict[str, Check] = {
        **({"column": columns.__contains__} if columns is not None else {}),
        "reading": lambda value: _text(value) and (not value or value in READINGS),
        "marks": _optional(_rising),
        "slots": _optional(_list(lambda value: _whole(value) and value >= 0)),
    }
    axes, values = _list(_object(axis), 1 if columns is None else 2), _list(_list(_number, width))
    if not _object({"part": _text, "axes": axes, "values": values})(part):
        return False
    sizes = []
    for slots, marks in ((own["slots"], own["marks"]) for own in part["axes"]):
        if slots is None:
            sizes.append(len(marks) + 1 if marks and marks[1:] else -1)
        else:
            sizes.append(
                max(slots) + 1
                if slots[1:] and (marks is None or len(marks) == len(slots) - 2)
                else -1
            )
    return min(sizes) > 0 and math.prod(sizes) == len(part["values"])


def _is_shape(shape: Mapping[str, Any], labels: list[str], width: int) -> bool:
    """Check a shape whose column has these labels, in a model with `width` linear predictors."""
    effect, kind, count = _list(_number, width), shape.get("kind"), len(labels)
    common: dict[str, Check] = {
        "kind": _text,
        "gap": effect,
        "labels": lambda own: own == labels,
        **({"shrunk": _flag} if "shrunk" in shape else {}),
        **({"parts": _list(lambda part: _is_part(part, width))} if "parts" in shape else {}),
    }
    if kind == "levels":
        own = {"rows": _list(_whole, count + 1), "pooled": _list(_flag, count + 1), "other": effect}
        return count > 0 and _object({**common, **own, "values": _list(effect, count)})(shape)
    own = {"slope": effect, "centre": _number, "ends": _list(_number, 2), "indicated": _flag}
    if not _object({**common, **own, "knots": _rising, "values": _list(effect)})(shape):
        return False
    knots, (low, high) = shape["knots"], shape["ends"]
    sound = len(knots) == len(shape["values"]) and count in (0, 2) and (low <= high or not knots)
    return sound and kind in ("curve" if knots else "line", "date", "codes")
