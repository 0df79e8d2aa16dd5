"""Step 1: the stopping test, and what the next pass is for. docs/stopping.md has it in words.

Without `gtol`, a point is judged by the Newton decrement of an accurate solve. It passes if that is
negligible, or if no step can be made and it is under the noise level. A run that stagnates fails.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.records import (
    Directions,
    Ending,
    Limits,
    Mode,
    Phase,
    Point,
    Report,
    SearchResult,
    Tally,
    first_of,
)

_ROUNDINGS = 16  # of f: a sum of many terms is off by several
# A run is idle after 40 steps that improve neither f nor |g|, 4 short ones, or 2 from a check.
_IDLE_LIMIT, _IDLE_PER_TIE, _IDLE_PER_CHECK = 40, 10, 20
# A window is long enough for a slow escape from a saddle to show.
_WINDOW_HALF_COST, _WINDOW_STEPS, _SLOW_WINDOWS = 400, 20, 2
_SLIGHT = 1e-3  # a reduction of this share of the loss's scale, in a window or from noise
_LONG_RUN_HALF_COST, _LONG_RUN_SHARE, _STEEP_FALL = 20_000, 1e-4, 10
_VANISHED = 1e-8  # of the greatest |g|
# A run that took much work has an ill-conditioned H, which a short solve would not resolve.
_HALF_COST_PER_ITERATION = 16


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
    first_fun: Array
    first_size: Array  # |x0|
    reduction: Array  # of f so far, with what slopes saw where rounding hid it
    travelled: Array
    largest_grad: Array
    least_grad: Array
    idle: Array  # grows with each step that improves neither f nor |g|
    window: Window
    noise: Array  # in f, as the latest line searches have measured it
    trigger: Array  # an ordinary step's decrement must pass the test by this factor to be verified


def opened(size: Array, fun: Array) -> Progress:
    """The progress of a run that awaits its first evaluation, at an x of this norm."""
    zero, running = jnp.int32(0), jnp.int32(Ending.RUNNING)
    none, fun = jnp.zeros_like(size), jnp.zeros_like(fun)
    history = fun, size, none, none, none, none, zero, Window(zero, zero, fun, none, zero)
    return Progress(jnp.int32(Phase.STEP), running, running, *history, none, none + 1)


def steered(progress: Progress, satisfied: Array, hopeful: Array) -> Progress:
    """Follow a caller's own test between two steps: check now if it is `satisfied`, and put the
    check off while it is `hopeful` of more."""
    put_off = (progress.phase == Phase.PROBE) & hopeful
    phase = first_of((satisfied, Phase.PROBE), (put_off, Phase.VERIFY), otherwise=progress.phase)
    pending = jnp.where(satisfied, Ending.PASSED, progress.pending)
    return progress._replace(phase=phase, pending=pending)


def relative_changes(step: Vector, x: Vector, progress: Progress) -> Vector:
    """Each step_i / |x_i|, where an x_i near 0 counts as the run's scale, at most 1."""
    floor = jnp.clip(progress.first_size + progress.travelled, jnp.finfo(x[0].dtype).tiny, 1)
    return [s / (jnp.abs(u) + floor) for s, u in zip(step, x, strict=True)]


def slope_rounding(changes: Vector, x_square: Array, eps: float) -> Array:
    """The error that the rounding of x puts in g'w, for a step w of these relative changes."""
    return eps * x_square * vectors.norm(changes) / vectors.size(changes) ** 0.5


