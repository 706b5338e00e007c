"""The README's examples run, and the manual keeps up with the commands."""

import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import pcdist
from pcdist.cli.main import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def test_the_readmes_examples_run(tmp_path):
    install, test, *examples = blocks("README.md", "sh")
    assert install.rstrip().endswith("pcdist example")  # scripts/check_install covers installing.
    assert test.split()[0] in (ROOT / ".ci" / "run").read_text()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    commands = [["bash", "-ec", example] for example in examples]
    commands += [[sys.executable, "-c", example] for example in blocks("README.md", "python")]
    assert len(commands) >= 2
    for command in commands:
        done = subprocess.run(
            command, cwd=tmp_path, env={**os.environ, "PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert "x0" in done.stdout


def test_the_unfaithful_example_of_the_method_page_misses_x1(capsys):
    exec(blocks("docs/method.md", "python")[0], {})
    assert capsys.readouterr().out == "['X2']\n"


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
