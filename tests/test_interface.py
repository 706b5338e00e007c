"""What editors and type checkers see of the public functions."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pcdist
from pcdist.cli.reading import READING
from pcdist.sources.options import ReadKeywords, ReadOptions
from pcdist.support import seam

SCRIPT = """
import numpy as np
import pcdist

X, y = np.eye(9), np.ones(9)
reveal_type(pcdist.select(X, y).selected)
reveal_type(pcdist.fit(X, y, refine=True).coefficients)
pcdist.select(X, y, aplha=0.1)
"""


def test_mypy_knows_the_results_and_the_keywords(tmp_path):
    (tmp_path / "user.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent"]
    done = subprocess.run(
        [*command, tmp_path / "user.py"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    lines = done.stdout.replace("builtins.", "").splitlines()
    assert 'Revealed type is "list[str]"' in lines[0] and "dict[str, float]" in lines[1]
    errors = [line for line in lines if ": error:" in line]
    assert all("user.py:8" in error for error in errors) and '"aplha"' in errors[0]


@pytest.mark.parametrize("call", [pcdist.select, pcdist.path, pcdist.stability, pcdist.fit])
def test_an_unknown_keyword_gets_the_nearest(call):
    with pytest.raises(TypeError, match=r"rulle.*rule"):
        call(np.eye(9), np.ones(9), rulle="ranked")


def test_each_reading_option_is_a_typed_keyword_and_each_flag_an_option():
    options = {field.name for field in dataclasses.fields(ReadOptions)}
    options -= {"codings", "date_forms", "every_spelling", "approximate"}  # The last is a store's.
    assert options == {
        *ReadKeywords.__annotations__,
        "response",
        "pairs",
    }  # `stability` has its own `pairs`.
    assert READING.keys() - {"y"} <= options


def test_each_seam_leads_somewhere():
    assert all(callable(seam.above(name)) for name in seam.TARGETS)
