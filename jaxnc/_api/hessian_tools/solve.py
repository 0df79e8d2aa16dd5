"""Linear systems with the Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._api import option_arrays
from jaxnc._api.hessian_tools import shared
from jaxnc._checks import is_traced
from jaxnc._linalg import symmlq
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout, PyTree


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

    Example:
        >>> u = inverse_hvp(lambda x: x[0] ** 2 - 2 * x[1] ** 2, jnp.zeros(2), jnp.ones(2))
        >>> print(f"{u[0]:.2f} {u[1]:.2f}")
        0.50 -0.25
    """
    layout, point, frozen = Layout.split(x, "x")
    shared.check_limits(tol, max_cost)
    staged = shared.stage_hessian(fun, layout, point, frozen, args, hvp, preconditioner)
    if isinstance(v, list | tuple) and jax.tree_util.treedef_is_leaf(layout.skeleton.structure):
        v = jnp.asarray(v)
    b = layout.flatten(v, "v", conjugate=True)
    tolerance = None if tol is None else option_arrays.scalar(tol, layout.dtype)
    objective = staged.objective
    if is_traced((staged.inputs, point)):
        objective = _with_new_rules(objective)
    solve = shared.compiled(_solve, objective)
    u = solve(staged.inputs, point, b, tolerance, shared.allowance(max_cost, point))
    return layout.merge_tangent(u, frozen)


def _with_new_rules(objective: Objective) -> Objective:
    """An earlier call's programs give the same products, but may not have the same derivatives."""
    programs = {"fun": objective.fun, "gradient": objective.gradient, "hvp": objective.hvp}
    new: dict[str, Any] = {name: p.with_new_rules or p for name, p in programs.items() if p}
    return dataclasses.replace(objective, **new)


def _solve(
    objective: Objective, inputs: Inputs, x: Vector, b: Vector, tol: Array | None, allowance: Array
) -> Vector:
    """inverse(H) b, or NaN. JAX differentiates and transposes it as the exact solve."""

    def solve(product: LinearMap, b: Vector) -> Vector:
        operator = operator_of(objective, inputs, x, product)
        return symmlq.solve(operator, b, tol, allowance)

    return lax.custom_linear_solve(objective.hessian(inputs, x), b, solve, symmetric=True)


def operator_of(objective: Objective, inputs: Inputs, x: Vector, product: LinearMap) -> Operator:
    """The product with its noise, and with the user's preconditioner if there is one."""
    apply = functools.partial(objective.precondition, *lax.stop_gradient((inputs, x)))
    precondition = None if objective.preconditioner is None else apply
    return Operator(product, precondition, shared.noise(objective))
