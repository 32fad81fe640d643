"""Decides a column's kind by its values, and reads later cells as that kind.

What counts as a numeral, a date or a gap is left to `Spelling`, as it is for `ctw-jax fit`. Pickled
estimators name `Column` by this module's path, and hold the names of the kinds.
"""

import contextlib
import dataclasses
import datetime
import math
import reprlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ctw_jax._support.checks import BadInputWarning
from ctw_jax.estimators import calendar
from ctw_jax.estimators.frames import EXACT
from ctw_jax.tables.cells.errors import UnreadableError
from ctw_jax.tables.time import Spelling

# These are the features that each kind of column offers to the model. Text such as "17" may be an
# amount or an ID, so it offers both, and the model learns which one matters.
FEATURES: dict[str, tuple[str, ...]] = {
    "numbers": ("value",),
    "durations": ("value",),
    "times": ("value", *calendar.ROLES),
    "labels": ("label",),  # Pickles have this word for categories.
    "numbers and labels": ("value", "label"),
    "empty": (),
}
# Among times, a smaller number is a year or the like, and a larger one is not in seconds.
_TIMES = 1e8, 1e11
_NUMBERS: Any = int, float, np.integer, np.floating
_EMPTY_LISTS = {"[]", "()", "set()"}
_AS_CATEGORIES = "To read the column as categories, name it in categorical_features."


