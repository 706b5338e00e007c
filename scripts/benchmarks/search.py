"""Times the search on the named cases, and beside enumeration. Reading is not timed.

python -m scripts.benchmarks.search [--cases ABC] [--seeds 5] [--rules stable,pcalg] [--only PART]
"""

import argparse
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

import pcdist
from pcdist.simulation.design import CASES, LinearModel
from scripts.benchmarks.measuring import Seconds
from scripts.benchmarks.wishart import draw_moments

MICE = Path(__file__).parents[3] / "shared" / "data" / "mice.csv.gz"


def data_of(design, folder):
    """Rows where there are fewer rows than columns; otherwise a Wishart draw stands for them."""
    if design.n > design.p:
        return draw_moments(design)
    store = Path(folder) / f"{design.p}-{design.seed}.zarr"
    pcdist.simulate(store, **vars(design))
    return store


def cases(arguments):
    print("| case | rule | complete | search, median (range) | nodes, median | tests, median |")
    for name in arguments.cases:
        runs = {rule: [] for rule in arguments.rules.split(",")}
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                data = data_of(replace(CASES[name], seed=seed), folder)
                for rule, results in runs.items():
                    results.append(pcdist.select(data, rule=rule, time_limit=arguments.limit))
        for rule, results in runs.items():
            seconds = [result.seconds["search"] for result in results]
            nodes = statistics.median(result.nodes for result in results)
            tests = statistics.median(float(result.tests) for result in results)
            print(
                f"| {name} | {rule} | {sum(r.complete for r in results)} of {len(results)} "
                f"| {Seconds(seconds)} "
                f"| {nodes:,.0f} | {tests:.1e} |",
                flush=True,
            )


def searched(repeats, data, **options):
    results = [pcdist.select(data, **options) for _ in range(repeats)]
    return Seconds([result.seconds["search"] for result in results]), results[0].active_sets


def enumeration(arguments):
    print("| design | enumerate | auto | enumerate / auto |")
    designs = [LinearModel("toeplitz", 1_000_000, 500, true) for true in (4, 8, 12, 16, 20, 24)]
    designs += [
        LinearModel("independent", 1_000_000, 100, 24),
        LinearModel("independent", 500, 1000, 8),
    ]
    designs += [LinearModel("equicorrelated", 10_000, 22, true, positive=True) for true in (6, 12)]
    for design in designs:
        with tempfile.TemporaryDirectory() as folder:
            data = data_of(design, folder)
            a, slow = searched(3 if design.true > 20 else 7, data, search="enumerate")
            b, fast = searched(7, data)
        if slow != fast:
            raise SystemExit(f"The two searches differ on {design}")
        print(
            f"| {design.design}, n {design.n:,}, p {design.p:,}, {design.true} true "
            f"| {a} | {b} | {a / b:.2f} |",
            flush=True,
        )


def mice(arguments):
    if not MICE.exists():
        print(f"Skipped mice: {MICE} is absent.")
        return
    moments = pcdist.Moments.from_arrays(MICE)
    print("| mice, rule | alpha | complete | search | nodes | selected |")
    for rule in ("stable", "pcalg", "ranked"):
        for alpha in (0.001, 0.01, 0.05):
            r = pcdist.select(moments, rule=rule, alpha=alpha, time_limit=arguments.limit)
            seconds = r.seconds["search"]
            print(
                f"| {rule} | {alpha} | {r.complete} | {seconds:.2f} s | {r.nodes:,} "
                f"| {len(r.selected)} |",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"cases": cases, "enumeration": enumeration, "mice": mice}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default="".join(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rules", default="stable,pcalg,ranked")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each run")
    parser.add_argument("--only", choices=parts)
    given = parser.parse_args()
    pcdist.select(draw_moments(LinearModel("toeplitz", 10_000, 200, 14)))  # Compile, or load.
    for part in [given.only] if given.only else parts:
        parts[part](given)
