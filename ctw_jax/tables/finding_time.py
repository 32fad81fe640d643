"""Finds the columns that hold a table's time, from their cells and their names."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables import moments, names, times
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.time_names import has_role, may_count_steps, speaks_of_date, speaks_of_time
from ctw_jax.tables.times import NONE, PARTS, UNIX, TimeColumns

_UNIX_RANGE = 1e14, 4.2e15  # In microseconds, these are the years 1973 and 2103.
_LEAST_YEAR, _GREATEST_YEAR = 1600, 2200
_HAS_YEAR = re.compile(r"(?<![\d.])(19|20)\d\d(?!\d)")
_ENOUGH = 5  # So many numbers that are all valid dates are no accident, whatever the column's name.
_MOST = 0.8  # "Most" cells or steps are at least this share of them.


def find_time(frame: pd.DataFrame, spelling: Spelling, left_out: set[Any]) -> TimeColumns | None:
    """Returns the likeliest time columns among those that are not `left_out`, if there are any."""
    columns = sorted(set(frame.columns) - left_out, key=lambda c: (names.folded(c), str(c)))
    table = {str(c): frame[c] for c in columns if list(frame.columns).count(c) == 1}
    table = {name: cells for name, cells in table.items() if spelling.sample(cells)}
    forms = {name: form for name, cells in table.items() if (form := _form(cells, spelling))}
    clocks = [
        name for name in forms if has_role(name, "clock") and _are_clocks(table[name], spelling)
    ]
    dates = [name for name in forms if forms[name] != "clock" and name not in clocks]
    dates = dates or [name for name in forms if forms[name] != "clock"]
    parts = _parts(table, spelling)
    has_days = "day" in parts or "day of the year" in parts
    if dates and not (has_days and _finer_than(table, parts, dates)):
        name = dates[0]
        if len(dates) > 1:
            name = max(dates, key=lambda name: _merit(table[name], forms[name], spelling))
        return _with_clock(TimeColumns({"date": name}, forms[name]), table, spelling)
    if has_days:
        return _with_clock(TimeColumns(parts), table, spelling)
    if len(parts) > 1 or (parts and _is_ordered(spelling.numbers(table[parts["year"]]))):
        return TimeColumns(parts)
    for name, cells in table.items():
        if forms.get(name) == "clock" and has_role(name, "clock"):
            return TimeColumns({"date": name}, "clock")
        if may_count_steps(name) and _counts_up(cells, spelling):
            return TimeColumns({"date": name}, "count")
    return None


def named_time(frame: pd.DataFrame, spelling: Spelling, wanted: Sequence[str]) -> TimeColumns:
    """Works out what each of the columns that the user has named holds."""
    table = {str(c): frame[c] for c in (names.find(name, frame.columns) for name in wanted)}
    first, *rest = table
    form = _form(table[first], spelling, named=True)
    if not rest:
        numbers = "text" not in spelling.kinds(spelling.sample(table[first]))
        return TimeColumns({"date": first}, form or ("count" if numbers else "text"))
    parts = _parts(table, spelling)
    for found in (TimeColumns(parts), find_time(pd.concat(table, axis=1), spelling, set())):
        if found and set(found.roles.values()) == set(table):
            return found
    if (
        form
        and len(rest) == 1
        and _are_clocks(table[rest[0]], spelling)
        and not _is_year(table[first], spelling)
    ):
        return TimeColumns({"date": first, "clock": rest[0]}, form)
    order = ("year", "month", "day", "hour", "minute", "second")
    if len(table) > len(order) or not _is_year(table[first], spelling):
        raise ValueError(
            f"--time {','.join(table)} must be a date and a time of day, or a year followed by "
            "the month, day, hour and so on"
        )
    return TimeColumns(dict(zip(order, table, strict=False)))


def note_unread_time(frame: pd.DataFrame, spelling: Spelling, left_out: set[Any]) -> None:
    """Warns if a table in which no time was found has a column that looks like one."""
    for name, cells in frame.items():
        sample = [] if name in left_out else spelling.sample(cells)
        dated = [cell for cell in sample if _HAS_YEAR.search(str(cell))]
        numbered = [cell for cell in sample if re.search(r"\d", str(cell))]
        hinted, is_text = speaks_of_time(name), "text" in spelling.kinds(sample)
        likely = numbered if hinted and is_text else dated if hinted or is_text else []
        if len(sample) >= _ENOUGH and len(likely) >= _MOST * len(sample):
            warnings.warn(
                f"column {name!r} may hold the time, but {sample[0]!r} is not in a form that can "
                "be read. Each row is taken to be one step after the row above; write the times "
                "as 2024-01-13, or pass --time '' if that is right",
                stacklevel=2,
            )
            return


def _form(cells: pd.Series, spelling: Spelling, named: bool = False) -> str | None:
    """Says how a column writes its dates, or None if it does not hold dates."""
    sample = spelling.sample(cells)
    kinds, hinted = list(map(spelling.kind, sample)), named or speaks_of_time(cells.name)
    if not sample or isinstance(sample[0], bool | np.bool_):
        return None
    if len(sample) > 1 and _all(sample, times.year_span):
        return "year span"
    if kinds[0] == "date" or kinds.count("date") >= _MOST * len(kinds):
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
    if hinted and all(map(spelling.is_serial_day, sample)):
        surely = named or speaks_of_date(cells.name)
        return "text" if surely or _is_ordered(spelling.numbers(cells), or_distinct=False) else None
    if not _all(sample, float):
        return None
    values = np.array(sample, float)
    if (hinted or has_role(cells.name, "year")) and _are_decimal_years(values):
        return "decimal year"
    for form, unit in UNIX.items():
        if _UNIX_RANGE[0] < values.min() * unit and values.max() * unit < _UNIX_RANGE[1]:
            minutes = values * unit / (60 * times.SECOND)
            even = len(sample) >= _ENOUGH and (np.diff(minutes) % 1 == 0).all()
            if hinted or (even and _is_ordered(values)):
                return form
    return None


def _are_decimal_years(values: np.ndarray) -> bool:
    """Whether these are years with fractions that go by months, quarters or halves."""
    in_range = values.min() >= _LEAST_YEAR and values.max() <= _GREATEST_YEAR
    if not (in_range and (values % 1).any() and _all(list(values), times.decimal_year)):
        return False
    months = np.array([12 * date.year + date.month for date in map(times.decimal_year, values)])
    distinct = 2 < len(np.unique(months)) == len(np.unique(values))
    return distinct and any(_is_regular(months, step) for step in (1, 3, 6))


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


def _parts(table: dict[str, pd.Series], spelling: Spelling) -> dict[str, str]:
    """Finds a year's column, and those of the ever finer parts that go with it."""
    found = {}
    for role in PARTS:
        for name, cells in table.items():
            is_period = names.folded(name) == "period"  # Its cells must show what it counts.
            fits = not is_period or str(cells.iloc[0]).lower().startswith(role[0])
            if has_role(name, role) and fits and _is_part(role, cells, spelling):
                found[role] = name
    if "year" not in found or not _is_year(table[found["year"]], spelling):
        return {}
    if {"month", "day"} <= found.keys():
        return {role: found[role] for role in ("year", "month", "day")}
    if "day of the year" in found:
        return {role: found[role] for role in ("year", "month", "day of the year") if role in found}
    finer = [role for role in ("week", "month", "quarter") if role in found][:1]
    return {role: found[role] for role in ("year", *finer)}


