"""Bounds, by two-metric projection (Bertsekas, 1982).

The entries of the binding set move straight to their bounds, s and d are found on the free entries,
and the line search follows the projection of its line. Xie and Wright (arXiv:2103.15989) add
negative curvature to that.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector

_ROUNDINGS = 4  # a step goes this far past a bound, so that rounding cannot leave a gap
# A binding entry aims beyond its bound, so that it lands even if the search shortens the step.
_GREATEST_OVERSHOOT = 4


@dataclasses.dataclass(frozen=True)
class Box:
    lower: Vector
    upper: Vector

    def projected(self, x: Vector) -> Vector:
        return list(map(jnp.clip, x, self.lower, self.upper))

    def is_empty(self) -> Array:
        crossed = [~(a <= b) | jnp.isposinf(a) | jnp.isneginf(b) for a, b in self._sides()]
        return vectors.any_of(crossed)

    def active(self, x: Vector) -> Vector:
        """−1 on the lower bound, +1 on the upper, and 0 between them."""
        return [
            jnp.where(u <= a, jnp.int8(-1), (u >= b).astype("int8"))
            for u, (a, b) in zip(x, self._sides(), strict=True)
        ]

    def feasible_part(self, x: Vector, grad: Vector) -> Vector:
        """The gradient, without the entries that push against a bound that they lie on."""
        blocked = [room <= 0 for room in self._room(x, vectors.scale(-1, grad))]
        return [jnp.where(b & jnp.isfinite(g), 0, g) for b, g in zip(blocked, grad, strict=True)]

    def interior(self, x: Vector) -> Vector:
        return [(a < u) & (u < b) for u, (a, b) in zip(x, self._sides(), strict=True)]

    def outside(self, x: Vector) -> Vector:
        return [(u < a) | (b < u) for u, (a, b) in zip(x, self._sides(), strict=True)]

    def binding(self, x: Vector, grad: Vector, length: Array) -> tuple[Vector, Vector]:
        """The free entries, and the moves that take the binding ones to their bounds.

        An entry binds if a step of `length` times −g would take it to its bound. Otherwise an entry
        close to its bound would cut every step short.
        """
        least = 1 + 4 * _ROUNDINGS * jnp.finfo(length.dtype).eps  # so that α = 1 lands them all
        free, moves = [], []
        rooms = self._room(x, vectors.scale(-1, grad))
        for g, room, inside in zip(grad, rooms, self.interior(x), strict=True):
            binds = jnp.where(g == 0, ~inside, room <= length * jnp.abs(g))
            move = jnp.clip(length * jnp.abs(g), least * room, _GREATEST_OVERSHOOT * room)
            free.append(~binds)
            moves.append(jnp.where(binds & (g != 0), -jnp.sign(g) * move, 0))
        return free, moves

    def degenerate(self, x: Vector, grad: Vector, zero_slope: Array) -> Vector:
        """The entries that rest on a bound with no positive multiplier to hold them there."""
        rooms = self._room(x, vectors.scale(-1, grad))
        return [
            ((u <= a) != (u >= b)) & ((room > 0) | (jnp.abs(g) <= zero_slope))
            for u, g, room, (a, b) in zip(x, grad, rooms, self._sides(), strict=True)
        ]

    def onward(self, x: Vector, direction: Vector) -> Vector:
        """The direction in which the projection of a path goes on from x."""
        return vectors.where([room > 0 for room in self._room(x, direction)], direction)

    def first_breakpoint(self, x: Vector, direction: Vector) -> Array:
        """The least α at which x + α direction reaches a bound that x does not lie on."""
        rooms = self._room(x, direction)
        rates = [jnp.where(r > 0, p / r, 0) for r, p in zip(rooms, direction, strict=True)]
        return (1 + _ROUNDINGS * jnp.finfo(x[0].dtype).eps) / vectors.largest(rates)

    def blocks(self, x: Vector, direction: Vector, alpha: Array) -> Array:
        """Whether x + α direction lies outside the box."""
        rooms = zip(self._room(x, direction), direction, strict=True)
        return vectors.any_of([alpha * jnp.abs(p) > room for room, p in rooms])

    def _room(self, x: Vector, direction: Vector) -> Vector:
        """The distance to the bound that each entry heads for."""
        return [
            jnp.where(p < 0, u - a, b - u)
            for u, p, (a, b) in zip(x, direction, self._sides(), strict=True)
        ]

    def _sides(self) -> list[tuple[Array, Array]]:
        return list(zip(self.lower, self.upper, strict=True))
