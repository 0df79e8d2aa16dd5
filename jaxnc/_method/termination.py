"""What counts as done. docs/stopping.md gives the rules and their reasons."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.method import Method
from jaxnc._method.records import Ending

_IDLE_LIMIT = 40
_IDLE_PER_TIE = 10
_IDLE_PER_PROBE = 20
_WINDOW_COST = 200
_WINDOW_STEPS = 20
_SLOW_WINDOWS = 2
_SLOW_GAIN = 1e-3
_LONG_RUN_COST = 10_000
_LONG_RUN_GAIN = 1e-4
_FLAT_DIRECTION_PRODUCTS = 16
# The rounding unit of TF32, in which a GPU multiplies float32 matrices by default.
_PRODUCT_NOISE = 2.0**-10


class Phase:
    """What the next turn of the loop does. Checkpoints store these values."""

    EVALUATE = 0  # the objective at x
    STEP = 1
    VERIFY = 2  # a step with an accurate s, to tell a solution from a stall
    VERIFY_SLOW = 3  # the same, where the loss has levelled off
    PROBE = 4
    RESCALE = 5  # a step with an accurate s, in which each entry of x is its own unit


class Window(NamedTuple):
    """The run as it was at the start of the current window."""

    half_cost: Array
    nit: Array
    fun: Array
    least_grad: Array
    slow: Array  # the windows in a row that gained little


class Watch(NamedTuple):
    """The stopping history, since the last `init` or `refresh`."""

    first_fun: Array
    first_size: Array  # |x0|
    travelled: Array
    largest_grad: Array
    least_grad: Array
    idle: Array  # grows with each step that improves neither f nor |g|
    probe_products: Array  # spent at this point
    pending: Array  # the ending that the coming probe or rescaled step may lift; RUNNING for none
    window: Window


class Turn(NamedTuple):
    """What one turn of the loop did."""

    phase: Array
    moved: Array
    before: Array  # f
    fun: Array
    grad_norm: Array
    length: Array  # of the step
    capped: Array  # by max_step_norm, so that a small gain says nothing
    newton_size: Array  # of s, relative to x; inf unless s is CG's and d did no better
    newton_gain: Array  # the decrease that s predicts, likewise
    model_held: Array  # f fell about as s predicted
    half_cost: Array  # since the last `init` or `refresh`
    nit: Array


class Probe(NamedTuple):
    """What a probe saw."""

    products: Array
    finite: Array
    flat_direction: Array
    curvature: Array  # of its d, or 0
    hessian_norm: Array
    x_norm: Array


def first_watch(fun: Array, grad_norm: Array, size: Array) -> Watch:
    zero = jnp.int32(0)
    window = Window(zero, zero, fun, grad_norm, zero)
    none = jnp.int32(Ending.RUNNING)
    return Watch(fun, size, jnp.zeros_like(size), grad_norm, grad_norm, zero, zero, none, window)


def tolerance(eps: float) -> float:
    """The default rule's bound on |g|, and on the relative size of a step that is negligible."""
    return eps ** (1 / 3)


def relative_size(step: Vector, x: Vector, watch: Watch) -> Array:
    """The largest |step_i| / |x_i|, where an x_i near 0 counts as the run's scale, at most 1."""
    floor = jnp.clip(watch.first_size + watch.travelled, jnp.finfo(x[0].dtype).tiny, 1)
    return vectors.largest([s / (jnp.abs(leaf) + floor) for s, leaf in zip(step, x, strict=True)])


def noise(fun: Array, eps: float) -> Array:
    """The change in f that rounding can explain."""
    return 16 * eps * jnp.abs(fun)


def worst_noise(fun: Array, watch: Watch, eps: float) -> Array:
    """The same, for the steps that decide how a run ends."""
    # A small f may be a difference of terms that are as large as it once was.
    terms = jnp.maximum(jnp.abs(fun), jnp.minimum(jnp.abs(watch.first_fun), 1))
    return 4 * noise(terms, eps)


def horizon(watch: Watch, eps: float) -> Array:
    """A run that descends this far is taken to be unbounded."""
    return jnp.maximum(watch.first_size, 1) / eps**2


def is_unbounded(watch: Watch, turn: Turn, eps: float) -> Array:
    near_overflow = turn.fun < -(float(jnp.finfo(watch.travelled.dtype).max) ** 0.9)
    return near_overflow | (watch.travelled >= horizon(watch, eps) / 2)


