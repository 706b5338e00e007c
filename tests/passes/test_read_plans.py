"""Every read plan, on real Zarr stores however they are chunked, gives the one-shot result."""

import tempfile
import tracemalloc
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings, strategies as st

import pcdist
from pcdist import PcdistError
from pcdist.passes import plan as layout
from pcdist.passes.reader import Reader
from pcdist.sources.zarr.array import ZarrSource
from tests import reference

PLANS = ["tall", "wide", "tiled"]


def planned(plan):
    """Force a plan, and cut even small data into many tasks, reads and blocks."""
    stack = ExitStack()
    for name, value in (("READ_BYTES", 4000), ("_BLOCK_CELLS", 300), ("_TASK_CELLS", (900, 900))):
        stack.enter_context(patch.object(layout, name, value))
    if plan != "tall":
        stack.enter_context(patch("pcdist.sources.base.limits.TALL", 0))
    if plan == "tiled":
        stack.enter_context(patch.object(layout, "can_track", lambda *_: False))
        stack.enter_context(patch("pcdist.passes.tiles.size_for", lambda room: 5))
    return stack


def write(path, X, y, chunks, zarr_format=3, shards=None):
    group = zarr.create_group(path, zarr_format=zarr_format, overwrite=True)
    group.create_array(
        "X", data=X, chunks=chunks, shards=shards, config={"write_empty_chunks": True}
    )
    group.create_array("y", data=y, chunks=(37,))
    return str(path)


def assert_same(result, expected):
    assert result.n == expected.n
    assert result.active_sets == expected.active_sets
    assert result.found.witnesses == expected.found.witnesses
    np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-9)


@settings(max_examples=45)
@given(
    st.sampled_from(PLANS),
    st.sampled_from([(200, 20), (24, 50)]),
    st.tuples(st.integers(9, 200), st.integers(4, 50)),
    st.sampled_from(["2", "3", "sharded"]),
    st.sampled_from(["f8", "f4", "f2", "i1", "u2", "i8", "?", ">f8"]),
)
def test_any_chunking_format_and_type(plan, shape, chunks, kind, dtype):
    X, y = reference.sample(0, *shape)
    X = X > 0 if dtype == "?" else (X * 9 + 60).astype(dtype)
    expected = pcdist.select(X.astype(float), y, alpha=0.3)
    shards = (2 * chunks[0], 3 * chunks[1]) if kind == "sharded" else None
    with tempfile.TemporaryDirectory() as folder, planned(plan):
        store = write(folder, X, y, chunks, 2 if kind == "2" else 3, shards)
        assert_same(pcdist.select(store, alpha=0.3), expected)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("shape", [(200, 20), (30, 50)])
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_missing_values_under_every_plan(tmp_path, plan, shape, missing):
    X, y = reference.sample(1, *shape)
    rng = np.random.default_rng(1)
    X[rng.random(shape) < 0.25 / shape[1]] = X[0, -1] = y[[3, 17]] = np.nan
    rows = ~np.isnan(y) & ~(np.isnan(X).any(axis=1) & (missing == "drop"))
    filled = np.where(np.isnan(X[rows]), np.nanmean(X[rows], axis=0), X[rows])
    options = {"alpha": 0.3, "adjust": f"x{shape[1] - 1}"}
    expected = pcdist.select(filled, y[rows], **options)
    with planned(plan):
        for data in ((write(tmp_path, X, y, (16, 7)),), (scipy.sparse.csr_array(X), y)):
            result = pcdist.select(*data, missing=missing, **options)
            assert_same(result, expected)
            assert result.rows_dropped == len(y) - rows.sum()


@pytest.mark.parametrize("plan", PLANS)
def test_too_many_incomplete_rows_stop_the_run(plan):
    X, y = reference.sample(2)
    X[:80, 4] = np.nan
    with planned(plan), pytest.raises(PcdistError, match=r"80 of 150.*x4 \(80\).*--missing mean"):
        pcdist.select(X, y)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_an_infinite_value_is_named(tmp_path, plan, missing):
    X, y = reference.sample(3)
    X[5, 0], X[101, 9] = np.nan, -np.inf
    with planned(plan), pytest.raises(PcdistError, match=r"'x9'.*infinite in row 101"):
        pcdist.select(write(tmp_path, X, y, (16, 5)), missing=missing)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_several_responses_equal_their_single_runs(plan, missing):
    X, y = reference.sample(4)
    X[[2, 30], [1, 8]] = np.nan
    frame = pd.DataFrame(X).add_prefix("x")
    responses = pd.DataFrame({"a": y, "b": y[::-1] + frame.x3, "c": frame.x5 - y})
    responses.loc[::9, "b"] = np.nan
    with planned(plan):
        results = pcdist.select(frame, responses, missing=missing, adjust="x0")
    for name, response in responses.items():
        assert_same(results[name], pcdist.select(frame, response, missing=missing, adjust="x0"))


