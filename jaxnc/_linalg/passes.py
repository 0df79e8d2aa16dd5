"""One Krylov run that yields both a Newton-type direction and one of negative curvature.

The first pass is CG. Where a Ritz vector is wanted, a second pass runs CG again on H − θI, with θ
just above the leftmost Ritz value. Its first pivot that is not positive then has the Ritz vector
for its direction. Both go through one copy of the loop, so that the product is compiled once.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import lanczos, tridiagonal, vectors
from jaxnc._linalg.backend import Packed, pack, together
from jaxnc._linalg.lanczos import Operator, Request, Run
from jaxnc._linalg.vectors import Vector

_RITZ_ACCURACY = 0.1


class Task(NamedTuple):
    b: Vector
    preconditioned: Vector | None  # Mb
    limit: Array  # on the first pass's iterations
    allowance: Array  # on all products
    tolerance: Array  # on the residual: absolute in a probe, and otherwise relative to b
    probing: Array  # b is random and M is the identity: bound the spectrum from below
    excused: Array  # a probe may overlook negative curvature up to this size


class Outcome(NamedTuple):
    s: Vector
    s_curvature: Array  # s'Hs, kept only where negative pivots are summed
    residual: Array  # the norm of b − Hs, relative to that of b
    first_curvature: Array  # the Rayleigh quotient of the first direction
    d: Vector  # of any length and sign; after a probe that found none, a soft random direction
    d_curvature: Array  # d'Hd; d is meaningful only where this is negative
    d_product: Vector  # Hd, where d is CG's last direction and its pivot is positive
    iterations: Array
    products: Array
    indefinite: Array  # a pivot was not positive
    finite: Array  # every product was finite
    cut_short: Array  # the allowance ended the run
    spectrum: tridiagonal.LeftEnd  # meaningful only for a probe


class _Review(NamedTuple):
    """What the latest look at T decided."""

    limit: Array  # of the next stretch
    past_pivots: Array
    fixed_shift: Array  # −θ in the second pass, and 0 in the first
    length: Array  # of the first pass
    spectrum: tridiagonal.LeftEnd

    @property
    def second_pass(self) -> Array:
        return self.fixed_shift > 0


class _Carry(NamedTuple):
    run: Run
    review: Packed[_Review]
    goes_on: Array


def probe_threshold(eps: float) -> float:
    """The probe's greatest ε, as a multiple of |H|. Curvature above −ε counts as zero."""
    return max(1.5e-8, lanczos.ROUNDING_MULTIPLE * eps)


def solve(operator: Operator, task: Task, capacity: int, ritz: bool, may_probe: bool) -> Outcome:
    """Run CG on Hs = b, and look for negative curvature.

    With `ritz`, and in a probe, d is the leftmost Ritz vector. Otherwise CG ends at its first
    pivot that is not positive, and d is that pivot's direction. `capacity` is the room for T.
    """
    dtype, reviews = task.b[0].dtype, ritz or may_probe
    rows = jnp.zeros((capacity if reviews else 1, 2), dtype)
    run = lanczos.start(operator, task.b, task.preconditioned, rows)
    size = run.scalars.residual
    tolerance = task.tolerance * jnp.where(task.probing, 1, size)
    zero, no = jnp.zeros((), dtype), jnp.bool_(False)
    most = jnp.minimum(task.limit, task.allowance)
    carry = _Carry(run, pack(_Review(most, no, zero, jnp.int32(0), _no_spectrum(dtype))), ~no)

    def one_stretch(carry: _Carry) -> _Carry:
        review = carry.review.open()
        shifted = task.probing & ~review.second_pass
        request = Request(
            limit=review.limit,
            tolerance=jnp.where(review.second_pass, -1, tolerance),
            past_pivots=review.past_pivots,
            relative_shift=shifted.astype(dtype) * probe_threshold(operator.eps),
            greatest_shift=task.excused,
            fixed_shift=review.fixed_shift,
        )
        carry = _Carry(lanczos.advance(operator, carry.run, request), carry.review, no)
        if not reviews:
            return carry
        now = carry.run.scalars
        wanted = task.probing | (ritz & ((now.pivot <= 0) | review.past_pivots))
        wanted &= ~review.second_pass & (now.length > 0)
        return vectors.when(wanted, functools.partial(_reviewed, operator, task, run), carry)

    carry = (
        lax.while_loop(lambda c: c.goes_on, one_stretch, carry) if reviews else one_stretch(carry)
    )

    run, now, review = carry.run, carry.run.scalars, carry.review.open()
    second, from_pivot = review.second_pass, ~task.probing & (not ritz)
    converged = ~review.past_pivots & (now.pivot > 0) & (jnp.abs(now.residual) <= tolerance)
    negative = review.spectrum.value < -_threshold(task, review.spectrum.norm, operator.eps)
    unfinished = (now.length < task.limit) & ~converged & ~lanczos.is_exhausted(now)
    return Outcome(
        s=run.s,
        s_curvature=now.s_curvature,
        residual=jnp.abs(now.residual) / size,
        first_curvature=run.rows[0, 0],
        d=run.p,
        d_curvature=jnp.where(second | from_pivot, now.pivot - review.fixed_shift * now.square, 0),
        d_product=lanczos.last_product(run),
        iterations=jnp.where(second, review.length, now.length),
        products=jnp.where(second, review.length, 0) + now.length,
        indefinite=second | review.past_pivots | (now.pivot <= 0),
        finite=~jnp.isnan(now.pivot),
        cut_short=~second & (negative | (unfinished & (now.length >= task.allowance))),
        spectrum=review.spectrum,
    )


