"""Whole processes from start to exit: their time and peak memory, at one and ten times the rows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ctw_jax as cj
from ctw_jax.datasets.uci import METRO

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


if __name__ == "__main__":
    if METRO.find(None) is None:
        cj.datasets.metro()  # downloads it
    metro = Path(METRO.find(None))
    with tempfile.TemporaryDirectory() as scratch:
        header, *rows = metro.read_text().splitlines(keepends=True)
        long = Path(scratch, "long.csv")
        long.write_text(header + 10 * "".join(rows))
        fit = "-m", "ctw_jax", "fit", "--target", "traffic_volume", "--out", f"{scratch}/out.csv"
        cases = {
            "`fit`, Metro": (*fit, metro),
            "`fit`, Metro 10 times over": (*fit, long),
            "`stream`, 1 million rounds": ("-c", STREAM, 10),
            "`stream`, 10 million rounds": ("-c", STREAM, 100),
            "`reproduce metro`": ("-m", "ctw_jax", "reproduce", "metro", "--out", scratch),
            "`reproduce beijing`": ("-m", "ctw_jax", "reproduce", "beijing", "--out", scratch),
        }
        print("| process | seconds | peak MiB |\n" + "| --- " * 3 + "|")
        for case, arguments in cases.items():
            print("| {} | {:.1f} | {:,.0f} |".format(case, *footprint(*arguments)), flush=True)
