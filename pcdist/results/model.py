"""`Model`, the result of `fit`, and `TermModel`, its kind for factors, curves and families."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self, Unpack

import numpy as np

from pcdist.results import model_file
from pcdist.results.result import Result, finite
from pcdist.results.selection import Selection
from pcdist.sources.options import DataKeywords
from pcdist.storage.location import Location, Place
from pcdist.support.arrays import Floats
from pcdist.support.files import write_json
from pcdist.support.keywords import public
from pcdist.support.seam import above
from pcdist.terms.families.base import as_ratios
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import GAPS, Part, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Model(Result):
    """A linear model on the selected columns and the covariates, in the data's own units.

    Make one with `pcdist.fit`, or read one with `Model.load`. docs/models.md lists the attributes.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> pcdist.fit(X, 2 * X[:, 1] + 5).dump("model.json")
    >>> pcdist.Model.load("model.json").predict(np.ones((1, 3))).round(3).tolist()
    [7.0]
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
    # A model that was read from a file has neither of these two.
    selection: Selection | None = None
    stopped: str | None = None
    event: str | None = None  # Of a logistic model: the value whose probability it predicts.
    # Of genotypes: by name, each variant's counted allele and its other allele.
    alleles: dict[str, list[str]] | None = None
    ploidy: int = 2  # Of genotypes: the most copies of an allele that a call has.
    # With `holdout`: least squares on the rows set aside, as in `Selection`, and their number.
    confirmed: list[dict[str, Any]] | None = None
    held_out: int = 0

    @property
    def family(self) -> str:
        return "binomial" if self.method == "logistic" else "gaussian"

    @public
    def predict(
        self,
        data: Any,
        y: Any = None,
        *,
        times: Iterable[float] | None = None,
        **options: Unpack[DataKeywords],
    ) -> Floats:
        """Predict each row of `data`, which needs the model's columns and no response.

        The predictions are values of the response, or for the other families: the probability of
        `event`; a column of probabilities for each of `classes`; expected counts, which are rates
        if the data lacks the column of exposures; or risks relative to the average fitted row.
        With `times`, a Cox model gives a column for each: the chance of no event by then.

        `y` is the separate table that holds the covariates, if they are not in `data`. `options`
        say how to read, as for `pcdist.select`. Gaps follow the model's rule unless `missing` is
        given: under "drop", a row with a gap gets NaN. Genotypes that count a variant's other
        allele are turned to the allele of the model.
        """
        return above("predict")(self, data, y, {**options, "times": times})

    @property
    def _format(self) -> str:
        return model_file.PLAIN if self.alleles is None else model_file.WITH_ALLELES

    def to_dict(self) -> dict[str, Any]:
        keys = model_file.keys_of(self._format, self.confirmed is not None)
        return {"format": self._format, **{key: deepcopy(getattr(self, key)) for key in keys}}

    def dump(self, path: Place, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model as one JSON file, at a path or a URL."""
        write_json(Location.to_write(path, storage_options), self.to_dict())

    @classmethod
    def load(cls, path: Place, storage_options: Mapping[str, Any] | None = None) -> "Model":
        """Read a JSON file of `dump`, or the model in a folder of `save`, at a path or a URL."""
        file = Location.to_write(path, storage_options)
        file = file if file.is_file() or not file.is_folder() else file / "model.json"
        content = model_file.read_model(file)
        if content.pop("format") in (model_file.WITH_TERMS, model_file.WITH_PARTS):
            return _with_terms(content, file)
        return cls(**content)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TermModel(Model):
    """A model of any family, whose columns act through lines, curves or levels.

    `predictor` makes the predictions. `intercept` and `coefficients` restate its lines and levels
    as a regression table would. With more than two classes, each is a dict by class.
    """

    intercept: Any
    coefficients: dict[str, Any]
    predictor: Predictor
    exposure: str | None  # The column over which the rows counted.
    flags: str  # The explicit flags that --auto chose.
    na: list[str]  # The codes of --na and --not-na, which new rows are read with too.
    not_na: list[str]
    dates: Mapping[str, str] | None = None  # For each date, how new rows' are to be read.
    # Of a Cox model: the `cumulative` hazard of a row of risk 1 at some `times`, up to an `end`.
    hazard: dict[str, Any] | None = None
    predicts: bool = True  # False after --within or --transform, whose rows new ones are not like.

    @classmethod
    def of(cls, predictor: Predictor, **about: Any) -> Self:
        lines = [shape for shape in predictor.shapes if shape.kind == "line"]
        at_zero = predictor.intercept - sum(shape.slope * shape.centre for shape in lines)
        return cls(
            predictor=predictor,
            intercept=None
            if predictor.family == "cox" or not about.get("predicts", True)
            else _by_class(at_zero, predictor),
            coefficients={key: _by_class(b, predictor) for key, b in _coefficients(predictor)},
            means={
                shape.name: shape.centre for shape in predictor.shapes if shape.kind != "levels"
            },
            deviations={},
            method="ols" if predictor.family == "gaussian" else "likelihood",
            penalty=None,
            **about,
        )

    @property
    def family(self) -> str:
        return self.predictor.family

    @property
    def classes(self) -> list[str]:
        """The values of a response of classes. The first is the reference."""
        return list(self.predictor.classes)

    @property
    def ratios(self) -> dict[str, Any]:
        """The odds, rate or hazard ratio of each coefficient. A Gaussian model has none."""
        each = () if self.family == "gaussian" else _coefficients(self.predictor)
        return {key: _by_class(as_ratios(b), self.predictor) for key, b in each}

    @property
    def baseline(self) -> list[float]:
        """The linear predictors of a row to which no shape adds anything."""
        return self.predictor.intercept.tolist()

    @property
    def shapes(self) -> dict[str, dict[str, Any]]:
        """The line, curve or levels of each selected column and covariate."""
        return {shape.name: shape.to_dict() for shape in self.predictor.shapes}

    @property
    def _format(self) -> str:
        """The oldest format that holds this model, so that older releases read what they can."""
        parts = self.pairs or self.dates or any(s.parts or s.shrunk for s in self.predictor.shapes)
        new = parts or self.hazard or not self.predicts or self.family in ("gamma", "tweedie")
        return model_file.WITH_PARTS if new else model_file.WITH_TERMS

    @property
    def pairs(self) -> list[dict[str, Any]]:
        """What each kept pair of columns adds to the shapes, as a table over two axes."""
        return [pair.to_dict(self.predictor.names) for pair in self.predictor.pairs]


def _coefficients(predictor: Predictor) -> Iterator[tuple[str, Floats]]:
    """Yield the slope of each line, and the effect of each level and of each column's gaps."""
    for shape in predictor.shapes:
        if shape.kind == "line":
            yield shape.name, shape.slope
        elif shape.kind == "levels":
            yield from ((f"{shape.name}={label}", b) for label, b in shape.present_levels())
        if shape.indicated or (shape.rows and shape.rows[-1]):
            # A gap is set against a number's mean, or a factor's most frequent level.
            base = 0 if shape.kind == "levels" else shape.at(np.array([shape.centre]))[0]
            yield f"{shape.name}={GAPS}", shape.gap - base


def _by_class(values: Floats, predictor: Predictor) -> Any:
    numbers = [finite(value) for value in values]
    return dict(zip(predictor.classes[1:], numbers, strict=True)) if numbers[1:] else numbers[0]


def _with_terms(content: dict[str, Any], file: Location) -> TermModel:
    """Make the model of a checked file, whose coefficients must be those that its shapes give."""
    names, shapes = [*content["selected"], *content["covariates"]], content.pop("shapes")
    predictor = Predictor(
        content.pop("family"),
        tuple(content.pop("classes")),
        np.array(content.pop("baseline"), np.float64),
        tuple(Shape.from_dict(name, shapes[name]) for name in names),
        tuple(Part.from_dict(pair, names) for pair in content.pop("pairs", ())),
    )
    stated = {key: content.pop(key) for key in ("intercept", "coefficients", "ratios")}
    model = TermModel.of(predictor, **content)
    for key in ("intercept", "coefficients"):
        if stated[key] != getattr(model, key):
            raise model_file.damaged(file, key)
    return model
