"""Labels and numbers as they come: one read, updates and predictions agree on them."""

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist import PcdistError
from pcdist.sources.text import in_place
from pcdist.support.notices import gravest

TOWNS = np.random.default_rng(0).choice(["East End", "North", "Süd"], 60)


@pytest.fixture
def tables(shared, monkeypatch):
    monkeypatch.chdir(shared / "inputs" / "tables")


def levels(result, name):
    return result.shapes[name]["labels"]


@pytest.mark.parametrize("file", ["zeros.csv", "zeros.parquet"])
def test_leading_zeros_tell_codes_apart(tables, file):
    result = pcdist.select(file, auto=True, categorical="code")
    assert set(result.selected) == {"a", "code"} and result.r2 == pytest.approx(0.772, abs=0.003)


@pytest.mark.parametrize("file", ["na-level-gaps.csv", "na-level.parquet"])
def test_na_is_a_level_beside_another_way_to_write_a_gap(tables, read, file):
    table = read(file, auto=True)
    assert "NA" in table.dataset.codings["region"] and "--na NA" in table.said
    assert table.x.region.isna().sum() == 123 * file.endswith("csv")
    assert "NA" not in read(file, auto=True, na="NA").dataset.codings["region"]


def test_na_is_a_gap_where_it_is_the_only_one_or_stands_beside_answers(frame, saved, read):
    table = frame.assign(region=["EU", "AS", "NA"] * 20, smokes=["yes", "no", "NA", ""] * 15)
    codings = read(saved(table.to_csv(index=False)), factors=True).dataset.codings
    assert codings == {"region": ("AS", "EU"), "smokes": ("no", "yes")}


@pytest.mark.parametrize(
    ("first", "later", "flags"),
    [("stata/jan.dta", "stata/feb.dta", {"categorical": "town"}), ("upper.csv", "lower.csv", {})],
)
def test_batches_with_other_codes_or_letters(tables, tmp_path, first, later, flags):
    parts = [pd.read_csv(file.replace(".dta", ".csv")) for file in (first, later)]
    parts = [part.assign(town=part.town.str.title()) for part in parts]
    expected = pcdist.select(pd.concat(parts), factors=True)
    (folder := tmp_path / "both").mkdir()
    for number, file in enumerate((first, later)):
        (folder / f"{number}{file[-4:]}").write_bytes(open(file, "rb").read())  # noqa: PTH123, SIM115
    pcdist.stats(first, store := tmp_path / "s", factors=True, **flags)
    pcdist.update(store, later)
    for result in (pcdist.select(folder / "*", factors=True, **flags), pcdist.select(store)):
        assert sorted(levels(result, "town")) == ["East", "North", "South"]
        assert result.r2 == pytest.approx(expected.r2, abs=1e-6)
    model = pcdist.fit(first, factors=True, **flags)
    np.testing.assert_allclose(model.predict(later), model.predict(parts[1]), atol=1e-5)


def test_one_cell_in_capitals_joins_its_level(tables, read):
    table = read("one-cell-case.csv", response="ill", auto=True)
    assert len(table.dataset.codings["town"]) == 4 and "'EASTWICK' as 'Eastwick'" in table.said


@pytest.mark.parametrize(
    ("file", "event"),
    [
        ("surv-case.csv", "status=Dead"),
        ("surv-timedelta.csv", "dead"),
        ("surv-timedelta.parquet", "dead"),
    ],
)
def test_times_and_events_as_they_come(tables, file, event):
    result = pcdist.select(file, response="time", event=event, auto=True)
    assert result.selected == ["a"] and result.ratios["a"] == pytest.approx(2.18, abs=0.01)


@pytest.mark.parametrize("stray", ["NORTH", "north.", "East  End", "EastEnd", "Su\u0308d"])
def test_a_stray_spelling_joins_its_level_everywhere(frame, tmp_path, stray):
    clean = frame.assign(town=TOWNS, y=frame.y + 5 * (TOWNS == "North"))
    row = int(np.flatnonzero([town[0] == stray[0].upper() for town in TOWNS])[-1])
    frame = clean.assign(town=clean.town.mask(clean.index == row, stray))
    expected = pcdist.fit(clean, factors=True)
    pcdist.stats(frame[:30], store := tmp_path / "s", factors=True)
    pcdist.update(store, frame[30:])
    for result in (pcdist.select(frame, factors=True), pcdist.select(store)):
        assert result.r2 == pytest.approx(expected.selection.r2) and "town" in result.selected
        assert any(f"'{stray}' as" in warning for warning in result.warnings)
    np.testing.assert_array_equal(expected.predict(frame), expected.predict(clean))


