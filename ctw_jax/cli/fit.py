"""Forecast one column of a table, for one series or many, with nothing to tune."""

import argparse
import contextlib
import dataclasses
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from ctw_jax._numerics.printing import printable
from ctw_jax._support.extras import require
from ctw_jax._support.files import replacing

if TYPE_CHECKING:
    from ctw_jax.forecast import Forecaster

# These options are passed to the forecaster, and must match those of a checkpoint.
_OPTIONS = (
    "target features side lags depth loss text time series season aggregate fill range".split()
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV file, a workbook or Parquet, or - for standard input")
    add("--target", metavar="COLUMN", help="the column to forecast, or several: A,B,C")
    add("--horizon", type=int, metavar="H", help="forecast the next H times of each series")
    add("--level", type=numbers, metavar="80,95", help="give intervals that hold these percentages")
    add("--time", type=names, metavar="A,B", help="the column or columns of the time")
    add("--series", type=names, metavar="A,B", help="the column or columns that name a series")
    add("--season", type=numbers, metavar="24,168", help="the steps in a season, or 1 for none")
    add = parser.add_argument_group("what the rows mean").add_argument
    add("--aggregate", choices=["sum", "mean", "last"], help="join the rows of each period")
    add("--fill", type=float, metavar="NUMBER", help="the target of a period that has none")
    add("--range", metavar="LO,HI", help="the least and the greatest that the target can be")
    add("--ignore", type=names, action="extend", metavar="FROM..TO", help="do not learn this span")
    add = parser.add_argument_group("model").add_argument
    add("--features", type=names, metavar="A,B", help="the columns to use (default: all others)")
    add("--side", metavar="COLUMN", help="a known context, such as the shift")
    add(
        "--lags",
        type=lags,
        metavar="1,2,24",
        help="past changes of the target to use (default: 1,2)",
    )
    add("--depth", type=int, help="how many past errors make a context (default: 5)")
    add("--loss", help="absolute (default), squared, logistic, or a quantile such as 0.9")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="CSV", help="write each row's prediction, and the forecast")
    add("--plot", metavar="PNG", help="draw the forecast and the errors")
    add("--save", metavar="FILE", help="write a checkpoint")
    add("--resume", metavar="FILE", help="go on from a checkpoint, with the rows that are new")
    add("--json", action="store_true", help="print the report as JSON")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", help="such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy"], help="whether the day or the month comes first")
    add("--na", type=names, default=(), metavar="A,B", help="more spellings of a missing value")
    add("--text", type=names, metavar="A,B", help="columns to read as categories")


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def lags(text: str) -> tuple[int, ...]:
    return tuple(map(int, names(text)))


def numbers(text: str) -> tuple[float, ...]:
    return tuple(float(name.removesuffix("%")) for name in names(text))


def main(options: argparse.Namespace) -> None:
    from ctw_jax.cli.fit_outputs import Outputs
    from ctw_jax.forecast.files import fit_file
    from ctw_jax.forecast.printing import in_words

    _check_paths(options)
    # The files take their places only when all has gone well.
    with contextlib.ExitStack() as stack:
        out, plot = (p and stack.enter_context(replacing(p)) for p in (options.out, options.plot))
        bar = stack.enter_context(
            require("tqdm").tqdm(unit=" rows", delay=3, unit_scale=True, disable=None)
        )
        outputs = Outputs(out and stack.enter_context(tempfile.TemporaryFile()), bool(plot), bar)
        forecaster, notes = fit_file(
            lambda: _forecaster(options), options.file, options.encoding, options.sheet, outputs
        )
        report, target = forecaster.report() | {"notes": notes}, forecaster.options.target
        if not (report["scored"] or report["forecast"]):
            raise ValueError(f"the target {target!r} has fewer than two values")
        if outputs.table:
            outputs.table.seek(0)
            shutil.copyfileobj(outputs.table, out)
        if outputs.chart:
            outputs.chart.draw(target, report).savefig(
                plot, format=Path(options.plot).suffix[1:] or "png"
            )
        if options.save:
            forecaster.save(options.save)
    for note in notes:
        print(printable(f"ctw-jax: note: {note}"), file=sys.stderr)
    print(json.dumps(report, indent=1) if options.json else in_words(report))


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
    free = {name: getattr(options, name) for name in ("horizon", "level", "ignore")}
    if options.resume:
        forecaster = Forecaster.load(options.resume, **free)
        for name, value in given.items():
            saved = getattr(forecaster.options, name)
            if dataclasses.replace(forecaster.options, **{name: value}) != forecaster.options:
                raise ValueError(f"--{name} is {value!r}, but {options.resume} has {saved!r}")
    elif options.target is None:
        raise ValueError("name the column to forecast with --target")
    else:
        forecaster = Forecaster(**given, **free)
    known = forecaster.spelling
    names_a_code_page = options.encoding and not options.encoding.lower().startswith("utf")
    forecaster.spelling = dataclasses.replace(
        known,
        decimal=options.decimal or known.decimal,
        day_first=options.date_order == "dmy" if options.date_order else known.day_first,
        na=tuple(dict.fromkeys([*known.na, *options.na])),
        code_page=options.encoding if names_a_code_page else known.code_page,
    )
    return forecaster
