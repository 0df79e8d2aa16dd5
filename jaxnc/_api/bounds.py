"""`bounds=`, checked and laid out as two vectors."""

import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnc._checks import is_array, is_traced
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.parameters import Layout, PyTree

Bounds = Any  # (lower, upper), [lower, upper], or a `scipy.optimize.Bounds`

_NO_BOUND = (-np.inf, np.inf)
# For two parameters, tuple(zip(*pairs)) would be as ambiguous as the pairs.
_FOR_PAIRS = "For SciPy's pairs, write bounds=scipy.optimize.Bounds(*zip(*pairs))."


class Sides(NamedTuple):
    """Bounds that came by name, and so are never SciPy's pairs."""

    lower: PyTree
    upper: PyTree


def check_form(bounds: Any) -> None:
    is_sequence = isinstance(bounds, tuple | list)
    if not (bounds is None or _is_scipys(bounds) or (is_sequence and len(bounds) == 2)):
        raise TypeError(
            "bounds must be a tuple (lower, upper), such as (0, None), or a scipy.optimize.Bounds, "
            f"but it is a {type(bounds).__name__}"
            + (f" of {len(bounds)}" if is_sequence else "")
            + ". For SciPy's list of pairs, write bounds=tuple(zip(*pairs))."
        )


def as_vectors(bounds: Bounds, layout: Layout, x: Vector) -> tuple[Vector, Vector]:
    """Each side with an entry for each entry of x, and with its sharding."""
    skeleton = layout.skeleton
    places = skeleton.structure.unflatten(range(len(skeleton.leaves)))
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]
    is_row = type(places) in (list, tuple) and all(isinstance(place, int) for place in places)
    is_row = is_row and layout.shapes == ((),) * len(places)  # of scalars, and so like a vector
    if layout.space.size == 2 and (is_row or (isinstance(places, int) and layout.shapes != ((),))):
        _check_not_pairs(bounds)
    given = [_by_entry(side, places) if is_row else side for side in _sides(bounds)]
    sides = [_leaves(side, places, which) for which, side in enumerate(given)]
    types, pieces = iter(zip(layout.shapes, layout.dtypes, strict=True)), []
    for name, static, *pair in zip(names, skeleton.leaves, *sides, strict=True):
        if static is None:
            pieces += _pieces(f"x0{name}", pair, *next(types))
    lower, upper = (
        [
            jnp.zeros_like(u) + side.astype(u.dtype)
            for u, side in zip(x, layout.space.join(side), strict=True)
        ]
        for side in zip(*pieces, strict=True)
    )
    return lower, upper


def _is_scipys(bounds: Any) -> bool:
    return isinstance(bounds, getattr(sys.modules.get("scipy.optimize"), "Bounds", ()))


def _sides(bounds: Bounds) -> Any:
    if not _is_scipys(bounds):
        return bounds
    # SciPy holds one number as an array of one entry, and None in an array of objects.
    sides = np.asarray(bounds.lb), np.asarray(bounds.ub)
    return [s.item() if s.size == 1 else s.tolist() if s.dtype == object else s for s in sides]


def _by_entry(side: PyTree, places: Any) -> PyTree:
    """An array or any sequence may bound a list or tuple of scalars, entry by entry."""
    is_row = type(side) in (list, tuple) or (is_array(side) and side.shape == (len(places),))
    return type(places)(side) if is_row else side


def _check_not_pairs(bounds: Bounds) -> None:
    """For two parameters, SciPy's (min, max) of each has the shape of (lower, upper)."""
    if type(bounds) not in (tuple, list) or not all(map(_is_pair, bounds)):
        return
    sides = [(_filled(low, 0), _filled(high, 1)) for low, high in zip(*bounds, strict=True)]
    pairs = [(_filled(low, 0), _filled(high, 1)) for low, high in bounds]
    agree = all(map(_is_same, sum(sides, ()), sum(pairs, ())))
    fixes_both = all(_is_same(*pair) for pair in pairs)
    if agree or fixes_both or any(_surely(_has_no_room, *pair) for pair in (*sides, *pairs)):
        return
    raise TypeError(
        f"For two parameters, bounds={bounds!r} could be (lower, upper), or SciPy's (min, max) of "
        "each parameter. For (lower, upper), write two arrays, as in (np.array(lower), "
        f"np.array(upper)), with np.inf for None. {_FOR_PAIRS}"
    )


