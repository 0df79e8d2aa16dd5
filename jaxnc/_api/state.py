"""The state between steps."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxnc._checks import is_traced
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._storage.stamping import Stamp
from jaxnc._tracing.parameters import Layout, PyTree, Skeleton


@dataclasses.dataclass(frozen=True)
class Labels:
    """What is known of a run when it is traced."""

    layout: Layout
    aux: Skeleton
    hvp: str
    preconditioner: Preconditioner
    automatic: bool  # "auto" chose it, so the choice of a stored run may take its place
    may_be_sparse: bool  # for advice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State:
    """A run between two steps: a pytree of plain arrays. `Solver.result` tells more of it."""

    _iterate: LoopState
    _frozen: list[Array]  # the integer and boolean arrays of x0
    _labels: Labels = dataclasses.field(metadata={"static": True})
    _stamp: Stamp

    @property
    def x(self) -> PyTree:
        """The current point, in the structure and dtypes of `x0`."""
        return self._labels.layout.merge(self._iterate.point.x, self._frozen)

    @property
    def done(self) -> Array:
        """Whether the run has ended, with any status."""
        return self._iterate.done

    def _with(self, iterate: LoopState) -> "State":
        return dataclasses.replace(self, _iterate=iterate)

    def _on_its_devices(self) -> "State":
        """The state, with the leaves that bypass the loop on the loop's devices.

        Orbax restores each leaf onto its target's devices, and `jit` refuses a mixture.
        """
        ending = self._iterate.ending
        if is_traced(self):
            return self
        replicated = ending.sharding if len(ending.sharding.device_set) > 1 else None

        def place(leaf: Any) -> Array:
            spread = isinstance(leaf, Array) and len(leaf.sharding.device_set) > 1
            return leaf if spread else jax.device_put(leaf, replicated)

        frozen, stamp = jax.tree.map(place, (self._frozen, self._stamp))
        return dataclasses.replace(self, _frozen=frozen, _stamp=stamp)

    def __repr__(self) -> str:
        iterate: Any = self._iterate
        return f"State(nit={iterate.counts.nit}, fun={iterate.point.fun}, done={self.done})"
