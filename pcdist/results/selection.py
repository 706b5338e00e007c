"""`Selection`: the result of one run."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pcdist.refining.check import Check, Effects
from pcdist.refining.confirm import Confirmation
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.refine import KeptColumn, Refinement
from pcdist.results.estimates import Estimates
from pcdist.results.pickles import brought_up_to_date
from pcdist.results.result import Result, finite
from pcdist.search.driver import Findings
from pcdist.search.fisher import Fisher, cutoff_at, p_value
from pcdist.search.options import SearchOptions
from pcdist.sources.base.variants import Variants
from pcdist.support.arrays import Floats, Index
from pcdist.support.seam import above

if TYPE_CHECKING:
    import pandas as pd

    from pcdist.terms.predictor import Predictor


class Lost(NamedTuple):
    """A variant that is significant in a study's summary statistics, and could not be used."""

    name: str
    reason: str
    z: float  # Its size alone, as its allele may be unknown. It is infinite for a p-value of 0.
    near: tuple[str, ...]  # The kept variants that may only stand for it.


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """The columns that stay associated with the response, and why each other one left.

    docs/reference.md lists the public attributes. The others are internal.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(500, 4))
    >>> result = pcdist.select(X[:, :3], 2 * X[:, 1] + X[:, 3], fdr=0.05, holdout=0.2)
    >>> result.selected, result.n, result.held_out
    (['x1'], 400, 100)
    >>> result.confirmed[0]["low"] < 2 < result.confirmed[0]["high"]
    True
    """

    names: Sequence[str]
    response: str
    n: int | None
    options: SearchOptions
    test: Fisher
    with_y: Floats  # Each column's correlation with the response, given the covariates.
    survivors: Index
    searched: Findings  # Over the survivors.
    covariates: tuple[str, ...] = ()
    population: bool = False
    rows_dropped: int = 0
    constants: list[str] = field(default_factory=list)
    removed_each_other: list[list[str]] = field(default_factory=list)
    determine_response: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    variants: Variants | None = None
    inconsistent: Sequence[str] = ()
    refinement: Refinement | None = None
    joint: Effects | None = None
    check: Check | None = None
    inflation: float | None = None
    unread: tuple[tuple[str, str], ...] = ()  # The columns that were no candidates, and why.
    confirmation: Confirmation | None = None
    family: str = "gaussian"
    has_terms: bool = False  # Whether columns could enter as more than lines, or for a family.
    flags: str = ""  # The explicit flags that --auto chose.
    reason: str = ""  # Why it chose this family.
    reached: Index | None = None  # The columns that refining had come to, if it was stopped.
    losses: tuple[Lost, ...] | None = None  # None unless it is made from summary statistics.
    # How the columns act, or a function that works that out when it is first wanted.
    estimates: Estimates | Callable[[], Estimates] = Estimates

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "estimates": self.described}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(brought_up_to_date(state))

    @cached_property
    def described(self) -> Estimates:
        return self.estimates() if callable(self.estimates) else self.estimates

    @property
    def predictor(self) -> "Predictor | None":
        return self.described.predictor

    @cached_property
    def marginal(self) -> Floats:
        """Each column's statistic at order 0. Its logarithms cost more than a small search."""
        return self.test.given(0, self.with_y)

    @cached_property
    def found(self) -> Findings:
        """The search's findings, renumbered from the survivors to all candidates."""
        search, survivors, place = self.searched, self.survivors, self.survivors.tolist()
        whole = Findings.start(self.marginal)
        whole.removed_at[:] = 0
        for name in ("statistic", "lower", "removed_at"):
            getattr(whole, name)[survivors] = getattr(search, name)
        return replace(
            search,
            statistic=whole.statistic,
            lower=whole.lower,
            removed_at=whole.removed_at,
            proved=survivors[search.proved],
            witnesses={place[j]: tuple(place[i] for i in s) for j, s in search.witnesses.items()},
            aliases={place[late]: place[first] for late, first in search.aliases.items()},
        )

    @property
    def kept(self) -> Index:
        if self.refinement is not None:
            return self.refinement.kept
        return self.survivors[self.searched.active] if self.reached is None else self.reached

    @property
    def indices(self) -> list[int]:
        """Positions of the selected columns among the candidates."""
        return self.kept.tolist()

    @property
    def selected(self) -> list[str]:
        """Names of the selected columns, in column order."""
        return self.named(self.indices)

    @property
    def p(self) -> int:
        return len(self.names)

    @property
    def alpha(self) -> float:
        return float(self.options.alpha)

    @property
    def rule(self) -> str:
        return self.options.rule

    @property
    def fdr(self) -> float | None:
        return self.options.fdr and float(self.options.fdr)

    @property
    def anytime(self) -> bool:
        return bool(self.options.anytime)

    @property
    def min_gain(self) -> float | None:
        return self.options.min_gain and float(self.options.min_gain)

    @property
    def cutoff(self) -> float:
        """A test rejects when its statistic exceeds this."""
        return self.options.tolerance if self.population else cutoff_at(self.alpha)

    @property
    def level(self) -> float | None:
        """The level of the tests that decided: refining's if it ran, and else `alpha`."""
        if self.population:
            return None
        if self.refinement is None:
            return self.alpha
        return Cutoffs(self.options, self.p, self.n).level(len(self.kept))

    @property
    def sizes(self) -> list[int]:
        """The size of the active set after each finished order."""
        return [len(self._active_after(order)) for order in range(self.found.orders)]

    @property
    def active_sets(self) -> list[list[str]]:
        """The active set after each finished order."""
        return [self.named(self._active_after(k).tolist()) for k in range(self.found.orders)]

    @property
    def stopped(self) -> str | None:
        """What ended the search before `m_reach`, if anything did."""
        return self.searched.stopped

    @property
    def m_reach(self) -> int | None:
        """The paper's stopping step, if it was reached."""
        return None if self.stopped else self.searched.orders

    @property
    def complete(self) -> bool:
        """False if a limit came first. Unrefined, `selected` is then a superset of the answer."""
        return self.refinement is not None or self.stopped in (None, "sample_size")

    @property
    def undecided(self) -> list[str]:
        """The selected columns that the rest of the search could still remove."""
        if self.complete or self.reached is not None:
            return self.selected * (not self.complete)
        return self.named(self.found.undecided.tolist())

    @property
    def aliases(self) -> dict[str, list[str]]:
        """For each column with later exact copies, those copies."""
        copies: dict[str, list[str]] = {}
        for pair in sorted(self.searched.aliases.items()):
            late, first = self.named(self.survivors[list(pair)].tolist())
            copies.setdefault(first, []).append(late)
        return copies

    @property
    def effects(self) -> dict[str, float]:
        """The slope, for one standard deviation, of each selected column that has a single one."""
        slopes = zip(self.selected, self.joint.slopes.tolist() if self.joint else [], strict=False)
        return {name: slope for name, slope in slopes if slope == slope}

    def effects_table(self) -> "pd.DataFrame":
        """Return effects.csv: each line and level, with its interval and what it rests on."""
        import pandas as pd

        return pd.DataFrame(above("effects_table")(self))

    def curves_table(self) -> "pd.DataFrame":
        """Return curves.csv: each curve at its knots, against its mean, with its 95% band."""
        import pandas as pd

        return pd.DataFrame(above("curves_table")(self))

    @property
    def by_terms(self) -> bool:
        """Whether refining with terms decided, so that the search was only its start."""
        return self.has_terms and self.refinement is not None

    @property
    def shows_effects(self) -> bool:
        """Whether its text has a table of effects. Other plain runs then need no joint fit."""
        return bool(self.by_terms or self.covariates or self.confirmation)

    @property
    def entangled(self) -> list[str]:
        """The kept columns and covariates that others determine, wholly or in some levels."""
        return list(self.described.entangled)

    @cached_property
    def kept_tests(self) -> dict[str, KeptColumn]:
        """Each selected column's test given the others, on the chi-square scale."""
        cutoff, z = (self.refinement or self).cutoff, self.bracket()[1]
        tests = (self.refinement and self.refinement.tests) or [
            KeptColumn(z[j] ** 2, cutoff**2, alone=self.with_y[j] ** 2) for j in self.indices
        ]
        return dict(zip(self.selected, tests, strict=True))

    @property
    def lost(self) -> list[dict[str, Any]]:
        """The significant variants that could not be used, strongest first."""
        return [{**e._asdict(), "z": finite(e.z), "near": list(e.near)} for e in self.losses or ()]

    @property
    def near_lost(self) -> dict[str, list[str]]:
        """For each selected variant that lies near lost ones, their names, strongest first."""
        near: dict[str, list[str]] = {}
        for each in self.losses or ():
            for name in each.near:
                near.setdefault(name, []).append(each.name)
        return near

    @property
    def shapes(self) -> dict[str, dict[str, Any]]:
        """For each selected column, its line, curve or levels given the others."""
        shapes = self.predictor.shapes[: len(self.kept)] if self.predictor else ()
        return {shape.name: shape.to_dict() for shape in shapes}

    @property
    def ratios(self) -> dict[str, Any]:
        """The odds, rate or hazard ratio for one unit of each line, or for each level of a factor.

        A level is set against its factor's baseline. With classes, there is one for each class.
        """
        return self.predictor.ratios(len(self.kept)) if self.predictor else {}

    @property
    def classes(self) -> list[str]:
        return list(self.predictor.classes) if self.has_terms and self.predictor else []

    @property
    def events(self) -> int | None:
        return self.described.events if self.has_terms else None

    @property
    def concordance(self) -> float | None:
        return self.described.concordance if self.has_terms else None

    @property
    def dispersion(self) -> float:
        return self.refinement.dispersion if self.refinement else 1.0

    @property
    def separated(self) -> list[str]:
        """The columns that have no finite best coefficient, so that a penalty holds theirs."""
        return self.named(
            [j for j in (self.refinement.separated if self.refinement else ()) if j < self.p]
        )

    @property
    def pairs(self) -> list[dict[str, Any]]:
        """The kept pairs of columns, the strongest first."""
        pairs = self.refinement.pairs if self.refinement else ()
        return [asdict(pair) | {"columns": self.named(pair.columns)} for pair in pairs]

    @cached_property
    def paired(self) -> set[str]:
        """The columns and covariates that are in a kept pair."""
        return {name for pair in self.pairs for name in pair["columns"]}

    @property
    def screened(self) -> str | None:
        """Which pairs were screened and how, if any were."""
        return (self.refinement and self.refinement.screened) or None

    @property
    def held_out_rows(self) -> Index | None:
        """The numbers of the rows that `holdout` set aside, counting from 0."""
        return self.confirmation.rows if self.confirmation else None

    @property
    def gains(self) -> dict[str, float]:
        """The share of the response's variance that is lost without each selected column."""
        gains = self.joint.gains if self.joint else None
        return {} if gains is None else dict(zip(self.selected, gains.tolist(), strict=True))

    @property
    def r2(self) -> float | None:
        """The share of the response's variance, after the covariates, that `selected` explains."""
        return self.joint.r2 if self.joint else None

    @property
    def refined(self) -> dict[str, Any] | None:
        """PC-simple's set (`start`), what refining `added` and `removed`, and its `cutoff`."""
        if self.refinement is None:
            return None
        start = self.survivors[self.searched.active]
        return {
            "start": self.named(start.tolist()),
            "added": self.named(np.setdiff1d(self.kept, start).tolist()),
            "removed": self.named(np.setdiff1d(start, self.kept).tolist()),
            "cutoff": self.refinement.cutoff,
        }

    @property
    def stand_ins(self) -> dict[str, list[dict[str, Any]]]:
        """For each refined column, those that the data cannot tell from it, and itself."""
        sets = self.refinement.stand_ins if self.refinement else []
        return {
            name: self._listed(columns, "weight", weights)
            for name, (columns, weights) in zip(self.selected, sets, strict=False)
        }

    @property
    def confirmed(self) -> list[dict[str, Any]] | None:
        """With `holdout`, each selected column's `p_value`, `effect`, `low` and `high`.

        They come from the rows set aside alone. The effect and its 95% interval are in the data's
        own units, given the other selected columns and the covariates.
        """
        return [*map(asdict, self.confirmation.columns)] if self.confirmation else None

    @property
    def held_out(self) -> int:
        """How many rows were set aside to confirm the selection. `n` counts the others."""
        return self.confirmation.n if self.confirmation else 0

    @property
    def missed(self) -> list[dict[str, Any]]:
        """The dropped columns that are significant given the selected ones, strongest first."""
        return self._listed(self.check.missed, "z", self.check.z) if self.check else []

    @property
    def checked(self) -> int:
        """Among how many columns `missed` was looked for: all, or those that passed order 0."""
        return self.check.checked if self.check else 0

    @property
    def set_aside(self) -> list[dict[str, str]]:
        """Every column of the data that was not tested, with the reason."""
        constant = [(name, "a constant column") for name in self.constants]
        return [{"name": name, "reason": reason} for name, reason in (*self.unread, *constant)]

    @property
    def z_min(self) -> Floats:
        """Each column's smallest statistic, like pcalg's `zMin`; NaN where only bracketed."""
        low, high = self.bracket()
        return np.where(low == high, high, np.nan)

    @property
    def tests(self) -> int:
        """The tests that the search covered: all sets of kept columns, and each witness."""
        return self.searched.tests + self.p * (self.searched.orders > 0)

    @property
    def nodes(self) -> int:
        """The nodes of the search tree that were visited."""
        return self.searched.nodes

    def bracket(self) -> tuple[Floats, Floats]:
        """For each column, a proved lower bound on its statistic, and the smallest seen.

        A column that refining kept or removed has its statistic given the other kept ones.
        """
        search, refinement = self.found, self.refinement
        if refinement is None:
            return np.where(search.removed_at < 0, search.lower, search.statistic), search.statistic
        z = (refinement.candidate_z if self.has_terms else search.statistic).copy()  # type: ignore[union-attr]
        z[list(refinement.removed_z)] = list(refinement.removed_z.values())
        z[refinement.kept] = refinement.z
        return z, z

    def to_dict(self) -> dict[str, Any]:
        return above("record")(self)

    def _listed(self, columns: Index, key: str, values: Floats) -> list[dict[str, Any]]:
        pairs = zip(columns.tolist(), values.tolist(), strict=True)
        return [{"name": self.names[j], key: value} for j, value in pairs]

    def p_value(self, z: float) -> float | None:
        return None if self.population or z != z else p_value(z)

    def named(self, columns: Sequence[int]) -> list[str]:
        """Name candidates, and covariates as the moments number them."""
        return [self.names[j] if j < self.p else self.covariates[j - self.p - 1] for j in columns]

    def _active_after(self, order: int) -> Index:
        return np.flatnonzero((self.found.removed_at < 0) | (self.found.removed_at > order))
