"""Cross-validates `pcdist fit --auto` on real tables, beside other methods on the same folds.

    python -m scripts.validation.tables [TABLE or GROUP ...] [--quick] [--cache DIR] [--only NAME]

The groups are `terms` (eight tables of measurements and events), `families` (classes, counts and
survival times) and `untuned` (tables that played no part in setting any constant). Each method is
fitted without a fold and predicts it. The script prints the score of all held-out predictions
together, and in brackets that of the worst fold. `--cache` keeps the predictions of the other
methods. The families need abess and scikit-survival, and the untuned tables statsmodels.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model, metrics
from sklearn.model_selection import GridSearchCV, KFold

import pcdist
from scripts.benchmarks.measuring import DATA, row


@dataclass(frozen=True)
class Case:
    source: str  # A file under the data folder, or a data set of statsmodels.
    response: str
    family: str = "gaussian"
    left_out: str = ""  # IDs, and columns that are outcomes themselves.
    groups: str | None = None  # Rows that share its value share a fold.
    options: dict = field(default_factory=dict)  # What pcdist is told besides --auto.
    labels: str = ""  # Numbers that the Lasso alone gets as labels.
    logged: str = ""  # Numbers that the Lasso alone gets as logarithms.


GROUPS = {
    "terms": {
        "ames": Case("tables/ames", "SalePrice", left_out="Order PID"),
        "adult": Case("tables/adult", "income", "binomial"),
        "telco": Case("tables/telco", "Churn", "binomial", "customerID"),
        "credit": Case("tables/credit", "Status", "binomial"),
        "nhanes": Case(
            "tables/nhanes",
            "BPSysAve",
            left_out="ID BPSys1 BPSys2 BPSys3 BPDia1 BPDia2 BPDia3 BPDiaAve",
        ),
        "crime": Case("tables/crime", "V128", left_out="V4 V5"),
        "concrete": Case("tables/concrete", "compressive_strength", logged="age"),
        "bike": Case("tables/bike", "count", groups="date", labels="hour month weekday"),
    },
    "families": {
        "hpc": Case("tables/hpc", "class", "multinomial"),
        "car": Case(
            "tables/car",
            "numclaims",
            "poisson",
            "clm claimcst0 X_OBSTAT_",
            options={"exposure": "exposure"},
        ),
        "pbc": Case("tables/pbc", "time", "cox", "id", options={"event": "status=2"}),
        "nki70": Case("tables/nki70", "time", "cox", options={"event": "event=1"}),
    },
    "untuned": {
        "wagepan": Case("wagepan", "lwage", groups="nr"),
        "apistrat": Case(
            "apistrat",
            "api00",
            left_out="cds name sname snum dname dnum cnum api99 target growth sch.wide comp.imp "
            "both awards pw fpc",
        ),
        "diabetes": Case("diabetes", "y"),
        "prostate": Case("prostate", "y", "binomial"),
        "randhie": Case("statsmodels/randhie", "mdvis"),
        "anes96": Case("statsmodels/anes96", "vote", "binomial"),
        "fair": Case("statsmodels/fair", "affairs"),
    },
}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}


def load(case):
    """Return the table without its IDs and other outcomes, and each row's fold."""
    if case.source.startswith("statsmodels/"):
        import statsmodels.api as sm

        frame = getattr(sm.datasets, case.source.partition("/")[2]).load_pandas().data
    else:
        gaps = {"na_values": ["NA", "?", "", " "], "keep_default_na": False}
        frame = pd.read_csv(DATA / f"{case.source}.csv.gz", low_memory=False, **gaps)
    frame = frame.drop(columns=case.left_out.split()).dropna(subset=case.response)
    frame = frame.dropna(axis="columns", how="all")
    units = pd.factorize(frame.pop(case.groups))[0] if case.groups else np.arange(len(frame))
    folds = np.random.default_rng(0).permutation(units.max() + 1) % 10
    return frame.reset_index(drop=True), folds[units]


