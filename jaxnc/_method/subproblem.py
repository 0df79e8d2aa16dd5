"""What each phase asks of the Krylov run: its matrix, its right-hand side and its effort."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import passes, vectors
from jaxnc._linalg.backend import Packed, pack
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method import termination
from jaxnc._method.carry import Iterate, Limits, Plan
from jaxnc._method.memory import CG_CAP, earned_tolerance
from jaxnc._method.termination import Phase
from jaxnc._tracing.derivatives import difference_step
from jaxnc._tracing.objective import Inputs

_PROBE_MISS_PROBABILITY = 1e-3
_HALF_COST_PER_PROBE_ITERATION = 16
_CURVATURE_PER_GRADIENT = 100
_SHARE_OF_GTOL = 0.8  # CG need not take its residual any lower


def solve(
    plan: Plan, inputs: Inputs, limits: Limits, it: Iterate, allowance: Array, probing: Array
) -> passes.Outcome:
    """CG from −g, or the probe from a random vector. With a limit of 0, s is −Mg."""
    method, objective, x = plan.method, plan.objective, it.point.x
    precondition: Any = None
    if plan.learned is not None:
        precondition = functools.partial(plan.learned._apply, it.learned)
    elif objective.preconditioner is not None:
        precondition = functools.partial(objective.precondition, inputs, x)
    limit, tolerance = _limit_and_tolerance(plan, limits, it, probing)
    rescaling = (it.phase == Phase.RESCALE) & may_rescale(plan, limits)

    # Beside a minimum with a symmetry, the gradient that is left bends H by about |g| / |x|.
    excused = _CURVATURE_PER_GRADIENT * it.grad_norm / jnp.maximum(it.watch.first_size, 1)
    # At unit length, nothing overflows in the recurrence.
    size = jnp.where(it.grad_norm > 0, it.grad_norm, 1)
    terms = passes.Task(
        b=[],  # only the scalars are packed
        preconditioned=None,
        limit=limit,
        allowance=allowance,
        tolerance=tolerance,
        probing=probing,
        excused=excused,
    )
    packed = pack((terms, -1 / size))
    terms, factor = packed.open()
    b = vectors.scale(factor, it.point.grad)
    if plan.learned is not None:
        preconditioned = plan.learned._apply_to_gradient(it.learned, factor, it.point.grad)
    else:
        preconditioned = precondition and precondition(b)

    def run(hessian: LinearMap, task: passes.Task) -> passes.Outcome:
        apply = precondition
        if method.check_curvature:
            task = vectors.when(task.probing, functools.partial(_as_probe, plan, inputs, it), task)
        if apply is not None and (method.check_curvature or may_rescale(plan, limits)):
            apply = functools.partial(vectors.when, ~task.probing & ~rescaling, apply)
        negative_pivots = method.s_rule == "all-pivots"
        careful = method.safeguards == "paper"  # the paper's counts move with the last bit
        operator = Operator(hessian, apply, objective.eps, negative_pivots, careful)
        ritz = method.d_rule == "ritz"
        capacity = max(method.probe_iterations[1], CG_CAP if ritz else 0)
        return passes.solve(operator, task, capacity, ritz, method.check_curvature)

    def iterate() -> Packed[passes.Outcome]:
        task = packed.open()[0]._replace(b=b, preconditioned=preconditioned)
        hessian = objective.hessian(inputs, x)
        if may_rescale(plan, limits):
            return pack(_in_own_units(rescaling, x, run, hessian, task))
        return pack(run(hessian, task))

    def skip() -> Packed[passes.Outcome]:
        return pack(passes.skipped(preconditioned or b, cut_short=packed.open()[0].limit > 0))

    outcome = lax.cond((terms.limit > 0) & (terms.allowance > 0), iterate, skip).open()
    return outcome._replace(
        s=vectors.scale(size, outcome.s), s_curvature=size**2 * outcome.s_curvature
    )


def may_rescale(plan: Plan, limits: Limits) -> bool:
    """Only the default stopping rule claims not to depend on units."""
    return limits.gtol is None and plan.method.safeguards == "tuned"


def masks_probe(plan: Plan) -> bool:
    """A difference of gradients sees through `stop_gradient`, which would make H unsymmetric."""
    return plan.objective.hvp_name == "finite-difference"


def _limit_and_tolerance(
    plan: Plan, limits: Limits, it: Iterate, probing: Array
) -> tuple[Array, Array]:
    method, eps = plan.method, plan.objective.eps
    tolerance = jnp.asarray(method.forcing(it.grad_norm, it.spent.nit), it.grad_norm.dtype)
    limit = jnp.int32(CG_CAP)
    if method.safeguards == "tuned":
        tolerance = jnp.minimum(tolerance, earned_tolerance(it.memory))
        floor = 0 if limits.gtol is None else _SHARE_OF_GTOL * limits.gtol / it.grad_norm
        tolerance = jnp.maximum(jnp.maximum(tolerance, floor), 10 * eps)
        limit = it.memory.budget
        if plan.learned is not None:
            limit = jnp.where(it.memory.wait > 0, 0, limit)
    # A run that took much work has an ill-conditioned H, which a short probe would not resolve.
    effort = it.spent.half_cost // _HALF_COST_PER_PROBE_ITERATION
    effort = jnp.clip(effort, *method.probe_iterations)
    stepping = it.phase == Phase.STEP
    limit = termination.first_of(
        (it.phase == Phase.EVALUATE, 0),
        (stepping, limit),
        (probing, effort),
        (it.phase == Phase.RESCALE, (effort + 3) // 4),  # what units hid is no longer soft
        otherwise=jnp.maximum(effort, limit),
    )
    return limit, jnp.where(
        stepping, tolerance, jnp.where(probing, _PROBE_MISS_PROBABILITY, eps**0.5)
    )


def _as_probe(plan: Plan, inputs: Inputs, it: Iterate, task: passes.Task) -> passes.Task:
    b = vectors.random_normal(it.key, it.counts.nhev, task.b)
    if masks_probe(plan):
        x = it.point.x
        nearby = vectors.axpy(difference_step(x, b, plan.objective.eps), b, x)
        free = vectors.without_frozen(plan.objective.value_and_grad(inputs, nearby)[2], b)
        b = vectors.select(vectors.largest(free) > 0, free, b)
    return task._replace(b=b, preconditioned=task.preconditioned and b)


def _in_own_units(
    rescaling: Array,
    x: Vector,
    run: Callable[[LinearMap, passes.Task], passes.Outcome],
    hessian: LinearMap,
    task: passes.Task,
) -> passes.Outcome:
    """`run` on DHD, where D is |x| if `rescaling`, and otherwise the identity."""
    reciprocal = 1 / jnp.maximum(vectors.largest(x), jnp.finfo(x[0].dtype).tiny)

    def times_d(v: Vector) -> Vector:
        scaled = [reciprocal * jnp.abs(leaf) * u for leaf, u in zip(x, v, strict=True)]
        return vectors.select(rescaling, scaled, v)

    b = times_d(task.b)
    size = jnp.where(rescaling, vectors.wide_norm(b), 1)
    b = vectors.scale(1 / size, b)
    preconditioned = task.preconditioned and vectors.select(rescaling, b, task.preconditioned)
    task = task._replace(b=b, preconditioned=preconditioned)
    outcome = run(lambda v: times_d(hessian(times_d(v))), task)
    return outcome._replace(
        s=times_d(vectors.scale(size, outcome.s)),
        s_curvature=size**2 * outcome.s_curvature,
        first_curvature=jnp.where(rescaling, jnp.nan, outcome.first_curvature),
        d=times_d(outcome.d),
    )
