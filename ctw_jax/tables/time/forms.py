"""Reads dates that could also be taken for numbers or for other dates."""

import datetime
import re
from typing import Any

_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DECIMAL_SLACK = 0.13  # A year with two decimals is within this many half months of the truth.


def compact(cell: Any) -> datetime.datetime:
    """Reads a year, or a date that is written as one number, such as 20230102."""
    digits = _text(cell)
    if len(digits) not in _COMPACT or not digits.isdigit():
        raise ValueError(cell)
    return datetime.datetime.strptime(digits, _COMPACT[len(digits)])


def year_span(cell: Any) -> datetime.datetime:
    """Reads a school year or a fiscal one, such as 2019/20, as the first of its two years."""
    found = re.fullmatch(r"([12]\d{3}) ?[-/\u2013] ?(\d\d|\d{4})", _text(cell))
    if not found or not str(int(found[1]) + 1).endswith(found[2]):
        raise ValueError(cell)
    return datetime.datetime(int(found[1]), 1, 1)


def year(cell: Any) -> int:
    """Reads a year that stands in a column of its own, such as 2019, FY19 or 2019/20."""
    text = _text(cell).lower()
    if short := re.fullmatch(r"fy ?'?(\d\d)(\D.*)?", text):
        text = f"{datetime.datetime.strptime(short[1], '%y').year}{short[2] or ''}"
    text = text.removeprefix("fy").strip()
    return int(text) if text.isdigit() else year_span(text).year


def dotted_month(cell: Any) -> datetime.datetime:
    """Reads 01.2019 or 2019.01. As a float, such a month has lost the zeros at its end."""
    text = f"{cell:.{4 if cell < 13 else 2}f}" if isinstance(cell, float) else str(cell)
    if not re.fullmatch(r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d", text):
        raise ValueError(cell)
    month, year = sorted(map(int, text.split(".")))
    return datetime.datetime(year, month, 1)


def month_and_short_year(cell: Any) -> datetime.datetime:
    """Reads 01-12 or 01/12 as January 2012."""
    if not (found := re.fullmatch(r"(\d\d?)[-/](\d\d)", _text(cell))):
        raise ValueError(cell)
    return datetime.datetime.strptime(" ".join(found.groups()), "%m %y")


def with_slashes(cell: Any) -> str:
    """Writes 01032022 as 01/03/2022. As a number, it has lost the zero at its start."""
    if not (found := re.fullmatch(r"(\d\d?)(\d\d)((?:19|20)\d\d)", _text(cell))):
        raise ValueError(cell)
    return "/".join(found.groups())


def decimal_year(cell: Any) -> datetime.datetime:
    """Reads a year with a fraction that is the start or the middle of a month, as in 1949.083."""
    half_months = 24 * float(cell)
    if abs(half_months - round(half_months)) > _DECIMAL_SLACK:
        raise ValueError(cell)
    year, month = divmod(round(half_months) // 2, 12)
    return datetime.datetime(year, month + 1, 1)


def year_and_quarter(cell: Any) -> datetime.datetime:
    """Reads a quarter that has no Q, such as 2012-1 or 20121."""
    year, quarter = _year_and_number(cell)
    return datetime.datetime(year, 3 * quarter - 2, 1)


def year_and_week(cell: Any) -> datetime.datetime:
    """Reads an ISO week that has no W, such as 2024-05 or 202405, as its Monday."""
    return datetime.datetime.fromisocalendar(*_year_and_number(cell), 1)


# Only a whole column, or its name, can show that it has one of these forms.
YEAR_FORMS = {
    "compact": compact,
    "year span": year_span,
    "decimal year": decimal_year,
    "dotted month": dotted_month,
    "month and short year": month_and_short_year,
    "year and quarter": year_and_quarter,
    "year and week": year_and_week,
}


def _year_and_number(cell: Any) -> tuple[int, int]:
    if not (found := re.fullmatch(r"((?:19|20)\d\d)[-/_ ]?(\d\d?)", _text(cell))):
        raise ValueError(cell)
    return int(found[1]), int(found[2])


def _text(cell: Any) -> str:
    """A column of whole numbers that has gaps comes as floats, whose ".0" is dropped here."""
    return re.sub(r"\.0+$", "", str(cell).strip())
