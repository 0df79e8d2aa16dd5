"""A matrix CC' ≈ inverse(H), where C is a Kronecker product on each block and diagonal elsewhere.

C is fitted to pairs with y ≈ Hw. If CC' were inverse(H), then inverse(C) w and C'y would be equal.
So each pair takes one step down |inverse(C) w|² + |C'y|², by multiplying each factor with a matrix
near the identity. The criterion and the form of the step are those of Xi-Lin Li's PSGD
(arXiv:1512.04202). It takes matrix products only, and no factor can become singular.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import blocks, vectors
from jaxnc._precondition.blocks import Batch

# One pair changes a factor by at most this share. Anything from 0.2 to 0.5 does about as well.
_RATE = 0.4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """Each array stacks two factors: one of inverse(C), for w, and the same one of C', for y.

    A side of a batch has the shape (2, blocks, side, side), or (2, blocks, side) if it is diagonal.
    """

    left: tuple[Array, ...]
    right: tuple[Array, ...]
    diagonal: Array | None  # zero at the entries of the blocks; None if there are no others
    batches: tuple[Batch, ...] = dataclasses.field(metadata={"static": True})

    def by_batch(self) -> Iterator[tuple[Batch, Array, Array]]:
        return zip(self.batches, self.left, self.right, strict=True)


def identity(batches: tuple[Batch, ...], n: int, dtype: Any) -> Factors:
    def side(batch: Batch, axis: int) -> Array:
        length = batch.shape[axis]
        one = jnp.eye(length, dtype=dtype) if batch.full[axis] else jnp.ones(length, dtype)
        return jnp.broadcast_to(one, (2, len(batch.blocks), *one.shape))

    left, right = (tuple(side(batch, axis) for batch in batches) for axis in (0, 1))
    if sum(batch.size for batch in batches) == n:
        return Factors(left, right, None, batches)
    diagonal = jnp.ones(n, dtype)
    for batch in batches:
        diagonal = batch.put(diagonal, jnp.zeros((), dtype))
    return Factors(left, right, jnp.broadcast_to(diagonal, (2, n)), batches)


def times(factors: Factors, v: Array) -> Array:
    """CC'v."""
    result = v if factors.diagonal is None else factors.diagonal[1] ** 2 * v
    for batch, left, right in factors.by_batch():
        left, right = left[1:], right[1:]
        half = _both_sides(left, batch.take(v)[None], right)
        result = batch.put(result, _both_sides(_transposed(left), half, _transposed(right))[0])
    return result


def fitted(factors: Factors, pair: Array) -> tuple[Factors, Array]:
    """The factors after a step for the stacked w and y, and y'CC'y before that step.

    A pair of zeros teaches nothing. Factors that have grown too far apart begin again.
    """
    stacks = [
        _both_sides(left, batch.take(pair), right) for batch, left, right in factors.by_batch()
    ]
    diagonal = factors.diagonal
    rest = [] if diagonal is None else [diagonal * pair]
    parts = stacks + rest
    squares = functools.reduce(jnp.add, (jnp.sum(part.reshape(2, -1) ** 2, 1) for part in parts))
    # The caller scales CC' as a whole, so only the directions of the two count.
    weights = vectors.ratio(1, squares)

    def stepped(sides: tuple[Array, ...], stacks: list[Array]) -> tuple[Array, ...]:
        return tuple(_stepped(*both, weights) for both in zip(sides, stacks, strict=True))

    new = Factors(
        left=stepped(factors.left, stacks),
        right=stepped(factors.right, [stack.mT for stack in stacks]),
        diagonal=None if diagonal is None else _stepped_diagonal(diagonal, rest[0] ** 2, weights),
        batches=factors.batches,
    )
    fresh = identity(factors.batches, pair.shape[1], pair.dtype)
    return vectors.select(_are_sound(new), new, fresh), squares[1]


def _are_sound(factors: Factors) -> Array:
    """Whether rounding leaves half the digits of each factor's product with its inverse."""
    sides = jax.tree.leaves(factors)
    sizes = jnp.stack([jnp.max(jnp.abs(side).reshape(2, -1), 1) for side in sides])
    return jnp.all(jnp.prod(jnp.maximum(sizes, 1), 1) < jnp.finfo(sizes.dtype).eps ** -0.5)


def _stepped(side: Array, stack: Array, weights: Array) -> Array:
    """The step for the factor that multiplies the rows of the stack."""
    if side.ndim == 3:
        return _stepped_diagonal(side, jnp.sum(stack**2, 3), weights)
    grams = blocks.times(stack, stack.mT)
    of_w, of_y = weights[0] * grams[0], weights[1] * grams[1]
    size = jnp.sqrt(jnp.sum((of_w + of_y) ** 2, (1, 2), keepdims=True))
    step = vectors.ratio(_RATE, size) * (of_w - of_y)
    # I − step inverts I + step to first order. Newton's correction removes what the last one left.
    one = jnp.eye(side.shape[-1], dtype=side.dtype)
    error = one - blocks.times(side[0], side[1].mT)
    return blocks.times(jnp.stack([one - step + error, one + step]), side)


def _stepped_diagonal(side: Array, squares: Array, weights: Array) -> Array:
    of_w, of_y = weights[0] * squares[0], weights[1] * squares[1]
    growth = 1 + vectors.ratio(_RATE, jnp.max(of_w + of_y, -1, keepdims=True)) * (of_w - of_y)
    return side * jnp.stack([1 / growth, growth])


def _both_sides(left: Array, stack: Array, right: Array) -> Array:
    """L X R' for each X of the stack."""
    stack = left[..., None] * stack if left.ndim == 3 else blocks.times(left, stack)
    return stack * right[:, :, None] if right.ndim == 3 else blocks.times(stack, right.mT)


def _transposed(side: Array) -> Array:
    return side if side.ndim == 3 else side.mT
