"""A matrix CC' ≈ inverse(H), where C is a Kronecker product on each block and diagonal elsewhere.

C is fitted to pairs with y ≈ Hw. If CC' were inverse(H), then inverse(C) w and C'y would be equal.
So each pair takes one step down |inverse(C) w|² + |C'y|², by multiplying each factor with a matrix
near the identity. The criterion and the form of the step are those of Xi-Lin Li's PSGD
(arXiv:1512.04202). It takes matrix products only, and no factor can become singular.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import blocks, vectors
from jaxnc._precondition.blocks import Batch, for_accelerator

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


@jax.jit
def times(factors: Factors, v: Array) -> Array:
    """CC'v."""
    return lax.platform_dependent(
        factors, v, cpu=_times, default=lambda factors, v: _times(_widened(factors), v)
    )


def _times(factors: Factors, v: Array) -> Array:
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

    def in_wide_batches(factors: Factors, pair: Array) -> tuple[Factors, Array]:
        new, square = _fitted(_widened(factors), pair)
        return _rebatched(new, factors.batches), square

    new, square = lax.platform_dependent(factors, pair, cpu=_fitted, default=in_wide_batches)
    return new, square


def _widened(factors: Factors) -> Factors:
    return _rebatched(factors, for_accelerator(factors.batches))


def _rebatched(factors: Factors, batches: tuple[Batch, ...]) -> Factors:
    """The same factors in other batches. Zeros pad them, and no step changes those."""

    def side(old: tuple[Array, ...], batch: Batch, axis: int) -> Array:
        parts, wanted = [], set(batch.blocks)
        for source, array in zip(factors.batches, old, strict=True):
            # A batch is never split between two, so the blocks that two share lie together.
            if shared := [i for i, block in enumerate(source.blocks) if block in wanted]:
                ends = (-shared[0], shared[-1] + 1 - len(source.blocks), 0)
                growth = [(0, batch.shape[axis] - source.shape[axis], 0)] * (array.ndim - 2)
                parts.append(lax.pad(array, array.dtype.type(0), [(0, 0, 0), ends, *growth]))
        return lax.concatenate(parts, 1)

    left = tuple(side(factors.left, batch, 0) for batch in batches)
    right = tuple(side(factors.right, batch, 1) for batch in batches)
    return Factors(left, right, factors.diagonal, batches)


def _fitted(factors: Factors, pair: Array) -> tuple[Factors, Array]:
    stacks = [
        _both_sides(left, batch.take(pair), right) for batch, left, right in factors.by_batch()
    ]
    diagonal = factors.diagonal
    rest = [] if diagonal is None else [diagonal * pair]
    parts = stacks + rest
    squares = functools.reduce(jnp.add, (jnp.sum(part.reshape(2, -1) ** 2, 1) for part in parts))
    # The caller scales CC' as a whole, so only the directions of the two count.
    weights = vectors.ratio(1, squares)

    def stepped(left: Array, stack: Array, right: Array) -> Sequence[Array]:
        if left.shape != right.shape:
            return _stepped(left, stack, weights), _stepped(right, stack.mT, weights)
        sides, both = lax.concatenate([left, right], 1), lax.concatenate([stack, stack.mT], 1)
        return jnp.split(_stepped(sides, both, weights), 2, 1)

    sides = list(map(stepped, factors.left, stacks, factors.right))
    new = Factors(
        left=tuple(left for left, _ in sides),
        right=tuple(right for _, right in sides),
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
    if stack.shape == side.shape:  # one product serves for both
        first, second = (lax.concatenate([stack, factor[None]], 0) for factor in side)
        *grams, nearly_one = blocks.times(first, second.mT)
    else:
        grams, nearly_one = list(blocks.times(stack, stack.mT)), blocks.times(side[0], side[1].mT)
    of_w, of_y = weights[0] * grams[0], weights[1] * grams[1]
    size = jnp.sqrt(jnp.sum((of_w + of_y) ** 2, (1, 2), keepdims=True))
    step = vectors.ratio(_RATE, size) * (of_w - of_y)
    # I − step inverts I + step to first order. Newton's correction removes what the last one left.
    one = jnp.eye(side.shape[-1], dtype=side.dtype)[None]
    error = one - nearly_one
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
