"""Saves and loads states. A file is a zip of `.npy` arrays; docs/checkpoints.md has its format."""

import json
import zipfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctw_jax import upgrades
from ctw_jax._numerics.pytrees import PyTree, path_name
from ctw_jax._support.files import PathLike, replacing
from ctw_jax.contexts.records import are_alike
from ctw_jax.contexts.table import with_copies, without_copies

_FORMAT, _VERSION, _HEADER = "ctw_jax", 1, "header.json"
# These fields only say how a state is nested in memory, so they are left out of an array's name.
_PACKING = frozenset(["memory", "strategy", "rows", "coins", "value"])


class CheckpointError(ValueError):
    """A file is not a whole checkpoint, or not one of the state that was asked for."""


def save(path: PathLike, state: PyTree, *, metadata: Any = None, compress: bool = False) -> None:
    """Writes the state of a learner, a model or an optimizer, or any pytree of states and arrays.

    The file is replaced atomically: if the writer dies, the old one is still whole.

    Args:
      path: the file to write.
      state: what to save.
      metadata: anything that JSON can hold, kept in the header. See `load_metadata`.
      compress: whether to deflate the file. That shrinks a state of mostly zeros, but is slower.
    """
    arrays = {name: _to_numpy(name, leaf) for name, leaf in _named(state).items()}
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "kinds": _kinds(state),
        "quantizers": _quantizers(state),
        "dtypes": {name: array.dtype.name for name, array in arrays.items()},
        "metadata": metadata,
    }
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1), method)
        for name, array in arrays.items():
            # .npy has no name for types such as bfloat16, so it holds their bits.
            native = array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, native, allow_pickle=False)


def load(path: PathLike, like: PyTree) -> PyTree:
    """Reads what `save` wrote. Learning goes on bit for bit as if it had never stopped.

    Args:
      path: the file to read.
      like: a state of the same learner and parameters, such as a fresh one from `init`. The
        result has its structure and its shardings.

    Returns:
      What was saved, in today's form if an earlier release saved it.

    Raises:
      CheckpointError: if the file is damaged, or does not fit `like`.
    """
    header, arrays = _read(path, with_arrays=True)
    if header["kinds"] != _kinds(like):
        found, wanted = (" and ".join(k) or "no learner" for k in (header["kinds"], _kinds(like)))
        raise CheckpointError(f"{path} holds a state of {found}, but like is of {wanted}")
    quantizers = _quantizers(like)  # They are no part of the pytree, so a copy of it lacks them.
    for stored, own in zip(header.get("quantizers", ()), quantizers, strict=False):
        for was, now in zip(stored, own, strict=False):
            if was and now and not are_alike(was, now):
                raise CheckpointError(
                    f"{path} was learned with another quantizer ({was}) than that of like ({now})"
                )
    try:
        state = upgrades.opened(like, arrays, upgrades.Form(_name, _named, _filled))
    except ValueError as error:
        raise CheckpointError(f"{path} does not fit like: {error}") from error
    likes = dict(jax.tree.leaves_with_path(like))
    state = jax.tree.map_with_path(lambda keys, leaf: _placed(leaf, likes.get(keys)), state)
    for loaded, records in zip(_states(state), quantizers, strict=True):
        if records:
            loaded.noting(records)
    return state


def load_metadata(path: PathLike) -> Any:
    """Reads only the header of what `save` wrote.

    Args:
      path: the file to read.

    Returns:
      The `metadata` that was given to `save`.
    """
    return _read(path, with_arrays=False)[0]["metadata"]


def _read(path: PathLike, *, with_arrays: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            archive, arrays = zipfile.ZipFile(file), {}
            header = json.loads(archive.read(_HEADER))
            readable = (header["format"], header["version"]) == (_FORMAT, _VERSION)
            for name, dtype in header["dtypes"].items() if readable and with_arrays else ():
                with archive.open(f"{name}.npy") as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name] = array.view(jnp.dtype(dtype))
        except Exception as error:  # Damage can raise anything, from zip, JSON or .npy.
            raise CheckpointError(
                f"{path} is truncated, damaged or not a ctw_jax checkpoint: {error}"
            ) from error
    if not readable:
        raise CheckpointError(
            f"{path} has format {header['format']} version {header['version']}, and this "
            f"release reads {_FORMAT} version {_VERSION}; upgrade ctw_jax"
        )
    return header, arrays


def _filled(like: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    """Undoes `_named`."""
    expected = _named(like)
    for name, leaf in expected.items():
        if name in arrays and not _fits(arrays[name], leaf):
            found, wanted = _type(arrays[name]), _type(leaf)
            raise ValueError(f"the file has {name} as {found}, but like has {wanted}")
    if odd := arrays.keys() ^ expected.keys():
        raise ValueError(f"only one of the file and like has {', '.join(sorted(odd))}")
    leaves = [_from_numpy(np.asarray(arrays[name]), leaf) for name, leaf in expected.items()]
    return with_copies(jax.tree.unflatten(jax.tree.structure(without_copies(like)), leaves))


def _name(path: tuple[Any, ...]) -> str:
    keys = tuple(key for key in path if getattr(key, "name", None) not in _PACKING)
    return path_name(keys)


def _named(state: PyTree) -> dict[str, Any]:
    """Returns the leaves to be stored, in order, under their names in the file."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(without_copies(state)):
        name = _name(path) or "array"
        while name in named:
            name += "'"
        named[name] = leaf
    return named


def _states(tree: PyTree) -> list[Any]:
    """Lists the states of learners, models and optimizers that are in the pytree."""

    def has_kind(node: Any) -> bool:
        return isinstance(getattr(node, "kind", None), str)

    return list(filter(has_kind, jax.tree.leaves(tree, is_leaf=has_kind)))


def _kinds(tree: PyTree) -> list[str]:
    return [state.kind for state in _states(tree)]


def _quantizers(tree: PyTree) -> list[tuple[str | None, ...]]:
    return [getattr(state, "quantizers", ()) for state in _states(tree)]


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _type(leaf: Any) -> str:
    if _is_key(leaf):
        leaf = jax.eval_shape(jax.random.key_data, leaf)
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return f"{leaf.dtype}{list(leaf.shape)}"


def _fits(array: np.ndarray, like: Any) -> bool:
    """Whether `array` can take the place of the leaf `like` with nothing lost.

    A Python number has no width. It fits a scalar array of its kind, and the other way round, so
    that a counter which starts as 0 and becomes an int32 under `jit` can be loaded either way.
    """
    if _type(array) == _type(like):
        return True
    if array.ndim or np.shape(like) or _is_key(like):
        return False
    if not hasattr(like, "dtype"):
        return type(array.item()) is type(like)
    was_python = array.dtype in (np.int64, np.float64) and array.dtype.kind == like.dtype.kind
    return was_python and array.astype(like.dtype).item() == array.item()


def _to_numpy(name: str, leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        raise ValueError(f"{name} of state is spread over several processes; save it with Orbax")
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    if array.dtype.kind in "OSU":
        raise TypeError(f"{name} of state is not an array of numbers: {leaf!r}")
    return array


def _from_numpy(array: np.ndarray, like: Any) -> Any:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    if not hasattr(like, "dtype"):
        return array.item()
    array = array.astype(like.dtype, copy=False)
    return array if isinstance(like, np.ndarray | np.generic) else jnp.asarray(array)


def _placed(leaf: Any, like: Any) -> Any:
    """Puts a loaded array on the devices of `like`, unless JAX is free to place that."""
    pinned = getattr(like, "sharding", None) is not None and getattr(like, "committed", True)
    return jax.device_put(leaf, like.sharding) if pinned else leaf