def test_several_responses_share_one_pass(tmp_path, monkeypatch):
    X, y = reference.sample(5)
    store = write(tmp_path, X, y, (50, 12))
    cells, read = [], ZarrSource.read

    def counting(self, rows, columns):
        cells.append((rows.stop - rows.start) * len(columns))
        return read(self, rows, columns)

    monkeypatch.setattr(ZarrSource, "read", counting)
    responses = pd.DataFrame({"a": y, "b": np.where(y > 2, np.nan, y)})
    assert len(pcdist.select(zarr.open_array(f"{store}/X", mode="r"), responses)) == 2
    assert sum(cells) == X.size


@pytest.mark.parametrize("plan", PLANS)
def test_dask_arrays_are_part_of_the_graph(plan):
    X, y = reference.sample(6)
    lazy = da.from_array(X, chunks=((40, 1, 109), (5, 7)))
    with planned(plan):
        result = pcdist.select(lazy - lazy.mean(axis=0), da.from_array(y, chunks=60))
    assert_same(result, pcdist.select(X, y))


@pytest.mark.parametrize("plan", ["wide", "tiled"])
@pytest.mark.parametrize("stamps", ["seen", "unseen"])
def test_data_that_changes_between_passes_is_refused(tmp_path, monkeypatch, plan, stamps):
    X, y = reference.sample(7)
    store, first_pass = write(tmp_path, X, y, (50, 4)), Reader.read

    def read_then_change(self, *arguments):
        first_pass(self, *arguments)
        zarr.open_array(f"{store}/X", mode="r+")[:50] = 1.5 * X[:50]

    monkeypatch.setattr(Reader, "read", read_then_change)
    if stamps == "unseen":
        monkeypatch.setattr(ZarrSource, "fingerprint", lambda self: "")
    with planned(plan), pytest.raises(PcdistError, match="changed while it was being read"):
        pcdist.select(store)


def test_a_chunk_that_cannot_be_decoded_is_named(tmp_path):
    store = write(tmp_path, *reference.sample(8), (50, 4))
    (tmp_path / "X" / "c" / "1" / "2").write_bytes(b"damaged")
    with pytest.raises(PcdistError, match=r"chunk c/1/2 \(rows 50 to 99\)"):
        pcdist.select(store)


@pytest.mark.parametrize(("limit", "most"), [("200MiB", 60e6), ("24MiB", 40e6)])
def test_wide_data_never_forms_the_survivors_matrix(tmp_path, limit, most):
    X, y = reference.sample(9, n=400, p=12_000, mixing=0)
    store, options = write(tmp_path, X.astype("f4"), y, (400, 500)), {"alpha": 0.3, "max_order": 1}
    expected = pcdist.select(store, **options)
    tracemalloc.start()
    result = pcdist.select(store, memory_limit=limit, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(result, expected)
    assert peak < most < 8 * result.sizes[0] ** 2


def test_a_plan_that_cannot_fit_says_what_it_needs():
    X, y = reference.sample(10, n=2000, p=1500)
    with pytest.raises(PcdistError, match=r"needs --memory-limit (\S+) or more") as refusal:
        pcdist.Moments.from_arrays(X, y, memory_limit="100MiB")
    needed = str(refusal.value).split("--memory-limit ")[1].split()[0]
    assert pcdist.Moments.from_arrays(X, y, memory_limit=needed).n == 2000


@pytest.mark.parametrize(("chunks_in_room", "repeats"), [(0.8, 4), (1.5, 1), (3, 1)])
def test_a_task_holds_no_more_chunks_than_fit(chunks_in_room, repeats):
    shape = SimpleNamespace(shape=(10**8, 100), cell_bytes=8, decode_bytes=0, sparse=False)
    shape.row_edges, shape.column_edges = np.arange(0, 10**8 + 1, 10**5), np.array([0, 100])
    room = int(chunks_in_room * 8 * 10**7)
    plan = layout.lay_out(shape, np.arange(100), layout.Keep.PRODUCTS, room)
    assert plan.repeats == repeats and plan.task_bytes <= room
    cuts = [piece.cuts for piece in plan.grid[0]]
    assert [cut[0] for cut in cuts] + [10**8] == [0] + [cut[-1] for cut in cuts]
    # A task with two reads holds both at once, so where only one fits, each task has one.
    assert (max(map(len, cuts)) == 2) == (chunks_in_room == 1.5)
