"""Step 2: s and d, from the preconditioner M alone, from one run of CG, or from factors of H."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, passes, vectors
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE, Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method import forcing
from jaxnc._method.plan import Parts
from jaxnc._method.records import Directions
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import PRODUCT_HALF_COST, Factors, Metric, Subproblem

# Beside a minimum with a symmetry, the gradient that is left bends H by a multiple of |g| / |x|.
_CURVATURE_PER_GRADIENT = 100
_LEAST_SHARE = 0.03


def subproblem(
    parts: Parts, state: LoopState, own: Array, cost_left: Array
) -> tuple[Subproblem, Vector | None]:
    """The problem that the descent's `own` step sees, and with bounds the moves that take the
    binding entries to theirs."""
    free = landing = None
    if parts.box:
        # Until a step has measured a curvature, only an entry that all but touches a bound binds.
        control = state.control
        untried = parts.eps**0.5 * vectors.ratio(control.radius, state.grad_norm)
        length = jnp.where(control.bb_step > 0, control.bb_step, untried)
        free, landing = parts.box.binding(state.point.x, state.point.grad, length)
    problem = parts.subproblem(state, free, jnp.where(own, cost_left, 0))
    return problem._replace(alone=own & parts.by_metric), landing


def find(
    parts: Parts,
    state: LoopState,
    problem: Subproblem,
    landing: Vector | None,
    metric: Metric,
    own: Array,
    offer: Directions,
) -> Directions:
    """The descent's `own` directions, or else the offered ones."""

    def landed(found: Directions) -> Directions:
        return found._replace(s=vectors.add(found.s, landing)) if landing else found

    if parts.by_metric:
        s = problem.masked(metric.step or vectors.scale(problem.grad_norm, metric.downhill))
        found = Directions.along(s)
        return vectors.select(own, landed(found._replace(s_bend=found.s_bend + metric.bend)), offer)

    # A step keeps one product's cost for its line search, or the work would be lost.
    max_products = (problem.cost_left - metric.half_cost) // PRODUCT_HALF_COST - 1
    kind = parts.step_factorisation
    affordable = max_products >= (kind._products(vectors.size(problem.x)) if kind else 1)

    def newton() -> Directions:
        if kind:
            products = kind._products(vectors.size(problem.x))
            return landed(by_factors(kind._factorised(problem), problem, products))
        limit, eta = truncation(parts, state)
        task = newton_task(parts, problem.downhill, problem.grad_norm, vectors.wide_norm(problem.x))
        task = task._replace(
            preconditioned=metric.apply and problem.masked(metric.downhill),
            limit=jnp.where(problem.grad_norm > 0, limit, 0),
            max_products=max_products,
            tolerance=eta,
        )
        apply = metric.apply and (lambda v: problem.masked(metric.apply(v)))  # type: ignore[misc]
        outcome = krylov(parts, problem.hessian(), apply, task)
        found = by_cg(outcome, problem.grad_norm)
        first = outcome.rows[0, 0]  # the first pivot is g'Hg / g'g only without M
        known = jnp.where(jnp.isfinite(first) & (apply is None), first, 0)
        return landed(found._replace(first_curvature=known))

    unaffordable = Directions.along(vectors.zeros_like(problem.x))._replace(cut_short=own)
    return backend.branch(affordable, newton, lambda: vectors.select(own, unaffordable, offer))


def truncation(parts: Parts, state: LoopState) -> tuple[Array, Array]:
    method, gtol, nit = parts.plan.method, parts.limits.gtol, state.spent.nit
    return forcing.truncation(method, state.control, state.grad_norm, nit, gtol, parts.eps)


def explained(grad_norm: Array, x_norm: Array) -> Array:
    """The negative curvature that a gradient of this norm explains, at an x of this norm."""
    return jnp.where(grad_norm > 0, _CURVATURE_PER_GRADIENT * grad_norm / x_norm, 0)


def newton_task(parts: Parts, downhill: Vector, grad_norm: Array, x_norm: Array) -> passes.Task:
    """CG's task for Newton's step, which still needs its limits and its tolerance."""
    # Curvature under the rounding error counts as that much, so s follows a flat valley.
    shift = passes.RITZ_ROUNDING * parts.eps if parts.plan.method.safeguards == "tuned" else 0.0
    none, zero = jnp.int32(0), jnp.zeros_like(grad_norm)
    greatest = explained(grad_norm, jnp.maximum(x_norm, 1))
    return passes.Task(downhill, None, none, none, zero, zero + shift, greatest, jnp.bool_(False))


def krylov(
    parts: Parts, product: LinearMap, apply: LinearMap | None, task: passes.Task
) -> passes.Outcome:
    """CG, with the method's rules for s and d."""
    method = parts.plan.method
    operator = Operator(
        product,
        apply,
        parts.eps,
        negative_pivots=method.s_rule == "all-pivots",
        careful=method.safeguards == "paper",  # the paper's counts move with the last bit
    )
    if method.d_rule == "ritz":
        return passes.with_ritz_vector(operator, task, forcing.CG_CAP)
    return passes.up_to_pivot(operator, task, 1)


def by_cg(outcome: passes.Outcome, grad_norm: Array) -> Directions:
    """From CG on a unit vector along −g."""
    return Directions.along(vectors.scale(grad_norm, outcome.s))._replace(
        s_curvature=grad_norm**2 * outcome.s_curvature,
        d=outcome.d,
        d_curvature=outcome.d_curvature,
        iterations=outcome.iterations,
        products=outcome.products,
        residual=jnp.where(outcome.indefinite | ~outcome.finite, jnp.inf, outcome.residual),
        cut_short=outcome.cut_short,
    )


def by_factors(factors: Factors, problem: Subproblem, products: int) -> Directions:
    eps, g = problem.objective.eps, factors.scaling * vectors.ravel(problem.grad)
    (d, curvature), rounding = factors.least_curved(), ROUNDING_MULTIPLE * eps
    unscaled = functools.partial(_unscaled, factors.scaling, problem.x, eps)
    s, multiple = (
        factors.newton_step(g),
        jnp.abs(jnp.sum(d * g)) / jnp.maximum(-curvature, rounding),
    )
    # Where a symmetry keeps g at a right angle to d, the part of s along d is no measure of it.
    measures = multiple**2 > _LEAST_SHARE**2 * jnp.sum(s * s)
    return Directions.along(unscaled(s))._replace(
        d=unscaled(d),
        d_curvature=jnp.where(curvature < -rounding, curvature, 0),
        d_multiple=jnp.where(measures, multiple, 0),
        iterations=jnp.int32(1),
        products=jnp.int32(products),
        x_square=jnp.sum(factors.curvatures * vectors.ravel(problem.x) ** 2),
        accurate=factors.finite,
    )


def _unscaled(scaling: Array, like: Vector, eps: float, v: Array) -> Vector:
    # On a plateau D is vast, and would make a vast step of an entry's rounding error.
    v = jnp.where(jnp.abs(v) < eps**0.75 * jnp.max(jnp.abs(v)), 0, v)
    return vectors.unravel(scaling * v, like)
