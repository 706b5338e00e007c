"""Compare branch and bound with enumeration on seeded hard cases.

python -m scripts.validation.compare_searches [--cases 5000]   every case must agree
python -m scripts.validation.compare_searches --sabotage       each unsafe bound must be caught
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

import pcdist
from pcdist.search import driver, jobs, subtree
from pcdist.search.fisher import p_value

KINDS = (
    "independent", "negative", "strong", "one factor", "factors", "near-collinear", "dependent",
    "linkage", "p > n", "suppressor",
)  # fmt: skip
RULES = ("stable", "pcalg", "ranked")

# For each bound: text of pcdist/search/kernels, and an unsafe replacement.
SABOTAGE = {
    "size-aware: crowding ignored": ("bounds.py", "spread = d[j] * (", "spread = -d[j] * ("),
    "size-aware: a companion too few": ("bounds.py", "1, most - 1)", "1, most - 2)"),
    "interval: no room between the ends": ("bounds.py", "trace * trace + skew", "trace * trace"),
    "factor: the wrong corner": ("bounds.py", "shared = min(", "shared = max("),
    "from rows: covariance 10% high": ("bounds.py", "rows[0, 1], 0.0", "rows[0, 1] * 1.1, 0.0"),
    "all: threshold 2% low": ("bounds.py", "abs(cov) - tau * (", "abs(cov) - 0.98 * tau * ("),
}  # fmt: skip


def columns(kind, rng, n, p):
    x = rng.standard_normal((n, p))
    if kind in ("negative", "strong"):
        rho = rng.uniform(-0.8, -0.3) if kind == "negative" else rng.uniform(0.7, 0.97)
        for j in range(1, p):
            x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    elif kind == "one factor":
        x += rng.standard_normal((n, 1)) * rng.uniform(0.6, 1.4, p)
    elif kind == "factors":
        x += rng.standard_normal((n, 3)) @ rng.standard_normal((3, p)) * 0.6
    elif kind == "near-collinear":
        for j in rng.choice(np.arange(3, p), 3, replace=False):
            x[:, j] = x[:, j - 3 : j] @ rng.standard_normal(3) + 10 ** rng.uniform(-7, -1) * x[:, j]
    elif kind == "dependent":  # The indicators of a factor's levels, which sum to one.
        x[:, :5] = rng.integers(5, size=(n, 1)) == np.arange(5)
    elif kind == "linkage":
        alleles = rng.random((2, n, p)) < 0.3
        for j in range(1, p):
            copied = rng.random((2, n)) < rng.choice([0.3, 0.7, 0.95, 1.0])
            alleles[:, :, j] = np.where(copied, alleles[:, :, j - 1], alleles[:, :, j])
        x = alleles.sum(axis=0, dtype=float)
    return x


def case(seed):
    """Return a seed's kind of design, the moments of its data, and the rule to run."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n, p = int(10 ** rng.uniform(2.5, 4)), int(rng.integers(12, 21))
    if kind == "p > n":
        n, p = int(rng.integers(15, 60)), int(rng.integers(60, 200))
    x = columns(kind, rng, n, p)
    beta = rng.uniform(0.5, 1.5, p) * (rng.random(p) < min(rng.uniform(0.4, 1), 15 / p))
    if kind != "one factor" or seed % 4 == 1:
        beta *= rng.choice([-1, 1], p)
    signal = x @ beta
    y = signal + rng.standard_normal(n) * (0.1 + signal.std() * rng.uniform(0.05, 1.5))
    if kind == "suppressor":  # Columns that share a nuisance, which the last ones measure.
        nuisance = rng.standard_normal((n, 3))
        x[:, :6] += nuisance @ rng.standard_normal((3, 6))
        x[:, -3:] = nuisance + 0.2 * x[:, -3:] + 0.05 * y[:, None]
    return kind, pcdist.Moments.from_arrays(x, y), RULES[seed // len(KINDS) % 3]


def squeezed(stack):
    """Lower the sizes at which the search changes method, so that small cases take every path."""
    for module, name, value in [
        (driver, "FEW", 5), (subtree, "FEW", 5), (subtree, "_WALK_BELOW", 11),
        (driver, "_AHEAD_FROM", 200), (jobs, "_TIGHT", 0), (jobs, "_PLAIN", -1),
        (jobs, "SLICE", 3e5),
    ]:  # fmt: skip
        stack.enter_context(patch.object(module, name, value))


def difference(moments, rule, alpha, squeeze):
    """Run both searches, and return the names of what differs and the enumerated result."""
    slow = pcdist.select(moments, rule=rule, alpha=alpha, search="enumerate")
    with ExitStack() as stack:
        if squeeze:
            squeezed(stack)
        fast = pcdist.select(moments, rule=rule, alpha=alpha)
    checks = {
        "active sets": fast.active_sets == slow.active_sets,
        "witnesses": fast.found.witnesses == slow.found.witnesses,
        "z_min": np.allclose(fast.z_min, slow.z_min, rtol=1e-8, atol=1e-8),
        "tests covered": fast.tests == slow.tests,
    }
    return [name for name, same in checks.items() if not same], slow


def differences(seed):
    """Check a case at a usual alpha, and with the cutoff just on either side of one statistic."""
    kind, moments, rule = case(seed)
    rng, squeeze = np.random.default_rng([seed, 1]), seed // 30 % 2 == 0
    found, slow = difference(moments, rule, rng.choice([0.01, 0.05, 0.3]), squeeze)
    late = slow.found.removed_at >= 3
    near = slow.z_min[late if late.any() and rng.random() < 0.5 else slow.indices]
    for z in rng.permutation(near[(near > 0.5) & (near < 30)])[:1]:
        for side in (1 - 1e-7, 1 + 1e-7):
            found += difference(moments, rule, p_value(z * side), squeeze)[0]
    return [f"seed {seed} ({kind}, {rule}): {what}" for what in found]


def compare(count, stop_early):
    failures, kinds = [], Counter()
    for seed in range(count):
        failures += differences(seed)
        kinds[KINDS[seed % len(KINDS)]] += 1
        if failures and stop_early:
            break
    print("\n".join(failures) or f"{count:,} cases agree: {dict(kinds)}")
    return 3 if failures else 0


def sabotage(count):
    missed = 0
    for name, (file, safe, unsafe) in SABOTAGE.items():
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "pcdist"
            shutil.copytree(Path(pcdist.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
            target = copy / "search" / "kernels" / file
            if target.read_text().count(safe) != 1:
                raise SystemExit(f"'{safe}' is not in {file} exactly once: update SABOTAGE.")
            target.write_text(target.read_text().replace(safe, unsafe))
            run = subprocess.run(
                [sys.executable, __file__, "--cases", str(count), "--stop-early"],
                env={**os.environ, "PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder},
                capture_output=True,
                text=True,
            )
        caught = run.returncode == 3
        missed += not caught
        print(f"{name}: {'caught by ' + run.stdout.splitlines()[0] if caught else 'MISSED'}")
    return int(missed > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=5000)
    parser.add_argument("--sabotage", action="store_true")
    parser.add_argument("--stop-early", action="store_true", help="at the first difference")
    given = parser.parse_args()
    sys.exit(sabotage(given.cases) if given.sabotage else compare(given.cases, given.stop_early))
