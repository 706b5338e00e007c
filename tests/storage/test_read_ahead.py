"""Whatever was forecast, a read gives the file's own bytes, and memory stays within the window."""

import operator
import random

from hypothesis import given, settings, strategies as st

from pcdist.execution.reduction import MergeTree, Reduction
from pcdist.storage import ahead
from pcdist.storage.ahead import Extent, ReadAhead, requests_for
from pcdist.storage.cache import Cache
from pcdist.storage.disk import Disk
from pcdist.storage.remote_file import RemoteFile
from pcdist.storage.visit import Visit, visiting

SIZE = 3 * 2**20
FILES = {name: random.Random(name).randbytes(SIZE) for name in "ab"}


class InMemory(Disk):
    def __init__(self):
        self.asked = []

    def get(self, address, start=0, stop=None, version=None):
        self.asked.append((address, start, stop))
        return memoryview(FILES[address])[start:stop]


def extent(store, name, start, size):
    return Extent(store, name, "1", start * 1000, min((start + size) * 1000, SIZE))


ranges = st.tuples(st.sampled_from("ab"), st.integers(0, 3000), st.integers(1, 900))
steps = st.lists(st.lists(ranges, max_size=4), max_size=6)
windows = st.sampled_from([2**17, 2**20, 2**24])


@settings(max_examples=60)
@given(
    steps, st.lists(ranges, max_size=5), windows, st.sampled_from([0, 2**20, 2**24]), st.randoms()
)
def test_any_reads_under_any_forecast(forecast, others, window, capacity, chance):
    store = InMemory()
    forecast = [[extent(store, *each) for each in step] for step in forecast]
    reads = [*sum(forecast, []), *(extent(store, *each) for each in others)]  # noqa: RUF017
    chance.shuffle(reads)
    with visiting(Visit(cache=Cache(capacity))), ReadAhead(forecast, window) as coming:
        for wanted in reads:
            with coming.serving():
                assert ahead.read(wanted) == FILES[wanted.address][wanted.start : wanted.stop]
            assert coming.bytes <= window
    assert coming.bytes == 0


@settings(max_examples=60)
@given(steps)
def test_a_true_forecast_fetches_no_byte_twice(forecast):
    store = InMemory()
    forecast = [[extent(store, *each) for each in step] for step in forecast]
    with ReadAhead(forecast, 2**24) as coming, coming.serving():
        for step in forecast:
            for wanted in step:
                ahead.read(wanted)
    asked = sorted(store.asked)
    assert len(asked) == len(requests_for(forecast, 2**24))
    assert all(a[0] != b[0] or a[2] <= b[1] for a, b in zip(asked, asked[1:], strict=False))  # noqa: RUF007


def test_neighbours_are_joined_and_distant_ranges_are_not():
    wanted = [[extent(None, "a", start, 10)] for start in (0, 10, 30, 2000)]
    found = [(each.extent.start, each.extent.stop) for each in requests_for(wanted, 2**24)]
    assert found == [(0, 40_000), (2_000_000, 2_010_000)]


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(0, SIZE + 9), st.integers(-1, 2**20)), max_size=6), st.booleans()
)
def test_a_remote_file_reads_like_a_file(moves, in_order):
    with RemoteFile(Extent(InMemory(), "a", "1", 0, SIZE), in_order) as file:
        for start, size in moves:
            file.seek(start)
            stop = None if size < 0 else start + 3 * size
            assert b"".join(file.read(size) for _ in range(3)) == FILES["a"][start:stop]


@settings(max_examples=15)
@given(st.integers(1, 20).flatmap(lambda count: st.permutations(range(count))))
def test_threads_merge_in_the_tree_of_the_dask_graph(order):
    def merge(a, b):
        return f"({a} {b})"

    tree = MergeTree(len(order), merge)
    for position in order:
        tree.add(position, position)
    graph = Reduction("", max, -1, [sorted(order)], merge, operator.itemgetter(0)).graph(max, -1)
    assert tree.result == graph[0].compute(scheduler="sync")
