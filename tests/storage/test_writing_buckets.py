"""Every place that pcdist writes may be a URL."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zarr
from bucket_kit import answer, keys, run, table, write_zarr

import pcdist
from pcdist import PcdistError
from pcdist.execution.executor import Executor
from pcdist.passes import summing, tiles
from pcdist.saved.format.in_bucket import BucketFolder
from pcdist.search import jobs, scatter
from pcdist.storage import bucket
from pcdist.storage.location import Location
from scripts.validation import bucket_faults
from tests.passes.test_read_plans import planned


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_zarr("d.zarr", table())
    return "d.zarr"


def test_results_models_and_predictions(s3, data):
    assert run(s3, "fit", data, "-o", "s3://lab/m.json", "--out", "s3://lab/out").exit_code == 0
    assert run(s3, "predict", "s3://lab/m.json", data, "-o", "s3://lab/p.csv").exit_code == 0
    assert {"m.json", "p.csv", "out/report.html", "out/model.json"} <= set(keys(s3))
    assert (s3.lab / "p.csv").read_text() == run(s3, "predict", s3.lab / "m.json", data).stdout
    assert not [key for key in keys(s3) if "partial" in key] and not Path("s3:").exists()


@pytest.mark.parametrize("flag", ["--out", "--scratch", "--checkpoint"])
def test_a_missing_permission_shows_before_any_work(s3, data, flag, monkeypatch):
    s3.set(deny="PUT")
    monkeypatch.setattr(summing, "first", None)
    done = run(s3, "select", data, flag, "s3://lab/mine")
    assert done.exit_code == 2 and "permission to write" in done.stderr


def test_no_url_becomes_a_local_folder(s3, data):
    for call in (
        lambda: pcdist.select(data, checkpoint=Path("s3://lab/kept")),
        lambda: pcdist.select(data).save(Path("s3://lab/out")),
        lambda: pcdist.convert(data, Path("s3://lab/c.zarr")),
        lambda: pcdist.simulate("s3://lab/new.zarr"),
        lambda: pcdist.select(data).save(f"{s3.url}/out"),
    ):
        with pytest.raises(PcdistError, match=r"is a URL|only reads from web servers"):
            call()
    assert sorted(path.name for path in Path().iterdir()) == ["d.zarr", "s3"]


def test_a_large_file_goes_in_parts_despite_faults(s3, monkeypatch):
    monkeypatch.setattr(bucket, "_PART", 2**16)
    s3.set(faults=0.1)
    content = np.random.default_rng(0).bytes(300_000)
    Location.to_write("s3://lab/large", s3.options).write_bytes(content)
    assert (s3.lab / "large").read_bytes() == content and s3.counts["PUT"] >= 5


def test_convert(s3, data):
    url, options = "s3://lab/c.zarr", {"storage_options": s3.options}
    assert pcdist.convert(data, url, **options).path == url
    np.testing.assert_array_equal(zarr.open_array(s3.lab / "c.zarr/X"), zarr.open_array("d.zarr/X"))
    assert s3.log[-3][1] == "c.zarr/zarr.json"  # The root comes last, and then the draft goes.
    with pytest.raises(PcdistError, match="--overwrite"):
        pcdist.convert(data, url, **options)
    pcdist.convert(url, url, overwrite=True, ignore="x1", **options)
    assert pcdist.select(url, **options).p == 11 and not [k for k in keys(s3) if "partial" in k]
    (s3.lab / "thesis.tex").write_text("mine")
    before = keys(s3)
    for other in ("s3://lab/thesis.tex", "s3://lab"):
        with pytest.raises(PcdistError, match="not replaced"):
            pcdist.convert(data, other, overwrite=True, **options)
    assert keys(s3) == before


@pytest.mark.parametrize(("scheme", "answer", "answers"), bucket_faults.ANSWERS)
def test_an_overwrite_leaves_the_old_store_or_the_new(s3, scheme, answer, answers):
    """Some of the requests. The script tries them all."""
    every = 2 if answer.startswith("200") else 7
    left = bucket_faults.overwrite_with_faults(s3, s3.lab, scheme, answer, answers, every)
    assert left["neither"] == 0 and left["new" if answers == 1 else "moving"] > 0


def test_keys_that_may_not_delete_leave_the_old_store_for_any_program(s3, data):
    pcdist.convert(data, s3.lab / "c.zarr")
    s3.set(deny="DELETE")
    with pytest.raises(PcdistError, match="permission to delete"):
        pcdist.convert(table(n=9), "s3://lab/c.zarr", overwrite=True, storage_options=s3.options)
    assert zarr.open_group(s3.lab / "c.zarr")["X"].shape == (600, 12)


def test_other_programs_refuse_a_store_whose_files_are_moving(s3, data):
    pcdist.convert(data, s3.lab / "c.zarr")
    s3.set(deny="PUT c.zarr/y/")
    with pytest.raises(PcdistError, match="The new store is whole in"):
        pcdist.convert(table(n=90), "s3://lab/c.zarr", overwrite=True, storage_options=s3.options)
    assert pcdist.select("s3://lab/c.zarr", storage_options=s3.options).n == 90
    with pytest.raises(zarr.errors.GroupNotFoundError):
        zarr.open(s3.lab / "c.zarr", mode="r")


@pytest.mark.parametrize("code", ["InternalError", "ServiceUnavailable"])
def test_an_upload_whose_completion_fails_with_status_200_is_made_again(s3, code, monkeypatch):
    monkeypatch.setattr(bucket, "_PART", 2**16)
    s3.set(answer=f"200 {code}", answers=4)  # It starts, sends two parts, and completes.
    Location.to_write("s3://lab/large", s3.options).write_bytes(bytes(100_000))
    assert (s3.lab / "large").read_bytes() == bytes(100_000) and s3.counts["faults"] == 1


def test_an_absent_file_does_not_end_a_batch_of_deletions(s3):
    for i in range(1, 60):
        (s3.lab / str(i)).write_bytes(b"x")
    s3.set(absent=404)
    store = Location.to_write("gs://lab", {"endpoint_url": s3.url, "bearer_token": "dummy"}).store
    store.delete([f"gs://lab/{i}" for i in range(60)])
    assert not keys(s3)


@pytest.mark.parametrize("options", [{}, {"transform": "rank"}])
def test_tiles_and_ranks_go_through_the_bucket(s3, data, options):
    with planned("tiled"):
        expected = answer(pcdist.select(data, alpha=0.5, **options))
        found = pcdist.select(
            data, alpha=0.5, scratch="s3://lab/tmp", storage_options=s3.options, **options
        )
    assert answer(found) == expected and not keys(s3)
    assert any(("strip-" if options else "tile-") in key for kind, key in s3.log if kind == "GET")


def test_a_checkpoint_resumes_passes_tiles_and_the_search(s3, data, monkeypatch):
    options = {"alpha": 0.5, "checkpoint": "s3://lab/kept", "storage_options": s3.options}
    done, sum_piece = [], summing.sum_piece

    def stopping(*args):
        if len(done) >= 3:
            raise PcdistError("stopped")
        done.append(args[-1].cuts)
        return sum_piece(*args)

    with planned("tiled"):
        expected = answer(pcdist.select(data, alpha=0.5))
        monkeypatch.setattr(Executor, "threads", property(lambda _: 1, lambda *_: None), False)
        monkeypatch.setattr(summing, "sum_piece", stopping)
        with pytest.raises(PcdistError, match="stopped"):
            pcdist.select(data, **options)
        monkeypatch.setattr(summing, "sum_piece", sum_piece)
        s3.set()
        assert answer(pcdist.select(data, **options)) == expected
        assert sum(kind == "GET" and "pieces-" in key for kind, key in s3.log) == 3
        for module, name in (
            (summing, "sum_piece"),
            (tiles, "written_with_checksum"),
            (jobs, "run_job"),
            (scatter, "run_job"),
        ):
            monkeypatch.setattr(module, name, lambda *_: pytest.fail("it was done again"))
        assert answer(pcdist.select(data, **options)) == expected
    with pytest.raises(PcdistError, match="differs in: alpha"):
        pcdist.select(data, **options | {"alpha": 0.01})


def test_jobs_that_have_only_the_bucket_in_common(s3, data):
    write_zarr(s3.lab / "d.zarr", table())
    (s3.lab / "in").mkdir()
    table(seed=1).to_csv(s3.lab / "in/new.csv", index=False)
    s3.set(faults=0.05)
    for line in (
        "stats s3://lab/d.zarr -o s3://lab/1 --part 1/2 --keep-batches",
        "stats s3://lab/d.zarr -o s3://lab/2 --part 2/2 --keep-batches",
        "merge s3://lab/1 s3://lab/2 -o s3://lab/all",
        "watch s3://lab/in --stats s3://lab/all --once --interval 0.01",
        "update s3://lab/all s3://lab/in",
    ):
        done = run(s3, *line.split())
        assert done.exit_code == 0, done.output
    assert json.loads(run(s3, "info", "s3://lab/all", "--json").stdout)["n"] == 1200
    assert run(s3, "withdraw", "s3://lab/all", "new.csv").exit_code == 0
    found = pcdist.select("s3://lab/all", storage_options=s3.options)
    np.testing.assert_allclose(found.z_min, pcdist.select(data).z_min)
    assert pcdist.info(s3.lab / "all")["n"] == 600  # A copy on a disk is a store too.
    files = (s3.lab / key for key in keys(s3))
    assert not any(b"dummy" in file.read_bytes() for file in files)
    assert "--overwrite" in run(s3, "stats", data, "-o", "s3://lab/all").stderr
    assert "never replaced" in run(s3, "stats", data, "-o", "s3://lab/in", "--overwrite").stderr


def test_the_commands_of_the_manual(s3):
    write_zarr(s3.lab / "study.zarr", table())
    (s3.lab / "arrivals").mkdir()
    table(seed=1).to_parquet(s3.lab / "arrivals/new.parquet")
    page = (Path(__file__).parents[2] / "docs/buckets.md").read_text()
    lines = "".join(re.findall(r"^```shell\n(.*?)^```", page, re.M | re.S)).splitlines()
    for line in lines:
        done = run(s3, *line.split()[1:])
        assert done.exit_code == 0, done.output
    assert pcdist.info(s3.lab / "study.stats")["n"] == 1200


def test_of_two_writers_that_race_neither_loses_rows(s3, monkeypatch):
    frame, options = table(), {"storage_options": s3.options}
    pcdist.stats(frame[:200], "s3://lab/s", keep_batches=True, **options)
    both, commit, tries = threading.Barrier(2), BucketFolder.commit, []

    def together(*args):
        tries.append(0)
        if len(tries) <= 2:
            both.wait(60)
        return commit(*args)

    monkeypatch.setattr(BucketFolder, "commit", together)
    with ThreadPoolExecutor(2) as pool:
        batches = frame[200:400], frame[400:]
        added = list(pool.map(lambda rows: pcdist.update("s3://lab/s", rows, **options), batches))
    assert [each.added for each in added] == [200, 200] and len(tries) == 3
    bucket_faults.require_holds("s3://lab/s", s3.options, frame)


def test_a_commit_whose_answer_is_lost_counts_once(s3, monkeypatch):
    frame, options, swap = table(), {"storage_options": s3.options}, bucket.Bucket.swap
    pcdist.stats(frame[:200], "s3://lab/s", **options)

    def twice(*args):
        monkeypatch.setattr(bucket.Bucket, "swap", swap)
        swap(*args)
        pcdist.update("s3://lab/s", frame[400:], **options)  # A rival builds on it meanwhile.
        swap(*args)

    monkeypatch.setattr(bucket.Bucket, "swap", twice)
    assert pcdist.update("s3://lab/s", frame[200:400], **options).added == 200
    bucket_faults.require_holds("s3://lab/s", s3.options, frame)


def test_a_server_that_ignores_conditions_is_refused(s3):
    s3.set(conditions=False)
    with pytest.raises(PcdistError, match="ignores conditional writes"):
        pcdist.stats(table(), "s3://lab/s", storage_options=s3.options)
    assert not keys(s3)


def test_moto_takes_the_same_writes():
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        dummy = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
        client = boto3.client("s3", endpoint_url=url, region_name="us-east-1", **dummy)
        client.create_bucket(Bucket="moto")
        for marker in ("s/", "c.zarr/"):  # Consoles mark folders in this way.
            client.put_object(Bucket="moto", Key=marker)
        options, frame = bucket_faults.options_for(url), table()
        pcdist.convert(frame[:200], "s3://moto/c.zarr", storage_options=options)
        client.put_object(Bucket="moto", Key="c.zarr/X/")
        pcdist.convert(frame[:200], "s3://moto/c.zarr", overwrite=True, storage_options=options)
        pcdist.stats("s3://moto/c.zarr", "s3://moto/s", storage_options=options)
        pcdist.update("s3://moto/s", frame[200:], storage_options=options)
        bucket_faults.require_holds("s3://moto/s", options, frame)
    finally:
        server.stop()


def test_writers_that_are_killed_leave_a_whole_store():
    """Some of the requests. The script tries them all, on SeaweedFS too."""
    assert "0 faults" in bucket_faults.in_new_process("kills", "--every", "17")


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.skipif(not bucket_faults.WEED, reason="needs SeaweedFS's `weed` on the PATH")
def test_kills_and_races_on_seaweedfs():
    assert bucket_faults.in_new_process("kills", "races", "--seaweedfs").count("0 faults") == 2