def outcome(case, frame):
    """Return the candidates, the response as numbers, and the exposure or the events if any."""
    y, companion = frame[case.response], None
    name, _, value = (case.options.get("exposure") or case.options.get("event", "")).partition("=")
    if name:
        companion = (frame[name] == int(value) if value else frame[name]).to_numpy()
    if case.family in ("binomial", "multinomial"):
        y = pd.factorize(y, sort=True)[0]
    return frame.drop(columns=[case.response, *filter(None, [name])]), np.asarray(y), companion


def one_hot(case, x, train):
    """Give each label and each gap an indicator, fill the gaps, and standardise the numbers."""
    x = x.astype(dict.fromkeys(case.labels.split(), str))
    x = x.assign(**{name: np.log(x[name]) for name in case.logged.split()})
    numbers = x.select_dtypes(exclude="object").astype(float)
    scaled = (numbers - numbers[train].mean()) / numbers[train].std()
    parts = [scaled.fillna(0), numbers.isna()]
    if len(numbers.columns) < len(x.columns):
        parts.append(pd.get_dummies(x.select_dtypes("object"), dummy_na=True))
    x = np.hstack(parts, dtype=float)
    return x[:, x[train].std(axis=0) > 0]


def with_pcdist(case, frame, train):
    model = pcdist.fit(frame[train], response=case.response, auto=True, **case.options)
    SIZES.append(len(model.selected))
    return model.predict(frame[~train].drop(columns=case.response))


def with_penalty(case, frame, train):
    """Fit the Lasso, or a ridge for classes and counts, with the penalty chosen by inner folds."""
    x, y, companion = outcome(case, frame)
    x, inner = one_hot(case, x, train), KFold(5, shuffle=True, random_state=0)
    if case.family == "multinomial":
        model = linear_model.LogisticRegression(solver="newton-cholesky")
        search = GridSearchCV(model, {"C": np.logspace(-1, 3, 5)}, scoring="neg_log_loss", cv=inner)
        return search.fit(x[train], y[train]).predict_proba(x[~train])
    if case.family == "poisson":
        rates, weights = (y / companion)[train], companion[train]

        def fitted(alpha, rows):
            model = linear_model.PoissonRegressor(alpha=alpha, solver="newton-cholesky")
            return model.fit(x[train][rows], rates[rows], weights[rows])

        own, out = next(inner.split(rates))
        alpha = max(
            np.logspace(-4, -1, 4),
            key=lambda alpha: fitted(alpha, own).score(x[train][out], rates[out], weights[out]),
        )
        return fitted(alpha, slice(None)).predict(x[~train]) * companion[~train]
    if case.family == "cox":
        from sksurv.linear_model import CoxnetSurvivalAnalysis
        from sksurv.util import Surv

        times = Surv.from_arrays(companion, y)[train]
        alphas = CoxnetSurvivalAnalysis(n_alphas=10, alpha_min_ratio=0.05).fit(x[train], times)
        grid = {"alphas": [[alpha] for alpha in alphas.alphas_]}
        search = GridSearchCV(CoxnetSurvivalAnalysis(), grid, cv=inner)
        return np.exp(search.fit(x[train], times).predict(x[~train]))
    return linear_model.LassoCV(alphas=30, cv=inner).fit(x[train], y[train]).predict(x[~train])


def with_boosting(case, frame, train):
    x, y, _ = outcome(case, frame)
    x = x.astype(dict.fromkeys(x.select_dtypes("object"), "category"))
    if case.family == "gaussian":
        model = ensemble.HistGradientBoostingRegressor(random_state=0)
        return model.fit(x[train], y[train]).predict(x[~train])
    model = ensemble.HistGradientBoostingClassifier(random_state=0)
    return model.fit(x[train], y[train]).predict_proba(x[~train])[:, 1]


