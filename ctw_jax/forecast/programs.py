"""Compiles the stages of the model, and runs them on a block of rows of several series."""

import functools
import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ctw_jax._support.placement import float64_on_cpu
from ctw_jax._xla import loops
from ctw_jax._xla.kernel_hint import QUICK_TO_COMPILE
from ctw_jax.forecast.model import stages
from ctw_jax.forecast.model.almanac import DAYS
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.model.stages import Series


@functools.lru_cache(maxsize=8)
@float64_on_cpu()
def fresh(setup: Setup) -> Series:
    """Returns the state of a series that has had no rows, as NumPy arrays."""
    return jax.device_get(
        jax.jit(Series.start, static_argnums=0, compiler_options=QUICK_TO_COMPILE)(setup)
    )


@float64_on_cpu()
def play(setup: Setup, states: Series, rows: Row) -> tuple[Series, Any]:
    """Starts playing `rows` `[series, rows]`. Returns the next states and results for `outputs`."""
    _compile(setup, rows.value.shape)
    states, (drafts, radii) = stages.play(_scan, setup, states, rows)
    forecast = drafts.forecast, drafts.effect
    return states, (forecast, drafts.last, drafts.floor, drafts.closed, drafts.doubt, radii)


def outputs(results: Any) -> np.ndarray:
    """Waits for `results`. Returns each row's forecast, last target, intervals and doubt."""
    (usual, effect), last, floor, closed, doubt, radii = jax.device_get(results)
    forecast = np.where(effect == 0, usual, np.maximum(usual + effect, floor))
    columns = [np.where(closed, 0, forecast), last]
    for radius in () if radii is None else np.moveaxis(radii, -1, 0):
        ends = np.maximum(forecast - radius, floor), forecast + radius
        columns += [np.where(closed, 0, end) for end in ends]
    return np.where(np.isnan(last)[..., None], np.nan, np.stack([*columns, doubt], axis=-1))


def width(setup: Setup) -> int:
    """Returns the number of columns that `outputs` gives."""
    return 3 + 2 * len(setup.levels)


def row_types(setup: Setup, shape: tuple[int, ...]) -> Row:
    """Returns the shapes and the types of so many rows."""
    single: Any = jax.ShapeDtypeStruct(shape, np.float64)
    wide: Any = jax.ShapeDtypeStruct((*shape, setup.columns), np.float64) if setup.columns else None
    dates = jax.ShapeDtypeStruct((*shape, len(DAYS)), np.float64) if setup.has_dates else None
    return Row(single, single, single, wide, wide, single, single, single, single, dates)


@float64_on_cpu()
def on_device(states: Series) -> Series:
    """Returns states that can be played again and again without being copied."""
    return jax.device_put(states)


@float64_on_cpu()
def respaced(setup: Setup, states: Series, clocks: np.ndarray) -> Series:
    """Returns `states` for the seasons of `setup`, given the tick of each one's last value."""
    found = jax.jit(jax.vmap(Series.respaced, (0, None, 0)))(states, fresh(setup), clocks)
    return jax.tree.map(np.array, found)


@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options=QUICK_TO_COMPILE)
def _scan(stage: Callable[..., Any], options: Any, states: Any, rows: Any) -> tuple[Any, Any]:
    scan = functools.partial(loops.scan, functools.partial(stage, options))
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(scan)(states, rows)
    one = jax.tree.map(operator.itemgetter(0), (states, rows))
    return jax.tree.map(lambda x: x[None], scan(*one))


@functools.lru_cache(maxsize=8)
def _compile(setup: Setup, shape: tuple[int, int]) -> None:
    """Compiles the stages side by side, as compiling takes most of a short table's time."""

    def typed(*lengths: int, dtype: Any = np.float64) -> Any:
        return jax.ShapeDtypeStruct(lengths, dtype)

    def lowered(*arguments: Any) -> Any:
        program = _scan.lower(*arguments)
        pool.submit(float64_on_cpu()(program.compile))
        return jax.tree.map(lambda x: typed(*x.shape, dtype=x.dtype), program.out_info)

    states = jax.tree.map(lambda x: typed(shape[0], *x.shape, dtype=x.dtype), fresh(setup))
    with ThreadPoolExecutor() as pool:
        stages.play(lowered, setup, states, row_types(setup, shape))
