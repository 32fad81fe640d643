"""The warnings of a report, each of which says what may be wrong and which flag settles it."""

from collections.abc import Iterator
from typing import Any

from ctw_jax.forecast.learned import Learned
from ctw_jax.forecast.options import Options
from ctw_jax.tables.cells.names import folded
from ctw_jax.tables.time import speaks_of_time

_CLEARLY = 1 + 1e-6  # An error must be this much larger than another, or it may be rounding.
_MANY = 0.05  # Absent or repeated periods draw a warning beyond this share of the rows.
_NAMED = 5  # A warning names at most this many rows.


def cautions(options: Options, learned: Learned, report: dict[str, Any]) -> list[str]:
    """Returns the warnings for a `report` that is otherwise complete."""
    found = [
        *_of_columns(options, learned),
        *_of_series(options, learned),
        *_of_periods(options, learned),
    ]
    if not learned.panel.setup.is_logistic:
        found += [*_of_doubts(report["doubted"]), *_of_ceiling(options, learned, report)]
    # A quantile or a chance does not aim at a small absolute error.
    aims = not (learned.panel.setup.tail or learned.panel.setup.is_logistic)
    return found + list(_of_naive_forecasts(report)) * aims


def _of_columns(options: Options, learned: Learned) -> Iterator[str]:
    design = learned.design
    watches = {options.target: design.sentinels}
    watches |= {column.name: column.sentinels for column in design.columns}
    suspects = {name: values for name, watch in watches.items() if (values := watch.suspects())}
    for value in dict.fromkeys(value for values in suspects.values() for value in values):
        where = ", ".join(repr(name) for name in suspects if value in suspects[name])
        yield (
            f"{value} recurs in {where}, far from the other values. If it means a missing value, "
            f"pass --na {value}"
        )
    if leaks := [repr(column.name) for column in design.columns if column.likeness.is_suspect]:
        yield (
            f"the same row's {', '.join(leaks)} may give the target away. Unless that is known "
            "in advance, the error one step ahead is too good to be true; choose with --features"
        )


def _of_series(options: Options, learned: Learned) -> Iterator[str]:
    found = learned.schema.series if options.series is None else []
    for name in filter(speaks_of_time, found):
        yield (
            f"each value of {name!r} is taken for a series, though it may be a part of the time. "
            "If the rows are in order, pass --time '' and give the length of a cycle as --season"
        )
    first: dict[str, str] = {}
    for name in learned.timeline.names:
        if (other := first.setdefault(folded(name), name)) != name:
            yield (
                f"{other!a} and {name!a} are two series, though they differ only in case, spacing "
                "or encoding. If they are one, spell them alike"
            )
            return


def _of_periods(options: Options, learned: Learned) -> Iterator[str]:
    timeline, figures, known = learned.timeline, learned.panel.totals(), learned.design.known
    if (clashes := (timeline.repeats - int(figures.copies)) // 2) > _MANY * known:
        yield (
            f"{clashes:,} rows have another value for the period of the row before, and the "
            "forecast is that of one row. If the rows of a period add up, as purchases do, pass "
            "--aggregate sum; there are also mean and last, and --series"
        )
    absent = timeline.skipped_steps - (timeline.rows - known - len(timeline.ahead))
    if absent > _MANY * known and timeline.fill is None and not figures.with_zeros:
        yield (
            f"{absent:,} periods are absent and are taken as unknown, and no value is 0. If they "
            "are zeros, pass --fill 0; if each row is one event, pass --aggregate sum"
        )
    if options.ignore and not timeline.ignored:
        yield f"no value lies in {' or '.join(options.ignore)}, so --ignore has had no effect"


def _of_doubts(doubted: dict[str, Any]) -> Iterator[str]:
    def named(rows: list[dict[str, Any]]) -> str:
        return ", ".join(
            f"{row['actual']:.10g} at {row['time']}"
            + f" in {row.get('series')!r}" * ("series" in row)
            for row in rows[:_NAMED]
        )

    if ends := doubted["at_the_end"]:
        yield (
            f"the last value of {len(ends):,} series is far from its forecast: {named(ends)}. It "
            "may be an outlier, an incomplete period or a new level. If it is a one-off, make sure "
            "that the forecast does not follow it with --ignore "
            f"{ends[-1]['time']}..{ends[-1]['time']}"
        )
    if earlier := [row for row in doubted["latest"] if row not in ends]:
        yield (
            f"{doubted['count']:,} value(s) were doubted and kept out of the trend and the "
            f"seasons, such as {named(earlier)}. To leave out a whole span, pass --ignore FROM..TO"
        )


def _of_ceiling(options: Options, learned: Learned, report: dict[str, Any]) -> Iterator[str]:
    highest = learned.design.highest
    top = max((row["prediction"] for row in report["forecast"]), default=None)
    if top is None or options.range != (None, None):
        return
    if learned.schema.is_percent and highest <= top == 100:
        yield "the target is a percentage, so the forecast stops at 100; --range 0, lets it go on"
    for ceiling in (1, 100):
        if 0.8 * ceiling < highest <= ceiling < top:
            yield f"the forecast passes {ceiling}; if that is a ceiling, pass --range 0,{ceiling}"


def _of_naive_forecasts(report: dict[str, Any]) -> Iterator[str]:
    past = report["horizon"]
    errors = past if past and past["scored"] else report | {"steps": 1}
    naive = {"value": errors["baseline_mae"], "season": errors.get("seasonal_mae")}
    if better := [
        k for k, mae in naive.items() if mae is not None and mae * _CLEARLY < errors["mae"]
    ]:
        yield (
            f"a naive forecast did better: {errors['steps']:,} step(s) ahead, repeating the last "
            f"{' or the last '.join(better)} had the smaller error"
        )
