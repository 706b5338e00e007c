"""Small sets of PLINK's files. bed-reader and plink2 write them, so pcdist reads others' work."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from bed_reader import to_bed


def cohort(seed=0, n=301, p=120, missing=0.0):
    """Calls with linkage between neighbours, and a response that three of them explain."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((2, n, p + 1))
    calls = (noise[..., 1:] + noise[..., :-1] > rng.uniform(-1, 2, p)).sum(axis=0).astype(float)
    y = calls[:, [5, p // 2, p - 3]] @ [0.9, -0.9, 0.9] + rng.standard_normal(n)
    calls[rng.random((n, p)) < missing] = np.nan
    return calls, y.round(4)


def filled(calls):
    return np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)


def write_bed(stem, calls, y=None, first=0, chromosome="1", **properties):
    n, p = calls.shape
    properties = {
        "fid": [f"f{i // 2}" for i in range(n)],
        "iid": [f"s{i}" for i in range(n)],
        "pheno": ["-9"] * n if y is None else [f"{value:.10g}" for value in y],
        "sid": [f"x{first + j}" for j in range(p)],
        "chromosome": [chromosome] * p,
        "bp_position": 1000 * (1 + np.arange(p)),
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    } | properties
    to_bed(f"{stem}.bed", np.ascontiguousarray(calls), properties=properties, num_threads=1)
    return f"{stem}.bed"


def plink2(*arguments):
    if not shutil.which("plink2"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("plink2 is absent")
    command = ["plink2", *map(str, arguments), "--threads", "1", "--memory", "640"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def write_pgen(stem, calls, y=None, *modifiers):
    write_bed(f"{stem}-1", calls, y)
    plink2("--bfile", f"{stem}-1", "--make-pgen", *modifiers, "--out", stem)
    return f"{stem}.pgen"


def assert_same(result, expected):
    assert result.n == expected.n
    assert result.active_sets == expected.active_sets
    np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-9)


def write_vcz(stem, calls, ref="G", alt="A", chromosome="1"):
    """Convert calls such as "0/1", samples by variants, to VCF Zarr with bio2zarr."""
    from bio2zarr import vcf

    head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = [
        f"##fileformat=VCFv4.2\n##contig=<ID={chromosome}>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        "\t".join([*head, *(f"s{i}" for i in range(len(calls)))]),
    ]
    for j, own in enumerate(np.transpose(calls), 1):
        lines.append("\t".join([chromosome, str(1000 * j), ".", ref, alt, *"...", "GT", *own]))
    stem.with_suffix(".vcf").write_text("\n".join(lines) + "\n")
    vcf.convert([stem.with_suffix(".vcf")], stem.with_suffix(".vcz"), worker_processes=0)
    return stem.with_suffix(".vcz")
