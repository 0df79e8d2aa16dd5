"""Conjugate gradients, written on the Lanczos recurrence.

The Lanczos vectors build the tridiagonal T (4.2). Factorising T + shift = LDL' on the way gives
CG's directions p and pivots p'Hp. A zero pivot therefore ends only CG's sum: the Lanczos
recurrence never divides by a pivot, and carries on.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import Packed, pack
from jaxnc._linalg.vectors import LinearMap, Scalar, Vector

ROUNDING_MULTIPLE = 32  # an eigenvalue of T is uncertain by this many eps |T|


class Scalars(NamedTuple):
    length: Array  # the products so far
    coupling: Array  # δ of (4.3): the latest off-diagonal entry of T
    reciprocal: Array  # of δ
    multiplier: Array  # the latest entry of L
    pivot: Array  # p'(H + shift)p; exactly 0 after a breakdown, NaN if the product was not finite
    square: Array  # p'p, or p' inverse(M) p where there is a preconditioner M
    term: Array  # the multiple of p that s took
    residual: Array  # CG's residual is this multiple of q
    s_curvature: Array  # s'Hs
    norm: Array  # a bound on |T|: three times its largest entry
    late_energy: Array  # the part of b's from the last quarter of the limit's iterations


class Run(NamedTuple):
    """The recurrence after some products."""

    q: Vector  # the next Lanczos vector
    z: Vector | None  # Mq
    tail: Vector  # the previous Lanczos vector times δ
    p: Vector  # the latest conjugate direction
    s: Vector  # CG's sum
    rows: Array  # T: each row's diagonal entry, and the off-diagonal entry that follows it
    packed: Packed[Scalars]

    @property
    def scalars(self) -> Scalars:
        return self.packed.open()


class Request(NamedTuple):
    """When to stop, and what to sum."""

    limit: Array  # on the length
    tolerance: Scalar  # on the residual, in the norm of M
    past_pivots: Array | bool  # ignore pivots and residual: go on to the limit
    relative_shift: Scalar = 0.0  # the shift is this multiple of |T| so far, `capped`, ...
    greatest_shift: Scalar = math.inf
    fixed_shift: Scalar = 0.0  # ... and this
    weights: Array | None = None  # sum these multiples of the Lanczos vectors, and not CG's terms


@dataclasses.dataclass(frozen=True)
class Operator:
    """A symmetric H, with an optional positive definite M that is close to its inverse."""

    matvec: LinearMap
    precondition: LinearMap | None
    eps: float
    negative_pivots: bool = False  # sum their terms too, with the sign reversed
    careful: bool = False  # normalise each Lanczos vector to the last bit

    def dot(self, x: Vector, y: Vector) -> Array:
        return vectors.plain_dot(x, y) if self.careful else vectors.dot(x, y)


def start(operator: Operator, b: Vector, preconditioned: Vector | None, rows: Array) -> Run:
    """Begin to solve Hs = b. `preconditioned` is Mb; `rows` is storage for T."""
    size = jnp.sqrt(operator.dot(b, preconditioned or b))
    zeros, zero = vectors.zeros_like(b), jnp.zeros_like(size)
    scalars = Scalars(jnp.int32(0), *[zero] * (len(Scalars._fields) - 1))
    packed = pack(scalars._replace(reciprocal=1 / size, pivot=zero + 1, residual=size))
    factor = packed.open().reciprocal
    z = preconditioned and vectors.scale(factor, preconditioned)
    return Run(vectors.scale(factor, b), z, zeros, zeros, zeros, rows, packed)


def is_exhausted(scalars: Scalars) -> Array:
    """Whether there is no next Lanczos vector."""
    return jnp.isnan(scalars.pivot) | ((scalars.length > 0) & (scalars.coupling == 0))


def capped(relative: Scalar, cap: Scalar, size: Array, eps: float) -> Array:
    """`relative` times the size of H, held under `cap` but not under the rounding error."""
    return jnp.minimum(relative * size, jnp.maximum(cap, ROUNDING_MULTIPLE * eps * size))


@jax.named_scope("lanczos")
def advance(operator: Operator, run: Run, request: Request) -> Run:
    """Iterate up to the limit, the tolerance, or a pivot that is not positive."""

    def goes_on(run: Run) -> Array:
        now = run.scalars
        solving = (now.pivot > 0) & (jnp.abs(now.residual) > request.tolerance)
        return (now.length < request.limit) & ~is_exhausted(now) & (solving | request.past_pivots)

    return lax.while_loop(goes_on, lambda run: _iterate(operator, run, request), run)


def _iterate(operator: Operator, run: Run, request: Request) -> Run:
    old, z = run.scalars, run.z or run.q
    w = vectors.sub(operator.matvec(z), run.tail)
    diagonal = operator.dot(z, w)
    w = vectors.axpy(-diagonal, run.q, w)
    preconditioned = operator.precondition(w) if operator.precondition else None
    dot = vectors.careful_dot if operator.careful else vectors.dot
    unit, reciprocal = _unit(jnp.abs(diagonal) + old.coupling)
    square = dot(vectors.scale(unit, w), vectors.scale(unit, preconditioned or w))

    new = _eliminate(operator, request, old, diagonal, jnp.sqrt(square) * reciprocal)
    packed = pack(new)
    new = packed.open()
    p = vectors.axpy(-new.multiplier, run.p, z)
    row = jnp.stack([diagonal, new.coupling])
    return Run(
        q=vectors.scale(new.reciprocal, w),
        z=preconditioned and vectors.scale(new.reciprocal, preconditioned),
        tail=vectors.scale(new.coupling, run.q),
        p=p,
        s=vectors.axpy(new.term, p, run.s),
        rows=lax.dynamic_update_index_in_dim(run.rows, row, old.length.astype("uint32"), 0),
        packed=packed,
    )


def _eliminate(
    operator: Operator, request: Request, old: Scalars, diagonal: Array, coupling: Array
) -> Scalars:
    """Take one more row of T into LDL'."""
    row_size = jnp.abs(diagonal) + coupling + old.coupling
    norm = jnp.maximum(old.norm, 3 * jnp.maximum(jnp.abs(diagonal), coupling))
    norm = jnp.where(jnp.isfinite(row_size), norm, old.norm)
    # A shift that grows with |T| only errs towards smaller pivots and a larger residual.
    shift = capped(request.relative_shift, request.greatest_shift, norm, operator.eps)
    multiplier = _ratio(old.coupling, old.pivot)
    pivot = diagonal + (shift + request.fixed_shift) - multiplier * old.coupling
    broke_down = (jnp.abs(pivot) <= operator.eps * row_size) | (old.pivot == 0)
    pivot = jnp.where(jnp.isfinite(row_size), jnp.where(broke_down, 0, pivot), jnp.nan)

    step = _ratio(old.residual, pivot)
    term = jnp.where(pivot > 0, step, -step if operator.negative_pivots else 0)
    s_curvature = old.s_curvature
    if operator.negative_pivots:
        s_curvature += jnp.where(term == 0, 0, term**2 * pivot)
    if request.weights is not None:
        multiplier = jnp.zeros_like(multiplier)
        term = lax.dynamic_index_in_dim(request.weights, old.length, keepdims=False)
    return Scalars(
        length=old.length + 1,
        coupling=coupling,
        reciprocal=1 / coupling,
        multiplier=multiplier,
        pivot=pivot,
        square=1 + multiplier**2 * old.square,
        term=term,
        residual=-coupling * step,
        s_curvature=s_curvature,
        norm=norm,
        late_energy=old.late_energy
        + jnp.where(4 * old.length >= 3 * request.limit, term * old.residual, 0),
    )


def _unit(size: Array) -> tuple[Array, Array]:
    """A power of two that keeps the square of `size` in range, and its reciprocal."""
    large = 2.0 ** (jnp.finfo(size.dtype).maxexp // 4)

    def power(sign: int) -> Array:
        unit = jnp.where(size > large, large ** (-2 * sign), jnp.ones_like(size))
        return jnp.where((size > 0) & (size < 1 / large), large ** (2 * sign), unit)

    return power(1), power(-1)


def _ratio(numerator: Scalar, pivot: Array) -> Array:
    """numerator / pivot, or 0 where CG has ended."""
    return jnp.where(jnp.abs(pivot) > 0, numerator / pivot, 0)
