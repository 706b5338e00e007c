"""Measures what --fdr, --holdout and --anytime promise, on simulated responses.

python -m scripts.validation.error_rates [PART ...] [--quick]

The part `knockoffs` needs knockpy, and `fdr` needs msprime.
"""

import argparse
import time
import warnings

import numpy as np
from bed_reader import open_bed
from scipy import stats

import pcdist
from pcdist.passes.holdout import is_held_out
from scripts.benchmarks.measuring import row
from scripts.validation import designs

RATE, WEAK, STRONG = 0.1, (2.5, 5.0), (5.0, 10.0)
GAUSSIAN = ("neighbours 0", "neighbours 0.5", "neighbours 0.9", "five factors")
# Options, each with a z that lies below all its cutoffs among 50 columns.
LOOKING = ({"anytime": True}, 4.1), ({"refine": True}, 3.2)


def gaussian(design, rng, n=3000, p=1000):
    if design == "five factors":
        return designs.correlated(design, rng, n, p)
    return designs.series(rng.standard_normal((p, n)), float(design.split()[1])).T.copy()


def genotypes(name):
    """Standardised calls of up to 2,000 neighbouring variants."""
    if name == "1000 Genomes":
        X = open_bed(designs.DATA / "kg_chr22" / "chr22.bed").read(np.s_[:, 4000:6000], "float64")
    elif name == "coalescent":
        X = designs.genotypes(7, 3000)[0].astype(float)
    elif name == "N3":
        X = designs.real("n3/n3")[0][:, 1:]
    elif name.startswith("mice"):
        X = designs.real("mice")[0][:, 6000 * name.endswith("2") :]
    else:
        X = designs.real(name)[0]
    X = X[:, X.std(axis=0) > 0][:, :2000]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def responses(X, rng, draws, true, z):
    """Each draw's true columns, and the responses. `z` bounds a true column's expected z."""
    made = [designs.with_signal(X, rng, true, np.array(z) / len(X) ** 0.5) for _ in range(draws)]
    signals = np.column_stack([signal for _, signal in made])
    return [columns for columns, _ in made], signals + rng.standard_normal(signals.shape)


def discoveries(result, true):
    """True columns kept and listed, the false shares of sets and of columns, and the set size."""
    sets = [{int(each["name"][1:]) for each in one} for one in result.stand_ins.values()]
    kept, count = set(result.indices), max(len(sets), 1)
    false = sum(not members & true for members in sets)
    listed = len(true & set().union(*sets))
    return len(kept & true), listed, false / count, len(kept - true) / count, sum(map(len, sets))


def fdr(quick):
    """The rate of sets of stand-ins that hold no true column. Simulated X is new every 20 draws."""
    cases = [(name, {}, 50, WEAK) for name in GAUSSIAN]
    cases += [
        ("neighbours 0", {}, 0, WEAK),
        ("neighbours 0.7", {"n": 1000, "p": 300}, 100, WEAK),
        ("neighbours 0.5", {"n": 1000, "p": 5000}, 20, (3, 6)),
        ("neighbours 0", {"n": 100, "p": 2000}, 5, (4, 8)),
    ]
    cases += [
        (name, None, true, z)
        for name, true in (
            *[("mice 1", 20), ("wheat", 10)],  # The rule for stand-ins was set on these two.
            *[("mice 2", 20), ("1000 Genomes", 5), ("N3", 3), ("coalescent", 8)],
        )
        for z in (WEAK, STRONG)
    ]
    row("design", "rows x columns", "true, z", "rate", "rate of columns", "true kept",
        "true listed", "set size", "true kept by --refine")  # fmt: skip
    for seed, (name, shape, true, z) in enumerate(cases[:2] if quick else cases):
        rng, found, plain = np.random.default_rng(100 + seed), [], []
        X = genotypes(name) if shape is None else None
        for _ in range(1 if quick else 5 if true >= 10 else 20):
            X = X if shape is None else gaussian(name, rng, **shape)
            truths, Y = responses(X, rng, 20, true, z)
            results = pcdist.select(X, Y, fdr=RATE).values()
            found += [
                (*discoveries(r, t), len(r.kept)) for r, t in zip(results, truths, strict=True)
            ]
        for result, columns in zip(pcdist.select(X, Y, refine=True).values(), truths, strict=True):
            plain.append(len(columns & set(result.indices)))
        kept, listed, rate, of_columns, members, sets = np.mean(found, axis=0)
        error = np.std(found, axis=0)[2] / len(found) ** 0.5
        row(name, "{:,} x {:,}".format(*X.shape), f"{true}, {z[0]:g} to {z[1]:g}",
            f"{rate:.3f} ± {error:.3f}", f"{of_columns:.2f}", f"{kept:.1f}", f"{listed:.1f}",
            f"{members / max(sets, 1e-9):.1f}", f"{np.mean(plain):.1f}")  # fmt: skip


