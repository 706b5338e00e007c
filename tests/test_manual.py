"""The manual's examples run, and the manual keeps up with the commands."""

import doctest
import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pcdist
from pcdist.cli.main import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Their commands are benchmarks, or need a cluster, a writer or minutes. Other tests cover them.
NOT_RUN = {"benchmarks.md", "paper.md", "clusters.md"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.fixture
def folder(shared, tmp_path, monkeypatch):
    """The files that the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    for file in (*shared.glob("data/*.gz"), *shared.glob("data/kg_chr22/*")):
        Path(file.name).symlink_to(file)
    for name in ("tables/credit", "tables/pbc", "harder/diamond", "harder/ridership"):
        file = shared / "data" / f"{name}.csv.gz"
        Path(file.name).symlink_to(file)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 8))).add_prefix("x")
    frame["y"] = frame.x0 + frame.x1 - np.roll(frame.x2, 1)
    people = frame.rename(columns={"y": "height", "x7": "age"}).assign(sex=["f", "m"] * 100)
    for name in ("study", "new"):
        people.to_csv(f"{name}.csv", index_label="id")
    for name, rows in (("xy", frame), ("january", frame[:100]), ("february", frame[100:])):
        rows.to_csv(f"{name}.csv", index=False)


def run(line):
    name, *arguments = shlex.split(line, comments=True)
    done = CliRunner().invoke(cli, arguments, catch_exceptions=False)
    assert (name, done.exit_code) == ("pcdist", 0), done.output
    return done.output.splitlines()


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("page", [p for p in PAGES if p.name not in NOT_RUN], ids=lambda p: p.name)
def test_the_examples_run_and_print_what_they_show(page):
    scripts, sessions = blocks(page, "sh"), blocks(page, "console")
    if page.name == "README.md":  # scripts/check_install covers installing.
        install, test, *scripts = scripts
        assert install.rstrip().endswith("pcdist example")
        assert test.split()[0] in (ROOT / ".ci" / "run").read_text()
    elif "study." in page.read_text():
        pcdist.simulate("study.zarr", n=400, p=20)
        pcdist.stats("study.zarr", "study.stats")
    for session in sessions if page.name != "updates.md" else ():
        for line in session.splitlines():
            if line.startswith("$ "):
                printed = run(line[2:])
            else:
                assert line in (*printed, "..."), "\n".join(printed)
    for line in (line for script in scripts for line in script.splitlines()):
        assert run(line) or "predict" in line
    for script in blocks(page, "python"):
        exec(script, {})


def test_the_unfaithful_example_of_the_method_page_misses_x1(capsys):
    exec(blocks("docs/method.md", "python")[0], {})
    assert capsys.readouterr().out == "['X2']\n"


WITH_ADDITIONS = """
import numpy as np, pandas as pd, pcdist

rng, wind = np.random.default_rng(0), np.linspace(0, 360, 2000)
table = pd.DataFrame({"wind": wind, "x": rng.normal(size=2000), "idle": rng.normal(size=2000)})
table["y"] = rng.wald(np.exp(np.cos(np.radians(wind)) / 2 + table.x / 4), 10)
model = pcdist.fit(table, family="wald", curves=True)
assert model.selected == ["wind", "x"]
assert abs(model.coefficients["x"] - 1 / 4) < 0.02
model.save("results")
new = pd.DataFrame({"wind": [0, 360, 180], "x": 0.0})
north, again, south = np.log(pcdist.Model.load("results/model.json").predict(new))
assert abs(north - again) < 1e-9 and abs(north - south - 1) < 0.1
"""


def test_the_new_family_and_candidate_of_the_architecture_page_work(tmp_path):
    page = "docs/contributing/architecture.md"
    package = shutil.copytree(ROOT / "pcdist", tmp_path / "pcdist")
    names = re.findall(r"^This is `(\S+\.py)`", (ROOT / page).read_text(), re.M)
    for name, code in zip(names, blocks(page, "py"), strict=True):
        (package / name).write_text(code)
    for line in blocks(page, "diff")[0].splitlines():
        if line.startswith("--- "):
            file = package / line[4:]
        elif line.startswith(" "):
            before = line[1:]
        else:
            file.write_text(file.read_text().replace(before, f"{before}\n{line[1:]}", 1))
    subprocess.run([sys.executable, "-c", WITH_ADDITIONS], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_flag_and_public_name_is_in_the_manual():
    manual, context = "".join(page.read_text() for page in PAGES), click.Context(cli)
    flags = {
        max(parameter.opts, key=len)
        for name in cli.list_commands(context)
        for parameter in cli.get_command(context, name).params
        if isinstance(parameter, click.Option)
    }
    assert [flag for flag in flags if not re.search(rf"{flag}\b", manual)] == []
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in pcdist.__all__ if f"`{name}" not in reference] == []
    assert all(getattr(pcdist, name) for name in pcdist.__all__)


def test_every_flag_and_key_of_select_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text()
    rows = np.random.default_rng(0).normal(size=(100, 3))
    result = pcdist.select(rows, rows.sum(axis=1) + rows[::-1, 0], refine=True).to_dict()
    keys = {*result, *result["kept"][0], *result["effects"][0]}
    assert [key for key in keys if f"`{key}`" not in reference] == []
    # Input formats and genotypes have the flags for reading.
    reference += "".join(
        (ROOT / "docs" / n).read_text() for n in ("input-formats.md", "genetics.md")
    )
    flags = [flag for each in cli.get_command(None, "select").params for flag in each.opts]
    assert [flag for flag in flags if flag.startswith("--") and f"`{flag}" not in reference] == []


@pytest.mark.parametrize(
    "file",
    [file for file in sorted((ROOT / "pcdist").rglob("*.py")) if ">>> " in file.read_text()],
    ids=lambda file: f"{file.parent.name}.{file.stem}",
)
def test_the_examples_in_docstrings_run_and_give_what_they_show(file, tmp_path, monkeypatch):
    module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
    examples = [each for each in doctest.DocTestFinder().find(module) if each.examples]
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for number, example in enumerate(examples):
        (folder := tmp_path / str(number)).mkdir()
        monkeypatch.chdir(folder)
        assert not runner.run(example).failed
    assert examples


def test_each_public_function_has_an_example():
    functions = [getattr(pcdist, name) for name in pcdist.__all__ if name.islower()]
    assert [each.__name__ for each in functions if ">>> " not in each.__doc__] == []
