"""`max_time`, which the host counts between two stretches of the compiled loop."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxnc._api import option_arrays
from jaxnc._method.records import Ending, Limits
from jaxnc._method.state import LoopState

_FIRST_FLOPS_PER_SECOND = 1e9  # until a stretch has been timed
_HEADROOM = 1.25
_LEAST_HALF_COST = 16  # enough for a short step


class Clock:
    """The loop cannot pause inside a step or a check, and one may be long. So each stretch also
    gets a cap on its cost, of about what the time that is left will buy."""

    def __init__(
        self,
        advance: Callable[..., LoopState],
        compile_all: Callable[[LoopState], None],
        limits: Limits,
        max_time: float,
        flops: float,
    ) -> None:
        self._advance, self._limits, self._max_time = advance, limits, float(max_time)
        self._first_rate = _FIRST_FLOPS_PER_SECOND / max(flops, 1)
        self._compile_all: Callable[[LoopState], None] | None = compile_all

    def advance(self, state: LoopState, **pause: Any) -> LoopState:
        if self._compile_all and not state.done:
            self._compile_all(state)
            self._compile_all = None
        while not state.done:
            seconds, spent = float(state.seconds), int(state.spent.half_cost)
            if seconds >= self._max_time:
                return _with(state, Ending.MAX_TIME, seconds)
            rate = spent / seconds if seconds > 0 else self._first_rate
            bought = max(_HEADROOM * rate * (self._max_time - seconds), _LEAST_HALF_COST)
            cap = min(option_arrays.count(spent + bought), self._limits.max_half_cost)
            began = time.perf_counter()
            state = self._advance(state, limits=self._limits._replace(max_half_cost=cap), **pause)
            ending = int(state.ending)
            # Every process must make the same calls, so all follow the clock of the first.
            elapsed = np.float32(time.perf_counter() - began)
            seconds += float(multihost_utils.broadcast_one_to_all(elapsed))
            if ending != Ending.MAX_COST or cap == self._limits.max_half_cost:
                return _with(state, ending, seconds)
            state = _with(state, Ending.RUNNING, seconds)
        return state


def _with(state: LoopState, ending: int, seconds: float) -> LoopState:
    def like(old: jax.Array, value: float) -> jax.Array:
        return jax.device_put(np.asarray(value, old.dtype), old.sharding if old.committed else None)

    return state._replace(ending=like(state.ending, ending), seconds=like(state.seconds, seconds))
