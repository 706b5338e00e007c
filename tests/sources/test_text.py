"""Text tables, as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import os
import pickle
import shutil
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.sources.base import limits
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.options import ReadOptions
from pcdist.sources.text import layout, records, spool


def text(frame, **style):
    return frame.to_csv(index=False, **style)


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(records, "_BLOCK", 200)
    monkeypatch.setattr(layout, "_HEAD_BYTES", 200)
    monkeypatch.setattr(spool, "_STRIPE", 600)


QUIET = {
    "plain": text,
    "bom": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: text(f).encode("utf-16-be"),
    "utf-32": lambda f: text(f).encode("utf-32"),
    "crlf": lambda f: text(f, lineterminator="\r\n"),
    "cr": lambda f: text(f, lineterminator="\r"),
    "doubled line ends": lambda f: text(f, lineterminator="\r\r\n"),
    "no last newline": lambda f: text(f).rstrip(),
    "dos end mark": lambda f: text(f) + "\x1a",
    "semicolons": lambda f: text(f, sep=";"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "tabs with decimal commas": lambda f: text(f, sep="\t", decimal=","),
    "pipes": lambda f: text(f, sep="|"),
    "aligned": lambda f: f.to_string(index=False),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "padded": lambda f: text(f).replace(",", " , "),
    "padded quotes": lambda f: text(f, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "trailing separators": lambda f: text(f).replace("\n", ",\n"),
    "separator after rows only": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "separator after header only": lambda f: text(f).replace("\n", ",\n", 1),
    "blank rows": lambda f: "\n\n" + text(f).replace("\n", "\n\n", 9) + ",,,,,\n  \n",
    "comments": lambda f: "# made today, by hand\n" + text(f) + "# the end\n",
    "commented header": lambda f: "# " + text(f),
    "excel hint": lambda f: "sep=;\n" + text(f, sep=";"),
    "exponents": lambda f: text(f, float_format="%+.8E"),
    "typographic minus": lambda f: text(f).replace("-", "\N{MINUS SIGN}"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode()),
    "zstd": lambda f: pa.compress(text(f).encode(), "zstd", asbytes=True),
    "zip": lambda f: zipped(text(f)),
}
REPORTED = {
    "title": (lambda f: "Yields, spring\n\n" + text(f), "taken to be line 3"),
    "padded title": (lambda f: "Yields,,,,,\n,,,,,\n" + text(f), "taken to be line 3"),
    "padded details": (lambda f: "Version,3,,,,\n" + text(f), "taken to be line 2"),
    "group names": (lambda f: "out,in,in,in,in,in\n" + text(f), "taken to be line 2"),
    "units": (lambda f: text(f).replace("\n", "\nkg,m,m,-,s,s\n", 1), "row of units"),
    "dashes": (lambda f: text(f).replace("\n", "\n,-,-,-,,-\n", 1), "row of units"),
    "pandas index": (lambda f: f.to_csv(), "IDs: (row names)"),
    "pandas index twice": (lambda f: "Unnamed: 0" + f.to_csv(), "IDs: (row names)"),
    "numeric id": (lambda f: text(f.assign(PatientID=f.index + 500)), "IDs: PatientID"),
    "dates": (lambda f: text(f.assign(on=pd.date_range("2024", periods=60))), "dates: on"),
    "dotted dates": (lambda f: text(f.assign(on=["31.01.2024", "1.2.2024"] * 30)), "dates: on"),
    "notes": (lambda f: text(f.assign(n=[f'a, "b"\n{i}' for i in f.index])), "text: n"),
    "empty column": (lambda f: text(f.assign(later=np.nan)), "no values: later"),
    "totals": (lambda f: f.rename("s{}".format).to_csv() + "Total,1,2,3,4,5,6\n", "'Total'"),
}


@pytest.mark.parametrize("write", QUIET.values(), ids=QUIET)
def test_a_variant_reads_as_the_clean_table(write, frame, saved, read, small_blocks):
    found = read(saved(write(frame)))
    found.equals(frame)
    assert not found.said


@pytest.mark.parametrize(("write", "said"), REPORTED.values(), ids=REPORTED)
def test_what_is_left_out_is_reported(write, said, frame, saved, read, small_blocks):
    found = read(saved(write(frame)))
    found.equals(frame)
    assert said in found.said


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_tables_written_by_r(frame, saved, read, tmp_path):
    frame.loc[3, "b"] = np.nan
    saved(text(frame))
    script = (
        'd <- read.csv("table.csv"); write.csv(d, "1.csv"); write.csv2(d, "2.csv");'
        'write.table(d, "3.csv"); write.table(d, "4.csv", sep="\\t", quote=FALSE);'
        'write.csv(read.csv("1.csv"), "5.csv", row.names=FALSE); write.table(d, "6.csv", dec=",")'
    )
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for number in range(1, 7):
        read(tmp_path / f"{number}.csv").equals(frame)


def test_legacy_code_pages(frame, saved, read):
    found = read(saved(text(frame.rename(columns={"a": "Größe €"})).encode("cp1252")))
    assert found.names[0] == "Größe €" and "--encoding" in found.said
    path = saved(text(frame.rename(columns={"a": "рост"})).encode("cp1251"))
    found = read(path, encoding="cp1251")
    assert found.names[0] == "рост" and not found.said
    with pytest.raises(PcdistError, match="not valid utf-8"):
        read(path, encoding="utf-8")


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "null", "None", "#N/A", ".", "?", "-"])
def test_spellings_of_missing(word, saved, read):
    found = read(saved(f"y,a\n1,{word}\n2,5\n{word},6\n"))
    np.testing.assert_array_equal(found.x.a, [np.nan, 5, 6])
    np.testing.assert_array_equal(found.side.y, [1, 2, np.nan])


@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=30), st.sampled_from(["r", ".25e"])
)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
def test_floats_are_rounded_correctly(saved, read, values, style):
    cells = [repr(value) if style == "r" else format(value, style) for value in values]
    cells += ["9007199254740993", "2.2250738585072011e-308", "1e999", "+5", "5.", ".5", "1e-999"]
    found = read(saved("y,a\n" + "".join(f"1,{cell}\n" for cell in cells)))
    assert found.x.a.tolist() == [float(cell) for cell in cells]


@given(st.data())
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
def test_any_quoted_text_leaves_the_numbers_in_place(frame, saved, read, small_blocks, data):
    notes = data.draw(st.lists(st.text('ab,;" \n\t', max_size=6), min_size=12, max_size=12))
    table = frame[:12].copy()
    table.insert(data.draw(st.integers(0, 6)), "note", notes)
    quoting = data.draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]))
    path = saved(text(table, sep=data.draw(st.sampled_from(",;\t")), quoting=quoting))
    read(path, ignore="note").equals(frame[:12])


def test_types_are_decided_over_the_whole_file(saved, read, small_blocks):
    rows = [f"{i};{i % 3};;no" for i in range(500)] + ["500;0,25;7;yes"]
    found = read(saved("y;a;b;c\n" + "\n".join(rows)))
    assert found.x.iloc[-1].tolist() == [0.25, 7, 1]
    assert found.x.c.sum() == 1 and found.x.b.count() == 1


@pytest.mark.parametrize("row", [0, 1, 58])
def test_a_stray_word_is_an_error_with_its_row(row, frame, saved, read, small_blocks):
    table = frame.astype(object)
    table.loc[row, "b"] = "about 3"
    path = saved("A title\n\n" + text(table).replace("\n", "\n\n", 1))
    with pytest.raises(PcdistError, match=rf"'b'.*data row {row + 1} \(line {row + 5}\).*about 3"):
        read(path)
    read(path, ignore="b").equals(frame.drop(columns="b"))


@pytest.mark.parametrize("style", ["${}", "{} kg"])
def test_numbers_with_units_are_not_taken_for_text(style, frame, saved, read):
    with pytest.raises(PcdistError, match=r"'b'.*not a number"):
        read(saved(text(frame.assign(b=frame.b.abs().map(style.format)))))


def test_rows_are_located_past_blank_lines_and_quoted_line_ends(saved, read):
    data = read(saved('y,a,n\n1,2,"two\nlines"\n\n3,4,x\n5,inf,z\n')).dataset
    assert [data.locate(row) for row in range(3)] == [
        "data row 1 (line 2)",
        "data row 2 (line 5)",
        "data row 3 (line 6)",
    ]


def test_empty_rows_keep_their_place_beside_a_separate_response(frame, saved, read, small_blocks):
    frame.loc[5:45, "a":] = frame.loc[50, "y"] = np.nan
    x = saved(text(frame.drop(columns="y")) + ",,,,\n" * 50)
    read(x, saved(text(frame.y), "y.csv")).equals(frame)


def test_thousands_separators(saved, read):
    assert read(saved('y,a\n0.5,"1,234.5"\n1,"12,345,678"\n')).x.a.tolist() == [1234.5, 12345678]
    found = read(saved("y;a\n0,5;1.234\n1;1\N{NO-BREAK SPACE}234,5\n"))
    assert found.x.a.tolist() == [1234, 1234.5] and "read as 1234" in found.said


@pytest.mark.parametrize("content", ['y,a\n1,"1,234"\n2,"2,500"\n', "y;a\n1;1.234\n2;2.500\n"])
def test_an_ambiguous_mark_needs_the_flag(content, saved, read):
    with pytest.raises(PcdistError, match=r"line 2.*--decimal"):
        read(saved(content))
    assert {read(saved(content), decimal=mark).x.a[0] for mark in ".,"} == {1.234, 1234}


def test_a_table_without_a_header_needs_the_flag(frame, saved, read):
    path = saved(text(frame, header=False))
    with pytest.raises(PcdistError, match="--header-line 0"):
        read(path)
    found = read(path, header_line=0, response="x0")
    np.testing.assert_array_equal(found.x, frame.drop(columns="y"))


def test_names_that_are_numbers(frame, saved, read):
    frame.columns = ["y", "400", "402", "404.5", "406", "408"]
    read(saved(text(frame))).equals(frame)
    read(saved("Spectra,,,,,\n" + text(frame))).equals(frame)
    read(saved("1,2\n3,4\n" + text(frame)), header_line=3, delimiter=",").equals(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"y,a\n", "no rows"),
        (b"y,a,b\n1,2,3\n4,5,6\n7,8", "Line 4 .* 2 fields"),
        (b"y,a,b\n1,2,3\n4,5,6,7\n8,9,1\n", "Line 3 .* 4 fields"),
        (b'y,a,b\n1,2,3\n4,5,"x\n8,9,1\n', "Line 3 .* quote"),
        (b"y,a\n1,2\n\0\0\0", "Line 3 .* NUL"),
        (b"y,a,y\n1,2,3\n", "several columns 'y'"),
        (b"y,a\n1,u\n2,v\n3,w\n", "no columns of numbers"),
        (gzip.compress(b"y,a\n" + b"1,2\n" * 99)[:-12], "cut short"),
        (
            pa.compress(b"y,a\n" + os.urandom(9).hex().encode(), "zstd", asbytes=True)[:-4],
            "cut short",
        ),
        (b"\x89HDF\r\n", "HDF5"),
        (b"##fileformat=VCFv4.2\n", "vcf2zarr"),
        (pickle.dumps([1, 2, 3], 4), "never loads"),
    ],
    ids=range(13),
)
def test_bad_files_are_refused_by_cause(content, message, saved, read):
    with pytest.raises(PcdistError, match=message):
        read(saved(content))


def test_limits(frame, saved, read, monkeypatch):
    path = saved(text(frame))
    monkeypatch.setattr(limits, "MAX_COLUMNS", 5)
    with pytest.raises(PcdistError, match="6 columns, and the limit is 5"):
        read(path)
    monkeypatch.setattr(limits, "MAX_LINE", 1000)
    with pytest.raises(PcdistError, match=r"Line 2 .* limit of 1,000"):
        read(saved("y,a\n" + "1" * 300_000))


def test_a_glob_joins_files_by_column_name(frame, saved, read, tmp_path):
    saved(text(frame[:20]), "part2.csv")
    saved(gzip.compress(text(frame[20:].iloc[:, ::-1], sep="\t").encode()), "part10.csv.gz")
    found = read(tmp_path / "part*")
    found.equals(frame)
    assert found.dataset.locate(21) == f"data row 2 (line 3) of {tmp_path}/part10.csv.gz"
    read(tmp_path).equals(frame)
    saved(text(frame.rename(columns={"e": "f"})), "part11.csv")
    with pytest.raises(PcdistError, match=r"part11\.csv lacks e and adds f"):
        read(tmp_path / "part*")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe(frame, read, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=[text(frame)], daemon=True).start()
    read(path).equals(frame)


def test_a_large_table_is_spooled_to_portable_files(saved, read, monkeypatch):
    monkeypatch.setattr(spool, "_STRIPE", 2**16)
    monkeypatch.setattr(records, "_BLOCK", 2**15)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 3, (9000, 8)), columns=list("yabcdefg")).astype(float)
    table.loc[5000:, "b"] = rng.normal(size=4000)
    path = saved(text(table.assign(g=np.where(table.g > 0, "up", "down"))))
    small, large = read(path, memory_limit="2MB"), read(path)
    small.equals(table.assign(g=table.g > 0))
    source = small.dataset.x
    assert source.portable and source.paths and not large.dataset.x.portable
    assert len(pickle.dumps(source)) < 5000
    assert source.fingerprint() == large.dataset.x.fingerprint()
    assert source.fingerprint() != read(saved(text(table))).dataset.x.fingerprint()


def test_parsing_stops_at_the_deadline(frame, saved):
    with Executor() as executor, pytest.raises(OutOfTime):
        executor.deadline = 0
        open_dataset(saved(text(frame)), None, ReadOptions(), executor)


def test_a_small_table_imports_nothing_heavy(frame, saved, ids):
    path = saved(text(frame.assign(id=ids, sex=["F", "M"] * 30, e="NA")))
    code = (
        "import sys; from pcdist.sources.open.dataset import *\n"
        "open_dataset(sys.argv[1], None, ReadOptions(), Executor())\n"
        "print(*{'pandas', 'zarr', 'dask', 'scipy', 'fsspec'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path]).strip() == b""


def test_real_data_equals_what_pandas_reads(shared, read):
    path = shared / "data" / "riboflavin.csv.gz"
    read(path).equals(pd.read_csv(path, float_precision="round_trip"))
