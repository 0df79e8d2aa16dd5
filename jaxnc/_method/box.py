"""Where x may lie: everywhere, or in a box.

Bounds are handled by two-metric projection (Bertsekas, 1982). The entries that press on a bound
move straight to it, s and d are found on the other entries, and the search follows the projection
of its path. Xie and Wright (arXiv:2103.15989) add negative curvature to that.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector

_ROUNDINGS = 4  # a step goes this far past a bound, so that rounding cannot leave a gap
# A pressing entry aims beyond its bound, so that it lands even if the search shortens the step.
_GREATEST_OVERSHOOT = 4


class Face(NamedTuple):
    """How one step treats each entry of x."""

    free: Vector  # whether CG or the probe moves it
    landing: Vector  # the move of an entry that presses on a bound
    inward: Vector  # ±1 for an entry that lies on a bound without pressing on it, or else 0


@dataclasses.dataclass(frozen=True)
class Box:
    lower: Vector
    upper: Vector

    def projected(self, x: Vector) -> Vector:
        return list(map(jnp.clip, x, self.lower, self.upper))

    def is_empty(self) -> Array:
        crossed = [~(a <= b) | jnp.isposinf(a) | jnp.isneginf(b) for a, b in self._sides()]
        return jnp.any(jnp.stack([jnp.any(entries) for entries in crossed]))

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

    def face(self, x: Vector, grad: Vector, reach: Array, probing: Array, slight: Array) -> Face:
        """An entry presses if a step of `reach` times −g would take it to its bound.

        Were that not so, an entry close to its bound would cut every step short. A probe looks at
        the entries strictly inside, and a slope under `slight` does not hold an entry on its bound.
        """
        least = 1 + 4 * _ROUNDINGS * jnp.finfo(reach.dtype).eps  # so that α = 1 is past contact
        parts = []
        rooms = self._room(x, vectors.scale(-1, grad))
        for u, g, room, (a, b) in zip(x, grad, rooms, self._sides(), strict=True):
            inside = (a < u) & (u < b)
            presses = jnp.where(g == 0, ~inside, room <= reach * jnp.abs(g))
            move = jnp.clip(reach * jnp.abs(g), least * room, _GREATEST_OVERSHOOT * room)
            loose = probing & ~inside & (a < b) & ((room > 0) | (jnp.abs(g) <= slight))
            parts.append(
                (
                    jnp.where(probing, inside, ~presses),
                    jnp.where(presses & (g != 0) & ~probing, -jnp.sign(g) * move, 0),
                    jnp.where(loose, jnp.where(u <= a, 1, -1), 0).astype(u.dtype),
                )
            )
        return Face(*map(list, zip(*parts, strict=True)))

    def onward(self, x: Vector, direction: Vector) -> Vector:
        """The direction in which the projection of a path goes on from x."""
        return vectors.where([room > 0 for room in self._room(x, direction)], direction)

    def first_contact(self, x: Vector, direction: Vector) -> Array:
        """The least α at which x + α direction reaches a bound that x does not lie on."""
        rooms = self._room(x, direction)
        rates = [jnp.where(r > 0, p / r, 0) for r, p in zip(rooms, direction, strict=True)]
        return (1 + _ROUNDINGS * jnp.finfo(x[0].dtype).eps) / vectors.largest(rates)

    def _room(self, x: Vector, direction: Vector) -> Vector:
        """The distance to the bound that each entry heads for."""
        return [
            jnp.where(p < 0, u - a, b - u)
            for u, p, (a, b) in zip(x, direction, self._sides(), strict=True)
        ]

    def _sides(self) -> list[tuple[Array, Array]]:
        return list(zip(self.lower, self.upper, strict=True))
