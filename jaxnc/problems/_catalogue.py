"""Look a problem up by name, and build it at a size."""

import dataclasses
import difflib
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxnc._tracing.squares import sum_of_squares
from jaxnc.problems import (
    _bounded,
    _burgers,
    _cute,
    _everyday,
    _large,
    _learning,
    _models,
    _small,
    _sparse,
)
from jaxnc.problems._definition import Definition

_SUITES = {
    "cute": _cute.SUITE,
    "small": _small.SUITE,
    "learning": _learning.SUITE,
    "tuning": _models.TUNING,
    "untuned": _models.UNTUNED,
    "large": _large.SUITE,
    "bounded": _bounded.SUITE,
    "sparse": _sparse.SUITE,
    "first-call": _everyday.SUITE,
}
_DEFINITIONS = {
    **{name: definition for suite in _SUITES.values() for name, definition in suite.items()},
    "burgers": _burgers.BURGERS,
    "burgers_residuals": _burgers.define_residuals(1500, width=16),
    "wide_network": _learning.WIDE_NETWORK,
}
_FOR_ACCELERATORS = {
    **_large.FOR_ACCELERATORS,
    "burgers_residuals": _burgers.define_residuals(10_000, width=32),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `fun(x, *args)` from `x0`, within `bounds` if there are any.

    Attributes:
        name: The name that `get` takes.
        fun: The objective. It computes in the precision of `x`.
        x0: The start, in JAX's default float dtype: an array, or a pytree of arrays.
        args: The problem's constant data, as a tuple of arrays.
        bounds: None, or `(lower, upper)` as `minimize` takes it.
    """

    name: str
    fun: Callable[..., jax.Array] = dataclasses.field(repr=False)
    x0: Any
    args: tuple[Any, ...] = dataclasses.field(repr=False)
    bounds: tuple[Any, Any] | None = dataclasses.field(default=None, repr=False)


def names(suite: str) -> list[str]:
    """Return the names of the problems in a suite. `help(jaxnc.problems)` lists the suites."""
    if suite not in _SUITES:
        raise ValueError(f"`suite` must be one of {list(_SUITES)}, not {suite!r}.")
    return list(_SUITES[suite])


def get(name: str, n: int | None = None, *, seed: int = 0, accelerator: bool = False) -> Problem:
    """Build a test problem.

    Args:
        name: The problem's name, from `names`, or one that belongs to no suite.
        n: The number of variables. None gives the standard size: for `"cute"`, the paper's.
        seed: Chooses the start of a problem that starts at random, and the points for Burgers.
        accelerator: Build the version for a GPU, which `"large"` and `"burgers_residuals"` have.

    Example:
        >>> problem = get("SROSENBR", n=4)
        >>> print(f"{problem.fun(problem.x0, *problem.args):.1f}")
        38.8
    """
    definition = _look_up(name)
    if accelerator:
        definition = _for_accelerator(name)
    n = definition.default_size if n is None else _valid_size(name, definition, n)
    if not _is_integer(seed) or seed < 0:
        raise ValueError(f"`seed` must be a non-negative integer, not {seed!r}.")
    rng = np.random.default_rng(seed)
    start, sample = definition.start(n, rng), definition.sample(rng.spawn(1)[0])
    x0, bounds = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (start, definition.bounds))
    return Problem(
        name=name,
        fun=_objective(definition.fun, definition.squares),
        x0=x0,
        args=jax.tree.map(jnp.asarray, (*definition.constants(n), *sample)),
        bounds=bounds,
    )


def _look_up(name: str) -> Definition:
    if name in _DEFINITIONS:
        return _DEFINITIONS[name]
    by_lower_case = {known.lower(): known for known in _DEFINITIONS}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        remedy = f"Did you mean {by_lower_case[close[0]]!r}?"
    else:
        remedy = f"The problems are {', '.join(_DEFINITIONS)}."
    raise ValueError(f"No problem has the name {name!r}. {remedy}")


def _for_accelerator(name: str) -> Definition:
    if name not in _FOR_ACCELERATORS:
        raise ValueError(
            f"{name} has no version for an accelerator. Leave `accelerator` out, or choose from "
            f"{', '.join(_FOR_ACCELERATORS)}."
        )
    return _FOR_ACCELERATORS[name]


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _valid_size(name: str, definition: Definition, n: int) -> int:
    if not _is_integer(n):
        raise TypeError(f"`n` must be an integer or None, not {n!r}.")
    n = int(n)
    if definition.sizes is None:
        start = definition.start(definition.default_size, np.random.default_rng(0))
        rule, nearest = "has one size only", [optax.tree.size(start)]
    else:
        rule, nearest = f"needs {definition.sizes.rule}", definition.sizes.nearest(n)
    if n not in nearest:
        choices = " or ".join(f"n={size}" for size in nearest)
        raise ValueError(f"{name} {rule}, so n={n} is not valid. Try {choices}.")
    return n


# Cached so that a problem built twice has the same `fun`, and so reuses its compiled solve.
@functools.cache
def _objective(fun: Callable[..., jax.Array], squares: bool) -> Callable[..., jax.Array]:
    return sum_of_squares(_in_precision_of_x(fun)) if squares else _in_precision_of_x(fun)


def _in_precision_of_x(fun: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Keep float64 constants from promoting a float32 x."""

    @functools.wraps(fun)
    def objective(x: Any, *args: Any) -> jax.Array:
        x, args = jax.tree.map(jnp.asarray, (x, args))
        dtype = jnp.result_type(*jax.tree.leaves(x), float)

        def cast(leaf: jax.Array) -> jax.Array:
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        return fun(x, *jax.tree.map(cast, args))

    return objective
