"""Step control: CG's forcing term and iteration limit, and the first α of a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.method import Method
from jaxnc._method.records import Direction, Directions, Line, Report

CG_CAP = 10_000  # the Lanczos matrix is stored, so its length must not grow with n
# CG's limit grows quickly while the model holds, and shrinks slowly, since a restart wastes work.
_LEAST_LIMIT, _LIMIT_GROWTH = 4, 4
_GOOD_RATIO = 0.7  # the model holds if the actual reduction is this share of the predicted one
_FORCING_PER_ERROR = 3  # loosens the first choice of Eisenstat and Walker (1996)
_SHARE_OF_GTOL = 0.8  # CG need not take its residual any lower
_LEAST_FORCING = 10  # in eps; rounding keeps the residual above this
_RADIUS_GROWTH = 4
_WAIT_PER_ITERATION = 16  # so that failed turns of Newton's step take about an eighth of the work
_WAIT_FOR_SCALING = 200  # iterations of CG; bad scaling may be why it takes so many
_RATE_STEPS = 8  # the rate is a mean over about this many
_SLOPE_PER_REDUCTION = 1.8  # the tangent to a parabola falls twice as far as the parabola


class StepControl(NamedTuple):
    """What one step tells the next."""

    sigma: Array  # the latest α along a d
    radius: Array  # the tuned search's first trial along s is no longer than this
    cg_limit: Array  # on CG's iterations, in a truncated Newton step
    model_error: Array  # how far the latest |g| was from CG's residual, relative to the |g| before
    wait: Array  # the steps, or iterations of CG, before `verify` has its turn
    rate: Array  # the recent reduction of f for each gradient, in steps along s = −Mg
    reduction: Array  # of the latest step if it was such a step, or else inf
    bb_step: Array  # Barzilai and Borwein's w'y / y'y for the latest step, which is at least 1/|H|


def first_control(dtype: Any, patience: int | None) -> StepControl:
    one, wait = jnp.ones((), dtype), jnp.int32(patience or _WAIT_FOR_SCALING)
    limit = jnp.int32(_LEAST_LIMIT + (patience or 0) // _WAIT_PER_ITERATION)
    return StepControl(one, one, limit, one, wait, one - 1, one * jnp.inf, one - 1)


def at_new_point(control: StepControl, size: Array) -> StepControl:
    """The control for a start or a new loss, at an x of this norm."""
    # The first trial stays close: far away, a loss may raise an error.
    radius, one = jnp.where(size > 10, size / 10, 1), jnp.ones_like(size)
    return control._replace(radius=radius, model_error=one, reduction=one * jnp.inf)


def truncation(
    method: Method, control: StepControl, grad_norm: Array, nit: Array, gtol: Any, eps: float
) -> tuple[Array, Array]:
    """The limit on CG's iterations, and its forcing term η: the residual, relative to |g|.

    The paper runs CG to its forcing term. Otherwise a model earns a long solve by holding.
    """
    eta = jnp.asarray(method.forcing(grad_norm, nit), grad_norm.dtype)
    if method.safeguards == "paper":
        return jnp.int32(CG_CAP), eta
    by_limit = _LEAST_LIMIT / control.cg_limit.astype(grad_norm.dtype)
    eta = jnp.minimum(eta, jnp.minimum(by_limit, _FORCING_PER_ERROR * control.model_error))
    floor = 0 if gtol is None else _SHARE_OF_GTOL * gtol / grad_norm
    return control.cg_limit, jnp.maximum(jnp.maximum(eta, floor), _LEAST_FORCING * eps)


def first_alpha(
    alpha_at: Callable[[Line, Array], Array],
    sized: bool,
    alpha: Array,
    control: StepControl,
    p: Line,
    found: Directions,
    related: Array,
    d_in_s: Array,
) -> Array:
    """The tuned search's first trial, in place of the paper's `alpha`.

    The preconditioner's own steps are tried whole if they are `sized`.
    """
    without_cg, within_radius = found.iterations == 0, alpha_at(p, control.radius)
    # A self-scaled M errs on the large side. So −Mg is first tried as far as would reduce f by as
    # much as the last such step did, which is (3.60) of Nocedal and Wright.
    likely = _SLOPE_PER_REDUCTION * control.reduction / -p.slope
    along_s = jnp.where(without_cg & (likely > 0), jnp.minimum(likely, 1), 1)
    along_s = jnp.minimum(along_s, within_radius)
    along_s = jnp.where(related | (p.kind == Direction.CURVE), along_s, within_radius)
    along_s = jnp.where(related & without_cg, 1, along_s) if sized else along_s
    along_d = jnp.where(d_in_s > 0, jnp.minimum(d_in_s, control.radius), alpha)
    return jnp.where(p.kind == Direction.NEGATIVE_CURVATURE, along_d, along_s)


def updated(
    control: StepControl,
    report: Report,
    worth_more_cg: Array,
    uses_cg: bool,
    by_metric: bool,
    sized: bool,
    bounded: bool,
) -> StepControl:
    """The control after a step. The descent's own steps are along −Mg if it goes `by_metric`."""
    found, search, line = report.found, report.search, report.line
    predicted = -(line.slope + line.curvature / 2)
    held = report.along_s & ~search.backtracked & (search.reduction > _GOOD_RATIO * predicted)
    held &= report.moves
    new = control._replace(radius=jnp.maximum(control.radius, _RADIUS_GROWTH * search.length))
    if uses_cg:
        new = vectors.select(
            found.iterations > 0, _after_cg(new, report, held, worth_more_cg, bounded), new
        )

    # `verify` keeps its turn while its model holds, and its steps have what the descent's lack.
    better, wait = found.badly_scaled, _WAIT_PER_ITERATION * new.cg_limit
    if by_metric:
        rate = search.reduction / jnp.maximum(report.half_cost // 2, 1).astype(new.rate.dtype)
        better = rate >= control.rate / 2
        # Where Newton's model beats Gauss-Newton's, the residuals are large, and stay so.
        own = rate if sized else control.rate + (rate - control.rate) / _RATE_STEPS
        new = new._replace(
            rate=jnp.where(report.offered, 0 if sized else control.rate / 2, own),
            reduction=jnp.where(report.offered, jnp.inf, search.reduction),
        )
    else:
        wait = jnp.maximum(wait, _WAIT_FOR_SCALING)
    left = control.wait - jnp.maximum(found.iterations, 1)
    return new._replace(wait=jnp.where(report.offered, jnp.where(held & better, 0, wait), left))


def _after_cg(
    control: StepControl, report: Report, held: Array, worth_more_cg: Array, bounded: bool
) -> StepControl:
    found, limit, fall = report.found, control.cg_limit, report.grad_norm / report.old_grad_norm
    grows = (found.iterations >= limit) & (report.search.reduction > worth_more_cg)
    grown = jnp.where(grows, jnp.minimum(_LIMIT_GROWTH * limit, CG_CAP), limit)
    comparable = held & (report.search.alpha == 1) & (found.residual < jnp.inf)
    if bounded:  # CG has done too much if the new face leaves more of g than CG left of the old
        held &= fall <= 2 * found.residual
    return control._replace(
        cg_limit=jnp.where(held, grown, jnp.maximum(limit // 2, _LEAST_LIMIT)),
        model_error=jnp.where(comparable, jnp.abs(fall - found.residual), 1),
    )


def with_bb_step(control: StepControl, w: Vector, y: Vector) -> StepControl:
    """w is the step, and y its change in g."""
    length = vectors.dot(w, y) / vectors.dot(y, y)
    usable = (length > 0) & jnp.isfinite(length)
    return control._replace(bb_step=jnp.where(usable, length, control.bb_step))
