"""The check of entries that rest on a bound with a zero multiplier.

The first probe looks at the interior entries, and the next releases these ones too. If H is
positive definite on them all, x is a strict minimiser. If not, the way down may lead out of the
box, and deciding that is NP-hard (Murty and Kabadi, 1987). So each later round keeps only the
entries that the last direction has moved inwards, as an active-set method would.
"""

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.records import Doubt, Findings, first_of
from jaxnc._method.state import LoopState


def next_round(
    state: LoopState,
    findings: Findings,
    inward: Vector,
    released: Vector,
    flat: Array,
    doubt: Array,
) -> tuple[Vector, Array, Vector, Array]:
    """The direction to search, whether to search it, the entries to release next, and the doubt.

    `inward` is ±1 for each degenerate entry. The last probe had `released` some of them, and `flat`
    and `doubt` are what it would mean without bounds.
    """
    soft, every = findings.spectrum.soft, [sign != 0 for sign in inward]
    some, any_released = any_of(every), any_of(released)
    all_released = ~any_of([a & ~b for a, b in zip(every, released, strict=True)])

    # Of the direction's two signs, take the one whose greatest move from a bound is inwards.
    moves = vectors.times(vectors.where(released, inward), soft)
    if findings.curvatures is not None:
        moves = vectors.times(moves, [jnp.sqrt(h) for h in findings.curvatures])
    sign = jnp.where(
        vectors.largest([jnp.maximum(move, 0) for move in moves]) < vectors.largest(moves), -1, 1
    )
    kept = [sign * move > 0 for move in moves]
    shrinks = (
        findings.has_d
        & any_of(kept)
        & any_of([a & ~b for a, b in zip(released, kept, strict=True)])
    )

    # Without negative curvature to follow, every degenerate entry moves inwards by a random amount.
    normal = vectors.random_normal(state.key, -state.counts.njev, soft)
    random = _unit(vectors.times(inward, [jnp.abs(u) for u in normal]))
    random = vectors.axpy(findings.spectrum.singular.astype(soft[0].dtype), _unit(soft), random)
    direction = vectors.select(some & flat & ~findings.has_d, random, soft)

    # A later round is needed only because of the bounds, unless the first has left a doubt.
    earlier = jnp.where(any_released, state.certificate.doubt, doubt)
    settled = all_released & (doubt == Doubt.NONE)
    own = first_of((settled, Doubt.NONE), otherwise=Doubt.DEGENERATE)
    doubt = jnp.where(
        some & ((earlier == Doubt.NONE) | (earlier == Doubt.DEGENERATE)), own, earlier
    )
    return (
        direction,
        flat & ~(some & (doubt == Doubt.NONE)),
        vectors.select(shrinks, kept, every),
        doubt,
    )


def any_of(entries: Vector) -> Array:
    return jnp.any(jnp.stack([jnp.any(leaf) for leaf in entries]))


def _unit(v: Vector) -> Vector:
    return vectors.scale(vectors.ratio(1, vectors.wide_norm(v)), v)
