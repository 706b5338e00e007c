"""Times whole commands on .bed files, beside plink2 on the same files and cores.

python -m scripts.benchmarks.genetics FOLDER [--ten-times]

The files take 1.3 GB in FOLDER, and with --ten-times 13 GB more. They are kept for the next run.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from pcdist.execution.budget import cores
from scripts.benchmarks.measuring import PCDIST, in_turns, row

PEOPLE, TRUE, RESPONSES, COVARIATES = 50_000, 20, 20, 10


def cohort(folder, p):
    """Unlinked variants of frequency 1% to 50%, each a random stretch of a pool of such calls.

    No call is missing, which is plink2's quick case.
    """
    stem, rng, width = Path(folder) / f"cohort-{p}", np.random.default_rng(0), PEOPLE // 4
    if stem.with_suffix(".covar").exists():
        return stem
    pools = []
    for frequency in np.geomspace(0.01, 0.5, 64):
        codes = np.array([3, 2, 0], np.uint8)[rng.binomial(2, frequency, (2**21, 4))]
        pools.append((codes << np.arange(0, 8, 2, dtype=np.uint8)).sum(axis=1, dtype=np.uint8))
    causal, copies = set(rng.choice(p, TRUE * RESPONSES, replace=False).tolist()), []
    with stem.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for j, start in enumerate(rng.integers(2**21 - width, size=p).tolist()):
            line = pools[j % 64][start : start + width]
            file.write(line.data)
            if j in causal:
                copies.append(
                    np.array([2.0, 0, 1, 0])[line[:, None] >> np.arange(0, 8, 2) & 3].ravel()
                )
    lines = (f"1\trs{j}\t0\t{100 * j + 1}\tA\tG\n" for j in range(p))
    stem.with_suffix(".bim").write_text("".join(lines))
    stem.with_suffix(".fam").write_text("".join(f"f{i} s{i} 0 0 0 -9\n" for i in range(PEOPLE)))
    standard = np.array(copies) / np.std(copies, axis=1, keepdims=True)
    y = 0.05 * standard.reshape(TRUE, RESPONSES, -1).sum(axis=0).T + rng.standard_normal(
        (PEOPLE, RESPONSES)
    )
    ids = pd.DataFrame(
        {"FID": [f"f{i}" for i in range(PEOPLE)], "IID": [f"s{i}" for i in range(PEOPLE)]}
    )
    for suffix, prefix, values in (
        (".one", "y", y[:, :1]),
        (".many", "y", y),
        (".covar", "pc", rng.standard_normal((PEOPLE, COVARIATES))),
    ):
        table = ids.join(pd.DataFrame(values.round(5)).add_prefix(prefix))
        table.to_csv(stem.with_suffix(suffix), sep=" ", index=False)
    return stem


def compare(label, stem, phenotypes, adjusted=False, runs=3):
    out, covariates = stem.with_name("plink2"), stem.with_suffix(".covar")
    model = ["hide-covar", "--covar", covariates] if adjusted else ["allow-no-covars"]
    given = "--bfile", stem, "--pheno", stem.with_suffix(phenotypes), "--glm", *model
    names = ",".join(f"y{k}" for k in range(RESPONSES if phenotypes == ".many" else 1))
    tables = "--y", stem.with_suffix(phenotypes), *["--covariates", covariates] * adjusted
    flags = "--response", names, "--alpha", 1e-5, "--memory-limit", "1GiB", "--json"
    theirs, ours = in_turns(
        (shutil.which("plink2"), *given, "--threads", cores(), "--out", out),
        (*PCDIST, "select", stem.with_suffix(".bed"), *tables, *flags),
        runs=runs,
    )
    result, scan = json.loads(ours.stdout), pd.read_csv(f"{out}.y0.glm.linear", sep="\t")
    first = result.get("responses", {"y0": result})["y0"]
    if set(scan.ID[scan.P < 1e-9]).difference(first["selected"], *first["aliases"].values()):
        raise SystemExit("plink2 finds a strong variant that pcdist did not select.")
    times = theirs.seconds, ours.seconds
    row(label, *times, f"{theirs.seconds / ours.seconds:.1f}", f"{ours.mebibytes:.0f} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ten-times", action="store_true")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    stem = cohort(given.folder, 100_000)
    row("50,000 x 100,000", "plink2 --glm", "pcdist", "ratio", "peak memory")
    compare("one response", stem, ".one", runs=7)
    compare("20 responses", stem, ".many")
    compare("10 covariates", stem, ".one", adjusted=True)
    if given.ten_times:
        compare("ten times the variants", cohort(given.folder, 1_000_000), ".one")
