"""What a column's name says about the part that it may play in a table's time."""

import re
from collections.abc import Iterable
from typing import Any

from ctw_jax.tables.cells.names import folded

_ROLE_NAMES = {
    "year": "year years yr yyyy fy jahr année annee año ano anno",
    "quarter": "quarter qtr quartal trimestre period",
    "month": "month mon mo mm mth monat mois mes mese period",
    "week": "week wk woche semaine semana",
    "day": "day dd tag jour dia día giorno",
    "day of the year": "doy yday jday dayofyear",
    "hour": "hour hr hh stunde heure hora ora",
    "minute": "minute min",
    "second": "second sec",
    "clock": "time clock hour hr zeit uhrzeit heure hora ora tid tijd",
}
_QUALIFIERS = set("utc gmt local calendar fiscal financial decimal ending number".split())
_DAY_OF_THE_YEAR = re.compile(r"day of (the )?year|julian day")
# The day of the week, the week of the month and the like do not place a row in time.
_OF_ANOTHER_CYCLE = re.compile(r" of (the )?week|(week|hour) of (the )?month|hour of (the )?year")
_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha"}
_TIME_WORDS = _DATE_WORDS | set("time when ds dt ts unix epoch day week month period".split())
_COUNT_NAMES = {"t", "ds", "time", "step", "period", "timestamp", "time idx"}


def has_role(name: Any, role: str) -> bool:
    """Whether a column's name gives it this role, as "Time (UTC)" does and "lead time" does not."""
    text = _DAY_OF_THE_YEAR.sub("doy", folded(name))
    words = _words(re.sub(r" of .*", "", text)) - _QUALIFIERS
    fits = len(words) == 1 and words <= set(_ROLE_NAMES[role].split())
    return fits and not _OF_ANOTHER_CYCLE.search(text)


def mentions(name: Any, role: str) -> bool:
    """Whether a name has a word for this role among others, as "Sale week" and "yearweek" do."""
    words = {word.removeprefix("year") or word for word in _words(name)}
    return not words.isdisjoint(set(_ROLE_NAMES[role].split()) - {"period"})


def without_prefix(columns: Iterable[str]) -> dict[str, str]:
    """Finds names such as "sale_year" and "sale_month", and gives them under "year" and "month"."""
    spaced = {name: _spaced(name) for name in columns}
    for text in spaced.values():
        prefix, _, last = text.rpartition(" ")
        if prefix and has_role(last, "year"):
            rests = {name: own.partition(f"{prefix} ") for name, own in spaced.items()}
            return {rest: name for name, (before, _, rest) in rests.items() if not before}
    return {}


def speaks_of_time(name: Any) -> bool:
    """Whether a name has a word such as "date", "time" or "week"."""
    return bool(_words(name) & _TIME_WORDS)


def speaks_of_date(name: Any) -> bool:
    """Whether a name has a word such as "date", which cannot mean a duration."""
    return bool(_words(name) & _DATE_WORDS)


def may_count_steps(name: Any) -> bool:
    """Whether a column of this name is the time if it holds 1, 2, 3 and so on."""
    return folded(name) in _COUNT_NAMES


def _words(name: Any) -> set[str]:
    return set(re.findall(r"[^\W\d]+", _spaced(name)))


def _spaced(name: Any) -> str:
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
