"""Prints the benchmarks' tables in Markdown."""

import numpy as np


def show(name: str, cells) -> None:
    words = (cell if isinstance(cell, str) else f"{cell:.2f}" for cell in cells)
    print(f"| {name} | {' | '.join(words)} |", flush=True)


def show_bold(name: str, cells) -> None:
    show(f"**{name}**", [f"**{cell:.2f}**" for cell in cells])


def show_median_and_worst(name: str, rows) -> None:
    columns = np.transpose(list(rows))
    cells = [f"**{np.median(column):.2f}, {column.max():.2f}**" for column in columns]
    show(f"**{name}, median and worst**", cells)


def header(*names: str) -> None:
    print()
    show(names[0], names[1:])
    show("---", ["---"] * len(names[1:]))


def geometric_mean(rows) -> np.ndarray:
    return np.exp(np.log(list(rows)).mean(axis=0))


def mean_median_worst(ratios: list[float]) -> str:
    return f"{geometric_mean(ratios):.2f}, {np.median(ratios):.2f}, {max(ratios):.2f}"
