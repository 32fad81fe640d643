"""Checks the rows that a user passes, and turns them into readings, as `Origin` describes them."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctw_jax._support.arrays import as_numbers
from ctw_jax._support.checks import BadInputWarning
from ctw_jax.models.targets import Label, Target

_COARSE = 0.1  # Predictions are too coarse if their spacing is this share of the target's spread.


def numbers(name: str, values: Any) -> Any:
    """Returns `values` as an array of floats, or as they are if they are traced."""
    if isinstance(values, jax.core.Tracer):
        return values
    if isinstance(values, list | tuple) and any(isinstance(v, jax.core.Tracer) for v in values):
        return jnp.asarray(values)
    array = as_numbers(name, values)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold real numbers, got {array.dtype}; for text, dates and other labels, "
            "use ctw_jax.estimators"
        )
    return array.astype(np.float64, copy=False)


def features(name: str, values: Any, count: int | None, ranks: tuple[int, ...]) -> Any:
    """Checks that `values` is a row or a matrix of rows, as `ranks` allows, of `count` features."""
    array = numbers(name, values)
    if array.ndim not in ranks:
        forms = " or ".join(
            ("one row [features]", "a matrix [rows, features]")[r - 1] for r in ranks
        )
        raise ValueError(f"{name} must be {forms}, got shape {array.shape}")
    if count is not None and array.shape[-1] != count:
        raise ValueError(f"{name} has {array.shape[-1]} features, but the state has {count}")
    return array


def targets(target: Target, values: Any, shape: tuple[int, ...]) -> Any:
    """Checks that `values` has one target for each row, and that those not traced are in range."""
    array = numbers("y", values)
    if array.shape != shape:
        raise ValueError(f"y must have one target for each row, shape {shape}, got {array.shape}")
    if not isinstance(array, np.ndarray):
        return array
    for value in np.unique(array).tolist() if shape else [float(array)]:
        if value == value and not target.accepts(value):
            _refuse(target, value)
    return array


def readings(values: Any, dtype: np.dtype) -> Any:
    """Returns values `[..., n]` as pairs `[..., 2, n]` of their rounded values and the rest."""
    if not isinstance(values, np.ndarray):
        rounded = values.astype(dtype)
        return jnp.stack([rounded, jnp.nan_to_num(values - rounded).astype(dtype)], axis=-2)
    pairs = np.empty((*values.shape[:-1], 2, values.shape[-1]), dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        pairs[..., 0, :] = values
        pairs[..., 1, :] = values - pairs[..., 0, :]
    return pairs


def rows(x: Any, y: Any, dtype: np.dtype) -> Any:
    """Returns the readings of whole rows, with the target as the last column."""
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        return readings(np.concatenate([x, y[..., None]], axis=-1), dtype)
    return jnp.concatenate([readings(x, dtype), readings(y[..., None], dtype)], axis=-1)


def warn_if_coarse(y: Any, dtype: np.dtype) -> None:
    """Warns if predictions of the type `dtype` cannot tell the targets apart."""
    if not isinstance(y, np.ndarray) or not (known := y[np.isfinite(y)]).size:
        return
    low, level, high = np.quantile(known, [0.1, 0.5, 0.9])
    if abs(level) * np.finfo(dtype).eps > _COARSE * (high - low) > 0:
        warnings.warn(
            f"y varies by about {high - low:.3g} around {level:.3g}, which is too fine for "
            f"predictions in {dtype}: subtract that level from y, or use jax.enable_x64()",
            BadInputWarning,
            stacklevel=3,
        )


def _refuse(target: Target, value: float) -> None:
    if isinstance(target, Label):
        raise ValueError(
            f"y has the label {value:g}, but the labels of classifier({target.classes}) are whole "
            f"numbers from 0 to {target.classes - 1}, or NaN if they are not known"
        )
    message = f"y has {value}, and such rows are not learned from; use NaN for an unknown target"
    warnings.warn(message, BadInputWarning, stacklevel=4)
