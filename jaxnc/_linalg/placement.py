"""Where arrays lie, as far as that can be known while a program is traced.

An array's type names its mesh. But the caller's `jit` may shard an array whose type names none, by
`in_shardings` or to suit its neighbours. Only then does the number of JAX's devices matter.
"""

import contextlib
from typing import Any

import jax
from jax import Array

from jaxnc._checks import is_traced

# JAX keys its caches by this, so no trace is reused where it would not hold.
_only_our_jit = jax.make_user_context(False)


def from_caller() -> contextlib.AbstractContextManager[Any]:
    """The context for a trace of the solver's own, which shards nothing unseen."""
    return _only_our_jit(jax.device_count() > 1 and not _under_callers_jit())


def _under_callers_jit() -> bool:
    # An operation on a concrete array gives a tracer when a jit encloses it.
    return not _only_our_jit.value and is_traced(jax.device_put(0))


def on_mesh(array: Array) -> bool:
    """Whether the array's type says that it may be split."""
    sharding = jax.typeof(array).sharding
    return sharding.mesh.size > 1 or any(sharding.spec)


def count_devices(tree: Any) -> int:
    """The greatest number of devices that may share these arrays."""
    arrays = _arrays(tree)
    if mesh_size := max((jax.typeof(array).sharding.mesh.size for array in arrays), default=0):
        return mesh_size
    if jax.device_count() > 1 and is_traced(arrays) and _under_callers_jit():
        return jax.device_count()
    return max((len(array.devices()) for array in arrays if not is_traced(array)), default=1)


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
