"""`Estimates`: how the selected columns and the covariates act, with intervals."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcdist.terms.predictor import Predictor

PRESPECIFIED, HELD_OUT, SELECTED = "prespecified", "held out", "selected"  # What a row rests on.


@dataclass(frozen=True, eq=False)
class Estimates:
    predictor: "Predictor | None" = None  # None where no joint fit was made.
    effects: list[dict[str, Any]] = field(default_factory=list)  # The JSON key of that name.
    entangled: tuple[str, ...] = ()  # The columns whose effects cannot be told apart.
    events: int | None = None
    concordance: float | None = None
