"""`Choice`: which kinds of term a run tests and for which family, as flags or --auto decide."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pcdist.passes.supply import Supply
from pcdist.search.options import SearchOptions
from pcdist.sources.base import limits
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import FIRST_ROWS
from pcdist.sources.options import FAMILIES_OF
from pcdist.terms.candidates.column import Forms

# Among more columns, the default alpha passes more than a tall plan would track.
_WIDE = limits.TALL / SearchOptions.alpha
PAIR_GAIN = 0.001  # Under --auto, a pair must gain so much unless --min-gain says otherwise.


@dataclass(frozen=True, eq=False)
class Choice:
    forms: Forms = field(default_factory=Forms)
    family: str = "gaussian"
    coded: tuple[str, ...] = ()  # The columns whose numbers stand for labels or dates.
    strata: bool = False  # Whether terms allow for --within, in the place of centred columns.
    flags: str = ""  # What --auto chose, as explicit flags.
    reason: str = ""  # Why it chose the family.
    given: Collection[str] = ()  # The options of the search that the user set.

    @classmethod
    def before_reading(cls, data: Dataset, name: str, reading: Mapping[str, Any]) -> Self:
        """Decide as far as the columns' kinds tell. The read may then show gaps or two values."""
        (n, p), auto = data.x.shape, bool(reading.get("auto"))
        # Columns of wide data are of one kind, and too many to look at each for more than its line.
        table = auto and p <= min(limits.TALL, n) and data.variants is None and not data.x.sparse
        forms = Forms(
            curves=bool(reading.get("curves", table)),
            indicate=reading.get("missing", "indicate" if table else "mean") == "indicate",
            codes=table and reading.get("curves") is not False,
            pairs=bool(reading.get("pairs_with") or reading.get("pairs", table)),
        )
        own = {*data.responses, *data.companions}
        many = {name for name, labels in data.codings.items() if len(labels) not in (0, 2)} - own
        coded = (
            tuple(
                each
                for each in (*data.names, *data.covariates)
                if each in many or each in data.dates
            )
            if many or data.dates
            else ()
        )
        family, reason = _family(data, name, reading)
        choice = cls(forms, family, coded, reason=reason)
        return replace(choice, strata=data.within is not None and not choice.plain)

    @classmethod
    def of(cls, supply: Supply, name: str, two_valued: bool, reading: Mapping[str, Any]) -> Self:
        """Decide for the response `name` once it is read. `reading` has the user's keywords."""
        if (stored := supply.products(supply.responses.index(name))) is not None:
            return cls(
                stored.catalogue.forms, stored.family.name, stored.coded, False, *stored.chosen
            )
        if (data := supply.data) is None:
            return cls()
        choice = cls.before_reading(data, name, reading)
        if reading.get("auto") and choice.reason and len(data.codings.get(name, ())) <= 2:
            binary = two_valued and (choice.strata or data.within is None)
            family, why = (
                ("binomial", "has two values")
                if binary
                else ("gaussian", "is taken for a measurement")
            )
            choice = replace(choice, family=family, reason=f"{name} {why}")
        gaps = supply.filled(supply.responses.index(name))
        choice = replace(
            choice, forms=replace(choice.forms, indicate=choice.forms.indicate and gaps)
        )
        if not reading.get("auto"):
            return choice
        named, forms = reading.get("pairs_with"), choice.forms
        wanted = {
            "--refine": True,
            "--factors": any(each not in data.dates for each in choice.coded),
            "--dates": bool(data.dates),
            "--curves": forms.curves,
            "--pairs": forms.pairs and not named,
            f"--missing {reading.get('missing', 'indicate' if forms.indicate else 'mean')}": gaps,
            f"--family {choice.family}": choice.family != "gaussian",
        }
        return replace(choice, flags=" ".join(flag for flag, used in wanted.items() if used))

    @property
    def plain(self) -> bool:
        """Whether every candidate is one column and the response a measurement."""
        lines = not (self.forms.curves or self.forms.margins or self.coded or self.strata)
        return lines and self.family == "gaussian"

    def starting(self, options: SearchOptions, p: int) -> tuple[Self, SearchOptions]:
        """Return the options that this choice calls for.

        Under --auto, the default alpha falls until about 1,000 columns pass order 0 by chance.
        PC-simple only gives refining its start, and would otherwise take most of a wide run's time.
        """
        options = replace(options, refine=True) if self.flags or not self.plain else options
        if not self.flags or self.family != "gaussian" or "alpha" in self.given or p <= _WIDE:
            return self, options
        alpha = float(f"{1000 / p:.1g}")
        return replace(self, flags=f"{self.flags} --alpha {alpha}"), replace(options, alpha=alpha)


def _family(data: Dataset, name: str, reading: Mapping[str, Any]) -> tuple[str, str]:
    """Return the family's name, and the reason if the data decided it."""
    implied = (families[0] for key, families in FAMILIES_OF.items() if reading.get(key))
    if named := reading.get("family") or next(implied, None):
        return named, ""
    if len(labels := data.codings.get(name, ())) > 2:
        return "multinomial", f"{name} has {len(labels)} labels"
    if reading.get("auto") and data.within:  # Strata must be known before the rows are centred.
        first = data.side.read(
            slice(0, min(data.side.shape[0], FIRST_ROWS)), np.array([data.responses.index(name)])
        )
        if len(np.unique(first[~np.isnan(first)])) <= 2:
            return "binomial", f"{name} has two values"
    return "gaussian", f"{name} is taken for a measurement"
