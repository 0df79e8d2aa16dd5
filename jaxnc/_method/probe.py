"""The last check: is there negative or flat curvature that the gradient does not show?

A Krylov space grown from g misses every eigenvector orthogonal to g. So the probe runs CG on
H + εI from a standard normal vector b. While every pivot is positive, the residual is a polynomial
in H + εI times b, and that polynomial is at least 1 on the negative axis. A residual under δ
therefore leaves an eigenvalue below −ε only if b was within δ of orthogonal to its eigenvector,
which has a probability under δ. For a few parameters, the factorised Hessian answers exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnc._linalg import backend, lanczos, tridiagonal, vectors
from jaxnc._linalg.passes import Outcome
from jaxnc._linalg.vectors import Vector
from jaxnc._method.units import Units
from jaxnc._precondition.hessian import Factorised

MISS_PROBABILITY = 1e-3  # δ
# A normal number is within δ of 0 with a chance of 0.8 δ, which leaves this for a guided probe.
GUIDED_RESIDUAL = MISS_PROBABILITY / 4
# Beside a minimum with a symmetry, the gradient that is left bends H by a multiple of |g| / |x|.
_CURVATURE_PER_GRADIENT = 100
_GREATEST_SHIFT = 1.5e-8  # of |H|: the square root of float64's rounding unit
_LEAST_WEIGHT = 2.0**-11  # the 1024th power tells eigenvalues apart that differ by under 1%
_FEW_ROWS = 15  # up to here, a matrix product is quicker written out


class Certificate(NamedTuple):
    """What is known of the least eigenvalue of H."""

    least: Array  # it is no greater than this; −inf stands for no figure
    bound: Array  # and no less than this
    singular: Array


def no_certificate(dtype: jnp.dtype) -> Certificate:
    unknown = jnp.full((), -jnp.inf, dtype)
    return Certificate(unknown, unknown, jnp.bool_(False))


def merged(old: Certificate, new: Certificate) -> Certificate:
    """Of several probes at one point the weakest bound stands, or their chances to miss add up."""
    least, bound = jnp.minimum(old.least, new.least), jnp.minimum(old.bound, new.bound)
    return Certificate(least, bound, old.singular | new.singular)


def relative_shift(eps: float) -> float:
    """The greatest ε, as a multiple of |H|. Curvature above −ε counts as zero."""
    return max(_GREATEST_SHIFT, lanczos.ROUNDING_MULTIPLE * eps)


def excused(slope: Array, size: Array) -> Array:
    """The negative curvature that a gradient of this norm explains, at an x of this norm."""
    return jnp.where(slope > 0, _CURVATURE_PER_GRADIENT * slope / size, 0)


def guided_shift(norm: Array, excuse: Array, eps: float) -> Array:
    """ε for a probe that M guides. It is fixed beforehand, from a lower bound on |H|."""
    return lanczos.capped(relative_shift(eps), excuse, norm, eps)


def after_guide(attempt: Callable[[Array, Array], Outcome], guided: Array) -> tuple[Outcome, Array]:
    """`attempt(guided, products spent)`, and then the plain probe unless that has certified.

    The argument above holds for CG with any preconditioner, if the residual is measured in the
    plain norm. But only the plain probe gives a bound when it stops short.
    """
    attempt = jax.jit(attempt)

    def run(carry: tuple[Array, Array, Array, Outcome]) -> tuple[Array, Array, Array, Outcome]:
        _, guided, spent, _ = carry
        outcome = attempt(guided, spent)
        again = guided & ~outcome.converged
        outcome = outcome._replace(products=outcome.products + spent)
        return again, guided & ~again, outcome.products, outcome

    none = optax.tree.zeros_like(jax.eval_shape(attempt, guided, jnp.int32(0)))
    start = jnp.bool_(True), guided, jnp.int32(0), none
    _, guided, _, outcome = backend.while_loop(lambda carry: carry[0], run, start)
    return outcome, guided


class Reading(NamedTuple):
    """What a probe saw."""

    certificate: Certificate
    norm: Array  # about |H|
    soft: Vector  # a random direction that leans towards the least curvature
    soft_curvature: Array  # soft'H soft
    softness: Array  # the same in the units of curvature, for a unit vector


def on_face(reading: Reading, free: Vector) -> Reading:
    """At a corner of the box H has no eigenvalue to check, and the least of none is infinite."""
    corner = ~jnp.any(jnp.stack([jnp.any(entries) for entries in free]))
    infinite, zero = jnp.full_like(reading.norm, jnp.inf), jnp.zeros_like(reading.norm)
    vacuous = reading._replace(
        certificate=Certificate(infinite, infinite, jnp.bool_(False)), softness=zero
    )
    return vectors.select(corner, vacuous, reading)


def of_cg(
    outcome: Outcome, b: Vector, noise: Vector, units: Units | None, asked: Array, guided: Array
) -> Reading:
    """Read a run of CG on DHD from b, which is `noise` on the entries that D keeps."""
    length = jnp.where(asked & outcome.finite & ~guided, outcome.iterations, 0)
    target = MISS_PROBABILITY / vectors.norm(b)
    value, bound, norm = tridiagonal.left_end(outcome.rows, length, outcome.norm, target)
    value = jnp.where(length > 0, value, 0)
    # CG's sum is inverse(DHD + εI) b, or nothing if the first pivot was not positive.
    size = vectors.largest(outcome.s)
    summed = (size > 0) & jnp.isfinite(size)
    u = vectors.select(summed, vectors.scale(1 / size, outcome.s), b)
    square = vectors.dot(u, u)
    curvature = jnp.where(summed, vectors.dot(u, b) / size - outcome.shift * square, 0)
    softness = vectors.ratio(curvature, square)
    # Rounding leaves the sum not quite orthogonal to the residual, and may hide up to ε.
    residual = jnp.where(guided, GUIDED_RESIDUAL, outcome.residual * MISS_PROBABILITY / target)
    at_most = jnp.abs(curvature) + outcome.shift * square + residual * jnp.sqrt(square) / size
    # T belongs to M and H together if M guided CG. But the eigenvector v of H's least eigenvalue
    # has |v'b| ≤ (λ + ε) |sum| + |residual|, and that is under δ only by the same chance as before.
    margin = (MISS_PROBABILITY - GUIDED_RESIDUAL) / (size * jnp.sqrt(square))
    value, bound = vectors.select(guided, (softness, margin - outcome.shift), (value, bound))
    singular = ~(value > outcome.shift)
    if units is None:
        return Reading(Certificate(value, bound, singular), norm, u, curvature, softness)

    # By Ostrowski's theorem, H's eigenvalues are those of DHD times numbers in the range of 1/D².
    stiffest = vectors.largest(units.curvatures)
    softest = vectors.ratio(1, vectors.largest(units.scales) ** 2)
    u = vectors.times(units.scales, u)
    size = vectors.wide_norm(u)
    quotient = vectors.ratio(at_most, size * size)
    u, curvature = vectors.scale(vectors.ratio(1, size), u), vectors.ratio(curvature, size * size)
    least = value * jnp.where(value > 0, stiffest, softest)
    least = jnp.where(units.uneven & summed, jnp.minimum(least, quotient), least)
    bound = jnp.where(stiffest > 0, bound * jnp.where(bound > 0, softest, stiffest), 0)

    # An entry that D leaves out is an eigenvector for the eigenvalue 0.
    left_out = vectors.sub(noise, b)
    size = vectors.norm(left_out)
    others = vectors.scale(singular.astype(size.dtype), u)
    u = vectors.select(size > 0, vectors.axpy(1 / size, left_out, others), u)
    least, bound = (jnp.where(size > 0, jnp.minimum(v, 0), v) for v in (least, bound))
    certificate = Certificate(least, bound, singular | (size > 0))
    return Reading(certificate, norm * stiffest, u, curvature, softness)


def of_factors(exact: Factorised, noise: Array, shift: Array, like: Vector) -> Reading:
    """Read the factors. `shift` is ε, for the scaled matrix."""
    factors, units = exact.factors, exact.units
    flat = factors.curvatures <= shift
    singular = jnp.any(flat) | (factors.lowest < -shift)
    weights = noise * jnp.where(jnp.any(flat), flat.astype(noise.dtype), lax.rsqrt(factors.pivots))
    lengths = jnp.sum((factors.directions * units[None, :]) ** 2, axis=1)
    # With bounds, the factors have directions along the entries that are held, which D drops.
    held = jnp.sum(jnp.where(units[None, :] == 0, factors.directions**2, 0), axis=1) > 0.5
    weights = jnp.where(held, 0, weights)
    curvature = jnp.sum(weights**2 * factors.curvatures)
    # The trace of the inverse is at least its greatest eigenvalue.
    doubt = exact.floor * jnp.sum(1 / factors.pivots)
    bound = jnp.where(
        singular | (doubt >= 1),
        (jnp.minimum(factors.lowest, 0) - exact.floor) * jnp.max(exact.curvatures),
        (1 - doubt) / jnp.sum(lengths / factors.pivots),
    )
    least = jnp.min(jnp.where(lengths > 0, factors.curvatures / lengths, jnp.inf))
    return Reading(
        certificate=Certificate(least, bound, singular),
        norm=exact.norm,
        soft=vectors.unravel(units * factors.combine(weights), like),
        soft_curvature=curvature,
        softness=jnp.min(factors.curvatures),
    )


def inverse_root(exact: Factorised) -> Array:
    """A matrix R for which R'R is inverse(H), if H is positive definite."""
    factors = exact.factors
    return factors.directions * exact.units[None, :] * lax.rsqrt(factors.pivots)[:, None]


