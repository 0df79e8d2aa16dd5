"""Which entries of a flat vector form matrices, and which matrices are treated as one batch.

All of this is decided from the leaves' shapes, before tracing. The program grows with the number of
batches, which is bounded, and not with the number of leaves.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._linalg.space import Shape

MOST_BATCHES = 4
# A side's full factor has this many times the entries of its block, at most.
_MOST_ASPECT = 32
# One more batch has its own kernels to compile and run, which weigh as much as this arithmetic.
_FLOPS_PER_BATCH = 6_000_000
_DIAGONAL_FLOPS = 100  # for an entry's passes through memory, at the speed of a matrix product
# Padding may multiply a batch's work by the least of these that leaves few enough batches.
_SLACKS = (1, 2, 4)
# On an accelerator, launching a batch's kernels weighs as much as this arithmetic, and the compiler
# spends another kernel on padding a matrix whose side is no multiple of the tile.
_FLOPS_PER_LAUNCHES, _TILE = 2**32, 16


class Block(NamedTuple):
    """A leaf as a matrix of inputs by outputs. Its layer's bias is one more row."""

    start: int
    inputs: int
    outputs: int
    input_stride: int
    output_stride: int
    bias_start: int  # −1 if there is none

    @property
    def shape(self) -> tuple[int, int]:
        """With the longer side first, so that more blocks fit into one batch."""
        sides = self.inputs + (self.bias_start >= 0), self.outputs
        return max(sides), min(sides)


class Batch(NamedTuple):
    """Blocks that are padded with zeros to one shape."""

    blocks: tuple[Block, ...]
    shape: tuple[int, int]
    full: tuple[bool, bool]  # whether each side has a full factor, or a diagonal one

    @property
    def size(self) -> int:
        """The entries that are no padding."""
        return sum(math.prod(block.shape) for block in self.blocks)

    @property
    def factor_entries(self) -> int:
        """The entries of the factors and of their inverses."""
        sides = zip(self.shape, self.full, strict=True)
        return 2 * len(self.blocks) * sum(side**2 if full else side for side, full in sides)

    @property
    def flops(self) -> float:
        """The arithmetic of one step."""
        return len(self.blocks) * _flops(self.shape, self.full)

    def take(self, flat: Array) -> Array:
        """The stack of matrices in the last axis of `flat`."""
        return flat.at[..., self._places(flat.shape[-1])].get(mode="fill", fill_value=0)

    def put(self, flat: Array, stack: Array) -> Array:
        """The inverse of `take`. Entries outside the blocks keep their values."""
        return flat.at[self._places(len(flat))].set(stack, mode="drop")

    def _places(self, outside: int) -> Array:
        block = Block(*np.array(self.blocks).T[:, :, None, None])
        first, second = jnp.arange(self.shape[0])[:, None], jnp.arange(self.shape[1])
        upright = np.array([each.shape[1] == each.outputs for each in self.blocks])[:, None, None]
        row, column = jnp.where(upright, first, second), jnp.where(upright, second, first)
        weight = block.start + row * block.input_stride + column * block.output_stride
        is_bias = (row == block.inputs) & (np.asarray(block.bias_start) >= 0)
        bias = jnp.where(is_bias, block.bias_start + column, outside)
        places = jnp.where(row < block.inputs, weight, bias)
        return jnp.where(column < block.outputs, places, outside)


@functools.lru_cache(maxsize=64)
def batches(shapes: tuple[Shape, ...], max_side: int) -> tuple[Batch, ...]:
    """The batches for leaves of these shapes. With too many shapes, the smallest are left out."""
    alike = collections.defaultdict(list)
    for block in blocks(shapes):
        alike[block.shape].append(block)
    unpadded = [Batch(tuple(them), shape, _full(shape, max_side)) for shape, them in alike.items()]
    unpadded.sort(key=lambda batch: -batch.size)
    for slack in _SLACKS:
        if len(merged := _merged(unpadded, slack, _FLOPS_PER_BATCH)) <= MOST_BATCHES:
            break
    return tuple(merged[:MOST_BATCHES])


@functools.lru_cache(maxsize=64)
def for_accelerator(batches: tuple[Batch, ...]) -> tuple[Batch, ...]:
    """The same blocks in fewer batches, which are square where that costs little."""

    def widened(batch: Batch) -> Batch:
        sides = zip(batch.shape, batch.full, strict=True)
        first, second = (-(-side // _TILE) * _TILE if full else side for side, full in sides)
        square = batch._replace(shape=(max(first, second),) * 2)
        cheap = all(batch.full) and square.flops <= batch.flops + _FLOPS_PER_LAUNCHES / 2
        return square if cheap else batch._replace(shape=(first, second))

    return tuple(map(widened, _merged(list(batches), 1, _FLOPS_PER_LAUNCHES)))


def blocks(shapes: tuple[Shape, ...]) -> list[Block]:
    """One block for each leaf of two axes or more.

    Flax and Haiku put a layer's outputs on the last axis, and Equinox puts them on the first. The
    reading under which more leaves have a bias beside them wins.
    """
    readings = (_read(shapes, outputs_first) for outputs_first in (False, True))
    return max(readings, key=lambda reading: sum(block.bias_start >= 0 for block in reading))


def _read(shapes: tuple[Shape, ...], outputs_first: bool) -> list[Block]:
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    leaves = [leaf for leaf in zip(shapes, starts, strict=False) if math.prod(leaf[0]) > 0]

    def block(shape: Shape, start: int, bias_start: int = -1) -> Block:
        outputs = shape[0 if outputs_first else -1]
        inputs = math.prod(shape) // outputs
        strides = (1, inputs) if outputs_first else (outputs, 1)
        return Block(start, inputs, outputs, *strides, bias_start)

    def is_layer(weights: Shape, bias: Shape) -> bool:
        is_row = math.prod(bias) == max(bias, default=1)
        return len(weights) > 1 and is_row and math.prod(bias) == block(weights, 0).outputs

    found, index = [], 0
    while index < len(leaves):
        neighbours = itertools.permutations(leaves[index : index + 2], 2)
        layers = [block(*w, bias[1]) for w, bias in neighbours if is_layer(w[0], bias[0])]
        if layers:
            found.append(layers[0])
        elif len(leaves[index][0]) > 1:
            found.append(block(*leaves[index]))
        index += 2 if layers else 1
    return found


def _full(shape: tuple[int, int], max_side: int) -> tuple[bool, bool]:
    longer, shorter = shape
    return longer <= min(max_side, _MOST_ASPECT * shorter), shorter <= max_side


def _flops(shape: tuple[int, int], full: tuple[bool, bool]) -> float:
    """A full side multiplies six blocks in a step, and three matrices of its own size."""
    entries = math.prod(shape)
    return sum(
        12 * side * entries + 6 * side**3 if is_full else _DIAGONAL_FLOPS * entries
        for side, is_full in zip(shape, full, strict=True)
    )


def _merged(unpadded: list[Batch], slack: int, flops_per_batch: int) -> list[Batch]:
    """Put each batch into the first earlier one where the padding costs little."""
    merged: list[Batch] = []
    needed: list[float] = []  # the arithmetic of each, had it no padding
    for new in unpadded:
        for index, old in enumerate(merged):
            shape = max(old.shape[0], new.shape[0]), max(old.shape[1], new.shape[1])
            both = Batch(old.blocks + new.blocks, shape, old.full)
            allowed = slack * (needed[index] + new.flops) + flops_per_batch
            if new.full == old.full and both.flops <= allowed:
                merged[index] = both
                needed[index] += new.flops
                break
        else:
            merged.append(new)
            needed.append(new.flops)
    return merged
