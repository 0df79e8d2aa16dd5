"""A symmetric system that may be indefinite, solved on the Lanczos recurrence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import lanczos, vectors
from jaxnc._linalg.lanczos import Operator, Request, Run
from jaxnc._linalg.vectors import Vector

_REFINEMENTS = 4
_LEAST_REDUCTION = 1e-2  # of the residual, by each refinement


class _Refinement(NamedTuple):
    u: Vector
    residual: Vector
    rounds: Array
    allowance: Array
    solved: Array
    failed: Array


def solve(operator: Operator, b: Vector, tol: Array | None, allowance: Array) -> Vector:
    """Solve, and solve again for the true residual, until that or the correction is small.

    Rounding keeps the residual of an ill-conditioned system above `tol`. The size of the
    correction then measures the error, and tells such a system from one with no solution.
    A `tol` of None is close to the precision.
    """
    target = operator.eps**0.75 if tol is None else tol
    size = vectors.wide_norm(b)
    b = [leaf / jnp.where(size == 0, 1, size) for leaf in b]
    accuracy = min(operator.eps**0.25, 1e-2)

    def refine(now: _Refinement) -> _Refinement:
        wanted = target / (2 * vectors.norm(now.residual))
        reduction = jnp.clip(wanted, operator.eps, _LEAST_REDUCTION)
        limit = jnp.where(now.solved | now.failed, 0, now.allowance - 1)
        correction, products, converged = _symmlq(operator, now.residual, reduction, limit)
        u = vectors.add(now.u, correction)
        residual = vectors.sub(b, operator.matvec(u))
        settled = converged & (vectors.wide_norm(correction) <= accuracy * vectors.wide_norm(u))
        solved = (vectors.norm(residual) <= target) | (settled & (vectors.norm(residual) < 1))
        failed = ~converged | (now.rounds == _REFINEMENTS)
        allowance = now.allowance - products - 1
        return _Refinement(u, residual, now.rounds + 1, allowance, solved, failed | (allowance < 2))

    first = _Refinement(
        vectors.zeros_like(b), b, jnp.int32(0), allowance, size == 0, ~jnp.isfinite(size)
    )
    last = lax.while_loop(lambda now: ~now.solved & ~now.failed, refine, first)
    return vectors.scale(jnp.where(last.solved, size, jnp.nan), last.u)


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
    run = lanczos.start(operator, b, preconditioned, jnp.zeros((1, 2), zero.dtype))
    size = run.scalars.residual

    def converged(now: _Factors) -> Array:
        return (now.run.scalars.length > 0) & (now.sines <= reduction * jnp.abs(now.cos))

    def goes_on(now: _Factors) -> Array:
        # Where there is no solution, u grows until its rounding errors are as large as b.
        bounded = operator.eps * jnp.sqrt(now.square) < 1
        return (now.run.scalars.length < limit) & bounded & ~converged(now)

    def step(now: _Factors) -> _Factors:
        cos, sin, z = now.cos, now.sin, now.run.z or now.run.q
        u = vectors.axpy(now.zeta * cos, now.w, vectors.axpy(now.zeta * sin, z, now.u))
        w = vectors.axpy(sin, now.w, vectors.scale(-cos, z))
        # With room for one row, T holds the latest.
        run = lanczos.advance(
            operator, now.run, Request(now.run.scalars.length + 1, 0, past_pivots=True)
        )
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

    zeros = vectors.zeros_like(b)
    first = _Factors(run, zeros, zeros, zero - 1, zero, zero, size, zero, zero + 1, zero, zero)
    last = lax.while_loop(goes_on, step, first)
    return (
        vectors.axpy(last.zeta / last.cos, last.w, last.u),
        last.run.scalars.length,
        converged(last),
    )
