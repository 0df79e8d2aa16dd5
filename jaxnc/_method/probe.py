"""The probe: is there negative or zero curvature that the gradient does not show?

A Krylov space grown from g misses every eigenvector orthogonal to g. So the probe runs CG on
H + εI from a standard normal vector b. While every pivot is positive, the residual is a polynomial
in H + εI times b, and that polynomial is at least 1 on the negative axis. A residual under δ
therefore leaves an eigenvalue below −ε only if b was within δ of orthogonal to its eigenvector,
which has a probability under δ. Where H is factorised, the factors answer instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import lanczos, passes, scaling, tridiagonal, vectors
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method import directions, stopping
from jaxnc._method.method import USUAL_PROBE_ITERATIONS
from jaxnc._method.plan import Parts
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import Factors, Spectrum, Subproblem

MISS_PROBABILITY = 1e-3  # δ
# A normal number is within δ of 0 with a chance of 0.8 δ. That leaves room for a positive bound.
_SLACK = 1.25
_GREATEST_TOLERANCE = 1.5e-8  # of |H|: the square root of float64's rounding unit
# A run that took much work has an ill-conditioned H, which a short solve would not resolve.
_HALF_COST_PER_ITERATION = 16
# A probe may take as many products as there are values of the loss in this many operations.
_FLOPS, _FLOPS_WITH_TOLERANCE = 3e10, 3e6
# Without rounding, CG would end after n iterations. Its Lanczos matrix is stored.
_ITERATIONS_PER_PARAMETER, _LONGEST = 4, 50_000


class Probe(NamedTuple):
    spectrum: Spectrum
    curvatures: Vector  # of each probed entry
    d: Vector
    d_curvature: Array  # there is a d only where this is negative
    products: Array
    finished: Array  # it did not stop at its cap
    finite: Array  # every product was
    cut_short: Array  # the cost ran out


def greatest_tolerance(eps: float) -> float:
    """As a multiple of |H|, the greatest curvature that may count as zero."""
    return max(_GREATEST_TOLERANCE, lanczos.ROUNDING_MULTIPLE * eps)


def iterations(parts: Parts, state: LoopState) -> Array:
    """What the run's work has earned an accurate solve or a probe."""
    caps = parts.plan.method.probe_iterations or USUAL_PROBE_ITERATIONS
    return jnp.clip(state.spent.half_cost // _HALF_COST_PER_ITERATION, *caps)


def by_factors(factors: Factors, problem: Subproblem, explained: Array, products: int) -> Probe:
    eps, no = problem.objective.eps, jnp.bool_(False)
    tolerance = lanczos.capped(greatest_tolerance(eps), explained, jnp.ones_like(explained), eps)
    normal = vectors.ravel(vectors.random_normal(problem.key, problem.stream, problem.x))
    spectrum = _on_face(factors.spectrum(normal, tolerance, problem.x), problem.free)
    found = directions.by_factors(factors, problem, products)
    curvature = jnp.where(found.d_curvature < -tolerance, found.d_curvature, 0)
    return Probe(
        spectrum,
        vectors.unravel(factors.curvatures, problem.x),
        found.d,
        curvature,
        found.products,
        ~no,
        factors.finite,
        no,
    )


def by_cg(
    parts: Parts,
    state: LoopState,
    problem: Subproblem,
    product: LinearMap,
    diagonal: Vector,
    curvatures: Vector,
    explained: Array,
    max_products: Array,
) -> Probe:
    """`product` is with DHD, for this `diagonal` D."""
    eps, stream = parts.eps, problem.stream + scaling.MAX_PRODUCTS + 1
    normal = problem.masked(vectors.random_normal(problem.key, stream, problem.x, apart=True))
    b = vectors.where(diagonal, normal)
    length, (cap, capacity) = vectors.norm(b), _cap(parts, state)
    task = passes.Task(
        b=b,
        preconditioned=None,
        limit=jnp.where(length > 0, cap, 0),
        max_products=max_products,
        tolerance=jnp.full_like(length, MISS_PROBABILITY),
        # Negative curvature that rounding might explain is still worth a line search.
        relative_shift=jnp.full_like(length, max(_GREATEST_TOLERANCE, passes.RITZ_ROUNDING * eps)),
        greatest_shift=explained,
        absolute=jnp.bool_(True),
    )
    outcome = passes.up_to_pivot(lanczos.Operator(product, None, eps), task, capacity + 1)
    tolerance = lanczos.capped(greatest_tolerance(eps), explained, outcome.norm, eps)
    spectrum, at_most = _spectrum(outcome, b, length, tolerance)
    if parts.scales:
        spectrum = _unscaled(spectrum, at_most, diagonal, curvatures, vectors.sub(normal, b))
    return Probe(
        _on_face(spectrum, problem.free),
        curvatures,
        vectors.times(diagonal, outcome.d),
        outcome.d_curvature,
        outcome.iterations,
        (outcome.converged & (outcome.iterations <= capacity)) | (length == 0),
        outcome.finite,
        outcome.cut_short,
    )


def _cap(parts: Parts, state: LoopState) -> tuple[Array, int]:
    """The cap on the probe's iterations, and the rows of its Lanczos matrix that are kept."""
    objective, earned = parts.plan.objective, iterations(parts, state)
    if parts.plan.method.probe_iterations is not None:
        return earned, parts.plan.method.probe_iterations[1]
    n = objective.space.size
    full, short = (
        int(min(work / max(objective.fun.flops, n), _ITERATIONS_PER_PARAMETER * n, _LONGEST))
        for work in (_FLOPS, _FLOPS_WITH_TOLERANCE)
    )
    usual = USUAL_PROBE_ITERATIONS[1]
    if parts.limits.by_default_test:
        return jnp.maximum(earned, full), max(full, usual)
    # A user who gives a tolerance wants speed. But a run that has barely moved has met no saddle
    # on its way, so nothing else speaks against one.
    moved = state.progress.gained > stopping.SLIGHT * jnp.abs(state.point.fun).astype(
        state.grad_norm.dtype
    )
    return jnp.maximum(earned, jnp.where(moved, jnp.int32(short), full)), max(short, usual)


def _spectrum(
    outcome: passes.Outcome, b: Vector, length: Array, tolerance: Array
) -> tuple[Spectrum, Array]:
    """What a probe from b, of this length, shows of DHD, and a bound on its `soft_curvature`."""
    # The last row that is kept takes every later one too.
    rows = jnp.where(outcome.finite, jnp.minimum(outcome.iterations, len(outcome.rows) - 1), 0)
    residual = MISS_PROBABILITY / length
    least, bound, norm = tridiagonal.left_end(outcome.rows, rows, outcome.norm, _SLACK * residual)
    least = jnp.where(rows > 0, least, 0)
    # CG's sum is inverse(H + εI) b, which leans towards the least curvature. Negative curvature is
    # a better lead than that, and b is the only one if the first pivot was zero.
    square, along_b = vectors.dots((outcome.s, outcome.s), (outcome.s, b))
    summed = (square > 0) & jnp.isfinite(square)
    soft = vectors.select(summed, (outcome.s, along_b - outcome.shift * square), (b, 0 * square))
    soft = vectors.select(outcome.d_curvature < 0, (outcome.d, outcome.d_curvature), soft)
    # Rounding leaves the sum not quite orthogonal to the residual, and may hide up to ε.
    at_most = jnp.abs(along_b) + tolerance * square + outcome.residual * length * jnp.sqrt(square)
    at_most = jnp.where(summed & (outcome.d_curvature == 0), at_most, jnp.inf)
    return Spectrum(least, bound, ~(least > tolerance), norm, *soft, least), at_most


def _unscaled(
    found: Spectrum, at_most: Array, diagonal: Vector, curvatures: Vector, left_out: Vector
) -> Spectrum:
    """The spectrum of H from that of DHD. `left_out` is random on the entries where D is 0."""
    # By Ostrowski's theorem, H's eigenvalues are those of DHD times numbers in the range of 1/D².
    stiffest = vectors.largest(curvatures)
    softest = vectors.ratio(1, vectors.largest(diagonal) ** 2)
    least = found.least * jnp.where(found.least > 0, stiffest, softest)
    bound = jnp.where(stiffest > 0, found.bound * jnp.where(found.bound > 0, softest, stiffest), 0)
    soft = vectors.times(diagonal, found.soft)
    size = vectors.wide_norm(soft)
    soft = vectors.scale(vectors.ratio(1, size), soft)
    least = jnp.fmin(least, at_most / size / size)

    # An entry that D leaves out is an eigenvector for the eigenvalue 0.
    length = vectors.largest(left_out)
    others = vectors.scale(found.singular.astype(length.dtype), soft)
    return found._replace(
        least=jnp.where(length > 0, jnp.minimum(least, 0), least),
        bound=jnp.where(length > 0, jnp.minimum(bound, 0), bound),
        singular=found.singular | (length > 0),
        norm=found.norm * stiffest,
        soft=vectors.select(length > 0, vectors.axpy(1 / length, left_out, others), soft),
        soft_curvature=vectors.ratio(vectors.ratio(found.soft_curvature, size), size),
    )


def _on_face(found: Spectrum, free: Vector | None) -> Spectrum:
    """At a corner of the box H has no eigenvalue to check, and the least of none is infinite."""
    if free is None:
        return found
    infinite, zero = jnp.full_like(found.norm, jnp.inf), jnp.zeros_like(found.norm)
    vacuous = found._replace(
        least=infinite, bound=infinite, singular=jnp.bool_(False), scaled_least=zero
    )
    return vectors.select(vectors.any_of(free), found, vacuous)
