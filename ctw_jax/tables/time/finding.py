"""Finds the columns that hold a table's time, from their cells and their names."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables.cells import names
from ctw_jax.tables.time.columns import DAY, NONE, PARTS, TimeColumns, part
from ctw_jax.tables.time.judging import (
    MOST,
    are_clocks,
    counts_up,
    date_form,
    is_ordered,
    is_part,
    is_year,
    looks_like_time,
)
from ctw_jax.tables.time.roles import has_role, may_count_steps, without_prefix
from ctw_jax.tables.time.spelling import Spelling


def find_time(frame: pd.DataFrame, spelling: Spelling, left_out: set[Any]) -> TimeColumns | None:
    """Returns the likeliest time columns among those that are not `left_out`, if there are any."""
    columns = sorted(set(frame.columns) - left_out, key=lambda c: (names.folded(c), str(c)))
    table = {str(c): frame[c] for c in columns if list(frame.columns).count(c) == 1}
    table = {name: cells for name, cells in table.items() if spelling.sample(cells)}
    forms = {name: form for name, cells in table.items() if (form := date_form(cells, spelling))}
    clocks = [
        name for name in forms if has_role(name, "clock") and are_clocks(table[name], spelling)
    ]
    dates = [name for name in forms if forms[name] != "clock" and name not in clocks]
    dates = dates or [name for name in forms if forms[name] != "clock"]
    parts = _parts(table, spelling) or ({} if dates else _prefixed_parts(table, spelling))
    if dates and not (len(parts) > 1 and _finer_than(table, parts, dates)):
        name = dates[0]
        if len(dates) > 1:
            name = max(dates, key=lambda name: _merit(table[name], forms[name], spelling))
        return _with_clock(TimeColumns({"date": name}, forms[name]), table, spelling)
    if "day" in parts or "day of the year" in parts:
        return _with_clock(_in_parts(parts, table, spelling), table, spelling)
    if len(parts) > 1 or (parts and is_ordered(part("year", table[parts["year"]], spelling))):
        return _in_parts(parts, table, spelling)
    for name, cells in table.items():
        if forms.get(name) == "clock" and has_role(name, "clock"):
            return TimeColumns({"date": name}, "clock")
        if may_count_steps(name) and counts_up(cells, spelling):
            return TimeColumns({"date": name}, "count")
    return None


def named_time(frame: pd.DataFrame, spelling: Spelling, wanted: Sequence[str]) -> TimeColumns:
    """Works out what each of the columns that the user has named holds."""
    table = {str(c): frame[c] for c in (names.find(name, frame.columns) for name in wanted)}
    first, *rest = table
    form = date_form(table[first], spelling, named=True)
    if not rest:
        numbers = "text" not in spelling.kinds(spelling.sample(table[first]))
        return TimeColumns({"date": first}, form or ("count" if numbers else "text"))
    parts = _parts(table, spelling)
    if set(parts.values()) == set(table):
        return _in_parts(parts, table, spelling)
    found = find_time(pd.concat(table, axis=1), spelling, set())
    if found and set(found.roles.values()) == set(table):
        return found
    if (
        form
        and len(rest) == 1
        and are_clocks(table[rest[0]], spelling)
        and not is_year(table[first], spelling)
    ):
        return TimeColumns({"date": first, "clock": rest[0]}, form)
    order = ("year", "month", "day", "hour", "minute", "second")
    if len(table) > len(order) or not is_year(table[first], spelling):
        raise ValueError(
            f"--time {','.join(table)} must be a date and a time of day, or a year followed by "
            "the month, day, hour and so on"
        )
    return _in_parts(dict(zip(order, table, strict=False)), table, spelling)


def note_unread_time(frame: pd.DataFrame, spelling: Spelling, left_out: set[Any]) -> None:
    """Warns if a table in which no time was found has a column that looks like one."""
    for name, cells in frame.items():
        if name not in left_out and looks_like_time(cells, spelling):
            warnings.warn(
                f"column {name!r} may hold the time, but {spelling.sample(cells)[0]!r} was not "
                "read as one. Each row is taken to be one step after the row above; write the "
                "times as 2024-01-13, name them with --time, or pass --time '' if that is right",
                stacklevel=2,
            )
            return


def _parts(table: dict[str, pd.Series], spelling: Spelling) -> dict[str, str]:
    """Finds a year's column, and those of the ever finer parts that go with it."""
    found: dict[str, str] = {}
    for role in PARTS:
        for name, cells in table.items():
            if not (has_role(name, role) and is_part(role, cells, spelling)):
                continue
            years = table.get(found.get("year", ""))
            if names.folded(name) != "period" or _counts(role, cells, years, spelling):
                found[role] = name
    if "year" not in found or not is_year(table[found["year"]], spelling):
        return {}
    if {"month", "day"} <= found.keys():
        return {role: found[role] for role in ("year", "month", "day")}
    if "day of the year" in found:
        return {role: found[role] for role in ("year", "month", "day of the year") if role in found}
    finer = [role for role in ("week", "month", "quarter") if role in found][:1]
    return {role: found[role] for role in ("year", *finer)}