class _Power(NamedTuple):
    matrix: Array  # scaled to a trace of 1
    logarithm: Array  # of the scaling, for each factor
    weight: Array  # the reciprocal of the next exponent
    purity: Array  # the trace before that scaling, which is 1 if only one eigenvalue is left


def sharpened(certificate: Certificate, root: Array) -> Certificate:
    """Close a positive bracket in on the least eigenvalue, by high powers of the inverse."""

    def square(matrix: Array) -> Array:
        if len(matrix) > _FEW_ROWS:
            return vectors.matmul(matrix.T, matrix)
        return jnp.sum(matrix[:, :, None] * matrix[:, None, :], axis=0)

    def squared(now: _Power) -> _Power:
        trace = jnp.sum(now.matrix**2)
        logarithm = now.logarithm + now.weight * jnp.log(trace)
        return _Power(square(now.matrix) / trace, logarithm, now.weight / 2, trace)

    def is_mixed(now: _Power) -> Array:
        return (now.purity < 1 - jnp.finfo(root.dtype).eps ** 0.5) & (now.weight > _LEAST_WEIGHT)

    trace = jnp.sum(root**2)
    inverse, zero = square(root) / trace, jnp.zeros_like(trace)
    start = _Power(inverse, zero, zero + 0.5, zero)
    power, logarithm, *_ = lax.while_loop(is_mixed, squared, start)
    least = 1 / (trace * jnp.sum(power * inverse))
    bound = jnp.minimum(certificate.bound / jnp.exp(logarithm), least)
    usable = (certificate.bound > 0) & (least > 0) & (bound > 0)
    return vectors.select(usable, certificate._replace(least=least, bound=bound), certificate)
