"""Whole processes from start to exit: their time and peak memory, at one and ten times the rows.

Arguments choose the cases whose names contain one of them.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax.datasets.uci import METRO

from series_sets import from_competition

SHORT = 30  # seconds
STREAM = """
import sys, numpy as np, ctw_jax as cj
rng = np.random.default_rng(0)
chunks = (rng.uniform(-0.3, 0.3, (100_000, 7)) for _ in range(int(sys.argv[1])))
for result in cj.stream(cj.ctw(11, cj.axis_quantizer(0)), cj.losses.linear, np.zeros(7), chunks):
    pass
"""


def footprint(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak MiB of one Python process."""
    start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return time.perf_counter() - start, usage.ru_maxrss / 1024  # Linux counts KiB


def typical_footprint(*arguments: object) -> tuple[float, float]:
    """The median of three runs if a run is short, as a busy moment can then add a third to it."""
    runs = [footprint(*arguments)]
    if runs[0][0] < SHORT:
        runs += [footprint(*arguments), footprint(*arguments)]
    return sorted(runs)[len(runs) // 2]


def write_tables(metro: Path, long: Path, m3: Path, m3_long: Path) -> None:
    """Writes Metro ten times on end, and the past of M3's monthly series once and ten times."""
    traffic = pd.read_csv(metro, parse_dates=["date_time"], keep_default_na=False)
    table, _ = from_competition("M3", "monthly")
    past = table[table.groupby("series").cumcount(ascending=False) >= 18].drop(columns="step")
    past.to_csv(m3, index=False)
    for i in range(10):
        later = traffic.assign(date_time=traffic["date_time"] + pd.Timedelta(weeks=313 * i))
        later.to_csv(long, index=False, header=not i, mode="a")
        others = past.assign(series=past["series"] + 10_000 * i)
        others.to_csv(m3_long, index=False, header=not i, mode="a")


def write_short_series(path: Path, count: int = 50_000) -> None:
    """Writes many daily series of three rows each."""
    days = pd.date_range("2024-01-01", periods=3)
    rows = pd.MultiIndex.from_product([range(count), days], names=["store", "date"])
    sales = np.random.default_rng(0).poisson(100, len(rows))
    pd.DataFrame({"y": sales}, rows).to_csv(path)


if __name__ == "__main__":
    if METRO.find(None) is None:
        cj.datasets.metro()  # downloads it
    metro = Path(METRO.find(None))
    with tempfile.TemporaryDirectory() as scratch:
        long, m3, m3_long, short = (Path(scratch, f"{i}.csv") for i in range(4))
        write_tables(metro, long, m3, m3_long)
        write_short_series(short)
        fit = "-m", "ctw_jax", "fit", "--out", f"{scratch}/out.csv", "--target"
        ahead = "y", "--horizon", 18, "--level", "80,95"
        cases = {
            "`fit`, Metro": (*fit, "traffic_volume", metro),
            "`fit`, Metro 10 times over": (*fit, "traffic_volume", long),
            "`fit`, M3's 1,428 monthly series": (*fit, *ahead, m3),
            "`fit`, 10 times as many series": (*fit, *ahead, m3_long),
            "`fit`, 50,000 series of 3 rows": (*fit, "y", "--horizon", 7, short),
            "`stream`, 1 million rounds": ("-c", STREAM, 10),
            "`stream`, 10 million rounds": ("-c", STREAM, 100),
            "`reproduce metro`": ("-m", "ctw_jax", "reproduce", "metro", "--out", scratch),
            "`reproduce beijing`": ("-m", "ctw_jax", "reproduce", "beijing", "--out", scratch),
        }
        print("| process | seconds | peak MiB |\n" + "| --- " * 3 + "|")
        for case, arguments in cases.items():
            if not any(word in case for word in sys.argv[1:] or [""]):
                continue
            found = typical_footprint(*arguments)
            print("| {} | {:.1f} | {:,.0f} |".format(case, *found), flush=True)
