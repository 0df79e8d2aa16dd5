"""Step 1: the stopping tests, and what the next pass is for. docs/stopping.md has them in words."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.records import Ending, Limits, Mode, Phase, Report, Tally, first_of

_ROUNDINGS = 16  # of f: a sum of many terms is off by several
# A run stagnates after 40 steps that improve neither f nor |g|, 4 short ones, or 2 from a check.
_IDLE_LIMIT, _IDLE_PER_TIE, _IDLE_PER_CHECK = 40, 10, 20
# A window is long enough for a slow escape from a saddle to show.
_WINDOW_HALF_COST, _WINDOW_STEPS, _SLOW_WINDOWS, _SLOW_GAIN = 400, 20, 2, 1e-3
_LONG_RUN_HALF_COST, _LONG_RUN_GAIN, _STEEP_FALL = 20_000, 1e-4, 10
# A run that took much work has an ill-conditioned H, which a short probe would not resolve.
_HALF_COST_PER_PROBE_ITERATION = 16


class Window(NamedTuple):
    """The run as it was at the start of the current window."""

    half_cost: Array
    nit: Array
    fun: Array
    least_grad: Array
    slow: Array  # the windows in a row that reduced f little


class Progress(NamedTuple):
    """The phase, the ending, and the history since the last `init` or `refresh`."""

    phase: Array
    ending: Array
    pending: Array  # the ending that stands unless the check leads to a step
    rounds: Array  # of the check, at this point
    first_fun: Array
    first_size: Array  # |x0|
    reduction: Array  # of f so far, with what slopes saw where rounding hid it
    travelled: Array
    largest_grad: Array
    least_grad: Array
    idle: Array  # grows with each step that improves neither f nor |g|
    window: Window


def opened(size: Array, fun: Array) -> Progress:
    """The progress of a run that awaits its first evaluation, at an x of this norm."""
    zero, running = jnp.int32(0), jnp.int32(Ending.RUNNING)
    none, fun = jnp.zeros_like(size), jnp.zeros_like(fun)
    window, phase = Window(zero, zero, fun, none, zero), jnp.int32(Phase.STEP)
    return Progress(phase, running, running, zero, fun, size, none, none, none, none, zero, window)


def steered(progress: Progress, satisfied: Array, hopeful: Array) -> Progress:
    """Follow a caller's own test between two steps: check now if it is `satisfied`, and put the
    check off while it is `hopeful` of more."""
    phase = first_of(
        (satisfied, Phase.PROBE),
        ((progress.phase == Phase.PROBE) & hopeful, Phase.VERIFY),
        otherwise=progress.phase,
    )
    pending = jnp.where(satisfied, Ending.SMALL_GRADIENT, progress.pending)
    return progress._replace(phase=phase, pending=pending)


def relative_size(step: Vector, x: Vector, progress: Progress) -> Array:
    """The largest |step_i| / |x_i|, where an x_i near 0 counts as the run's scale, at most 1."""
    floor = jnp.clip(progress.first_size + progress.travelled, jnp.finfo(x[0].dtype).tiny, 1)
    return vectors.largest([s / (jnp.abs(u) + floor) for s, u in zip(step, x, strict=True)])


