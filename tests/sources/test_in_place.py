"""A text table that is parsed in place gives what the careful reader gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import pcdist
from pcdist import PcdistError
from pcdist.sources.text import in_place
from pcdist.sources.text.decimals import parse_decimals


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 8)).round(4), columns=list("abcdefgy"))
    return frame.assign(y=(frame.y + frame.a).round(4))


@pytest.fixture
def small_blocks(monkeypatch):
    def use():
        for name, value in (("BLOCK_BYTES", 4000), ("_SAMPLES", 3), ("_SAMPLE_BYTES", 1000)):
            monkeypatch.setattr(in_place, name, value)

    return use


def is_in_place(source):
    return isinstance(source, in_place.TextSource) or any(map(is_in_place, source.beneath()))


def with_cell(text, value, line=900, column=2):
    lines = text.split("\n")
    cells = lines[line].split(",")
    lines[line] = ",".join([*cells[:column], value, *cells[column + 1 :]])
    return "\n".join(lines)


def plain(frame, **style):
    return frame.to_csv(index=False, **style)


REGULAR = {
    "plain": plain,
    "17 digits": lambda t: plain(t / 3),
    "exponents": lambda t: plain(t * 1e-30),
    "windows": lambda t: "\ufeff" + plain(t, lineterminator="\r\n") + "\r\n\r\n",
    "no last line end": lambda t: plain(t).rstrip(),
    "decimal commas": lambda t: plain(t, sep=";", decimal=","),
    "spaces": lambda t: plain(t, sep=" "),
    "quoted": lambda t: plain(t, quoting=1),
    "title": lambda t: "A study\n\n" + plain(t),
    "row names": lambda t: t.to_csv(),
    "text": lambda t: plain(t.assign(id=[f"é{i}" for i in t.index], sex=["m", "f"] * 1500)),
    "gaps": lambda t: plain(t.mask(t > 2.5), na_rep="NA"),
    "padding": lambda t: plain(t).replace("\n", ",\n"),
    **{
        cell: lambda t, c=cell: with_cell(plain(t), c)
        for cell in ("", "?", "-", " 1.5 ", "+2", ".5")
    },
}
IRREGULAR = {
    "totals": lambda t: (
        plain(t.set_index(t.index.map("s{}".format)).reset_index()) + "Total" + ",1" * 8
    ),
    "blank line": lambda t: with_cell(plain(t), "\n1", column=0),
    "bare separators": lambda t: with_cell(plain(t), ",,,,,,,\n1", column=0),
    "quoted line end": lambda t: plain(t.assign(note=["x"] * 900 + ["a\nb"] + ["x"] * 2099)),
    "spreadsheet error": lambda t: with_cell(plain(t), "#REF!"),
    "thousands": lambda t: with_cell(plain(t), "1@234").replace(",", "\t").replace("@", ","),
    "not UTF-8": lambda t: plain(t.assign(n=["x"] * 900 + ["é"] * 2100)).encode("cp1252"),
}


@pytest.mark.parametrize("style", [*REGULAR, *IRREGULAR])
def test_values_and_messages_are_the_same(style, table, saved, read, small_blocks):
    path = saved({**REGULAR, **IRREGULAR}[style](table))
    careful = read(path)
    small_blocks()
    quick = read(path)
    assert (is_in_place(quick.dataset.x), is_in_place(careful.dataset.x)) == (
        style in REGULAR,
        False,
    )
    assert quick.x.equals(careful.x) and quick.side.equals(careful.side)
    assert quick.said == careful.said
    assert quick.dataset.locate(2500) == careful.dataset.locate(2500)


@pytest.mark.parametrize("cell", ["high", "1-2", "1.2.3", "inf", '"1"x'])
def test_errors_are_the_same(cell, table, saved, small_blocks):
    path = saved(with_cell(plain(table), cell))
    with pytest.raises(PcdistError, match="ine 901") as careful:
        pcdist.select(path)
    small_blocks()
    with pytest.raises(PcdistError) as quick:
        pcdist.select(path)
    assert str(quick.value) == str(careful.value)
    if '"' not in cell:
        assert pcdist.select(path, ignore="c").n == 3000


def test_several_files_on_workers_with_no_copy(table, saved, small_blocks, tmp_path, monkeypatch):
    expected = pcdist.select(table, robust=True)
    for k in range(2):
        saved(plain(table[1500 * k :][:1500]), f"part{k}.csv")
    small_blocks()
    monkeypatch.delattr("pcdist.sources.text.open.SpoolWriter")
    result = pcdist.select(tmp_path / "part*.csv", robust=True, workers=1)
    assert (result.n, result.selected) == (3000, expected.selected)
    np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-9)


@given(
    st.lists(
        st.from_regex(r"-?[0-9]{0,9}\.?[0-9]{0,9}|[-.0-9NAe]{0,4}", fullmatch=True), min_size=1
    )
)
def test_short_decimals_are_rounded_as_python_does_or_refused(cells):
    for cell in cells:
        text, out = np.frombuffer(f"x,{cell}\n".encode(), np.uint8), np.zeros((1, 1))
        if parse_decimals(text, ord(","), ord("."), np.array([-1, 0]), out):
            np.testing.assert_array_equal(out[0, 0], np.nan if cell in ("", "NA") else float(cell))
        else:
            assert not (cell.replace(".", "", 1).isdigit() and cell[0] != "." and len(cell) < 16)