@dataclasses.dataclass(frozen=True)
class StoppingTest:
    limits: Limits
    eps: float
    checks: bool
    iterations: tuple[int, int]  # the least and the greatest cap on an accurate solve
    verifies: bool  # a failed step is tried again with an accurate s before the run gives up
    sized: bool  # the preconditioner's own steps measure the distance to a solution

    @property
    def _t(self) -> float:
        """A step that changes x by a smaller share is negligible. Newton's next is its square."""
        return self.eps ** (1 / 3)

    def mode(self, progress: Progress, fun: Array, spent: Tally) -> Mode:
        phase, gtol = progress.phase, self.limits.gtol
        checking = (phase == Phase.PROBE) & self.checks
        return Mode(
            accurate=(phase != Phase.STEP) & (phase != Phase.PROBE),
            checking=checking,
            holds_bounds=phase == Phase.FACE,
            allows_d=~((phase == Phase.RETRY) | (checking & self.is_idle(progress))),
            provisional=jnp.bool_(False),
            max_iterations=jnp.clip(spent.half_cost // _HALF_COST_PER_ITERATION, *self.iterations),
            cost_left=self.limits.max_half_cost - spent.half_cost,
            max_distance=jnp.minimum(self.limits.max_step_norm, self._horizon(progress)),
            noise=self._noise(progress, fun, deciding=phase != Phase.STEP),
            zero_slope=self._t**2 * progress.largest_grad if gtol is None else gtol,
        )

    def at_start(
        self, progress: Progress, fun: Array, grad_norm: Array, infeasible: Array
    ) -> Progress:
        window = progress.window._replace(fun=fun, least_grad=grad_norm)
        progress = progress._replace(first_fun=fun, largest_grad=grad_norm, least_grad=grad_norm)
        progress = self._arrived(progress._replace(window=window), grad_norm, jnp.int32(0))
        finite = jnp.isfinite(fun) & jnp.isfinite(grad_norm) & jnp.isfinite(progress.first_size)
        ending = jnp.where(finite, progress.ending, Ending.START_NOT_FINITE)
        return progress._replace(ending=jnp.where(infeasible, Ending.BOUNDS_CROSSED, ending))

    def after_escape(
        self, old: Progress, fun: Array, point: Point, grad_norm: Array, length: Array, nit: Array
    ) -> Progress:
        """After the check has found a point that is lower than `fun`."""
        reduction = (fun - point.fun).astype(length.dtype)
        return self._arrived(
            self._observed(old, fun, point.fun, grad_norm, reduction, length), grad_norm, nit
        )

    def judge(self, old: Progress, report: Report) -> Progress:
        """The next phase, or the ending."""
        mode, search, moves = report.mode, report.search, report.moves
        nit = report.spent.nit + report.counted.astype("int32")
        fun = jnp.where(moves, search.point.fun, report.old_fun)
        grad_norm = jnp.where(moves, report.grad_norm, report.old_grad_norm)
        new = self._observed(old, report.old_fun, fun, grad_norm, search.reduction, search.length)
        new = new._replace(idle=jnp.where(search.capped, 0, new.idle))
        new = vectors.select(moves, new, old._replace(idle=jnp.maximum(old.idle, 1)))

        # A step that fails is tried again accurately, and then without d.
        stuck, tried = ~moves | self.is_idle(new), mode.accurate | report.found.accurate
        exhausted = stuck & ((tried & (report.along_s | ~mode.allows_d)) | (not self.verifies))
        exhausted &= ~mode.holds_bounds
        # On a plateau, Newton's step may be useless while ordinary ones still make progress.
        stalled = exhausted & ~(mode.accurate & (old.idle == 0))
        stall = jnp.where(search.left_domain, Ending.AT_EDGE, Ending.NO_PROGRESS)
        verdict, verify = first_of((stalled, stall), otherwise=Ending.RUNNING), jnp.bool_(False)
        if self.limits.by_decrement:
            report = report._replace(spent=report.spent._replace(nit=nit))
            new, verdict, verify = self._by_decrement(new, report, fun, exhausted, verdict)
        verdict = jnp.where(self._is_stationary(grad_norm), Ending.PASSED, verdict)
        # While bounds cut Newton's steps short, the run settles on one face before it leaves that.
        newton = tried | (self.sized & (report.found.iterations > 0))
        on_face = moves & ~stuck & newton & search.blocked
        phase = first_of(
            (exhausted, Phase.STEP),
            (on_face, Phase.FACE),
            (stuck & tried & ~mode.holds_bounds, Phase.RETRY),
            (stuck | verify | mode.holds_bounds, Phase.VERIFY),
            otherwise=Phase.STEP,
        )
        # A run that fails close to a stationary point may be at a saddle, so it is checked too.
        slight = report.decrement <= _SLIGHT * jnp.abs(fun).astype(grad_norm.dtype)
        close = (grad_norm <= self._t) | (stalled & slight)
        failed_softly = (verdict != Ending.RUNNING) & close & (self.limits.gtol is None)
        new = self._headed(new, verdict, (verdict < Ending.MAX_STEPS) | failed_softly, phase, nit)
        # A check that leads to no step ends the descent.
        new = vectors.select(mode.checking & ~moves, old._replace(ending=old.pending), new)

        largest = min(float(jnp.finfo(u.dtype).max) for u in (fun, search.length))
        unbounded = moves & ((fun < -(largest**0.9)) | (new.travelled >= self._horizon(new) / 2))
        ending = first_of(
            (report.descends & ~moves, Ending.MAX_STEPS),
            ((report.found.cut_short | search.cut_short) & ~report.counted, Ending.MAX_COST),
            (unbounded | (search.saw_minus_infinity & stuck & ~mode.checking), Ending.UNBOUNDED),
            otherwise=new.ending,
        )
        return new._replace(ending=ending)

    def _by_decrement(
        self, progress: Progress, report: Report, fun: Array, exhausted: Array, stall: Array
    ) -> tuple[Progress, Array, Array]:
        """The history, the verdict, and whether the next step is to be accurate."""
        found, reduction, t = report.found, report.search.reduction, self._t
        size, scale = jnp.abs(fun).astype(reduction.dtype), self._scale(progress, fun)
        # If f ends no lower than it began, what the slopes have promised was noise in g.
        noise = jnp.where(found.accurate, report.search.noise, 0)
        level = jnp.maximum(self._noise(progress, fun, True), noise)
        gained = (progress.first_fun - fun).astype(level.dtype)
        in_vain = exhausted & (gained <= level) & (report.decrement > level)
        noise = jnp.where(in_vain, level + progress.reduction - gained, noise)
        # Noise that would take half of f's digits, and much of its scale, is a wrong gradient.
        noise = jnp.minimum(noise, jnp.maximum(self.eps**0.5 * size, _SLIGHT * scale))
        progress = progress._replace(noise=jnp.maximum(progress.noise, noise))
        # Steps that only settle on a face do not count towards the length of a window.
        settles, window = report.mode.holds_bounds & report.counted, progress.window
        progress = progress._replace(
            window=window._replace(nit=window.nit + settles.astype("int32"))
        )
        progress, window_reduction, long_tail = self._windowed(
            progress, report.spent, fun, stall != Ending.RUNNING
        )

        # An early value may be vast, so no more than 1 of the reduction counts towards the scale.
        negligible, loose = t**2 * jnp.minimum(progress.reduction, 1), self.tolerated(progress, fun)
        judges = found.accurate & found.solved & ~report.mode.holds_bounds
        left = jnp.where(judges, jnp.maximum(report.decrement, reduction), jnp.inf)
        # A short step may still take much of a small f, unless that is on its way to zero.
        short = (report.relative_step <= t) & ((left <= _SLIGHT * size) | (left >= size))
        # Where the least value is approached but never reached, the step does not grow short.
        converged = (left <= negligible) & (short | (left <= t**2 * negligible))

        held, gains = reduction >= report.decrement / 2, reduction > _SLIGHT * scale
        slow = (progress.window.slow >= _SLOW_WINDOWS) & (self.limits.gtol is None)
        levelled = slow & found.accurate & ~held & ~gains
        # Noise in g makes a long s along a null space. Then steepest descent tells what is left.
        floor = self._noise(progress, fun, True) + (_ROUNDINGS * self.eps) ** 2 * found.x_square
        slight = (report.decrement <= _SLIGHT * self.terms(progress, fun)) | (size <= floor)
        slight |= found.grad_square <= self.eps**2 * floor  # the decrement may have underflowed
        slight &= ~report.search.blocked  # such a step may have failed for the bounds alone
        hidden = jnp.where(
            slight, jnp.minimum(report.decrement, found.grad_square / 2), report.decrement
        )
        at_noise = (exhausted | levelled) & judges & (hidden <= jnp.maximum(floor, negligible))
        passes = self.limits.gtol is None
        verdict = first_of(
            (converged & passes, Ending.PASSED),
            ((left < loose) & (left > 0), Ending.PASSED),
            (window_reduction < loose, Ending.WITHIN_FTOL),
            (at_noise & (passes | (hidden < loose)), Ending.AT_NOISE),
            (stall != Ending.RUNNING, stall),
            (levelled, Ending.LEVELLED_OFF),
            (long_tail & passes, Ending.STILL_FALLING),
            otherwise=Ending.RUNNING,
        )

        # An ordinary step's decrement is an estimate. If it passes, an accurate step follows, and
        # shows by how much the next estimate must pass.
        target = jnp.maximum(
            jnp.maximum(negligible, loose) if passes else loose, self.eps**2 * size
        )
        early = report.mode.accurate & jnp.isfinite(report.decrement) & (report.decrement > target)
        trigger = progress.trigger * jnp.where(
            early, jnp.clip(target / report.decrement, t, 0.1), 1
        )
        near = report.decrement <= jnp.where(found.accurate, 1, trigger) * target
        if self.sized:  # such steps go on until one would have ended the run, were it Newton's
            near &= (found.products > 0) | (report.relative_step <= t) | (loose > 0)
        # Bad scaling may be why CG takes so long, and an accurate step measures it.
        laboured = (slow | (found.products >= self.iterations[0])) & ~found.accurate
        # An accurate step that bears its model out buys another window.
        count = jnp.where(slow & found.accurate, _SLOW_WINDOWS - 1, progress.window.slow)
        progress = progress._replace(trigger=trigger, window=progress.window._replace(slow=count))
        return progress, verdict, near | laboured | (found.badly_scaled & (held | gains))

    def _windowed(
        self, progress: Progress, spent: Tally, fun: Array, stalls: Array
    ) -> tuple[Progress, Array, Array]:
        """The history, the reduction over a window that closes now or else inf, and whether that
        window shows a long slow tail."""
        window, (nit, half_cost) = progress.window, spent
        size = jnp.abs(fun).astype(progress.reduction.dtype)
        closes = half_cost - window.half_cost >= jnp.maximum(
            _WINDOW_HALF_COST, window.half_cost // 2
        )
        closes = (closes | stalls) & (nit - window.nit >= _WINDOW_STEPS)
        reduction = (window.fun - fun).astype(progress.reduction.dtype)
        slow = reduction <= _SLIGHT * self._scale(progress, fun)
        slow &= progress.least_grad > window.least_grad / 2
        tail = (half_cost >= _LONG_RUN_HALF_COST) & (
            reduction <= _LONG_RUN_SHARE * progress.reduction
        )
        # A loss that still falls tenfold in a window is on its way to a zero.
        tail &= (reduction > _SLIGHT * size) & (size + reduction < _STEEP_FALL * size)
        # Near a degenerate minimum f falls slowly, but Newton's steps do arrive.
        if self.eps < _VANISHED:  # otherwise so small a gradient is only rounding
            tail &= progress.least_grad > jnp.minimum(self._t, _VANISHED * progress.largest_grad)
        following = Window(
            half_cost, nit, fun, progress.least_grad, jnp.where(slow, window.slow + 1, 0)
        )
        progress = progress._replace(window=vectors.select(closes, following, window))
        return progress, jnp.where(closes, reduction, jnp.inf), closes & tail

    def tolerated(self, progress: Progress, fun: Array) -> Array:
        """The reduction that `ftol` makes negligible, or 0 without it."""
        ftol = self.limits.ftol
        return jnp.zeros_like(progress.noise) if ftol is None else ftol * self._scale(progress, fun)

    def terms(self, progress: Progress, fun: Array) -> Array:
        """The size of f's terms, which may be as large as f once was."""
        terms = jnp.maximum(jnp.abs(fun), jnp.minimum(jnp.abs(progress.first_fun), 1))
        return terms.astype(progress.noise.dtype)

    def is_futile(
        self, progress: Progress, origin: Point, search: SearchResult, mode: Mode, found: Directions
    ) -> Array:
        """Whether to refuse a step that the line search has accepted."""
        # A long step that f cannot confirm has only followed the rounding of the slopes.
        step = vectors.sub(search.point.x, origin.x)
        changes = relative_changes(step, origin.x, progress)
        rounding = _ROUNDINGS * slope_rounding(changes, found.x_square, self.eps)
        promised = -vectors.dot(origin.grad, step) / 2
        hidden = (search.reduction < mode.noise) & (
            jnp.maximum(search.reduction, promised) < rounding
        )
        wanders = (vectors.largest(changes) > self._t) & hidden
        # A loss that has levelled off across kinks always has a little negative curvature left.
        levelled = mode.checking & (progress.pending == Ending.WITHIN_FTOL)
        slight = search.reduction < self.tolerated(progress, origin.fun)
        return (wanders & ~search.blocked) | (levelled & slight)

    def is_idle(self, progress: Progress, times: int = 1) -> Array:
        return progress.idle >= times * _IDLE_LIMIT

    def _scale(self, progress: Progress, fun: Array) -> Array:
        """The lesser of |f| and its whole reduction, so that an offset does not count."""
        return jnp.minimum(jnp.abs(fun).astype(progress.noise.dtype), progress.reduction)

    def _noise(self, progress: Progress, fun: Array, deciding: Array | bool) -> Array:
        """The noise level: what was measured, and at least f's rounding. The passes that decide how
        a run ends allow for cancellation too."""
        size = jnp.where(
            deciding, 4 * self.terms(progress, fun), jnp.abs(fun).astype(progress.noise.dtype)
        )
        return jnp.maximum(progress.noise, _ROUNDINGS * self.eps * size)

    def _is_stationary(self, grad_norm: Array) -> Array:
        return grad_norm <= (0 if self.limits.gtol is None else self.limits.gtol)

    def _horizon(self, progress: Progress) -> Array:
        """A run that descends this far is taken to be unbounded."""
        return jnp.maximum(progress.first_size, 1) / self.eps**2

    def _observed(
        self,
        old: Progress,
        old_fun: Array,
        fun: Array,
        grad_norm: Array,
        reduction: Array,
        length: Array,
    ) -> Progress:
        """The history after a step."""
        tie = (length <= self._t * (old.first_size + old.travelled)) & (fun >= old_fun)
        checked = old.phase == Phase.PROBE
        idle = old.idle + first_of((checked, _IDLE_PER_CHECK), (tie, _IDLE_PER_TIE), otherwise=1)
        # At a noise floor f wanders down as well as up, so one lower value shows nothing.
        falls = (old_fun - fun).astype(length.dtype) > self._noise(old, fun, False)
        return old._replace(
            reduction=old.reduction + jnp.maximum(reduction, 0),
            travelled=old.travelled + length,
            largest_grad=jnp.maximum(old.largest_grad, grad_norm),
            least_grad=jnp.minimum(old.least_grad, grad_norm),
            idle=jnp.where(falls | (grad_norm < old.least_grad), 0, idle),
            noise=jnp.where(falls, 0, old.noise),
            window=old.window._replace(slow=jnp.where(checked & falls, 0, old.window.slow)),
        )

    def _arrived(self, progress: Progress, grad_norm: Array, nit: Array) -> Progress:
        """At a point of which only the gradient is known."""
        stationary = self._is_stationary(grad_norm)
        verdict = first_of((stationary, Ending.PASSED), otherwise=Ending.RUNNING)
        return self._headed(progress, verdict, stationary, jnp.int32(Phase.STEP), nit)

    def _headed(
        self, progress: Progress, verdict: Array, checked: Array, phase: Array, nit: Array
    ) -> Progress:
        """The verdict waits for the check if it is to be `checked`."""
        checked &= self.checks
        phase, ending = (
            jnp.where(checked, Phase.PROBE, phase),
            jnp.where(checked, Ending.RUNNING, verdict),
        )
        would_step = (ending == Ending.RUNNING) & (phase == Phase.STEP)
        ending = jnp.where(would_step & (nit >= self.limits.max_steps), Ending.MAX_STEPS, ending)
        return progress._replace(phase=phase, pending=verdict, ending=ending)
