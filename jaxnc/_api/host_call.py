"""A call from compiled code to Python that loses nothing of its arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback


def host_call(function: Callable[..., Any], result_type: Any, *arguments: Any) -> Any:
    """`io_callback`, for PRNG keys too, and in the 64-bit mode of the code that is being traced.

    `with jax.enable_x64(True)` holds for one thread, and the call may come on another. There JAX
    would cut each 64-bit argument to 32 bits, so they cross as 32-bit words.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arrays = list(map(jnp.asarray, leaves))
    types = [(array.shape, array.dtype) for array in arrays]
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def on_host(packed: list[Array]) -> Any:
        with jax.enable_x64(x64):
            unpacked = (_unpack(array, *type_) for array, type_ in zip(packed, types, strict=True))
            return function(*jax.tree.unflatten(structure, unpacked))

    return io_callback(on_host, result_type, list(map(_pack, arrays)))


def _pack(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    if array.dtype.itemsize < 8:
        return array
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, np.uint32)


def _unpack(packed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(packed, dtype=dtype)
    if dtype.itemsize < 8:
        return packed
    return jax.device_put(np.asarray(packed).ravel().view(dtype).reshape(shape))
