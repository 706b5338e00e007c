"""Tables as people save them. Each guess is named, and a flag overrules it."""

import numpy as np
import pandas as pd
import pytest
import zarr

import pcdist
from pcdist import PcdistError
from pcdist.sources.base import limits
from pcdist.sources.text import layout


@pytest.fixture
def select(shared, monkeypatch):
    monkeypatch.chdir(shared / "inputs" / "as-saved")
    return lambda *data, **options: pcdist.select(*data, alpha=0.001, **options)


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize(
    ("data", "y", "n", "note"),
    [
        ("columns.csv", "phenotype.txt", 200, ""),
        ("columns.csv", "phenotype-minus-9.txt", 180, "--not-na -9"),
        ("total-then-mean.csv", None, 200, "'Total', 'Mean'"),
        ("mean-then-sd.csv", None, 200, "'Mean', 'SD'"),
        ("margin-all.csv", None, 200, "--footer 0"),
        ("columns.csv", "phenotype-no-header.txt", 200, "read as FID, IID, values"),
        ("columns.csv", "bare-response.txt", 200, "--y-header-line 1"),
        ("columns.csv", "oxford.sample", 200, "--data-line"),
        ("numeric-ids.csv", "numeric-ids-phenotype.csv", 200, "--by-position"),
        ("id-pairs.csv", "id-pairs-phenotype.txt", 200, "FID, IID"),
        ("plink-export.raw", "phenotype.txt", 200, "SEX, PHENOTYPE. --keep"),
        ("genes-in-rows.tsv", "phenotype.txt", 200, "--no-transpose"),
        ("spreadsheet-cells.csv", None, 198, "#DIV/0!"),
    ],
)
def test_each_case(select, data, y, n, note):
    result = select(data, y)
    assert (result.selected, result.n, list(result.names)) == (["a", "b"], n, list("abcde"))
    assert note in said(result)
    if n == 200:
        clean = select("columns.csv", "phenotype.txt")
        np.testing.assert_allclose(result.z_min, clean.z_min, atol=1e-9)


def test_the_flags_overrule_the_guesses(select):
    assert select("columns.csv", "phenotype-minus-9.txt", not_na=-9).n == 200
    assert select("total-then-mean.csv", footer=0).n == 202
    assert select("total-then-mean.csv", footer=5).n == 197
    assert select("margin-all.csv", data_line=12).n == 190
    assert select("numeric-ids.csv", "numeric-ids-phenotype.csv", by_position=True).selected == []
    assert "SEX" in select("plink-export.raw", "phenotype.txt", keep="SEX").names
    assert select("columns.csv", "phenotype.txt", y_footer=3, y_delimiter="space").n == 197
    assert select("genes-in-rows.tsv", "bare-response.txt", transpose=True).selected == ["a", "b"]
    with pytest.raises(PcdistError, match="No sample ID"):
        select("genes-in-rows.tsv", "phenotype.txt", transpose=False)
    with pytest.raises(PcdistError, match="'#DIV/0!', which is not a number"):
        select("spreadsheet-cells.csv", not_na="#DIV/0!")


def test_a_bad_value_is_blamed_on_its_own_file_and_line(select):
    with pytest.raises(PcdistError, match=r"of phenotype-infinite.txt is infinite.*line 2\)"):
        select("columns.csv", "phenotype-infinite.txt")


@pytest.mark.parametrize("form", ["csv", "parquet", "frame", "array", "zarr"])
@pytest.mark.parametrize("code", [-999, 9999, -99.9])
def test_missing_codes_are_noticed_and_declared_in_any_input(form, code, frame, tmp_path):
    holed = frame.copy()
    holed.loc[[3, 20, 41], "a"] = code
    X, y = holed.drop(columns="y").to_numpy(np.float32), holed.y.to_numpy()
    data = {"frame": [holed], "array": [X, y], "zarr": [zarr.array(X), y]}.get(form)
    if data is None:
        getattr(holed, f"to_{form}")(tmp_path / "t", index=False)
        data = [tmp_path / "t"]
    assert f"give --na {code}" in said(pcdist.select(*data))
    result, expected = pcdist.select(*data, na=code), pcdist.select(frame.drop([3, 20, 41]))
    assert result.n == 57 and "--na" not in said(result)
    np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-4)


def test_ordinary_ranges_are_not_taken_for_codes():
    rng = np.random.default_rng(0)
    columns = [rng.integers(0, 100, 2000), rng.integers(-9, 10, 2000), rng.integers(0, 1000, 2000)]
    columns.append(np.minimum(rng.lognormal(4, 1, 2000).round(), 999))
    assert "--na" not in said(pcdist.select(np.column_stack(columns), rng.standard_normal(2000)))


@pytest.mark.parametrize("summaries", [["sum"], ["mean"], ["std"], ["sum", "mean"]])
@pytest.mark.parametrize("n", [60, 6000])
def test_summaries_without_labels_get_a_warning(summaries, n):
    frame = pd.DataFrame(np.random.default_rng(n).normal(3, 2, (n, 5)), columns=list("abcdy"))
    assert "--footer" not in said(pcdist.select(frame))
    summed = pd.concat([frame, frame.agg(summaries).round(2)], ignore_index=True)
    warning = said(pcdist.select(summed))
    assert f"row {n} " in warning and f"--footer {len(summaries)}" in warning


