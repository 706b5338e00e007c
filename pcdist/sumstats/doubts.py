"""Signs that the whole answer would be wrong: a panel of other people, or a wrong sample size."""

from collections.abc import Iterator

import numpy as np

from pcdist.errors import PcdistError, percent
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.sumstats.matching import OTHER_FREQUENCY, Matched
from pcdist.support.arrays import Index
from pcdist.support.notices import Notice, grave

# scripts/validation/other_ancestry.py measures the shares that right and wrong panels reach.
_MOST_CONTRADICTING = 0.01  # Of the variants, by their z.
_USUAL = 0.0025  # Panels of the study's own ancestry stay below this share.
_MOST_FAR = 0.05  # Of the variants, by their frequency.
# Variants, for a warning and for a refusal. Fewer may be flipped alleles, in a table of any size.
_FEW, _FEWEST = 3, 5
_MUCH_EXPLAINED, _MUCH_LARGER = 0.25, 3


def refuse_other_ancestry(matched: Matched, evidence: StudyEvidence, wrong: Index) -> None:
    """Refuse a panel that too many variants contradict. `wrong` are those whose z does."""
    if fault := _mismatch(matched, wrong):
        raise PcdistError(
            f"{evidence.panel.label} does not fit the study: {fault}. It is probably of another "
            "ancestry, or many alleles are mislabelled, and most of what is kept would be false. "
            "Give a panel of the study's ancestry. --trust-panel goes on with this one."
        )


def about_panel(matched: Matched, evidence: StudyEvidence, wrong: Index) -> Iterator[Notice]:
    """Warn of a misfit that is slight or overruled, and of alleles that were not compared."""
    panel = evidence.panel
    if fault := _mismatch(matched, wrong):
        text = f"{panel.label} does not fit the study: {fault}. Much of what is kept may be false."
        yield grave(text, "panel")
    elif len(wrong) >= _FEW and (share := len(wrong) / len(matched.study.z)) > _USUAL:
        text = (
            f"{percent(share)} of the variants contradict {panel.label}, which is more than with "
            "a panel of the study's ancestry. Some of what is kept may be false."
        )
        yield grave(text, "panel")
    if panel.variants and not (matched.aligned or evidence.own):
        text = (
            f"The study names no alleles, so each z is taken to be for the allele that "
            f"{panel.label} counts. If that is not so, the selection is wrong. Add a column of the "
            "effect allele, and name it with --column allele=HEADING."
        )
        yield grave(text, "alleles")


def _mismatch(matched: Matched, wrong: Index) -> str:
    used, far = len(matched.study.z), int((matched.dropped.reasons == OTHER_FREQUENCY).sum())
    for count, among, most, fault in (
        (len(wrong), used, _MOST_CONTRADICTING, "a z that contradicts their neighbours'"),
        (far, used + far, _MOST_FAR, "a frequency far from the panel's"),
    ):
        if count >= _FEWEST and count > most * among:
            return (
                f"{count:,} of {among:,} variants ({percent(count / among)}) have {fault}, and the "
                f"limit is {most:.0%}"
            )
    return ""


def refuse_panels_size(matched: Matched, evidence: StudyEvidence) -> None:
    """Refuse an --n that is the panel's size, where the standard errors show a larger study."""
    n = matched.study.n
    if _is_panels_size(matched, evidence) and matched.implied_n > _MUCH_LARGER * n:
        raise PcdistError(
            f"--n is {n:,}, the size of the panel, but the study's errors suggest about "
            f"{_rounded(matched.implied_n):,} people. Give the study's own size with --n. If it "
            f"is really {n:,}, state that in a column N of the table."
        )


def about_size(matched: Matched, evidence: StudyEvidence, explained: float) -> list[Notice]:
    """Warn of an --n that may be too small. The signals explain a share `explained` with it."""
    if matched.states_n or evidence.own:
        return []
    if _is_panels_size(matched, evidence):
        sign = "it is the size of the panel, whose people are not the study's"
    elif explained > _MUCH_EXPLAINED and not matched.implied_n <= _MUCH_LARGER * matched.study.n:
        sign = f"with it, the signals explain {percent(explained)} of the trait"
    else:
        return []
    text = (
        f"--n {matched.study.n:,} may be too small: {sign}. That would keep false variants. Check "
        "that --n is the number of people in the study."
    )
    return [grave(text, "size")]


def _is_panels_size(matched: Matched, evidence: StudyEvidence) -> bool:
    return not (matched.states_n or evidence.own) and matched.study.n == evidence.panel.people


def _rounded(size: float) -> int:
    return int(round(size, 1 - int(np.log10(size))))
