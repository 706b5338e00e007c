"""`Model`: a fitted linear model, and its JSON file."""

import json
import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from pcdist.errors import PcdistError
from pcdist.results.result import Result
from pcdist.results.selection import Selection
from pcdist.sources.options import MISSING_RULES, DataKeywords
from pcdist.support.arrays import Floats
from pcdist.support.files import write_json
from pcdist.support.keywords import public
from pcdist.support.seam import above

METHODS = ("ols", "lasso", "adaptive", "logistic")
FORMAT = "pcdist-model-1"


@dataclass(frozen=True, eq=False, repr=False)
class Model(Result):
    """A linear model on the selected columns and the covariates, in the data's own units.

    Make one with `pcdist.fit`, or read one with `Model.load`. docs/models.md lists the attributes.
    """

    response: str
    selected: list[str]
    covariates: list[str]
    intercept: float | None  # None, like `means`, for moments without means.
    coefficients: dict[str, float]
    means: dict[str, float] | None
    deviations: dict[str, float]
    method: str
    penalty: float | None
    n: int
    p: int
    alpha: float
    rule: str
    r2: float
    cv_error: float | None
    cv_r2: float | None
    missing: str
    codings: dict[str, list[str]]
    width: int | None  # The number of columns, where they were named by position.
    warnings: list[str] = field(default_factory=list)
    selection: Selection | None = None  # A file does not keep it,
    stopped: str | None = None  # nor this.
    event: str | None = None  # Of a logistic model: the value whose probability it predicts.

    @public
    def predict(self, data: Any, y: Any = None, **options: Unpack[DataKeywords]) -> Floats:
        """One prediction for each row of `data`, which needs the model's columns and no response.

        A logistic model predicts the probability of `event`.

        `y` is the separate table that holds the covariates, if they are not in `data`. `options`
        say how to read, as for `pcdist.select`. A row with a missing value gets NaN, unless
        `missing`, which defaults to the model's, is "mean" or "error".
        """
        return above("predict")(self, data, y, options)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **{key: deepcopy(getattr(self, key)) for key in _CHECKS}}

    def dump(self, path: str | Path) -> None:
        """Write the model as one JSON file."""
        write_json(Path(path), self.to_dict())

    @classmethod
    def load(cls, path: str | Path) -> "Model":
        """Read a JSON file of `dump`, or the model in a folder of `save`."""
        file = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
        try:
            with file.open("rb") as stream:
                opening = stream.read(64)  # Data named here by mistake can be of any size.
                content = json.loads(opening + stream.read()) if b"{" in opening else None
        except OSError as error:
            raise PcdistError(f"Cannot read the model {file}: {error.strerror}.") from None
        except (ValueError, RecursionError):
            content = None
        written = content.get("format") if isinstance(content, dict) else None
        if not isinstance(content, dict) or not str(written).startswith("pcdist-model-"):
            raise PcdistError(f"{file} is not a model. Make one with `pcdist fit DATA -o FILE`.")
        if written != FORMAT:
            raise PcdistError(f"{file} has the format {written}. Upgrade pcdist to read it.")
        content.setdefault("event", None)
        if fault := _fault(content):
            raise PcdistError(f"{file} is damaged: its '{fault}' is absent or wrong. Fit again.")
        return cls(**{key: content[key] for key in _CHECKS})


Check = Callable[[Any], bool]


def _number(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else _whole(value)


def _whole(value: Any) -> bool:
    return type(value) is int and abs(value) < 2**63


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _texts(value: Any) -> bool:
    return isinstance(value, list) and all(map(_text, value))


def _by_name(check: Check) -> Check:
    return lambda value: isinstance(value, dict) and all(map(check, value.values()))


def _optional(check: Check) -> Check:
    return lambda value: value is None or check(value)


_CHECKS: dict[str, Check] = {
    "response": _text,
    "selected": _texts,
    "covariates": _texts,
    "intercept": _optional(_number),
    "coefficients": _by_name(_number),
    "means": _optional(_by_name(_number)),
    "deviations": _by_name(_number),
    "method": METHODS.__contains__,
    "penalty": _optional(_number),
    "n": _whole,
    "p": _whole,
    "alpha": _number,
    "rule": _text,
    "r2": _number,
    "cv_error": _optional(_number),
    "cv_r2": _optional(_number),
    "missing": MISSING_RULES.__contains__,
    "codings": _by_name(lambda labels: _texts(labels) and len(labels) > 1),
    "width": _optional(_whole),
    "warnings": _texts,
    "event": _optional(_text),
}


def _fault(content: dict[str, Any]) -> str | None:
    """The first key that does not hold what it should."""
    for key, check in _CHECKS.items():
        if key not in content or not check(content[key]):
            return key
    names = sorted([*content["selected"], *content["covariates"]])
    if (content["means"] is None) != (content["intercept"] is None):
        return "means"
    for key in ("coefficients", "means", "deviations"):
        if content[key] is not None and sorted(content[key]) != names:
            return key
    return None
