"""Save a `State` and restore it, with Orbax. A resumed run equals an unbroken one, bit for bit."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxnc._api import stored
from jaxnc._api.state import State
from jaxnc._checks import is_array, is_traced
from jaxnc._storage import checksums, fitting, folder, schema, stamping
from jaxnc._storage.stamping import Stamp
from jaxnc.adapters import _stored as stored_optax
from jaxnc.adapters.optax import AdaptiveState

__all__ = ["exists", "migrate", "restore", "save"]

Like = TypeVar("Like")


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` into the directory `path`, in place of the state that was saved there before.

    The older state goes only when the new one has been read back, so a kill at any moment leaves
    one of them. Nothing else in the directory is deleted. Under `jax.distributed`, every process
    makes this call, with a path that all can reach.

    Raises:
        ValueError: `path` is a URL that Orbax cannot write to.
        OSError: The new state could not be written or read back. The older one stays.
    """
    _check_is_state("state", state)
    if is_traced(state):
        raise TypeError("state is being traced. Return it from jit or vmap, and save it there.")
    arrays = jax.tree.map(fitting.plain, schema.flat(stored.arrays_of(state)))
    folder.write(path, arrays | {"_stamp": state._stamp._asdict()})


def exists(path: str | os.PathLike[str]) -> bool:
    """Whether `save` has finished writing a state into `path`."""
    return folder.latest(path) is not None


def restore(path: str | os.PathLike[str], like: State) -> State:
    """Read the state that `save`, in this or an earlier release, last wrote into `path`.

    Args:
        path: The directory that was given to `save`.
        like: `solver.init(x0, args)`, for the options and the shapes of the saved run. The result
            takes its structure and its sharding, but under `preconditioner="auto"` it keeps the
            saved preconditioner. It may come from `jax.eval_shape`; the solver then checks the
            method when it first gets the state.

    Raises:
        FileNotFoundError: No state was saved in `path`.
        ValueError: The state is damaged, has a newer or unknown format, or comes from another
            method, preconditioner or shape of problem.
    """
    _check_is_state("like", like)
    if (saved := folder.latest(path)) is None:
        raise FileNotFoundError(
            f"No state was saved in {os.fspath(path)!r}. Test with jaxnc.checkpoint.exists(path)."
        )
    types = saved.types()
    if stored.STAMP - checksums.by_name(types).keys():
        raise ValueError(f"{saved.path} has no format version, so it holds no state of jaxnc.")
    # The stamp comes first, since the rest may have a layout that this release does not know.
    stamp = Stamp(**saved.read_part({"_stamp": dict.fromkeys(Stamp._fields, 0)})["_stamp"])
    opening = stored.Opening.of(stamp, like)
    slots = opening.mould(opening.renamed(types)).slots()

    def target(path: Any, found: Any) -> Any:
        name = opening.name_of(jax.tree_util.keystr(path, simple=True, separator="."))
        if name in slots and slots[name].sharding is not None:
            return jax.ShapeDtypeStruct(found.shape, found.dtype, sharding=slots[name].sharding)
        return np.empty(found.shape, found.dtype)

    state = opening.state(opening.renamed(saved.read(jax.tree.map_with_path(target, types))))
    # The state of the Optimistix adapter is of a subclass, with one more leaf.
    return jax.tree.map(fitting.concrete, dataclasses.replace(like, **vars(state)))


def migrate(leaves: Any, like: Like) -> Like:
    """Today's state, from the leaves of a `State` or an `AdaptiveState` of any release.

    Args:
        leaves: `jax.tree.leaves(state)`, as NumPy or JAX arrays, or the nested dictionaries that
            Orbax restores when it is given no target.
        like: A fresh state for the same problem and options, as for `restore`. With a list of
            leaves it may be a pytree that holds one such state, as that of `optax.chain` does.

    Raises:
        ValueError: The leaves are not those of such a state, have a newer or unknown format, or
            come from another method, preconditioner or shape of problem.
    """
    kinds = (State, AdaptiveState)
    nodes, structure = jax.tree.flatten(like, lambda node: type(node) in kinds)
    places = [place for place, node in enumerate(nodes) if isinstance(node, kinds)]
    if len(places) != 1:
        raise TypeError(
            "like must be or hold one fresh State or AdaptiveState, from Solver.init or an "
            f"optimiser's init, but this {type(like).__name__} holds {len(places)}."
        )
    if is_traced((leaves, like)):
        raise TypeError("migrate reads the leaves' values, so call it outside jit and vmap.")
    (place,), arrays = places, jax.tree.map(_as_array, leaves)
    module = stored if isinstance(nodes[place], State) else stored_optax
    if isinstance(leaves, Mapping) and len(nodes) == 1:
        return jax.tree.unflatten(
            structure, [module.from_paths(checksums.by_name(arrays), nodes[0])]
        )
    if isinstance(leaves, Mapping):
        raise TypeError("leaves is a mapping, so pass only the state's part of it and of like.")
    arrays, after = jax.tree.leaves(arrays), len(nodes) - place - 1
    stop = max(len(arrays) - after, 0)
    state = module.from_leaves(arrays[place:stop], nodes[place])
    others = list(
        map(_beside_state, arrays[:place] + arrays[stop:], nodes[:place] + nodes[place + 1 :])
    )
    return jax.tree.unflatten(structure, [*others[:place], state, *others[place:]])


def _check_is_state(name: str, value: Any) -> None:
    if not isinstance(value, State):
        raise TypeError(
            f"{name} must be a State from Solver.init, but it is a {type(value).__name__}."
        )


def _as_array(leaf: Any) -> Any:
    if not (is_array(leaf) or isinstance(leaf, int | float | complex)):
        raise TypeError(
            "leaves must be the list of arrays that jax.tree.leaves(state) gave, but it is or "
            f"holds a {type(leaf).__name__}."
        )
    return fitting.plain(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _beside_state(array: Any, like: Any) -> Any:
    """A leaf of the pytree that holds the state."""
    if not hasattr(like, "dtype"):
        return array.item()
    wanted = jax.eval_shape(fitting.plain, like)
    if (array.shape, jax.dtypes.canonicalize_dtype(array.dtype)) != (wanted.shape, wanted.dtype):
        raise ValueError(
            f"leaves holds a {stamping.type_text(array)} where like holds a "
            f"{stamping.type_text(like)}, beside the solver's state. Build like as the stored one."
        )
    return fitting.placed(array, like)
