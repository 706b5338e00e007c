"""What a new process compiles and loads."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pcdist
from pcdist.search.kernels.node import BOUNDS

SELECT = """
import sys
import numpy as np
import pcdist
from pcdist.search.kernels import tree

X = np.random.default_rng(0).standard_normal((5000, {p} + 1))
X[:, 1:] += {shared} * X[:, :1]
result = pcdist.select(X[:, 1:], X.sum(axis=1), alpha=0.3, max_order={max_order})
print(result.sizes, result.z_min.tolist())
print(bool(tree._walk.signatures), "numba.np.arraymath" in sys.modules)
"""


def python(code, **environment):
    run = subprocess.run(
        [sys.executable, "-B", "-c", code],
        env=os.environ | environment,
        cwd=Path(pcdist.__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


def test_twelve_columns_need_no_walk():
    answer, loaded = python(SELECT.format(p=12, shared=0, max_order=None))
    assert answer.startswith(str([12] * 12))
    assert loaded.startswith("False")


def test_cached_kernels_run_without_numbas_compiler():
    code = SELECT.format(p=120, shared=0.1, max_order=3)
    first, again = python(code), python(code)
    assert again == [first[0], "True False"]


def test_a_kernel_is_compiled_again_when_a_step_in_another_file_changes(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from inner import scaled\nfrom pcdist.support.jit import kernel\n"
        "@kernel\ndef run(x):\n    return scaled(x) + 1\n"
    )
    code = f"import sys; sys.path.append({str(tmp_path)!r}); import outer; print(outer.run(10))"
    for factor in (2, 3):
        (tmp_path / "inner.py").write_text(
            f"from pcdist.support.jit import step\n@step\ndef scaled(x):\n    return {factor} * x\n"
        )
        assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == [str(10 * factor + 1)]


APART = """
import numba
from pcdist.support.apart import Apart
from pcdist.support.jit import kernel

def _split(x, by):
    return x // by, x / by

SPLIT = Apart(_split, "SPLIT", lambda: numba.typeof((0, 0.0))(numba.int64, numba.int64))
split = SPLIT.caller()

@kernel
def run(address, x):
    return split(address, (x, 4))
"""


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_process_compiles_a_kernel_that_is_apart(tmp_path, killed):
    (tmp_path / "apart.py").write_text(APART)
    code = f"""
import sys; sys.path.append({str(tmp_path)!r})
from apart import SPLIT, run
SPLIT.start()
if {killed}:
    SPLIT._child.kill()
SPLIT.load()
print(run(SPLIT.address, 10), len(SPLIT._kernel.stats.cache_misses), SPLIT._child is None)
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python(code, **cache) == [f"(2, 2.5) {int(killed)} False"]
    assert python(code.replace("if True", "if False"), **cache) == ["(2, 2.5) 0 True"]


def test_a_walk_that_must_load_the_bounds_finds_the_same(monkeypatch):
    X = np.random.default_rng(0).standard_normal((5000, 24))
    pcdist.select(X, X.sum(axis=1))
    loaded = pcdist.select(X, X.sum(axis=1))
    monkeypatch.setattr(BOUNDS, "address", 0)
    late = pcdist.select(X, X.sum(axis=1))
    assert BOUNDS.address
    assert (late.nodes, late.to_dict()["kept"]) == (loaded.nodes, loaded.to_dict()["kept"])


def test_each_compiled_form_has_a_file_that_no_other_could_take(tmp_path):
    (tmp_path / "one.py").write_text(
        "from pcdist.support.jit import kernel\n@kernel\ndef run(x):\n    return x + 1\n"
    )
    for value in (1, 1.5):  # Each process finds no index, as when both start at once.
        code = f"import sys; sys.path.append({str(tmp_path)!r}); import one; one.run({value})"
        python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        next(tmp_path.rglob("*.nbi")).unlink()
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