def _threshold(task: Task, norm: Array, eps: float) -> Array:
    """A Ritz value counts as negative when it is below zero by more than this."""
    in_probe = lanczos.capped(probe_threshold(eps), task.excused, norm, eps)
    return jnp.where(task.probing, in_probe, 4 * eps * norm)


def _reviewed(operator: Operator, task: Task, fresh: Run, carry: _Carry) -> _Carry:
    """After a stretch of the first pass: go on with it, begin the second pass, or finish."""
    run, now, before, eps = carry.run, carry.run.scalars, carry.review.open(), operator.eps
    length = now.length - jnp.isnan(now.pivot).astype(jnp.int32)
    spectrum = tridiagonal.left_end(
        run.rows, length, now.norm, task.tolerance / fresh.scalars.residual
    )

    threshold = _threshold(task, now.norm, eps)
    negative = spectrum.value < -threshold
    change = jnp.abs(spectrum.value - before.spectrum.value)
    settled = negative & (change <= _RITZ_ACCURACY * jnp.abs(spectrum.value))
    certified = task.probing & (spectrum.bound >= -threshold)
    most = jnp.minimum(task.limit, task.allowance)
    extends = ((now.pivot <= 0) | before.past_pivots) & ~settled & ~certified & (length < most)
    extends &= (now.coupling > eps * now.norm) & (length == now.length)
    restarts = ~extends & negative & (2 * length <= task.allowance)
    # A probe judges its Ritz value over a longer stride, as it may creep through zero.
    stride = jnp.where(task.probing, 4 + length // 4, 1)
    review = _Review(
        limit=jnp.where(extends, jnp.minimum(length + stride, most), length),
        past_pivots=(before.past_pivots | extends) & ~restarts,
        fixed_shift=jnp.where(restarts, -spectrum.value - 2 * eps * now.norm, 0),
        length=length,
        spectrum=spectrum,
    )
    review, restarts, extends = together((review, restarts, extends))

    # With no residual, s stays as it is. A probe's is soft only up to a pivot that is not positive.
    scalars = vectors.select(restarts, fresh.scalars._replace(s_curvature=now.s_curvature), now)
    scalars = scalars._replace(
        residual=jnp.where(restarts | (task.probing & extends), 0, now.residual)
    )
    # A probe's sum is (H + εI)⁻¹b, so it leans towards H's null space. If H gave no sum, b serves.
    size = vectors.largest(run.s)
    soft = vectors.select((size > 0) & jnp.isfinite(size), vectors.scale(1 / size, run.s), task.b)
    p = vectors.select(restarts | (task.probing & ~extends), soft, run.p)
    q, z, tail = vectors.select(restarts, (fresh.q, fresh.z, fresh.tail), (run.q, run.z, run.tail))
    run = Run(q, z, tail, p, run.s, run.rows, pack(scalars))
    return _Carry(run, pack(review), extends | restarts)


def _no_spectrum(dtype: jnp.dtype) -> tridiagonal.LeftEnd:
    return tridiagonal.LeftEnd(*[jnp.full((), jnp.nan, dtype)] * 3)


def skipped(s: Vector, cut_short: Array) -> Outcome:
    """The outcome of no iteration, with `s` in place of CG's sum."""
    zero, none, no = jnp.zeros((), s[0].dtype), jnp.int32(0), jnp.bool_(False)
    return Outcome(
        s=s,
        s_curvature=zero,
        residual=zero + 1,
        first_curvature=zero,
        d=s,
        d_curvature=zero,
        d_product=s,
        iterations=none,
        products=none,
        indefinite=no,
        finite=~no,
        cut_short=cut_short,
        spectrum=_no_spectrum(zero.dtype),
    )
