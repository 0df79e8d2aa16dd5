"""The probe: is there negative or zero curvature that the gradient does not show?

A Krylov space grown from g misses every eigenvector orthogonal to g. So the probe runs CG on
H + εI from a standard normal vector b. While every pivot is positive, the residual is a polynomial
in H + εI times b, and that polynomial is at least 1 on the negative axis. A residual under δ
therefore leaves an eigenvalue below −ε only if b was within δ of orthogonal to its eigenvector,
which has a probability under δ.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxnc._linalg import backend, lanczos, tridiagonal, vectors
from jaxnc._linalg.passes import Outcome, Task
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition.protocol import Spectrum

MISS_PROBABILITY = 1e-3  # δ
# A normal number is within δ of 0 with a chance of 0.8 δ. That leaves room for a positive bound.
_SLACK = 1.25
_PRECONDITIONED_RESIDUAL = MISS_PROBABILITY / 4
# Beside a minimum with a symmetry, the gradient that is left bends H by a multiple of |g| / |x|.
_CURVATURE_PER_GRADIENT = 100
_GREATEST_TOLERANCE = 1.5e-8  # of |H|: the square root of float64's rounding unit


def greatest_tolerance(eps: float) -> float:
    """The greatest ε, as a multiple of |H|. Curvature above −ε counts as zero."""
    return max(_GREATEST_TOLERANCE, lanczos.ROUNDING_MULTIPLE * eps)


def explained(grad_norm: Array, x_norm: Array) -> Array:
    """The negative curvature that a gradient of this norm explains, at an x of this norm."""
    return jnp.where(grad_norm > 0, _CURVATURE_PER_GRADIENT * grad_norm / x_norm, 0)


def tolerance(explained: Array, norm: Array, eps: float) -> Array:
    """ε for a matrix of this norm: what the gradient explains, but no less than rounding."""
    return lanczos.capped(greatest_tolerance(eps), explained, norm, eps)


def probe(newton: Task, b: Vector, max_iterations: Array, eps: float) -> Task:
    """CG's task for the probe from b, in place of its task for Newton's step."""
    like = newton.tolerance
    return newton._replace(
        b=b,
        limit=max_iterations,
        tolerance=jnp.full_like(like, MISS_PROBABILITY),
        relative_shift=jnp.full_like(like, greatest_tolerance(eps)),
        absolute=jnp.bool_(True),
    )


def preconditioned_first(
    solve: Callable[[Task, Array, Array], Outcome],
    task: Task,
    precondition: LinearMap,
    wanted: Array,
    plain: Array,
    norm: Array,
    eps: float,
) -> tuple[Outcome, Array]:
    """If it is `wanted`, try the probe with M, and then without unless that has converged.

    `solve(task, shift, plain)` runs CG on H + shift I. `norm` is a lower bound on |H|. The argument
    above holds with any M, if the residual is measured in the Euclidean norm. But only the plain
    probe gives a bound when it stops short. Also returns whether the outcome is the one with M.
    """

    @jax.jit
    def attempt(with_m: Array, spent: Array) -> Outcome:
        shift = jnp.where(with_m, tolerance(task.greatest_shift, norm, eps), 0)
        own = task._replace(
            preconditioned=backend.when_cheap(
                with_m, lambda _: precondition(task.b), task.preconditioned
            ),
            max_products=task.max_products - spent,
            tolerance=jnp.where(with_m, _PRECONDITIONED_RESIDUAL, task.tolerance),
            relative_shift=jnp.where(with_m, 0, task.relative_shift),
            euclidean=with_m,
        )
        outcome = solve(own, shift, plain & ~with_m)
        return outcome._replace(
            shift=outcome.shift + shift,
            norm=jnp.where(with_m, norm, outcome.norm),
            products=outcome.products + spent,
        )

    def run(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        _, with_m, before = carry
        outcome = attempt(with_m, before.products)
        again = with_m & ~outcome.converged
        return again, with_m & ~again, outcome

    none = optax.tree.zeros_like(jax.eval_shape(attempt, wanted, jnp.int32(0)))
    _, with_m, outcome = backend.while_loop(lambda c: c[0], run, (jnp.bool_(True), wanted, none))
    return outcome, with_m


def spectrum(outcome: Outcome, b: Vector, asked: Array, with_m: Array) -> tuple[Spectrum, Array]:
    """What a probe from b shows of the matrix that CG saw, and a bound on `soft_curvature`."""
    length = jnp.where(asked & outcome.finite & ~with_m, outcome.iterations, 0)
    target = MISS_PROBABILITY / vectors.norm(b)
    least, bound, norm = tridiagonal.left_end(outcome.rows, length, outcome.norm, _SLACK * target)
    least = jnp.where(length > 0, least, 0)
    # CG's sum is inverse(H + εI) b, or nothing if the first pivot was not positive.
    size = vectors.largest(outcome.s)
    summed = (size > 0) & jnp.isfinite(size)
    soft = vectors.select(summed, vectors.scale(1 / size, outcome.s), b)
    square = vectors.dot(soft, soft)
    curvature = jnp.where(summed, vectors.dot(soft, b) / size - outcome.shift * square, 0)
    quotient = vectors.ratio(curvature, square)
    # Rounding leaves the sum not quite orthogonal to the residual, and may hide up to ε.
    residual = outcome.residual * MISS_PROBABILITY / target
    residual = jnp.where(with_m, _PRECONDITIONED_RESIDUAL, residual)
    at_most = jnp.abs(curvature) + outcome.shift * square + residual * jnp.sqrt(square) / size
    # With M, the Lanczos matrix belongs to M and H together. But the eigenvector v of H's least
    # eigenvalue λ has |v'b| ≤ (λ + ε) |sum| + |residual|, which is under δ by the same chance.
    margin = (MISS_PROBABILITY - _PRECONDITIONED_RESIDUAL) / (size * jnp.sqrt(square))
    least, bound = vectors.select(with_m, (quotient, margin - outcome.shift), (least, bound))
    # Negative curvature is a better lead than the sum.
    negative = outcome.d_curvature < 0
    size = vectors.largest(outcome.d)
    lead = vectors.scale(1 / size, outcome.d), outcome.d_curvature / size / size
    soft, curvature = vectors.select(negative, lead, (soft, curvature))
    found = Spectrum(least, bound, ~(least > outcome.shift), norm, soft, curvature, quotient)
    return found, jnp.where(summed & ~negative, at_most, jnp.inf)


def unscaled(
    found: Spectrum, at_most: Array, scaling: Vector, curvatures: Vector, left_out: Vector
) -> Spectrum:
    """The spectrum of H from that of DHD. `left_out` is random on the entries where D is 0."""
    # By Ostrowski's theorem, H's eigenvalues are those of DHD times numbers in the range of 1/D².
    stiffest = vectors.largest(curvatures)
    softest = vectors.ratio(1, vectors.largest(scaling) ** 2)
    soft = vectors.times(scaling, found.soft)
    size = vectors.wide_norm(soft)
    soft = vectors.scale(vectors.ratio(1, size), soft)
    least = found.least * jnp.where(found.least > 0, stiffest, softest)
    least = jnp.fmin(least, at_most / size / size)
    bound = jnp.where(stiffest > 0, found.bound * jnp.where(found.bound > 0, softest, stiffest), 0)

    # An entry that D leaves out is an eigenvector for the eigenvalue 0.
    length = vectors.norm(left_out)
    others = vectors.scale(found.singular.astype(length.dtype), soft)
    return found._replace(
        least=jnp.where(length > 0, jnp.minimum(least, 0), least),
        bound=jnp.where(length > 0, jnp.minimum(bound, 0), bound),
        singular=found.singular | (length > 0),
        norm=found.norm * stiffest,
        soft=vectors.select(length > 0, vectors.axpy(1 / length, left_out, others), soft),
        soft_curvature=vectors.ratio(found.soft_curvature, size * size),
    )


def on_face(found: Spectrum, free: Vector | None) -> Spectrum:
    """At a corner of the box H has no eigenvalue to check, and the least of none is infinite."""
    if free is None:
        return found
    corner = ~jnp.any(jnp.stack([jnp.any(entries) for entries in free]))
    infinite, zero = jnp.full_like(found.norm, jnp.inf), jnp.zeros_like(found.norm)
    vacuous = found._replace(
        least=infinite, bound=infinite, singular=jnp.bool_(False), scaled_least=zero
    )
    return vectors.select(corner, vacuous, found)
