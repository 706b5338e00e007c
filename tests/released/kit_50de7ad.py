"""The inputs and calls that pin release 50de7ad.

Run under that release, this file writes `saved/50de7ad/`: the answer to each call, and the stores,
models and pickles that later releases must open. Never run it under a later one.

Every design is additive on the scale of its link, and has strong effects, so that any sound test
selects the same columns. Only numbers that mathematics fixes are recorded: see `pinned`.
"""

import contextlib
import json
import pickle
import shutil
import tempfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
from a0dee2a_kit import VARIANTS, cohort, write_bed
from released_kit import STRICT, draw

import pcdist

SAVED = Path(__file__).resolve().parent / "saved" / "50de7ad"
FAMILIES = ["gaussian", "binomial", "multinomial", "poisson", "cox"]
SITES = {"east": -1.2, "north": 0.0, "south": 1.2, "west": 0.6}

# The columns of each design that act on y. Those of NULL never do.
ACTING = {
    "lines": ["age", "load"],
    "levels": ["age", "dose", "site", "sex"],
    "codes": ["age", "code"],
    "curved": ["age", "dose", "site", "heat"],
}
NULL = {"lines": ["noise"], "codes": ["noise"]}


def candidates(design):
    return [*ACTING[design], *NULL.get(design, ["noise", "colour"])]


def population(design, seed, rows):
    """Draw a design's candidates, and their true linear predictor. dose and site have gaps."""
    random = np.random.RandomState(seed)  # NumPy never changes this generator's stream.
    age, load, dose, noise = random.standard_normal((4, rows)).round(3)
    heat = random.uniform(-2, 2, rows).round(3)
    site = random.choice([*SITES, ""], rows, p=[0.2, 0.35, 0.2, 0.15, 0.1])
    sex = random.choice(["female", "male"], rows)
    code = random.choice([10, 20, 30], rows, p=[0.3, 0.45, 0.25])
    gaps = random.random_sample(rows) < 0.2
    columns = {
        "age": (50 + 10 * age).round(2),
        "load": load,
        "dose": np.where(gaps, np.nan, (5 + dose).round(3)),
        "site": pd.Series(site).mask(site == ""),
        "sex": sex,
        "code": code,
        "heat": heat,
        "noise": noise,
        "colour": random.choice(["blue", "green", "red"], rows),
    }
    effects = {
        "age": 0.9 * age,
        "load": -0.9 * load,
        "dose": np.where(gaps, 1.5, -0.8 * dose) - 0.3,
        "site": np.array([SITES.get(label, -0.7) for label in site]),
        "sex": np.where(sex == "male", 0.8, -0.8),
        "code": np.where(code == 20, -0.8, code / 25),
        "heat": 0.9 * heat**2 - 1.2,
    }
    table = pd.DataFrame({name: columns[name] for name in candidates(design)})
    return table, sum(effects[name] for name in ACTING[design])


def table(design, family="gaussian", seed=0, rows=1000):
    """Draw a design with the response y. Counts come with `span`, and times with `status`."""
    columns, predictor = population(design, seed, rows)
    random = np.random.RandomState(1000 + seed)
    if family == "gaussian":
        return columns.assign(y=(3 + predictor + random.standard_normal(rows)).round(4))
    if family == "binomial":
        return columns.assign(y=np.where(predictor + random.logistic(size=rows) > 0, "yes", "no"))
    if family == "multinomial":
        utility = np.outer(predictor, [0, 1, -0.6]) + random.gumbel(size=(rows, 3))
        return columns.assign(y=np.array(["bus", "car", "foot"])[utility.argmax(axis=1)])
    if family == "poisson":
        span = random.uniform(0.5, 2, rows).round(2)
        return columns.assign(span=span, y=random.poisson(span * np.exp(0.5 + predictor / 2)))
    event, censored = random.exponential(size=(2, rows)) * [np.exp(-predictor / 2), [3] * rows]
    days = np.ceil(100 * np.minimum(event, censored))  # Whole days, so that many times are tied.
    return columns.assign(status=np.where(event < censored, 2, 0), y=days)


def weights(rows, seed=0):
    return np.random.RandomState(2000 + seed).uniform(0.5, 2, rows).round(3)


def new_rows(design):
    """Draw rows to predict for, with every level and both kinds of gap."""
    return population(design, 11, 24)[0].assign(span=np.linspace(0.5, 3, 24).round(2))


