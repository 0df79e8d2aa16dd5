"""The Hessian's leftmost eigenpair and its inverse, from the solver's Lanczos recurrence."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc import _checks
from jaxnc._api import option_arrays
from jaxnc._linalg import eigenpair, symmlq, vectors
from jaxnc._linalg.eigenpair import Eigenpair
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._tracing.objective import Inputs, Objective, Staged, check_hvp, stage_objective
from jaxnc._tracing.parameters import Layout, PyTree, refuse_derivatives

_MOST_PRODUCTS = 100_000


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
    """
    layout, point, frozen = Layout.split(x, "x")
    staged = _stage(fun, layout, point, frozen, args, tol, max_cost, hvp, None)
    tolerance = _noise(staged.objective) ** 0.5 if tol is None else tol
    inputs, point = refuse_derivatives(
        (staged.inputs, point),
        "leftmost_eigenpair has no derivative. Apply jax.lax.stop_gradient to its x and args. "
        "The derivative of its value is that of v'Hv, with its vector v held fixed.",
    )
    pair = compiled(_leftmost, staged.objective)(
        inputs,
        point,
        option_arrays.scalar(tolerance, layout.dtype),
        _allowance(max_cost, point),
        option_arrays.key_data(key),
    )
    return dataclasses.replace(pair, vector=layout.merge_tangent(pair.vector, frozen))


def inverse_hvp(
    fun: Callable[..., Array],
    x: PyTree,
    v: PyTree,
    args: tuple[Any, ...] = (),
    *,
    tol: float | Array | None = None,
    max_cost: float | Array | None = None,
    hvp: str | Callable[..., PyTree] = "auto",
    preconditioner: Callable[..., PyTree] | None = None,
) -> PyTree:
    """Solve Hu = v, where H is the Hessian of `fun` at `x`. H may be indefinite.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x: Any pytree that `minimize` takes.
        v: A pytree like `x`. Its complex leaves follow the convention of `jax.grad`.
        args: A tuple, as for `minimize`.
        tol: The residual to reach, as a fraction of |v|. None is close to the precision.
        max_cost: A hard cap on the work, counted in gradients. None sets one from the size of `x`.
        hvp: As for `minimize`.
        preconditioner: None, or a function `apply(x, v, *args)` as for `minimize`.

    Returns:
        u, in the structure of `x`. It is all NaN if the system has no solution, if `max_cost` ran
        out, or if rounding leaves u with fewer than two digits (four in float64).
    """
    layout, point, frozen = Layout.split(x, "x")
    staged = _stage(fun, layout, point, frozen, args, tol, max_cost, hvp, preconditioner)
    if isinstance(v, list | tuple) and jax.tree_util.treedef_is_leaf(layout.skeleton.structure):
        v = jnp.asarray(v)
    b = layout.flatten(v, "v", conjugate=True)
    tolerance = None if tol is None else option_arrays.scalar(tol, layout.dtype)
    solve = compiled(solve_hessian, staged.objective)
    u = solve(staged.inputs, point, b, tolerance, _allowance(max_cost, point))
    return layout.merge_tangent(u, frozen)


@functools.lru_cache(maxsize=32)
def compiled(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function` under a jit of its own, so that leaving this cache frees the compiled code."""
    return jax.jit(functools.partial(function, *static))


def _stage(
    fun: Callable[..., Array],
    layout: Layout,
    x: Vector,
    frozen: list[Array],
    args: tuple[Any, ...],
    tol: Any,
    max_cost: Any,
    hvp: Any,
    preconditioner: Any,
) -> Staged:
    _checks.function("fun", fun, "(x, *args) that returns a scalar")
    if tol is not None:
        _checks.number("tol", tol, 0, below=1)
    if max_cost is not None:
        _checks.number("max_cost", max_cost, 3)  # a gradient and one product
    check_hvp(hvp)
    if preconditioner is not None:
        _checks.function("preconditioner", preconditioner, "apply(x, v, *args), or None")
    return stage_objective(fun, layout, x, frozen, args, hvp=hvp, preconditioner=preconditioner)


def _allowance(max_cost: Any, x: Vector) -> Any:
    """The most products. Rounding can make Lanczos need many times n of them."""
    if max_cost is None:
        return np.int32(min(1000 * vectors.size(x), _MOST_PRODUCTS))
    return option_arrays.count((max_cost - 1) / 2)


def _noise(objective: Objective) -> float:
    """The relative error of a product."""
    return objective.eps ** (2 / 3) if objective.hvp_name == "finite-difference" else objective.eps


def _leftmost(
    objective: Objective, inputs: Inputs, x: Vector, tol: Array, allowance: Array, key: Array
) -> Eigenpair:
    operator = Operator(objective.hessian(inputs, x), None, objective.eps)
    start = vectors.random_normal(key, jnp.int32(1), x)
    return eigenpair.leftmost(operator, start, tol, _noise(objective), allowance)


def solve_hessian(
    objective: Objective,
    inputs: Inputs,
    x: Vector,
    b: Vector,
    tol: Array | None = None,
    allowance: Array | None = None,
) -> Vector:
    """inverse(H) b, or NaN. JAX differentiates and transposes it as the exact solve."""
    noise, precondition = _noise(objective), None
    if objective.preconditioner is not None:
        precondition = functools.partial(objective.precondition, *lax.stop_gradient((inputs, x)))
    tolerance = noise**0.75 if tol is None else tol
    products = _allowance(None, x) if allowance is None else allowance

    def solve(matvec: LinearMap, b: Vector) -> Vector:
        return symmlq.solve(Operator(matvec, precondition, noise), b, tolerance, products)

    return lax.custom_linear_solve(objective.hessian(inputs, x), b, solve, symmetric=True)