def knockoffs(quick):
    """knockpy's Lasso filter is given the true covariance. Its S is made once for a design."""
    from knockpy import KnockoffFilter, smatrix

    row("design", "pcdist: true / false columns", "knockpy", "pcdist, CPU s", "knockpy", "its S")
    p = 200 if quick else 500  # With 1,000, each S takes minutes.
    for seed, name in enumerate(GAUSSIAN):
        rng, found = np.random.default_rng(200 + seed), []
        if name == "five factors":
            loadings = rng.standard_normal((5, p))
            cov = loadings.T @ loadings + np.eye(p)
        else:
            cov = float(name.split()[1]) ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
        start = time.process_time()
        S, root = smatrix.compute_smatrix(cov, method="mvr"), np.linalg.cholesky(cov)
        once = time.process_time() - start
        for draw in range(2 if quick else 8):
            X = rng.standard_normal((3000, p)) @ root.T
            (true,), Y = responses(X, rng, 1, 50, WEAK)
            pcdist.select(X, Y[:, 0], fdr=RATE)  # This compiles or loads the kernels.
            np.random.seed(draw)  # knockpy draws from the global generator.
            start = time.process_time()
            ours = set(pcdist.select(X, Y[:, 0], fdr=RATE).indices)
            middle = time.process_time()
            theirs = KnockoffFilter(ksampler="gaussian", fstat="lasso").forward(
                X=X, y=Y[:, 0], mu=np.zeros(p), Sigma=cov, fdr=RATE, knockoff_kwargs={"S": S}
            )
            seconds = middle - start, time.process_time() - middle
            kept = ours, set(np.flatnonzero(theirs).tolist())
            found.append([*(len(part) for k in kept for part in (k & true, k - true)), *seconds])
        means = np.mean(found, axis=0)
        counts = ("{:.1f} / {:.1f}".format(*means[at : at + 2]) for at in (0, 2))
        row(name, *counts, f"{means[4]:.2f}", f"{means[5]:.1f}", f"{once:.0f}")


def drawn(kind, rng, shape):
    if kind == "normal":
        return rng.standard_normal(shape)
    if kind == "lognormal":
        return rng.lognormal(0, 1, shape)
    if kind == "rare events":
        return (rng.random(shape) < 0.01).astype(float)
    return rng.standard_t(int(kind[1:]), shape)


