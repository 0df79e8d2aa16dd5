"""Chunks of a data set whose rows may be sharded.

A slice across shards would gather the whole data set on every device. So the rows are seen as equal
blocks, one for each device that might hold some, and a chunk draws on every block.
"""

import math
from typing import Any

import jax
from jax import Array, lax

from jaxnc._linalg import placement


def count_blocks(dataset: Any, rows: int, chunk_size: int) -> int:
    blocks = math.gcd(rows, placement.count_devices(dataset))
    return blocks if blocks <= chunk_size else 1


def take(dataset: Any, blocks: int, start: Array | int, count: int) -> Any:
    """`count` rows of each block, from its row `start` on."""

    def part_of(leaf: Array) -> Array:
        row_shape = leaf.shape[1:]
        by_block = leaf.reshape(blocks, len(leaf) // blocks, *row_shape)
        part = lax.dynamic_slice_in_dim(by_block, start, count, 1, allow_negative_indices=False)
        return part.reshape(blocks * count, *row_shape)

    return jax.tree.map(part_of, dataset)


def pick(dataset: Any, blocks: int, places: Array) -> Any:
    """The rows at these places of each block."""

    def part_of(leaf: Array) -> Array:
        row_shape = leaf.shape[1:]
        by_block = leaf.reshape(blocks, len(leaf) // blocks, *row_shape)
        part = by_block.at[:, places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return part.reshape(blocks * len(places), *row_shape)

    return jax.tree.map(part_of, dataset)
