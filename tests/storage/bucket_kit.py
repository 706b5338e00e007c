"""Small data in every format that is read ahead, and shorthands for the tests of buckets."""

import json

import numpy as np
import pandas as pd
import zarr
from click.testing import CliRunner

from pcdist.cli.main import cli
from scripts.benchmarks.slow_bucket import flags_for


def table(n=600, p=12, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, p)).round(3)).add_prefix("x")
    return frame.assign(y=(frame.x0 - frame.x7 + rng.normal(size=n)).round(3))


def write_zarr(path, frame, chunks=(20, 4), zarr_format=3, **settings):
    group = zarr.create_group(path, zarr_format=zarr_format, overwrite=True)
    group.create_array("X", data=frame.drop(columns="y").to_numpy(), chunks=chunks, **settings)
    group.create_array("y", data=frame.y.to_numpy(), chunks=(250,))
    return group


def answer(result):
    """The JSON of a selection, less its timings and its warnings, which name the data's path."""
    record = json.loads(json.dumps(result.to_dict()))
    return {k: v for k, v in record.items() if k not in ("seconds", "nodes", "warnings")}


def run(s3, *arguments):
    return CliRunner().invoke(
        cli, [*map(str, arguments), *flags_for(s3.url)], catch_exceptions=False
    )


def keys(s3):
    return sorted(
        path.relative_to(s3.lab).as_posix() for path in s3.lab.rglob("*") if path.is_file()
    )
