from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from pcdist.execution.executor import Executor
from pcdist.execution.options import RunOptions
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import dense
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.options import ReadOptions


def _whole(source):
    n, p = source.shape
    return dense(source.read(slice(0, n), np.arange(p))).astype(float)


@dataclass
class Read:
    """An opened data set, with all of its values."""

    dataset: Dataset

    def __post_init__(self):
        data = self.dataset
        self.names, self.said = list(data.names), " ".join(data.warnings)
        self.x = pd.DataFrame(_whole(data.x), columns=self.names)
        self.side = pd.DataFrame(_whole(data.side), columns=[*data.responses, *data.covariates])
        # Any rectangle must agree with the whole.
        rng, (n, p) = np.random.default_rng(0), data.x.shape
        for _ in range(3):
            start, stop = np.sort(rng.choice(n + 1, 2, replace=False))
            columns = np.sort(rng.choice(p, rng.integers(1, p + 1), replace=False))
            part = dense(data.x.read(slice(int(start), int(stop)), columns))
            np.testing.assert_array_equal(part, self.x.to_numpy()[start:stop, columns])
            # So must one that is read into scattered lines, and the other lines must stay.
            lines = np.sort(rng.choice(2 * p, len(columns), replace=False))
            out, expected = np.full((2, 2 * p, stop - start), -7.0)
            data.x.read_into(slice(int(start), int(stop)), columns, out, lines)
            expected[lines] = part.T
            np.testing.assert_array_equal(out, expected)

    def equals(self, frame, response="y"):
        """Assert that the data is exactly `frame`."""
        np.testing.assert_array_equal(self.side[response], frame[response])
        assert self.names == [name for name in frame.columns if name != response]
        np.testing.assert_array_equal(self.x, frame[self.names])


@pytest.fixture
def read(tmp_path):
    executors = []

    def read(data, y=None, memory_limit=None, **options):
        executors.append(Executor(RunOptions(memory_limit=memory_limit, scratch=tmp_path)))
        return Read(open_dataset(data, y, ReadOptions.from_keywords(**options), executors[-1]))

    yield read
    for executor in executors:
        executor.__exit__()


@pytest.fixture
def frame():
    """60 rows, where y depends on a and c."""
    rng = np.random.default_rng(7)
    table = pd.DataFrame(rng.normal(size=(60, 5)).round(4), columns=list("abcde"))
    table.insert(0, "y", (2 * table.a - 2 * table.c + 0.3 * rng.normal(size=60)).round(4))
    return table


@pytest.fixture(params=["csv", "parquet", "pandas"])
def given(request, tmp_path):
    """A frame, in each of the forms that share the rules for columns."""

    def given(frame):
        if request.param == "pandas":
            return frame
        getattr(frame, f"to_{request.param}")(
            path := tmp_path / f"data.{request.param}", index=False
        )
        return path

    return given


@pytest.fixture
def ids():
    return [f"s{i:02}" for i in range(60)]


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def saved(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved
