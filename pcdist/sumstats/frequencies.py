"""What allele frequencies show: which allele a table means, its strand, and a wrong variant.

Each function takes pairs of a study's row and a panel's variant. They have the `sign` of their
alignment, the study's `frequency` and `minor_frequency`, and the panel's frequency, `expected`.
"""

import numpy as np
import pandas as pd

from pcdist.errors import PcdistError
from pcdist.sumstats.table import SummaryTable
from pcdist.support.arrays import Floats, Mask

_CLEAR = 0.1  # A frequency so far from a half shows which allele is the minor one.
_FEWEST = 5
_REVERSED, _FOLDED = 0.8, 0.05  # Shares of the clear variants.
_GAP = 0.2
_RARER = 0.75  # The share of the variants from which an allele is mostly the rarer one.


def of_counted(pairs: pd.DataFrame) -> Floats:
    """Return the study's frequency of the allele that the panel counts."""
    return np.where(pairs["sign"] > 0, pairs["frequency"], 1 - pairs["frequency"])


def are_minor(pairs: pd.DataFrame, table: SummaryTable) -> bool:
    """Tell whether the frequencies are the minor allele's, and refuse if they are the other's.

    Effects usually go with frequencies, so reversed frequencies put every sign in doubt.
    """
    stated, expected = of_counted(pairs) - 0.5, pairs["expected"].to_numpy() - 0.5
    clear = (np.abs(stated) > _CLEAR / 2) & (np.abs(expected) > _CLEAR) & ~pairs["palindromic"]
    if clear.sum() < _FEWEST:
        return False
    opposed = (stated * expected < 0)[clear]
    if opposed.mean() > _REVERSED:
        raise _reversed(table, int(opposed.sum()), len(opposed))
    return bool(opposed.mean() > _FOLDED and pairs["frequency"].max() <= 0.5)


def _reversed(table: SummaryTable, count: int, among: int) -> PcdistError:
    roles = table.roles
    role = next(r for r in ("frequency", "other_frequency", "minor_frequency") if r in roles)
    heading, allele = roles[role], roles.get("allele")
    other = roles.get("other") or next((h for h in table.columns.pair if h != allele), "HEADING")
    instead = "frequency" if role == "other_frequency" else "other_frequency"
    doubt = f"the one in '{allele}'" if allele else "the one that it is taken to be"
    return PcdistError(
        f"The frequencies in '{heading}' of {table.label} are the reverse of the panel's, for "
        f"{count:,} of {among:,} variants. So the effect allele may not be {doubt}, and every "
        "sign would then be wrong. See the study's notes. If the effects are for the other allele "
        f"too, give --column allele={other}. If only the frequencies are, give "
        f"--column {instead}={heading}."
    )


def require_unmunged(pairs: pd.DataFrame, table: SummaryTable) -> None:
    """Refuse a table whose effects may be of A2, unless something shows that they are of A1.

    Frequencies would show it. So does an A1 that is mostly the rarer allele, as no reference is.
    """
    rarer = pairs["sign"] * (pairs["expected"] - 0.5) < 0
    if (
        table.columns.maybe_munged
        and pairs["frequency"].count() < _FEWEST
        and rarer.mean() < _RARER
    ):
        raise PcdistError(
            f"{table.label} has the headings of MungeSumstats, whose effects are for A2. Other "
            "programs write the same headings for A1, and no frequency shows which is meant. Give "
            "--column allele=A2 if MungeSumstats wrote it in its own format, and else "
            "--column allele=A1."
        )


def gaps(pairs: pd.DataFrame) -> Floats:
    """Measure how far each frequency is from the panel's. It is NaN where either is unknown."""
    expected = pairs["expected"].to_numpy()
    signed = np.abs(of_counted(pairs) - expected)
    folded = np.abs(np.abs(pairs["minor_frequency"].to_numpy() - 0.5) - np.abs(expected - 0.5))
    return np.where(np.isnan(signed), folded, signed)


def are_far(pairs: pd.DataFrame, people: int | None) -> Mask:
    """Mark the frequencies that are too far from the panel's for chance, or for one variant."""
    return gaps(pairs) > max(_GAP, 4 * np.sqrt(0.125 / (people or np.inf)))


def strands(pairs: pd.DataFrame) -> tuple[Mask, Mask]:
    """Mark the A/T and C/G variants of unknown strand, and those on the other strand."""
    stated, expected = of_counted(pairs) - 0.5, pairs["expected"].to_numpy() - 0.5
    known = (np.abs(stated) > _CLEAR) & (np.abs(expected) > _CLEAR)
    palindromic = pairs["palindromic"].to_numpy()
    return palindromic & ~known, palindromic & known & (stated * expected < 0)
