"""Options as the arrays that compiled code takes, so that a new value compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnc._checks import is_array, is_traced
from jaxnc._method.records import NEVER

_GREATEST_COUNT = NEVER - 2**20


def scalar(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)


def count(value: Any) -> Any:
    """An int32 with room above it, so that no counter can overflow."""
    minimum = jnp.minimum if is_traced(value) else min
    return scalar(minimum(value, _GREATEST_COUNT), np.int32)


def key_data(key: Any) -> Any:
    """Two words, whatever the key's implementation, so that a state holds plain arrays."""
    if key is None:
        return np.zeros(2, np.uint32)
    typed = is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()
    if not (typed or (is_array(key) and key.dtype == np.uint32 and key.ndim == 1)):
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), but it is {key!r}.")
    return jax.random.bits(key, (2,), np.uint32)
