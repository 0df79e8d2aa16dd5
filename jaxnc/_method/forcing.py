"""Step control: CG's forcing term and iteration limit, and the first α of a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.method import Method
from jaxnc._method.records import Direction, Directions, Line, Report, Truncation

CG_CAP = 10_000  # the Lanczos matrix is stored, so its length must not grow with n
# CG's limit grows quickly while the model holds, and shrinks slowly, since a restart wastes work.
_LEAST_LIMIT, _LIMIT_GROWTH = 4, 4
_GOOD_RATIO = 0.7  # the model holds if the actual reduction is this share of the predicted one
_FORCING_PER_ERROR = 3  # loosens the first choice of Eisenstat and Walker (1996)
_SHARE_OF_GTOL = 0.8  # CG need not take its residual any lower
_LEAST_FORCING = 10  # in eps; rounding keeps the residual above this
_RADIUS_GROWTH = 4
_WAIT_PER_ITERATION = 16  # so that failed attempts at CG take about an eighth of the work
_RATE_STEPS = 8  # the rate is a mean over about this many
_SLOPE_PER_REDUCTION = 1.8  # the tangent to a parabola falls twice as far as the parabola


class StepControl(NamedTuple):
    """What one step tells the next."""

    sigma: Array  # the latest α along a d
    radius: Array  # the tuned search's first trial along s is no longer than this
    cg_limit: Array  # on CG's iterations, in a step that uses CG
    model_error: Array  # how far the latest |g| was from CG's residual, relative to the |g| before
    wait: Array  # steps along s = −Mg, with no CG, before CG is tried again
    rate: Array  # the recent reduction of f for each gradient in such steps
    reduction: Array  # of the latest step if it was such a step, or else inf
    bb_step: Array  # Barzilai and Borwein's w'y / y'y for the latest step, which is at least 1/|H|


def first_control(dtype: Any, patience: int | None) -> StepControl:
    one, wait = jnp.ones((), dtype), patience or 0
    limit = jnp.int32(_LEAST_LIMIT + wait // _WAIT_PER_ITERATION)
    return StepControl(one, one, limit, one, jnp.int32(wait), one - 1, one * jnp.inf, one - 1)


def at_new_point(control: StepControl, size: Array) -> StepControl:
    """The control for a start or a new loss, at an x of this norm."""
    # The first trial stays close: far away, a loss may raise an error.
    radius, one = jnp.where(size > 10, size / 10, 1), jnp.ones_like(size)
    return control._replace(radius=radius, model_error=one, reduction=one * jnp.inf)


def truncation(
    method: Method,
    control: StepControl,
    accurate: Array,
    grad_norm: Array,
    nit: Array,
    gtol: Array | None,
    eps: float,
) -> Truncation:
    """The paper runs CG to its forcing term. Otherwise a model earns a long solve by holding."""
    eta = jnp.asarray(method.forcing(grad_norm, nit), grad_norm.dtype)
    if method.safeguards == "paper":
        return Truncation(jnp.int32(CG_CAP), eta, control.bb_step)
    by_limit = _LEAST_LIMIT / control.cg_limit.astype(grad_norm.dtype)
    eta = jnp.minimum(eta, jnp.minimum(by_limit, _FORCING_PER_ERROR * control.model_error))
    floor = 0 if gtol is None else _SHARE_OF_GTOL * gtol / grad_norm
    eta = jnp.maximum(jnp.maximum(eta, floor), _LEAST_FORCING * eps)
    return Truncation(
        jnp.where((control.wait > 0) & ~accurate, 0, control.cg_limit), eta, control.bb_step
    )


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
    alone, within_radius = found.iterations == 0, alpha_at(p, control.radius)
    # A self-scaled M errs on the large side. So −Mg is first tried as far as would reduce f by as
    # much as the last such step did, which is (3.60) of Nocedal and Wright.
    likely = _SLOPE_PER_REDUCTION * control.reduction / -p.slope
    along_s = jnp.minimum(jnp.where(alone & (likely > 0), jnp.minimum(likely, 1), 1), within_radius)
    along_s = jnp.where(related | (p.kind == Direction.CURVE), along_s, within_radius)
    along_s = jnp.where(related & alone, 1, along_s) if sized else along_s
    along_d = jnp.where(d_in_s > 0, jnp.minimum(d_in_s, control.radius), alpha)
    return jnp.where(p.kind == Direction.NEGATIVE_CURVATURE, along_d, along_s)


def updated(
    control: StepControl, report: Report, alternates: bool | None, bounded: bool
) -> StepControl:
    """The control after a pass.

    `alternates` is None unless M can step without CG. It then says whether negative curvature along
    such a step calls CG in at once.
    """
    found, search, line = report.found, report.search, report.line
    predicted = -(line.slope + line.curvature / 2)
    held = report.along_s & ~search.backtracked & (search.reduction > _GOOD_RATIO * predicted)
    comparable = (
        held & (search.alpha == 1) & (found.iterations > 0) & ~found.indefinite & found.finite
    )
    fall = report.grad_norm / report.old_grad_norm

    grown = jnp.minimum(_LIMIT_GROWTH * control.cg_limit, CG_CAP)
    grown = jnp.where(found.iterations >= control.cg_limit, grown, control.cg_limit)
    new = control._replace(
        radius=jnp.maximum(control.radius, _RADIUS_GROWTH * search.length),
        cg_limit=jnp.where(
            found.iterations > 0, jnp.where(held, grown, _halved(control)), control.cg_limit
        ),
        model_error=jnp.where(comparable, jnp.abs(fall - found.residual), 1),
    )
    if alternates is not None:
        new = _alternated(new, report, held, learned=alternates)
    if bounded:  # CG has done too much if the new face leaves more of g than CG left of the old
        oversolved = (found.iterations > 0) & (fall > 2 * found.residual)
        new = new._replace(cg_limit=jnp.where(oversolved, _halved(control), new.cg_limit))
    return vectors.select(report.counted, new, control)


def _alternated(control: StepControl, report: Report, held: Array, learned: bool) -> StepControl:
    """Whether the next step uses CG, or s = −Mg alone.

    CG is tried when its wait is over, or when the slope has steepened along a step. It keeps the
    run for as long as its model holds and it reduces f at least half as fast as M did alone.
    """
    reduction, steepened = (
        report.search.reduction,
        (report.search.slope <= report.line.slope) & learned,
    )
    rate = reduction / (report.half_cost // 2).astype(reduction.dtype)
    alone = control._replace(
        wait=jnp.where(steepened, 0, jnp.maximum(control.wait - 1, 0)),
        rate=control.rate + (rate - control.rate) / (_RATE_STEPS if learned else 1),
        reduction=reduction,
    )
    with_cg = control._replace(
        wait=jnp.where(
            held & (rate >= control.rate / 2), 0, _WAIT_PER_ITERATION * control.cg_limit
        ),
        # Where Newton's model beats Gauss-Newton's, the residuals are large, and stay so.
        rate=control.rate / 2 if learned else jnp.zeros_like(rate),
        reduction=jnp.full_like(reduction, jnp.inf),
    )
    return vectors.select(report.found.iterations > 0, with_cg, alone)


def with_bb_step(control: StepControl, w: Vector, y: Vector, counted: Array) -> StepControl:
    """w is the step, and y its change in g."""
    length = vectors.dot(w, y) / vectors.dot(y, y)
    usable = counted & (length > 0) & jnp.isfinite(length)
    return control._replace(bb_step=jnp.where(usable, length, control.bb_step))


def _halved(control: StepControl) -> Array:
    return jnp.maximum(control.cg_limit // 2, _LEAST_LIMIT)
