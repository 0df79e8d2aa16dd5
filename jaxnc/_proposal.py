"""The first half of a turn: run CG or the probe, choose a path, and set the search's terms."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _stopping, _tree
from jaxnc._derivatives import difference_step
from jaxnc._iterate import Iterate, Limits, Plan
from jaxnc._krylov import passes
from jaxnc._krylov.lanczos import Operator
from jaxnc._method import directions, search
from jaxnc._method.directions import Path, Ray
from jaxnc._method.memory import CG_CAP, earned_tolerance, likely_step
from jaxnc._objective import Inputs
from jaxnc._packing import Packed, pack
from jaxnc._records import PRODUCT_HALF_COST, Direction
from jaxnc._stopping import Phase

_PROBE_MISS_PROBABILITY = 1e-3
_HALF_COST_PER_PROBE_ITERATION = 16
_CURVATURE_PER_GRADIENT = 100
_STEEP_SHARE = 0.1
_SHARE_OF_GTOL = 0.8  # CG need not take its residual any lower
_SMALLEST_PERTURBATION = 8.0**-6


class Proposal(NamedTuple):
    krylov: passes.Outcome
    gradients: Array  # spent beside the products
    s: Ray
    s_size: Array  # relative to x
    related: Array  # s passed its test, and is not the fallback −g
    spoilt: Array  # rounding has left the learned M indefinite
    d: Ray
    found: Array  # d has negative curvature
    probing: Array
    singular: Array  # the probe saw no curvature that is clearly positive
    path: Path


def propose(plan: Plan, inputs: Inputs, limits: Limits, it: Iterate, funds: Array) -> Proposal:
    """Steps 1 and 2 of the iteration, for at most `funds` half-gradients of work."""
    method, eps, g = plan.method, plan.objective.eps, it.point.grad
    probing = (it.phase == Phase.PROBE) & method.check_curvature
    # Keep one product's worth for the search, or the work of CG would be lost.
    reserve = (~probing | _masks_probe(plan)).astype(funds.dtype)
    allowance = funds // PRODUCT_HALF_COST - reserve
    krylov = _run_krylov(plan, inputs, limits, it, allowance, probing)
    preconditioned = plan.learned is not None or plan.objective.preconditioner is not None
    s, related = directions.newton_ray(method, krylov, g, it.grad_norm, eps, preconditioned)
    spoilt = jnp.bool_(False)
    if plan.learned is not None:
        stepping = ~probing & (it.phase != Phase.EVALUATE)
        spoilt = stepping & ~related & (krylov.iterations == 0) & (it.learned.pairs > 0)
    d = directions.unit_ray(krylov.d, krylov.d_curvature, g)
    found = (krylov.d_curvature < 0) & (probing | method.negative_curvature)
    s_size = _stopping.relative_size(s.vector, it.point.x, it.watch)
    must_take_d = probing
    if method.safeguards == "tuned" and method.d_rule == "pivot":
        # s leaves out a direction with no curvature, and would zigzag down a straight valley.
        straight = krylov.indefinite & (krylov.d_curvature == 0)
        must_take_d |= related & straight & (d.slope < -_STEEP_SHARE * it.grad_norm)
    if limits.gtol is None:
        # A negligible s proves nothing if CG stopped at a flat direction along which f still falls.
        noise = _stopping.noise(it.point.fun, eps).astype(s.slope.dtype)
        negligible = related & ((s_size <= _stopping.tolerance(eps)) | (-s.slope / 2 <= noise))
        must_take_d |= (
            _stopping.is_verifying(it.phase) & krylov.indefinite & negligible & (d.slope < 0)
        )
    path = directions.choose(method, s, d, found, must_take_d, g, it.grad_norm)

    # Curvature says nothing of a flat direction, so f itself is tried there. The same goes for a
    # d whose slopes have promised gains that never showed in f.
    singular = ~(krylov.spectrum.value > passes.probe_threshold(eps) * krylov.spectrum.norm)
    silent = ~found & (singular | (limits.gtol is None))
    perturbing = probing & ~krylov.cut_short & (silent | (found & _stopping.is_weary(it.watch)))
    path = path._replace(kind=jnp.where(perturbing, Direction.PERTURBATION, path.kind))
    gradients = (probing & _masks_probe(plan) & (allowance > 0)).astype(funds.dtype)
    return Proposal(
        krylov, gradients, s, s_size, related, spoilt, d, found, probing, singular, path
    )


def search_terms(
    plan: Plan, limits: Limits, it: Iterate, proposal: Proposal, funds: Array
) -> search.Terms:
    """Where the search starts, and how far and for how long it may go."""
    method, eps, path = plan.method, plan.objective.eps, proposal.path
    dtype, evaluating = it.grad_norm.dtype, it.phase == Phase.EVALUATE
    used_cg, perturbing = proposal.krylov.iterations > 0, path.kind == Direction.PERTURBATION
    distance = jnp.minimum(limits.max_step_norm, _stopping.horizon(it.watch, eps))

    first = jnp.ones((), dtype)
    if method.search == "tuned":
        within_radius = search.longest_step(method, path, it.memory.radius)
        has_natural_length = proposal.related | (path.kind == Direction.CURVE)
        if plan.learned is not None:
            likely = jnp.minimum(1, likely_step(it.memory, proposal.s.slope))
            first = jnp.where(used_cg, first, likely)
        first = jnp.where(has_natural_length, jnp.minimum(first, within_radius), within_radius)
    first = jnp.where(path.kind == Direction.NEGATIVE_CURVATURE, it.memory.sigma, first)

    if method.check_curvature:
        # Along a flat direction, perturbations grow to about one in each entry. Along any other,
        # they only pass the distance within which the stopping rule has placed x.
        whole = jnp.maximum(_tree.size(it.point.x) ** 0.5, it.watch.first_size)
        reach = jnp.where(
            proposal.singular, whole, whole * max(1 / 64, 16 * _stopping.tolerance(eps))
        )
        first = jnp.where(perturbing, whole * _SMALLEST_PERTURBATION, first)
        distance = jnp.where(perturbing, jnp.minimum(distance, reach), distance)

    # A tuned trial costs a gradient. The paper's costs a value, and a gradient follows the last.
    tuned = method.search == "tuned"
    trials = jnp.where(evaluating, int(tuned), funds // 2 if tuned else funds - 2)
    # At a solution the gradient is mostly error, and a random direction picks up 1/√n of it.
    slope_noise = 4 * it.grad_norm / _tree.size(it.point.x) ** 0.5
    noise = _stopping.worst_noise(it.point.fun, it.watch, eps)
    noise = jnp.where(it.phase == Phase.STEP, _stopping.noise(it.point.fun, eps), noise)
    return search.Terms(
        first=jnp.where(proposal.probing & ~proposal.found & ~perturbing, 0, first),
        longest=search.longest_step(method, path, distance),
        trials=trials,
        noise=noise.astype(dtype),
        slope_noise=jnp.where(_stopping.is_weary(it.watch, times=2), jnp.inf, slope_noise),
        used_cg=used_cg,
        random=proposal.probing,
        unconditional=evaluating,
    )


def _run_krylov(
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

    # Beside a minimum with a symmetry, the gradient that is left bends H by about |g| / |x|.
    excused = _CURVATURE_PER_GRADIENT * it.grad_norm / jnp.maximum(it.watch.first_size, 1)
    # At unit length, nothing overflows in the recurrence.
    size = jnp.where(it.grad_norm > 0, it.grad_norm, 1)
    packed = pack((passes.Task([], None, limit, allowance, tolerance, probing, excused), -1 / size))
    terms, factor = packed.open()
    b = _tree.scale(factor, it.point.grad)
    if plan.learned is not None:
        preconditioned = plan.learned._apply_to_gradient(it.learned, factor, it.point.grad)
    else:
        preconditioned = precondition and precondition(b)

    def solve() -> Packed[passes.Outcome]:
        task = packed.open()[0]._replace(b=b, preconditioned=preconditioned)
        if method.check_curvature:
            task = _tree.when(task.probing, functools.partial(_as_probe, plan, inputs, it), task)
        negative_pivots = method.s_rule == "all-pivots"
        hessian = objective.hessian(inputs, x)
        careful = method.safeguards == "paper"  # the paper's counts move with the last bit
        operator = Operator(hessian, precondition, objective.eps, negative_pivots, careful)
        ritz = method.d_rule == "ritz"
        capacity = max(method.probe_iterations[1], CG_CAP if ritz else 0)
        return pack(passes.solve(operator, task, capacity, ritz, method.check_curvature))

    def skip() -> Packed[passes.Outcome]:
        return pack(passes.skipped(preconditioned or b, cut_short=packed.open()[0].limit > 0))

    outcome = lax.cond((terms.limit > 0) & (terms.allowance > 0), solve, skip).open()
    return outcome._replace(
        s=_tree.scale(size, outcome.s), s_curvature=size**2 * outcome.s_curvature
    )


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
    limit = _stopping.first_of(
        (it.phase == Phase.EVALUATE, 0),
        (stepping, limit),
        (probing, effort),
        otherwise=jnp.maximum(effort, limit),
    )
    return limit, jnp.where(
        stepping, tolerance, jnp.where(probing, _PROBE_MISS_PROBABILITY, eps**0.5)
    )


def _masks_probe(plan: Plan) -> bool:
    """A difference of gradients sees through `stop_gradient`, which would make H unsymmetric."""
    return plan.objective.hvp_name == "finite-difference"


def _as_probe(plan: Plan, inputs: Inputs, it: Iterate, task: passes.Task) -> passes.Task:
    b = _tree.random_normal(it.key, it.counts.nhev, task.b)
    if _masks_probe(plan):
        x = it.point.x
        nearby = _tree.axpy(difference_step(x, b, plan.objective.eps), b, x)
        free = _tree.without_frozen(plan.objective.value_and_grad(inputs, nearby)[2], b)
        b = _tree.select(_tree.largest(free) > 0, free, b)
    return task._replace(b=b, preconditioned=task.preconditioned and b)
