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

from jaxnc.problems import _burgers, _cute, _learning
from jaxnc.problems._definition import Definition

_SUITES = {"cute": _cute.SUITE, "learning": _learning.SUITE}
_DEFINITIONS = {
    **_cute.SUITE,
    **_learning.SUITE,
    "burgers": _burgers.BURGERS,
    "wide_network": _learning.WIDE_NETWORK,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `fun(x, *args)` from `x0`.

    Attributes:
        name: The name that `get` takes.
        fun: The objective. It computes in the precision of `x`.
        x0: The start, in JAX's default float dtype: a flat array, but for `"wide_network"` a list
            of layers.
        args: The problem's constant data, as a tuple of arrays.
    """

    name: str
    fun: Callable[..., jax.Array] = dataclasses.field(repr=False)
    x0: Any
    args: tuple[Any, ...] = dataclasses.field(repr=False)


def names(suite: str) -> list[str]:
    """Return the names of the problems in a suite: `"cute"` or `"learning"`."""
    if suite not in _SUITES:
        raise ValueError(f"`suite` must be one of {list(_SUITES)}, not {suite!r}.")
    return list(_SUITES[suite])


def get(name: str, n: int | None = None, *, seed: int = 0) -> Problem:
    """Build a test problem.

    Args:
        name: The problem's name, from `names`, or `"burgers"` or `"wide_network"`.
        n: The number of variables. None gives the standard size: for `"cute"`, the paper's.
        seed: Chooses the start of a problem that starts at random, and the points of `"burgers"`.

    Example:
        >>> problem = get("SROSENBR", n=4)
        >>> print(f"{problem.fun(problem.x0, *problem.args):.1f}")
        38.8
    """
    definition = _look_up(name)
    n = definition.default_size if n is None else _valid_size(name, definition, n)
    if not _is_integer(seed) or seed < 0:
        raise ValueError(f"`seed` must be a non-negative integer, not {seed!r}.")
    rng = np.random.default_rng(seed)
    start, sample = definition.start(n, rng), definition.sample(rng.spawn(1)[0])
    return Problem(
        name=name,
        fun=_in_precision_of_x(definition.fun),
        x0=jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start),
        args=jax.tree.map(jnp.asarray, (*definition.constants(n), *sample)),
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


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _valid_size(name: str, definition: Definition, n: int) -> int:
    if not _is_integer(n):
        raise TypeError(f"`n` must be an integer or None, not {n!r}.")
    n = int(n)
    if definition.sizes is None:
        rule, nearest = "has one size only", [definition.default_size]
    else:
        rule, nearest = f"needs {definition.sizes.rule}", definition.sizes.nearest(n)
    if n not in nearest:
        choices = " or ".join(f"n={size}" for size in nearest)
        raise ValueError(f"{name} {rule}, so n={n} is not valid. Try {choices}.")
    return n


# Cached so that a problem built twice has the same `fun`, and so reuses its compiled solve.
@functools.cache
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