def odd_rows(design):
    """Add to `new_rows` what no fit saw: a label, values beyond the range, and a first gap."""
    rows = new_rows(design)
    odd = {"site": "moon", "heat": 9.0, "age": np.nan, "dose": -20.0, "code": 40, "span": np.nan}
    for row, (name, value) in enumerate(odd.items()):
        if name in rows:
            rows.loc[row, name] = value
    return rows


OF_FAMILY = {
    "gaussian": {},
    "binomial": {"family": "binomial"},
    "multinomial": {"family": "multinomial"},
    "poisson": {"exposure": "span"},
    "cox": {"event": "status=2"},
}
LEVELS = {"factors": True, "missing": "indicate"}
# So strict a level leaves no room for a test that a later release adds to err by chance.
SURE = {"refine_alpha": 1e-5}
CURVES = {**LEVELS, "curves": True, **SURE}
AUTO = {"auto": True, **SURE}

# For each call of `select` and `fit`: the design, the family, and the keywords beside the family's.
CALLS = {
    **{f"lines-{family}": ("lines", family, {}) for family in FAMILIES[1:]},
    **{f"levels-{family}": ("levels", family, LEVELS) for family in FAMILIES},
    **{f"curves-{family}": ("curved", family, CURVES) for family in FAMILIES},
    "auto": ("curved", "gaussian", {"auto": True}),
    **{f"auto-{family}": ("curved", family, AUTO) for family in FAMILIES[1:]},
    "categorical": ("codes", "gaussian", {"categorical": "code"}),
    "gaps-dropped": ("levels", "gaussian", {"factors": True}),
    "adjust": ("levels", "gaussian", {**LEVELS, "adjust": "site"}),
    "adjust-binomial": ("levels", "binomial", {**LEVELS, "adjust": "age"}),
    "fdr": ("lines", "gaussian", {"fdr": 0.05}),
    "anytime": ("lines", "gaussian", {"anytime": True}),
    "min_gain": ("lines", "gaussian", {"min_gain": 0.01}),
    "holdout": ("lines", "gaussian", {"holdout": 0.3, "refine": True}),
    "holdout-robust": ("lines", "gaussian", {"holdout": 0.3, "robust": True}),
    "levels-fdr": ("levels", "gaussian", {**LEVELS, "fdr": 0.01}),
    "levels-anytime": ("levels", "gaussian", {**LEVELS, "anytime": True}),
    "levels-min_gain": ("levels", "gaussian", {**LEVELS, "min_gain": 0.01}),
    "levels-holdout": ("levels", "gaussian", {**LEVELS, "holdout": 0.3}),
    "levels-robust": ("levels", "gaussian", {**LEVELS, "robust": True}),
    "levels-weights": ("levels", "gaussian", {**LEVELS, "weights": "w"}),
    "levels-groups": ("levels", "gaussian", {**LEVELS, "groups": "person"}),
    "binomial-fdr": ("levels", "binomial", {**LEVELS, "fdr": 0.01}),
    "binomial-holdout": ("lines", "binomial", {"holdout": 0.3}),
    "binomial-weights": ("levels", "binomial", {**LEVELS, "weights": "w"}),
    "poisson-groups": ("levels", "poisson", {**LEVELS, "groups": "person"}),
    "cox-holdout": ("lines", "cox", {"holdout": 0.3}),
}


def call(name):
    """Return the table and all the keywords of one of CALLS."""
    design, family, options = CALLS[name]
    rows = table(design, family)
    if "weights" in options:
        rows["w"] = weights(len(rows))
    if "groups" in options:
        rows["person"] = [f"p{i % 200}" for i in range(len(rows))]
    options = OF_FAMILY[family] | options
    if options.get("auto"):
        options.pop("family", None)  # It is for `auto` to find.
    return rows, options


def only(keys, record):
    return {key: record[key] for key in keys.split() if key in record}


