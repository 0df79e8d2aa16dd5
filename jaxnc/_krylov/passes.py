"""One Krylov run that yields both a Newton-type direction and one of negative curvature.

The first pass is CG. Where a Ritz vector is wanted, a second pass reruns the recurrence to sum it,
and a third, of one product, measures its curvature. All three go through one copy of the loop,
so that the product is compiled once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _tree
from jaxnc._krylov import lanczos, tridiagonal
from jaxnc._krylov.lanczos import Operator, Request, Run
from jaxnc._tree import Vector

_RITZ_ACCURACY = 0.1


class Task(NamedTuple):
    b: Vector
    preconditioned: Vector | None  # Mb
    limit: Array  # on the first pass's iterations
    allowance: Array  # on all products
    tolerance: Array  # on the residual, relative to b
    probing: Array  # b is random: use no preconditioner, and bound the spectrum from below
    excused: Array  # a probe may overlook negative curvature up to this size


class Outcome(NamedTuple):
    s: Vector
    s_curvature: Array  # s'Hs, kept only where negative pivots are summed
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


class _Pass:
    SOLVE = 0
    SUM_RITZ_VECTOR = 1
    MEASURE = 2
    DONE = 3
    DONE_WITH_RITZ_VECTOR = 4


class _Carry(NamedTuple):
    stage: Array
    run: Run
    request: Request
    first_pass: "_FirstPass"


class _FirstPass(NamedTuple):
    """What the later passes would overwrite."""

    s: Vector
    s_curvature: Array
    first_curvature: Array
    length: Array
    spectrum: tridiagonal.LeftEnd


def probe_threshold(eps: float) -> float:
    """The probe's greatest ε, as a multiple of |H|. Curvature above −ε counts as zero."""
    return max(1.5e-8, lanczos.ROUNDING_MULTIPLE * eps)


def solve(operator: Operator, task: Task, capacity: int, ritz: bool, may_probe: bool) -> Outcome:
    """Run CG on Hs = b, and look for negative curvature.

    With `ritz`, and in a probe, d is the leftmost Ritz vector. Otherwise CG ends at its first
    pivot that is not positive, and d is that pivot's direction. `capacity` is the room for T.
    """
    dtype = task.b[0].dtype
    reviews = ritz or may_probe
    rows = jnp.zeros((capacity if reviews else 1, 2), dtype)
    run = lanczos.start(task.b, task.preconditioned, rows)
    tolerance = task.tolerance * run.residual
    request = Request(
        limit=jnp.minimum(task.limit, task.allowance),
        tolerance=tolerance,
        past_pivots=jnp.bool_(False),
        relative_shift=task.probing.astype(dtype) * probe_threshold(operator.eps),
        replay=jnp.bool_(False),
        weights=jnp.zeros(len(rows), dtype),
        greatest_shift=task.excused,
    )
    unknown = jnp.full((), jnp.nan, dtype)
    spectrum = tridiagonal.LeftEnd(unknown, unknown, unknown)
    carry = _Carry(jnp.int32(_Pass.SOLVE), run, request, _first_pass(run, spectrum))

    def one_stretch(carry: _Carry) -> _Carry:
        plain = task.probing | (carry.stage == _Pass.MEASURE)
        run = lanczos.advance(_unless(plain, operator), carry.run, carry.request)
        carry = carry._replace(run=run)
        if not reviews:
            return carry
        indefinite = (run.pivot <= 0) | carry.request.past_pivots
        wanted = (carry.stage < _Pass.MEASURE) & (run.length > 0)
        wanted &= task.probing | (ritz & indefinite)
        stage = carry.stage
        ending = jnp.where(stage == _Pass.MEASURE, _Pass.DONE_WITH_RITZ_VECTOR, _Pass.DONE)
        finished = carry._replace(stage=ending.astype(stage.dtype))
        return _tree.when(wanted, lambda c: _review(operator, task, c, stage), finished)

    if reviews:
        carry = lax.while_loop(lambda c: c.stage < _Pass.DONE, one_stretch, carry)
    else:
        carry = one_stretch(carry)

    run, request = carry.run, carry.request
    measured = carry.stage == _Pass.DONE_WITH_RITZ_VECTOR
    latest = _first_pass(run, carry.first_pass.spectrum)
    # The last pass has put s back in place.
    first = _tree.select(measured, carry.first_pass._replace(s=run.s), latest)
    converged = ~request.past_pivots & (run.pivot > 0) & (jnp.abs(run.residual) <= tolerance)
    from_pivot = ~task.probing & (not ritz)
    negative = _is_negative(first.spectrum, task, operator.eps)
    unfinished = (run.length < task.limit) & ~converged & ~lanczos.is_exhausted(run)
    return Outcome(
        s=first.s,
        s_curvature=first.s_curvature,
        first_curvature=first.first_curvature,
        d=run.p,
        d_curvature=jnp.where(measured | from_pivot, run.pivot, 0),
        d_product=lanczos.last_product(run),
        iterations=first.length,
        products=jnp.where(measured, 2 * first.length + 1, first.length),
        indefinite=request.past_pivots | (run.pivot <= 0),
        finite=~jnp.isnan(run.pivot),
        cut_short=~measured & (negative | (unfinished & (run.length >= task.allowance))),
        spectrum=first.spectrum,
    )


