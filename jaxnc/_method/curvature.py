"""Two ways to examine H at one point: by its factors, or by two runs of CG.

Both work in the variables inverse(D) x, where the diagonal D makes each entry's curvature about 1.
So what they find does not depend on the units of x.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, scaling, vectors
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method import directions, probe
from jaxnc._method.plan import Parts
from jaxnc._method.probe import Probe
from jaxnc._method.records import Directions
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import PRODUCT_HALF_COST, Factorisation, Subproblem

# CG's preconditioner is M plus this multiple of D², for what bad scaling has hidden from M.
_SHARE_OF_SCALING = 1 / 8
_LOOSEST_FORCING = 0.01
_LEAST_CURVATURE = 1e-6  # that an accurate solve is sure to resolve


class Accuracy(NamedTuple):
    """How well CG is to solve for Newton's step."""

    wanted: Array  # at all
    full: Array  # as `error` says, and not only as a truncated step would
    error: Array  # in the decrement
    for_step: Array  # s will be tried, so it must be good even where the gradient is tiny


class Curvature(NamedTuple):
    newton: Directions
    solved: Array  # so that s gives the Newton decrement
    half_cost: Array
    scaling: Vector  # D, which is 0 for an entry that may not move
    grad_square: Array  # |Dg|²
    probe: Callable[[], Probe]


def by_factors(kind: Factorisation, problem: Subproblem, probed: Vector | None) -> Curvature:
    """With bounds, the probe looks at the `probed` entries, which include the free ones."""
    factors, x = kind._factorised(problem), problem.x
    products = kind._products(vectors.size(x))
    newton = directions.by_factors(factors, problem, products)
    diagonal = vectors.unravel(factors.scaling, x)
    grad_square = jnp.sum((factors.scaling * vectors.ravel(problem.grad)) ** 2)
    explained = directions.explained(jnp.sqrt(grad_square), jnp.sqrt(newton.x_square))

    def probed_factors() -> Probe:
        if probed is None:
            return probe.by_factors(factors, problem, explained, 0)
        wider = problem._replace(free=probed)
        return probe.by_factors(kind._factorised(wider), wider, explained, products)

    return Curvature(
        newton._replace(badly_scaled=_spread(diagonal) > scaling.SPREAD),
        factors.finite,
        PRODUCT_HALF_COST * newton.products,
        diagonal,
        grad_square,
        probed_factors,
    )


