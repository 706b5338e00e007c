"""Compares a study's alleles with the panel's, to find the sign that turns z to the panel's."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdist.support.arrays import Index, Mask

_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_INSERTED, _DELETED = re.compile(r"I\d*"), re.compile(r"D\d*|-")


class Alignment(NamedTuple):
    """How each pair of a study's variant and a panel's variant compares."""

    sign: Index  # 1 where the panel counts the effect allele, -1 where the other, and else 0.
    strand: Mask  # The alleles agree only as complements.
    palindromic: Mask  # A/T or C/G, so the alleles cannot show the strand.
    indel: Mask
    spelling: Index  # Equal for the panel's variants that have the same two alleles, in order.


def align(
    allele: np.ndarray, other: np.ndarray, counted: np.ndarray, rest: np.ndarray
) -> Alignment:
    """Compare the effect allele and the `other`, which may be "", with the panel's two.

    An indel that either side writes as I and D is compared by which allele is the longer.

    >>> study, panel = (["G", "T", "I"], ["A", "C", "D"]), (["A", "A", "CT"], ["G", "G", "C"])
    >>> align(*map(np.array, study + panel)).sign
    array([-1,  1,  1])
    """
    which, written = pd.factorize(np.concatenate([allele, other, counted, rest]).astype(object))
    merged, texts = pd.factorize(np.array([str(text).upper() for text in written], object))
    mine, my_other, its, its_other = merged[which].reshape(4, -1)
    code = {text: k for k, text in enumerate(texts)}
    opposite = np.array([code.get(_COMPLEMENT.get(text, "?"), -1) for text in texts], np.int64)
    length = np.array([_length(text) for text in texts])
    lettered, alone = np.isinf(length), my_other == code.get("", -1)

    def sign_of(first: Index, second: Index) -> Index:
        same = (first == its) & (alone | (second == its_other))
        swapped = (first == its_other) & (alone | (second == its))
        return same.astype(np.int64) - swapped

    def longer(first: Index, second: Index) -> Index:
        return (length[first] > length[second]).astype(np.int64) - (length[first] < length[second])

    direct = sign_of(mine, my_other)
    turned = np.where(alone, 0, sign_of(opposite[mine], opposite[my_other]))
    by_length = lettered[mine] | (
        ~alone & (lettered[my_other] | lettered[its] | lettered[its_other])
    )
    sized = by_length * longer(mine, my_other) * longer(its, its_other)
    return Alignment(
        np.select([direct != 0, turned != 0], [direct, turned], sized),
        (direct == 0) & (turned != 0),
        opposite[its] == its_other,
        longer(its, its_other) != 0,
        its * len(texts) + its_other,
    )


def _length(allele: str) -> float:
    return (
        np.inf
        if _INSERTED.fullmatch(allele)
        else -np.inf
        if _DELETED.fullmatch(allele)
        else len(allele)
    )
