"""The user's `callback`, called on the host after a step."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnc._api.host_call import host_call
from jaxnc._api.result import with_nans
from jaxnc._api.state import State
from jaxnc._checks import is_traced
from jaxnc._method.records import Ending, Record
from jaxnc._tracing.parameters import Skeleton

Callback = Callable[[Record], object]


def report(state: State, before: Array | int, callback: Callback) -> State:
    """Call the callback if the run has passed step `before`, and stop the run if it asks."""
    iterate = state._iterate
    record = with_nans(iterate.record)
    record = record._replace(x=state.x, aux=state._labels.aux.fill(iterate.point.aux))
    if is_traced(iterate.ending):
        stop = _from_compiled_code(callback, iterate.counts.nit > before, record)
    elif not (stop := int(iterate.counts.nit) > int(before) and _wants_stop(callback, record)):
        return state
    return state._with(iterate.ended(stop & ~iterate.done, Ending.STOPPED))


def _wants_stop(callback: Callback, record: Record) -> bool:
    try:
        answer: Any = callback(record)
    except StopIteration:
        return True
    # Only a boolean counts: a callback may end in a call that returns something else.
    is_boolean = getattr(answer, "dtype", None) == np.bool_ and np.ndim(answer) == 0
    return answer is True or (is_boolean and bool(answer))


def _from_compiled_code(callback: Callback, stepped: Array, record: Record) -> Any:
    skeleton, arrays = Skeleton.of(record)

    def on_host(stepped: Array, arrays: list[Array]) -> np.ndarray:
        return np.asarray(bool(stepped) and _wants_stop(callback, skeleton.fill(arrays)))

    return host_call(on_host, jax.ShapeDtypeStruct((), bool), _refuse_vmap(stepped), arrays)


@jax.custom_batching.custom_vmap
def _refuse_vmap(value: Array) -> Array:
    return value


@_refuse_vmap.def_vmap
def _(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    raise ValueError(
        "callback cannot be used under vmap, where the runs advance together. "
        "Pass history=True instead, or use jax.lax.map."
    )
