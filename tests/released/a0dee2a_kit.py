"""The inputs and calls that pin release a0dee2a.

Run under that release, this file writes `saved/a0dee2a/`: the answer to each call, and the stores,
models, pickles and checkpoint that later releases must open. Never run it under a later one.
"""

import contextlib
import json
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from released_kit import STRICT, draw, split

import pcdist

SAVED = Path(__file__).resolve().parent / "saved" / "a0dee2a"
VARIANTS = [f"rs{j}" for j in range(12)]
CAUSAL = ["rs2", "rs9"]


def panel(seed, rows=240):
    """Draw `draw`'s table with sample IDs, 60 persons of four rows each, and weights."""
    random = np.random.RandomState(100 + seed)
    return draw(seed, rows).assign(
        id=[f"s{seed}-{i}" for i in range(rows)],
        person=[f"p{i % 60}" for i in range(rows)],
        w=random.uniform(0.5, 2, rows).round(3),
    )


def hidden():
    """Draw a table in which b acts on y but is uncorrelated with it, and c nearly copies e."""
    random = np.random.RandomState(7)
    table = pd.DataFrame(random.standard_normal((300, 6)), columns=list("abcdef"))
    table["b"] = 0.6 * table["a"] + 0.8 * table["b"]
    table["c"] = table["e"] + 0.05 * table["c"]
    table["y"] = table["a"] - 0.6 * table["b"] + 0.5 * table["e"] + random.standard_normal(300)
    return table.round(5)


def cases(seed):
    """Draw `draw`'s table with a response of two labels."""
    table = draw(seed, 300)
    return table.assign(y=np.where(table["y"] > 3, "ill", "healthy"))


def cohort(seed, people=400):
    """Draw genotypes with linkage between neighbours, and a trait on which CAUSAL act."""
    random = np.random.RandomState(seed)
    noise = random.standard_normal((2, people, 13))
    counts = (noise[..., 1:] + noise[..., :-1] > np.r_[[0.7] * 11, 2.6]).sum(axis=0)
    calls = pd.DataFrame(counts.astype(float), columns=VARIANTS)
    return calls, (calls[CAUSAL] @ [0.7, -0.7] + random.standard_normal(people)).round(4)


def write_bed(file, calls, trait):
    people = [f"s{i}" for i in range(len(calls))]
    properties = {"fid": people, "iid": people, "pheno": trait.astype(str), "sid": VARIANTS}
    properties |= {"chromosome": ["1"] * 12, "bp_position": 1000 * np.arange(1, 13)}
    properties |= {"allele_1": ["A"] * 12, "allele_2": ["G"] * 12}
    to_bed(file, np.ascontiguousarray(calls), properties=properties, num_threads=1)


def write_genetics():
    calls, trait = cohort(0)
    write_bed("own.bed", calls, trait)
    write_bed("other.bed", *cohort(1, 600))
    r = calls.corrwith(trait).to_numpy()
    t = r * np.sqrt(398 / (1 - r**2))
    study = pd.DataFrame({"CHR": 1, "SNP": VARIANTS, "POS": 1000 * np.arange(1, 13)})
    study = study.assign(A1="A", A2="G", N=400, BETA=t / 10, SE=0.1)
    study.drop(columns="N").to_csv("no-n.txt", sep="\t", index=False)
    study.loc[2, ["A1", "A2", "BETA"]] = "G", "A", -t[2] / 10  # The other allele is counted.
    study.to_csv("study.txt", sep="\t", index=False)
    calls.corr().to_csv("ld.csv", index=False)
    people = [f"s{i}" for i in range(400)]
    traits = pd.DataFrame({"FID": people, "IID": people, "height": trait})
    traits.loc[:4, "height"] = -9
    traits[::-1].to_csv("traits.txt", sep=" ", index=False)
    calls.iloc[:10, 2] = np.nan
    write_bed("gaps.bed", calls, trait)


def write_inputs():
    """Write every file that CALLS names into the current folder."""
    write_genetics()
    table = draw(0)
    X, y = split(table)
    table.to_csv("plain.csv", index=False)
    hidden().to_csv("hidden.csv", index=False)
    cases(0).to_csv("cases.csv", index=False)
    panel(0).drop(columns="w").to_csv("persons.csv", index=False)
    for seed in range(2):
        panel(seed).drop(columns="person").to_csv(f"weighted{seed}.csv", index=False)
    table.assign(d=table["d"].mask(table.index < 3)).to_csv("several.csv", index=False)
    table.assign(b=table["b"].mask(table.index < 3, -777)).to_csv("coded.csv", index=False)
    table.assign(region=np.where(X["e"] > 0, "NA", "EU")).drop(columns="e").to_csv(
        "regions.csv", index=False
    )
    table.assign(id=X["a"].rank().astype(int)).drop(columns="a").to_csv("ranks.csv", index=False)
    ids = pd.Index([f"s{i}" for i in range(200)], name="id")
    X.set_axis(ids).to_csv("x.csv")
    X.set_axis(ids).T.rename_axis("gene").to_csv("turned.csv")
    y.set_axis(ids)[::-1].to_csv("y.csv")
    y.set_axis(ids[::-1]).to_csv("y-mislabelled.csv")
    X[["a"]].set_axis(ids).rename(columns={"a": "age"})[::-1].to_csv("covariates.csv")
    odd = y.set_axis(ids).rename("größe").to_csv(sep=";", decimal=",")
    Path("y-odd.txt").write_bytes(f"A title\n{odd}".encode("cp850"))
    with pd.ExcelWriter("book.xlsx") as book:
        draw(1, 300).to_excel(book, sheet_name="larger", index=False)
        table.to_excel(book, sheet_name="wanted", index=False)
        y.set_axis(ids).to_excel(book, sheet_name="response")


