"""Step 2, second half: Condition 1, and the choice between s and d."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import together
from jaxnc._linalg.vectors import Vector
from jaxnc._method.directions import Directions
from jaxnc._method.records import Direction, Request
from jaxnc._method.rules import Candidates, Choice

_PAPER_C2 = 1e20

Curve = Callable[[Array], tuple[Array, Array]]
# Whether s is gradient related, from g's, |s|, |g|, n and eps.
Related = Callable[[Array, Array, Array, int, float], Array]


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


class Chosen(NamedTuple):
    """What Step 2 decided, beside the path."""

    related: Array  # s passed Condition 1, and is not the fallback −g
    found: Array  # there is a d
    s_slope: Array
    curvature: Array  # of the unit d if there is one, and else of the unit s
    d_length: Array  # the length of `Directions.d`


def condition_1(slope: Array, norm: Array, grad_norm: Array, n: int, eps: float) -> Array:
    """With the paper's constants. Its c1 = n eps is capped so that −g itself always meets it."""
    return (slope / grad_norm <= -min(n * eps, 1.0) * grad_norm) & (norm / _PAPER_C2 <= grad_norm)


def by_angle(slope: Array, norm: Array, grad_norm: Array, n: int, eps: float) -> Array:
    """Mixed units can turn Newton's step all but at a right angle to −g, so the bound is loose."""
    return slope / norm <= -(float(jnp.finfo(norm.dtype).tiny) ** 0.5) * grad_norm


@dataclasses.dataclass(frozen=True)
class Chooser:
    """How the path is chosen. Every field is fixed before tracing."""

    is_related: Related
    sums_negative_pivots: bool
    unit_fallback: bool  # −g is cut to unit length, where it cannot overflow
    negative_curvature: bool
    choice: Callable[[Candidates, float], Array | bool | Choice]
    tau: float
    curved: bool
    eps: float

    def __call__(
        self, found: Directions, g: Vector, grad_norm: Array, request: Request
    ) -> tuple[Path, Chosen]:
        s, related = self._newton_ray(found, g, grad_norm)
        d, d_length = _unit_ray(found.d, found.d_curvature, g, ~found.survey.retreats)
        has_d = (found.d_curvature < 0) & (request.probing | self.negative_curvature)
        offered = has_d & request.trusts_d
        along_s = Path(jnp.int32(Direction.NEWTON), s, None)
        along_d = Path(jnp.int32(Direction.NEGATIVE_CURVATURE), d, None)
        if self.curved:
            straight = Ray(vectors.zeros_like(g), *(jnp.zeros_like(s.norm),) * 4)
            line = vectors.select(request.probing, along_d, along_s)._replace(bend=straight)
            curve = Path(jnp.int32(Direction.CURVE), s, d)
            path = lax.cond(offered & ~request.probing, lambda: curve, lambda: line)
        else:
            answer = self.choice(
                _candidates(s, d, grad_norm, found.d_multiple * d_length), self.tau
            )
            if isinstance(answer, Choice):
                weight = jnp.asarray(answer.gradient_weight, grad_norm.dtype)
                mixture = _towards_gradient(d, jnp.where(request.probing, 0, weight), g, grad_norm)
                along_d, answer = along_d._replace(ray=mixture), answer.take_d
            if jnp.shape(answer) != () or jnp.result_type(answer) != jnp.bool_:
                raise TypeError("Method.choice must return one boolean, or a jaxnc.rules.Choice.")
            # Test (2.1). Only the kind goes through the branches, which would copy a vector.
            takes_d = request.probing | (offered & answer)
            kind = lax.cond(takes_d, lambda: along_d.kind, lambda: along_s.kind)
            path = vectors.select(kind == along_d.kind, along_d, along_s)
        kind = jnp.where(request.probing & ~has_d, Direction.PERTURBATION, path.kind)
        curvature = jnp.where(has_d, d.curvature, s.curvature / s.norm / s.norm)
        return path._replace(kind=kind), Chosen(related, has_d, s.slope, curvature, d_length)

    def _newton_ray(self, found: Directions, g: Vector, grad_norm: Array) -> tuple[Ray, Array]:
        """s if it meets Condition 1, or else −g."""
        norm, slope = vectors.norm(found.s), vectors.dot(g, found.s) - found.s_bend
        related = self.is_related(slope, norm, grad_norm, vectors.size(g), self.eps)
        related &= (slope < 0) & jnp.isfinite(slope)
        curvature = found.s_curvature if self.sums_negative_pivots else -slope
        length = jnp.ones_like(grad_norm) if self.unit_fallback else grad_norm
        steepest = Ray(
            g,
            vectors.ratio(-length, grad_norm),
            length,
            -length * grad_norm,
            jnp.where(jnp.isfinite(found.first_curvature), found.first_curvature * length**2, 0),
        )
        newton = Ray(found.s, jnp.ones_like(norm), norm, slope, curvature)
        ray, related = together((vectors.select(related, newton, steepest), related))
        # Read from the packed flag, so that the scalars take one kernel.
        return ray._replace(unscaled=vectors.select(related, found.s, g)), related


def _unit_ray(
    vector: Vector, curvature: Array, g: Vector, may_turn: Array | bool = True
) -> tuple[Ray, Array]:
    """The vector at unit length, signed so that g'd ≤ 0 with sgn(0) = +1, and its length before."""
    norm, slope = vectors.norm(vector), vectors.dot(g, vector)
    factor = vectors.ratio(jnp.where(may_turn & (slope > 0), -1, 1).astype(norm.dtype), norm)
    ray = Ray(vector, factor, jnp.ones_like(norm), factor * slope, curvature * factor * factor)
    return together((ray, norm))


def _candidates(s: Ray, d: Ray, grad_norm: Array, length: Array) -> Candidates:
    """(2.1) depends on the units of x. Given the `length` of d's share of s, it is applied in units
    in which that share and s itself both have length 1."""
    plain = Candidates(grad_norm, s.norm, s.slope, d.slope, d.curvature)
    one = jnp.ones_like(length)
    scaled = Candidates(grad_norm * s.norm, one, s.slope, length * d.slope, length**2 * d.curvature)
    return vectors.select(length > 0, scaled, plain)


def _towards_gradient(d: Ray, weight: Array, g: Vector, grad_norm: Array) -> Ray:
    """d − weight g. Its curvature is not known, so the search relies on its slope."""
    curvature = jnp.where(weight * grad_norm == 0, d.curvature, 0)
    return _unit_ray(vectors.axpy(-weight, g, d.vector), curvature, g)[0]