def pinned(record):
    """Return what no correct release can change in the JSON of a selection.

    That leaves out statistics and prices, Cox's shares of the deviance, and beside a curve every
    number that was fitted. A line or a factor has its maximum-likelihood effects.
    """
    pins = only("selected response covariates family classes n p rows_dropped held_out", record)
    pins |= only("fdr anytime min_gain complete separated", record)
    kinds = [column.get("shape", {}).get("kind") for column in record["kept"]]
    pins["kept"] = [only("name index", column) for column in record["kept"]]
    for pin, kind in zip(pins["kept"], kinds, strict=True):
        pin |= {"shape": {"kind": kind}} if kind else {}
    if "curve" in kinds:
        return pins
    shares = record["family"] != "cox"
    pins |= only("level r2" if shares else "level", record)
    for pin, column in zip(pins["kept"], record["kept"], strict=True):
        pin |= only("effect freedom ratio" + " gain" * shares, column)
        if shape := column.get("shape"):
            own = "labels values" if shape["kind"] == "levels" else "slope centre"
            own += " gap" * (column["name"] in ("dose", "site"))
            # The mean that fills a gap may be that of all rows, or of those that select.
            unfixed = column["name"] == "dose" and record["held_out"]
            pin["shape"] |= only("slope" if unfixed else own, shape)
    # Least squares has exact intervals. A family's rest on an approximation, which may improve.
    exact = " low high" * (record["family"] == "gaussian")
    if record["confirmed"]:
        pins["confirmed"] = [
            only("name effect" + exact if each["effect"] else "name", each)
            for each in record["confirmed"]
        ]
    return pins


def pinned_model(model, rows):
    """Return the same for a model, with its predictions for `rows` unless it has a curve."""
    record = model.to_dict()
    pins = only("response selected covariates family classes exposure event n p held_out", record)
    if any(shape["kind"] == "curve" for shape in record.get("shapes", {}).values()):
        return {"model": pins}
    pins |= only("intercept coefficients ratios" + " r2" * (model.family != "cox"), record)
    # Arbitrary: which of a covariate's indicators carries its gaps, and as above a gap's baseline.
    unfixed = [name for name in pins["coefficients"] if name.count("=") > 1]
    for name in unfixed + ["dose=(missing)"] * ("held_out" in pins):
        pins["coefficients"].pop(name, None)
    return {"model": pins, "predictions": model.predict(rows).tolist()}


def write_cohort(stem, seed, swapped=False):
    """Write genotypes. If `swapped`, the file counts the other allele of rs2."""
    calls, trait = cohort(seed, 300)
    if swapped:
        calls["rs2"] = 2 - calls["rs2"]
    write_bed(f"{stem}.bed", calls, trait)
    people = Path(f"{stem}.fam")
    people.write_text(people.read_text().replace("s", f"s{seed}-"))
    if swapped:
        variants = pd.read_csv(f"{stem}.bim", sep=r"\s+", header=None)
        variants.loc[VARIANTS.index("rs2"), [4, 5]] = "G", "A"
        variants.to_csv(f"{stem}.bim", sep="\t", header=False, index=False)
    return f"{stem}.bed"


# For each frozen store: its format, and the keywords that made it from the batches 0 and 1.
STORES = {
    "genotypes": (3, {"keep_batches": True}),
    "holdout": (4, {"holdout": 0.3, "keep_batches": True}),
    "levels": (5, {**LEVELS, "keep_batches": True}),
    "curves": (5, {"auto": True}),
}


def batch(store, seed):
    """Return a batch for one of STORES, as a frame or as a file in the current folder."""
    if store == "genotypes":
        return write_cohort(f"cohort{seed}", seed, swapped=seed == 2)
    if store == "holdout":
        return draw(seed, 205)  # Not a whole number of the split's runs.
    return table("curved" if store == "curves" else "levels", seed=seed, rows=300)


def rows_for(store):
    """Return rows for the model of one of STORES to predict."""
    if store == "genotypes":
        return write_cohort("new", 5)
    return draw(5, 5) if store == "holdout" else new_rows(store.replace("curves", "curved"))


def make_store(store, path):
    for seed, name in enumerate(["first", "second"]):
        data = batch(store, seed)
        if store == "genotypes":  # A ledger records its sources, and this address is no machine's.
            for file in Path().glob(f"cohort{seed}.*"):
                fsspec.filesystem("memory").pipe(f"/{file}", file.read_bytes())
            data = f"memory://{data}"
        if seed:
            pcdist.update(path, data, name=name)
        else:
            pcdist.stats(data, path, name=name, **STORES[store][1])


def answers_of_store(store, path):
    predicted = pinned_model(pcdist.fit(path, refine=True, **SURE), rows_for(store))
    if "predictions" in predicted:
        del predicted["predictions"][8:]
    return {"selection": pinned(pcdist.select(path, refine=True, **SURE).to_dict()), **predicted}


