"""Records whose scalars travel in one array.

XLA compiles and calls one kernel for each scalar that crosses the edge of a loop or a branch, and
one for a whole array. A solver keeps dozens of scalars, which would take most of its own time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

_FUSED_OPERANDS = 8  # on a CPU, XLA fuses nothing into a wider concatenation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree, with its scalars stacked."""

    stacks: list[Array]
    arrays: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    # For each leaf: its dtype, and the number of its stack or None.
    places: tuple[tuple[Any, int | None], ...] = dataclasses.field(metadata={"static": True})

    def open(self) -> T:
        arrays, stacks = (
            iter(self.arrays),
            [iter(lax.split(stack, [1] * len(stack))) for stack in self.stacks],
        )
        return self.structure.unflatten(
            next(arrays) if stack is None else _cast(next(stacks[stack]), (), dtype)
            for dtype, stack in self.places
        )


def pack(record: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(record)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    # A float64 holds any of the solver's integers exactly.
    has_float64 = any(leaf.dtype == np.float64 and leaf.ndim == 0 for leaf in leaves)
    whole = np.dtype(np.float64 if has_float64 else np.int32)
    groups: dict[Any, list[Array]] = {}
    places: list[tuple[Any, int | None]] = []
    arrays = []
    for leaf in leaves:
        stored = whole if leaf.dtype in (np.bool_, np.int32) else leaf.dtype
        if leaf.ndim == 0 and (stored == whole or jnp.issubdtype(stored, jnp.floating)):
            groups.setdefault(stored, []).append(_cast(leaf, (1,), stored))
            places.append((leaf.dtype, list(groups).index(stored)))
        else:
            arrays.append(leaf)
            places.append((leaf.dtype, None))
    stacks = [_joined(group) for group in groups.values()]
    return Packed(stacks, arrays, structure, tuple(places))


def _cast(entry: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return lax.convert_element_type(lax.reshape(entry, shape), dtype)


def _joined(parts: list[Array]) -> Array:
    if len(parts) <= _FUSED_OPERANDS:
        # Without the barrier, XLA would flatten this, and hand each reader its own scalar again.
        return lax.optimization_barrier(lax.concatenate(parts, 0))
    starts = range(0, len(parts), _FUSED_OPERANDS)
    return _joined([_joined(parts[start : start + _FUSED_OPERANDS]) for start in starts])


def together(record: T) -> T:
    """The same record, with its scalars computed in one kernel."""
    return pack(record).open()


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with a packed carry."""
    return lax.while_loop(
        lambda packed: goes_on(packed.open()), lambda packed: pack(body(packed.open())), pack(carry)
    ).open()