@dataclasses.dataclass(frozen=True)
class GradientTest:
    """The first-order test is |g| ≤ gtol, and nothing else."""

    limits: Limits
    eps: float
    checks: bool
    probe_iterations: tuple[int, int]
    verifies: bool  # a failed step is tried again with an accurate s before the run gives up
    sized: bool  # the preconditioner's own steps measure the distance to a solution

    def mode(self, progress: Progress, fun: Array, spent: Tally) -> Mode:
        phase, terms = progress.phase, self.terms(progress, fun)
        checking = (phase == Phase.PROBE) & self.checks
        tried_d = (phase == Phase.RETRY) | (
            checking & (self.is_stagnant(progress) | (progress.rounds > 0))
        )
        rounding = self._noise(jnp.abs(fun).astype(terms.dtype))
        return Mode(
            accurate=(phase == Phase.VERIFY) | (phase == Phase.RETRY),
            checking=checking,
            allows_d=~tried_d,
            provisional=jnp.bool_(False),
            max_iterations=jnp.clip(
                spent.half_cost // _HALF_COST_PER_PROBE_ITERATION, *self.probe_iterations
            ),
            cost_left=self.limits.max_half_cost - spent.half_cost,
            max_distance=jnp.minimum(self.limits.max_step_norm, self._horizon(progress)),
            noise=jnp.where(phase == Phase.STEP, rounding, self.worst_noise(terms)),
            zero_slope=self._zero_slope(progress),
        )

    def at_start(
        self, progress: Progress, fun: Array, grad_norm: Array, infeasible: Array | bool
    ) -> Progress:
        window = progress.window._replace(fun=fun, least_grad=grad_norm)
        progress = progress._replace(
            first_fun=fun, largest_grad=grad_norm, least_grad=grad_norm, window=window
        )
        progress = self._arrived(progress, grad_norm, jnp.int32(0))
        finite = jnp.isfinite(fun) & jnp.isfinite(grad_norm) & jnp.isfinite(progress.first_size)
        ending = first_of(
            (infeasible, Ending.BOUNDS_CROSSED),
            (~finite, Ending.START_NOT_FINITE),
            otherwise=progress.ending,
        )
        return progress._replace(ending=ending)

    def after_escape(
        self,
        progress: Progress,
        old_fun: Array,
        fun: Array,
        grad_norm: Array,
        length: Array,
        nit: Array,
    ) -> Progress:
        """After the check has found a lower point."""
        reduction = (old_fun - fun).astype(length.dtype)
        progress = self._observed(
            progress, old_fun, fun, grad_norm, reduction, length, jnp.bool_(False)
        )
        return self._arrived(progress, grad_norm, nit)

    def judge(self, old: Progress, report: Report) -> Progress:
        """The next phase, or the ending."""
        mode, search, moves = report.mode, report.search, report.moves
        nit = report.spent.nit + report.counted.astype("int32")
        fun, grad_norm = vectors.select(
            moves, (search.point.fun, report.grad_norm), (report.old_fun, report.old_grad_norm)
        )
        observed = self._observed(
            old, report.old_fun, fun, grad_norm, search.reduction, search.length, search.capped
        )
        new = vectors.select(moves, observed, old._replace(idle=jnp.maximum(old.idle, 1)))

        stuck = ~moves | self.is_stagnant(new)
        tried = mode.accurate | report.found.accurate
        exhausted = stuck & ((tried & (report.along_s | ~mode.allows_d)) | (not self.verifies))
        # On a plateau, Newton's step may be useless while ordinary ones still make progress.
        stalled = exhausted & ~(mode.accurate & (old.idle == 0))
        report = report._replace(spent=report.spent._replace(nit=nit), grad_norm=grad_norm)
        new, verdict, checked, verify = self._first_order(new, report, fun, exhausted, stalled)
        phase = first_of(
            (exhausted, Phase.STEP),
            (stuck & tried, Phase.RETRY),
            (stuck | verify, Phase.VERIFY),
            otherwise=Phase.STEP,
        )
        # A check that leads to no step ends the descent.
        new = vectors.select(
            mode.checking & ~moves,
            old._replace(ending=old.pending),
            self._headed(new, verdict, checked, phase, nit),
        )

        largest = min(float(jnp.finfo(u.dtype).max) for u in (fun, search.length))
        unbounded = moves & ((fun < -(largest**0.9)) | (new.travelled >= self._horizon(new) / 2))
        ending = first_of(
            (report.descends & ~moves, Ending.MAX_STEPS),
            ((report.found.cut_short | search.cut_short) & ~report.counted, Ending.MAX_COST),
            (unbounded | (search.saw_minus_infinity & stuck & ~mode.checking), Ending.UNBOUNDED),
            otherwise=new.ending,
        )
        return new._replace(ending=ending)

    def terms(self, progress: Progress, fun: Array) -> Array:
        """The size of f's terms, which may be as large as f once was."""
        terms = jnp.maximum(jnp.abs(fun), jnp.minimum(jnp.abs(progress.first_fun), 1))
        return terms.astype(progress.reduction.dtype)

    def is_stagnant(self, progress: Progress, times: int = 1) -> Array:
        return progress.idle >= times * _IDLE_LIMIT

    def worst_noise(self, terms: Array) -> Array:
        """The noise to allow for in the passes that decide how a run ends."""
        return 4 * self._noise(terms)

    def _first_order(
        self, progress: Progress, report: Report, fun: Array, exhausted: Array, stalled: Array
    ) -> tuple[Progress, Array, Array, Array]:
        """The history, the verdict, whether the check must confirm it, and whether to verify."""
        small = self._is_small(progress, report.grad_norm)
        verdict = first_of(
            (small, Ending.SMALL_GRADIENT), (stalled, Ending.NO_PROGRESS), otherwise=Ending.RUNNING
        )
        return progress, verdict, small, jnp.bool_(False)

    def _arrived(self, progress: Progress, grad_norm: Array, nit: Array) -> Progress:
        """At a point of which only the gradient is known."""
        small = self._is_small(progress, grad_norm)
        verdict = first_of((small, Ending.SMALL_GRADIENT), otherwise=Ending.RUNNING)
        return self._headed(progress, verdict, small, jnp.int32(Phase.STEP), nit)

    def _headed(
        self, progress: Progress, verdict: Array, checked: Array, otherwise: Array, nit: Array
    ) -> Progress:
        checked &= self.checks
        phase, ending = (
            jnp.where(checked, Phase.PROBE, otherwise),
            jnp.where(checked, Ending.RUNNING, verdict),
        )
        out_of_steps = (
            (ending == Ending.RUNNING) & (phase == Phase.STEP) & (nit >= self.limits.max_steps)
        )
        ending = jnp.where(out_of_steps, Ending.MAX_STEPS, ending)
        return progress._replace(
            phase=phase, pending=verdict, ending=ending, rounds=jnp.zeros_like(progress.rounds)
        )

    def _observed(
        self,
        progress: Progress,
        old_fun: Array,
        fun: Array,
        grad_norm: Array,
        reduction: Array,
        length: Array,
        capped: Array,
    ) -> Progress:
        """The history after a step."""
        short = length <= self._tolerance * (progress.first_size + progress.travelled)
        idle = progress.idle + first_of(
            (progress.phase == Phase.PROBE, _IDLE_PER_CHECK),
            (short & (fun >= old_fun), _IDLE_PER_TIE),
            otherwise=1,
        )
        # At a noise floor f wanders down as well as up, so one lower value clears nothing.
        cleared = (old_fun - fun > self._noise(jnp.abs(fun))) | capped
        return progress._replace(
            reduction=progress.reduction + jnp.maximum(reduction, 0),
            travelled=progress.travelled + length,
            largest_grad=jnp.maximum(progress.largest_grad, grad_norm),
            least_grad=jnp.minimum(progress.least_grad, grad_norm),
            idle=jnp.where(cleared | (grad_norm < progress.least_grad), 0, idle),
        )

    def _is_small(self, progress: Progress, grad_norm: Array) -> Array:
        return grad_norm <= self._zero_slope(progress)

    def _zero_slope(self, progress: Progress) -> Array:
        return jnp.asarray(self.limits.gtol)

    @property
    def _tolerance(self) -> float:
        """A step that changes x by a smaller share is negligible. Newton's next is its square."""
        return self.eps ** (1 / 3)

    def _noise(self, size: Array) -> Array:
        return _ROUNDINGS * self.eps * size

    def _horizon(self, progress: Progress) -> Array:
        """A run that descends this far is taken to be unbounded."""
        return jnp.maximum(progress.first_size, 1) / self.eps**2


