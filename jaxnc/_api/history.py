"""The history is filled between steps, so that the solver's loop need not carry it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._method.records import Ending, Record, Tally
from jaxnc._method.state import LoopState

# Runs a state that has no history up to that step, or up to the pause.
Advance = Callable[[LoopState, Any], LoopState]


def _with_record(history: Record, record: Record, index: Array | int) -> Record:
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), history, record)


_in_place = jax.jit(_with_record, donate_argnums=0)
_copied = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def fill(advance: Advance, state: LoopState, pause: Tally) -> LoopState:
    """Run up to the pause, from plain Python."""
    history, state = _copied(state.history), state._replace(history=None)
    first, nit, last = int(state.counted_from.nit), int(state.counts.nit), int(pause.nit)
    while True:
        state, before = advance(state, min(nit + 1, last)), nit
        if (nit := int(state.counts.nit)) > before:
            history = _in_place(history, state.record, nit - first - 1)
        paused = nit >= last or int(state.counts.half_cost) >= int(pause.half_cost)
        if paused or int(state.ending) != Ending.RUNNING:
            return state._replace(history=history)


def fill_traced(advance: Advance, state: LoopState, pause: Tally) -> LoopState:
    """The same, under a transformation."""

    def goes_on(state: LoopState) -> Array:
        return ~state.done & state.is_before(pause)

    def one_step(old: LoopState) -> LoopState:
        assert old.history
        new = advance(old._replace(history=None), jnp.minimum(old.counts.nit + 1, pause.nit))
        index = jnp.where(new.counts.nit > old.counts.nit, old.spent.nit, len(old.history.fun))
        return new._replace(history=_with_record(old.history, new.record, index))

    return lax.while_loop(goes_on, one_step, state)
