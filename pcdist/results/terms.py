"""`TermSelection`: the result of a run with factors, gaps, curves or a family."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdist.refining.check import Effects
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.refine import Refinement
from pcdist.results.result import finite
from pcdist.results.selection import Selection
from pcdist.support.arrays import Floats
from pcdist.terms.basis import FEWEST_ROWS, Basis
from pcdist.terms.families import Family
from pcdist.terms.predictor import Predictor
from pcdist.terms.prices import as_z
from pcdist.terms.refine import Certified
from pcdist.terms.shapes import Shape, columns_of

RATIOS = {
    "binomial": "odds ratio",
    "multinomial": "odds ratio",
    "poisson": "rate ratio",
    "cox": "hazard ratio",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TermSelection(Selection):
    """A refined selection whose columns enter as lines, curves or levels.

    The search of PC-simple saw the numbers alone, and for a family other than the Gaussian nothing.
    """

    certified: Certified
    predictor: Predictor
    flags: str = ""  # The explicit flags that --auto chose.
    reason: str = ""  # Why it chose this family.
    rare: tuple[str, ...] = ()  # Those of `constants` that are so as their rare labels are pooled.

    @property
    def family(self) -> str:
        return self.predictor.family

    @property
    def shapes(self) -> dict[str, dict[str, Any]]:
        """For each selected column, its line, curve or levels given the others."""
        return {shape.name: shape.to_dict() for shape in self.predictor.shapes[: len(self.kept)]}

    @property
    def effects(self) -> dict[str, float]:
        """The slope, for one standard deviation, of each selected column that has a single one."""
        return {name: slope for name, slope in super().effects.items() if math.isfinite(slope)}

    @property
    def ratios(self) -> dict[str, Any]:
        """The odds, rate or hazard ratio for one unit of each line, or for each level of a factor.

        A level is set against the most frequent one. With classes, each is one for each class
        against the first.
        """
        shapes = self.predictor.shapes[: len(self.kept)] if self.family in RATIOS else ()
        return {shape.name: self._ratio(shape) for shape in shapes if shape.kind != "curve"}

    def _ratio(self, shape: Shape) -> Any:
        def of(effect: Floats) -> Any:
            with np.errstate(over="ignore"):
                ratios = [finite(each) for each in np.exp(effect)]
            classes = self.predictor.classes[1:]
            return ratios[0] if len(ratios) == 1 else dict(zip(classes, ratios, strict=True))

        if shape.kind == "line":
            return of(shape.slope)
        # A level that other columns determine has no effect of its own to tell.
        told = shape.values.any(axis=1) | np.array(shape.pooled[:-1])
        told |= np.arange(len(told)) == np.argmax(shape.rows)
        each = zip(shape.labels, shape.values, shape.rows, told, strict=False)
        return {label: of(value) if own else None for label, value, rows, own in each if rows}

    @property
    def set_aside(self) -> list[dict[str, str]]:
        """Every column of the data that was not tested, with the reason."""
        rare = f"a column with no two labels of {FEWEST_ROWS} rows"
        same = [(n, rare if n in self.rare else "a constant column") for n in self.constants]
        return [{"name": name, "reason": why} for name, why in (*self.unread, *same)]

    def bracket(self) -> tuple[Floats, Floats]:
        return self.certified.z, self.certified.z

    def to_dict(self) -> dict[str, Any]:
        certified, content = self.certified, super().to_dict()
        shapes, ratios = self.shapes, self.ratios
        for entry, evidence in zip(content["kept"], certified.evidence, strict=True):
            entry |= {
                "effect": finite(entry["effect"]),
                "freedom": evidence.freedom,
                "statistic": evidence.statistic,
                "price": evidence.price,
                "ratio": ratios.get(entry["name"]),
                "shape": shapes[entry["name"]],
            }
            if "z_sandwich" in entry:
                entry["z_sandwich"] = finite(entry["z_sandwich"])
        return content | {
            "classes": list(self.predictor.classes),
            "dispersion": certified.dispersion,
            "separated": self.separated,
            "flags": self.flags,
        }

    @property
    def classes(self) -> list[str]:
        return list(self.predictor.classes)

    @property
    def dispersion(self) -> float:
        return self.certified.dispersion

    @property
    def separated(self) -> list[str]:
        """The columns that have no finite best coefficient, so that a penalty holds theirs."""
        return self._named([j for j in self.certified.separated if j < self.p])


def as_refinement(
    certified: Certified, basis: Basis, family: Family, cutoffs: Cutoffs
) -> Refinement:
    """Describe certified terms in the form that every refined selection has."""
    kept, tests, null = columns_of(certified.kept), certified.evidence, certified.null_deviance
    freedom = np.array([each.freedom for each in tests], np.int64)
    slopes = np.array(
        [certified.coefficients.get(j, np.zeros((1, 1)))[0, 0] for j in kept.tolist()]
    )
    if family.name == "gaussian":  # In the deviations that the covariates leave.
        slopes *= certified.spreads * np.sqrt((cutoffs.n or 0) / null)
    slopes[(freedom != 1) | np.isin(kept, list(basis.slots))] = np.nan
    gains = np.array([each.gain / null for each in tests])
    sandwich = np.array([each.sandwich for each in tests], np.float64)
    return Refinement(
        kept,
        cutoffs.z(len(kept)),
        certified.z[kept],
        Effects(slopes, 1 - certified.deviance / null, gains),
        {},
        certified.stand_ins,
        None if np.isnan(sandwich).all() else as_z(sandwich, freedom),
        certified.groups,
        certified.barred,
    )