def gradient_is_small(grad_norm: Array, watch: Watch, gtol: Array | None, eps: float) -> Array:
    if gtol is not None:
        return grad_norm <= gtol
    return grad_norm <= jnp.minimum(tolerance(eps), eps**0.5 * watch.largest_grad)


def observe(watch: Watch, turn: Turn, eps: float) -> Watch:
    """The history after a turn."""
    short = turn.length <= tolerance(eps) * (watch.first_size + watch.travelled)
    idle = watch.idle + first_of(
        (turn.phase == Phase.PROBE, _IDLE_PER_PROBE),
        (short & (turn.fun >= turn.before), _IDLE_PER_TIE),
        otherwise=1,
    )
    # At a noise floor f wanders down as well as up, so one lower value does not clear the count.
    cleared = turn.before - turn.fun > noise(turn.fun, eps)
    idle = jnp.where(cleared | turn.capped | (turn.grad_norm < watch.least_grad), 0, idle)
    return watch._replace(
        travelled=watch.travelled + turn.length,
        largest_grad=jnp.maximum(watch.largest_grad, turn.grad_norm),
        least_grad=jnp.minimum(watch.least_grad, turn.grad_norm),
        idle=jnp.where(turn.moved, idle, watch.idle),
    )


def is_verifying(phase: Array) -> Array:
    return (phase == Phase.VERIFY) | (phase == Phase.VERIFY_SLOW)


def is_weary(watch: Watch, times: int = 1) -> Array:
    """Whether the latest steps have changed nothing that rounding could not."""
    return watch.idle >= times * _IDLE_LIMIT


def is_stuck(watch: Watch, turn: Turn) -> Array:
    return (turn.phase != Phase.EVALUATE) & (~turn.moved | is_weary(watch))


def judge(
    watch: Watch, turn: Turn, gtol: Array | None, eps: float, method: Method
) -> tuple[Watch, Array, Array]:
    """The history, the next phase, and the ending. `Phase.PROBE` means first-order convergence.

    In the tuned search, a failed step is tried again with an accurate s before the run gives up.
    """
    small = gradient_is_small(turn.grad_norm, watch, gtol, eps)
    stuck = is_stuck(watch, turn)
    verified = is_verifying(turn.phase)
    if gtol is not None:
        phase = first_of((small, Phase.PROBE), (stuck, Phase.VERIFY), otherwise=Phase.STEP)
        gives_up = stuck & ~small & (verified | (method.search == "paper"))
        return watch, phase, first_of((gives_up, Ending.NO_PROGRESS), otherwise=Ending.RUNNING)

    watch, slow, long_run = _close_window(watch, turn)
    near = (turn.grad_norm <= tolerance(eps)) & (turn.newton_size <= tolerance(eps))
    rounding = (turn.newton_size <= 4 * eps) | (
        turn.newton_gain <= noise(turn.fun, eps).astype(turn.newton_gain.dtype)
    )
    levelled = (turn.phase == Phase.VERIFY_SLOW) & ~turn.model_held
    solved = verified & (near | (small & (stuck | levelled)) | (rounding & stuck))
    solved |= (turn.grad_norm == 0) | (small & long_run)
    failure = first_of(
        (solved, Ending.RUNNING),
        (verified & stuck, Ending.NO_PROGRESS),
        (levelled, Ending.LEVELLED_OFF),
        (long_run, Ending.STILL_FALLING),
        otherwise=Ending.RUNNING,
    )
    # A run that fails with a small gradient may be at a saddle, or have begun at a solution.
    doubtful = (
        (failure != Ending.RUNNING) & (turn.grad_norm <= tolerance(eps)) & method.check_curvature
    )
    phase = first_of(
        (solved | doubtful, Phase.PROBE),
        (slow, Phase.VERIFY_SLOW),
        (small | stuck, Phase.VERIFY),
        otherwise=Phase.STEP,
    )
    checked_here = ((turn.phase == Phase.PROBE) | (turn.phase == Phase.RESCALE)) & ~turn.moved
    watch = watch._replace(pending=jnp.where(checked_here, watch.pending, failure))
    return watch, phase, jnp.where(doubtful, Ending.RUNNING, failure)


