"""What to search for."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from pcdist.errors import PcdistError

RULES = ("stable", "pcalg", "ranked")
METHODS = ("auto", "enumerate")


@dataclass(frozen=True)
class SearchOptions:
    alpha: float = 0.05
    rule: str = "stable"
    max_order: int | None = None
    search: str = "auto"
    tolerance: float = 1e-9  # For a population covariance: the |r| that counts as zero.
    # False skips the work that only the kept columns' smallest statistics need.
    statistics: bool = True
    refine: bool = False
    refine_alpha: float | None = None  # None: 0.05 / p.
    robust: bool = False

    def __post_init__(self) -> None:
        for name in ("refine", "robust"):
            if getattr(self, name) not in (True, False):
                raise PcdistError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        object.__setattr__(self, "refine", bool(self.refine or self.robust))
        for name in ("alpha", "tolerance", *["refine_alpha"] * (self.refine_alpha is not None)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 1e-300 <= float(value) < 1:
                raise PcdistError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
        for name, known in (("rule", RULES), ("search", METHODS)):
            if getattr(self, name) not in known:
                raise PcdistError(
                    f"{name} must be one of {', '.join(known)}; not {getattr(self, name)!r}."
                )
        order = self.max_order
        if order is not None and (not isinstance(order, Integral) or order < 0):
            raise PcdistError(f"max_order must be a whole number, 0 or more, not {order!r}.")

    @property
    def sequential(self) -> bool:
        """Whether a removed column leaves the conditioning sets within its order."""
        return self.rule != "stable"

    def level(self, p: int) -> float:
        """Of the tests given all other kept columns, among p candidates."""
        return 0.05 / p if self.refine_alpha is None else float(self.refine_alpha)

    def last_order(self) -> float:
        return math.inf if self.max_order is None else self.max_order
