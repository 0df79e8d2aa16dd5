"""Entries that have run far out, to where they have all but no effect on f."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import stopping
from jaxnc._method.plan import Parts
from jaxnc._method.state import LoopState


def is_on_one(parts: Parts, state: LoopState, curvatures: Vector) -> Array:
    """Whether an entry has come a long way, over which its curvature could not change f."""
    entries = zip(_way_back(parts, state, curvatures), state.start, strict=True)
    return vectors.any_of([4 * jnp.abs(w) > jnp.maximum(jnp.abs(u), 1) for w, u in entries])


def has_run_off(parts: Parts, state: LoopState, curvatures: Vector) -> Array:
    """Whether entries have run off together, so far that their effects on f cancel to rounding."""
    way = vectors.sub(state.point.x, state.start)
    apart = vectors.dot(vectors.times(curvatures, way), way)
    far = parts.eps ** (1 / 3) * vectors.largest(way) > jnp.maximum(vectors.largest(state.start), 1)
    size = (jnp.abs(state.first_fun) + jnp.abs(state.point.fun)).astype(apart.dtype)
    return far & (parts.eps**0.75 * apart > size)


def edge(
    parts: Parts, state: LoopState, curvatures: Vector, depth: Array, most: Array
) -> tuple[Vector, Array]:
    """The point with each entry at the edge of its plateau, and the gradients that this took.

    Each entry bisects its way back to the start. It goes out again if its slope could change f
    clearly over that way, which a greater `depth` makes harder.
    """
    origin, way = state.point.x, _way_back(parts, state, curvatures)
    length, dtype = vectors.wide_norm(way), origin[0].dtype
    way = vectors.scale(jnp.minimum(parts.limits.max_step_norm / 2 / length, 1), way)
    terms = stopping.terms(state.point.fun, state.first_fun, dtype)
    clear = stopping.SLIGHT * terms * 10 ** depth.astype(dtype)

    def at(shares: Vector) -> Vector:
        x = vectors.add(origin, vectors.times(shares, way))
        return parts.box.projected(x) if parts.box else x

    def bisected(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        x, shares, count = carry
        stride, grad = 0.5 ** (count + 1).astype(dtype), parts.evaluated(x).grad
        shares = [
            jnp.where(jnp.abs(g * w) <= clear, jnp.minimum(share + stride, 1), share - stride)
            for share, w, g in zip(shares, way, grad, strict=True)
        ]
        return at(shares), shares, count + 1

    ones, trials = [jnp.ones_like(u) for u in origin], jnp.minimum(most, jnp.finfo(dtype).nmant)
    first = at(ones), ones, jnp.int32(0)
    x, _, count = lax.while_loop(lambda carry: carry[2] < trials, bisected, first)
    return x, count


def _way_back(parts: Parts, state: LoopState, curvatures: Vector) -> Vector:
    """The way to the start, for the entries whose curvature could not change f over all of it."""
    level = parts.eps**0.5 * stopping.terms(state.point.fun, state.first_fun, state.grad_norm.dtype)
    way = vectors.sub(state.start, state.point.x)
    way = vectors.where(parts.box.interior(state.point.x), way) if parts.box else way
    return vectors.where([h * w * w <= level for h, w in zip(curvatures, way, strict=True)], way)
