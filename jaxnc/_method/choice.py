"""Step 2's directions as lines to search along: Condition 1, the sign of d, and the choice rule."""

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import together
from jaxnc._linalg.vectors import Vector
from jaxnc._method.method import Method
from jaxnc._method.records import Direction, Directions, Line
from jaxnc._method.rules import Candidates, Choice

_PAPER_C2 = 1e20


def newton_line(
    method: Method, found: Directions, g: Vector, grad_norm: Array, eps: float
) -> tuple[Line, Array]:
    """s if it is gradient related, which is Condition 1, or else −g; and whether it is."""
    square, slope = vectors.dots((found.s, found.s), (g, found.s))
    norm, slope = jnp.sqrt(square), slope - found.s_bend
    if method.safeguards == "paper":  # c1 = n eps is capped so that −g itself always passes
        c1 = min(vectors.size(g) * eps, 1.0)
        related = (slope / grad_norm <= -c1 * grad_norm) & (norm / _PAPER_C2 <= grad_norm)
    else:  # bad scaling can turn Newton's step all but at a right angle to −g
        related = slope / norm <= -(float(jnp.finfo(norm.dtype).tiny) ** 0.5) * grad_norm
    related &= (slope < 0) & jnp.isfinite(slope)
    curvature = found.s_curvature if method.s_rule == "all-pivots" else -slope

    # The tuned search takes −g at unit length, where it cannot overflow.
    length = jnp.ones_like(grad_norm) if method.search == "tuned" else grad_norm
    known = found.first_curvature * length**2
    figures = vectors.select(
        related, (norm, slope, curvature), (length, -length * grad_norm, known)
    )
    figures, factor, related = together((figures, vectors.ratio(-length, grad_norm), related))
    vector = vectors.select(related, found.s, vectors.scale(factor, g))
    return Line(jnp.int32(Direction.NEWTON), vector, *figures), related


def curvature_line(vector: Vector, curvature: Array, g: Vector) -> tuple[Line, Array]:
    """d at unit length, signed so that g'd ≤ 0 with sgn(0) = +1; and its length before."""
    square, slope = vectors.dots((vector, vector), (g, vector))
    norm = jnp.sqrt(square)
    factor = vectors.ratio(jnp.where(slope > 0, -1, 1).astype(norm.dtype), norm)
    factor, slope, curvature, norm = together(
        (factor, factor * slope, curvature * factor * factor, norm)
    )
    kind = jnp.int32(Direction.NEGATIVE_CURVATURE)
    return Line(kind, vectors.scale(factor, vector), jnp.ones_like(norm), slope, curvature), norm


def prefers_d(method: Method, s: Line, d: Line, d_in_s: Array, grad_norm: Array) -> Choice:
    """The answer of the method's choice rule. A curve needs no rule, since it takes both.

    (2.1) depends on the units of x. Where factors give the length of the part of s that lies along
    d, the rule is applied in units in which that part and s itself both have length 1.
    """
    if method.curve is not None:
        return Choice(True, 0.0)
    plain = Candidates(grad_norm, s.norm, s.slope, d.slope, d.curvature)
    one = jnp.ones_like(d_in_s)
    scaled = Candidates(grad_norm * s.norm, one, s.slope, d_in_s * d.slope, d_in_s**2 * d.curvature)
    answer = method.choice(vectors.select(d_in_s > 0, scaled, plain), method.tau)
    answer = answer if isinstance(answer, Choice) else Choice(answer, 0.0)
    if jnp.shape(answer.take_d) != () or jnp.result_type(answer.take_d) != jnp.bool_:
        raise TypeError("Method.choice must return one boolean, or a jaxnc.rules.Choice.")
    return answer


def variants(
    method: Method, answer: Choice, s: Line, d: Line, g: Vector, has_s: Array
) -> tuple[Line, Line]:
    """s and d, but for the methods that the paper compares itself with. In place of d, those search
    along a curve through both, or along a mixture of d and −g."""
    if method.curve is not None:
        zero = jnp.zeros_like(s.norm)
        straight = Line(d.kind, vectors.zeros_like(g), zero, zero, zero)
        curve = s._replace(kind=jnp.int32(Direction.CURVE), arc=d)
        return s._replace(arc=straight), vectors.select(has_s, curve, d._replace(arc=straight))
    if isinstance(answer.gradient_weight, float) and answer.gradient_weight == 0:
        return s, d
    weight = jnp.where(has_s, jnp.asarray(answer.gradient_weight, s.norm.dtype), 0)
    # The mixture's curvature is not known, so the search relies on its slope.
    curvature = jnp.where(weight * vectors.largest(g) == 0, d.curvature, 0)
    return s, curvature_line(vectors.axpy(-weight, g, d.vector), curvature, g)[0]
