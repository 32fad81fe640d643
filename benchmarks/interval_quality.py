"""`intervals` at the level 0.9 on one-step changes, beside plain KT and OGD at its best rate."""

import jax
import numpy as np

import ctw_jax as cj

from series_sets import FILES, from_file

LEVEL, FIRST_ROW = 0.9, 400


def radius_of(learner: cj.Learner, sizes: np.ndarray) -> jax.Array:
    return cj.run(
        learner, cj.losses.pinball(LEVEL), 0.0, (np.ones_like(sizes), sizes), actions=True
    ).actions


def pinball(sizes: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return np.mean(np.maximum(LEVEL * (sizes - radius), (1 - LEVEL) * (radius - sizes)), axis=-1)


def compare(name: str, values: np.ndarray) -> None:
    sizes = np.abs(np.diff(values))
    rates = sizes.mean() * np.geomspace(0.01, 1000, 21)
    tried = np.asarray(jax.vmap(lambda rate: radius_of(cj.ogd(rate), sizes))(rates))
    best = tried[pinball(sizes, tried).argmin()]
    radii = cj.intervals(sizes, LEVEL).radius, cj.intervals(sizes, LEVEL, depth=0).radius
    cells = []
    for radius in map(np.asarray, (*radii, radius_of(cj.kt(), sizes), best)):
        hits = sizes <= radius
        drift = np.abs(np.cumsum(hits) / np.arange(1, len(hits) + 1) - LEVEL)[FIRST_ROW - 1 :].max()
        loss, after = pinball(sizes, radius) / pinball(sizes, best), hits[1:][~hits[:-1]].mean()
        cells.append(f"{loss:.2f}, {drift:.3f}, {after:.2f}")
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    print("| series | `intervals` | at depth 0 | KT | OGD, tuned |\n" + "| --- " * 5 + "|")
    compare("Metro", cj.datasets.metro()[1])
    compare("Beijing", cj.datasets.beijing()[1])
    for name in FILES:
        table = from_file(name)
        if table["series"].max() == 0 and len(table) > FIRST_ROW:
            compare(name, table["y"].to_numpy())