def _finer_than(table: dict[str, pd.Series], parts: dict[str, str], dates: list[str]) -> bool:
    """Whether the `parts` tell more rows apart than any of the `dates` does."""
    days = len(
        pd.DataFrame({role: table[name].array for role, name in parts.items()}).drop_duplicates()
    )
    return days > max(table[name].nunique() for name in dates)


def _with_clock(found: TimeColumns, table: dict[str, pd.Series], spelling: Spelling) -> TimeColumns:
    """Adds the columns of the time of day, if the dates have none and there are such."""
    frame = pd.DataFrame({name: table[name].array for name in found.roles.values()})
    frame.index = next(iter(table.values())).index
    local = found.read(frame, spelling).local
    local = local[local != NONE]
    if (local % times.DAY).any():
        return found
    repeats = len(local) == 1 or len(np.unique(local)) < len(local)
    others = {name: cells for name, cells in table.items() if name not in found.roles.values()}
    for role in ("hour", "minute", "second"):
        fitting = [
            name
            for name, cells in others.items()
            if has_role(name, role) and _is_part(role, cells, spelling)
        ]
        if not (fitting and repeats):
            break
        found.roles[role] = fitting[0]
    for name, cells in others.items() if "hour" not in found.roles else ():
        named, colons = has_role(name, "clock"), ":" in str(spelling.sample(cells)[0])
        if (named + colons + repeats) >= 2 and _are_clocks(cells, spelling):
            found.roles["clock"] = name
            break
    return found


def _merit(cells: pd.Series, form: str, spelling: Spelling) -> tuple[Any, ...]:
    """Of several columns of dates, the time is the one that is full, in order and finest."""
    try:
        local = TimeColumns({"date": str(cells.name)}, form).read(cells.to_frame(), spelling).local
    except ValueError:
        return ()
    known = local[local != NONE]
    in_order = _is_ordered(known.astype(float), or_distinct=False)
    return len(known) >= _MOST * len(local), in_order, len(np.unique(known))


def _is_ordered(values: np.ndarray, or_distinct: bool = True) -> bool:
    """Whether most steps go one way, or else no value occurs twice."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    one_way = max((steps > 0).sum(), (steps < 0).sum()) >= _MOST * np.count_nonzero(steps)
    return bool(one_way or (or_distinct and len(np.unique(values)) == len(values)))


def _is_regular(values: np.ndarray, step: float) -> bool:
    return bool(np.mean(np.diff(np.unique(values[~np.isnan(values)])) == step) >= _MOST)


def _counts_up(cells: pd.Series, spelling: Spelling) -> bool:
    sample = spelling.sample(cells)
    if len(sample) < 2 or not _all(sample, float):
        return False
    values = spelling.numbers(cells)
    return _is_regular(values, 1) and _is_ordered(values)


def _are_clocks(cells: pd.Series, spelling: Spelling) -> bool:
    return _all(spelling.sample(cells), times.clock)


def _is_part(role: str, cells: pd.Series, spelling: Spelling) -> bool:
    return _all([cells], lambda own: times.part(role, own, spelling))


def _is_year(cells: pd.Series, spelling: Spelling) -> bool:
    sample = spelling.sample(cells)
    return _all(sample, _compact_year) and all(float(cell) <= _GREATEST_YEAR for cell in sample)


def _compact_year(cell: Any) -> None:
    if not _LEAST_YEAR <= times.compact(cell).year <= _GREATEST_YEAR:
        raise ValueError(cell)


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
