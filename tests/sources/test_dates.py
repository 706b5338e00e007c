"""Dates, timestamps and times of day, read as seconds on their own wall clock."""

import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pcdist import PcdistError
from pcdist.sources.text import meaning, vocabulary

# They pass a change to summer time in Berlin.
STAMPS = pd.Series(pd.date_range("2024-03-01 00:30", periods=60, freq="1003min"))


def seconds(stamps):
    return (stamps - pd.Timestamp(0)).dt.total_seconds().to_numpy()


@pytest.fixture(params=[False, True], ids=["listed", "abridged"])
def any_number_of_texts(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(meaning, "MAX_LABELS", 5)
        monkeypatch.setattr(vocabulary, "_SPARE", 0)


@pytest.mark.usefixtures("any_number_of_texts")
@pytest.mark.parametrize(
    ("style", "form"),
    [
        ("%Y-%m-%d", "date"),
        ("%Y-%m-%dT%H:%M:%S.000Z", "timestamp"),
        ("%Y-%m-%d %H:%M:%S+05:30", "timestamp"),
        ("%d.%m.%Y %H:%M", "timestamp dmy"),
        ("%m/%d/%y %I:%M %p", "timestamp mdy"),
        ("%d%b%Y", "date"),
        ("%A, %B %d, %Y", "date"),
        ("%Y%m%d", "date"),
        ("%H:%M:%S", "time"),
    ],
)
def test_dates_as_text(frame, given, read, style, form):
    stamps = STAMPS.mask(STAMPS.index == 7)
    table = read(given(frame.assign(date=stamps.dt.strftime(style))), dates=True, factors=True)
    midnights, exact = seconds(stamps.dt.normalize()), seconds(stamps)
    expected = {"date": midnights, "timestamp": exact, "time": exact - midnights}
    np.testing.assert_array_equal(table.x.date, expected[form.split()[0]])
    assert table.dataset.dates == {"date": form} and "date" not in table.dataset.codings


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars", "parquet"])
def test_typed_dates(frame, read, tmp_path, kind):
    local = STAMPS.mask(STAMPS.index == 7)
    zoned = local.dt.tz_localize("Europe/Berlin")
    data = frame.assign(at=local, zoned=zoned, day=local.dt.date, clock=local.dt.time)
    data = data.assign(
        day=data.day.where(local.notna(), None), clock=data.clock.where(local.notna(), None)
    )
    data.to_parquet(path := tmp_path / "t.parquet")
    data = {"arrow": pa.table, "polars": pl.from_pandas, "parquet": lambda _: path}.get(
        kind, pd.DataFrame
    )(data)
    table, midnights = read(data, auto=True, adjust="at"), seconds(local.dt.normalize())
    np.testing.assert_array_equal(table.side["at"], seconds(local))
    np.testing.assert_array_equal(table.x.zoned, seconds(local))
    np.testing.assert_array_equal(table.x.day, midnights)
    np.testing.assert_array_equal(table.x.clock, seconds(local) - midnights)
    forms = {"at": "timestamp", "zoned": "timestamp Europe/Berlin", "day": "date", "clock": "time"}
    assert table.dataset.dates == forms
    assert "dates: at, zoned, day, clock. --dates or --auto" in read(data).said
    assert not read(data, auto=True, dates=False).dataset.dates


def test_later_rows_are_read_on_the_earlier_clock(frame, given, read):
    utc = STAMPS.dt.tz_localize("Europe/Berlin").dt.tz_convert("UTC")
    earlier = {"codings": {}, "date_forms": {"at": "timestamp Europe/Berlin"}}
    np.testing.assert_array_equal(
        read(given(frame.assign(at=utc)), **earlier).x["at"], seconds(STAMPS)
    )
    assert read(given(frame.assign(at=None)), **earlier).x["at"].isna().all()
    with pytest.raises(PcdistError, match="holds numbers, but earlier rows had timestamps"):
        read(given(frame.assign(at=1.5)), **earlier)


def test_an_ambiguous_order_gets_a_question(frame, given, read):
    data = given(frame.assign(on=["01/02/2024", "03/04/2024"] * 30))
    with pytest.raises(
        PcdistError, match=r"'01/02/2024'.*day first or month first\? Give --date-o"
    ):
        read(data, auto=True)
    assert read(data, auto=True, ignore="on").names == list("abcde")
    table = read(data, auto=True, date_order="mdy")
    later = read(data, codings={}, date_forms=table.dataset.dates)
    assert table.x.on[0] == later.x.on[0] == pd.Timestamp("2024-01-02").timestamp()
    with pytest.raises(PcdistError, match="'13/02/2024', which is no date like the others"):
        read(given(frame.assign(on="13/02/2024")), codings={}, date_forms=table.dataset.dates)


@pytest.mark.usefixtures("any_number_of_texts")
@pytest.mark.parametrize("slip", ["2024-02-30", "unknown"])
def test_a_cell_that_is_no_date_is_refused_or_named(frame, given, read, slip):
    data = given(frame.assign(on=STAMPS.dt.strftime("%Y-%m-%d").mask(STAMPS.index == 50, slip)))
    with pytest.raises(PcdistError, match=rf"row 5[01] .*'{slip}', which is no date.*--na"):
        read(data, dates=True, factors=True)
    table = read(data, auto=True)
    assert table.x.on.isna().tolist() == [k == 50 for k in range(60)] and slip in table.said


def test_dates_in_two_orders_are_refused(frame, read):
    with pytest.raises(PcdistError, match="which is no date like the others"):
        read(frame.assign(on=["13/02/2024", "02/14/2024"] * 30), auto=True)


@pytest.mark.parametrize("ending", ["xlsx", "dta", "delta"])
def test_dates_of_other_formats(frame, read, tmp_path, ending):
    data, path = frame.assign(on=STAMPS, day=STAMPS.dt.normalize()), tmp_path / f"t.{ending}"
    if ending == "delta":
        data = data.assign(on=STAMPS.astype("M8[us]"), day=STAMPS.dt.date)
        deltalake.write_deltalake(path, data, partition_by="day")
    elif ending == "dta":
        data.to_stata(path, write_index=False, convert_dates={"on": "tc", "day": "td"})
    else:
        data.to_excel(path, index=False)
    table = read(path, dates=True).x.sort_values("on")
    np.testing.assert_array_equal(table.on, seconds(STAMPS))
    np.testing.assert_array_equal(table.day, seconds(STAMPS.dt.normalize()))


def test_partitions_and_single_days_are_dates(frame, read, tmp_path):
    frame = frame.assign(day=np.repeat(["2026-03-01", "2026-03-02"], 30), once="2020-01-01")
    frame.to_parquet(tmp_path / "log", partition_cols=["day"])
    table = read(tmp_path / "log", dates=True)
    np.testing.assert_array_equal(table.x.day, seconds(pd.to_datetime(frame.day)))
    assert table.dataset.dates == {"once": "date", "day": "date"} and table.x.once.nunique() == 1


def test_what_only_resembles_dates_is_labels(frame, read):
    table = read(frame.assign(season=["2011-12", "2012-13", "2013-14"] * 20), auto=True)
    assert not table.dataset.dates and len(table.dataset.codings["season"]) == 3


@pytest.mark.parametrize(
    ("file", "response", "name", "style"),
    [
        ("harder/air", "CO(GT)", "Date", "%Y-%m-%d"),
        ("harder/cabs", "Car_Cancellation", "to_date", "%m/%d/%y %H:%M"),
        ("harder/ridership", "total_rides", "service_date", "%m/%d/%Y"),
        ("harder/salaries", "current_annual_salary", "date_first_hired", "%m/%d/%Y"),
        ("tables/bike", "count", "date", "%Y-%m-%d"),
    ],
)
def test_real_dates_equal_what_pandas_reads(shared, read, file, response, name, style):
    path = shared / "data" / f"{file}.csv.gz"
    expected = seconds(pd.to_datetime(pd.read_csv(path)[name], format=style))
    np.testing.assert_array_equal(read(path, response=response, auto=True).x[name], expected)
