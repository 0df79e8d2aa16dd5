"""The state of the Optimistix adapter: a `State` that knows when Optimistix may stop."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxnc._api.state import State


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Run(State):
    # A step has started from the last point. A wrapper such as `BestSoFarMinimiser` learns of a
    # point only when a step starts from it.
    _confirmed: Array

    @staticmethod
    def of(state: State, finished: Array) -> "Run":
        return Run(**_fields_of(state), _confirmed=finished)

    @property
    def finished(self) -> Array:
        """Whether the run is done, and Optimistix may stop."""
        return self._confirmed & self.done  # `Solver.refresh` may have cleared `done`

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        # Stored states have these paths, in this order.
        key = jax.tree_util.GetAttrKey
        return [(key("state"), State(**_fields_of(self))), (key("finished"), self._confirmed)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Run":
        return cls.of(*children)


def _fields_of(state: State) -> dict[str, Any]:
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(State)}
