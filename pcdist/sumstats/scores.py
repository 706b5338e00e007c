"""Each variant's z, from whichever statistics its row has, and checks that those agree."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri_exp

from pcdist.errors import PcdistError
from pcdist.support.arrays import Floats

_FEWEST = 10  # Rows, for a judgement on a whole column.
_MOST_APART = 1.5  # Times. Genomic control moves a p-value's z by less.
_COARSE = range(2, 6)  # Numbers of decimals. METAL writes four.


def z_scores(numbers: Mapping[str, Floats], headings: Mapping[str, str], label: str) -> Floats:
    """Take z itself, or else the effect over its error, or else p's z with the effect's sign.

    `numbers` has a column for some roles. The result is NaN for a row with none of the three,
    and infinite where p is 0 and no error is given.

    >>> z_scores({"beta": np.array([-0.3]), "p": np.array([0.05])}, {}, "the table").round(2)
    array([-1.96])
    """
    none = np.full(len(next(iter(numbers.values()))), np.nan)
    z, beta, ratio, se, p, log10p = (
        numbers.get(role, none) for role in ("z", "beta", "odds_ratio", "se", "p", "log10p")
    )
    with np.errstate(all="ignore"):
        effect = _first(beta, np.log(np.where(ratio > 0, ratio, np.nan)))
        wald = effect / np.where((se > 0) & (se < np.inf), se, np.nan)
        # METAL writes log10 p, and the others its negative.
        log_p = _first(-np.abs(log10p) * np.log(10), np.log(np.where(p <= 1, p, np.nan)))
        # Where the error settles z, a few hundred p-values are enough to check it.
        step = _rounding(se) if "z" not in numbers else 0.0
        wanted = (np.isnan(z) & np.isnan(wald)) | (step > 0)
        wanted[:: len(z) // 500 + 1] = True
        size = none.copy()
        size[wanted] = -ndtri_exp(log_p[wanted] - np.log(2))
        if "z" in numbers:
            _require_same_signs(z, effect, headings, label)
        else:
            _require_same_sizes(wald, size, headings, label)
        if step:  # The p-value often has more digits. It may place z within their rounding.
            slack = step / 2 * np.where(np.isnan(beta), 1 / ratio, 1)
            low, high = (np.abs(effect) - slack) / (se + step / 2), np.abs(effect) + slack
            placed = np.sign(effect) * size.clip(low, high / (se - step / 2))
            wald = np.where(np.isfinite(size) & np.isfinite(wald), placed, wald)
        signed = np.where((effect == 0) & (size > 2), np.nan, np.sign(effect) * size)
    return _first(_first(z, wald), signed)


def refuse_mislabelled(
    numbers: Mapping[str, Floats], headings: Mapping[str, str], label: str
) -> None:
    """Refuse effects on another scale than their heading says. `headings` are the guessed ones."""
    for role, heading in headings.items():
        values = numbers[role][np.isfinite(numbers[role])] if role in numbers else np.empty(0)
        if len(values) < _FEWEST:
            continue
        if role == "beta" and values.min() > 0 and 0.9 < np.median(values) < 1.1:
            raise PcdistError(
                f"Column '{heading}' of {label} is positive and centred on 1, as odds ratios are. "
                f"Give --column odds_ratio={heading}, or --column beta={heading} if it is not one."
            )
        if role == "odds_ratio" and (values < 0).mean() > 0.05:
            raise PcdistError(
                f"Column '{heading}' of {label} has negative values, which no odds ratio has. If "
                f"they are logarithms, give --column beta={heading}."
            )


def _first(preferred: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(preferred), otherwise, preferred)


def _rounding(se: Floats) -> float:
    """Find the step to which the errors were rounded, or 0 if they have many digits."""
    known = se[np.isfinite(se)]
    for decimals in _COARSE if len(known) >= _FEWEST else ():
        if np.abs(known - known.round(decimals)).max() < 1e-12:
            return 10.0**-decimals
    return 0.0


def _require_same_signs(z: Floats, effect: Floats, headings: Mapping[str, str], label: str) -> None:
    signs = np.sign(z * effect)[(np.abs(z) > 1) & (np.abs(effect) > 0)]
    if len(signs) >= _FEWEST and (opposed := (signs < 0).mean()) > 0.1:
        role = "beta" if "beta" in headings else "odds_ratio"
        raise PcdistError(
            f"In {label}, '{headings['z']}' and '{headings[role]}' differ in sign for "
            f"{opposed:.0%} of the variants. Leave out the one that is not for the effect allele, "
            f"with --column z= or --column {role}="
        )


def _require_same_sizes(
    wald: Floats, size: Floats, headings: Mapping[str, str], label: str
) -> None:
    clear = np.isfinite(wald) & np.isfinite(size) & (size > 0.5)
    if clear.sum() < _FEWEST:
        return
    times = np.median(np.abs(wald[clear]) / size[clear])
    if not 1 / _MOST_APART < times < _MOST_APART:
        role = "log10p" if "log10p" in headings else "p"
        raise PcdistError(
            f"In {label}, the effect over '{headings['se']}' is about {times:.2g} times the z "
            f"that '{headings[role]}' implies, so one of them is on another scale. Leave out the "
            f"wrong one, with --column se= or --column {role}="
        )
