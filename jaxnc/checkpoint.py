"""Save a `State` and restore it, with Orbax. A resumed run equals an unbroken one, bit for bit."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnc._api.state import State
from jaxnc._checks import is_traced
from jaxnc._storage import folder, stamping
from jaxnc._storage.stamping import Stamp

__all__ = ["exists", "restore", "save"]


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` into the directory `path`, in place of the state that was saved there before.

    The older state goes only when the new one is whole, so a kill at any moment leaves one of
    them. Nothing else in the directory is deleted. Under `jax.distributed`, every process makes
    this call, with a path that all can reach.
    """
    _check_is_state("state", state)
    if is_traced(state):
        raise TypeError("state is being traced. Return it from jit or vmap, and save it there.")
    folder.write(path, state)


def exists(path: str | os.PathLike[str]) -> bool:
    """Whether `save` has finished writing a state into `path`."""
    return folder.latest(path) is not None


def restore(path: str | os.PathLike[str], like: State) -> State:
    """Read the state that `save` last wrote into `path`.

    Args:
        path: The directory that was given to `save`.
        like: `solver.init(x0, args)`, for the options and the shapes of the saved run. The result
            takes its structure and its sharding. It may come from `jax.eval_shape`; the solver
            then checks the method and the preconditioner when it first gets the state.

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
    stored = _by_name(saved.types())
    stamp = _read_stamp(saved, stored)
    stamping.check_format(stamp.format)
    if not isinstance(like._stamp.format, jax.ShapeDtypeStruct):
        stamping.check(stamp, like._stamp)
    return jax.tree.map(_as_jax_array, saved.read(_target(like, stored)), like)


def _check_is_state(name: str, value: Any) -> None:
    if not isinstance(value, State):
        raise TypeError(
            f"{name} must be a State from Solver.init, but it is a {type(value).__name__}."
        )


def _read_stamp(saved: folder.Save, stored: dict[str, Any]) -> Stamp:
    """The stamp alone, since the rest may have a layout that this release does not know."""
    if any(f"stamp.{field}" not in stored for field in Stamp._fields):
        raise ValueError(f"{saved.path} has no format version, so it holds no state of jaxnc.")
    return Stamp(**saved.read_part({"_stamp": dict.fromkeys(Stamp._fields, 0)})["_stamp"])


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".").lstrip("_")


def _by_name(tree: Any) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _target(like: State, stored: dict[str, Any]) -> State:
    """The types to restore. Orbax would cast another dtype in silence, so it is refused here."""
    remedy = "Build like with the x0, args, has_aux, history and 64-bit mode of the saved run."
    for name in sorted(stored.keys() ^ _by_name(like).keys()):
        holder, other = ("The saved state", "like") if name in stored else ("like", "the saved one")
        raise ValueError(f"{holder} holds {name}, but {other} does not. {remedy}")

    def target(path: Any, leaf: Any) -> Any:
        name = _name(path)
        found, shape = stored[name], leaf.shape
        if name.startswith("iterate.history."):  # its length is max_steps, which may change
            shape = (*shape[:-1], *found.shape[-1:])
        plain = jax.ShapeDtypeStruct(shape, leaf.dtype)
        if _is_key(leaf):
            plain = jax.eval_shape(jax.random.key_data, plain)
        if (tuple(found.shape), found.dtype) != (plain.shape, plain.dtype):
            raise ValueError(
                f"The saved state holds {name} as {stamping.type_text(found)}, but like holds it "
                f"as {stamping.type_text(leaf)}. {remedy}"
            )
        if getattr(leaf, "sharding", None) and getattr(leaf, "committed", True):
            return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=leaf.sharding)
        # Orbax would commit the array to a device, for which the loop would be compiled again.
        return np.empty(plain.shape, plain.dtype)

    return jax.tree.map_with_path(target, like)


def _as_jax_array(restored: Any, like: Any) -> jax.Array:
    if _is_key(like) and not _is_key(restored):
        return jax.random.wrap_key_data(restored, dtype=like.dtype)
    return jnp.asarray(restored)


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