def test_a_person_or_a_state_in_the_last_row_stays(frame, ids, saved, read):
    for name in ("Max", "SD"):
        read(saved(frame.assign(id=[*ids[:-1], name])[["id", *frame]].to_csv(index=False))).equals(
            frame
        )


def test_na_can_be_a_label_and_any_word_a_code(frame, saved, read):
    table = frame.assign(region=["NA", "EU"] * 30).astype({"b": object})
    table.loc[[1, 2], "b"] = "NA", "refused"
    found = read(saved(table.to_csv(index=False)), not_na="NA", na="refused")
    assert found.x.region.tolist() == [1, 0] * 30
    assert found.x.b.isna().tolist() == [False, True, True] + [False] * 57


def test_percentages_are_shares_unless_mixed(frame, saved, read):
    percent = frame.assign(b=[f"{k}.5%" for k in range(60)])
    found = read(saved(percent.to_csv(index=False)))
    assert found.x.b.tolist() == [float(f"0.{k:02}5") for k in range(60)] and "shares" in found.said
    percent.loc[5, "b"] = "12"
    with pytest.raises(PcdistError, match="other cells there are plain numbers"):
        read(saved(percent.to_csv(index=False)))


@pytest.mark.parametrize("row", ["{id} {y}", "0 {id} {y}", "{n} {n} {y}", "{id} {id} 0 0 1 {y}"])
@pytest.mark.parametrize("first", ["", "NA"])
def test_phenotypes_without_a_header(row, first, frame, ids, saved, read):
    own = range(100, 160) if "{n}" in row else ids
    values = [*frame.y[:-1], first or frame.y.iloc[-1]]
    lines = [row.format(id=i, n=i, y=y) for i, y in zip(own, values, strict=True)]
    data = saved(frame.drop(columns="y").assign(IID=own).to_csv(index=False))
    found = read(data, saved("\n".join(lines[::-1]), "p.fam" if " 1 " in row else "p.txt"))
    np.testing.assert_array_equal(
        found.side.to_numpy().T, [[*frame.y[:-1], np.nan if first else values[-1]]]
    )


def test_unnamed_columns_beside_a_table_without_a_header(frame, ids, saved, read):
    X = zarr.array(frame.drop(columns="y").to_numpy())
    y = saved("".join(f"{i} {value}\n" for i, value in zip(ids, frame.y, strict=True)))
    assert read(X, y, header_line=0).side.y.tolist() == frame.y.tolist()


def test_covariates_from_a_second_file(frame, ids, saved, tmp_path):
    frame = frame.assign(IID=ids, FID="f", site=["x", "w", "z"] * 20)
    data = saved(frame[["IID", "a", "b", "c"]].to_csv(index=False))
    both = saved(frame[["FID", "IID", "y", "d", "site"]][::-1].to_csv(index=False), "both.csv")
    expected = pcdist.select(frame[["a", "b", "c", "d", "site", "y"]], adjust="d,site")
    result = pcdist.select(data, both, covariates=both)
    assert result.covariates == expected.covariates == ("d", "site=x", "site=z")
    np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-9)
    pcdist.stats(data, tmp_path / "s", y=both, covariates=both)
    np.testing.assert_allclose(pcdist.select(tmp_path / "s").z_min, expected.z_min, atol=1e-9)
    model = pcdist.fit(data, both, covariates=both)
    np.testing.assert_allclose(model.predict(data, covariates=both), model.predict(frame))


def test_transposing_frames_and_arrays(frame, read):
    read(frame.T, transpose=True).equals(frame)
    found = read(frame.drop(columns="y").to_numpy().T, frame.y.to_numpy(), transpose=True)
    np.testing.assert_array_equal(found.x, frame.drop(columns="y"))


def test_a_join_counts_against_the_memory_limit(saved, read):
    table = pd.DataFrame({"id": [f"s{i}" for i in range(30_000)], "a": np.arange(30_000) % 7})
    data, y = (
        saved(table.to_csv(index=False)),
        saved(table.rename(columns={"a": "y"}).to_csv(index=False), "y"),
    )
    with pytest.raises(PcdistError, match=r"Matching the IDs.*--by-position"):
        read(data, y, memory_limit="8MiB")
    assert read(data, y, memory_limit="8MiB", by_position=True).side.y.equals(table.a * 1.0)


def test_too_many_fields_are_refused_before_they_are_split(saved, read, monkeypatch):
    for module in (limits, layout):
        monkeypatch.setattr(module, "MAX_COLUMNS", 1000)
    monkeypatch.delattr(layout, "_Head")
    with pytest.raises(PcdistError, match="2,001 columns, and the limit is 1,000"):
        read(saved("1," * 2000 + "1\n"))


def test_lines_cannot_be_left_out_of_what_has_none(frame, saved, read):
    with pytest.raises(PcdistError, match="for text tables and workbooks"):
        read(frame, footer=2)
    with pytest.raises(PcdistError, match="Check --footer"):
        read(saved(frame.to_csv(index=False)), footer=60)
