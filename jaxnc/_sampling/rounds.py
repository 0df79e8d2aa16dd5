"""A growing sample: a round of a few ordinary steps on some of the rows, and then on others.

Each round is a descent of its own, which knows nothing of samples. It sees another objective, and
counts its work in gradients of that. The sample grows once the rounds' reductions hardly show on
the next rows. No ending but that of a limit holds until the sample is all the rows.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.plan import Parts, resolve
from jaxnc._method.records import Certificate, Ending, Point, Record, Tally
from jaxnc._method.solve import solve_traced
from jaxnc._method.state import LoopState, with_fresh_memory
from jaxnc._method.stopping import Halt
from jaxnc._precondition.protocol import GRADIENT_HALF_COST
from jaxnc._tracing.batches import Batches, OnSample, Rows

_FIRST_ROWS, _GROWTH = 1024, 4
_FIRST_STEPS, _MORE_STEPS = 2, 3  # in a round; a larger sample bears more before they fit its noise
# It grows if under this share of the reductions proves real, over these rounds or one shuffle.
_REAL_SHARE, _ROUNDS = 0.1, 16
_SHUFFLES = 3  # and after this many in any case, since that share is overestimated
_RECENCY = 16  # the mean weights round k by about k to this power
_ROUND_HALF_COST = 1000  # enough to leave a saddle, but not to prove much of a sample's minimum
_MARGIN = 1e-3  # of a half cost, so that rounding never takes a run past its budget


class Sample(NamedTuple):
    """What a run on a growing sample carries. A round is the steps on one sample."""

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


def on_rows(parts: Parts, rows: Rows | None = None) -> Parts:
    """The parts for a sample, or for all the rows."""
    plan, given = parts.plan, parts.given
    assert plan.batches and given.batch_inputs
    objective = OnSample.of(plan.objective, plan.batches, given.batch_inputs, rows)
    return resolve(dataclasses.replace(plan, objective=objective), given)


def started(parts: Parts, state: LoopState) -> LoopState:
    """The state that has just been evaluated on all the rows, with a sample due."""
    batches, old = parts.plan.batches, state.sample
    assert batches and old
    # A start that passes `gtol` is likely a solution. One with no gradient at all may be a saddle.
    solved = (state.progress.halt != Halt.NONE) & (state.grad_norm > 0)
    affordable = parts.given.limits.max_half_cost > 2 * GRADIENT_HALF_COST
    sample = Sample.none(state.point)._replace(
        level=old.level,
        due=(_size(batches, old.level) > 0) & ~solved & affordable,
        shuffle=old.shuffle + 1,
        half_cost=state.counts.half_cost,
    )
    return state._replace(sample=sample)


def advance(parts: Parts, state: LoopState, pause: Tally) -> LoopState:
    """Run until done, or until either total of the `pause`."""
    return lax.while_loop(
        lambda now: ~now.done & now.is_before(pause),
        lambda now: _one_round(parts, now, pause),
        state,
    )


def _one_round(parts: Parts, state: LoopState, pause: Tally) -> LoopState:
    """Draw a sample if one is due, and descend on it until it is used up or the run pauses."""
    batches, limits, old = parts.plan.batches, parts.given.limits, state.sample
    assert batches and old
    counts, before = state.counts, state.counted_from
    budget = limits.max_half_cost

    following = _following(batches, old, state)
    affordable = _most_work(batches, following, budget, before) >= 2 * GRADIENT_HALF_COST
    state = state.ended(old.due & ~affordable & ~state.done, Ending.MAX_COST)
    live, draws = ~state.done, old.due & ~state.done
    sample = vectors.select(draws, following, old)
    whole, share = sample.size == 0, _share(batches, sample)
    rows = Rows.of(batches, state.key, sample.shuffle, sample.first, sample.size // batches.size)
    limited = limits._replace(max_half_cost=_most_work(batches, sample, budget, before))
    parts = on_rows(dataclasses.replace(parts, given=parts.given._replace(limits=limited)), rows)

    state = backend.when(
        draws, lambda state: _drawn(parts, state, old.size), state._replace(sample=sample)
    )
    assert state.sample
    sample = state.sample
    last = jnp.where(whole, pause.nit, jnp.minimum(pause.nit, sample.last_nit))
    until = jnp.maximum(pause.half_cost - counts.half_cost, 0)
    until = jnp.where(whole, until, jnp.minimum(until / share, _ROUND_HALF_COST).astype("int32"))
    inner = solve_traced(
        parts,
        state._replace(
            counts=state.counts._replace(half_cost=sample.work),
            counted_from=before._replace(half_cost=jnp.int32(0)),
            sample=None,
        ),
        Tally(jnp.where(sample.due, 0, last), sample.work + until),
    )

    # A sample's minimum or stall calls for more rows. So does a round that takes all it may.
    used_up = live & ~whole & inner.done & (inner.ending != Ending.MAX_STEPS)
    out_of_budget = (inner.ending == Ending.MAX_COST) & (limited.max_half_cost < _ROUND_HALF_COST)
    sample = sample._replace(
        work=inner.counts.half_cost,
        level=jnp.where(used_up & ~out_of_budget, _next_level(batches, sample), sample.level),
        due=sample.due | used_up | (~whole & (inner.counts.nit >= sample.last_nit)),
        failed=sample.failed | (used_up & (inner.ending == Ending.UNBOUNDED)),
    )

    def in_whole_gradients(record: Record) -> Record:
        dtype = record.cost.dtype
        cost = (
            sample.half_cost.astype(dtype) - sample.credit
        ) / GRADIENT_HALF_COST + share * record.cost
        return record._replace(cost=jnp.where(record.nit > counts.nit, cost, record.cost))

    owed = jnp.where(whole, sample.work, jnp.ceil(_owed(batches, sample)).astype("int32"))
    return inner.ended(used_up, Ending.RUNNING)._replace(
        counts=inner.counts._replace(half_cost=sample.half_cost + owed),
        counted_from=before,
        sample=sample,
        record=in_whole_gradients(inner.record),
    )


def finished(parts: Parts, state: LoopState) -> LoopState:
    """A run that has ended on a sample, with the value and the gradient of all the rows."""
    assert state.sample

    def evaluated(state: LoopState) -> LoopState:
        assert state.sample
        # A callback has chosen the very point that it saw.
        x = vectors.select(state.ending == Ending.STOPPED, state.point.x, _mean(parts, state))
        point = _no_worse_than_start(state, on_rows(parts).evaluated(x))
        return state._replace(
            point=point,
            grad_norm=parts.grad_norm(point),
            counts=state.counts.plus(nfev=1, njev=1, half_cost=GRADIENT_HALF_COST),
            certificate=Certificate.none(state.grad_norm.dtype),
            sample=state.sample._replace(size=jnp.int32(0)),
        )

    return backend.when(state.done & (state.sample.size > 0), evaluated, state)


def _size(batches: Batches, level: Array) -> Array:
    """The rows of a sample that has grown this often, or 0 if that is over half of them."""
    sizes = [max(_FIRST_ROWS // batches.size, 1) * batches.size]
    while 2 * sizes[-1] <= batches.rows:
        sizes.append(_GROWTH * sizes[-1])
    return jnp.asarray([*sizes[:-1], 0], "int32").at[level].get(mode="clip")


def _next_level(batches: Batches, sample: Sample) -> Array:
    """One more than that of this sample, which may have been raised already."""
    return sample.level + (_size(batches, sample.level) == sample.size)


def _following(batches: Batches, old: Sample, state: LoopState) -> Sample:
    """Where the next sample lies, and its accounts. Those of one shuffle share no row."""
    size, first = _size(batches, old.level), old.first + old.size // batches.size
    anew = first + size // batches.size > batches.count
    half_cost = state.counts.half_cost
    return old._replace(
        size=size,
        shuffle=old.shuffle + anew,
        first=jnp.where(anew, 0, first),
        last_nit=state.counts.nit + _FIRST_STEPS + _MORE_STEPS * old.level,
        half_cost=half_cost,
        credit=(half_cost - old.half_cost).astype("float32") - _owed(batches, old),
        work=jnp.int32(0),
    )


def _share(batches: Batches, sample: Sample) -> Array:
    return jnp.where(sample.size > 0, sample.size.astype("float32") / batches.rows, 1)


def _owed(batches: Batches, sample: Sample) -> Array:
    """The round's half cost in gradients of all the rows, less what was paid in advance."""
    return _share(batches, sample) * sample.work - sample.credit


