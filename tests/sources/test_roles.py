"""Responses, covariates, labels, and the separate table of phenotypes."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from pcdist.errors import PcdistError
from pcdist.sources.options import ReadOptions


def test_responses_then_covariates(frame, given, read):
    found = read(given(frame), response="b,y", adjust=["e", "a"], ignore="c")
    assert found.names == ["d"] and found.dataset.responses == ("b", "y")
    pd.testing.assert_frame_equal(found.side, frame[["b", "y", "e", "a"]])


def test_a_name_with_a_comma_is_reachable(frame, given, read):
    found = read(given(frame.rename(columns={"a": "size, cm"})), response="y,size, cm")
    assert found.dataset.responses == ("y", "size, cm")


def test_names_that_nearly_match(frame, given, read):
    data = given(frame.rename(columns={"y": "height"}))
    with pytest.raises(PcdistError, match="Did you mean 'height'"):
        read(data, response="hieght")
    with pytest.raises(PcdistError, match=r"It has: height, a, b.*--response"):
        read(data)
    with pytest.raises(PcdistError, match="no column 'zzz'"):
        read(data, response="height", ignore="zzz")
    with pytest.raises(PcdistError, match="one role"):
        read(data, response="height", adjust="height")
    assert "taken to mean 'height'" in read(data, response="Height").said


def test_labels(frame, given, read, ids):
    frame = frame.assign(
        sex=["male", "Female", " male.", None] * 15,
        sign=["+", "-"] * 30,
        flag=["TRUE", "false"] * 30,
        site=["north", "south", "east"] * 20,
        name=ids,
    )
    found = read(given(frame))
    np.testing.assert_array_equal(found.x.sex[:4], [1, 0, 1, np.nan])
    assert found.x.sign[:2].tolist() == [0, 1] and found.x.flag[:2].tolist() == [1, 0]
    assert found.dataset.codings == {
        "sex": ("Female", "male"),
        "sign": ("+", "-"),
        "site": (),
        "name": (),
    }
    assert "more than two labels: site (east, north, south)" in found.said
    assert "sex (Female = 0, male = 1)" in found.said
    assert "In sex, spellings of one label are read alike: 'male.' as 'male'." in found.said


@pytest.mark.parametrize("calls", [("AA", "Aa", "aa"), ("B/B", "b/B", "b/b")])
def test_genotypes_that_differ_in_case_stay_apart_beside_another_label(frame, given, read, calls):
    found = read(given(frame.assign(call=[*calls, "failed"] * 15)), factors=True)
    assert found.dataset.codings["call"] == (*calls, "failed")
    assert found.x.call[:4].tolist() == [0, 1, 2, 3]


def test_a_new_genotype_is_not_taken_for_a_spelling_of_a_known_one(frame, given, read):
    data = given(frame.assign(call=["AA", "aa"] * 30))
    with pytest.raises(PcdistError, match="holds 'aa', but earlier rows had only AA, Aa"):
        read(data, codings={"call": ("AA", "Aa")})


def test_a_covariate_with_more_labels_becomes_indicators(frame, given, read):
    data = given(frame.assign(site=["north", "south", "east", None] * 15))
    side = read(data, adjust="site").side
    assert list(side.columns) == ["y", "site=north", "site=south"]
    np.testing.assert_array_equal(side.iloc[:4, 1:], [[1, 0], [0, 1], [0, 0], [np.nan] * 2])
    with pytest.raises(PcdistError, match="holds 3 labels"):
        read(data, response="site")


def test_later_batches_are_coded_like_the_first(frame, given, read):
    frame = frame.assign(sex=["F", "M"] * 30, site=list("pqr") * 20, town=list("uvw") * 20)
    codings = read(given(frame), adjust="site").dataset.codings
    batch = frame.loc[[1, 5]].assign(e=np.nan)
    found = read(given(batch), adjust="site", codings=codings)
    assert found.names == [*"abcde", "sex"] and found.x.sex.tolist() == [1, 1]
    assert found.side.iloc[:, 1:].to_numpy().tolist() == [[1, 0], [0, 1]]
    assert found.dataset.codings == codings
    with pytest.raises(PcdistError, match="'X', but earlier rows had only F, M"):
        read(given(batch.assign(sex="X")), adjust="site", codings=codings)
    with pytest.raises(PcdistError, match="holds numbers, but earlier rows had F, M"):
        read(given(batch.assign(sex=1)), adjust="site", codings=codings)


def test_numbers_are_ids_only_by_name_and_values(frame, given, read):
    frame = frame.assign(site_id=[1, 2, 3] * 20, ID2=range(60), BID=range(60), id=frame.a)
    assert read(given(frame)).names == [*"abcde", "ID2", "BID", "id"]
    assert read(given(frame), adjust="site_id").side.site_id[:3].tolist() == [1, 2, 3]


def test_repeated_names_are_told_apart(saved, read):
    found = read(saved("y,a,a,a.1\n1,2,3,4\n5,6,7,8\n"))
    assert found.x.iloc[0].to_dict() == {"a": 2, "a.2": 3, "a.1": 4}
    assert "repeats 1 column name: a" in found.said


def test_options_survive_json():
    options = ReadOptions.from_keywords(response="a", adjust=["b", 3], codings={"s": ["F", "M"]})
    assert options.response == ("a",) and options.adjust == ("b", "3")
    assert (
        ReadOptions.from_keywords(**json.loads(json.dumps(dataclasses.asdict(options)))) == options
    )
    with pytest.raises(TypeError, match="respons"):
        ReadOptions.from_keywords(respons="a")


@pytest.mark.parametrize("keyword", ["missing", "decimal", "delimiter", "encoding", "header_line"])
def test_bad_options_name_their_flag(keyword):
    with pytest.raises(PcdistError, match=f"--{keyword.replace('_', '-')}"):
        ReadOptions.from_keywords(**{keyword: "nonsense"})


@pytest.fixture
def candidates(frame, ids):
    return frame.drop(columns="y").assign(sample=ids)


@pytest.fixture
def phenotypes(frame, ids):
    table = pd.DataFrame({"FID": "f", "IID": ids, "height": frame.y, "age": frame.index * 1.5})
    return table.sample(frac=1, random_state=0)


def test_phenotypes_are_joined_by_id(frame, candidates, phenotypes, given, saved, read):
    table = phenotypes.replace({"s03": "stranger"})
    path = saved("#" + table.to_csv(sep="\t", index=False), "pheno.tsv")
    found = read(given(candidates), path, response="height", adjust="age")
    np.testing.assert_array_equal(found.side.height, frame.y.mask(frame.index == 3))
    assert found.side.age[10] == 15 and found.names == list("abcde")
    assert "no row for 1 sample" in found.said and "s03" in found.said
    assert "no sample for 1 row" in found.said and "stranger" in found.said
    with pytest.raises(PcdistError, match=r"height, age. Name the response"):
        read(given(candidates), path)


def test_row_numbers_do_not_pass_for_ids(frame, candidates, phenotypes, saved, read):
    data = saved(candidates.sample(frac=1, random_state=1).to_csv())
    path = saved(phenotypes.reset_index(drop=True)[::-1][:50].to_csv(), "pheno.csv")
    found = read(data, path, response="height")
    known = found.side.height.notna()
    assert known.sum() == 50
    assert (
        dict(zip(found.x.a[known], found.side.height[known], strict=True)).items()
        <= dict(zip(frame.a, frame.y, strict=True)).items()
    )


def test_ids_that_are_numbers(frame, given, saved, read):
    data = given(frame.drop(columns="y").assign(code=range(5, 65)))
    table = pd.DataFrame({"code": [f"{i:04}" for i in range(5, 65)], "y": frame.y})[::-1]
    path = saved(table.to_csv(index=False), "pheno.csv")
    read(data, path, sample_id="code").equals(frame)
    with pytest.raises(PcdistError, match="--sample-id code"):
        read(data, path)


def test_long_ids_are_not_rounded(frame, given, saved, read):
    table = frame.assign(id=2**60 + frame.index)
    path = saved(table[["id", "y"]][::-1].to_csv(index=False), "pheno.csv")
    read(given(table.drop(columns="y")), path).equals(frame)


def test_bad_joins_are_refused(candidates, phenotypes, given, saved, read):
    def join(data, table, **options):
        return read(
            given(data), saved(table.to_csv(index=False), "p.csv"), response="height", **options
        )

    with pytest.raises(PcdistError, match=r"1 duplicated sample ID in IID: s04.*line"):
        join(candidates, phenotypes.replace({"s03": "s04"}))
    with pytest.raises(PcdistError, match="duplicated sample ID in sample: s04"):
        join(candidates.replace({"s03": "s04"}), phenotypes)
    with pytest.raises(PcdistError, match=r"No sample ID .*s00.* is in"):
        join(candidates, phenotypes.assign(IID=phenotypes.IID.str.upper()))
    twice = phenotypes.assign(partner=np.roll(phenotypes.IID, 1))
    with pytest.raises(PcdistError, match="in another way"):
        join(candidates, twice)
    assert not join(candidates, twice, sample_id="IID").side.height.isna().any()
    with pytest.raises(PcdistError, match="no column of sample IDs 'barcode'"):
        join(candidates, phenotypes, sample_id="barcode")


def test_without_ids_rows_match_by_position(frame, phenotypes, saved, read):
    x, table = frame.drop(columns="y").to_numpy(), phenotypes.sort_index()
    found = read(x, saved(table.to_csv(index=False)), response="height")
    assert found.side.height.equals(frame.y) and "by position" in found.said
    with pytest.raises(PcdistError, match=r"60 rows and .* has 59.*--sample-id"):
        read(x, saved(table[1:].to_csv(index=False)), response="height")


def test_a_series_is_joined_by_its_index(frame, ids, read):
    named = frame.set_axis(ids)
    read(named.drop(columns="y"), named.y[::-1]).equals(frame)
    doubled = pd.concat([named, named])
    read(doubled.drop(columns="y"), doubled[["y"]]).equals(doubled)
    assert "y.loc[X.index]" in read(frame.drop(columns="y"), frame.y[::-1]).said


def test_the_response_is_never_its_own_candidate(frame, read):
    read(frame, frame.y).equals(frame)
    found = read(frame, frame.a.to_numpy())
    assert found.dataset.responses == ("response",) and "y" in found.names
