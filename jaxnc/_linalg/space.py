"""How the arrays of the parameters are joined into the few arrays of a vector.

The solver's program grows with the number of arrays in a vector. So neighbouring pieces are joined
into one flat array, and only a piece that may be sharded stays apart, in its own shape.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, placement
from jaxnc._linalg.vectors import Vector

# A caller's `jit` may shard an array unseen. Gathering a smaller one than this costs little.
LARGE = 2**16
# With fewer pieces, few kernels could be shared, which is not worth a copy at each evaluation.
MANY = 32

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Space:
    """The shapes of the pieces, and which of them stay apart. Joining keeps their order."""

    shapes: tuple[Shape, ...]
    apart: tuple[bool, ...]

    @staticmethod
    def of(pieces: Sequence[Array]) -> "Space":
        def may_be_sharded(piece: Array) -> bool:
            is_large = piece.size >= LARGE
            return placement.on_mesh(piece) or (is_large and placement.count_devices(piece) > 1)

        return Space(tuple(piece.shape for piece in pieces), tuple(map(may_be_sharded, pieces)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def arrays(self) -> int:
        """The number of arrays in a vector."""
        return len(list(self._groups()))

    @property
    def is_flat(self) -> bool:
        """Whether a vector is one flat array, which no device holds only a part of."""
        return not any(self.apart)

    def join(self, pieces: Sequence[Array]) -> Vector:
        """The vector of these pieces. They may share leading batch axes."""
        supply = iter(pieces)
        return [
            next(supply) if shapes is None else _joined(shapes, [next(supply) for _ in shapes])
            for shapes in self._groups()
        ]

    def pieces(self, vector: Vector) -> list[Array]:
        """The inverse of `join`."""
        groups = zip(self._groups(), vector, strict=True)
        return [
            piece
            for shapes, array in groups
            for piece in ([array] if shapes is None else _separated(shapes, array))
        ]

    def unfused(self, vector: Vector, kept: Array | float = 0.0) -> Vector:
        """The same vector, such that a function of many pieces compiles as it does on its own."""
        if len(self.shapes) < MANY or not self.is_flat:
            return vector
        return [backend.through_buffers(self.shapes, *vector, kept)]

    def _groups(self) -> Iterator[tuple[Shape, ...] | None]:
        """For each array of a vector, the shapes that it joins, or None for a piece apart."""
        pairs = zip(self.apart, self.shapes, strict=True)
        for apart, run in itertools.groupby(pairs, key=lambda pair: pair[0]):
            shapes = tuple(shape for _, shape in run)
            yield from [None] * len(shapes) if apart else [shapes]


def _joined(shapes: tuple[Shape, ...], pieces: list[Array]) -> Array:
    return pieces[0] if _is_one_row(shapes) else _concatenate(shapes, pieces)


def _separated(shapes: tuple[Shape, ...], array: Array) -> list[Array]:
    return [array] if _is_one_row(shapes) else _split(shapes, array)


def _is_one_row(shapes: tuple[Shape, ...]) -> bool:
    return len(shapes) == len(shapes[0]) == 1


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _concatenate(shapes: tuple[Shape, ...], pieces: list[Array]) -> Array:
    batch = pieces[0].shape[: pieces[0].ndim - len(shapes[0])]
    rows = [p.reshape(*batch, math.prod(shape)) for p, shape in zip(pieces, shapes, strict=True)]
    return jnp.concatenate(rows, axis=-1)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _split(shapes: tuple[Shape, ...], array: Array) -> list[Array]:
    rows = lax.split(array, list(map(math.prod, shapes)), array.ndim - 1)
    return [row.reshape(*array.shape[:-1], *shape) for row, shape in zip(rows, shapes, strict=True)]
