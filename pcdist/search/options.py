"""The options that say how columns are tested."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypedDict

from pcdist.errors import PcdistError, require_among
from pcdist.support.options import option

RULES = ("stable", "pcalg", "ranked")
METHODS = ("auto", "enumerate")


class TestKeywords(TypedDict, total=False):
    """The keywords that say how columns are tested, apart from alpha."""

    rule: str
    max_order: int | None
    refine: bool
    refine_alpha: float | None
    robust: bool
    fdr: float | None
    anytime: bool
    min_gain: float | None
    holdout: float | None


def require_share(name: str, value: object) -> None:
    """Refuse a level or a share that does not lie strictly between 0 and 1."""
    if not isinstance(value, Real) or not 1e-300 <= float(value) < 1:
        raise PcdistError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


@dataclass(frozen=True)
class SearchOptions:
    alpha: float = option("Level of each test.  [default: 0.05]", "A", float, default=0.05)
    rule: str = option(
        "stable: the paper's algorithm. pcalg: as in R. ranked: for close columns.  "
        "[default: stable]",
        RULES,
        default="stable",
    )
    max_order: int | None = option("Condition on at most K columns.", "K", int)
    search: str = option(
        "Prove where possible, or visit every set. The answer is the same.  [default: auto]",
        METHODS,
        default="auto",
    )
    tolerance: float = 1e-9  # For a population covariance: the |r| that counts as zero.
    # False skips the work that only the kept columns' smallest statistics need.
    statistics: bool = True
    refine: bool = option(
        "Go on until each kept column matters given the rest, and no other adds anything.",
        default=False,
    )
    refine_alpha: float | None = option(
        "Level of refining's tests.  [default: 0.05 / columns]", "A", float
    )
    robust: bool = option(
        "Refine with tests that allow for unequal scales and rare events.", default=False
    )
    fdr: float | None = option(
        "Refine, and keep as many columns as a false discovery rate of Q allows.", "Q", float
    )
    anytime: bool = option(
        "Refine with a cutoff that holds however often you look at growing data.", default=False
    )
    min_gain: float | None = option(
        "Refine, and keep only columns that add this share of the response's variance.",
        "SHARE",
        float,
    )
    holdout: float | None = option(
        "Set this share of the rows aside, for valid p-values and intervals.", "SHARE", float
    )

    def __post_init__(self) -> None:
        for name in ("refine", "robust", "anytime"):
            if getattr(self, name) not in (True, False):
                raise PcdistError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        optional = ("refine_alpha", "fdr", "min_gain", "holdout")
        for name in ("alpha", "tolerance", *(n for n in optional if getattr(self, n) is not None)):
            require_share(name, getattr(self, name))
        implied = self.robust or self.fdr or self.anytime or self.min_gain
        object.__setattr__(self, "refine", bool(self.refine or implied))
        if self.fdr is not None and self.refine_alpha is not None:
            raise PcdistError("--fdr and --refine-alpha both set the level of refining. Give one.")
        require_among("rule", self.rule, RULES)
        require_among("search", self.search, METHODS)
        order = self.max_order
        if order is not None and (not isinstance(order, Integral) or order < 0):
            raise PcdistError(f"max_order must be a whole number, 0 or more, not {order!r}.")

    @property
    def sequential(self) -> bool:
        """Whether a removed column leaves the conditioning sets within its order."""
        return self.rule != "stable"

    def level(self, p: int) -> float:
        """Return the level of refining's tests among p candidates, if `fdr` does not set it."""
        return 0.05 / p if self.refine_alpha is None else float(self.refine_alpha)

    def last_order(self) -> float:
        return math.inf if self.max_order is None else self.max_order


def refuse_anytime_window(options: SearchOptions, window: int | None) -> None:
    if options.anytime and window is not None:
        raise PcdistError(
            "--anytime holds as rows are added, and --window also forgets them: over ever new "
            "windows, every cutoff is passed by chance at last. Leave one of the two out."
        )
