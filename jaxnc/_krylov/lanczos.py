"""Conjugate gradients, written on the Lanczos recurrence.

The Lanczos vectors build the tridiagonal T (4.2). Factorising T + shift = LDL' on the way gives
CG's directions p and pivots p'Hp. A zero pivot therefore ends only CG's sum: the Lanczos
recurrence never divides by a pivot, and carries on.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _tree
from jaxnc._tree import LinearMap, Scalar, Vector

ROUNDING_MULTIPLE = 32  # an eigenvalue of T is uncertain by this many eps |T|


class Run(NamedTuple):
    """The recurrence after `length` products."""

    length: Array
    q: Vector  # the next Lanczos vector
    z: Vector | None  # M q, where there is a preconditioner M
    tail: Vector  # the previous Lanczos vector times `coupling`
    coupling: Array  # δ of (4.3): the latest off-diagonal entry of T
    p: Vector  # the latest conjugate direction
    pivot: Array  # p'(H + shift)p; exactly 0 after a breakdown, NaN if the product was not finite
    residual: Array  # CG's residual is this multiple of q
    s: Vector  # CG's sum
    s_curvature: Array  # s'Hs
    shift: Array
    rows: Array  # T: each row's diagonal entry, and the off-diagonal entry that follows it


class Request(NamedTuple):
    """When to stop, and what to sum."""

    limit: Array  # on the length
    tolerance: Array  # on the residual
    past_pivots: Array  # ignore pivots and residual: go on to the limit
    relative_shift: Array  # the shift, as a multiple of |Hq| for the first q
    replay: Array  # sum `weights` times the Lanczos vectors, in place of CG's terms
    weights: Array
    greatest_shift: Scalar = math.inf


@dataclasses.dataclass(frozen=True)
class Operator:
    """A symmetric H, with an optional positive definite M that is close to its inverse."""

    matvec: LinearMap
    precondition: LinearMap | None
    eps: float
    negative_pivots: bool = False  # sum their terms too, with the sign reversed
    careful: bool = False  # normalise each Lanczos vector to the last bit


def start(b: Vector, preconditioned: Vector | None, rows: Array) -> Run:
    """Begin to solve Hs = b. `preconditioned` is Mb; `rows` is storage for T."""
    length = jnp.sqrt(_tree.plain_dot(b, preconditioned or b))
    zeros, zero = _tree.zeros_like(b), jnp.zeros_like(length)
    return Run(
        length=jnp.int32(0),
        q=_tree.scale(1 / length, b),
        z=preconditioned and _tree.scale(1 / length, preconditioned),
        tail=zeros,
        coupling=zero,
        p=zeros,
        pivot=zero + 1,
        residual=length,
        s=zeros,
        s_curvature=zero,
        shift=zero,
        rows=rows,
    )


def is_exhausted(run: Run) -> Array:
    """Whether there is no next Lanczos vector."""
    return jnp.isnan(run.pivot) | ((run.length > 0) & (run.coupling == 0))


def last_product(run: Run) -> Vector:
    """(H + shift)p, from the two latest Lanczos vectors."""
    return _tree.axpy(run.pivot / run.coupling, run.tail, _tree.scale(run.coupling, run.q))


def capped(relative: Scalar, cap: Scalar, size: Array, eps: float) -> Array:
    """`relative` times the size of H, held under `cap` but not under the rounding error."""
    return jnp.minimum(relative * size, jnp.maximum(cap, ROUNDING_MULTIPLE * eps * size))


def advance(operator: Operator, run: Run, request: Request) -> Run:
    """Iterate up to the limit, the tolerance, or a pivot that is not positive."""

    def goes_on(run: Run) -> Array:
        solving = (run.pivot > 0) & (jnp.abs(run.residual) > request.tolerance)
        return (run.length < request.limit) & ~is_exhausted(run) & (solving | request.past_pivots)

    return lax.while_loop(goes_on, lambda run: _iterate(operator, run, request), run)


def _iterate(operator: Operator, run: Run, request: Request) -> Run:
    z = run.z or run.q
    w = _tree.sub(operator.matvec(z), run.tail)
    diagonal = (_tree.plain_dot if operator.careful else _tree.dot)(z, w)
    w = _tree.axpy(-diagonal, run.q, w)
    preconditioned = operator.precondition(w) if operator.precondition else None
    dot = _tree.careful_dot if operator.careful else _tree.dot
    unit = _unit(jnp.abs(diagonal) + run.coupling)
    coupling = jnp.sqrt(dot(_tree.scale(unit, w), _tree.scale(unit, preconditioned or w))) / unit

    row_size = jnp.abs(diagonal) + coupling + run.coupling
    shift = capped(request.relative_shift, request.greatest_shift, row_size, operator.eps)
    shift = jnp.where(run.length == 0, shift, run.shift)
    multiplier = jnp.where(request.replay, 0, _ratio(run.coupling, run.pivot))
    pivot = diagonal + shift - multiplier * run.coupling
    broke_down = (jnp.abs(pivot) <= operator.eps * row_size) | (run.pivot == 0)
    pivot = jnp.where(jnp.isfinite(row_size), jnp.where(broke_down, 0, pivot), jnp.nan)

    p = _tree.axpy(-multiplier, run.p, z)
    step = _ratio(run.residual, pivot)
    term = jnp.where(pivot > 0, step, -step if operator.negative_pivots else 0)
    s_curvature = run.s_curvature
    if operator.negative_pivots:
        s_curvature += jnp.where(term == 0, 0, term**2 * pivot)
    weight = lax.dynamic_index_in_dim(request.weights, run.length.astype("uint32"), keepdims=False)
    row = jnp.stack([diagonal, coupling])
    return Run(
        length=run.length + 1,
        q=_tree.scale(1 / coupling, w),
        z=preconditioned and _tree.scale(1 / coupling, preconditioned),
        tail=_tree.scale(coupling, run.q),
        coupling=coupling,
        p=p,
        pivot=pivot,
        residual=-coupling * step,
        s=_tree.axpy(jnp.where(request.replay, weight, term), p, run.s),
        s_curvature=s_curvature,
        shift=shift,
        rows=lax.dynamic_update_index_in_dim(run.rows, row, run.length.astype("uint32"), 0),
    )


def _unit(size: Array) -> Array:
    """A power of two that keeps the square of `size` from underflow and overflow."""
    large = 2.0 ** (jnp.finfo(size.dtype).maxexp // 4)
    unit = jnp.where(size > large, large**-2, jnp.ones_like(size))
    return jnp.where((size > 0) & (size < 1 / large), large**2, unit)


def _ratio(numerator: Scalar, pivot: Array) -> Array:
    """numerator / pivot, or 0 where CG has ended."""
    return jnp.where(jnp.abs(pivot) > 0, numerator / pivot, 0)
