"""The level and the power of the robust tests, how often the warning fires, and what both cost.

python -m scripts.validation.faulty_rows [PART ...] [--data FOLDER]
"""

import cProfile
import pstats

import numpy as np
import zarr

import pcdist
from scripts.benchmarks.measuring import PCDIST, in_turns, row, run_parts, store
from scripts.validation import designs

DRAWS = 200
FLAGS = ("--robust", "--blocks", "--groups", "--transform", "--footer")


def warned(X, y):
    result = pcdist.select(X, y, alpha=0.001, max_order=0)
    return any(flag in warning for warning in result.warnings for flag in FLAGS)


def level(_):
    """5,000 x 2,000. Five true columns have slopes of 0.3 deviations of the noise."""
    row("rows", "flags", "null draws that keep any", "true ones found", "warned")
    for fault in designs.FAULTS:
        options, kept, found, warnings = designs.FITTING[fault], 0, 0, 0
        for seed in range(DRAWS):
            X, y, _ = designs.faulty(fault, rng := np.random.default_rng(5000 + seed))
            kept += bool(pcdist.select(X, y, alpha=0.001, **options).selected)
            warnings += warned(X, y)
            if fault != "rare" and seed < DRAWS // 4:
                X, y, true = designs.faulty(fault, rng, true=5)
                found += len(true & set(pcdist.select(X, y, alpha=0.001, **options).indices))
        power = "" if fault == "rare" else f"{found / (5 * (DRAWS // 4)):.1%}"
        row(fault, options, f"{kept / DRAWS:.1%}", power, f"{warnings / DRAWS:.1%}")


def power(_):
    """Gaussian rows, with effects so small that about half are found."""
    found = np.zeros(2)
    for seed in range(DRAWS):
        X, y, true = designs.faulty(
            "Gaussian", np.random.default_rng(seed), p=500, true=5, size=0.06
        )
        results = (pcdist.select(X, y, refine=True, robust=robust) for robust in (False, True))
        found += [len(true & set(result.indices)) for result in results]
    row("found by --refine, and by --robust", *(f"{count / (5 * DRAWS):.1%}" for count in found))


def alarms(_):
    """Gaussian rows with correlated columns, and with no signal or a strong one."""
    for design in designs.CORRELATIONS:
        count = 0
        for seed in range(DRAWS):
            X = designs.correlated(
                design, rng := np.random.default_rng(seed), n=(100, 2000)[seed % 2]
            )
            signal = designs.with_signal(X, rng, 30 * (seed % 4 // 2))[1]
            count += warned(X, signal + rng.standard_normal(len(X)))
        row(design, f"{count / DRAWS:.1%}")


def cost(folder):
    row("8 GB", "plain", "--robust", "--weights")
    for n, p in ((4_200_000, 500), (2000, 1_000_000)):
        path = store(folder, n, p)
        weights = np.random.default_rng(0).uniform(0.5, 2, n)
        zarr.open_group(path, mode="r+").create_array("w", data=weights, overwrite=True)
        plain = *PCDIST, "select", path, "--alpha", 0.001, "--memory-limit", "1GiB"
        runs = in_turns(plain, (*plain, "--robust"), (*plain, "--weights", "w"), runs=3)
        row(f"{n:,} x {p:,}", *(f"{run.seconds}, {run.mebibytes:.0f} MiB" for run in runs))


def checks(_):
    """The shares of a plain `select`, from rows in memory, that go to its two checks."""
    row("20,000 rows", "for missed columns", "for inflation")
    for design in designs.CORRELATIONS:
        X = designs.correlated(design, rng := np.random.default_rng(0))
        y = designs.with_signal(X, rng, 30)[1] + rng.standard_normal(len(X))
        pcdist.select(X, y)
        with cProfile.Profile() as profile:
            pcdist.select(X, y)
        spent = {key[2]: entry[3] for key, entry in pstats.Stats(profile).stats.items()}
        row(
            design,
            *(f"{spent[name] / spent['select_each']:.1%}" for name in ("_check", "inflation")),
        )


if __name__ == "__main__":
    run_parts(__doc__, [level, power, alarms, cost, checks])