def judge_probe(
    watch: Watch, turn: Turn, probe: Probe, success: Array, eps: float
) -> tuple[Watch, Array]:
    """The history, and the ending if the probe has not led to a step."""
    spent = jnp.where(turn.moved, 0, watch.probe_products + probe.products)
    doubted = watch.pending != Ending.RUNNING
    # Rounding x alone leaves a gradient of eps |H| |x|.
    excused = eps**0.75 * probe.hessian_norm * probe.x_norm
    underflowed = (turn.fun == 0) & (turn.grad_norm > 0) & (turn.grad_norm <= 4 * eps)
    ending = first_of(
        (~probe.finite, Ending.PRODUCTS_NOT_FINITE),
        # One random direction in a null space may miss a descent. Where it is cheap, try more.
        (probe.flat_direction & (spent < _FLAT_DIRECTION_PRODUCTS), Ending.RUNNING),
        (underflowed, Ending.AT_ROUNDING),
        (probe.curvature < -_PRODUCT_NOISE * probe.hessian_norm, Ending.CURVATURE_UNUSABLE),
        (doubted & (turn.grad_norm > excused), watch.pending),
        (probe.hessian_norm == 0, Ending.FLAT),
        otherwise=success,
    )
    return watch._replace(probe_products=spent), ending


def judge_units(
    watch: Watch, turn: Turn, phase: Array, ending: Array, unresolved: Array
) -> tuple[Watch, Array, Array]:
    """Put off an ending for as long as mixed units may hide a descent.

    `unresolved` says that the turn was a probe which could not tell some curvature from zero.
    """
    rescaled = turn.phase == Phase.RESCALE
    succeeds = (ending == Ending.SMALL_GRADIENT) | (ending == Ending.AT_ROUNDING)
    suspect = (unresolved & succeeds) | (ending == Ending.NO_PROGRESS)
    suspect &= ~rescaled & (turn.grad_norm > 0)
    exhausted, would_step = rescaled & ~turn.moved, (phase == Phase.STEP) | (phase == Phase.VERIFY)
    phase = first_of(
        (suspect | (rescaled & turn.moved & would_step), Phase.RESCALE),
        (exhausted, Phase.VERIFY),
        otherwise=phase,
    )
    watch = watch._replace(pending=jnp.where(suspect, ending, watch.pending))
    ending = first_of((suspect, Ending.RUNNING), (exhausted, watch.pending), otherwise=ending)
    return watch, phase, ending


def is_clear_step(
    step: Vector, gain: Array, x: Vector, fun: Array, watch: Watch, eps: float
) -> Array:
    """Whether a step changes both x and f by enough to overturn an ending."""
    least_gain = jnp.maximum(worst_noise(fun, watch, eps), eps**0.5 * jnp.abs(fun))
    return (gain > least_gain) & (relative_size(step, x, watch) > tolerance(eps))


def _close_window(watch: Watch, turn: Turn) -> tuple[Watch, Array, Array]:
    """At the end of a window: has the loss levelled off, or is it in a long slow tail?"""
    window = watch.window
    closes = turn.half_cost - window.half_cost >= jnp.maximum(
        2 * _WINDOW_COST, window.half_cost // 2
    )
    closes &= turn.nit - window.nit >= _WINDOW_STEPS
    gain, whole_gain = window.fun - turn.fun, watch.first_fun - turn.fun
    slow = gain <= _SLOW_GAIN * jnp.minimum(jnp.abs(turn.fun), whole_gain)
    slow &= watch.least_grad > window.least_grad / 2
    tail = (turn.half_cost >= 2 * _LONG_RUN_COST) & (gain <= _LONG_RUN_GAIN * whole_gain)
    tail &= (gain > _SLOW_GAIN * jnp.abs(turn.fun)) & (gain < 9 * jnp.abs(turn.fun))
    in_a_row = jnp.where(slow, window.slow + 1, 0)
    following = Window(turn.half_cost, turn.nit, turn.fun, watch.least_grad, in_a_row)
    watch = watch._replace(window=vectors.select(closes, following, window))
    return watch, closes & (in_a_row >= _SLOW_WINDOWS), closes & tail


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first case whose condition holds."""
    return functools.reduce(
        lambda rest, case: jnp.where(case[0], jnp.int32(case[1]), rest),
        reversed(cases),
        jnp.int32(otherwise),
    )
