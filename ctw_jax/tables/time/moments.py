"""Reads one cell of text as a moment in time. dateutil does the parsing, once it is tidied."""

import contextlib
import datetime
import functools
import re
from typing import NamedTuple

import dateutil.parser

from ctw_jax.tables.time import months

DAY_AND_MONTH = re.compile(r"(?<![\d:])(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)(?!\d)")
# dateutil reads nearly anything as a date, so it gets only text that has one of these in it.
_HAS_DATE = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d|^\d{{8}}[ t]\d|{months.NAME}", re.IGNORECASE)
# dateutil does not know quarters, and takes a two-digit year beside a month for a day.
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/ ]?[qk](?P<quarter>[1-4])",
        r"fy ?(?P<year>\d{4}|\d\d)[-/ ]?q(?P<quarter>[1-4])",
        r"(?:q|qtr|quarter) ?(?P<quarter>[1-4])(?:[-/ ']+|[-/ ]?fy ?)(?P<year>\d{4}|\d\d)",
        r"(?P<quarter>[1-4])q[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<year>[12]\d{3})[-/ ]?[hs](?P<half>[12])",
        r"h(?P<half>[12])[-/ ](?P<year>[12]\d{3})",
        r"fy ?(?P<year>[12]\d{3})",
        r"(?P<year>[12]\d{3})(?:[-/]| ?-?m)(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>[12]\d{3})",
        rf"(?P<month>{months.NAME})[-/ ']*(?P<year>\d\d)",
    )
]
# A week may be written as its first and its last day, and then stands for the first.
_RANGE_OF_DAYS = re.compile(r"(\d{4}-\d\d-\d\d) ?(?:[-/\u2013]|to) ?\d{4}-\d\d-\d\d")
# Chinese, Japanese and Korean put a sign after the year, the month and the day.
_WITH_SIGNS = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월](?: ?(\d\d?)[日일])?")
_CLOCK = re.compile(r"(\d\d?)[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"(?<=\d)([ T]+\d\d?)[.h](\d\d)(?:\.(\d\d))?(?![\d.])")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![\d:]))")
# dateutil reads "GMT+2" as POSIX does, with the sign reversed, and people never mean that.
_ZONE_PREFIX = re.compile(r"(?:UTC|GMT)(?=[+-]\d)| \(.*\)$")
# These are hours east of Greenwich. Any other abbreviation leaves a time on its local clock.
_ZONES = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_NO_YEAR = datetime.datetime(4, 1, 1)  # A parsed date that has this year named none itself.
_CLOCK_DAY = datetime.datetime(2000, 1, 1)  # A clock with no date is put on this day.


class Moment(NamedTuple):
    """A time as it was written.

    Attributes:
      time: the date and the clock, with the offset from UTC if one was given.
      short_year: whether the year had two digits, so that its century is a guess.
      has_date: false for a clock alone.
    """

    time: datetime.datetime
    short_year: bool = False
    has_date: bool = True


def parse(text: str, day_first: bool = False, year_first: bool = False) -> Moment:
    """Reads a date, a month, a quarter or a week, perhaps with a clock, or else a clock alone.

    Raises:
      ValueError: if `text` is none of those.
    """
    text = _WITH_SIGNS.sub(lambda found: "-".join(filter(None, found.groups())), text.strip())
    if span := _RANGE_OF_DAYS.fullmatch(text):
        text = span[1]
    if text[4:5] in ("-", "W"):
        with contextlib.suppress(ValueError):
            return Moment(datetime.datetime.fromisoformat(text))
    for pattern in _PERIODS:
        if found := pattern.fullmatch(text):
            return _period(**found.groupdict())
    if ":" in text and _CLOCK.fullmatch(text):
        return Moment(_CLOCK_DAY + datetime.timedelta(seconds=clock_seconds(text)), has_date=False)
    numeric = DAY_AND_MONTH.search(text)
    if not (numeric or _HAS_DATE.search(text)):
        raise ValueError(text)
    text = _DOTTED_CLOCK.sub(lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}", _ZONE_PREFIX.sub("", text))
    text, days = _END_OF_DAY.subn("00", months.in_english(text))
    day_first = day_first and bool(numeric) and not year_first
    time = dateutil.parser.parse(
        text, default=_NO_YEAR, dayfirst=day_first, yearfirst=year_first, tzinfos=_zone
    )
    # dateutil swaps the day and the month if that makes them fit.
    swapped = numeric and time.day != int(numeric[4 if year_first else 1 if day_first else 3])
    if swapped or time.year == _NO_YEAR.year:
        raise ValueError(text)
    return Moment(time + datetime.timedelta(days), str(time.year) not in text)


@functools.lru_cache(maxsize=1 << 12)
def is_moment(text: str) -> bool:
    """Whether `text` is a time, with the day, the month and the year in any usual order."""
    for order in ((False, False), (True, False), (False, True)):
        with contextlib.suppress(ValueError, OverflowError):
            return bool(parse(text, *order))
    return False


def clock_seconds(text: str) -> float:
    """Reads a time of day, such as 18:30, 18.30.00, 18h30 or 6:30 pm, as seconds from midnight."""
    if not (found := _CLOCK.fullmatch(text.strip())):
        raise ValueError(text)
    hour, minute, second = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    if hour > (12 if found[4] else 24) or minute > 59 or second >= 61:
        raise ValueError(text)
    if found[4]:
        hour = hour % 12 + 12 * (found[4].lower() == "pm")
    return 3600 * hour + 60 * minute + second


def _period(year: str, half: str = "1", quarter: str = "1", month: str = "1") -> Moment:
    number = 6 * (int(half) - 1) + 3 * (int(quarter) - 1) + months.number(month)
    short = len(year) == 2
    return Moment(datetime.datetime(int(year) + 2000 * short, number, 1), short)


def _zone(name: str | None, offset: int | None) -> datetime.timezone | None:
    if offset is None and name not in _ZONES:
        return None
    seconds = 3600 * _ZONES[name or ""] if offset is None else offset
    return datetime.timezone(datetime.timedelta(seconds=seconds))
