"""The state of the Optimistix adapter: a `State`, which is also the pair (state, finished)."""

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

    _fields = ("state", "finished")

    @staticmethod
    def of(state: State, finished: Array) -> "Run":
        return Run(**_fields_of(state), _confirmed=finished)

    @property
    def state(self) -> State:
        return State(**_fields_of(self))

    @property
    def finished(self) -> Array:
        """Whether the run is done, and Optimistix may stop."""
        return self._confirmed & self.done  # `Solver.refresh` may have cleared `done`

    # Programs may use it as a named tuple.

    def __getitem__(self, index: Any) -> Any:
        return (self.state, self.finished)[index]

    def __len__(self) -> int:
        return len(self._fields)

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _replace(self, **changes: Any) -> "Run":
        return Run.of(**self._asdict() | changes)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, self._fields)
        return list(zip(keys, (self.state, self._confirmed), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Run":
        return cls.of(*children)


def _fields_of(state: State) -> dict[str, Any]:
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(State)}
