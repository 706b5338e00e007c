"""Data in a bucket gives the answer of the same files on a disk, in few requests."""

import json
import threading
import traceback
from collections import Counter

import numpy as np
import pytest
import zarr
from bucket_kit import answer, run, table, write_zarr

import pcdist
from pcdist import PcdistError
from pcdist.passes import plan, summing
from pcdist.sources.text import in_place
from pcdist.storage import bucket, faults
from pcdist.storage.bucket import Bucket
from pcdist.storage.fsspec_store import FsspecStore
from pcdist.storage.location import Location
from tests.plink_kit import cohort, write_bed


def parts(path, write, count=12):
    path.mkdir()
    for i in range(count):
        write(table()[600 // count * i : 600 // count * (i + 1)], path / f"{i}{path.suffix}")


def csv(frame, path):
    frame.to_csv(path, index=False)


def labelled(frame, path):
    frame.assign(arm=np.where(frame.x3 > 0, "drug", "placebo")).to_parquet(path, row_group_size=20)


# By name: how to write it, and the most requests. There are 93 chunks, or 12 files.
FORMATS = {
    "3.zarr": (lambda path: write_zarr(path, table()), 1.2 * 93),
    "2.zarr": (lambda path: write_zarr(path, table(), zarr_format=2), 1.2 * 93),
    "shards.zarr": (lambda path: write_zarr(path, table(), shards=(300, 12)), 20),
    "rare.zarr": (
        lambda path: write_zarr(path, table(), filters=[zarr.codecs.TransposeCodec(order=(1, 0))]),
        1.2 * 93,
    ),
    "d.parquet": (lambda path: parts(path, lambda frame, to: frame.to_parquet(to)), 3 * 12),
    "labels.parquet": (lambda path: parts(path, labelled), 3 * 12),
    "d.csv": (lambda path: parts(path, csv), 3 * 12),
    "one.csv.gz": (lambda path: csv(table(), path), 5),
    "d.bed": (lambda path: write_bed(path.with_suffix(""), *cohort(missing=0.02)), 14),
}


@pytest.fixture
def many_tasks(monkeypatch):
    monkeypatch.setattr(plan, "READ_BYTES", 2000)
    monkeypatch.setattr(plan, "_TASK_CELLS", (900, 900))
    monkeypatch.setattr(in_place, "BLOCK_BYTES", 2000)


@pytest.fixture
def store(s3):
    write_zarr(s3.lab / "d.zarr", table())
    return s3.lab / "d.zarr"


def select(s3, name="d.zarr", **options):
    return pcdist.select(f"s3://lab/{name}", **{"storage_options": s3.options, **options})


@pytest.mark.usefixtures("many_tasks")
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_in_few_requests_and_with_faults(s3, name):
    write, most = FORMATS[name]
    write(s3.lab / name)
    expected = answer(pcdist.select(s3.lab / name))
    assert answer(select(s3, name)) == expected
    assert s3.set(faults=0.2)["requests"] <= most
    assert answer(select(s3, name)) == expected
    assert s3.counts["faults"] or s3.counts["requests"] < 15


@pytest.mark.usefixtures("many_tasks")
def test_requests_in_flight_follow_the_memory_and_not_the_cores(s3, store, monkeypatch):
    """The server holds each chunk back until 40 requests are waiting."""
    enough, read = threading.Event(), s3._read

    def held(path, headers):
        if s3.counts["at once"] >= 40:
            enough.set()
        if "/X/c/" in str(path):
            enough.wait(20)
        return read(path, headers)

    monkeypatch.setattr(s3, "_read", held)
    select(s3)
    assert enough.is_set()


@pytest.mark.parametrize("shards", [None, (600, 400)])
def test_a_later_pass_fetches_only_the_chunks_that_it_needs(s3, shards, monkeypatch):
    monkeypatch.setattr("pcdist.sources.base.limits.TALL", 0)
    monkeypatch.setattr("pcdist.execution.budget._MOST_FETCHED", 0)
    write_zarr(s3.lab / "d.zarr", table(p=400), (600, 4), shards=shards, compressors=None)
    assert select(s3, alpha=1e-6).selected == ["x0", "x7"]
    assert 1.02 < s3.counts["bytes"] / (600 * 400 * 8) < 1.06  # Two of the hundred chunks, and y.


def test_a_store_with_more_files_than_one_listing_holds(s3, store, monkeypatch):
    monkeypatch.setattr(bucket, "PAGE", 40)
    (store / "X/c/3/0").unlink()
    found = select(s3)
    assert answer(found) == answer(pcdist.select(store))
    assert "1 of the 90 chunks of s3://lab/d.zarr/X is absent" in " ".join(found.warnings)
    assert max(Counter(each for each in s3.log if "/c/" in each[1]).values()) == 1


@pytest.mark.usefixtures("many_tasks")
def test_a_server_that_is_down_for_a_while(s3, store):
    s3.set(down_after=30, down_for=1)
    assert answer(select(s3)) == answer(pcdist.select(store))


def test_a_long_listing_survives_faults(s3):
    for i in range(2500):
        (s3.lab / f"{i}").write_bytes(b"x")
    s3.set(faults=0.6, unchanging=True)
    assert len(Location.of("s3://lab", s3.options).entries()) == 2500
    assert s3.counts["faults"] and s3.counts["LIST"] == 3 + s3.counts["faults"]


def test_a_failed_request_is_never_an_absent_chunk(s3, store, monkeypatch):
    s3.set(deny="GET .*X/c/7/1")
    with pytest.raises(PcdistError, match=r"read s3://lab/d\.zarr/X/c/7/1: .*AccessDenied \(403\)"):
        select(s3)
    assert s3.log.count(("GET", "d.zarr/X/c/7/1")) == 1  # It is not tried again.
    monkeypatch.setattr(faults, "PATIENCE", 0.2)
    s3.set(down_after=30, down_for=60)
    with pytest.raises(PcdistError, match=r"the connection failed.*once the store is back"):
        select(s3)


@pytest.mark.parametrize("change", ["rewritten", "deleted"])
def test_data_that_changes_during_a_run_is_refused(s3, store, change, monkeypatch):
    first = summing.first

    def changed(*args):
        chunk = store / "X/c/7/1"
        chunk.unlink() if change == "deleted" else chunk.write_bytes(
            chunk.with_name("0").read_bytes()
        )
        return first(*args)

    monkeypatch.setattr(summing, "first", changed)
    with pytest.raises(PcdistError, match="changed while it was being read"):
        select(s3)


def test_mistakes_fail_by_name_and_show_no_secret(s3, store, monkeypatch):
    options = {**s3.options, "key": "the-key-id", "secret": "the-secret", "token": "the-token"}
    monkeypatch.setattr(faults, "FIRST_CONTACT", 0.1)
    for url, deny, more, message in (
        ("s3://lab/d.zarr", ".", {}, r"AccessDenied \(403\).*permission"),
        ("s3://typo/d.zarr", "", {}, "the bucket s3://typo does not exist"),
        ("s3://lab/typo.zarr", "", {}, r"s3://lab/typo\.zarr does not exist"),
        ("s3://lab/d.zarr", "", {"endpoint_url": "http://127.0.0.1:1"}, "endpoint_url"),
    ):
        s3.set(deny=deny)
        with pytest.raises(PcdistError, match=message) as raised:
            pcdist.select(url, storage_options=options | more)
        shown = "".join(traceback.format_exception(raised.value)) + repr(Location.of(url, options))
        assert not any(word in shown for word in ("the-key-id", "the-secret", "the-token"))
        assert s3.counts["requests"] < 8


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("403 InvalidObjectState", "archived.*Restore it"),
        ("409 BlobArchived", "archived.*Restore it"),
        ("403 ExpiredToken", "keys are wrong or have expired"),
        ("401 Unauthorized", "keys are wrong or have expired"),
        ("403 AccessDenied", "permission to read"),
        ("404 NoSuchBucket", "the bucket s3://lab does not exist"),
        ("416 InvalidRange", "changed while it was being read"),
        ("400 InvalidArgument", r"InvalidArgument \(400\)"),
        *((answer, None) for answer in ("400 RequestTimeout", "429 X", "503 SlowDown", "lost")),
    ],
)
def test_the_texts_of_obstores_errors_are_understood(s3, answer, message):
    (s3.lab / "file").write_bytes(b"content")
    file = Location.to_write("s3://lab/file", s3.options)
    s3.set(answer=answer)
    if message is None:
        assert file.read_bytes() == b"content" and s3.counts["GET"] == 2
    else:
        with pytest.raises(PcdistError, match=message):
            file.read_bytes()


