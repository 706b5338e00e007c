"""Measures how many variants contradict a panel of the study's ancestry, and of another.

    python -m scripts.validation.other_ancestry [--quick] [--draws N]

A study's population and a second one split some generations ago. For each design and each panel,
the script prints the range of the share of contradicting variants, how often pcdist refuses, and
the mean number of false variants that it keeps under --trust-panel. The limit was chosen on the
first five designs. It needs msprime.
"""

import argparse
import re
import tempfile
from collections import defaultdict
from dataclasses import dataclass

import msprime
import numpy as np
import pandas as pd
from bed_reader import to_bed

import pcdist
from scripts.benchmarks.measuring import DATA, row
from scripts.validation import designs


@dataclass(frozen=True)
class Design:
    name: str
    split: int = 2000  # Generations ago.
    study: int = 10_000
    panel: int = 500
    length: float = 1e6
    true: int = 3
    sizes: tuple[float, float] = (0.06, 0.2)  # Effects, in deviations.
    thinning: int = 1  # One variant in so many is typed.
    frequencies: bool = False  # Whether the table has them.
    gaps: float = 0.0  # The most people, as a share, that the study lacks for a variant.


DESIGNS = (
    Design("3 true, 1 Mb, panel of 500"),
    Design("with frequencies", frequencies=True),
    Design("8 true", true=8, sizes=(0.07, 0.15)),
    Design("z from 20 to 35", sizes=(0.25, 0.4)),
    Design("panel of 100", panel=100),
    Design("panel of 3,000", panel=3000),
    Design("100 kb, 1 true", length=1e5, true=1),
    Design("1 variant in 7, 4 Mb", thinning=7, length=4e6),
    Design("1 variant in 20, 4 Mb", thinning=20, length=4e6),
    Design("up to 20% of calls missing", gaps=0.2),
    Design("split 500 generations ago", split=500),
    Design("split 100 generations ago", split=100),
)


def populations(design, seed):
    """Simulate the calls of the study, of a panel of its population, and of one of the other."""
    history = msprime.Demography()
    for name in ("own", "other", "ancestors"):
        history.add_population(name=name, initial_size=1e4)
    history.add_population_split(design.split, derived=["own", "other"], ancestral="ancestors")
    trees = msprime.sim_ancestry(
        {"own": design.study + design.panel, "other": design.panel}, demography=history,
        sequence_length=design.length, recombination_rate=1e-8, random_seed=seed,
    )  # fmt: skip
    rate = 1.3e-8 / design.thinning
    calls, positions = [], []
    mutated = msprime.sim_mutations(trees, rate=rate, model="binary", random_seed=seed)
    for variant in mutated.variants(copy=False):
        if 0.02 < variant.genotypes[: 2 * design.study].mean() < 0.98:
            calls.append((variant.genotypes[::2] + variant.genotypes[1::2]).astype(np.int8))
            positions.append(int(variant.site.position) + 1)
    return np.split(np.array(calls).T, [design.study, design.study + design.panel]), positions


def summary(design, calls, y, rng):
    """Test each variant by itself, on the people who have a call for it."""
    present = rng.random(calls.shape, np.float32) >= rng.uniform(0, design.gaps, calls.shape[1])
    n, y = present.sum(axis=0), ((y - y.mean()) / y.std()).astype(np.float32)
    centred = (calls - calls.mean(axis=0, dtype=np.float32)) * present
    r = y @ centred / np.sqrt(np.einsum("ij,ij->j", centred, centred) * (y**2 @ present))
    names = [f"v{j}" for j in range(len(r))]
    table = pd.DataFrame({"SNP": names, "A1": "A", "A2": "G", "N": n})
    table["z"] = r * np.sqrt((n - 2) / (1 - r**2))
    return table.assign(freq=calls.mean(axis=0) / 2) if design.frequencies else table


def tried(table, panel):
    """Return the share of variants that contradict, whether pcdist refused, and what it keeps.

    Under --trust-panel, a wrong panel can make the signals explain more than the whole trait.
    That is refused too, and then nothing is kept.
    """
    try:
        result = pcdist.select(table, ld=panel, refine=True)
        wrong = len(result.inconsistent)
        return wrong / (result.p + wrong), False, result.selected
    except pcdist.PcdistError as error:
        if not (found := re.search(r"does not fit.*\(([\d.]+)%\) have a z", str(error))):
            raise
    try:
        kept = pcdist.select(table, ld=panel, refine=True, trust_panel=True).selected
    except pcdist.PcdistError as error:
        if "more than all of the trait" not in str(error):
            raise
        kept = None
    return float(found[1]) / 100, True, kept


def measure(design, seeds, folder):
    found = defaultdict(list)
    for seed in seeds:
        (calls, *panels), positions = populations(design, seed)
        rng, p = np.random.default_rng(seed), len(positions)
        true, y = designs.trait(calls, rng, design.true, design.sizes)
        table = summary(design, calls, y, rng)
        listed = {"sid": table["SNP"], "bp_position": positions, "chromosome": ["1"] * p}
        listed |= {"allele_1": ["A"] * p, "allele_2": ["G"] * p}
        for name, panel in zip(("right", "other"), panels, strict=True):
            to_bed(f"{folder}/p.bed", np.ascontiguousarray(panel), properties=listed, num_threads=1)
            share, refused, names = tried(table, f"{folder}/p.bed")
            kept, false = [int(each[1:]) for each in names or ()], np.nan if names is None else 0
            false = designs.tagging(calls, true, kept)[1] if kept else false
            found[name].append((share, refused, false))
    cells = []
    for share, refused, false in (np.array(draws).T for draws in found.values()):
        passed = false[refused == 0]
        cells += [f"{share.min():.1%} to {share.max():.1%}", f"{refused.sum():.0f}"]
        mixed = f" ({passed.mean():.1f})" if 0 < len(passed) < len(false) else ""
        cells.append(f"{np.nanmean(false):.1f}{mixed}")
    row(design.name, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="three draws of the first design")
    parser.add_argument("--draws", type=int, default=10)
    given = parser.parse_args()
    draws = 3 if given.quick else given.draws
    print(f"{draws} draws. In brackets: the false variants of the draws that were not refused.")
    row("design", *(f"{p}: {c}" for p in ("right", "other") for c in ("share", "refused", "false")))
    with tempfile.TemporaryDirectory() as folder:
        for number, design in enumerate(DESIGNS[:1] if given.quick else DESIGNS, 1):
            measure(design, range(1000 * number, 1000 * number + draws), folder)
    if (height := DATA / "kg_chr22").exists():
        share, refused, _ = tried(height / "height.fastGWA.gz", height / "chr22.bed")
        row("real height, chromosome 22", f"{share:.1%}", int(refused), *[""] * 4)


if __name__ == "__main__":
    main()
