"""The least eigenpair of the Hessian, in the memory of a few vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnc._api import option_arrays
from jaxnc._api.hessian_tools import shared
from jaxnc._linalg import eigenpair, vectors
from jaxnc._linalg.eigenpair import Eigenpair
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout, PyTree, refuse_derivatives


def leftmost_eigenpair(
    fun: Callable[..., Array],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    tol: float | Array | None = None,
    max_cost: float | Array | None = None,
    key: Array | None = None,
    hvp: str | Callable[..., PyTree] = "auto",
) -> Eigenpair:
    """The least eigenvalue of the Hessian H of `fun` at `x`, and its eigenvector.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x: Any pytree that `minimize` takes.
        args: A tuple, as for `minimize`.
        tol: The run converges at a residual of `tol` × |value|, or at the rounding level of H.
            None is the square root of the precision.
        max_cost: A hard cap on the work, counted in gradients. None sets one from the size of `x`.
        key: The PRNG key for the starting vector. None is a fixed key, so runs repeat.
        hvp: As for `minimize`.

    Returns:
        `.value`, `.vector`, `.residual` and `.converged`. They have no derivatives.

    Example:
        >>> pair = leftmost_eigenpair(lambda x: x[0] * x[1], jnp.zeros(2))
        >>> print(pair.converged, f"{pair.value:.3f}")
        True -1.000
    """
    layout, point, frozen = Layout.split(x, "x")
    shared.check_limits(tol, max_cost)
    staged = shared.stage_hessian(fun, layout, point, frozen, args, hvp)
    tolerance = shared.noise(staged.objective) ** 0.5 if tol is None else tol
    inputs, point = refuse_derivatives(
        (staged.inputs, point),
        shared.no_derivative("leftmost_eigenpair")
        + " The derivative of its value is that of v'Hv, with its vector v held fixed.",
    )
    pair = shared.compiled(_leftmost, staged.objective)(
        inputs,
        point,
        option_arrays.scalar(tolerance, layout.dtype),
        shared.allowance(max_cost, point),
        option_arrays.key_data(key),
    )
    return dataclasses.replace(pair, vector=layout.merge_tangent(pair.vector, frozen))


def _leftmost(
    objective: Objective, inputs: Inputs, x: Vector, tol: Array, allowance: Array, key: Array
) -> Eigenpair:
    operator = Operator(objective.hessian(inputs, x), None, objective.eps)
    start = vectors.random_normal(key, jnp.int32(1), x)
    return eigenpair.leftmost(operator, start, tol, shared.noise(objective), allowance)
