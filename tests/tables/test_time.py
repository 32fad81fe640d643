"""The time, the order and the series of a table are found, however it is written."""

import datetime
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ctw_jax.forecast import Forecaster, Spelling, read_table
from ctw_jax.tables.schema import Schema
from ctw_jax.tables.timeline import Timeline

HOURS = pd.date_range("2023-12-30", periods=24 * 16, freq="h")
LAST_FRIDAY = pd.offsets.LastWeekOfMonth(weekday=4)
DAYS = pd.date_range("2023-01-02", periods=60)
MONTHS = pd.date_range("1968-06-01", periods=420, freq="MS")
QUARTERS = pd.date_range("1998-01-01", periods=20, freq="QS")
YEARS = pd.date_range("1990-01-01", periods=25, freq="YS")


def read(frame, **options):
    """Places the rows of a frame as a forecaster would, but learns nothing."""
    settings, spelling = Forecaster("y", **options).options, Spelling()
    if "y" not in frame:
        frame = frame.assign(y=np.arange(len(frame)) * 1.5)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        schema = Schema.of(frame, settings, spelling, None)
        timeline = Timeline.of(schema.time)
        placed = timeline.place(schema.read(frame, settings, spelling))
    return SimpleNamespace(
        schema=schema,
        timeline=timeline,
        placed=placed,
        times=list(schema.time.as_column(placed.times)) if schema.time else None,
        notes=" ".join(str(note.message) for note in notes),
    )


def written(times, **formats):
    """A frame of strings, as a file gives it. A format is one of strftime, or a function."""
    return pd.DataFrame(
        {
            name: [str(form(time)) if callable(form) else time.strftime(form) for time in times]
            for name, form in formats.items()
        }
    )


def unix(factor):
    return lambda time: int(time.timestamp()) * factor


def named_in(language):
    return lambda time: f"{language.split()[time.month - 1]} {time.year}"


GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
FRENCH = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc."
FORMS = [
    *((MONTHS, {"x": f}) for f in (named_in(GERMAN), named_in(FRENCH), "%Y年%m月")),
    *((MONTHS, {"x": f}) for f in ("%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y")),
    (MONTHS, {"time": lambda t: round(t.year + (t.month - 1) / 12, 2)}),
    (MONTHS, {"decimal date": lambda t: round(t.year + (t.month - 0.5) / 12, 4)}),
    (QUARTERS, {"Year": lambda t: t.year + (t.quarter - 1) / 4}),
    (QUARTERS, {"x": "%m/%d/%Y"}),
    (QUARTERS, {"x": lambda t: f"FY{t:%y} Q{t.quarter}"}),
    (QUARTERS, {"x": lambda t: f"Q{t.quarter} FY{t.year}"}),
    (QUARTERS, {"year": "%Y", "period": lambda t: t.quarter}),
    (QUARTERS[::2], {"x": lambda t: f"{t.year}-H{1 + t.month // 7}"}),
    *((YEARS[10:20], {"x": f}) for f in (lambda t: f"{t.year}-{t.year % 100 + 1:02}", "FY%Y")),
    (YEARS, {"x": lambda t: f"{t.year}/{t.year + 1}"}),
    *((QUARTERS, {"quarter": lambda t, x=x: f"{t.year}{x}{t.quarter}"}) for x in ("", "-")),
    *((DAYS[::7], {"yearweek": f}) for f in ("%G%V", "%G-%V")),
    *((DAYS[::7], {"x": f}) for f in ("%GW%V", lambda t: pd.Period(t, "W"))),
    (MONTHS, {"sale_year": "%Y", "sale_month": "%m"}),
    (DAYS, {"ArrivalYear": "%Y", "ArrivalMonth": "%B", "ArrivalDayOfMonth": "%d"}),
    (DAYS[:30], {"x": "%d de enero de %Y"}),
    (DAYS, {"x": "%Y年%m月%d日"}),
    (DAYS, {"year": "%Y", "month": "%m", "day_of_year": "%j"}),
    (HOURS, {"year": "%Y", "doy": "%j", "hour": "%H"}),
    *(
        (MONTHS, {"month": f})
        for f in ("%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y%m")
    ),
    *((MONTHS, {"when": f}) for f in ("%B %Y", "%Y %b", "%d-%b-%y", "%d.%m.%y")),
    (MONTHS, {"Year": "%Y", "Month": "%B"}),
    (QUARTERS, {"period": lambda t: f"{t.year}-Q{t.quarter}"}),
    (QUARTERS, {"period": lambda t: f"{t.year}Q{t.quarter}"}),
    (QUARTERS, {"x": lambda t: f"Q{t.quarter} {t.year}"}),
    (QUARTERS, {"x": lambda t: f"{t.quarter}Q{t:%y}"}),
    (QUARTERS, {"year": "%Y", "qtr": lambda t: f"Q{t.quarter}"}),
    *((YEARS, {name: "%Y"}) for name in ("Year", "date", "ds")),
    *((DAYS, {"x": f}) for f in ("%Y%m%d", "%a, %d %b %Y", "%B %d, %Y", "%m/%d/%y", "%y-%m-%d")),
    (DAYS, {"when": lambda t: 44927 + t.day_of_year - 1}),
    (DAYS[::7], {"week": "%G-W%V"}),
    (DAYS[::7], {"year": "%G", "week": "%V"}),
    *((HOURS, {"timestamp": unix(factor)}) for factor in (1, 1000, 10**9)),
    *((HOURS, {"x": f}) for f in (unix(1), "%Y%m%d%H", "%d/%m/%Y %H.%M.%S", "%Y-%m-%d %H.%M")),
    *((HOURS, {"x": f}) for f in ("%Y-%m-%d %H:%M IST", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S")),
    *(
        (HOURS, {"Date": "%d/%m/%Y", "Time": f})
        for f in ("%H:%M:%S", "%H.%M.%S", "%H.%M", "%I:%M %p", "%H%M")
    ),
    (HOURS, {"date": "%Y-%m-%d", "hour": lambda t: t.hour}),
    *((DAYS, {"date": f}) for f in ("%d%m%Y", "%m%d%Y", lambda t: int(f"{t:%d%m%Y}"))),
    *((MONTHS, {"month": f}) for f in ("%m.%Y", "%Y.%m")),
    (MONTHS, {"yyyy": "%Y", "mm": "%m"}),
    (HOURS, {"hour": "%H", "day": "%d", "month": "%m", "year": "%Y"}),
]


@pytest.mark.parametrize(("times", "formats"), FORMS)
def test_every_spelling_gives_the_times_themselves(times, formats):
    frame = written(times, **formats)
    assert read(frame).times == list(times)
    assert read(frame, time=list(formats)).times == list(times)
    assert read(frame[::-1]).times == list(times)


def test_time_names_columns_that_nothing_else_gives_away():
    frame = written(HOURS, a="%Y", b="%m", c="%d", d="%H")
    assert read(frame).times is None
    assert read(frame, time=list("abcd")).times == list(HOURS)
    assert read(pd.DataFrame({"n": [30, 10, 20]}), time="n").times == [10, 20, 30]
    assert read(written(DAYS[::-1], date="%F"), time=()).placed.rows.tolist() == list(range(60))


@pytest.mark.parametrize(
    "column",
    [
        {"time": [12.5, 3.25, 7.0, 9.5, 1.0, 8.25]},
        {"year": [1999, 1985, 1999, 2003, 1985, 1991]},
        {"id": 1705104001 + np.arange(6)},
        {"month": ["May", "June"] * 3},
        {"version": ["1.2.3", "1.2.4"] * 3},
        {"birth_year": [1999, 1985, 1990, 2003, 1971, 1991], "birth_month": [3, 1, 12, 7, 7, 5]},
        {"shop": ["Market 12", "Junction 10", "Market 11"] * 2},
    ],
)
def test_what_only_looks_like_a_time_leaves_the_rows_alone(column):
    found = read(pd.DataFrame(column))
    assert (found.times, found.notes) == (None, "")


@pytest.mark.parametrize(
    "formats",
    [
        {"x": "tydzień %j, %Y"},
        {"week": "wk %j"},
        {"time": lambda t: t.year + t.day_of_year / 365},
        {"day": lambda t: 100 - t.day_of_year},
        {"yy": "%y", "mm": lambda t: t.day_of_year % 12 + 1},
    ],
)
def test_a_time_that_cannot_be_read_draws_a_note(formats):
    frame = written(DAYS, **formats)
    assert "may hold the time" in read(frame).notes
    assert read(frame, time=()).notes == ""


def test_a_year_and_a_month_go_before_a_coarser_date():
    frame = written(MONTHS, year="%Y", month="%m", fiscal="FY%Y")
    assert read(frame).times == list(MONTHS)


def test_the_day_of_the_week_is_not_that_of_the_month():
    frame = written(DAYS, year="%Y", month="%m", day_of_week="%u")
    assert read(frame).times == [day.replace(day=1) for day in DAYS]


def test_only_the_turn_of_a_year_shows_that_dates_go_by_months():
    assert "read with the month first" in read(written(MONTHS[:9], date="%m/%d/%Y")).notes
    with pytest.raises(ValueError, match="set --date-order"):
        read(written(MONTHS[7:19], date="%m/%d/%Y"))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M%z", "%Y-%m-%d %H:%M %Z", "%d %b %Y %H:%M GMT%z", None]
)
def test_offsets_keep_the_repeated_hour_of_a_clock_change_apart(form):
    times = pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Berlin")
    found = read(written(times, t=form) if form else pd.DataFrame({"t": times}))
    assert list(map(str, found.times)) == list(map(str, times))
    assert (found.timeline.gaps, found.timeline.repeats, found.notes) == (0, 0, "")
    assert np.diff(found.placed.clock).tolist().count(0) == 1


def rolled(frequency, way, later=0):
    """Paydays that are moved off weekends. One of the last three is such a day."""
    days = pd.date_range("2020", periods=200, freq=frequency) + pd.Timedelta(days=later)
    end = next(i for i in range(40, 200) if days[i - 3 : i].day_of_week.max() > 4)
    return days[:end].map(getattr(pd.offsets.BDay(), f"roll{way}"))


def the_30th(month_end):
    return month_end.replace(day=min(month_end.day, 30))


@pytest.mark.parametrize(
    ("times", "spacing", "seasons"),
    [
        (pd.date_range("2024", periods=99, freq="15min"), "15 minutes", [96, 672]),
        (HOURS, "hour", [24, 168]),
        (DAYS, "day", [7, 365]),
        (pd.bdate_range("2024", periods=99), "trading day, Monday to Friday", [5, 261]),
        (DAYS[DAYS.day_of_week != 6], "day but Sun", [6, 313]),
        (DAYS[::7], "week", [52]),
        (pd.date_range("2024", periods=20, freq="28D"), "4 weeks", [13]),
        (pd.date_range("2020", periods=37, freq="ME"), "month", [12]),
        *((pd.date_range("2020", periods=37, freq=f), "month", [12]) for f in ("BME", "BMS")),
        (pd.date_range("2020", periods=53, freq="SMS"), "month on days 1 and 15", [24]),
        (pd.date_range("2020", periods=53, freq="SME"), "month on days 15 and 31", [24]),
        *((rolled("SMS", way), "month on days 1 and 15", [24]) for way in ("back", "forward")),
        *((rolled("SME", way), "month on days 15 and 31", [24]) for way in ("back", "forward")),
        *((rolled(f, way), "month", [12]) for f in ("MS", "ME") for way in ("back", "forward")),
        (rolled("MS", "back", later=24), "month", [12]),
        (rolled("QS", "back"), "quarter", [4]),
        (
            pd.date_range("2020", periods=37, freq=LAST_FRIDAY),
            "month",
            [12],
        ),
        (pd.date_range("2020", periods=37, freq="WOM-2TUE"), "month", [12]),
        (pd.date_range("2020", periods=41, freq="ME").map(the_30th), "month", [12]),
        (pd.date_range("2020", periods=53, freq="14D"), "2 weeks", [26]),
        (pd.date_range("2020", periods=53, freq="15D"), "15 days", [24]),
        (pd.date_range("2020", periods=21, freq="BQE"), "quarter", [4]),
        (QUARTERS, "quarter", [4]),
        (YEARS, "year", []),
    ],
)
def test_the_spacing_its_gaps_and_the_times_to_come(times, spacing, seasons):
    known = times[:-3].delete([2, 3]).insert(1, times[1])
    timeline = read(pd.DataFrame({"t": known})).timeline
    assert str(timeline.spacing) == spacing
    assert [round(season.period) for season in timeline.spacing.seasons] == seasons
    assert (timeline.gaps, timeline.skipped_steps, timeline.repeats) == (1, 2, 1)
    assert list(timeline.future(3).times.clock()) == list(times[-3:])


def test_each_series_keeps_its_own_day_of_the_month():
    months = pd.date_range("2020", periods=12, freq="MS")
    frame = pd.DataFrame(
        {"t": [*months, *months.shift(19, "D")], "shop": np.repeat(["a", "b"], 12)}
    )
    later = read(frame, series="shop").timeline.future(1).times.clock()
    assert list(later.astype(str)) == ["2021-01-01", "2021-01-20"]


def test_an_early_last_date_after_month_ends_counts_for_its_own_month():
    days = [*pd.date_range("2020", periods=24, freq="ME"), pd.Timestamp("2022-01-05")]
    timeline = read(pd.DataFrame({"t": days})).timeline
    assert (timeline.repeats, str(timeline.future(1).times.clock()[0].date())) == (0, "2022-02-28")


def test_times_that_jitter_get_a_round_step():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-40, 40, len(HOURS)), "s")
    timeline = read(pd.DataFrame({"t": HOURS + jitter})).timeline
    assert (str(timeline.spacing), timeline.gaps, timeline.repeats) == ("hour, roughly", 0, 0)