def _filled(entry: Any, which: int) -> Any:
    return entry if is_traced(entry) else np.float64(_NO_BOUND[which] if entry is None else entry)


def _is_same(a: Any, b: Any) -> bool:
    return a is b or _surely(np.equal, a, b)


def _has_no_room(lower: Any, upper: Any) -> Any:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _is_pair(side: Any) -> bool:
    return type(side) in (tuple, list) and len(side) == 2 and all(map(_is_bound, side))


def _is_bound(entry: Any) -> bool:
    is_scalar = is_array(entry) and entry.shape == () and not jnp.iscomplexobj(entry)
    return entry is None or isinstance(entry, numbers.Real) or is_scalar


def _leaves(side: PyTree, places: PyTree, which: int) -> list[Any]:
    """One entry of the side for each leaf of x0."""
    if isinstance(side, list | tuple) and isinstance(places, int):
        side = jax.tree.map(
            lambda entry: _NO_BOUND[which] if entry is None else entry, side, is_leaf=_is_none
        )
        side = jnp.asarray(side) if is_traced(side) else np.asarray(side)
    prefix: Any
    given, prefix = jax.tree.flatten(side, is_leaf=_is_none)
    try:
        subtrees = prefix.flatten_up_to(places)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"bounds[{which}] must have the structure of x0, {jax.tree.structure(places)}, where "
            f"None, a number or an array may stand for a subtree. But it has {prefix}: {error}"
        ) from error
    pairs = zip(given, subtrees, strict=True)
    return [entry for entry, subtree in pairs for _ in jax.tree.leaves(subtree)]


def _is_none(entry: Any) -> bool:
    return entry is None


def _pieces(name: str, pair: list[Any], shape: tuple[int, ...], dtype: Any) -> list[list[Any]]:
    """The two bounds of each piece of the vector that this leaf of x0 has."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        return []
    real = jnp.finfo(dtype).dtype
    lower, upper = (_checked(name, which, side, shape) for which, side in enumerate(pair))
    if _surely(_has_no_room, lower, upper):
        raise ValueError(
            f"bounds leave no room for {name}: its lower bound must be at most its upper bound, "
            "and neither may shut out every number. Write bounds=(lower, upper)."
            + (f" {_FOR_PAIRS}" if shape == (2,) else "")
        )
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    if is_complex and (
        is_traced((lower, upper))
        or _surely(lambda a, b: (a > -np.inf) | (b < np.inf), lower, upper)
    ):
        raise TypeError(
            f"bounds cannot apply to {name}, which is complex. Give it None on both sides, or hold "
            "its real and imaginary parts as real leaves."
        )
    piece = [jnp.broadcast_to(jnp.asarray(side).astype(real), shape) for side in (lower, upper)]
    return [piece] * (1 + is_complex)


def _checked(name: str, which: int, side: Any, shape: tuple[int, ...]) -> Any:
    label = f"bounds[{which}] for {name}"
    side = _NO_BOUND[which] if side is None else side
    if not (isinstance(side, numbers.Real) or (is_array(side) and not jnp.iscomplexobj(side))):
        raise TypeError(f"{label} must be None, a real number or a real array, but it is {side!r}.")
    if np.ndim(side) > len(shape) or any(
        given not in (1, wanted)
        for given, wanted in zip(np.shape(side)[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{label} has shape {np.shape(side)}, which does not broadcast to {shape}."
        )
    side = side if isinstance(side, jax.Array) else np.array(side, float)
    if _surely(lambda a: a != a, side):
        raise ValueError(f"{label} holds a NaN. For no bound, write None or an infinity.")
    return side


def _surely(test: Callable[..., Any], *sides: Any) -> bool:
    """Whether the sides are known now, and some entry passes the test."""
    with jax.ensure_compile_time_eval():
        return not is_traced(sides) and bool(test(*sides).any())