Y_LAYOUT = {"y_encoding": "cp850", "y_delimiter": ";", "y_decimal": ",", "y_header_line": 2}
Y_LAYOUT |= {"y_data_line": 5, "y_footer": 3}

# For each call of `select`: the input, and the keywords beside alpha=STRICT.
CALLS = {
    "unrefined": ("hidden.csv", {}),
    "refine": ("hidden.csv", {"refine": True}),
    "refine_alpha": ("hidden.csv", {"refine": True, "refine_alpha": 1e-13}),
    "robust": ("hidden.csv", {"robust": True}),
    "groups": ("persons.csv", {"groups": "person"}),
    "blocks": ("plain.csv", {"blocks": 3}),
    "within": ("persons.csv", {"within": "person"}),
    "within_groups": ("persons.csv", {"within": "person", "groups": "person"}),
    "transform": ("plain.csv", {"transform": "rank"}),
    "weights": ("weighted0.csv", {"weights": "w"}),
    "weights_robust": ("weighted0.csv", {"weights": "w", "robust": True, "adjust": "b"}),
    "na": ("coded.csv", {"na": "-777"}),
    "not_na": ("regions.csv", {"not_na": "NA"}),
    "keep": ("ranks.csv", {"keep": "id"}),
    "lines": ("plain.csv", {"header_line": 1, "data_line": 4, "footer": 3}),
    "sheet": ("book.xlsx", {"sheet": "wanted"}),
    "y_sheet": ("x.csv", {"y": "book.xlsx", "y_sheet": "response"}),
    "y_layout": ("x.csv", {"y": "y-odd.txt", "response": "größe", **Y_LAYOUT}),
    "covariates": ("x.csv", {"y": "y.csv", "covariates": "covariates.csv", "ignore": "a"}),
    "by_position": ("x.csv", {"y": "y-mislabelled.csv", "by_position": True}),
    "transpose": ("turned.csv", {"y": "y.csv", "transpose": True}),
    "bed": ("own.bed", {"refine": True}),
    "bed_gaps": ("gaps.bed", {}),
    "bed_traits": ("own.bed", {"y": "traits.txt", "response": "height"}),
    "maf": ("own.bed", {"maf": 0.1}),
    "region": ("own.bed", {"region": "chr1:2000-6000"}),
    "ld_own_people": ("study.txt", {"ld": "own.bed", "refine": True}),
    "ld_and_n": ("no-n.txt", {"ld": "own.bed", "n": 400}),
}

# The keys of a selection whose values are pinned. Warnings, times and counts of work are not.
PINNED = """selected response covariates alpha rule n rows_dropped p cutoff sizes stopped complete
    kept dropped r2 refined stand_ins missed checked inconsistent"""
MODELS = {
    "logistic": ("cases.csv", {"method": "logistic"}),
    "refined": ("hidden.csv", {"refine": True, "refine_alpha": 0.001}),
    "weighted": ("weighted0.csv", {"weights": "w", "robust": True}),
}
SEVERAL = {"response": ["y", "d"], "refine": True, "alpha": STRICT}


def pinned(record):
    return {key: record[key] for key in PINNED.split()}


def estimators():
    """Fit the estimators that are pickled."""
    X, y = split(hidden())
    weights = np.linspace(0.5, 2, len(y))
    return {
        "refined-selector": pcdist.PCSimple(STRICT, refine=True, refine_alpha=0.001).fit(X, y),
        "robust-selector": pcdist.PCSimple(STRICT, robust=True).fit(X, y),
        "weighted-selector": pcdist.PCSimple(STRICT).fit(X, y, sample_weight=weights),
        "refined-regressor": pcdist.PCSimpleRegressor(STRICT, refine=True).fit(X, y),
        "robust-regressor": pcdist.PCSimpleRegressor(STRICT, robust=True).fit(
            X, y, sample_weight=weights
        ),
    }


def batch(seed):
    """Draw a batch for a store. Its IDs and its weights each need statistics format 2."""
    return panel(seed).drop(columns="person")


def save():
    shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir()
    write_inputs()
    answers = {
        name: pinned(pcdist.select(data, alpha=STRICT, **options).to_dict())
        for name, (data, options) in CALLS.items()
    }
    for response, result in pcdist.select("several.csv", **SEVERAL).items():
        answers[f"several-{response}"] = pinned(result.to_dict())
    for name, (data, options) in MODELS.items():
        model = pcdist.fit(data, alpha=STRICT, **options)
        model.dump(SAVED / f"{name}.json")
        answers[f"model-{name}"] = model.predict(draw(1, 3)).tolist()
    for name, estimator in estimators().items():
        (SAVED / f"{name}.pickle").write_bytes(pickle.dumps(estimator, protocol=5))
        if name.endswith("selector"):
            answers[name] = pinned(estimator.selection_.to_dict())
        else:
            answers[name] = estimator.predict(split(draw(1, 3))[0]).tolist()
    pcdist.stats(batch(0), SAVED / "weighted.stats", weights="w", keep_batches=True, name="first")
    pcdist.select(hidden(), alpha=STRICT, checkpoint=SAVED / "checkpoint")
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
    (SAVED / "answers.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        save()
