"""Where a search starts, and how far it may go."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import flat
from jaxnc._method.carry import Iterate
from jaxnc._method.directions import Directions
from jaxnc._method.effort import likely_step
from jaxnc._method.paths import Chosen, Path
from jaxnc._method.records import Direction, Request
from jaxnc._method.search import BySlopes, ByValues, Terms
from jaxnc._precondition.protocol import PRODUCT_HALF_COST

# At a solution the gradient is mostly error, and a random direction picks up 1/√n of it.
_SLOPE_DEVIATIONS = 4


class Intent(NamedTuple):
    """What Steps 1 and 2 have settled."""

    request: Request
    found: Directions
    path: Path
    chosen: Chosen
    learned: Any  # the preconditioner's state
    model_half_cost: Array | int
    free: Vector | None

    @property
    def half_cost(self) -> Array:
        return self.model_half_cost + PRODUCT_HALF_COST * self.found.products


def of_search(search: ByValues, it: Iterate, intent: Intent, sized: bool) -> Terms:
    """If the preconditioner's own steps are `sized`, their first trial is not cut short."""
    request, found, path, chosen = intent[:4]
    origin, grad_norm, effort = it.point, it.grad_norm, it.effort
    tuned, survey, root_n = (
        isinstance(search, BySlopes),
        found.survey,
        vectors.size(origin.x) ** 0.5,
    )
    used_cg, on_ladder = found.iterations > 0, path.kind == Direction.PERTURBATION
    first, along_d = jnp.ones_like(grad_norm), effort.sigma  # (2.2) starts from 1, (2.3) from σ
    if tuned:
        within_radius = search.longest_step(path, effort.radius)
        has_natural_length = chosen.related | (path.kind == Direction.CURVE)
        first = jnp.where(used_cg, first, likely_step(effort, chosen.s_slope))
        first = jnp.where(has_natural_length, jnp.minimum(first, within_radius), within_radius)
        if sized:
            first = jnp.where(chosen.related & ~used_cg, 1, first)
        as_long_as_s = jnp.minimum(found.d_multiple * chosen.d_length, effort.radius)
        along_d = jnp.where(as_long_as_s > 0, as_long_as_s, along_d)
    first = jnp.where(path.kind == Direction.NEGATIVE_CURVATURE, along_d, first)

    distance, tests_model = request.distance, on_ladder & (survey.rise > 0) & tuned
    if search.has_ladder:
        # The ladder reaches about one in each entry.
        height = jnp.where(survey.retreats, chosen.d_length, jnp.maximum(request.scale, root_n))
        distance = jnp.where(on_ladder, jnp.minimum(distance, height), distance)
        rung = jnp.where(tests_model, jnp.sqrt(2 * survey.rise / path.ray.curvature), 0)
        rung = jnp.where(survey.needs_ladder, flat.LOWEST_RUNG * distance, rung)
        rung = jnp.where(survey.retreats, distance, rung)
        first = jnp.where(on_ladder, jnp.where(found.cut_short | ~found.finite, 0, rung), first)
    slope_noise = _SLOPE_DEVIATIONS * grad_norm / root_n
    rise = flat.CLEAR_RISE * jnp.where(request.terms > 0, request.terms, 1)
    # Each retreat goes further than the last.
    rise *= jnp.where(survey.retreats, flat.DEEPER ** request.round.astype(rise.dtype), 1)
    contact = jnp.full_like(first, jnp.inf)
    return Terms(
        first=first,
        longest=search.longest_step(path, distance),
        contact=search.box.first_contact(origin.x, path.ray.vector) if search.box else contact,
        funds=request.funds - intent.half_cost,
        noise=request.noise,
        slope_noise=jnp.where(request.trusts_slopes, slope_noise, jnp.inf),
        clear_rise=rise,
        used_cg=used_cg,
        vets=request.probing & ~tests_model & ~survey.retreats & tuned,
        tests_model=tests_model,
        retreats=survey.retreats,
        way_back=path.ray.unscaled if it.excursion else None,
    )