def test_a_clock_with_no_date_goes_on_past_midnight():
    found = read(written(HOURS, time="%H:%M"))
    assert (set(np.diff(found.times)), found.notes) == ({pd.Timedelta("1h")}, "")


def test_sorting_is_noted_and_a_row_with_no_time_follows_the_one_above():
    frame = written(DAYS, date="%F")
    assert "newest first" in read(frame[::-1]).notes
    assert "not in the order" in read(frame.sample(frac=1, random_state=0)).notes
    found = read(frame.assign(date=frame["date"].mask(frame.index == 5, "")))
    assert found.placed.rows.tolist() == list(range(60))
    assert "no time" in found.notes


def panel(**columns):
    frame = pd.MultiIndex.from_product([*columns.values(), DAYS], names=[*columns, "date"])
    return frame.to_frame(index=False)


@pytest.mark.parametrize("order", ["stacked", "interleaved", "shuffled"])
@pytest.mark.parametrize(
    "columns",
    [{"store": ["A", "B"]}, {"store": [1, 2, 3]}, {"store": ["A", "B"], "item": ["x", "NA"]}],
)
def test_series_are_found(columns, order):
    frame, rng = panel(**columns), np.random.default_rng(0)
    frame["weather"], frame["stock"] = (
        rng.choice(["sun", "rain"], len(frame)),
        rng.integers(500, size=len(frame)),
    )
    if order != "stacked":
        frame = (
            frame.sort_values("date")
            if order == "interleaved"
            else frame.sample(frac=1, random_state=0)
        )
    found = read(frame)
    assert found.schema.series == list(columns)
    assert (len(found.timeline.names), set(found.placed.gap)) == (len(frame) // 60, {1})


def test_where_the_series_are_unclear_it_says_what_to_pass():
    frame = panel(store=["A", "B"])
    swapped = np.where((frame["store"] == "A") ^ (frame.index % 2 == 0), "Ann", "Bob")
    with pytest.raises(ValueError, match="pass --series clerk or --series store"):
        read(frame.assign(clerk=swapped))
    assert "--series" in read(frame.drop(columns="store")).notes
    with pytest.raises(ValueError, match="row 3 has no series in column 'store'"):
        read(frame.assign(store=frame["store"].mask(frame.index == 3)), series="store")


def test_rows_that_repeat_their_target_are_not_series():
    frame = pd.DataFrame({"date": DAYS.repeat(1 + np.arange(60) % 2), "y": 0.0})
    frame["y"], frame["weather"] = (
        frame["date"].dt.day,
        np.where(frame["date"].duplicated(), "fog", "sun"),
    )
    found = read(frame)
    assert (found.schema.series, found.timeline.repeats) == ([], 30)


def test_a_bad_time_is_named():
    with pytest.raises(ValueError, match="row 9: '2023-13-45' in column 'date' is not a date"):
        read(written(DAYS, date=lambda t: "2023-13-45" if t == DAYS[9] else t.date()))
    with pytest.raises(ValueError, match="row 1: 2023-02 has no such day"):
        read(pd.DataFrame({"year": 2023, "month": 2, "day": [28, 30]}))
    with pytest.raises(ValueError, match="row 1: 2023 has no such day"):
        read(pd.DataFrame({"year": 2023, "doy": [365, 366]}))


def test_workbooks_and_parquet_give_the_frames_times(tmp_path):
    frame = pd.DataFrame({"Date": HOURS.date, "Time": HOURS.time, "y": np.arange(len(HOURS)) / 8})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["our", "sales"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    frame.to_parquet(tmp_path / "a.parquet")
    frame[["y"]].set_axis(HOURS).to_parquet(tmp_path / "b.parquet")
    for path in tmp_path.iterdir():
        with warnings.catch_warnings(action="ignore"):
            cells = pd.concat(read_table(path, expect="y"))
        assert read(cells).times == list(HOURS)
        assert Spelling().numbers(cells["y"]).tolist() == frame["y"].tolist()


def test_two_digit_years_stay_one_run_from_chunk_to_chunk():
    frame, spelling = written(MONTHS, date="%d-%b-%y"), Spelling()
    first = read(frame[:20])
    columns = first.schema.read(frame[20:].assign(y=1), Forecaster("y").options, spelling)
    placed = first.timeline.place(columns)
    assert placed.times.clock()[-1] == datetime.datetime(2003, 5, 1)