# The calls whose models are frozen, in the format pcdist-model-3.
MODELS = [f"curves-{family}" for family in FAMILIES]
MODELS += ["levels-gaussian", "categorical", "gaps-dropped", "adjust", "binomial-holdout"]
# And those of genotypes: the keywords, and the format.
GENETIC_MODELS = {
    "alleles": ({"alpha": STRICT, "refine": True}, 2),
    "alleles-holdout": ({"alpha": STRICT, "refine": True, "holdout": 0.3, "adjust": "rs9"}, 2),
    "alleles-logistic": ({"alpha": STRICT, "refine": True, "method": "logistic"}, 2),
    "alleles-binomial": ({"family": "binomial", **SURE}, 3),
}


def genetic_model(name):
    calls, trait = cohort(0, 800)
    write_bed("own.bed", calls, 1 + (trait > 0) if "logistic" in name or "bin" in name else trait)
    return pcdist.fit("own.bed", **GENETIC_MODELS[name][0])


def coded_model():
    """Fit to a file with its own code for gaps, and with two labels so rare that they pool."""
    rows = table("levels")
    rows.loc[:13, "site"] = ["isle", "cape"] * 7
    rows.fillna({"dose": -777}).to_csv("coded.csv", index=False)
    return pcdist.fit("coded.csv", na="-777", **LEVELS)


def write_coded_rows():
    rows = odd_rows("levels").fillna({"dose": -777})
    rows.loc[6, "site"] = "isle"
    rows.to_csv("coded-new.csv", index=False)
    return "coded-new.csv"


# For each pickle: the class, its parameters, the design and the family.
ESTIMATORS = {
    "selector-auto": ("PCSimple", AUTO, "curved", "gaussian"),
    "selector-binomial": ("PCSimple", {**LEVELS, "family": "binomial"}, "levels", "binomial"),
    "selector-fdr": ("PCSimple", {"fdr": 0.05, "min_gain": 0.01}, "lines", "gaussian"),
    "regressor-auto": ("PCSimpleRegressor", AUTO, "curved", "gaussian"),
    "regressor-codes": ("PCSimpleRegressor", {"categorical": ["code"]}, "codes", "gaussian"),
    "regressor-poisson": ("PCSimpleRegressor", {"family": "poisson"}, "lines", "poisson"),
    "classifier-auto": ("PCSimpleClassifier", AUTO, "curved", "binomial"),
    "classifier-classes": ("PCSimpleClassifier", LEVELS, "levels", "multinomial"),
    "classifier-lines": ("PCSimpleClassifier", {}, "lines", "binomial"),
}


def training(name):
    _, _, design, family = ESTIMATORS[name]
    rows = table(design, family)
    return rows[candidates(design)], rows["y"]


def features(name):
    design = ESTIMATORS[name][2]
    return new_rows(design)[candidates(design)]


def estimator(name):
    kind, parameters, _, _ = ESTIMATORS[name]
    return getattr(pcdist, kind)(**parameters).fit(*training(name))


def selection_of(fitted):
    return fitted.selection_ if hasattr(fitted, "selection_") else fitted.model_.selection


def save():
    shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir()
    answers = {}
    for name, (design, _, _) in CALLS.items():
        rows, options = call(name)
        model = pcdist.fit(rows, **options)
        answers[name] = {"selection": pinned(pcdist.select(rows, **options).to_dict())}
        answers[name] |= pinned_model(model, new_rows(design)[:8])
        if name in MODELS:
            model.dump(SAVED / f"{name}.json")
            answers[f"model-{name}"] = model.predict(odd_rows(design)).tolist()
    for name in GENETIC_MODELS:
        (model := genetic_model(name)).dump(SAVED / f"{name}.json")
        answers[f"model-{name}"] = model.predict(write_cohort("new", 5))[:24].tolist()
    (model := coded_model()).dump(SAVED / "coded.json")
    answers["model-coded"] = model.predict(write_coded_rows()).tolist()
    for name in ESTIMATORS:
        fitted = estimator(name)
        (SAVED / f"{name}.pickle").write_bytes(pickle.dumps(fitted, protocol=5))
        answers[name] = {"selection": pinned(selection_of(fitted).to_dict())}
        for method in ("predict", "predict_proba"):
            if hasattr(fitted, method):
                answers[name][method] = getattr(fitted, method)(features(name)).tolist()
    for store in STORES:
        make_store(store, path := SAVED / f"{store}.stats")
        answers[f"store-{store}"] = {"info": pcdist.info(path), **answers_of_store(store, path)}
        pcdist.update(copy := shutil.copytree(path, f"{store}.stats"), batch(store, 2))
        answers[f"store-{store}-updated"] = answers_of_store(store, copy)
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
    lines = lines.replace("NaN", "null")  # A row that gets no prediction.
    (SAVED / "answers.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        save()
