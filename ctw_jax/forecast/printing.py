"""Puts a forecaster's report into words."""

from typing import Any

from ctw_jax._numerics.printing import printable, printed

_MOST_CONTEXTS = 8  # Only the busiest contexts are listed,
_MOST_SERIES, _MOST_ROWS = 3, 60  # and only the start of a large forecast.


def in_words(report: dict[str, Any]) -> str:
    """Returns the text that `ctw-jax fit` prints."""
    parts = _summary(report), _forecast(report), _errors(report), _columns(report), _policy(report)
    warnings = [f"Warning: {text}" for text in report["warnings"]]
    return "\n\n".join(printed(lines) for lines in (*parts, warnings) if lines)


def _summary(report: dict[str, Any]) -> list[str]:
    time, series = report["time"], report["series"]
    lines = [f"{report['rows']:,} rows, {report['scored']:,} scored"]
    if series["columns"]:
        lines.append(f"Series: {series['count']:,}, named by {', '.join(series['columns'])}")
    if not time["columns"]:
        lines.append("Time: no column, so each row is one step (see --time)")
    else:
        spacing = f", every {time['spacing']}" if time["spacing"] else ""
        gaps = (
            f"{time['gaps']:,} gap(s) of {time['missing']:,} step(s) in all"
            if time["gaps"]
            else "no gaps"
        )
        repeats = f"{time['repeats']:,} repeated time(s)" if time["repeats"] else "no repeats"
        lines.append(f"Time: {', '.join(time['columns'])}{spacing}; {gaps}; {repeats}")
    if time["aggregate"]:
        lines.append(f"Periods: the rows of each are joined by their {time['aggregate']}")
    if time["filled"]:
        lines.append(f"Absent periods: {time['filled']:,}, taken as {time['fill']:g}")
    if time["ignored"]:
        lines.append(f"Ignored: {time['ignored']:,} value(s)")
    if time["seasons"]:
        lines.append(f"Seasons: {' and '.join(f'{period:g}' for period in time['seasons'])} steps")
    return lines


def _forecast(report: dict[str, Any]) -> list[str]:
    rows = report["forecast"]
    if not rows:
        return []
    first = list(dict.fromkeys(row.get("series") for row in rows))[:_MOST_SERIES]
    shown = [row for row in rows if row.get("series") in first][:_MOST_ROWS]
    cells = [list(shown[0]), *([_cell(value) for value in row.values()] for row in shown)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in cells]
    rest = [f"  and {len(rows) - len(shown):,} more rows; --out writes them all"]
    return ["Forecast", *lines, *rest * (len(shown) < len(rows))]


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return printable(str(value))
    return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"


def _errors(report: dict[str, Any]) -> list[str]:
    if not report["scored"]:
        return []
    lines = [
        f"Mean absolute error:       {report['mae']:.6g}",
        f"Repeating the last target: {_beside(report['mae'], report['baseline_mae'])}",
    ]
    if not (past := report["horizon"]):
        return lines
    if not past["scored"]:
        return [
            *lines,
            f"There is too little past to check a forecast {past['steps']:,} step(s) ahead.",
        ]
    lines += [
        f"{past['steps']:,} step(s) ahead, over {past['scored']:,} past forecasts",
        f"  Mean absolute error:       {past['mae']:.6g}",
        f"  Repeating the last target: {_beside(past['mae'], past['baseline_mae'])}",
    ]
    if past["seasonal_mae"] is not None:
        lines.append(f"  Repeating the last season: {_beside(past['mae'], past['seasonal_mae'])}")
    return lines


def _beside(ours: float, naive: float) -> str:
    return f"{naive:.6g}" + (f" (ratio {ours / naive:.3f})" if naive else "")


def _columns(report: dict[str, Any]) -> list[str]:
    width = max(map(len, report["columns"]))
    return ["Columns", *(f"  {name:<{width}}  {use}" for name, use in report["columns"].items())]


def _policy(report: dict[str, Any]) -> list[str]:
    contexts = sorted(report["policy"]["contexts"], key=lambda context: -context["visits"])
    whose = " in the longest series" * (report["series"]["count"] > 1)
    if len(contexts) == 1:
        return [f"Contexts: the last errors make no difference to the next forecast{whose}"]
    lines = [
        f"Contexts: {len(contexts)}{whose}, from the {report['policy']['quantizer']}",
        "(oldest first; + is a forecast that was too high; the bias is in typical changes)",
    ]
    for context in contexts[:_MOST_CONTEXTS]:
        lines.append(
            f"  {context['suffix']:>12}  {context['visits']:>9,} rows  bias {context['bias']:+.3g}"
        )
    return lines + [f"  and {len(contexts) - _MOST_CONTEXTS} rarer"] * (
        len(contexts) > _MOST_CONTEXTS
    )
