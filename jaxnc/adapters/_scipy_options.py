"""SciPy's arguments and options, checked and put in the solver's terms."""

import math
from typing import Any

import numpy as np

from jaxnc import _checks
from jaxnc._api.solver import DEFAULT_MAX_STEPS
from jaxnc._optional import require

_optimize = require("scipy.optimize", "scipy")


def refuse_constraints(constraints: Any) -> None:
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        raise ValueError(
            'jaxnc minimises without constraints, other than bounds. Use method="trust-constr".'
        )


def checked_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each entry, from either of SciPy's forms."""
    sides: list[Any]
    try:
        if bounds is None:
            sides = [None, None]
        elif isinstance(bounds, _optimize.Bounds):
            sides = [bounds.lb, bounds.ub]
        else:
            sides = list(zip(*bounds, strict=True))
        below, above = sides
        lower, upper = _side(below, -np.inf, size), _side(above, np.inf, size)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or a sequence of (min, max) pairs, with one "
            f"for each of the {size} entries of x0."
        ) from error
    if (crossed := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = np.argmax(crossed)
        raise ValueError(
            f"bounds leave no room for x0[{i}], which must lie from {lower[i]} to {upper[i]}. "
            "Give min <= max, and None for no bound."
        )
    return lower, upper


def _side(entries: Any, absent: float, size: int) -> np.ndarray:
    listed = entries if np.iterable(entries) else [entries]
    numbers = [absent if entry is None else np.asarray(entry).item() for entry in listed]
    return np.array(np.broadcast_to(np.array(numbers, float), size))


def checked_start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(x0)
    if x0.ndim != 1 or x0.size == 0 or np.iscomplexobj(x0):
        raise ValueError(
            f"x0 must be a real vector with entries, but it is {x0.dtype} of shape {x0.shape}. "
            "jaxnc.minimize takes other shapes and complex numbers."
        )
    return x0.astype(np.float64)


def max_steps(maxiter: Any) -> int:
    """SciPy's methods take 1e4, inf and negative numbers too."""
    if maxiter is None:
        return DEFAULT_MAX_STEPS
    _checks.number("maxiter", maxiter, -math.inf)
    return int(np.clip(maxiter, 0, np.iinfo(np.int32).max))


def check_step(name: str, step: Any, x0: np.ndarray) -> None:
    """The step of a gradient by differences."""
    if step is not None and not (np.shape(step) in ((), x0.shape) and np.min(step) > 0):
        raise ValueError(f"{name} must be a positive number, or one for each entry of x0.")
