"""ROC curves of PC-simple, the Lasso and the elastic net, with 19 or with 499 columns.

A point of a curve is one value of the method's tuning parameter, averaged over the repeats. The
penalised methods have two curves: "absolute" holds the penalty fixed over the repeats, and
"relative" its share of the least penalty that selects nothing.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import (
    COLOURS,
    RIDGE,
    RULES,
    along,
    arguments,
    lasso_knots,
    picture_path,
    print_table,
    standardised,
    toeplitz_rows,
)
from matplotlib.figure import Figure

import pcdist
from pcdist.support.arrays import Floats

N, RHOS = 100, (0.0, 0.3, 0.6)
PENALTIES = np.geomspace(4, 0.004, 121)
SHARES = np.geomspace(1, 0.001, 121)
_SMALL = (1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4)


@dataclass(frozen=True)
class LinearModel:
    p: int
    true: int
    repeats: int
    alphas: tuple[float, ...]
    rates: tuple[float, ...]  # The false-positive rates at which the curves are read.


DESIGNS = {
    "low": LinearModel(19, 3, 1000, (*_SMALL, 0.5, 0.6), (0.005, 0.01, 0.02, 0.05, 0.1)),
    "high": LinearModel(499, 10, 300, _SMALL, (0.0005, 0.001, 0.002, 0.005)),
}


def one_repeat(
    design: LinearModel, rho: float, generator: np.random.Generator
) -> dict[str, Floats]:
    """Return the false- and true-positive rates of each method, at each value of its parameter."""
    beta = np.zeros(design.p)
    true = np.linspace(0, design.p - 1, design.true).round().astype(int)
    beta[true] = generator.standard_normal(design.true)
    X = toeplitz_rows(generator, N, design.p, rho)
    y = X @ beta + generator.standard_normal(N)
    moments, chosen = pcdist.Moments.from_arrays(X, y), {}
    for rule in RULES:
        path = pcdist.path(moments, alphas=design.alphas, criterion="ebic", rule=rule)
        masks = [np.isin(np.arange(design.p), one.indices) for one in path.selections]
        chosen[f"PC-simple, {rule}"] = np.array(masks)
    gram, with_y = standardised(X, y)
    for name, ridge in (("Lasso", 0.0), ("elastic net", RIDGE)):
        knots, fits = lasso_knots(gram, with_y, 80, ridge)
        chosen[f"{name}, absolute"] = along(knots, fits, PENALTIES) != 0
        chosen[f"{name}, relative"] = along(knots, fits, knots[0] * SHARES) != 0
    return {
        name: np.array([masks[:, beta == 0].mean(axis=1), masks[:, true].mean(axis=1)])
        for name, masks in chosen.items()
    }


def read_off(rates: Floats, at: tuple[float, ...]) -> Floats:
    """Read the mean curve's true-positive rate at given false-positive rates; NaN past its ends."""
    false, true = rates.mean(axis=0)
    order = np.lexsort((true, false))
    return np.interp(at, false[order], true[order], left=np.nan, right=np.nan)


def draw(design: LinearModel, curves: dict[float, dict[str, Floats]], file: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True)
    for axes, (rho, methods) in zip(panels, curves.items(), strict=True):
        for name, rates in methods.items():
            method, _, kind = name.partition(", ")
            style = {"absolute": "--", "relative": ":"}.get(kind, "-")
            axes.plot(
                *rates.mean(axis=0), style, color=COLOURS.get(kind) or COLOURS[method], label=name
            )
        axes.set(xlim=(0, 1.2 * design.rates[-1]), xlabel="false-positive rate")
        axes.set(title=f"p = {design.p}, rho = {rho:g}")
        axes.locator_params(axis="x", nbins=4)
    seen = [read_off(rates, design.rates) for each in curves.values() for rates in each.values()]
    limits = np.nanmin(seen) - 0.08, np.nanmax(seen) + 0.03
    panels[0].set(ylabel="true-positive rate", ylim=limits)
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = arguments(__doc__, None)
    parser.add_argument("design", choices=DESIGNS)
    parser.add_argument("--picture", type=picture_path, help="write the curves to this PNG")
    args = parser.parse_args()
    design, generator = DESIGNS[args.design], np.random.default_rng(args.seed)
    repeats, curves, rows, errors = args.repeats or design.repeats, {}, [], []
    for rho in RHOS:
        runs = [one_repeat(design, rho, generator) for _ in range(repeats)]
        curves[rho] = methods = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        for name, rates in methods.items():
            cells = [f"{rate:.3f}".replace("nan", "") for rate in read_off(rates, design.rates)]
            rows.append([f"{rho:g}", name, *cells])
            gaps = [
                read_off(rates[again], design.rates)
                - read_off(methods["Lasso, absolute"][again], design.rates)
                for again in generator.integers(repeats, size=(200, repeats))
            ]
            errors.append(np.std(gaps, axis=0))
    print(f"True-positive rate at each false-positive rate; p = {design.p}, {repeats} repeats.\n")
    print_table(["rho", "method", *(f"{rate:g}" for rate in design.rates)], rows)
    print(f"\nLargest standard error of a gap to the absolute Lasso: {np.nanmax(errors):.3f}")
    if args.picture:
        draw(design, curves, args.picture)


if __name__ == "__main__":
    main()
