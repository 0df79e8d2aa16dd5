"""Runs the compiled loop: whole under a transformation, in stretches from plain Python."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxnc import _iteration
from jaxnc._iteration import Iterate, Limits, Pause, Plan
from jaxnc._objective import Inputs
from jaxnc._parameters import is_traced
from jaxnc._records import Ending, Record
from jaxnc._state import State

NEVER = 2**31 - 1
_STRETCH_SECONDS = 0.25
_FIRST_STRETCH_HALF_COST = 64
_GREATEST_STRETCH_GROWTH = 8

Callback = Callable[[Record], object]


class Job(NamedTuple):
    """A plan with the arrays that it runs on."""

    plan: Plan
    inputs: Inputs
    limits: Limits

    def advance(
        self, iterate: Iterate, nit: Array | int = NEVER, half_cost: Array | int = NEVER
    ) -> Iterate:
        """Run until done, or until either total is reached."""
        pause = Pause(*(np.int32(n) if isinstance(n, int) else n for n in (nit, half_cost)))
        return _iteration.advance(self.plan, iterate, self.inputs, self.limits, pause)


def evaluate(job: Job, state: State) -> State:
    return state._with(job.advance(state._iterate, nit=0))


def step(job: Job, state: State, callback: Callback | None) -> State:
    before = state._iterate.counts.nit
    state = state._with(job.advance(state._iterate, nit=before + 1))
    return state if callback is None else _report(state, before, callback)


def run(job: Job, state: State, callback: Callback | None) -> State:
    # An operation on concrete arrays gives a tracer too, when a jit encloses it.
    traced = is_traced((job.inputs, job.limits, state, state.done))
    if callback is None:
        return state._with(job.advance(state._iterate)) if traced else _in_stretches(job, state)
    if traced:
        return lax.while_loop(lambda s: ~s.done, lambda s: step(job, s, callback), state)
    while not state.done:
        state = step(job, state, callback)
    return state


def _in_stretches(job: Job, state: State) -> State:
    """Return to Python a few times a second, so that Ctrl-C works. The iterates are the same."""
    iterate, stretch = state._iterate, _FIRST_STRETCH_HALF_COST
    spent = int(iterate.counts.half_cost)
    while int(iterate.ending) == Ending.RUNNING:
        started, before = time.perf_counter(), spent
        iterate = job.advance(iterate, half_cost=min(spent + stretch, NEVER))
        spent = int(iterate.counts.half_cost)
        growth = _STRETCH_SECONDS / max(time.perf_counter() - started, 1e-6)
        stretch = max(1, int((spent - before) * min(growth, _GREATEST_STRETCH_GROWTH)))
    return state._with(iterate)


def _report(state: State, before: Array, callback: Callback) -> State:
    """Call the callback if a step was taken, and stop the run if it asks for that."""
    iterate, labels = state._iterate, state._labels

    def on_host(stepped: Array, record: Record, x: list, frozen: list, aux: list) -> np.ndarray:
        if not stepped:
            return np.asarray(False)
        record = record._replace(x=labels.layout.merge(x, frozen), aux=labels.aux.fill(aux))
        try:
            answer = callback(record)
        except StopIteration:
            return np.asarray(True)
        is_boolean = getattr(answer, "dtype", None) == bool and np.ndim(answer) == 0
        return np.asarray(answer is True or (is_boolean and bool(answer)))

    stepped = iterate.counts.nit > before
    operands = (iterate.record, iterate.point.x, state._frozen, iterate.point.aux)
    if is_traced(stepped):
        flag = jax.ShapeDtypeStruct((), bool)
        stop = io_callback(on_host, flag, _refuse_vmap(stepped), *operands)
    else:
        stop = on_host(stepped, *operands)
    ending = jnp.where(stop & ~iterate.done, Ending.STOPPED, iterate.ending)
    return state._with(iterate._replace(ending=ending))


@jax.custom_batching.custom_vmap
def _refuse_vmap(value: Array) -> Array:
    return value


@_refuse_vmap.def_vmap
def _(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    raise ValueError(
        "callback cannot be used under vmap, where the runs advance together. "
        "Pass history=True instead, or use jax.lax.map."
    )