@pytest.mark.parametrize("order", [np.asarray, np.sort])
@pytest.mark.parametrize("calls", [("AA", "Aa", "aa"), ("CO", "Co", "Ni", "Fe")])
def test_spellings_that_are_common_side_by_side_stay_apart(frame, read, calls, order):
    table = read(frame.assign(call=order(np.resize(calls, 60))), factors=True)
    assert set(table.dataset.codings["call"]) == set(calls)
    assert "kept apart" in table.said and f"{calls[0]}, {calls[1]}" in table.said


def test_codes_match_by_value_only_where_one_side_has_plain_numbers(frame, given, read):
    def codes(cells, known):
        data = given(frame.assign(code=np.resize(cells, 60)))
        return read(data, codings={"code": known}, factors=True).x.code[: len(cells)].tolist()

    assert codes([117, 331], ("0117", "0331", "0500")) == [0, 1]
    assert codes(["2.0", "1.5"], ("1.5", "2", "3")) == [1, 0]
    assert codes(["250.10", "250.1"], ("250.1", "250.10", "V45")) == [1, 0]
    with pytest.raises(PcdistError, match=r"'250\.10', but earlier rows had only"):
        codes(["250.10"], ("250.1", "V45", "V58"))


def test_stray_words_and_limits_are_gaps_under_auto(frame, given, read):
    cells = frame.b.astype(str).mask(frame.b < -0.5, "<-0.5").mask(frame.index == 3, "lost")
    data, expected = given(frame.assign(b=cells)), pd.to_numeric(cells, errors="coerce")
    table = read(data, auto=True)
    np.testing.assert_array_equal(table.x.b, expected)
    assert f"{expected.isna().sum()} cells" in gravest(table.dataset.warnings)[0]
    with pytest.raises(PcdistError, match="which is not a number"):
        read(data)


def test_a_model_reads_stray_words_as_its_fit_did(frame):
    frame = frame.assign(a=frame.a.astype(str).mask(frame.index < 2, "<3"))
    model, gaps = pcdist.fit(frame, auto=True), frame.replace("<3", None)
    for rows in (slice(None), slice(2)):
        with pytest.warns(UserWarning, match="read as gaps"):
            np.testing.assert_array_equal(model.predict(frame[rows]), model.predict(gaps)[rows])


def test_a_stray_word_beyond_the_samples_of_a_large_table(saved, read, monkeypatch):
    for name, value in (("BLOCK_BYTES", 4000), ("_SAMPLES", 2), ("_SAMPLE_BYTES", 500)):
        monkeypatch.setattr(in_place, name, value)
    monkeypatch.delattr("pcdist.sources.text.open._Parser")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 4)), columns=list("abcy"))
    path = saved(
        frame.assign(b=frame.b.astype(str).mask(frame.index == 400, "<3")).to_csv(index=False)
    )
    table = read(path, auto=True)
    assert table.x.b.equals(frame.b.mask(frame.index == 400)) and "1 cell" in table.said


def test_accounting_and_durations_are_numbers(frame, given, read):
    spans = pd.to_timedelta([36, -3, 24] * 20, unit="h")
    table = read(
        given(
            frame.assign(
                a=["(1.38)", "1,200.5-", "2"] * 20, b=spans, age=["0-9", "65-", "9-64"] * 20
            )
        )
    )
    assert table.x.a[:3].tolist() == [-1.38, -1200.5, 2]
    assert table.x.b[:3].tolist() == [1.5, -0.125, 1] and "read as days: b" in table.said
    assert table.dataset.set_aside == {"age": "a column with more than two labels"}


def test_a_running_number_is_set_aside_under_auto(given, read, monkeypatch):
    monkeypatch.setattr("pcdist.sources.wrappers.running._FIRST_ROWS", 20)
    rising = np.arange(1, 61)
    frame = pd.DataFrame({"y": np.sin(rising), "pid": 3.0 * rising, "dose": rising + 0.5})
    frame = frame.assign(anno=1950 + rising, visitDay=rising, round=rising % 50)
    data = read(given(frame), auto=True).dataset
    assert data.set_aside == {"pid": "a column with a running number"} and data.running == ("pid",)
    assert "pid" in read(given(frame), auto=True, keep="pid").names
    assert "pid" in read(given(frame), factors=True).names
