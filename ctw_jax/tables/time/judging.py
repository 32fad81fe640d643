"""Judges whether one column holds dates, or a part of a time, and how it writes them."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables.time import columns, forms, moments, months
from ctw_jax.tables.time.columns import UNIX
from ctw_jax.tables.time.roles import has_role, mentions, speaks_of_date, speaks_of_time
from ctw_jax.tables.time.spelling import Spelling

_UNIX_RANGE = 1e14, 4.2e15  # In microseconds, these are the years 1973 and 2103.
_LEAST_YEAR, _GREATEST_YEAR = 1600, 2200
_ENOUGH = 5  # So many numbers that are all valid dates are no accident, whatever the column's name.
_WHOLE_YEAR = re.compile(r"(\d{4}[- ]?)?(m13|q0?5|s03)|(annual|(full )?year|total|average)\b.*")
MOST = 0.8  # "Most" cells or steps are at least this share of them.


def date_form(cells: pd.Series, spelling: Spelling, named: bool = False) -> str | None:
    """Says how a column writes its dates, or None if it does not hold dates."""
    sample = spelling.sample(cells)
    kinds, hinted = list(map(spelling.kind, sample)), named or speaks_of_time(cells.name)
    if not sample or isinstance(sample[0], bool | np.bool_):
        return None
    for role in ("quarter", "week"):
        if mentions(cells.name, role) and _all(sample, forms.YEAR_FORMS[f"year and {role}"]):
            return f"year and {role}"
    if len(sample) > 1 and _all(sample, forms.year_span):
        return "year span"
    if (hinted or mentions(cells.name, "month")) and _are_short_months(sample):
        return "month and short year"
    if kinds[0] == "date" or kinds.count("date") >= MOST * len(kinds):
        if isinstance(sample[0], str) and _year_comes_first(sample):
            return "year first"
        return "clock" if ":" in str(sample[0])[:3] else "text"
    if kinds.count("number") < len(kinds):
        return None
    if _all(sample, _compact_year):
        digits = len(str(sample[0]).split(".")[0])
        years = digits == 4 and not has_role(cells.name, "year")
        consecutive = len(sample) >= _ENOUGH and _is_regular(spelling.numbers(cells), 1)
        if named or (digits > 4 and (hinted or consecutive or len(sample) >= 5 * _ENOUGH)):
            return "compact"
        if years and (consecutive or len(sample) < _ENOUGH) and hinted:
            return "compact"
    if hinted and _all(sample, lambda cell: _any_date(forms.with_slashes(cell))):
        return "year last"
    if hinted and all(map(spelling.is_serial_day, sample)):
        surely = named or speaks_of_date(cells.name)
        return "text" if surely or is_ordered(spelling.numbers(cells), or_distinct=False) else None
    if not _all(sample, float):
        return None
    values = np.array(sample, float)
    if (hinted or has_role(cells.name, "year")) and _are_decimal_years(values):
        return "decimal year"
    if hinted and _all(sample, forms.dotted_month):
        return "dotted month"
    for form, unit in UNIX.items():
        if _UNIX_RANGE[0] < values.min() * unit and values.max() * unit < _UNIX_RANGE[1]:
            minutes = values * unit / (60 * columns.SECOND)
            even = len(sample) >= _ENOUGH and (np.diff(minutes) % 1 == 0).all()
            if hinted or (even and is_ordered(values)):
                return form
    return None


def looks_like_time(cells: pd.Series, spelling: Spelling) -> bool:
    """Whether a column that has no known form may be a time all the same.

    Months need only go round. Other numbers must be named like a time, go one way, and have years
    in them or else go down.
    """
    sample = spelling.sample(cells)

    def most_have(pattern: str) -> bool:
        return sum(bool(re.search(pattern, str(cell))) for cell in sample) >= MOST * len(sample)

    if len(sample) < _ENOUGH:
        return False
    if has_role(cells.name, "month") and is_part("month", cells, spelling):
        return bool(np.mean(np.diff(columns.part("month", cells, spelling)) % 12 == 1) >= MOST)
    hinted = speaks_of_time(cells.name) or any(
        mentions(cells.name, role) for role in ("year", "quarter", "month", "week")
    )
    if set(spelling.kinds(sample)) != {"number"}:
        return most_have(r"\d" if hinted else r"(?<![\d.])(19|20)\d\d(?!\d)")
    if not (hinted and _all(sample, float)):
        return False
    values = np.array(sample, float)
    falls = np.median(np.diff(values)) < 0
    dated = most_have(r"^(19|20)\d\d|(19|20)\d\d$")
    return is_ordered(values, or_distinct=False) and (dated or falls)


def holds_time(cells: pd.Series) -> bool:
    """Whether a column holds dates or years."""
    spelling = Spelling()
    years = has_role(cells.name, "year") and is_year(cells, spelling)
    return years or date_form(cells, spelling) is not None


def dots_are_dates(cells: pd.Series) -> bool:
    """Whether a column may hold times such as 18.30 or 01.2019, whose dot is no decimal mark."""
    dotted = speaks_of_time(cells.name) and _all(cells.iloc[:_ENOUGH].tolist(), forms.dotted_month)
    return dotted or has_role(cells.name, "clock")


def period_names(names: list[Any]) -> tuple[str, list[Any]]:
    """Finds the names of a wide table's columns that are periods, if over half of them are.

    Returns:
      Whether they are a "month", a "quarter", a "year" or a "date", and those names.
    """
    tests: dict[str, Callable[[str], Any]] = {
        "month": re.compile(months.NAME, re.IGNORECASE).fullmatch,
        "quarter": re.compile("[Qq][1-4]").fullmatch,
        "year": re.compile(r"(19|20)\d\d").fullmatch,
        "date": lambda text: re.fullmatch(r"(19|20)\d{4}", text) or moments.is_moment(text),
    }
    for role, test in tests.items():
        found = [name for name in names if test(str(name))]
        # Plain numbers must count up or down, as from 202312 to 202401, or they may be data.
        steps = np.abs(np.diff([int(name) for name in found if str(name).isdigit()]))
        if len(found) > max(len(names) / 2, 2) and np.isin(steps, (1, 89)).all():
            return role, found
    return "", []


def whole_years(cells: pd.Series) -> np.ndarray | None:
    """Marks the rows such as M13 that stand for a year, if this is a column of shorter periods."""
    if not (has_role(cells.name, "month") or has_role(cells.name, "quarter")):
        return None
    codes, found = pd.factorize(cells)
    marks = np.array([bool(_WHOLE_YEAR.fullmatch(str(cell).lower())) for cell in found] + [False])
    return marks[codes] if 0 < marks.sum() < len(found) / 2 else None


def counts_up(cells: pd.Series, spelling: Spelling) -> bool:
    """Whether a column holds numbers that go one way in steps of 1."""
    sample = spelling.sample(cells)
    if len(sample) < 2 or not _all(sample, float):
        return False
    values = spelling.numbers(cells)
    return _is_regular(values, 1) and is_ordered(values)


def are_clocks(cells: pd.Series, spelling: Spelling) -> bool:
    """Whether a column can be read as times of day."""
    return _all(spelling.sample(cells), columns.clock)


def is_part(role: str, cells: pd.Series, spelling: Spelling) -> bool:
    """Whether a column can be read as the part of a time that `role` names."""
    return _all([cells], lambda own: columns.part(role, own, spelling))


def is_year(cells: pd.Series, spelling: Spelling) -> bool:
    """Whether a column holds years of four digits."""
    sample = spelling.sample(cells)
    return _all(sample, forms.year) and all(
        _LEAST_YEAR <= forms.year(cell) <= _GREATEST_YEAR for cell in sample
    )


def is_ordered(values: np.ndarray, or_distinct: bool = True) -> bool:
    """Whether most steps go one way, or else no value occurs twice."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    one_way = max((steps > 0).sum(), (steps < 0).sum()) >= MOST * np.count_nonzero(steps)
    return bool(one_way or (or_distinct and len(np.unique(values)) == len(values)))


