"""What the Hessian's tools have in common: their checks, limits and staging."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnc import _checks
from jaxnc._api import option_arrays
from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.objective import Objective, Staged, check_hvp, stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc._tracing.squares import SumOfSquares

BATCH_SIZE = 32
MAX_BYTES = 2**32
# Up to this size, the whole matrix takes fewer products than an iteration usually does.
SMALL = 1024
NEAR = 0.1  # standard errors: a point that is this close to a minimum stands for it
_MOST_PRODUCTS = 100_000


@functools.lru_cache(maxsize=32)
def compiled(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function` under a jit of its own, so that leaving this cache frees the compiled code."""
    return jax.jit(functools.partial(function, *static))


def stage_hessian(
    fun: Callable[..., Array],
    layout: Layout,
    x: Vector,
    frozen: list[Array],
    args: tuple[Any, ...],
    hvp: Any,
    preconditioner: Any = None,
) -> Staged:
    _checks.function("fun", fun, "(x, *args) that returns a scalar")
    check_hvp(hvp)
    if preconditioner is not None:
        _checks.function("preconditioner", preconditioner, "apply(x, v, *args), or None")
    has_aux = isinstance(fun, SumOfSquares) and fun.has_aux
    return stage_objective(
        fun, layout, x, frozen, args, has_aux=has_aux, hvp=hvp, preconditioner=preconditioner
    )


def check_limits(tol: Any, max_cost: Any, products: int = 1) -> None:
    """`max_cost` must pay for a gradient and this many products."""
    if tol is not None:
        _checks.number("tol", tol, 0, below=1)
    if max_cost is not None:
        _checks.number("max_cost", max_cost, 1 + 2 * products)


def static_count(name: str, value: Any) -> int:
    """A positive integer that sets the shape of an array."""
    _checks.integer(name, value, 1)
    if _checks.is_traced(value):
        raise TypeError(f"{name} sets an array's shape, so it must be static under jax.jit.")
    return int(value)


def check_memory(what: str, numbers: int, layout: Layout, max_bytes: Any, remedy: str) -> None:
    _checks.number("max_bytes", max_bytes, 0)
    needed = numbers * layout.dtype.itemsize
    if needed > max_bytes:
        raise ValueError(
            f"{what} is too large: it needs about {needed / 2**30:,.3g} GiB, and max_bytes allows "
            f"{max_bytes / 2**30:,.3g} GiB. {remedy}, or raise max_bytes."
        )


def allowance(max_cost: Any, x: Vector) -> Any:
    """The most products. Rounding can make Lanczos need many times n of them."""
    if max_cost is None:
        return np.int32(min(1000 * vectors.size(x), _MOST_PRODUCTS))
    return option_arrays.count((max_cost - 1) / 2)


def no_derivative(tool: str) -> str:
    return f"{tool} has no derivative. Apply jax.lax.stop_gradient to its x and args."


def noise(objective: Objective) -> float:
    """The relative error of a product."""
    return objective.eps ** (2 / 3) if objective.hvp_name == "finite-difference" else objective.eps


def rounding(objective: Objective) -> float:
    """The share of |H| that is lost in the products, and in the algebra on blocks of them."""
    return max(8 * noise(objective), 64 * objective.eps)


def random_key(key_data: Array) -> Array:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")
