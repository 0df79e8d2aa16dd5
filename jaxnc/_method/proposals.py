"""The first half of a turn: run CG or the probe, choose a path, and set the search's terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import passes, vectors
from jaxnc._method import directions, search, subproblem, termination
from jaxnc._method.carry import Iterate, Limits, Plan
from jaxnc._method.directions import Path, Ray
from jaxnc._method.memory import likely_step
from jaxnc._method.records import PRODUCT_HALF_COST, Direction
from jaxnc._method.termination import Phase
from jaxnc._tracing.objective import Inputs

_STEEP_SHARE = 0.1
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
    reserve = (~probing | subproblem.masks_probe(plan)).astype(funds.dtype)
    allowance = funds // PRODUCT_HALF_COST - reserve
    krylov = subproblem.solve(plan, inputs, limits, it, allowance, probing)
    preconditioned = plan.learned is not None or plan.objective.preconditioner is not None
    s, related = directions.newton_ray(method, krylov, g, it.grad_norm, eps, preconditioned)
    spoilt = jnp.bool_(False)
    if plan.learned is not None:
        stepping = ~probing & (it.phase != Phase.EVALUATE)
        spoilt = stepping & ~related & (krylov.iterations == 0) & (it.learned.pairs > 0)
    d = directions.unit_ray(krylov.d, krylov.d_curvature, g)
    found = (krylov.d_curvature < 0) & (probing | method.negative_curvature)
    s_size = termination.relative_size(s.vector, it.point.x, it.watch)
    must_take_d = probing
    if method.safeguards == "tuned" and method.d_rule == "pivot":
        # s leaves out a direction with no curvature, and would zigzag down a straight valley.
        straight = krylov.indefinite & (krylov.d_curvature == 0)
        must_take_d |= related & straight & (d.slope < -_STEEP_SHARE * it.grad_norm)
    if limits.gtol is None:
        # A negligible s proves nothing if CG stopped at a flat direction along which f still falls.
        noise = termination.noise(it.point.fun, eps).astype(s.slope.dtype)
        negligible = related & ((s_size <= termination.tolerance(eps)) | (-s.slope / 2 <= noise))
        must_take_d |= (
            termination.is_verifying(it.phase) & krylov.indefinite & negligible & (d.slope < 0)
        )
    path = directions.choose(method, s, d, found, must_take_d, g, it.grad_norm)

    # Curvature says nothing of a flat direction, so f itself is tried there. The same goes for a
    # d whose slopes have promised gains that never showed in f.
    singular = ~(krylov.spectrum.value > passes.probe_threshold(eps) * krylov.spectrum.norm)
    silent = ~found & (singular | (limits.gtol is None))
    perturbing = probing & ~krylov.cut_short & (silent | (found & termination.is_weary(it.watch)))
    path = path._replace(kind=jnp.where(perturbing, Direction.PERTURBATION, path.kind))
    gradients = (probing & subproblem.masks_probe(plan) & (allowance > 0)).astype(funds.dtype)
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
    distance = jnp.minimum(limits.max_step_norm, termination.horizon(it.watch, eps))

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
        whole = jnp.maximum(vectors.size(it.point.x) ** 0.5, it.watch.first_size)
        reach = jnp.where(
            proposal.singular, whole, whole * max(1 / 64, 16 * termination.tolerance(eps))
        )
        first = jnp.where(perturbing, whole * _SMALLEST_PERTURBATION, first)
        distance = jnp.where(perturbing, jnp.minimum(distance, reach), distance)

    # A tuned trial costs a gradient. The paper's costs a value, and a gradient follows the last.
    tuned = method.search == "tuned"
    trials = jnp.where(evaluating, int(tuned), funds // 2 if tuned else funds - 2)
    # At a solution the gradient is mostly error, and a random direction picks up 1/√n of it.
    slope_noise = 4 * it.grad_norm / vectors.size(it.point.x) ** 0.5
    noise = termination.worst_noise(it.point.fun, it.watch, eps)
    noise = jnp.where(it.phase == Phase.STEP, termination.noise(it.point.fun, eps), noise)
    return search.Terms(
        first=jnp.where(proposal.probing & ~proposal.found & ~perturbing, 0, first),
        longest=search.longest_step(method, path, distance),
        trials=trials,
        noise=noise.astype(dtype),
        slope_noise=jnp.where(termination.is_weary(it.watch, times=2), jnp.inf, slope_noise),
        used_cg=used_cg,
        random=proposal.probing,
        unconditional=evaluating,
    )