def _first_pass(run: Run, spectrum: tridiagonal.LeftEnd) -> _FirstPass:
    return _FirstPass(run.s, run.s_curvature, run.rows[0, 0], run.length, spectrum)


def _unless(plain: Array, operator: Operator) -> Operator:
    """The operator, without its preconditioner where `plain` holds."""
    if (precondition := operator.precondition) is None:
        return operator
    return dataclasses.replace(operator, precondition=lambda v: _tree.when(~plain, precondition, v))


def _is_negative(spectrum: tridiagonal.LeftEnd, task: Task, eps: float) -> Array:
    in_probe = lanczos.capped(probe_threshold(eps), task.excused, spectrum.norm, eps)
    return spectrum.value < -jnp.where(task.probing, in_probe, 4 * eps * spectrum.norm)


def _review(operator: Operator, task: Task, carry: _Carry, stage: Array) -> _Carry:
    """Between stretches: go on with the first pass, begin the next pass, or finish."""
    run, request = carry.run, carry.request
    solving = stage == _Pass.SOLVE
    length = jnp.where(solving, run.length - jnp.isnan(run.pivot).astype(jnp.int32), 0)
    spectrum = tridiagonal.left_end(run.rows, length, task.tolerance)

    negative = _is_negative(spectrum, task, operator.eps)
    change = jnp.abs(spectrum.value - carry.first_pass.spectrum.value)
    settled = negative & (change <= _RITZ_ACCURACY * jnp.abs(spectrum.value))
    most = jnp.minimum(task.limit, task.allowance)
    indefinite = (run.pivot <= 0) | request.past_pivots
    invariant = run.coupling <= operator.eps * spectrum.norm
    goes_on = (
        solving & indefinite & ~settled & (length < most) & ~invariant & (length == run.length)
    )
    sums = solving & ~goes_on & negative & (2 * length + 1 <= task.allowance)
    restarts = sums | ~solving

    # A probe judges its Ritz value over a longer stride, as it may creep through zero.
    stride = jnp.where(task.probing, 4 + length // 4, 1)
    # A probe's sum is soft only up to its first pivot that is not positive.
    s = _tree.select(task.probing & request.past_pivots, carry.first_pass.s, run.s)
    latest = _first_pass(run._replace(s=s), spectrum)
    first = lax.cond(solving, lambda: latest, lambda: carry.first_pass)

    def restart(run: Run) -> Run:
        b, preconditioned, s = lax.cond(
            solving,
            lambda: (task.b, task.preconditioned, _tree.zeros_like(run.s)),
            lambda: (run.s, task.preconditioned and run.s, first.s),
        )
        fresh = lanczos.start(b, preconditioned, run.rows)
        return fresh._replace(s=s, residual=jnp.zeros_like(fresh.residual))

    # A probe's sum is (H + εI)⁻¹b, so it leans towards H's null space. If H gave no sum, b serves.
    size = _tree.largest(s)
    soft = _tree.select((size > 0) & jnp.isfinite(size), _tree.scale(1 / size, s), task.b)
    run = run._replace(p=_tree.select(task.probing & ~goes_on, soft, run.p))
    request = request._replace(
        limit=jnp.where(goes_on, jnp.minimum(length + stride, most), jnp.maximum(length, 1)),
        past_pivots=request.past_pivots | goes_on | restarts,
        relative_shift=jnp.zeros_like(request.relative_shift),
        replay=sums,
        weights=tridiagonal.leftmost_vector(run.rows, jnp.where(sums, length, 0), spectrum),
    )
    stage = jnp.where(restarts, stage + 1, jnp.where(goes_on, stage, jnp.int32(_Pass.DONE)))
    return _Carry(stage, _tree.when(restarts, restart, run), request, first)


def skipped(s: Vector, cut_short: Array) -> Outcome:
    """The outcome of no iteration, with `s` in place of CG's sum."""
    zero, none = jnp.zeros((), s[0].dtype), jnp.int32(0)
    no = jnp.bool_(False)
    spectrum = tridiagonal.LeftEnd(*[zero + jnp.nan] * 3)
    return Outcome(s, zero, zero, s, zero, s, none, none, no, ~no, cut_short, spectrum)
