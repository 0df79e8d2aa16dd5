"""The solver's part of an Optax state, made of tuples, lists and dicts, which any tool stores."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._checks import is_traced
from jaxnc._linalg.space import Shape
from jaxnc._linalg.vectors import Vector
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._storage import stamping
from jaxnc._storage.stamping import Stamp

# The checksum of a state that has yet to meet its objective.
UNKNOWN_OBJECTIVE = np.uint32(0)
METHOD = "Optax"  # in the signature
_AUTO = "auto: "


class Carried(NamedTuple):
    # The iterate's leaves, in a list so that `optax.tree.get` finds no name twice. The one key
    # names the preconditioner: a key is known while tracing, as an array is not.
    leaves: dict[str, list[Array]]
    landing: Vector  # params + updates, which rounding may set apart from the iterate
    checksum: Array  # of the objective that the iterate was evaluated with
    stamp: Stamp = None  # type: ignore[assignment]  # a pickle of format 1 has none

    @staticmethod
    def fresh(iterate: LoopState, kind: Preconditioner, automatic: bool) -> "Carried":
        checksum, stamp = jax.tree.map(jnp.asarray, (UNKNOWN_OBJECTIVE, stamp_for(kind)))
        leaves = {label_for(kind, automatic): jax.tree.leaves(iterate)}
        return Carried(leaves, iterate.point.x, checksum, stamp)

    @property
    def label(self) -> str:
        return next(iter(self.leaves))

    @property
    def automatic(self) -> bool:
        return self.label.startswith(_AUTO)

    @property
    def preconditioner(self) -> Preconditioner:
        kind = stamping.preconditioner_of(self.label.removeprefix(_AUTO))
        assert kind is not None  # a user's function has no state, and is stored as none
        return kind

    def iterate(self, like: LoopState) -> LoopState:
        return jax.tree.unflatten(jax.tree.structure(like), self.leaves[self.label])


def label_for(kind: Preconditioner, automatic: bool) -> str:
    return _AUTO * automatic + stamping.preconditioner_text(kind)


def stamp_for(kind: Preconditioner) -> Stamp:
    """The method may change between updates, and the state's `grad` shows the parameters."""
    return stamping.signed(METHOD, stamping.preconditioner_text(kind), "")


def accepted(state: Any, kind: Preconditioner | None) -> Carried:
    """Refuse an older or foreign state, or one whose preconditioner is not the given one."""
    carried = getattr(state, "carried", None)
    if not (isinstance(carried, Carried) and carried.stamp and stamping.is_stamp(*carried.stamp)):
        raise TypeError(
            "state must come from this release's init or update, but this "
            f"{type(state).__name__} does not. Is it a stored one? {stamping.MIGRATE}"
        )
    own = stamp_for(carried.preconditioner)
    if not is_traced(carried.stamp):
        stamping.check(carried.stamp, own)
    if kind is not None:
        stamping.check(own, stamp_for(kind))
    return carried


def piece_shapes(grad: Any, batch_axes: int = 0) -> tuple[Shape, ...]:
    """The shapes of the parameters' pieces, from the state's `grad`."""
    return tuple(
        leaf.shape[batch_axes:]
        for leaf in jax.tree.leaves(grad)
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and math.prod(leaf.shape)
        for _ in range(1 + jnp.issubdtype(leaf.dtype, jnp.complexfloating))
    )
