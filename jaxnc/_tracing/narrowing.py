"""Refuses 64-bit data that would lose their meaning in 32 bits, which JAX takes without x64."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnc._checks import is_array, is_traced
from jaxnc._tracing import closures

_SINGLE = np.finfo(np.float32)
_LARGEST_ERROR = 1e-3  # of the spread
_NOISE = 256 * np.finfo(np.float64).eps  # entries that agree so closely are meant to be equal


def check(tree: Any, name: str, floats: bool = True) -> None:
    """Raise if the cast would spoil a leaf. Without `floats`, only integers are tested."""
    if _x64_is_on():
        return
    for index, leaf in enumerate(jax.tree.leaves(tree)):
        is_on_host = isinstance(leaf, np.ndarray | np.generic | float | complex)
        if is_on_host and (harm := _harm(np.asarray(leaf), floats)):
            path, _ = jax.tree.leaves_with_path(tree)[index]
            raise _refusal(name + jax.tree_util.keystr(path), np.asarray(leaf), harm)


def check_closure(function: Any, constants: Callable[[], list[Any]]) -> None:
    """The same for arrays that a function closes over, if they are among its trace's `constants`.

    A trace holds them narrowed already. The function may also subtract an offset first, in NumPy.
    """
    if _x64_is_on():
        return
    for name, array in closures.arrays_of(function):
        if harm := _harm(array, floats=True):
            with np.errstate(over="ignore"):
                narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            known = (c for c in constants() if is_array(c) and not is_traced(c))
            alike = (c for c in known if (c.size, c.dtype) == (array.size, narrowed.dtype))
            if any(np.array_equal(np.ravel(c), narrowed.ravel(), equal_nan=True) for c in alike):
                raise _refusal(f"{name}, which fun closes over,", array, harm)


def _x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _refusal(name: str, array: np.ndarray, harm: str) -> ValueError:
    return ValueError(
        f"{name} is {array.dtype}, which JAX narrows to 32 bits while x64 is off, but {harm}. Turn "
        'x64 on at the start, with jax.config.update("jax_enable_x64", True), or subtract an '
        "offset or change the units in NumPy first. To accept the loss, cast it beforehand."
    )


def _harm(array: np.ndarray, floats: bool) -> str | None:
    if array.size == 0:
        return None
    if array.dtype in (np.int64, np.uint64):
        limits = np.iinfo(np.int32 if array.dtype == np.int64 else np.uint32)
        ends = [end for end in (array.min(), array.max()) if not limits.min <= end <= limits.max]
        return f"its value {ends[0]} does not fit in {limits.dtype}" if ends else None
    if floats and array.dtype == np.complex128:
        # One part may be mere rounding beside the other, so they are judged together.
        return _harm_to_floats(np.stack([array.real, array.imag], axis=-1).reshape(-1, 2), (0,))
    if floats and array.dtype == np.float64:
        # Each variable may be a column or a row.
        return _harm_to_floats(array, (0, -1)[: array.ndim])
    return None


def _harm_to_floats(array: np.ndarray, axes: tuple[int, ...]) -> str | None:
    low, high = float(array.min()), float(array.max())
    if not np.isfinite([low, high]).all():
        array = np.where(np.isfinite(array), array, np.nan)
        low, high = np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)
    size = max(-low, high)
    if size > float(_SINGLE.max) or 0 < size < float(_SINGLE.tiny):
        return f"a value of size {size:.3g} does not fit in float32"
    if array.ndim == 1 and _LARGEST_ERROR * (high - low) > _SINGLE.eps * size:
        return None
    harms = (_harm_to_spread(np.moveaxis(array, axis, 0)) for axis in axes)
    return next(filter(None, harms), None)


def _harm_to_spread(array: np.ndarray) -> str | None:
    """Compare each column's rounding with its spread."""
    columns = array.reshape(len(array), -1)
    # A few rows show that most columns vary enough, which spares a pass over large data.
    few = columns[:: max(len(columns) // 3, 1)]
    if (_LARGEST_ERROR * np.ptp(few, axis=0) >= _SINGLE.eps * np.abs(few[0])).all():
        return None
    low, high = np.fmin.reduce(columns), np.fmax.reduce(columns)
    size, spread = np.nan_to_num(np.maximum(-low, high)), np.nan_to_num(high - low)
    suspects = np.flatnonzero(
        (spread > _NOISE * size) & (_LARGEST_ERROR * spread < _SINGLE.eps * size)
    )
    if not suspects.size:
        return None
    # A column may be flat beside others of its size that vary, as at the edge of an image.
    order = np.argsort(-size)
    peers = np.searchsorted(-size[order], -size[suspects] / 2, side="right")
    widest = np.maximum.accumulate(spread[order])[peers - 1]
    chosen = columns[:, suspects]
    error = np.fmax.reduce(np.abs(chosen - chosen.astype(np.float32)))
    for i in np.flatnonzero(error > _LARGEST_ERROR * widest):
        return (
            f"float32 would move values near {size[suspects[i]]:.3g} by up to {error[i]:.3g}, "
            f"where their spread is only {spread[suspects[i]]:.3g}"
        )
    return None
