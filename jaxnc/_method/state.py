"""The loop's state: all that a run carries from one step to the next."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._method import forcing, stopping
from jaxnc._method.forcing import StepControl
from jaxnc._method.records import Certificate, Counts, Ending, Point, Record, Tally
from jaxnc._method.stopping import Progress
from jaxnc._precondition.protocol import Preconditioner


class Sample(NamedTuple):
    """What `sampling.py` carries. A round is the steps on one sample."""

    size: Array  # the rows that the point was evaluated on, or 0 for all of them
    level: Array  # how often the next sample has grown
    shuffle: Array  # the number of the shuffle that this one is from
    first: Array  # its first batch there
    last_nit: Array  # the round ends with this step
    due: Array  # it has ended
    failed: Array  # and the next is to begin from `anchor` again
    rounds: Array  # that `mean` holds
    repeats: Array  # the earlier rounds of this size
    half_cost: Array  # of the run before this round, rounded up
    credit: Array  # what that rounding added
    work: Array  # this round's half cost, in gradients of its own sample
    surplus: Array  # of the latest rounds' real reductions, over the share that is asked of them
    fun: Array  # where the round began
    anchor: Vector  # x there
    mean: Vector
    first_grad: Vector  # of all the rows, at `LoopState.start`

    @staticmethod
    def none(start: Point) -> "Sample":
        zero, no, x = jnp.int32(0), jnp.bool_(False), start.x
        place = zero, zero, zero, zero, zero, no, no, zero, zero
        accounts = zero, jnp.float32(0), zero, jnp.zeros((), x[0].dtype)
        return Sample(*place, *accounts, start.fun, x, x, start.grad)


class LoopState(NamedTuple):
    """The run between two steps. It can exist before any evaluation.

    Where a figure is missing it holds −inf, so that `jax.debug_nans` finds only the user's NaNs.
    """

    point: Point
    grad_norm: Array
    start: Vector  # x at the last `init` or `refresh`
    counts: Counts
    counted_from: Tally  # the totals at the last `init` or `refresh`
    progress: Progress
    control: StepControl
    learned: Any  # the preconditioner's state
    key: Array
    certificate: Certificate
    record: Record
    history: Record | None
    seconds: Array  # that `max_time` has counted since the last `init` or `refresh`
    sample: Sample | None = None  # only in a run on a growing sample

    @property
    def ending(self) -> Array:
        return self.progress.ending

    @property
    def done(self) -> Array:
        return self.ending != Ending.RUNNING

    @property
    def spent(self) -> Tally:
        """The steps and the work since the last `init` or `refresh`."""
        counts, before = self.counts, self.counted_from
        return Tally(counts.nit - before.nit, counts.half_cost - before.half_cost)

    def ended(self, condition: Array, ending: Array | int) -> "LoopState":
        """The state with this ending, if the condition holds."""
        return self._replace(
            progress=self.progress._replace(ending=jnp.where(condition, ending, self.ending))
        )


@functools.partial(jax.jit, static_argnames=("outputs", "preconditioner", "space", "history"))
def blank(
    x: Vector,
    key: Array,
    outputs: tuple[Any, ...],
    preconditioner: Preconditioner,
    space: Space,
    history: int | None,
) -> LoopState:
    """A state at x that `loop.start` has yet to evaluate. `outputs` types the value and aux."""
    dtype, zero = x[0].dtype, jnp.int32(0)
    fun, *aux = (jnp.zeros(output.shape, output.dtype) for output in outputs)
    progress = stopping.opened(jnp.zeros((), dtype), fun)
    control = forcing.first_control(dtype, preconditioner._patience(space.size))
    record = no_record(fun.dtype, dtype)
    return LoopState(
        point=Point(x, fun + jnp.inf, aux, vectors.sharded_zeros(x)),
        grad_norm=jnp.full((), jnp.inf, dtype),
        start=x,
        counts=Counts(*[zero] * len(Counts._fields)),
        counted_from=Tally(zero, zero),
        progress=progress,
        control=control,
        learned=preconditioner._blank(x, space),
        key=key,
        certificate=Certificate.none(dtype),
        record=record,
        history=jax.tree.map(lambda entry: jnp.full(history, entry), record) if history else None,
        seconds=jnp.float32(0),
    )


def no_record(value_dtype: Any, dtype: Any) -> Record:
    """What a history holds where no step has been taken."""
    fun, missing, cost = (jnp.full((), -jnp.inf, kind) for kind in (value_dtype, dtype, float))
    zero = jnp.int32(0)
    return Record(fun, missing, missing, zero - 1, missing, zero, cost, zero)


def reopened(state: LoopState, x: Vector) -> LoopState:
    """The state at x, to be evaluated again. What it learned about curvature stays."""
    point, dtype = state.point, state.grad_norm.dtype
    if state.history is not None:
        empty = no_record(point.fun.dtype, dtype)
        state = state._replace(history=jax.tree.map(jnp.full_like, state.history, empty))
    progress = stopping.opened(vectors.wide_norm(x), point.fun)
    return state._replace(
        point=point._replace(x=x),
        start=x,
        seconds=jnp.zeros_like(state.seconds),
        counted_from=Tally(state.counts.nit, state.counts.half_cost),
        progress=progress,
        control=forcing.at_new_point(state.control, progress.first_size),
        certificate=Certificate.none(dtype),
    )
