"""Times a selection from the summary statistics of a million variants, on threads and on workers.

    python -m scripts.benchmarks.summaries [--quick] [--data FOLDER]

The study has 200,000 people and a true variant in every 2,500, and the panel has 500 people. The
variants lie 3 kb apart on 20 chromosomes. The files take 0.2 GB.
"""

import argparse
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from scripts.benchmarks.measuring import PCDIST, in_turns, row

STUDY, PANEL, POOL, RUN = 200_000, 500, 4000, 2500  # A run of variants is linked with no other.


def write(folder, p):
    """Write a study and its panel. Each run of variants is a new sample from one pool of people."""
    rng, runs, stem = np.random.default_rng(0), p // RUN, folder / f"panel-{p}"
    path = folder / f"study-{p}.tsv"
    if path.exists():
        return path, stem.with_suffix(".bed")
    latent = lfilter([0.19**0.5], [1, -0.9], rng.standard_normal((2, POOL, RUN), np.float32))
    calls = (latent > rng.uniform(0, 1.5, RUN)).sum(axis=0)
    unit = (calls - calls.mean(axis=0)) / (calls.std(axis=0) * POOL**0.5)
    traits = unit[:, rng.integers(RUN, size=runs)] * rng.uniform(6, 15, runs)
    z = ((traits + rng.standard_normal((POOL, runs))).T @ unit).ravel()
    codes = np.array([3, 2, 0], np.uint8)[calls.T]
    with stem.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(runs):
            quads = codes[:, rng.choice(POOL, PANEL, replace=False)].reshape(RUN, -1, 4)
            file.write(
                (quads << np.arange(0, 8, 2, dtype=np.uint8)).sum(axis=2, dtype=np.uint8).tobytes()
            )
    stem.with_suffix(".fam").write_text("".join(f"f{i} s{i} 0 0 0 -9\n" for i in range(PANEL)))
    chromosome, place = np.divmod(np.arange(p), p // 20)
    table = pd.DataFrame({"CHR": chromosome + 1, "SNP": [f"rs{j}" for j in range(p)], "CM": 0})
    table = table.assign(POS=3000 * place + 1, A1="A", A2="G")
    table.to_csv(stem.with_suffix(".bim"), sep="\t", header=False, index=False)
    se = np.tile(1 / (calls.std(axis=0) * STUDY**0.5), runs)
    table = table.assign(N=STUDY, AF1=np.tile(calls.mean(axis=0) / 2, runs), BETA=z * se, SE=se)
    table.drop(columns="CM").to_csv(path, sep="\t", index=False, float_format="%.6g")
    return path, stem.with_suffix(".bed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="50,000 variants")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the files here")
    given = parser.parse_args()
    p, cores = 50_000 if given.quick else 1_000_000, os.cpu_count()
    ways = {f"{cores} threads": ([], []), f"{cores} workers": ([], ["--workers", cores])}
    if taskset := shutil.which("taskset"):
        ways = {"one core": ([taskset, "-c", 0], []), **ways}
    with tempfile.TemporaryDirectory() as temporary:
        study, panel = write(given.data or Path(temporary), p)
        row(f"{p:,} variants", "time", "memory", f"kept, of {p // RUN} true")
        answers = []
        for name, (before, flags) in ways.items():
            command = *before, *PCDIST, "select", study, "--ld", panel, "--refine", "--json", *flags
            (run,) = in_turns(command, runs=3, warm=False)
            answers.append(json.loads(run.stdout)["kept"])
            row(name, run.seconds, f"{run.mebibytes:.0f} MiB", len(answers[-1]))
    if any(answer != answers[0] for answer in answers):
        raise SystemExit("The answers differ.")


if __name__ == "__main__":
    main()
