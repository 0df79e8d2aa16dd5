"""Stored arrays, checked against those of a fresh state and put on its devices."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._linalg.space import Shape, Space
from jaxnc._method import state
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._storage import joining
from jaxnc._storage.joining import Span
from jaxnc._storage.schema import Named
from jaxnc._storage.stamping import Stamp, type_text
from jaxnc._tracing.mesh import under_mesh_of

REMEDY = "Build like with the x0, args, has_aux, history and 64-bit mode of the stored run."


class Slot(NamedTuple):
    """What a stored array must be, and the sharding to read it with, or None for the host."""

    shape: Shape
    dtype: Any
    sharding: Any = None


class Mould(NamedTuple):
    """The arrays of a fresh state, and how the stored run and the fresh one join a vector."""

    like: Named
    stored: list[Span]
    wanted: list[Span]

    @staticmethod
    def of(like: Named, from_x: Iterable[Any]) -> "Mould":
        """`from_x` begins with the arrays of the stored x."""
        batch = len(like["ending"].shape)
        wanted = joining.spans(like["x"], batch)
        return Mould(like, joining.spans(from_x, batch, wanted[-1].stop), wanted)

    def slots(self) -> dict[str, Slot]:
        """By their flat names, in the order of today's leaves."""
        slots = {}
        for name, node in self.like.items():
            if not isinstance(node, list):
                data = jax.eval_shape(jax.random.key_data, node) if _is_key(node) else node
                slots[name] = Slot(data.shape, data.dtype, None if _is_key(node) else _home(node))
                continue
            leading = node[0].shape[: len(node[0].shape) - len(self.wanted[0].shape)]
            homes = dict(zip(self.wanted, map(_home, node), strict=True))
            for index, span in enumerate(self.stored):
                shape = (*leading, *span.shape)
                slots[f"{name}.{index}"] = Slot(shape, node[0].dtype, homes.get(span))
        return slots

    def check(self, stored: dict[str, Any], names: Iterable[str]) -> None:
        """Refuse arrays, or their types, unless they have these names and fit their slots."""
        for name in sorted(stored.keys() ^ set(names)):
            has, lacks = ("The stored state", "like") if name in stored else ("like", "the other")
            raise ValueError(f"{has} holds {name}, but {lacks} does not. {REMEDY}")
        slots = self.slots()
        for name, found in stored.items():
            slot = slots.get(name, found)
            shape = tuple(slot.shape)
            if name.startswith("history."):  # its length is max_steps, which may change
                shape = (*shape[:-1], *(found.shape[-1:] or shape[-1:]))
            if (tuple(found.shape), found.dtype) != (shape, slot.dtype):
                raise ValueError(
                    f"The stored state holds {name} as {type_text(found)}, but like needs "
                    f"{type_text(slot)}. {REMEDY}"
                )

    def cast(self, stored: dict[str, Any]) -> Named:
        """The checked arrays, joined and placed as the fresh state's are."""

        def arrays(name: str, like: Any) -> Any:
            if not isinstance(like, list):
                return placed(stored[name], like)
            vector = [stored[f"{name}.{index}"] for index in range(len(self.stored))]
            return list(map(placed, joining.rejoined(vector, self.stored, self.wanted), like))

        return {name: arrays(name, like) for name, like in self.like.items()}


def by_position(leaves: list[Any], names: list[str]) -> dict[str, Any]:
    if surplus := len(leaves) - len(names):
        raise ValueError(
            f"leaves has {abs(surplus)} too {'many' if surplus > 0 else 'few'} for such a state as "
            f"like. Pass all of jax.tree.leaves(state), in their order. {REMEDY}"
        )
    return dict(zip(names, leaves, strict=True))


def plain(array: Any) -> Any:
    """A random key as its data, which every tool can store."""
    return jax.random.key_data(array) if _is_key(array) else array


def placed(array: Any, like: Any) -> Array:
    """Where `like` lies. If that is not committed to a device, nor is this: the loop would be
    compiled again."""
    if not isinstance(array, Array) or (array.committed and _home(like) is None):
        array = np.array(array)  # a copy, because the owner of a NumPy array may change it
    if _is_key(like):
        array = jax.random.wrap_key_data(array, dtype=like.dtype)
    return jax.device_put(array, _home(like))


def placed_stamp(stamp: Stamp, like: Stamp) -> Stamp:
    return jax.tree.map(lambda a, b: placed(np.broadcast_to(a, b.shape), b), stamp, like)


def concrete(leaf: Any) -> Array:
    """Zeros in place of a `jax.ShapeDtypeStruct`."""
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros(leaf.shape, leaf.dtype, device=_home(leaf))
    return leaf


def with_preconditioner(like: LoopState, kind: Preconditioner, space: Space) -> LoopState:
    """The fresh iterate with the blank state of another preconditioner, sharded to suit x."""
    x = list(map(concrete, like.point.x))
    blank = _batched(functools.partial(kind._blank, space=space), like)
    return like._replace(learned=under_mesh_of(x, jax.jit(blank))(x))


def with_rebuilt_memory(
    stored: LoopState, like: LoopState, kind: Preconditioner, space: Space
) -> LoopState:
    """The stored state with a working memory of today's layout, placed as `like`'s is."""
    rebuild = functools.partial(state.rebuilt_memory, patience=kind._patience(space.size))
    light = stored._replace(learned=None, history=None, sample=None)
    with jax.debug_nans(False):  # a run may have ended on a NaN of the user's
        memory = under_mesh_of(stored.point.x, jax.jit(_batched(rebuild, like)))(light)
    progress, control, layout = jax.tree.map(
        placed, memory, (like.progress, like.control, like.layout)
    )
    return stored._replace(progress=progress, control=control, layout=layout)


def _batched(function: Callable[..., Any], like: LoopState) -> Callable[..., Any]:
    return functools.reduce(lambda f, _: jax.vmap(f), like.ending.shape, function)


def _home(leaf: Any) -> Any:
    return getattr(leaf, "sharding", None) if getattr(leaf, "committed", True) else None


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
