"""Checksums of arrays, taken where the arrays lie. They do not depend on the sharding.

Checkpoints store them, so their values must never change.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def by_name(tree: Any) -> dict[str, Any]:
    """The leaves by their paths, which a dataclass or a list shares with its stored dictionary."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def of_leaves(tree: Any) -> dict[str, int]:
    """The checksum of each leaf. Under `jax.distributed`, every process makes this call."""
    # One call for each leaf, because the leaves may lie on different devices.
    sums = {name: _of_leaf(_uncut(leaf)) for name, leaf in by_name(tree).items()}
    return {name: int(total.addressable_data(0)) for name, total in sums.items()}


def of_array(array: Array, seed: int) -> Array:
    """A sum of 32 bits. A change within one word of the array always changes it."""
    words = _words(array)
    # Each word is mixed with its position, so that a shuffle changes the sum.
    position = jnp.uint32(seed)
    for axis in range(words.ndim):
        position = _mix(position) + lax.broadcasted_iota(np.uint32, words.shape, axis)
    return jnp.sum(_mix(words ^ _mix(position)), dtype=np.uint32)


@jax.jit
def _of_leaf(array: Array) -> Array:
    return of_array(array, seed=1)


def _uncut(leaf: Any) -> Any:
    """A wide NumPy array as the words that `_words` would give, since JAX may cut it to 32 bits."""
    if isinstance(leaf, Array):
        return leaf
    array = np.asarray(leaf)
    if np.iscomplexobj(array):
        array = np.stack([array.real, array.imag])
    return array.ravel().view(np.uint32).reshape(*array.shape, 2) if array.itemsize == 8 else array


def _words(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    elif jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    return lax.bitcast_convert_type(array, np.uint32)


def _mix(word: Array) -> Array:
    """The finaliser of Austin Appleby's MurmurHash3: every bit affects every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
