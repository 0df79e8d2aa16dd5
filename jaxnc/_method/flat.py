"""The search of a flat subspace, where curvature cannot tell a minimum from a saddle.

A ladder of trials goes out along a flat direction, to either side in turn, until f falls or has
clearly risen. A straight line seldom follows a curved valley, so from the top of the ladder the
iteration itself makes an excursion. That counts as a step if it gets below the point that it left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.records import Point, Request

GROWTH = 4.0  # from one rung to the next
LOWEST_RUNG = 4.0**-9  # as a share of the ladder's length
CLEAR_RISE = 1e-3  # as a share of the terms of f; well above float32's rounding
DEEPER = 10.0  # the growth of that share from round to round, for a retreat
# An excursion is a few short Newton steps. It has come back once this share of its height is left.
EXCURSION_ITERATIONS, _EXCURSION_STEPS, _BACK = 30, 20, 1e-4


class Surroundings(NamedTuple):
    """What the choice of a flat direction knows beside the curvature."""

    way_back: Vector  # from x to the start
    inward: Vector | None  # with bounds, `Face.inward`
    noise: Vector  # for an exact check, this round's standard normal vector


class Lead(NamedTuple):
    """A direction for the ladder."""

    vector: Vector
    needed: Array  # otherwise it serves only to test the quadratic model
    retreats: Array  # the vector leads to the start, and the search is for the plateau's edge


def lead(
    soft: Vector,
    singular: Array,
    curvatures: Vector | None,
    noise: Vector,
    around: Surroundings,
    request: Request,
    eps: float,
) -> Lead:
    """The soft random direction, unless some parameter has run onto a plateau.

    The curvature of such an entry could not change f over the whole way that it has come, so it
    is tried back along that way, in the rounds that have no tether.
    """
    vector, needed = soft, singular | (request.round > 0)
    if around.inward is not None:
        off_bounds = vectors.times(around.inward, [jnp.abs(u) for u in noise])
        loose = vectors.largest(off_bounds) > 0
        both = vectors.axpy(singular.astype(soft[0].dtype), unit(soft), unit(off_bounds))
        vector, needed = vectors.select(loose, both, soft), needed | loose
    if curvatures is None:
        return Lead(vector, needed, jnp.bool_(False))
    level = eps**0.5 * request.terms
    lost = [h * w * w <= level for h, w in zip(curvatures, around.way_back, strict=True)]
    back = vectors.where(lost, around.way_back)
    retreats = needed & ~tethers(request.round)
    retreats &= vectors.largest(back) > _long_way(soft, request)
    return Lead(vectors.select(retreats, back, vector), needed, retreats)


def is_stranded(
    x: Vector, curvatures: Vector, around: Surroundings, request: Request, rounding: Array
) -> Array:
    """Whether an entry has run out to where its curvature is lost in the rounding of the rest."""

    def far(u: Array, w: Array) -> Array:
        return jnp.abs(w) > jnp.maximum(jnp.abs(u) / 2, _long_way(x, request))

    entries = zip(x, curvatures, around.way_back, strict=True)
    # A plateau may begin a hundredth of the way out.
    lost = [jnp.any(far(u, w) & (h > 0) & (h * (w / 100) ** 2 <= rounding)) for u, h, w in entries]
    return jnp.any(jnp.stack(lost))


def _long_way(x: Vector, request: Request) -> Array:
    """An entry that has moved less is near its start, whatever its curvature, and on no plateau."""
    return jnp.maximum(request.scale / vectors.size(x) ** 0.5, 1) / 4


def growth(rise: Array, clear_rise: Array) -> Array:
    """From one rung to the next. A quartic is to rise clearly, and not much more."""
    return jnp.where(
        rise > 0, jnp.minimum(jnp.sqrt(jnp.sqrt(4 * clear_rise / rise)), GROWTH), GROWTH
    )


def tethers(round: Array) -> Array:
    """Whether this round's excursion moves only across the line to the iterate.

    Where f is one power of the distance, Newton's step heads straight back, and would never turn
    into a narrow cone that leads down.
    """
    return round % 3 != 0


def across(v: Vector, line: Vector) -> Vector:
    """v, without its part along a line that has unit length or is zero."""
    return vectors.axpy(-vectors.dot(v, line), line, v)


def unit(v: Vector) -> Vector:
    return vectors.scale(vectors.ratio(1, vectors.wide_norm(v)), v)


class Excursion(NamedTuple):
    """The loop never pauses on an excursion, so no state holds one."""

    anchor: Point  # the iterate that it left
    grad_norm: Array  # there
    away: Array
    steps: Array
    products: Array  # its own, and those of its probe
    distance: Array  # the sum of its steps
    height: Array  # of the ladder's top above the anchor; 0 if it is to come all the way back
    radius: Array  # the distance of that top


def at_home(point: Point, grad_norm: Array) -> Excursion:
    zero, none = jnp.int32(0), jnp.zeros_like(grad_norm)
    return Excursion(point, grad_norm, jnp.bool_(False), zero, zero, none, none, none)


def has_escaped(excursion: Excursion, fun: Array, noise: Array) -> Array:
    return excursion.away & ((excursion.anchor.fun - fun).astype(noise.dtype) > noise)


def goes_on(excursion: Excursion, fun: Array, gain: Array, noise: Array) -> Array:
    """Whether an excursion that has just stepped may still get below its anchor."""
    descending = ~_is_back(excursion, fun, noise) & (gain > noise)
    return excursion.away & descending & (excursion.steps < _EXCURSION_STEPS)


def is_in_valley(excursion: Excursion, fun: Array, gap: Array, noise: Array) -> Array:
    """Whether it has come down to the anchor's level, and yet far from the anchor.

    The flat direction then follows a valley of equal minima, as a symmetry makes.
    """
    return excursion.away & (2 * gap > excursion.radius) & _is_back(excursion, fun, noise)


def _is_back(excursion: Excursion, fun: Array, noise: Array) -> Array:
    level = jnp.maximum(noise, _BACK * excursion.height)
    return (fun - excursion.anchor.fun).astype(noise.dtype) <= level


def followed(
    excursion: Excursion,
    point: Point,
    grad_norm: Array,
    away: Array,
    length: Array,
    height: Array,
    products: Array,
) -> Excursion:
    """The excursion after a turn that began at `point`, and has ended `away` or not."""
    fresh = at_home(point, grad_norm)._replace(height=height, radius=length)
    old = vectors.select(excursion.away, excursion, fresh)
    distance = jnp.where(away, old.distance + length, 0)
    products = jnp.where(away, old.products + products, 0)
    return old._replace(away=away, steps=old.steps + 1, products=products, distance=distance)
