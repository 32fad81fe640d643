"""A table gives the forecast of its tidy form, whatever its shape, or says which flag does."""

import bz2
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ctw_jax.forecast import Forecaster, read_table

from helpers import slow

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2019-04-01", periods=36, freq="MS")
ONE = pd.DataFrame({"month": MONTHS, "y": RNG.integers(400_000, 500_000, 36)})
TWO = pd.concat([ONE.assign(store="north"), ONE.assign(store="south", y=ONE["y"] // 9)])
WIDE = TWO.pivot(index="month", columns="store", values="y")
DAYS = pd.date_range("2024-01-01", periods=70)


def fit(*frames, target="y", **options):
    """Returns the forecast, and all that was said."""
    model = Forecaster(target, horizon=12, level=[80, 95], **options)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        for frame in frames:
            model.update(frame() if callable(frame) else frame)
    said = [str(note.message) for note in notes] + model.report()["warnings"]
    return model.forecast(), " ".join(said)


def read(path, expect="y", **options):
    return lambda: pd.concat(read_table(path, expect=expect, **options))


def assert_like(found, tidy):
    pd.testing.assert_frame_equal(found[0], fit(tidy)[0], check_dtype=False)


def csv(frame):
    return frame.to_csv(index=False)


def parts(**columns):
    return pd.DataFrame({**columns, "y": ONE["y"]})


FISCAL, NAMES = MONTHS.year - (MONTHS.month < 4), MONTHS.strftime("%b")
CODED = csv(parts(year=MONTHS.year, period=MONTHS.strftime("M%m")))
BY_YEAR = parts(year=MONTHS.year, m=MONTHS.month).pivot(index="year", columns="m", values="y")
BY_YEAR.columns = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
BY_MONTH = parts(FY=FISCAL, month=NAMES).pivot(index="month", columns="FY", values="y")
FILES = {
    "dates across": (WIDE.T.to_csv(), TWO, "read as times"),
    "dates across, a total": (WIDE.T.assign(Total=WIDE.sum()).to_csv(), TWO, "read as times"),
    "202401 across": (WIDE.T.rename(columns=lambda t: f"{t:%Y%m}").to_csv(), TWO, "read as times"),
    "months across": (BY_YEAR.to_csv(), ONE, "read as times"),
    "years across": (BY_YEAR.T.to_csv(index_label="Month"), ONE, "read as times"),
    "fiscal years across": (BY_MONTH.loc[NAMES[:12]].to_csv(index_label="month"), ONE, "month 4"),
    "FY19": (csv(parts(FY=[f"FY{y % 100}" for y in FISCAL], month=NAMES)), ONE, "in month 4"),
    "no corner, years across": (BY_YEAR.T.to_csv(), ONE, "read as times"),
    "no corner, years down": (BY_YEAR.rename_axis(None).to_csv(), ONE, "read as times"),
    "no corner, series down": (WIDE.T.rename_axis(None).to_csv(), TWO, "read as times"),
    "no corner, dates down": (ONE[["y"]].set_axis(MONTHS).to_csv(), ONE, ""),
    "no corner, row numbers": (ONE.to_csv(), ONE, ""),
    "no corner, the dates twice": (ONE.set_axis(MONTHS).to_csv(), ONE, ""),
    "fiscal years": (csv(parts(fiscal_year=FISCAL, month=NAMES)), ONE, "begin in month 4"),
    "fiscal years, newest first": (csv(parts(FY=FISCAL, month=MONTHS.month)[::-1]), ONE, "fiscal"),
    "spans": (csv(parts(year=[f"{y}/{y - 1999}" for y in FISCAL], month=NAMES)), ONE, "fiscal"),
    "a year written once": (csv(parts(FY=FISCAL.where(MONTHS.month == 4), month=NAMES)), ONE, "FY"),
    "periods": (csv(parts(year=MONTHS.year, period=MONTHS.month)), ONE, ""),
    "fiscal periods": (csv(parts(FY=MONTHS.year, Period=MONTHS.strftime("P%m"))), ONE, "January"),
    "M13": (CODED.replace("2020,M01", "2019,M13,7\n2020,M01"), ONE, "stand for a whole year"),
    "units": (csv(ONE).replace("\n", "\nyyyy-mm-dd,kg\n", 1), ONE, "1 units row"),
    "a label written once": (csv(TWO.assign(store=TWO["store"].where(TWO.index == 0))), TWO, ""),
    "rupees": (
        csv(ONE.assign(y=[f"₹4,{y % 10**5 // 1000:02},{y % 1000:03}" for y in ONE["y"]])),
        ONE,
        "",
    ),
    "dotted months": (
        ONE.astype({"y": float}).to_csv(index=False, sep=";", decimal=",", date_format="%m.%Y"),
        ONE,
        "",
    ),
    "bzip2, level 1": (bz2.compress(csv(ONE).encode(), 1), ONE, ""),
    "parquet": (ONE.set_index("month", drop=False).to_parquet(), ONE, ""),
}


@pytest.mark.parametrize("name", [slow(name) if "twice" in name else name for name in FILES])
def test_a_file_is_read_as_its_tidy_form(name, tmp_path):
    content, tidy, note = FILES[name]
    (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
    found = fit(read(tmp_path / "f"))
    assert_like(found, tidy)
    assert note in found[1]


@pytest.mark.parametrize("target", ["north,south", "North, South", ["north", "south"]])
def test_each_of_several_targets_is_a_series(target):
    assert_like(fit(WIDE, target=target), TWO)


@pytest.mark.parametrize(
    ("frame", "tidy"),
    [
        (TWO.set_index(["store", "month"]), TWO),
        (TWO.set_index("store"), TWO),
        (ONE[["y"]].set_axis(MONTHS.strftime("%Y-%m-%d")), ONE),
        (ONE.set_axis([f"id {i}" for i in range(36)]), ONE),
    ],
)
def test_an_index_counts_as_columns_if_it_holds_times_or_series(frame, tidy):
    assert_like(fit(frame), tidy)


def test_a_workbook_gives_its_visible_table_or_the_sheet_that_is_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"sheet": ["y", "notes"], "about": "words"}).to_excel(
            book, sheet_name="toc", index=False
        )
        ONE.assign(y=1).to_excel(book, sheet_name="old", index=False)
        TWO.set_index(["store", "month"]).to_excel(book, sheet_name="stores")
        ONE.to_excel(book, sheet_name="north", index=False)
    book = openpyxl.load_workbook(path)
    book["old"].sheet_state = "hidden"
    book.save(path)
    assert book["stores"].merged_cells.ranges
    assert_like(found := fit(read(path)), TWO)
    assert "and not 'north', which may be meant; --sheet" in found[1]
    assert_like(fit(read(path, sheet="North")), ONE)
    with pytest.raises(ValueError, match=r"no sheet 'east'; its sheets are \['toc'"):
        read(path, sheet="east")()


@pytest.mark.parametrize("clock", [None, slow("min"), slow("s")])
@pytest.mark.parametrize("how", ["sum", "mean", "last"])
def test_the_rows_of_a_period_are_joined_on_request(how, clock):
    rng = np.random.default_rng(0)
    times = DAYS[0] + pd.to_timedelta(np.sort(rng.uniform(0, 70, 300)), "D").floor(clock or "D")
    sales = pd.DataFrame({"t": times, "y": rng.uniform(5, 50, 300)})
    assert "--aggregate sum" in fit(sales)[1]
    tidy = sales.resample("D", on="t")["y"].agg(how).reset_index()
    assert_like(fit(sales, aggregate=how), tidy)


@pytest.mark.slow
def test_absent_periods_are_filled_on_request_up_to_the_end_of_the_table():
    y = RNG.poisson(4, 140) * (RNG.random(140) < 0.5)
    y[[0, 69, 70]], y[-9:] = 3, 0
    tidy = pd.DataFrame({"t": [*DAYS] * 2, "store": np.repeat(["a", "b"], 70), "y": y})
    sold = tidy[y > 0]
    assert "--fill 0" in fit(sold, loss="squared")[1]
    expected = fit(tidy, loss="squared")[0]
    for frames in (
        [sold],
        [sold[:20], sold[20:50], sold[50:]],
        [tidy.assign(y=np.where(y > 0, y, np.nan))],
    ):
        found = fit(*frames, fill=0, loss="squared", series="store")[0]
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("other", ["Café\xa0A", "Cafe\u0301 A", "café a"])
def test_labels_that_look_alike_are_pointed_out(other):
    stores = TWO["store"].map({"north": "Café A", "south": other})
    assert f"'Caf\\xe9 A' and {other!a} are two series" in fit(TWO.assign(store=stores))[1]


@pytest.mark.slow
def test_periods_that_count_on_over_the_years_are_not_months():
    frame = pd.DataFrame({"year": np.repeat([2020, 2021, 2022], 4), "period": range(1, 13)})
    assert "rows have another value for the period" in fit(frame.assign(y=ONE["y"]))[1]


@pytest.mark.slow
def test_thirteen_periods_a_year_are_pointed_out_and_the_advice_works():
    frame = pd.DataFrame({"year": np.repeat([2020, 2021, 2022], 13), "period": [*range(1, 14)] * 3})
    frame["y"] = 100 + frame["period"] ** 2
    assert "each value of 'period' is taken for a series" in fit(frame)[1]
    assert "taken for a series" not in fit(frame, series="period")[1]
    found = fit(frame, time="", season=13)[0]["prediction"]
    np.testing.assert_allclose(found, frame["y"][:12], rtol=0.01)


@pytest.mark.slow
def test_a_series_that_turns_up_later_is_not_merged_with_the_first():
    early = TWO[:24]
    with pytest.raises(ValueError, match=r"'store' now parts .*'south'.*--series store"):
        fit(early, TWO[TWO["month"] >= MONTHS[24]])
    assert "was always 'north' and is now 'south'" in fit(early, TWO[-12:])[1]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (WIDE.T.rename(columns=str), {"target": str(MONTHS[-1])}, "the columns are dates"),
        (ONE, {"aggregate": "median"}, "sum, mean or last"),
        (ONE, {"fill": "zero"}, "fill must be a number"),
        (ONE[["y"]], {"fill": 0}, "need the table's times"),
        (ONE, {"range": (9, 1)}, "a lower and a higher limit"),
        (ONE, {"ignore": "2021..2020"}, "must be a span"),
        (ONE, {"ignore": "lockdown"}, "must be a span"),
    ],
)
def test_what_cannot_be_meant_is_refused(frame, options, message):
    with pytest.raises(ValueError, match=message):
        fit(frame, **options)