def anytime(quick):
    """200 looks at 50 columns, one after each 25 rows. Then the rows that it takes to find one."""
    runs = 10 if quick else 200
    row("X and noise", "true columns", "runs in which --anytime keeps a false one", "--refine")
    kinds = ("normal", "t5", "t3", "t1", "lognormal", "rare events")
    for seed, (kind, true) in enumerate([*((k, 0) for k in kinds), ("normal", 1), ("t3", 1)]):
        rng, kept = np.random.default_rng(300 + seed), []
        for _ in range(runs):
            X, noise = drawn(kind, rng, (5000, 50)), drawn(kind, rng, 5000)
            y, z = noise + 0.5 * true * X[:, 0], statistics(X[:, true:], noise, 25).max(axis=1)
            found = [
                first_look(X, y, 25, z > least - 0.5 * true, range(true, 50), options)
                for options, least in LOOKING
            ]
            kept.append(np.isfinite(found))
        row(kind, true, *(f"{share:.1%}" for share in np.mean(kept, axis=0)))
    row("X and noise", "correlation", "median rows to find it with --anytime", "--refine", "ratio")
    for kind, r in (("normal", 0.2), ("normal", 0.1), ("normal", 0.05), ("t5", 0.1), ("t3", 0.1)):
        rng, rows, step = np.random.default_rng(400), [], round(1 / r**2)
        for _ in range(runs // 4):
            X = drawn(kind, rng, (100 * step, 50))
            y = drawn(kind, rng, len(X)) + r / (1 - r * r) ** 0.5 * X[:, 0]
            z = statistics(X[:, :1], y, step)[:, 0]
            rows.append([first_look(X, y, step, z > least, [0], given) for given, least in LOOKING])
        slow, fast = np.median(rows, axis=0)
        row(kind, r, f"{slow:,.0f}", f"{fast:,.0f}", f"{slow / fast:.1f}")


def statistics(X, y, step):
    """Each column's z with y, after each `step` rows."""
    n, both = np.arange(step, len(y) + 1, step)[:, None], np.column_stack([y, X])
    means, squares, cross = (
        values.reshape(len(n), step, -1).sum(axis=1).cumsum(axis=0) / n
        for values in (both, both**2, both * both[:, :1])
    )
    variance = np.where(squares - means**2 > 0, squares - means**2, np.inf)
    r = (cross - means * means[:, :1]) / np.sqrt(variance * variance[:, :1])
    return np.sqrt(n - 3) * np.arctanh(np.abs(r[:, 1:]).clip(0, 0.999))


def first_look(X, y, step, possible, columns, options):
    """The rows at the first look that keeps one of `columns`. Only `possible` looks can."""
    so_far, start = 0, 0
    for n in (step * (1 + np.flatnonzero(possible))).tolist():
        so_far, start = so_far + pcdist.Moments.from_arrays(X[start:n], y[start:n]), n
        if set(pcdist.select(so_far, **options).indices) & set(columns):
            return n
    return np.inf


def holdout(quick):
    """How often the 95% intervals cover, with 30% of the rows set aside.

    They aim at the coefficients of the best linear predictor from the selected columns. Those are
    the true coefficients unless a true column was missed that goes with a selected one.
    """
    row("design", "rows", "z", "flags", "intervals", "cover their aim", "the true coefficient",
        "runs that miss a true column", "the usual interval covers")  # fmt: skip
    for seed, (r, n, z, fault) in enumerate([
        (0, 1000, (8, 12), ""), (0, 1000, WEAK, ""), (0.5, 1000, WEAK, ""), (0.9, 1000, WEAK, ""),
        (0.9, 1000, (10, 20), ""), (0.5, 100, (4, 8), ""), (0.5, 1000, (5, 8), "t3 noise"),
        (0.5, 2000, (8, 16), "scaled"), (0.5, 2000, (8, 16), "grouped"),
    ]):  # fmt: skip
        rng, covered, missed, p = np.random.default_rng(500 + seed), [], [], 100
        cov = r ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
        flags = {"scaled": {"robust": True}, "grouped": {"blocks": 10}}.get(fault, {"fdr": RATE})
        for _ in range(2 if quick else 40):
            both = rng.standard_normal((n, p + 10))
            if fault == "t3 noise":
                both[:, p:] = rng.standard_t(3, (n, 10)) / 3**0.5
            elif fault == "scaled":
                both *= rng.lognormal(-0.16, 0.4, (n, 1))
            elif fault == "grouped":
                both = (both + rng.standard_normal((n // 10, p + 10)).repeat(10, axis=0)) / 2**0.5
            X, B = both[:, :p] @ np.linalg.cholesky(cov).T, np.zeros((p, 10))
            for b in B.T:
                b[rng.choice(p, 8, False)] = rng.uniform(*z, 8) * rng.choice([-1, 1], 8) / n**0.5
            Y = X @ B + both[:, p:]
            results = pcdist.select(X, Y, holdout=0.3, **flags).values()
            for result, b, y in zip(results, B.T, Y.T, strict=True):
                kept = result.indices
                missed.append(bool(set(np.flatnonzero(b)) - set(kept)))
                aim = np.linalg.solve(cov[np.ix_(kept, kept)], cov[kept] @ b)
                low, high = (
                    np.array([e[end] for e in result.confirmed]) for end in ("low", "high")
                )
                inside = [(low <= target) & (target <= high) for target in (aim, b[kept])]
                covered += zip(*inside, usual_interval_covers(X[:, kept], y, aim), strict=True)
        aim, true, usual = (f"{share:.1%}" for share in np.mean(covered, axis=0))
        row(f"neighbours {r} {fault}".strip(), n, "{:g} to {:g}".format(*z), *flags,
            f"{len(covered):,}", aim, true, f"{np.mean(missed):.0%}", usual)  # fmt: skip


def usual_interval_covers(X, y, aim):
    """Whether Student's intervals do, on the rows that selected the columns."""
    used = ~is_held_out(np.arange(len(y)), 0.3)
    design = np.column_stack([X, np.ones(len(y))])[used]
    inverse, freedom = np.linalg.inv(design.T @ design), used.sum() - design.shape[1]
    b = inverse @ design.T @ y[used]
    errors = np.sqrt(inverse.diagonal() * ((y[used] - design @ b) ** 2).sum() / freedom)
    return np.abs(b[:-1] - aim) <= stats.t.isf(0.025, freedom) * errors[:-1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (fdr, knockoffs, holdout, anytime)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    for name in given.parts or parts:
        print(f"\n## {name}", flush=True)
        parts[name](given.quick)