def by_cg(
    parts: Parts, state: LoopState, problem: Subproblem, probed: Vector | None, accuracy: Accuracy
) -> Curvature:
    """With bounds, the probe looks at the `probed` entries, which include the free ones."""
    wider, ones = problem._replace(free=probed), [jnp.ones_like(u) for u in problem.x]
    product, max_products = backend.shared(wider.hessian()), problem.cost_left // PRODUCT_HALF_COST
    measured = scaling.Scaling(ones, ones, jnp.bool_(False), jnp.bool_(True), jnp.int32(0))
    if parts.scales:
        measured = scaling.equilibrate(
            product, problem.key, problem.x, max_products, problem.stream
        )
    curved = [size != 0 for size in measured.row_sizes]
    matters = [c | (g != 0) for c, g in zip(curved, problem.grad, strict=True)]
    curvatures = vectors.where(curved, [1 / d / d for d in measured.diagonal])
    diagonal = wider.masked(vectors.where(matters, measured.diagonal) if parts.scales else ones)
    max_products -= measured.products

    def scaled(diagonal: Vector) -> LinearMap:
        return lambda v: vectors.times(diagonal, product(vectors.times(diagonal, v)))

    on_face = problem.masked(diagonal)
    grad_norm = problem.grad_norm
    if parts.scales:
        grad_norm = vectors.norm(vectors.times(on_face, problem.grad))
    x_norm = vectors.norm(list(map(vectors.ratio, problem.x, on_face)))
    # Without a tolerance on the decrement, steps of CG have nothing to learn from another.
    newton, solved = Directions.along(vectors.scale(-1, problem.grad)), jnp.bool_(False)
    half_cost: Array | int = 0
    if parts.limits.by_decrement or parts.by_metric:
        cost_left = jnp.where(accuracy.wanted, PRODUCT_HALF_COST * max_products, 0)
        problem = problem._replace(cost_left=cost_left)
        newton, solved, half_cost = _newton(
            parts, state, problem, scaled(on_face), on_face, grad_norm, x_norm, accuracy
        )
    left = max_products - newton.products + (-half_cost // PRODUCT_HALF_COST)
    newton = newton._replace(
        products=measured.products + newton.products,
        x_square=x_norm**2 if parts.scales else newton.x_square,
        badly_scaled=measured.uneven,
        cut_short=newton.cut_short | (max_products <= 0),
    )
    explained = directions.explained(grad_norm, x_norm)
    arguments = parts, state, wider, scaled(diagonal), diagonal, curvatures, explained, left
    return Curvature(
        newton,
        solved,
        half_cost + PRODUCT_HALF_COST * newton.products,
        on_face,
        grad_norm**2,
        functools.partial(probe.by_cg, *arguments),
    )


def _newton(
    parts: Parts,
    state: LoopState,
    problem: Subproblem,
    product: LinearMap,
    diagonal: Vector,
    grad_norm: Array,
    x_norm: Array,
    accuracy: Accuracy,
) -> tuple[Directions, Array, Array | int]:
    """Newton's s and d, whether s gives the decrement, and the half cost of M.

    The product and the two norms are those of the scaled variables.
    """
    metric = parts.plan.preconditioner._at(state.learned, problem)
    apply = metric.apply and _scaled_metric(parts, problem, metric.apply, diagonal)
    downhill = vectors.scale(vectors.ratio(-1, grad_norm), vectors.times(diagonal, problem.grad))
    # A residual r leaves at most |r|² / 2λ of the decrement, where λ is the least curvature.
    least = max(_LEAST_CURVATURE, ROUNDING_MULTIPLE * parts.eps)
    enough = jnp.maximum(vectors.ratio(jnp.sqrt(least * accuracy.error), grad_norm), parts.eps**0.5)
    enough = jnp.where(accuracy.for_step, jnp.minimum(enough, _LOOSEST_FORCING), enough)
    limit, eta = directions.truncation(parts, state)
    limit = jnp.where(accuracy.full, jnp.maximum(limit, probe.iterations(parts, state)), limit)
    task = directions.newton_task(parts, downhill, grad_norm, x_norm)._replace(
        preconditioned=apply and apply(downhill),
        limit=jnp.where(accuracy.wanted & (grad_norm > 0), limit, 0),
        max_products=(problem.cost_left - metric.half_cost) // PRODUCT_HALF_COST,
        tolerance=jnp.where(accuracy.full, enough, eta),
    )
    outcome = directions.krylov(parts, product, apply, task)
    found = directions.by_cg(outcome, grad_norm)
    newton = found._replace(
        s=vectors.times(diagonal, found.s),
        d=vectors.times(diagonal, found.d),
        accurate=accuracy.full & outcome.finite & ~outcome.cut_short,
    )
    solved = outcome.converged | outcome.indefinite | outcome.settled | (grad_norm == 0)
    return newton, solved, metric.half_cost


def _scaled_metric(
    parts: Parts, problem: Subproblem, apply: LinearMap, diagonal: Vector
) -> LinearMap:
    """CG's preconditioner in the scaled variables."""
    if not parts.scales:
        return lambda v: problem.masked(apply(v))
    inverse = [vectors.ratio(1, d) for d in diagonal]
    if parts.by_metric and not parts.plan.preconditioner._sizes_its_steps:
        # A matrix that was learned in wild units is mostly rounding error.
        trusted = _spread(diagonal) ** 2 <= parts.eps**-0.75
        inverse = [jnp.where(trusted, u, 0) for u in inverse]

    def scaled(v: Vector) -> Vector:
        image = vectors.times(inverse, apply(vectors.times(inverse, v)))
        return vectors.axpy(_SHARE_OF_SCALING, v, image)

    return scaled


def _spread(diagonal: Vector) -> Array:
    return vectors.largest(diagonal) * vectors.largest([vectors.ratio(1, d) for d in diagonal])