@dataclasses.dataclass(frozen=True)
class DecrementTest(GradientTest):
    """The default: the Newton decrement judges a point, and does not depend on the units of x."""

    def _first_order(
        self, progress: Progress, report: Report, fun: Array, exhausted: Array, stalled: Array
    ) -> tuple[Progress, Array, Array, Array]:
        t, found, reduction = self._tolerance, report.found, report.search.reduction
        progress, long_run = self._windowed(progress, report.spent, fun)
        # An early value may be vast, so no more than 1 of the reduction counts as the scale.
        negligible = t**2 * jnp.minimum(progress.reduction, 1)
        left = jnp.where(found.accurate, jnp.maximum(report.decrement, reduction), jnp.inf)
        # Where the least value is approached but never reached, only the decrement grows small.
        settled = (left <= negligible) & ((report.relative_step <= t) | (left <= t**2 * negligible))

        small = report.grad_norm <= jnp.minimum(t, self.eps**0.5 * progress.largest_grad)
        gains = reduction > _SLOW_GAIN * jnp.minimum(
            jnp.abs(fun).astype(reduction.dtype), progress.reduction
        )
        held = reduction >= report.decrement / 2
        slow = progress.window.slow >= _SLOW_WINDOWS
        levelled = slow & found.accurate & ~held & ~gains
        rounding = self.worst_noise(self.terms(progress, fun)) + self._noise(found.x_square) / 4
        hidden = jnp.minimum(report.decrement, found.grad_square / 2) <= jnp.maximum(
            rounding, negligible
        )
        verdict = first_of(
            (settled | (report.grad_norm == 0), Ending.SMALL_GRADIENT),
            ((exhausted | levelled) & jnp.where(found.accurate, hidden, small), Ending.AT_ROUNDING),
            (stalled, Ending.NO_PROGRESS),
            (levelled, Ending.LEVELLED_OFF),
            (long_run, Ending.STILL_FALLING),
            otherwise=Ending.RUNNING,
        )
        # A run that fails with a small gradient may be at a saddle.
        checked = (verdict < Ending.MAX_STEPS) | (
            (verdict != Ending.RUNNING) & (report.grad_norm <= t)
        )
        # An accurate step that bears its model out buys another window.
        count = jnp.where(slow & found.accurate, _SLOW_WINDOWS - 1, progress.window.slow)
        progress = progress._replace(window=progress.window._replace(slow=count))
        near = small
        if self.sized:  # such steps go on until one would have settled the run, were it Newton's
            arrived = (report.relative_step <= t) & (small | (report.decrement <= negligible))
            near = jnp.where(found.products == 0, arrived, small)
        # Bad scaling may be why CG takes so long, and an accurate step measures it.
        laboured = slow | (found.products >= self.probe_iterations[0])
        verify = near | (laboured & ~found.accurate) | (found.badly_scaled & (held | gains))
        return progress, verdict, checked, verify

    def _windowed(self, progress: Progress, spent: Tally, fun: Array) -> tuple[Progress, Array]:
        """At the end of a window: has the loss levelled off, or is it in a long slow tail?"""
        window, (nit, half_cost), size = progress.window, spent, jnp.abs(fun)
        closes = half_cost - window.half_cost >= jnp.maximum(
            _WINDOW_HALF_COST, window.half_cost // 2
        )
        closes &= nit - window.nit >= _WINDOW_STEPS
        gain, whole_gain = window.fun - fun, progress.first_fun - fun
        slow = gain <= _SLOW_GAIN * jnp.minimum(size, whole_gain)
        slow &= progress.least_grad > window.least_grad / 2
        tail = (half_cost >= _LONG_RUN_HALF_COST) & (gain <= _LONG_RUN_GAIN * whole_gain)
        # A loss that still falls tenfold in a window is on its way to a zero.
        tail &= (gain > _SLOW_GAIN * size) & (size + gain < _STEEP_FALL * size)
        following = Window(
            half_cost, nit, fun, progress.least_grad, jnp.where(slow, window.slow + 1, 0)
        )
        return progress._replace(window=vectors.select(closes, following, window)), closes & tail

    def _is_small(self, progress: Progress, grad_norm: Array) -> Array:
        return grad_norm == 0

    def _zero_slope(self, progress: Progress) -> Array:
        return self._tolerance**2 * progress.largest_grad