def _counts(role: str, periods: pd.Series, years: pd.Series | None, spelling: Spelling) -> bool:
    """Whether periods are months or quarters: they are marked so, or begin again after the last."""
    if str(periods.iloc[0]).lower().startswith(role[0]):
        return True
    numbers = part(role, periods, spelling)
    recur = years is not None and years.groupby(numbers).nunique().max() > 1
    return recur and np.nanmax(numbers) == PARTS[role][1]


def _in_parts(
    parts: dict[str, str], table: dict[str, pd.Series], spelling: Spelling
) -> TimeColumns:
    """Notices fiscal years, in which the rows go on from December to January of the same year."""
    name = parts["year"]
    if "month" in parts and "day of the year" not in parts:
        both = {role: part(role, table[parts[role]], spelling) for role in ("year", "month")}
        if (first := _first_month(*pd.DataFrame(both).dropna().drop_duplicates().to_numpy().T)) > 1:
            warnings.warn(
                f"the years in {name!r} are read as fiscal years that begin in month {first} of "
                "the year named; if they are named for their end, all dates are a year late",
                stacklevel=2,
            )
            return TimeColumns(parts, first_month=first)
    label = f"{name} {table[name].iloc[0]}".lower()
    if len(parts) > 1 and re.search("fiscal|financial|fy|[-/]", label):
        note = f"the rows do not show when the years in {name!r} begin, so they begin in January"
        warnings.warn(note, stacklevel=2)
    return TimeColumns(parts)


def _first_month(years: np.ndarray, months: np.ndarray) -> int:
    """The month in which the years must begin for most rows to be a month from the row above."""

    def steady(first: int) -> int:
        return np.sum(np.abs(np.diff(12 * (years + (months < first)) + months)) == 1)

    first = max(range(1, 13), key=steady)
    return first if steady(first) >= MOST * (len(years) - 1) else 1


def _prefixed_parts(table: dict[str, pd.Series], spelling: Spelling) -> dict[str, str]:
    """Finds parts such as "sale_year" and "sale_month". Unlike a birthday, a time is in order."""
    full = without_prefix(table)
    found = _parts({rest: table[name] for rest, name in full.items()}, spelling)
    parts = {role: full[rest] for role, rest in found.items()}
    if len(parts) < 2:
        return {}
    local = TimeColumns(parts).read(pd.DataFrame(table), spelling).local
    return parts if is_ordered(local[local != NONE].astype(float), or_distinct=False) else {}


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
    if (local % DAY).any():
        return found
    repeats = len(local) == 1 or len(np.unique(local)) < len(local)
    others = {name: cells for name, cells in table.items() if name not in found.roles.values()}
    for role in ("hour", "minute", "second"):
        fitting = [
            name
            for name, cells in others.items()
            if has_role(name, role) and is_part(role, cells, spelling)
        ]
        if not (fitting and repeats):
            break
        found.roles[role] = fitting[0]
    for name, cells in others.items() if "hour" not in found.roles else ():
        named, colons = has_role(name, "clock"), ":" in str(spelling.sample(cells)[0])
        if (named + colons + repeats) >= 2 and are_clocks(cells, spelling):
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
    in_order = is_ordered(known.astype(float), or_distinct=False)
    return len(known) >= MOST * len(local), in_order, len(np.unique(known))
