"""Forecast one column of a table in time order, learning row by row with nothing to tune."""

import argparse
import contextlib
import dataclasses
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctw_jax._support.extras import require
from ctw_jax._support.files import replacing

if TYPE_CHECKING:
    from ctw_jax.forecast import Forecaster

_MOST_CONTEXTS = 8  # The printed report lists only the busiest contexts.
# These options are passed to the forecaster, and must match those of a checkpoint.
_OPTIONS = ("target", "features", "side", "lags", "depth", "loss", "text")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV file, oldest row first, or - for standard input")
    add("--target", metavar="COLUMN", help="the column to forecast (needed unless resuming)")
    add("--features", type=names, metavar="A,B", help="the columns to use (default: all others)")
    add("--side", metavar="COLUMN", help="a known context, such as the hour")
    add(
        "--lags",
        type=lags,
        metavar="1,2,24",
        help="past changes of the target to use (default: 1,2)",
    )
    add("--depth", type=int, help="how many past errors make a context (default: 5)")
    add("--loss", help="absolute (default), squared, logistic, or a quantile such as 0.9")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="CSV", help="write each row's prediction")
    add("--plot", metavar="PNG", help="draw the predictions and the error")
    add("--save", metavar="FILE", help="write a checkpoint")
    add("--resume", metavar="FILE", help="go on from a checkpoint; FILE holds only the new rows")
    add("--json", action="store_true", help="print the report as JSON")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy"], help="whether the day or the month comes first")
    add("--na", type=names, default=(), metavar="A,B", help="more spellings of a missing value")
    add("--text", type=names, metavar="A,B", help="columns to read as labels")


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def lags(text: str) -> tuple[int, ...]:
    return tuple(map(int, names(text)))


def main(options: argparse.Namespace) -> None:
    from ctw_jax.forecast import read_table
    from ctw_jax.forecast.chart import Chart

    _check_paths(options)
    forecaster = _forecaster(options)
    target, chart = forecaster.options.target, Chart() if options.plot else None
    rows = forecaster.report()["rows"] if options.resume else 0
    # The files take their places only when all has gone well.
    with contextlib.ExitStack() as stack:
        notes = stack.enter_context(warnings.catch_warnings(record=True))
        out, plot = (p and stack.enter_context(replacing(p)) for p in (options.out, options.plot))
        bar = stack.enter_context(require("tqdm").tqdm(unit=" rows", delay=3, unit_scale=True))
        columns = None
        for frame in read_table(options.file, expect=target, encoding=options.encoding):
            result = forecaster.update(frame).set_axis(range(rows + 1, rows + len(frame) + 1))
            # Only numbers and ISO times are written, so no cell can become a spreadsheet formula.
            if out:
                first, columns = columns is None, columns or list(result.columns)
                result.to_csv(out, columns=columns, header=first, index_label="row")
            if chart:
                chart.add(result)
            rows += len(frame)
            bar.update(len(frame))
        report = forecaster.report()
        if not report["scored"]:
            raise ValueError(f"the target {target!r} has fewer than two values")
        if chart:
            chart.draw(target).savefig(plot, format=Path(options.plot).suffix[1:] or "png")
        if options.save:
            forecaster.save(options.save)
    for note in notes:
        print(f"ctw-jax: note: {note.message}", file=sys.stderr)
    print(json.dumps(report, indent=1) if options.json else _in_words(report))


def _check_paths(options: argparse.Namespace) -> None:
    """Raises if an output would replace the input or another output."""
    flags = {"FILE": options.file, "--resume": options.resume}
    flags |= {"--out": options.out, "--plot": options.plot, "--save": options.save}
    seen: dict[Path, str] = {}
    for flag, path in flags.items():
        other = seen.setdefault(Path(path).resolve(), flag) if path else flag
        if other != flag and (other, flag) != ("--resume", "--save"):
            raise ValueError(f"{flag} and {other} are the same file, {path}")


def _forecaster(options: argparse.Namespace) -> "Forecaster":
    """Makes a new forecaster from the options, or loads the one to resume."""
    from ctw_jax.forecast import Forecaster

    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    if options.resume:
        forecaster = Forecaster.load(options.resume)
        for name, value in given.items():
            if value != (saved := getattr(forecaster.options, name)):
                raise ValueError(f"--{name} is {value!r}, but {options.resume} has {saved!r}")
    elif options.target is None:
        raise ValueError("name the column to forecast with --target")
    else:
        forecaster = Forecaster(**given)
    known = forecaster.spelling
    forecaster.spelling = dataclasses.replace(
        known,
        decimal=options.decimal or known.decimal,
        day_first=options.date_order == "dmy" if options.date_order else known.day_first,
        na=tuple(dict.fromkeys([*known.na, *options.na])),
    )
    return forecaster


def _in_words(report: dict[str, Any]) -> str:
    width = max(map(len, report["columns"]))
    quantizer = max(report["quantizers"], key=report["quantizers"].get)
    contexts = report["contexts"]
    share = report["baseline_mae"] and report["mae"] / report["baseline_mae"]
    return "\n".join(
        [
            f"{report['rows']:,} rows, {report['scored']:,} scored",
            f"Mean absolute error:       {report['mae']:.6g}",
            f"Repeating the last target: {report['baseline_mae']:.6g}"
            + f" (ratio {share:.3f})" * bool(share),
            "\nColumns",
            *(f"  {name:<{width}}  {use}" for name, use in report["columns"].items()),
            f"\nContexts: {len(contexts)}, from the {quantizer}",
            "(oldest first; an error is + if the forecast was too high)",
            *(
                f"  {c['suffix'] or '(any)':>12}  {c['visits']:>9,} rows"
                for c in contexts[:_MOST_CONTEXTS]
            ),
            *(
                [f"  and {len(contexts) - _MOST_CONTEXTS} rarer"]
                if len(contexts) > _MOST_CONTEXTS
                else []
            ),
        ]
    )
