"""Lake tables: Delta's are read by their logs, and the others are refused by name."""

import json
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

import pcdist
from pcdist import PcdistError


@pytest.fixture
def delta(frame, tmp_path):
    """A partitioned table that was overwritten, and from which rows were then deleted."""
    frame = frame.assign(site=["a b/c%20", "d=é"] * 30, year=[2020, 2021, 2022] * 20)
    for rows in (frame.assign(y=0.0), frame):
        write_deltalake(tmp_path / "t", rows, mode="overwrite", partition_by=["site", "year"])
    DeltaTable(tmp_path / "t").create_checkpoint()
    DeltaTable(tmp_path / "t").delete("b > 1")
    return tmp_path / "t", frame[frame.b <= 1]


@pytest.mark.parametrize("remote", [False, True])
def test_a_delta_table_has_the_rows_of_its_log(delta, read, remote):
    path, rows = delta
    if remote:
        url, system = f"memory://{path.parent.name}/t", fsspec.filesystem("memory")
        for file in filter(lambda file: file.is_file(), path.rglob("*")):
            system.pipe(f"{url}/{file.relative_to(path).as_posix()}", file.read_bytes())
    found = read(url if remote else path)
    assert found.dataset.codings == {"site": ("a b/c%20", "d=é")}
    got = pd.concat([found.side, found.x], axis=1).sort_values("a")
    expected = rows.assign(site=rows.site == "d=é").sort_values("a")
    np.testing.assert_array_equal(got, expected[got.columns].astype(float))


def test_a_store_follows_the_appends_of_a_delta_table(frame, tmp_path):
    path, store = tmp_path / "t", tmp_path / "stats"
    write_deltalake(path, frame.assign(y=0.0))
    write_deltalake(path, frame[:40], mode="overwrite")
    assert pcdist.stats(path, store).added == 40
    write_deltalake(path, frame[40:].reset_index(drop=True), mode="append")
    assert pcdist.update(store, path).added == 20
    np.testing.assert_allclose(pcdist.select(store).z_min, pcdist.select(frame).z_min)


@pytest.mark.parametrize("part", ["t/**/*.parquet", "t/site=d*/*/*.parquet", "."])
def test_files_of_a_delta_table_are_refused_without_their_log(delta, tmp_path, part):
    for run in (pcdist.select, lambda data: pcdist.stats(data, tmp_path / "stats")):
        with pytest.raises(PcdistError, match="Give the folder of that table alone"):
            run(tmp_path / part)


def test_deletion_vectors_are_refused_where_a_file_has_one(frame, tmp_path, read, s3):
    write_deltalake(tmp_path / "t", frame, configuration={"delta.enableDeletionVectors": "true"})
    read(tmp_path / "t").equals(frame)
    log = tmp_path / "t/_delta_log" / f"{0:020}.json"
    actions = list(map(json.loads, log.read_text().splitlines()))
    # In Z85: the magic number, and a Roaring bitmap of the one row 3.
    vector = {
        "storageType": "i",
        "pathOrInlineDv": z85(BITMAP),
        "sizeInBytes": 34,
        "cardinality": 1,
    }
    next(action["add"] for action in actions if "add" in action)["deletionVector"] = vector
    log.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(PcdistError, match="uses deletion vectors"):
        read(tmp_path / "t")
    # In a file of its own, which is named by a UUID.
    vector |= {"storageType": "u", "pathOrInlineDv": z85(bytes(16)), "offset": 1}
    log.write_text("\n".join(map(json.dumps, actions)))
    shutil.copytree(tmp_path / "t", s3.lab / "t")
    with pytest.raises(PcdistError, match="uses deletion vectors"):
        pcdist.select("s3://lab/t", storage_options=s3.options)


BITMAP = bytes.fromhex(
    "d1d33964 0100000000000000 00000000 3a300000 01000000 00000000 10000000 03000000"
)


