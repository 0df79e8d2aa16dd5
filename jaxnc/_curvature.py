"""The Hessian's leftmost eigenpair and its inverse, from the solver's Lanczos recurrence."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc import _checks, _tree
from jaxnc._krylov import lanczos, tridiagonal
from jaxnc._krylov.lanczos import Operator, Request, Run
from jaxnc._objective import HVP_MODES, Inputs, Objective, Staged, stage_objective
from jaxnc._parameters import Layout, PyTree, refuse_derivatives
from jaxnc._solver import _count, _key_data, _scalar
from jaxnc._tree import LinearMap, Vector

_LONGEST_CYCLE = 8192  # Lanczos steps before the eigensolver restarts
_ROUNDING_UNITS = 32  # of |H|: an eigenpair's residual need not be smaller
_MOST_PRODUCTS = 100_000
_REFINEMENTS = 4
_LEAST_REDUCTION = 1e-2  # of the residual, by each refinement


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Eigenpair:
    """What `leftmost_eigenpair` returns. It is a pytree.

    Attributes:
        value: v'Hv, which is never below the least eigenvalue.
        vector: The unit vector v, in the structure of `x`.
        residual: |Hv − value × v|₂. Some eigenvalue lies within this distance of `value`.
        converged: Whether the residual met the tolerance.
    """

    value: Array
    vector: PyTree
    residual: Array
    converged: Array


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
        inputs, point, _scalar(tolerance, layout.dtype), _allowance(max_cost, point), _key_data(key)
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
    tolerance = None if tol is None else _scalar(tol, layout.dtype)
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
    if not callable(hvp):
        _checks.one_of("hvp", hvp, ("auto", *HVP_MODES), "a function hvp(x, v, *args)")
    if preconditioner is not None:
        _checks.function("preconditioner", preconditioner, "apply(x, v, *args), or None")
    return stage_objective(fun, layout, x, frozen, args, hvp=hvp, preconditioner=preconditioner)


def _allowance(max_cost: Any, x: Vector) -> Any:
    """The most products. Rounding can make Lanczos need many times n of them."""
    if max_cost is None:
        return np.int32(min(1000 * _tree.size(x), _MOST_PRODUCTS))
    return _count((max_cost - 1) / 2)


def _noise(objective: Objective) -> float:
    """The relative error of a product."""
    return objective.eps ** (2 / 3) if objective.hvp_name == "finite-difference" else objective.eps


def _lanczos_to(limit: Array, weights: Array) -> Request:
    """The bare recurrence up to `limit`, summing `weights` times the Lanczos vectors."""
    zero, yes = jnp.zeros((), weights.dtype), jnp.bool_(True)
    return Request(
        limit=limit,
        tolerance=zero,
        past_pivots=yes,
        relative_shift=zero,
        replay=yes,
        weights=weights,
    )


class _Cycle(NamedTuple):
    """Lanczos from `pair.vector`, then the same again to sum the Ritz vector, which replaces it."""

    pair: Eigenpair
    run: Run
    limit: Array
    weights: Array
    summing: Array
    norm: Array  # a lower bound on |H|
    products: Array
    done: Array


def _leftmost(
    objective: Objective, inputs: Inputs, x: Vector, tol: Array, allowance: Array, key: Array
) -> Eigenpair:
    operator = Operator(objective.hessian(inputs, x), None, objective.eps)
    dtype, one, no = x[0].dtype, jnp.int32(1), jnp.bool_(False)

    def target(value: Array, norm: Array) -> Array:
        return jnp.maximum(tol * jnp.abs(value), _ROUNDING_UNITS * _noise(objective) * norm)

    # Both passes go through this one call, so that they round alike.
    def stretch(cycle: _Cycle) -> _Cycle:
        run = lanczos.advance(operator, cycle.run, _lanczos_to(cycle.limit, cycle.weights))
        products = cycle.products + run.length - cycle.run.length
        norm = jnp.maximum(cycle.norm, jnp.max(jnp.abs(run.rows)))
        # A maximum over a large array may drop a NaN.
        norm = jnp.where(jnp.isnan(run.pivot), jnp.nan, norm)
        # The first row of T holds the Rayleigh quotient and the true residual of the start.
        value, residual = run.rows[0]
        pair = Eigenpair(value, cycle.pair.vector, residual, residual <= target(value, norm))

        length = jnp.where(cycle.summing, 0, run.length)
        end = tridiagonal.left_end(run.rows, length, tol)
        weights = tridiagonal.leftmost_vector(run.rows, length, end)
        estimate = run.coupling * jnp.abs(weights[run.length - 1]) / _tree.norm([weights])
        # The cycle must be able to pay for its second pass, and for one product after that.
        longest = jnp.minimum((allowance - (products - length) - 1) // 2, _LONGEST_CYCLE)
        ripe = (2 * estimate <= target(end.value, norm)) | (length >= longest)
        sums = ~cycle.summing & (ripe | lanczos.is_exhausted(run))
        done = ~cycle.summing & (pair.converged | (longest < 2) | ~jnp.isfinite(norm))

        vector = _tree.select(cycle.summing, _unit(run.s), pair.vector)
        further = jnp.where(done, 0, jnp.minimum(length + 1 + length // 4, longest))
        return _Cycle(
            pair=dataclasses.replace(pair, vector=vector),
            run=_tree.select(cycle.summing | sums, lanczos.start(vector, None, run.rows), run),
            limit=jnp.where(cycle.summing, one, jnp.where(sums & ~done, length, further)),
            weights=jnp.where(sums, weights, 0),
            summing=sums,
            norm=norm,
            products=products,
            done=done,
        )

    vector = _unit(_tree.random_normal(key, one, x))
    zero, rows = jnp.zeros((), dtype), jnp.zeros((_LONGEST_CYCLE, 2), dtype)
    run = lanczos.start(vector, None, rows)
    first = _Cycle(Eigenpair(zero, vector, zero, no), run, one, rows[:, 0], no, zero, one - 1, no)
    last = lax.while_loop(lambda cycle: ~cycle.done, stretch, first)
    return dataclasses.replace(last.pair, converged=last.pair.converged & jnp.isfinite(last.norm))


def _unit(v: Vector) -> Vector:
    return _tree.scale(1 / _tree.norm(v), v)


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
        return _refined(Operator(matvec, precondition, noise), b, tolerance, products)

    return lax.custom_linear_solve(objective.hessian(inputs, x), b, solve, symmetric=True)


class _Refinement(NamedTuple):
    u: Vector
    residual: Vector
    rounds: Array
    allowance: Array
    solved: Array
    failed: Array


def _refined(operator: Operator, b: Vector, tol: Array | float, allowance: Array) -> Vector:
    """Solve, and solve again for the true residual, until that or the correction is small.

    Rounding keeps the residual of an ill-conditioned system above `tol`. The size of the
    correction then measures the error, and tells such a system from one with no solution.
    """
    size = _tree.wide_norm(b)
    b = [leaf / jnp.where(size == 0, 1, size) for leaf in b]
    accuracy = min(operator.eps**0.25, 1e-2)

    def refine(now: _Refinement) -> _Refinement:
        reduction = jnp.clip(tol / (2 * _tree.norm(now.residual)), operator.eps, _LEAST_REDUCTION)
        limit = jnp.where(now.solved | now.failed, 0, now.allowance - 1)
        correction, products, converged = _symmlq(operator, now.residual, reduction, limit)
        u = _tree.add(now.u, correction)
        residual = _tree.sub(b, operator.matvec(u))
        settled = converged & (_tree.wide_norm(correction) <= accuracy * _tree.wide_norm(u))
        solved = (_tree.norm(residual) <= tol) | (settled & (_tree.norm(residual) < 1))
        failed = ~converged | (now.rounds == _REFINEMENTS)
        allowance = now.allowance - products - 1
        return _Refinement(u, residual, now.rounds + 1, allowance, solved, failed | (allowance < 2))

    first = _Refinement(
        _tree.zeros_like(b), b, jnp.int32(0), allowance, size == 0, ~jnp.isfinite(size)
    )
    last = lax.while_loop(lambda now: ~now.solved & ~now.failed, refine, first)
    return _tree.scale(jnp.where(last.solved, size, jnp.nan), last.u)


class _Factors(NamedTuple):
    """T = LQ so far. L has three diagonals; ζ solves Lζ = |b| e₁; w is a rotated Lanczos vector."""

    run: Run
    u: Vector  # the sum of ζw over the finished columns
    w: Vector  # the last column, which awaits its rotation
    cos: Array
    sin: Array
    below: Array  # the next row's entry under the diagonal, before the rotation
    rest: Array  # the next row's right side, less its term two columns back
    zeta: Array
    sines: Array  # the product of all the sines
    square: Array  # (|T| |u| / |b|)²
    norm: Array  # a lower bound on |T|


def _symmlq(
    operator: Operator, b: Vector, reduction: Array, limit: Array
) -> tuple[Vector, Array, Array]:
    """CG's point for Hu = b, the number of products, and whether the residual fell as asked.

    The point is summed by the rotations of Paige and Saunders's SYMMLQ (1975). Unlike CG's own
    pivots, they stay stable where H is indefinite.
    """
    zero = jnp.zeros((), b[0].dtype)
    preconditioned = operator.precondition(b) if operator.precondition else None
    run = lanczos.start(b, preconditioned, jnp.zeros((1, 2), zero.dtype))
    size = run.residual

    def converged(now: _Factors) -> Array:
        return (now.run.length > 0) & (now.sines <= reduction * jnp.abs(now.cos))

    def goes_on(now: _Factors) -> Array:
        # Where there is no solution, u grows until its rounding errors are as large as b.
        bounded = operator.eps * jnp.sqrt(now.square) < 1
        return (now.run.length < limit) & bounded & ~converged(now)

    def step(now: _Factors) -> _Factors:
        cos, sin, z = now.cos, now.sin, now.run.z or now.run.q
        u = _tree.axpy(now.zeta * cos, now.w, _tree.axpy(now.zeta * sin, z, now.u))
        w = _tree.axpy(sin, now.w, _tree.scale(-cos, z))
        # With room for one row, T holds the latest.
        run = lanczos.advance(operator, now.run, _lanczos_to(now.run.length + 1, zero[None]))
        diagonal, coupling = run.rows[0]
        pivot = sin * now.below - cos * diagonal
        length = jnp.hypot(pivot, coupling)
        zeta = (now.rest - (cos * now.below + sin * diagonal) * now.zeta) / length
        norm = jnp.maximum(now.norm, length)
        return _Factors(
            run=run,
            u=u,
            w=w,
            cos=pivot / length,
            sin=coupling / length,
            below=-cos * coupling,
            rest=-sin * coupling * now.zeta,
            zeta=zeta,
            sines=now.sines * (coupling / length),
            square=now.square + (zeta * norm / size) ** 2,
            norm=norm,
        )

    zeros = _tree.zeros_like(b)
    first = _Factors(run, zeros, zeros, zero - 1, zero, zero, size, zero, zero + 1, zero, zero)
    last = lax.while_loop(goes_on, step, first)
    return _tree.axpy(last.zeta / last.cos, last.w, last.u), last.run.length, converged(last)
