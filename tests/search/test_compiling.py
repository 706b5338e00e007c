"""What a new process compiles and loads."""

import os
import subprocess
import sys
from pathlib import Path

import pcdist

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
