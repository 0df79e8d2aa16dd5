"""From a Krylov run to the path that the line search follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import together
from jaxnc._linalg.passes import Outcome
from jaxnc._linalg.vectors import Vector
from jaxnc._method.method import Method
from jaxnc._method.records import Direction
from jaxnc._method.rules import Candidates, Choice

_PAPER_C2 = 1e20


class Ray(NamedTuple):
    """A direction p at the iterate: `factor` times `unscaled`."""

    unscaled: Vector
    factor: Array
    norm: Array
    slope: Array  # g'p
    curvature: Array  # p'Hp, or 0 where it is not known

    @property
    def vector(self) -> Vector:
        return vectors.scale(self.factor, self.unscaled)


class Path(NamedTuple):
    kind: Array  # a Direction
    ray: Ray
    bend: Ray | None  # the d of a curve, whose `ray` is s


def newton_ray(
    method: Method, krylov: Outcome, g: Vector, grad_norm: Array, eps: float, preconditioned: bool
) -> tuple[Ray, Array]:
    """The direction s, and whether it is CG's and not the fallback −g."""
    norm, slope = vectors.norm(krylov.s), vectors.dot(g, krylov.s)
    if method.safeguards == "paper":
        # Condition 1. Its c1 = n eps is capped so that −g itself always meets it.
        c1 = min(vectors.size(g) * eps, 1.0)
        related = (slope / grad_norm <= -c1 * grad_norm) & (norm / _PAPER_C2 <= grad_norm)
    else:
        related = slope / norm <= -eps * grad_norm
    related &= (slope < 0) & jnp.isfinite(slope)
    curvature = krylov.s_curvature if method.s_rule == "all-pivots" else -slope
    known = jnp.isfinite(krylov.first_curvature) & (not preconditioned)
    # The tuned search sets its own first step, and a unit vector cannot overflow.
    length = grad_norm if method.search == "paper" else jnp.ones_like(grad_norm)
    steepest = Ray(
        g,
        -length / jnp.where(grad_norm > 0, grad_norm, 1),
        length,
        -length * grad_norm,
        jnp.where(known, krylov.first_curvature * length**2, 0),
    )
    newton = Ray(krylov.s, jnp.ones_like(norm), norm, slope, curvature)
    ray, related = together((vectors.select(related, newton, steepest), related))
    # Read from the packed flag, so that the scalars take one kernel.
    return ray._replace(unscaled=vectors.select(related, krylov.s, g)), related


def unit_ray(vector: Vector, curvature: Array, g: Vector) -> Ray:
    """The vector at unit length, signed so that g'd ≤ 0, with sgn(0) = +1."""
    norm, slope = vectors.norm(vector), vectors.dot(g, vector)
    factor = jnp.where(slope > 0, -1 / norm, 1 / norm)
    return together(Ray(vector, factor, jnp.ones_like(norm), factor * slope, curvature * factor**2))


def choose(
    method: Method, s: Ray, d: Ray, found: Array, must_take_d: Array, g: Vector, grad_norm: Array
) -> Path:
    """Step 2 of the iteration: s, d, or a curve through both."""
    along_s = Path(jnp.int32(Direction.NEWTON), s, None)
    along_d = Path(jnp.int32(Direction.NEGATIVE_CURVATURE), d, None)
    if method.curve is not None:
        straight = Ray(vectors.zeros_like(g), *(jnp.zeros_like(s.norm),) * 4)
        curve = Path(jnp.int32(Direction.CURVE), s, d)
        straight_path = vectors.select(must_take_d, along_d, along_s)._replace(bend=straight)
        return lax.cond(found & ~must_take_d, lambda: curve, lambda: straight_path)

    answer = method.choice(Candidates(grad_norm, s.norm, s.slope, d.slope, d.curvature), method.tau)
    if isinstance(answer, Choice):
        weight = jnp.where(must_take_d, 0, jnp.asarray(answer.gradient_weight, grad_norm.dtype))
        # The curvature of the mixture is not known, so the search relies on its slope.
        curvature = jnp.where(weight * grad_norm == 0, d.curvature, 0)
        along_d = along_d._replace(ray=unit_ray(vectors.axpy(-weight, g, d.vector), curvature, g))
        answer = answer.take_d
    if jnp.shape(answer) != () or jnp.result_type(answer) != jnp.bool_:
        raise TypeError("Method.choice must return one boolean, or a jaxnc.rules.Choice.")
    # Only the kind goes through the branches, which would copy a vector.
    kind = lax.cond(
        must_take_d | (found & answer), lambda: along_d.kind, lambda: along_s.kind
    )  # (2.1)
    return vectors.select(kind == along_d.kind, along_d, along_s)
