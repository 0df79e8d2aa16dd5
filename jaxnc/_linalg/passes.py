"""One Krylov run that yields both a Newton-type direction and one of negative curvature.

The first pass is CG. Where a Ritz vector is wanted, a second pass runs CG again on H − θI, with θ
just above the leftmost Ritz value. Its first pivot that is not positive then has the Ritz vector
for its direction. Both go through one copy of the loop, so that the product is compiled once.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, lanczos, tridiagonal, vectors
from jaxnc._linalg.backend import Packed, pack, together
from jaxnc._linalg.lanczos import Operator, Request, Run
from jaxnc._linalg.vectors import Vector

_RITZ_ACCURACY = 0.1  # the paper's "within 10%"
_SETTLED = 0.01
RITZ_ROUNDING = 4  # a Ritz value within this many eps |T| of zero has no sign


class Task(NamedTuple):
    """Solve (H + shift) s = b."""

    b: Vector
    preconditioned: Vector | None  # Mb
    limit: Array  # on the first pass's iterations
    max_products: Array  # on all products
    tolerance: Array  # on the residual, relative to b's in the norm of M
    relative_shift: Array  # the shift is this multiple of |T|, ...
    greatest_shift: Array  # ... but no more than this, if rounding allows
    absolute: Array  # the tolerance is not relative to b


class Outcome(NamedTuple):
    s: Vector
    s_curvature: Array  # s'Hs, kept only where negative pivots are summed
    residual: Array  # the norm of b − Hs, relative to that of b
    d: Vector  # of any length and sign
    d_curvature: Array  # d'Hd, if that is below −shift d'd, or else 0
    iterations: Array
    products: Array
    converged: Array
    settled: Array  # it ran to its limit, and its error is small by its own estimate
    indefinite: Array  # a pivot was not positive
    finite: Array  # every product was finite
    cut_short: Array  # `max_products` ended the run
    rows: Array  # of T, as far as there was room
    norm: Array  # a bound on |T|
    shift: Array


class _Review(NamedTuple):
    """What the latest look at T decided."""

    limit: Array  # of the next stretch
    past_pivots: Array
    fixed_shift: Array  # −θ in the second pass, and 0 in the first
    length: Array  # of the first pass
    ritz_value: Array
    unaffordable: Array  # the Ritz value is negative, but no products are left for a second pass


class _Carry(NamedTuple):
    run: Run
    review: Packed[_Review]
    goes_on: Array


def up_to_pivot(operator: Operator, task: Task, capacity: int) -> Outcome:
    """CG up to its first pivot that is not positive, whose direction is d. T has this capacity."""
    fresh = _started(operator, task, capacity)
    run = lanczos.advance(operator, fresh, _first_pass(task, fresh))
    outcome, now = _outcome(operator, task, fresh, run), run.scalars
    curvature = jnp.where(now.pivot < 0, now.pivot - outcome.shift * now.square, 0)
    return outcome._replace(d_curvature=curvature)


def with_ritz_vector(operator: Operator, task: Task, capacity: int) -> Outcome:
    """CG, and past a pivot that is not positive Lanczos. d is the leftmost Ritz vector (4.4)."""
    fresh = _started(operator, task, capacity)
    first, zero, no = _first_pass(task, fresh), jnp.zeros_like(task.tolerance), jnp.bool_(False)

    def one_stretch(carry: _Carry) -> _Carry:
        review = carry.review.open()
        second = review.fixed_shift > 0
        request = first._replace(
            limit=review.limit,
            tolerance=jnp.where(second, -1, first.tolerance),
            past_pivots=review.past_pivots,
            relative_shift=jnp.where(second, 0, task.relative_shift),
            fixed_shift=review.fixed_shift,
        )
        run = lanczos.advance(operator, carry.run, request)
        wanted = ((run.scalars.pivot <= 0) | review.past_pivots) & ~second
        look = functools.partial(_reviewed, operator, task, fresh)
        return backend.when(wanted, look, _Carry(run, carry.review, no))

    start = pack(_Review(first.limit, no, zero, jnp.int32(0), zero + jnp.nan, no))
    run, packed, _ = lax.while_loop(lambda c: c.goes_on, one_stretch, _Carry(fresh, start, ~no))
    outcome, now, review = _outcome(operator, task, fresh, run), run.scalars, packed.open()
    second = review.fixed_shift > 0
    reviewed = second | review.past_pivots
    return outcome._replace(
        d_curvature=jnp.where(second, now.pivot - review.fixed_shift * now.square, 0),
        iterations=jnp.where(second, review.length, now.length),
        products=jnp.where(second, review.length, 0) + now.length,
        converged=outcome.converged & ~reviewed,
        indefinite=outcome.indefinite | reviewed,
        cut_short=~second & (review.unaffordable | outcome.cut_short),
    )


def _started(operator: Operator, task: Task, capacity: int) -> Run:
    rows = jnp.zeros((capacity, 2), task.b[0].dtype)
    return lanczos.start(operator, task.b, task.preconditioned, rows)


def _first_pass(task: Task, fresh: Run) -> Request:
    return Request(
        limit=jnp.minimum(task.limit, task.max_products),
        tolerance=task.tolerance * jnp.where(task.absolute, 1, fresh.scalars.residual),
        past_pivots=False,
        relative_shift=task.relative_shift,
        greatest_shift=task.greatest_shift,
    )


def _outcome(operator: Operator, task: Task, fresh: Run, run: Run) -> Outcome:
    now = run.scalars
    solved = jnp.abs(now.residual) <= _first_pass(task, fresh).tolerance
    converged = (now.pivot > 0) & solved
    unfinished = (now.length < task.limit) & ~converged & ~lanczos.is_exhausted(now)
    return Outcome(
        s=run.s,
        s_curvature=now.s_curvature,
        residual=jnp.abs(now.residual) / fresh.scalars.residual,
        d=run.p,
        d_curvature=jnp.zeros_like(now.pivot),
        iterations=now.length,
        products=now.length,
        converged=converged,
        # What the last iterations added to b's estimates the error before them, in the norm of H
        # (Strakoš and Tichý, 2002).
        settled=(now.length >= task.limit)
        & (now.late_energy <= _SETTLED * vectors.dot(task.b, run.s)),
        indefinite=now.pivot <= 0,
        finite=~jnp.isnan(now.pivot),
        cut_short=unfinished & (now.length >= task.max_products),
        rows=run.rows,
        norm=now.norm,
        shift=lanczos.capped(task.relative_shift, task.greatest_shift, now.norm, operator.eps),
    )


def _reviewed(operator: Operator, task: Task, fresh: Run, carry: _Carry) -> _Carry:
    """After a stretch of the first pass: go on with it, begin the second pass, or finish."""
    run, now, before, eps = carry.run, carry.run.scalars, carry.review.open(), operator.eps
    length = now.length - jnp.isnan(now.pivot).astype(jnp.int32)
    value = tridiagonal.left_end(run.rows, length, now.norm, task.tolerance).value

    shift = lanczos.capped(task.relative_shift, task.greatest_shift, now.norm, eps)
    negative = value < -jnp.maximum(shift, RITZ_ROUNDING * eps * now.norm)
    settled = negative & (jnp.abs(value - before.ritz_value) <= _RITZ_ACCURACY * jnp.abs(value))
    extends = ~settled & (length < jnp.minimum(task.limit, task.max_products))
    extends &= (now.coupling > eps * now.norm) & (length == now.length)
    restarts = ~extends & negative & (2 * length <= task.max_products)
    review = _Review(
        limit=jnp.where(extends, length + 1, length),
        past_pivots=(before.past_pivots | extends) & ~restarts,
        fixed_shift=jnp.where(restarts, -value - 2 * eps * now.norm, 0),
        length=length,
        ritz_value=value,
        unaffordable=negative & ~restarts,
    )
    review, restarts, extends = together((review, restarts, extends))

    # With no residual, the second pass leaves s as it is.
    again = fresh.scalars._replace(
        s_curvature=now.s_curvature, residual=jnp.zeros_like(now.residual), norm=now.norm
    )
    scalars = vectors.select(restarts, again, now)
    q, z, tail = vectors.select(restarts, (fresh.q, fresh.z, fresh.tail), (run.q, run.z, run.tail))
    run = Run(q, z, tail, run.p, run.s, run.rows, pack(scalars))
    return _Carry(run, pack(review), extends | restarts)
