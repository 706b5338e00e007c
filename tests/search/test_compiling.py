"""What a new process compiles and loads, also when its cache is broken."""

import gc
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import pytest
from numba.extending import overload

import pcdist
from pcdist.support.clock import CLOCK
from pcdist.support.jit import step, summing_kernel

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


# It prints an answer, how many signatures it had to compile, and what it logged.
GATHER = """
import logging, sys
import numpy as np
from pcdist.moments.kernels import gather

logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("pcdist").setLevel(logging.INFO)
{before}
out = np.empty((1, 1))
gather(np.arange(4.0).reshape(2, 2), np.array([1]), np.array([0]), out)
print(out[0, 0], len(gather.stats.cache_misses))
"""
COMPILED, LOADED = "2.0 1", "2.0 0"


def gather(cache, before=""):
    return python(GATHER.format(before=before), NUMBA_CACHE_DIR=str(cache))


def files_in(folder):
    return [file for file in folder.rglob("*") if file.is_file()]


def test_a_cache_that_cannot_be_written_costs_only_the_compiling(tmp_path):
    # The system refuses to write past this size, as it does past a quota.
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    *said, answer = gather(tmp_path, quota)
    assert answer == COMPILED
    assert "NUMBA_CACHE_DIR" in said[-1]
    assert files_in(tmp_path) == []


def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path):
    assert gather(tmp_path)[-1] == COMPILED
    (file,) = files_in(tmp_path)
    sound = file.read_bytes()
    code = sound.index(b"\x7fELF") + 100 if sys.platform == "linux" else len(sound) // 2
    still_a_pickle = sound[:code] + b"\xcc" * 200 + sound[code + 200 :]
    for damaged in (b"", sound[: len(sound) // 2], still_a_pickle):
        file.write_bytes(damaged)
        assert gather(tmp_path)[-1] == COMPILED
    # pcdist keeps no index, so an empty one that an earlier release left does no harm.
    file.with_suffix("").with_suffix(".nbi").touch()
    assert gather(tmp_path) == [LOADED]


def test_a_cache_that_cannot_be_read_costs_only_the_compiling(tmp_path):
    gather(tmp_path)
    (file,) = files_in(tmp_path)
    file.unlink()
    file.mkdir()
    assert gather(tmp_path)[-1] == COMPILED


def test_pcdist_selects_when_it_is_imported_from_a_zip(tmp_path):
    package, archive = Path(pcdist.__file__).parent, tmp_path / "pcdist.zip"
    with zipfile.ZipFile(archive, "w") as zipped:
        for file in package.rglob("*.py"):
            zipped.write(file, file.relative_to(package.parent))
    code = f"""
import sys; sys.path.insert(0, {str(archive)!r})
import numpy as np, pcdist
X = np.random.default_rng(0).standard_normal((200, 5))
print(pcdist.__file__, pcdist.select(X[:, :4], X[:, 2:].sum(axis=1), alpha=0.001).selected)
"""
    assert python(code) == [f"{archive}/pcdist/__init__.py ['x2', 'x3']"]


def test_each_signature_has_a_file_of_its_own(tmp_path):
    (tmp_path / "one.py").write_text(
        "from pcdist.support.jit import kernel\n@kernel\ndef run(x):\n    return x + 1\n"
    )
    start = f"import sys; sys.path.append({str(tmp_path)!r}); from one import run; "
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    python(start + "run(1), run(1.5)", **cache)
    assert len(files_in(tmp_path / "cache")) == 2
    again = start + "print(run(1.5), run(1), len(run.stats.cache_misses))"
    assert python(again, **cache) == ["2.5 2 0"]


@pytest.mark.parametrize(("module", "clock_runs"), [("program", True), ("pcdist.part", False)])
def test_only_our_own_compiling_stops_the_clock(module, clock_runs):
    seen = set()

    def probe():
        pass

    @overload(probe)
    def _while_compiling():
        before = CLOCK.now()
        sum(range(10**5))
        seen.add((gc.isenabled(), CLOCK.now() > before))
        return lambda: 1

    def function():
        return probe()

    function.__module__ = module
    assert numba.njit(function)() == 1
    assert seen == {(True, clock_runs)}


def test_a_step_keeps_strict_arithmetic_inside_a_summing_kernel():
    @step
    def difference(a, b):
        return a - b

    def function(a, b):
        return difference(a, b)

    compiled = summing_kernel(function)
    compiled._cache.disable()
    assert compiled(3.0, 1.0) == 2
    assert "fsub double" in compiled.inspect_llvm(compiled.signatures[0])  # Not `fsub reassoc`.