def with_abess(case, frame, train):
    """Fit abess on the one-hot columns, with up to 25 of them, chosen by its own criterion."""
    import abess

    x, y, companion = outcome(case, frame)
    x = one_hot(case, x, train)
    sizes = {"support_size": range(min(x.shape[1], 25))}
    if case.family == "multinomial":
        model = abess.MultinomialRegression(**sizes).fit(x[train], y[train])
        odds = x[~train] @ model.coef_ + model.intercept_
        odds = np.exp(odds - odds.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)
    if case.family == "poisson":  # It has no offset. Rates that are weighted by exposure fit alike.
        rates, weights = (y / companion)[train], companion[train]
        model = abess.PoissonRegression(**sizes).fit(x[train], rates, sample_weight=weights)
        return model.predict(x[~train]) * companion[~train]
    model = abess.CoxPHSurvivalAnalysis(**sizes)
    return model.fit(x[train], np.column_stack([y, companion])[train]).predict(x[~train])


def score(case, y, companion, predicted, folds):
    """Return R², the AUC, the share of the deviance that is explained, or the concordance."""
    if case.family == "gaussian":
        return metrics.r2_score(y, predicted)
    if case.family == "binomial":
        return metrics.roc_auc_score(y, predicted)
    if case.family == "multinomial":
        return metrics.d2_log_loss_score(y, predicted, labels=range(predicted.shape[1]))
    if case.family == "poisson":
        null = metrics.mean_poisson_deviance(y, companion * y.sum() / companion.sum())
        return 1 - metrics.mean_poisson_deviance(y, predicted) / null
    # Risks of different fits have no common scale, so rows are compared only within a fold.
    pairs = companion[:, None] & (y[:, None] < y) & (folds[:, None] == folds)
    return (np.sign(predicted[:, None] - predicted)[pairs].mean() + 1) / 2


def cross_validated(method, case, frame, folds, count):
    """Return the held-out predictions of the first `count` folds, one fold after another."""
    return np.concatenate([method(case, frame, folds != fold) for fold in range(count)])


def compare(name, count, cache, only):
    case, cells = CASES[name], []
    frame, folds = load(case)
    order = np.argsort(folds, kind="stable")[: (folds < count).sum()]
    (_, y, companion), dealt = outcome(case, frame.iloc[order]), folds[order]
    third = with_boosting if case.family in ("gaussian", "binomial") else with_abess
    SIZES.clear()
    for method in (with_pcdist, with_penalty, third):
        started, title = time.process_time(), method.__name__.removeprefix("with_")
        file = cache / f"{name}-{title}-{count}.npy" if cache and title != "pcdist" else None
        if file and file.exists():
            predicted = np.load(file)
        elif only and title not in only:
            cells.append("not run")
            continue
        else:
            predicted = cross_validated(method, case, frame, folds, count)
            if file:
                np.save(file, predicted)
        whole, *each = (
            score(
                case,
                y[at],
                companion if companion is None else companion[at],
                predicted[at],
                dealt[at],
            )
            for at in (slice(None), *(dealt == fold for fold in range(count)))
        )
        cells.append(f"{whole:.{4 if case.family == 'poisson' else 3}f} ({np.nanmin(each):.3f})")
        if title == "pcdist":
            seconds = (time.process_time() - started) / count
            cells += [f"{np.mean(SIZES):.1f}", f"{seconds:.1f} s"]
    row(name, SCORES[case.family], *cells)


SIZES = []  # How many columns pcdist kept in each fold.
SCORES = {"gaussian": "R²", "binomial": "AUC", "multinomial": "D²", "poisson": "D²", "cox": "C"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", default=list(GROUPS), help="Tables, or groups.")
    parser.add_argument("--quick", action="store_true", help="Hold out two of the ten folds.")
    parser.add_argument("--cache", type=Path, help="A folder for the other methods' predictions.")
    parser.add_argument("--only", help="Of pcdist, penalty, boosting and abess, those to run.")
    given = parser.parse_args()
    if given.cache:
        given.cache.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    row("table", "score", "pcdist", "columns", "CPU a fold", "penalised", "boosting or abess")
    for name in (name for entry in given.tables for name in GROUPS.get(entry, [entry])):
        compare(name, 2 if given.quick else 10, given.cache, given.only)


if __name__ == "__main__":
    main()