def _are_decimal_years(values: np.ndarray) -> bool:
    """Whether these are years with fractions that go by months, quarters or halves."""
    in_range = values.min() >= _LEAST_YEAR and values.max() <= _GREATEST_YEAR
    if not (in_range and (values % 1).any() and _all(list(values), forms.decimal_year)):
        return False
    dates = map(forms.decimal_year, values)
    ticks = np.array([12 * date.year + date.month for date in dates])
    distinct = 2 < len(np.unique(ticks)) == len(np.unique(values))
    return distinct and any(_is_regular(ticks, step) for step in (1, 3, 6))


def _are_short_months(sample: list[Any]) -> bool:
    """Whether cells such as 01-12 go month by month. Months with days would leave gaps."""
    if not _all(sample, forms.month_and_short_year):
        return False
    dates = map(forms.month_and_short_year, sample)
    ticks = np.unique([12 * date.year + date.month for date in dates])
    return len(ticks) > 2 and _is_regular(ticks, 1)


def _year_comes_first(sample: list[Any]) -> bool:
    """Whether dates such as 24-01-13 run day by day if the year is first, and else year by year."""
    found = [moments.DAY_AND_MONTH.match(str(cell)) for cell in sample]
    firsts = [int(date[1]) for date in found if date and len(date[4]) == 2]
    if len(firsts) < len(sample) or not _all(sample, _parse_year_first):
        return False
    days = np.unique([_parse_year_first(cell).time.toordinal() for cell in sample])
    # Yearly dates on the first or the last day of a month look just the same.
    if len(days) < 3 or np.median(np.diff(days)) > 7 or firsts[0] in (1, 30, 31):
        return False
    warnings.warn(f"dates such as {sample[0]!r} are read with the year first", stacklevel=2)
    return True


def _is_regular(values: np.ndarray, step: float) -> bool:
    return bool(np.mean(np.diff(np.unique(values[~np.isnan(values)])) == step) >= MOST)


def _compact_year(cell: Any) -> None:
    if not _LEAST_YEAR <= forms.compact(cell).year <= _GREATEST_YEAR:
        raise ValueError(cell)


def _any_date(text: str) -> None:
    if not moments.is_moment(text):
        raise ValueError(text)


def _parse_year_first(cell: Any) -> moments.Moment:
    return moments.parse(cell, year_first=True)


def _all(cells: list[Any], parse: Callable[..., Any]) -> bool:
    """Whether `parse` accepts all the cells."""
    try:
        for cell in cells:
            parse(cell)
    except (ValueError, TypeError, OverflowError):
        return False
    return True