@dataclasses.dataclass(frozen=True)
class Column:
    """How one column is read.

    Attributes:
      name: its name.
      kind: a key of `FEATURES`.
      decimal: its decimal mark, once a cell has shown that.
      day_first: whether 01/02/2024 is in February, once a cell has shown that.
      zoned: whether its first time had a time zone.
      had_only_words: whether it has only categories because its values have all been words.
      had_only_flags: whether its first values were all 0 or 1, as False is for no coupon.
      had_dicts: whether its first values had dicts, which are then not read by their paths.
      zone: the time zone on whose clocks its times are read, if its first ones all had the same
        named zone. Otherwise each is read on its own clock.
    """

    name: str
    kind: str = "empty"
    decimal: str | None = None
    day_first: bool | None = None
    zoned: bool = False
    had_only_words: bool = False
    zone: datetime.tzinfo | None = None
    had_dicts: bool = False
    had_only_flags: bool = False

    def settled(self, cells: np.ndarray) -> "Column":
        """Returns the column with whatever `cells` show of it that was not yet known."""
        if cells.dtype != object:
            is_new = self.kind == "empty" and not np.isnan(cells).all()
            return self._of_numbers(cells) if is_new else self
        column = self._with_kind(cells) if self.kind == "empty" else self
        if column.kind in ("empty", "labels", "durations") or not _has_text(cells):
            return column
        spelling = column._spelling()
        with column._naming_the_remedy():
            if column.kind == "times":
                spelling.settle_dates(column._series(hashable(cells)))
            else:
                spelling.settle([column._series(hashable(_not_plain(cells)))], ",")
        return dataclasses.replace(column, decimal=spelling.decimal, day_first=spelling.day_first)

    def widened(self, cells: np.ndarray) -> "Column":
        """Reads a column as both if numbers come after only words, or words after only flags."""
        if self.had_only_flags and _has_text(cells) and self._words(_not_plain(cells)):
            return dataclasses.replace(self, kind="numbers and labels", had_only_flags=False)
        if not self.had_only_words:
            return self
        numbers = (cell for cell in cells if isinstance(cell, _NUMBERS) and type(cell) is not bool)
        if any(abs(number) < EXACT for number in numbers):
            return dataclasses.replace(self, kind="numbers and labels", had_only_words=False)
        return self

    def values(self, cells: np.ndarray) -> Any:
        """Reads the cells as floats, with NaN for a gap. Times and durations are in seconds.

        It returns None if the column has no such values.
        """
        if "value" not in FEATURES[self.kind]:
            return None
        if self.kind == "times":
            return self._each_distinct(cells, self._seconds_since_1970)
        if self.kind == "durations":
            return self._each_distinct(cells, self._seconds)
        if np.isinf(values := self._numbers(cells)).any():
            raise ValueError(f"column {self.name!r} has inf; use NaN for a value that is missing")
        return values

    def clock_times(self, cells: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Turns the `seconds` that `values` gave for times into those that local clocks show."""
        if not self.zoned:
            return seconds
        return seconds + self._each_distinct(cells, self._offset)

    def offset(self, time: datetime.datetime) -> float:
        """How many seconds a time's clock is ahead of UTC."""
        time = time if time.tzinfo else time.replace(tzinfo=datetime.UTC)
        offset = time.astimezone(self.zone or time.tzinfo).utcoffset()
        return (offset or datetime.timedelta()).total_seconds()

    def _offset(self, cell: Any) -> float:
        try:
            return self.offset(_moment(cell, self._spelling()))
        except (ValueError, OverflowError):
            return self.offset(calendar.EPOCH + datetime.timedelta(seconds=float(cell)))

    def _with_kind(self, cells: np.ndarray) -> "Column":
        spelling = self._spelling()
        sample = spelling.sample(self._series(hashable(cells)))
        if set(sample) <= _EMPTY_LISTS:
            return self
        self._warn_of_vectors(cells)
        kinds = self._kinds(sample)
        if all(_duration(cell) is not None for cell in sample):
            return dataclasses.replace(self, kind="durations")
        if 2 * kinds.count("date") >= len(kinds):
            first = sample[kinds.index("date")]
            spelling.day_first = None if not isinstance(first, str) else self._order(cells)
            zoned = _moment(first, spelling).tzinfo is not None
            return dataclasses.replace(
                self, kind="times", day_first=spelling.day_first, zoned=zoned, zone=_zone(sample)
            )
        if 2 * kinds.count("number") < len(kinds):
            had_dicts = any(isinstance(cell, dict) for cell in cells)
            shown: Any = {"had_only_words": "number" not in kinds, "had_dicts": had_dicts}
            return dataclasses.replace(self, kind="labels", **shown)
        if (kind := self._kind_of_numerals(cells)) == "numbers":
            return self._of_numbers(_plain_numbers(np.array(sample, object)))
        return dataclasses.replace(self, kind=kind)

    def _of_numbers(self, values: np.ndarray) -> "Column":
        known = values[~np.isnan(values)]
        had_only_flags = bool(known.size and np.isin(known, (0, 1)).all())
        return dataclasses.replace(self, kind="numbers", had_only_flags=had_only_flags)

    def _order(self, cells: np.ndarray) -> bool | None:
        return dataclasses.replace(self, kind="times").settled(cells).day_first

    def _kind_of_numerals(self, cells: np.ndarray) -> str:
        """Tells a column of plain amounts from one whose cells may be categories too."""
        both = dataclasses.replace(self, kind="numbers and labels").settled(cells)
        words, values = self._words(_not_plain(cells)), both.values(cells)
        has_fractions = (values[np.isfinite(values)] % 1 > 0).any()
        if words and has_fractions:
            warnings.warn(
                f"column {self.name!r} has numbers and also text such as {words[0]!r}, so it is "
                f"read as both. If that text is a gap, replace it with NaN. {_AS_CATEGORIES}",
                BadInputWarning,
                stacklevel=2,
            )
        is_text = np.array([isinstance(cell, str) for cell in cells]) & ~np.isnan(values)
        is_long = any(abs(int(own)) >= EXACT for own in cells if isinstance(own, int | np.integer))
        may_be_ids = (is_text.any() or is_long) and not has_fractions
        # As numbers, the versions 1.1 and 1.10 would be one.
        has_twins = len({cell.strip() for cell in cells[is_text]}) > len(set(values[is_text]))
        return both.kind if words or may_be_ids or has_twins else "numbers"

    def _kinds(self, cells: list[Any]) -> list[str]:
        pairs = zip(cells, self._spelling().kinds(cells), strict=True)
        return ["text" if _overflows(cell) else kind for cell, kind in pairs]

    def _warn_of_vectors(self, cells: np.ndarray) -> None:
        if any(isinstance(cell, dict) for cell in cells):
            warnings.warn(
                f"column {self.name!r} has dicts, and each is read as one text. To read them by "
                "their paths, pass the rows as dicts, or use pandas.json_normalize.",
                BadInputWarning,
                stacklevel=2,
            )
        lists = (cell for cell in cells if isinstance(cell, list | tuple | np.ndarray))
        if any(isinstance(entry, float | np.floating) for own in lists for entry in own):
            warnings.warn(
                f"column {self.name!r} has vectors, and each is read as one category. To learn "
                "from their numbers, give each place a column of its own.",
                BadInputWarning,
                stacklevel=2,
            )

    def _numbers(self, cells: np.ndarray) -> np.ndarray:
        values = np.full(len(cells), np.nan) if self.decimal == "," else _plain_numbers(cells)
        is_left = np.isnan(values) & pd.notna(cells)
        if not is_left.any():
            return values
        left = self._series(hashable(cells[is_left]))
        words = self._words(left.to_numpy())
        if words and self.kind == "numbers":
            self._refuse(words[0], "a number")
        with self._naming_the_remedy():
            values[is_left] = self._spelling().numbers(left.mask(left.isin(words)))
        return values

    def _words(self, cells: np.ndarray) -> list[Any]:
        """The distinct cells that are neither numbers nor gaps."""
        spelling = self._spelling()
        present = [cell for cell in pd.unique(hashable(cells)) if not spelling.is_missing(cell)]
        kinds = self._kinds(present)
        return [cell for cell, kind in zip(present, kinds, strict=True) if kind != "number"]

    def _each_distinct(self, cells: np.ndarray, read: Callable[[Any], float]) -> np.ndarray:
        places, distinct = pd.factorize(hashable(cells))
        is_missing = self._spelling().is_missing
        values = [np.nan if is_missing(cell) else read(cell) for cell in distinct]
        return np.array([*values, np.nan])[places]

    def _seconds(self, cell: Any) -> float:
        duration = _duration(cell)
        return self._bare_seconds(cell, "a duration") if duration is None else duration

    def _seconds_since_1970(self, cell: Any) -> float:
        try:
            time = _moment(cell, self._spelling())
        except (ValueError, OverflowError):
            return self._bare_seconds(cell, "a time", *_TIMES)
        if self.zoned != (time.utcoffset() is not None):
            self._warn("has times with and without a zone. Those without are taken to be in UTC")
        return calendar.seconds(time)

    def _bare_seconds(self, cell: Any, wanted: str, least: float = 0, most: float = 1e18) -> float:
        is_number = isinstance(cell, _NUMBERS)
        if not is_number or not least <= abs(cell) < most:
            self._refuse(cell, wanted)
        self._warn(f"had {self.kind} at first, so its numbers are taken to be seconds")
        return float(cell)

    def _warn(self, doubt: str) -> None:
        message = f"column {self.name!r} {doubt}; if that is wrong, convert them first"
        warnings.warn(message, BadInputWarning, stacklevel=2)

    def _refuse(self, cell: Any, wanted: str) -> NoReturn:
        raise ValueError(
            f"column {self.name!r} had only {self.kind} at first, but {reprlib.repr(cell)} is not "
            f"{wanted}. Mend it, or replace it with NaN if it is a gap. {_AS_CATEGORIES}"
        )

    @contextlib.contextmanager
    def _naming_the_remedy(self) -> Iterator[None]:
        """`Spelling` says what is wrong, but its remedy is a flag of the command."""
        try:
            yield
        except UnreadableError as error:
            raise ValueError(
                f"column {self.name!r}: {error.cause}. Convert it first, as with the arguments "
                f"decimal, thousands and dayfirst of pandas.read_csv. {_AS_CATEGORIES}"
            ) from None

    def _spelling(self) -> Spelling:
        return Spelling(self.decimal, self.day_first)

    def _series(self, cells: np.ndarray) -> pd.Series:
        return pd.Series(cells, dtype=object, name=self.name)


def _zone(times: list[Any]) -> datetime.tzinfo | None:
    """The zone that all the times have. A bare offset is none, as it may change in the summer."""
    zones = {str(zone): zone for zone in (getattr(time, "tzinfo", None) for time in times)}
    zone = zones.popitem()[1] if len(zones) == 1 else None
    return zone if zone is not None and not zone.utcoffset(None) else None


def _plain_numbers(cells: np.ndarray) -> np.ndarray:
    """Reads at once the cells that need no tidying, and gives NaN for the others."""
    try:
        values = cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        values = pd.to_numeric(hashable(cells), errors="coerce").astype(np.float64)
    for place in np.flatnonzero(np.isinf(values)):
        if _overflows(cells[place]):
            values[place] = np.nan
    return values


def _overflows(cell: Any) -> bool:
    """Whether a cell is text such as 12e345, which is an ID, as no float is so large."""
    if not isinstance(cell, str) or "e" not in cell.lower():
        return False
    try:
        return math.isinf(float(cell))
    except ValueError:
        return False


def _not_plain(cells: np.ndarray) -> np.ndarray:
    """The cells that need tidying, and enough of the others to show a decimal mark."""
    is_left = np.isnan(_plain_numbers(cells))
    return cells[is_left | (np.cumsum(~is_left) <= 1000)]


def _has_text(cells: np.ndarray) -> bool:
    return pd.api.types.infer_dtype(cells) in ("string", "mixed", "mixed-integer")


def hashable(cells: np.ndarray) -> np.ndarray:
    """Turns any cell that is a list or the like into its text."""
    if pd.api.types.infer_dtype(cells) not in ("mixed", "mixed-integer", "unknown-array"):
        return cells
    return np.frompyfunc(lambda cell: cell if pd.api.types.is_scalar(cell) else repr(cell), 1, 1)(
        cells
    )


def _duration(cell: Any) -> float | None:
    """The seconds of a duration, or of the text that pandas writes for one. Otherwise None."""
    is_written = isinstance(cell, str) and " day" in cell
    if is_written or isinstance(cell, datetime.timedelta | np.timedelta64):
        with contextlib.suppress(ValueError):
            return pd.Timedelta(cell).to_pytimedelta().total_seconds()
    return None


def _moment(cell: Any, spelling: Spelling) -> datetime.datetime:
    if isinstance(cell, pd.Timestamp):
        return cell.to_pydatetime(warn=False)
    if isinstance(cell, datetime.datetime):
        return cell
    if spelling.is_number(cell) and not isinstance(cell, np.datetime64):
        raise ValueError(cell)
    return spelling.moment(str(cell) if isinstance(cell, np.datetime64) else cell).time