def z85(content):
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = np.frombuffer(content, ">u4").tolist()
    return "".join(digits[word // 85**k % 85] for word in words for k in range(4, -1, -1))


@pytest.mark.parametrize("folder", ["", "g=1/"])
def test_a_folder_has_its_parquet_files_whatever_their_endings(frame, tmp_path, folder):
    names = [
        "0.parquet",
        "000001_0",
        "20240101_x7k",
        "part-2.snappy",
        "part-3.parquet.gzip",
        "rest",
    ]
    (root := tmp_path / "t").joinpath(folder).mkdir(parents=True)
    for i, name in enumerate(names):
        frame[10 * i : 10 * i + 10].to_parquet(root / f"{folder}{name}", index=False)
    for name, text in {"g=1_$folder$": "", "000002_0": "", "README": "Hi", "a.json": "{}"}.items():
        (root / name).write_text(text)
    assert pcdist.select(root).n == pcdist.stats(root, tmp_path / "stats").n == 60
    (root / f"{folder}000003_0").write_text("1\x012\n")
    with pytest.raises(PcdistError, match=r"000003_0.*not Parquet"):
        pcdist.select(root)


def test_a_glob_passes_over_the_marks_of_folders(frame, tmp_path, read):
    frame.to_parquet(tmp_path / "g1")
    (tmp_path / "g_$folder$").touch()
    read(tmp_path / "g*").equals(frame)


@pytest.mark.parametrize("kind", ["csv", "parquet", "hive", "delta"])
def test_a_column_that_appears_later_has_gaps_in_the_earlier_rows(frame, tmp_path, read, kind):
    frame = frame.assign(town=["east", "west"] * 30, g=np.arange(60) // 20)
    parts = [frame[:20].drop(columns=["b", "town"]), frame[20:40], frame[40:].drop(columns="b")]
    if kind == "hive":  # A late file can bring the new columns to the first partition.
        parts[:2] = frame[:20], frame[20:40].drop(columns=["b", "town"])
    for g, part in enumerate(parts):
        if kind == "delta":
            write_deltalake(
                tmp_path, part.reset_index(drop=True), mode="append", schema_mode="merge"
            )
        elif kind == "hive":
            part.to_parquet(tmp_path, partition_cols=["g"], index=False)
        else:
            getattr(part, f"to_{kind}")(tmp_path / f"{g}.{kind}", index=False)
    data, expected = read(tmp_path), pd.concat(parts)
    expected["town"] = expected.town.map({"east": 0, "west": 1})
    np.testing.assert_array_equal(data.x.sort_values("a"), expected.sort_values("a")[data.names])
    assert len(data.names) == 7 and "lack b, town, so their rows have gaps" in data.said


def test_a_column_that_is_renamed_in_a_lake_is_refused(frame, tmp_path, read):
    for g, part in enumerate([frame, frame.rename(columns={"b": "B"})]):
        part.assign(g=g).to_parquet(tmp_path, partition_cols=["g"])
    with pytest.raises(PcdistError, match="lacks b and adds B"):
        read(tmp_path)


def test_column_mapping_is_refused(frame, tmp_path, read):
    write_deltalake(tmp_path / "t", frame, configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(PcdistError, match="uses column mapping"):
        read(tmp_path / "t")


@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("metadata/00001-ab.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("data/ducklake-0198.parquet", "DuckLake"),
    ],
)
def test_other_lake_tables_are_refused_by_name(frame, tmp_path, read, mark, name):
    for file in ("data/part.parquet", mark):
        (tmp_path / "t" / file).parent.mkdir(parents=True, exist_ok=True)
        frame.to_parquet(tmp_path / "t" / file)
    for part in ("t", "t/data", "t/data/*.parquet"):
        with pytest.raises(PcdistError, match=name):
            read(tmp_path / part)
    read(tmp_path / "t/data/part.parquet").equals(frame)
