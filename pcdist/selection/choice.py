"""`Choice`: which kinds of term a run tests and for which family, as flags or --auto decide."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pcdist.errors import PcdistError, listing
from pcdist.passes.response import ResponseRows
from pcdist.search.options import SearchOptions
from pcdist.sources.base import limits
from pcdist.terms.families import Family
from pcdist.terms.response import Response

# Among more columns, the default alpha passes more than a tall plan would track.
_WIDE = limits.TALL / SearchOptions.alpha


@dataclass(frozen=True, eq=False)
class Choice:
    factors: Mapping[int, int]  # The number of labels of each candidate that is a factor.
    curves: bool
    indicate: bool
    family: Family
    classes: tuple[str, ...] = ()
    flags: str = ""  # What --auto chose, as explicit flags.
    reason: str = ""  # Why it chose the family.

    @classmethod
    def of(cls, found: ResponseRows, name: str, reading: Mapping[str, Any]) -> Self:
        """Decide for the response `name`. `reading` has the keywords that the user gave."""
        data, auto = found.runner.data, bool(reading.get("auto"))
        (n, p), response = data.x.shape, Response.of(found, name)
        factors = factors_of(found)
        # Columns of wide data are of one kind, and too many to look at each for more than its line.
        table = p <= min(limits.TALL, n) and data.variants is None and not data.x.sparse
        curves = bool(reading.get("curves", auto and table and not (data.within or data.transform)))
        gaps = found.rows.views[0].fill is not None
        missing = reading.get("missing", "indicate" if table and not data.within else "mean")
        indicate = gaps and missing == "indicate"
        family, reason = _family(response, reading)
        made = response.family(family, reading.get("event"))
        classes = tuple(response.classes) if made.name in ("binomial", "multinomial") else ()
        flags = ["--factors"] * bool(factors) + ["--curves"] * curves
        flags += [f"--missing {missing}"] * gaps + [f"--family {made.name}"] * (
            family != "gaussian"
        )
        chosen = " ".join(["--refine", *flags]) if auto else ""
        choice = cls(factors, curves, indicate, made, classes, chosen, reason)
        if (data.within or data.transform) and not choice.plain:
            raise PcdistError(
                "--within and --transform rewrite columns of numbers, and do not go with "
                f"{listing(flags)}. In place of --within NAME, give --adjust NAME --categorical "
                "NAME; in place of --transform, give --curves."
            )
        return choice

    def starting(self, options: SearchOptions, p: int) -> tuple[Self, SearchOptions]:
        """Under --auto, lower the default alpha until about 1,000 columns pass order 0 by chance.

        PC-simple only gives refining its start, and would otherwise take most of a wide run's time.
        """
        skipped = self.family.name != "gaussian"  # A family starts from no columns.
        if not self.flags or skipped or options.alpha != SearchOptions.alpha or p <= _WIDE:
            return self, options
        alpha = float(f"{1000 / p:.1g}")
        return replace(self, flags=f"{self.flags} --alpha {alpha}"), replace(options, alpha=alpha)

    def robust(self, doubtful: list[str]) -> Self:
        """Add --robust to what --auto chose, as heavy tails put some kept columns in doubt."""
        why = f"Its tails are heavy, so without --robust a few rows could keep {listing(doubtful)}"
        why += ". Its logarithm may show more"
        return replace(self, flags=f"{self.flags} --robust", reason=f"{self.reason}. {why}")

    @property
    def plain(self) -> bool:
        """Whether every candidate is one column and the response a measurement."""
        return not (self.factors or self.curves or self.indicate or self.family.name != "gaussian")


def factors_of(found: ResponseRows) -> dict[int, int]:
    """Find the candidates that are factors. A column of two labels is a number, 0 or 1."""
    data = found.runner.data
    counts = {
        name: len(labels) for name, labels in data.codings.items() if len(labels) not in (0, 2)
    }
    return {
        j: counts[name] for j, name in enumerate(data.names if counts else ()) if name in counts
    }


def _family(response: Response, reading: Mapping[str, Any]) -> tuple[str, str]:
    """Return the family's name, and the reason if the data decided it."""
    for flag, family in (("exposure", "poisson"), ("event", "cox")):
        if reading.get(flag):
            return family, ""
    if reading.get("family"):
        return reading["family"], ""
    if len(response.labels) > 2:
        return "multinomial", f"{response.name} has {len(response.labels)} labels"
    if reading.get("auto") and response.values is not None and len(response.values) == 2:
        return "binomial", f"{response.name} has two values"
    return "gaussian", f"{response.name} is taken for a measurement"
