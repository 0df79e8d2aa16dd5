"""From plain Python, the history is filled between steps, so that it needs no loop of its own."""

from collections.abc import Callable

import jax

from jaxnc._api import donation
from jaxnc._method import update
from jaxnc._method.records import Ending, Tally
from jaxnc._method.state import LoopState

_in_place = jax.jit(update.with_record, donate_argnums=0)


def advance(
    without_history: Callable[[LoopState, int], LoopState], state: LoopState, pause: Tally
) -> LoopState:
    """Run up to the pause. `without_history(state, nit)` runs up to that step, or the pause."""
    history, state = donation.copied(state.history), state._replace(history=None)
    first, nit, last = int(state.counted_from.nit), int(state.counts.nit), int(pause.nit)
    while True:
        state, before = without_history(state, min(nit + 1, last)), nit
        if (nit := int(state.counts.nit)) > before:
            history = _in_place(history, state.record, nit - first - 1)
        paused = nit >= last or int(state.counts.half_cost) >= int(pause.half_cost)
        if paused or int(state.ending) != Ending.RUNNING:
            return state._replace(history=history)
