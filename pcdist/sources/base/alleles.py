"""`Alleles`: which allele each named variant counts, and how two sets of genotypes differ in it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.support.notices import grave

_UNSEEN = {"", ".", "0"}  # PLINK and VCF write these for an allele that no sample has.


@dataclass(frozen=True, eq=False)
class Alleles:
    """The column `names[j]` counts the copies of `allele[j]`, from 0 to `ploidy`.

    Variants are found by name, so this still holds when one becomes a response or a covariate.
    """

    names: Sequence[str]
    allele: np.ndarray  # Of text, like `other`.
    other: np.ndarray
    ploidy: int = 2

    @classmethod
    def from_pairs(cls, pairs: Mapping[str, Sequence[str]], ploidy: int) -> Self:
        """Make them from each variant's counted allele and other allele, by name."""
        both = np.array(list(pairs.values()), object).reshape(-1, 2)
        return cls(list(pairs), both[:, 0], both[:, 1], ploidy)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def only(self, names: Iterable[str]) -> Self:
        """Keep the variants that are among `names`, in that order."""
        known = [name for name in names if name in self._places]
        at = np.array([self._places[name] for name in known], np.int64)
        return replace(self, names=known, allele=self.allele[at], other=self.other[at])

    def pairs(self) -> dict[str, list[str]]:
        """Give each variant's counted allele and other allele, by name."""
        return {n: [a, b] for n, a, b in zip(self.names, self.allele, self.other, strict=True)}


@dataclass(frozen=True)
class Turn:
    """The columns whose count x must be read as `ploidy` - x, and what to tell the user."""

    names: frozenset[str] = frozenset()
    ploidy: int = 2
    warnings: tuple[str, ...] = ()

    def among(self, names: Sequence[str]) -> np.ndarray:
        """Mark which of these columns are turned."""
        return np.fromiter((name in self.names for name in names), bool, len(names))


def turn_to(wanted: Alleles | None, given: Alleles | None, owner: str, label: str) -> Turn:
    """Find how the data `label` must be turned to count the alleles that `owner` counts.

    A variant whose alleles match in neither order is refused. Strands are never flipped.
    """
    if wanted is None or given is None:
        if wanted is given:
            return Turn()
        lacking, having = (owner, label) if wanted is None else (label, owner)
        note = (
            f"No alleles are recorded in {lacking}, so its variants are matched with those of "
            f"{having} by name alone. The result is wrong if the two count different alleles. "
            "Models and stores that are made from PLINK files or VCF Zarr now record them."
        )
        return Turn(warnings=(grave(note, "alleles"),))
    if wanted.names != given.names:
        given = given.only(wanted.names)
        wanted = wanted.only(given.names)
    if given.names and wanted.ploidy != given.ploidy:
        raise PcdistError(
            f"The calls of {label} count up to {given.ploidy} copies of an allele, and those of "
            f"{owner} up to {wanted.ploidy}. Give genotypes of the same ploidy."
        )
    turned, faults = [], []
    differ = (wanted.allele != given.allele) | (wanted.other != given.other)
    for j in np.flatnonzero(differ).tolist():
        ours, theirs = ((each.allele[j], each.other[j]) for each in (wanted, given))
        swapped = _is_swapped(ours, theirs)
        if swapped is None:
            faults.append(f"{given.names[j]} ({'/'.join(theirs)}, not {'/'.join(ours)})")
        elif swapped:
            turned.append(given.names[j])
    if faults:
        raise PcdistError(
            f"{label} has other alleles than {owner} at {counted(len(faults), 'variant')}: "
            f"{listing(faults)}. If they are on the other strand, correct them with "
            "`plink --flip`. Otherwise they are different variants: leave them out of both."
        )
    note = (
        f"{label} counts the other allele of {counted(len(turned), 'variant')}: "
        f"{listing(turned)}. The counts were turned to the alleles of {owner}."
    )
    return Turn(frozenset(turned), wanted.ploidy, (note,) * bool(turned))


def _is_swapped(ours: tuple[str, str], theirs: tuple[str, str]) -> bool | None:
    """Say whether two pairs of alleles are in opposite orders, or None if they do not match."""
    a, b, c, d = ({*text.upper().split(",")} - _UNSEEN for text in (*ours, *theirs))

    def agree(one: set[str], another: set[str]) -> bool:
        return not one or not another or bool(one & another)

    if agree(a, c) and agree(b, d) and not (a & d or b & c):
        return False
    # A count of several alleles together does not give the count of any one of them.
    return True if agree(a, d) and agree(b, c) and max(map(len, (a, b, c, d))) < 2 else None