@pytest.mark.parametrize("error", [FileNotFoundError("gone"), OSError("status code: 404")])
def test_an_error_in_other_words_is_never_taken_for_an_absent_file(s3, error):
    def fail(*_):
        raise error

    with pytest.raises(faults.StoreError, match="Cannot read s3://lab/file"):
        Location.to_write("s3://lab", s3.options).store._ask("read", "s3://lab/file", fail)


def test_virtual_hosts_get_the_name_of_the_bucket(s3, store):
    options = {**s3.options, "virtual_hosted_style_request": True}
    assert select(s3, storage_options=options).selected == ["x0", "x7"]
    for given in ("http://localhost:9", "http://lab.localhost:9"):  # No request is made.
        client = Location.of("s3://lab", options | {"endpoint_url": given}).store._client
        assert client.config["endpoint"] == "http://lab.localhost:9"


def test_one_file_needs_no_permission_to_list(s3):
    table().to_parquet(s3.lab / "d.parquet")
    s3.set(deny="LIST|HEAD d.parquet/")
    assert select(s3, "d.parquet").selected == ["x0", "x7"]


def test_a_bucket_in_another_region_is_followed(s3, store, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    s3.set(region="eu-north-1")
    assert select(s3).selected == ["x0", "x7"]


def test_keys_from_a_profile_and_options_for_one_bucket(s3, store, tmp_path, monkeypatch):
    (tmp_path / "keys").write_text("[lab]\naws_access_key_id=mine\naws_secret_access_key=dummy\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "none"))
    own = {"profile": "lab", "endpoint_url": s3.url, "region": "us-east-1"}
    assert select(s3, storage_options={**s3.options, "s3://lab": own}).selected == ["x0", "x7"]
    assert list(s3._busy_until) == ["mine"]  # The keys that signed the requests.


def test_options_that_only_s3fs_knows_go_to_it(s3, store):
    options = {**s3.options, "config_kwargs": {"signature_version": "s3v4"}}
    assert isinstance(Location.of("s3://lab/d.zarr", options).store, FsspecStore)
    assert isinstance(Location.of("s3://lab/d.zarr", s3.options).store, Bucket)
    expected = answer(pcdist.select(store))
    assert answer(select(s3, storage_options=options)) == expected
    opened = zarr.open_group("s3://lab/d.zarr", mode="r", storage_options=s3.options)
    assert answer(pcdist.select(opened)) == expected


def test_google_cloud_storage(s3, store):
    options = {"storage_options": {"endpoint_url": s3.url, "bearer_token": "dummy"}}
    pcdist.stats("gs://lab/d.zarr", "gs://lab/s", **options)
    assert pcdist.update("gs://lab/s", table(seed=1), **options).n == 1200
    assert pcdist.select("gs://lab/s", **options).selected == ["x0", "x7"]


@pytest.mark.usefixtures("many_tasks")
def test_a_dry_run_foretells_the_run_and_reads_no_chunk(s3, store, monkeypatch):
    facts = json.loads(run(s3, "select", "s3://lab/d.zarr", "--dry-run", "--json").stdout)
    assert not [key for _, key in s3.log if "/X/c/" in key]
    s3.set()
    tasks, sum_piece = [], summing.sum_piece
    monkeypatch.setattr(summing, "sum_piece", lambda *args: tasks.append(0) or sum_piece(*args))
    select(s3)
    (only,) = facts["passes"]
    assert (facts["plan"], only["tasks"]) == ("tall", len(tasks))
    assert only["requests"] == sum("/c/" in key for _, key in s3.log) == 93
    assert only["fetched_bytes"] == sum(
        f.stat().st_size for f in store.glob("*/c/**/*") if f.is_file()
    )
    monkeypatch.setattr("pcdist.sources.base.limits.TALL", 0)
    text = run(s3, "select", store, "--dry-run", "--transform", "rank").stdout
    assert "The plan is wide" in text and "Ranking" in text and "Scratch: 60.9KiB" in text