def _most_work(batches: Batches, sample: Sample, budget: Array, before: Tally) -> Array:
    """The limit on a round's work. One on a sample leaves enough for a gradient of all the rows."""
    left = budget - (sample.half_cost - before.half_cost)
    most = (left - GRADIENT_HALF_COST + sample.credit - _MARGIN) / _share(batches, sample)
    return jnp.where(sample.size > 0, jnp.clip(most, 0, _ROUND_HALF_COST).astype("int32"), left)


def _drawn(parts: Parts, state: LoopState, old_size: Array) -> LoopState:
    """The state on the new rows of `parts`, with what they show of the last round."""
    batches, sample, last = parts.plan.batches, state.sample, state.point
    assert batches and sample
    mean, same_size = _mean(parts, state), (sample.size == old_size) & ~sample.failed
    point = parts.evaluated(vectors.select(same_size, last.x, mean))
    point = vectors.select(sample.size == 0, _no_worse_than_start(state, point), point)
    grad_norm = parts.grad_norm(point)
    failed = ~(jnp.isfinite(point.fun) & jnp.isfinite(grad_norm))

    # Two samples differ more in their slopes than in their curvatures. So the change in the slope
    # along the round's step tells its reduction on the new rows, with no further evaluation.
    reduction = (sample.fun - last.fun).astype(grad_norm.dtype)
    lost = vectors.dot(vectors.sub(point.grad, last.grad), vectors.sub(last.x, sample.anchor))
    surplus = jnp.where(same_size, sample.surplus + (1 - _REAL_SHARE) * reduction - lost, 0)
    repeats = jnp.where(same_size, sample.repeats + 1, 0)
    in_shuffle = batches.rows // jnp.maximum(sample.size, 1)
    judged = same_size & (repeats % jnp.minimum(in_shuffle, _ROUNDS) == 0)
    grows = failed | (judged & (surplus <= 0)) | (repeats // _SHUFFLES >= in_shuffle)

    # Where new rows have no finite loss, the run goes back by a round, and then to its start.
    back = vectors.select(sample.failed, state.start, sample.anchor)
    state = vectors.select(failed, state, _begun(parts, state, point, grad_norm))
    sample = sample._replace(
        level=sample.level + grows,
        due=failed,
        failed=failed,
        work=jnp.int32(GRADIENT_HALF_COST),
        rounds=jnp.where(sample.failed, 0, sample.rounds + (old_size > 0)),
        repeats=repeats,
        surplus=jnp.where(judged | failed, 0, surplus),
        fun=state.point.fun,
        anchor=vectors.select(failed, back, point.x),
        mean=mean,
    )
    return state._replace(counts=state.counts.plus(nfev=1, njev=1), sample=sample)


def _begun(parts: Parts, state: LoopState, point: Point, grad_norm: Array) -> LoopState:
    """A new descent from this point. The stopping test keeps the scales of the whole run."""
    state = state._replace(
        point=point,
        grad_norm=grad_norm,
        learned=parts.plan.preconditioner._restart(state.learned, point.grad),
        certificate=Certificate.none(grad_norm.dtype),
    )
    new = with_fresh_memory(state, parts.limits.gtol)
    progress = new.progress._replace(
        largest_grad=jnp.maximum(state.progress.largest_grad, grad_norm),
        window=new.progress.window._replace(half_cost=jnp.int32(0)),  # a round counts its own work
    )
    return new._replace(progress=progress)


def _mean(parts: Parts, state: LoopState) -> Vector:
    """A mean of the rounds' last points, in which much of the samples' noise cancels."""
    sample, x = state.sample, state.point.x
    assert sample
    weight = jnp.minimum((_RECENCY + 1) / (sample.rounds + 1), 1).astype(state.grad_norm.dtype)
    mean = vectors.axpy(weight - 1, vectors.sub(x, sample.mean), x)
    mean = vectors.select(sample.failed, sample.anchor, mean)
    return parts.box.projected(mean) if parts.box else mean


def _no_worse_than_start(state: LoopState, point: Point) -> Point:
    assert state.sample
    start = Point(state.start, state.first_fun, [], state.sample.first_grad)
    better = (point.fun <= start.fun) & jnp.isfinite(point.fun + vectors.largest(point.grad))
    return vectors.select(better, point, start)
