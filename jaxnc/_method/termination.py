"""How a run goes on and how it ends. docs/stopping.md gives the rules in words.

Only this module knows the phases. It tells each turn of the loop what to do in a `Request`, and
learns what happened from a `Report`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import flat
from jaxnc._method.directions import Survey
from jaxnc._method.flat import Excursion
from jaxnc._method.records import Ending, Limits, Request, Tally

_ROUNDINGS = 16  # of f: a sum of many terms is off by several
# A run is weary after 40 steps that improve neither f nor |g|, 4 short ones, or 2 from a probe.
_IDLE_LIMIT, _IDLE_PER_TIE, _IDLE_PER_PROBE = 40, 10, 20
# A window is long enough for a slow escape from a saddle to show.
_WINDOW_HALF_COST, _WINDOW_STEPS, _SLOW_WINDOWS, _SLOW_GAIN = 400, 20, 2, 1e-3
_LONG_RUN_HALF_COST, _LONG_RUN_GAIN, _STEEP_FALL = 20_000, 1e-4, 10
# A run that took much work has an ill-conditioned H, which a short probe would not resolve.
_HALF_COST_PER_PROBE_ITERATION = 16
# One random direction may miss a descent, so a probe is repeated until it has had this many
# rounds, a multiple of 3, or this many products. A level valley leaves less doubt.
ROUNDS, _PROBE_PRODUCTS, _PROBE_PRODUCTS_WITH_GTOL, _VALLEY_THRIFT = 9, 2400, 18, 8
# The spacing of bfloat16, the coarsest format in which accelerators multiply float32 matrices.
_PRODUCT_NOISE = 2.0**-7


class Phase:
    """What the next turn of the loop does. Checkpoints store these values."""

    STEP = 1
    VERIFY = 2  # a step with an accurate s, to tell a solution from a stall
    PROBE = 4
    RETRY = 6  # the same as VERIFY, along s, when a step along d has failed


class Window(NamedTuple):
    """The run as it was at the start of the current window."""

    half_cost: Array
    nit: Array
    fun: Array
    least_grad: Array
    slow: Array  # the windows in a row that gained little


class Control(NamedTuple):
    """The phase, the ending, and the history since the last `init` or `refresh`."""

    phase: Array
    ending: Array
    pending: Array  # the ending that stands unless the probe leads to a step
    rounds: Array  # of probes at this point
    first_fun: Array
    first_size: Array  # |x0|
    gained: Array  # the decrease in f, with what slopes saw where rounding hid it
    travelled: Array
    largest_grad: Array
    least_grad: Array
    idle: Array  # grows with each step that improves neither f nor |g|
    window: Window


class Report(NamedTuple):
    """What one turn of the loop found."""

    accepted: Array  # the search has a step to offer, ...
    has_top: Array  # ... or the ladder a point from which to make an excursion
    along_s: Array
    along_d: Array
    old_fun: Array
    old_grad_norm: Array
    fun: Array  # at the point that is offered
    grad_norm: Array
    gain: Array
    length: Array
    gap: Array  # on an excursion, the point is at least this far from the anchor
    capped: Array  # by max_step_norm, so that a small gain says nothing
    accurate: Array  # s is Newton's step
    decrement: Array  # the decrease that s predicts; inf if s is only −g
    share: Array  # `relative_size` of s, or of the step along it if that is longer
    survey: Survey
    doubtful: Array  # a probe has not shown that the quadratic model describes a minimum
    products: Array
    round_products: Array  # on an excursion, all since its probe began
    finite: Array  # every product was
    cut_short: Array  # the funds ran out
    saw_minus_infinity: Array
    spent: Tally  # since the last `init` or `refresh`; the work includes this turn's


class Move(NamedTuple):
    """What becomes of the point that is offered."""

    steps: Array  # it is the next iterate
    strays: Array  # an excursion goes on from it
    out_of_steps: Array
    in_valley: Array  # an excursion has found a level valley


def opened(size: Array, fun: Array) -> Control:
    """The control of a run that awaits its first evaluation, at an x of this norm."""
    zero, running = jnp.int32(0), jnp.int32(Ending.RUNNING)
    none, fun = jnp.zeros_like(size), jnp.zeros_like(fun)
    window = Window(zero, zero, fun, none, zero)
    phase = jnp.int32(Phase.STEP)
    return Control(phase, running, running, zero, fun, size, none, none, none, none, zero, window)


def ended(control: Control, condition: Array, ending: int) -> Control:
    """End the run from outside, if the condition holds."""
    return control._replace(ending=jnp.where(condition, ending, control.ending))


def steered(control: Control, satisfied: Array, hopeful: Array) -> Control:
    """Follow a caller's own test between two steps: probe now if it is `satisfied`, and put the
    probe off while it is `hopeful` of more."""
    phase = first_of(
        (satisfied, Phase.PROBE),
        ((control.phase == Phase.PROBE) & hopeful, Phase.VERIFY),
        otherwise=control.phase,
    )
    pending = jnp.where(satisfied, Ending.SMALL_GRADIENT, control.pending)
    return control._replace(phase=phase, pending=pending)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first case whose condition holds."""
    return functools.reduce(
        lambda rest, case: jnp.where(case[0], jnp.int32(case[1]), rest),
        reversed(cases),
        jnp.int32(otherwise),
    )


def relative_size(step: Vector, x: Vector, control: Control) -> Array:
    """The largest |step_i| / |x_i|, where an x_i near 0 counts as the run's scale, at most 1."""
    floor = jnp.clip(control.first_size + control.travelled, jnp.finfo(x[0].dtype).tiny, 1)
    return vectors.largest([s / (jnp.abs(u) + floor) for s, u in zip(step, x, strict=True)])


@dataclasses.dataclass(frozen=True)
class GradientRule:
    """The first-order test is |g| ≤ gtol, and nothing else."""

    limits: Limits
    eps: float
    probes: bool
    probe_iterations: tuple[int, int]
    verifies: bool  # a failed step is tried again with an accurate s before the run gives up
    explores: bool  # a ladder is followed by an excursion
    sized: bool = False  # the preconditioner's own steps measure the distance to a solution

    _probe_products = _PROBE_PRODUCTS_WITH_GTOL

    def request(
        self, control: Control, excursion: Excursion | None, fun: Array, spent: Tally, live: Array
    ) -> Request:
        """Under `vmap`, a member that is not `live` gets no funds, and so does no work."""
        away = excursion.away if excursion else jnp.bool_(False)
        phase, terms = jnp.where(away, Phase.VERIFY, control.phase), self._terms(control, fun)
        distance = jnp.minimum(self.limits.max_step_norm, self._horizon(control))
        effort = jnp.clip(spent.half_cost // _HALF_COST_PER_PROBE_ITERATION, *self.probe_iterations)
        probing = (phase == Phase.PROBE) & self.probes
        distrust = probing & (self._is_weary(control) | (control.rounds > 0))
        size, tethered = jnp.abs(fun).astype(terms.dtype), away & flat.tethers(control.rounds - 1)
        return Request(
            accurate=(phase == Phase.VERIFY) | (phase == Phase.RETRY),
            probing=probing,
            trusts_d=(phase != Phase.RETRY) & ~distrust & ~tethered,
            tethered=tethered,
            round=control.rounds,
            iterations=jnp.where(away, flat.EXCURSION_ITERATIONS, effort),
            funds=jnp.where(live, self.limits.max_half_cost - spent.half_cost, 0),
            distance=distance - excursion.distance if excursion else distance,
            scale=jnp.maximum(control.first_size, 1),
            noise=jnp.where(phase == Phase.STEP, self._noise(size), self._worst_noise(terms)),
            terms=terms,
            slight=self._slight_slope(control),
            trusts_slopes=~self._is_weary(control, times=2),
        )

    def evaluated(self, control: Control, fun: Array, grad_norm: Array, feasible: Array) -> Control:
        """Step 1 at the start."""
        window = control.window._replace(fun=fun, least_grad=grad_norm)
        control = control._replace(
            first_fun=fun, largest_grad=grad_norm, least_grad=grad_norm, window=window
        )
        stationary = self._is_small(control, grad_norm)
        control = self._headed(
            control,
            verdict=first_of((stationary, Ending.SMALL_GRADIENT), otherwise=Ending.RUNNING),
            probed=stationary,
            otherwise=jnp.int32(Phase.STEP),
        )
        finite = jnp.isfinite(fun) & jnp.isfinite(grad_norm) & jnp.isfinite(control.first_size)
        ending = first_of(
            (~feasible, Ending.BOUNDS_CROSSED),
            (~finite, Ending.START_NOT_FINITE),
            (~stationary & (self.limits.max_steps == 0), Ending.MAX_STEPS),
            otherwise=control.ending,
        )
        return control._replace(ending=ending)

    def move(
        self, control: Control, excursion: Excursion | None, request: Request, report: Report
    ) -> Move:
        finite = jnp.isfinite(report.grad_norm)
        descends = finite & report.accepted
        improves = descends & self._is_worthwhile(control, report)
        strays = in_valley = jnp.bool_(False)
        if excursion is not None:
            noise = jnp.maximum(request.noise, self._worst_noise(excursion.height))
            escapes = descends & flat.has_escaped(excursion, report.fun, noise)
            improves = jnp.where(excursion.away, escapes, improves)
            strays = descends & flat.goes_on(excursion, report.fun, report.gain, noise)
            strays = (strays | (finite & report.has_top)) & ~improves & ~report.cut_short
            in_valley = flat.is_in_valley(excursion, report.fun, report.gap, noise)
        allowed = report.spent.nit < self.limits.max_steps
        return Move(improves & allowed, strays, improves & ~allowed, in_valley)

    def judge(self, control: Control, request: Request, report: Report, move: Move) -> Control:
        """Step 1: the next phase, or the ending."""
        checking = (control.phase == Phase.PROBE) & ~move.steps
        spent = report.spent._replace(nit=report.spent.nit + move.steps.astype("int32"))
        kept = report._replace(fun=report.old_fun, grad_norm=report.old_grad_norm)
        report = vectors.select(move.steps, report, kept)._replace(spent=spent)

        unmoved = control._replace(idle=jnp.maximum(control.idle, 1))
        stepped = vectors.select(move.steps, self._observed(control, report), unmoved)
        stuck = ~move.steps | self._is_weary(stepped)
        # After a probe, or an excursion from it, s says nothing of the new point.
        report = report._replace(accurate=report.accurate & (control.phase != Phase.PROBE))
        tried = (request.accurate | report.accurate) & (control.phase != Phase.PROBE)
        exhausted = stuck & ((tried & (report.along_s | ~request.trusts_d)) | (not self.verifies))
        # On a plateau, Newton's step may be useless while ordinary ones still make progress.
        stalled = exhausted & ~(request.accurate & (control.idle == 0))
        stepped, verdict, probed, verify = self._first_order(stepped, report, exhausted, stalled)
        phase = first_of(
            (exhausted, Phase.STEP),
            (stuck & tried, Phase.RETRY),
            (stuck | verify, Phase.VERIFY),
            otherwise=Phase.STEP,
        )
        stepped = self._headed(stepped, verdict, probed, phase)

        after = vectors.select(checking, self._checked(control, request, report, move), stepped)
        largest = min(float(jnp.finfo(u.dtype).max) for u in (report.fun, report.length))
        near_overflow = report.fun < -(largest**0.9)
        unbounded = move.steps & (near_overflow | (after.travelled >= self._horizon(after) / 2))
        unbounded |= report.saw_minus_infinity & stuck & (control.phase != Phase.PROBE)
        would_step = (after.ending == Ending.RUNNING) & (after.phase == Phase.STEP)
        ending = first_of(
            (move.out_of_steps, Ending.MAX_STEPS),
            (report.cut_short & ~move.steps, Ending.MAX_COST),
            (unbounded, Ending.UNBOUNDED),
            (would_step & (spent.nit >= self.limits.max_steps), Ending.MAX_STEPS),
            otherwise=after.ending,
        )
        return after._replace(ending=ending)

    def _first_order(
        self, control: Control, report: Report, exhausted: Array, stalled: Array
    ) -> tuple[Control, Array, Array, Array]:
        """The history, the verdict, whether the probe must confirm it, and whether to verify."""
        small = self._is_small(control, report.grad_norm)
        verdict = first_of(
            (small, Ending.SMALL_GRADIENT),
            (stalled, Ending.NO_PROGRESS),
            otherwise=Ending.RUNNING,
        )
        return control, verdict, small, jnp.bool_(False)

    def _headed(self, control: Control, verdict: Array, probed: Array, otherwise: Array) -> Control:
        probed &= self.probes
        return control._replace(
            phase=jnp.where(probed, Phase.PROBE, otherwise),
            pending=verdict,
            ending=jnp.where(probed, Ending.RUNNING, verdict),
            rounds=jnp.zeros_like(control.rounds),
        )

    def _checked(self, control: Control, request: Request, report: Report, move: Move) -> Control:
        """After a probe or a part of its excursion that has not led to a step."""
        survey, succeeds = report.survey, control.pending < Ending.MAX_STEPS
        unusable = survey.certificate.least < -_PRODUCT_NOISE * survey.norm
        pending = first_of(
            (~request.probing, control.pending),
            (~report.finite, Ending.PRODUCTS_NOT_FINITE),
            (unusable, Ending.CURVATURE_UNUSABLE),
            (succeeds & (survey.norm == 0) & jnp.isfinite(survey.certificate.least), Ending.FLAT),
            otherwise=control.pending,
        )
        # A probe whose d gave no step has searched nothing, so the round is run again without d.
        in_vain = request.probing & request.trusts_d & report.along_d
        idle = jnp.maximum(control.idle, jnp.where(in_vain, _IDLE_LIMIT, 0))
        rounds = control.rounds + (request.probing & ~in_vain).astype("int32")
        most = jnp.where(
            move.in_valley, self._probe_products // _VALLEY_THRIFT, self._probe_products
        )
        cheap = (rounds + 1) * report.round_products <= most
        again = ((report.doubtful & report.finite) | ~request.probing) & cheap & (rounds < ROUNDS)
        ending = jnp.where(move.strays | again, Ending.RUNNING, pending)
        return control._replace(pending=pending, rounds=rounds, idle=idle, ending=ending)

    def _observed(self, control: Control, report: Report) -> Control:
        """The history after a step."""
        short = report.length <= self._tolerance * (control.first_size + control.travelled)
        idle = control.idle + first_of(
            (control.phase == Phase.PROBE, _IDLE_PER_PROBE),
            (short & (report.fun >= report.old_fun), _IDLE_PER_TIE),
            otherwise=1,
        )
        # At a noise floor f wanders down as well as up, so one lower value clears nothing.
        cleared = (report.old_fun - report.fun > self._noise(jnp.abs(report.fun))) | report.capped
        return control._replace(
            gained=control.gained + jnp.maximum(report.gain, 0),
            travelled=control.travelled + report.length,
            largest_grad=jnp.maximum(control.largest_grad, report.grad_norm),
            least_grad=jnp.minimum(control.least_grad, report.grad_norm),
            idle=jnp.where(cleared | (report.grad_norm < control.least_grad), 0, idle),
        )

    def _is_small(self, control: Control, grad_norm: Array) -> Array:
        return grad_norm <= self._slight_slope(control)

    def _is_worthwhile(self, control: Control, report: Report) -> Array:
        return jnp.bool_(True)

    def _slight_slope(self, control: Control) -> Array:
        return jnp.asarray(self.limits.gtol)

    def _is_weary(self, control: Control, times: int = 1) -> Array:
        return control.idle >= times * _IDLE_LIMIT

    @property
    def _tolerance(self) -> float:
        """A step that changes x by a smaller share is negligible. Newton's next is its square."""
        return self.eps ** (1 / 3)

    def _noise(self, size: Array) -> Array:
        return _ROUNDINGS * self.eps * size

    def _worst_noise(self, terms: Array) -> Array:
        """The noise to allow for in the steps that decide how a run ends."""
        return 4 * self._noise(terms)

    def _terms(self, control: Control, fun: Array) -> Array:
        """A small f may be a difference of terms that are as large as it once was."""
        terms = jnp.maximum(jnp.abs(fun), jnp.minimum(jnp.abs(control.first_fun), 1))
        return terms.astype(control.gained.dtype)

    def _horizon(self, control: Control) -> Array:
        """A run that descends this far is taken to be unbounded."""
        return jnp.maximum(control.first_size, 1) / self.eps**2


@dataclasses.dataclass(frozen=True)
class NewtonRule(GradientRule):
    """The default: a point is judged by Newton's step, which does not depend on the units of x."""

    _probe_products = _PROBE_PRODUCTS

    def _first_order(
        self, control: Control, report: Report, exhausted: Array, stalled: Array
    ) -> tuple[Control, Array, Array, Array]:
        t, survey = self._tolerance, report.survey
        control, long_run = self._windowed(control, report)
        negligible = self._negligible(control)
        left = jnp.where(report.accurate, jnp.maximum(report.decrement, report.gain), jnp.inf)
        # A small loss that is not heading for zero may still have a share worth gaining.
        size = jnp.abs(report.fun).astype(report.gain.dtype)
        creeps = (left > _SLOW_GAIN * size) & (left < size)
        # Where the least value is approached but never reached, only the decrease grows small.
        settled = (left <= negligible) & (
            ((report.share <= t) & ~creeps) | (left <= t**2 * negligible)
        )

        # A gradient this small sends the run to an accurate step. It decides nothing by itself.
        small = report.grad_norm <= jnp.minimum(t, self.eps**0.5 * control.largest_grad)
        gains = report.gain > _SLOW_GAIN * jnp.minimum(size, control.gained)
        held = report.gain >= report.decrement / 2
        slow = control.window.slow >= _SLOW_WINDOWS
        levelled = slow & report.accurate & ~held & ~gains
        rounding = jnp.maximum(
            self._worst_noise(self._terms(control, report.fun)) + self._noise(survey.size) / 4,
            negligible,
        )
        hidden = jnp.minimum(report.decrement, survey.slope / 2) <= rounding
        at_rounding = (exhausted | levelled) & jnp.where(report.accurate, hidden, small)
        verdict = first_of(
            (settled | (report.grad_norm == 0) | (small & long_run), Ending.SMALL_GRADIENT),
            (at_rounding, Ending.AT_ROUNDING),
            (stalled, Ending.NO_PROGRESS),
            (levelled, Ending.LEVELLED_OFF),
            (long_run, Ending.STILL_FALLING),
            otherwise=Ending.RUNNING,
        )
        # A run that fails with a small gradient may be at a saddle.
        probed = (verdict < Ending.MAX_STEPS) | (
            (verdict != Ending.RUNNING) & (report.grad_norm <= t)
        )
        # An accurate step that bears its model out buys another window.
        count = jnp.where(slow & report.accurate, _SLOW_WINDOWS - 1, control.window.slow)
        control = control._replace(window=control.window._replace(slow=count))
        near = small
        if self.sized:  # such steps go on until one would have settled the run, were it Newton's
            arrived = (report.share <= t) & (small | (report.decrement <= negligible))
            near = jnp.where(report.products == 0, arrived, small)
        # Mixed units may be why CG takes so long, and an accurate step measures them.
        laboured = slow | (report.products >= self.probe_iterations[0])
        verify = near | (laboured & ~report.accurate) | (survey.uneven & (held | gains))
        return control, verdict, probed, verify

    def _windowed(self, control: Control, report: Report) -> tuple[Control, Array]:
        """At the end of a window: has the loss levelled off, or is it in a long slow tail?"""
        window, (nit, half_cost), size = control.window, report.spent, jnp.abs(report.fun)
        closes = half_cost - window.half_cost >= jnp.maximum(
            _WINDOW_HALF_COST, window.half_cost // 2
        )
        closes &= nit - window.nit >= _WINDOW_STEPS
        gain, whole_gain = window.fun - report.fun, control.first_fun - report.fun
        slow = gain <= _SLOW_GAIN * jnp.minimum(size, whole_gain)
        slow &= control.least_grad > window.least_grad / 2
        tail = (half_cost >= _LONG_RUN_HALF_COST) & (gain <= _LONG_RUN_GAIN * whole_gain)
        # A loss that still falls tenfold in a window is on its way to a zero.
        tail &= (gain > _SLOW_GAIN * size) & (size + gain < _STEEP_FALL * size)
        in_a_row = jnp.where(slow, window.slow + 1, 0)
        following = Window(half_cost, nit, report.fun, control.least_grad, in_a_row)
        return control._replace(window=vectors.select(closes, following, window)), closes & tail

    def _is_small(self, control: Control, grad_norm: Array) -> Array:
        return grad_norm == 0

    def _is_worthwhile(self, control: Control, report: Report) -> Array:
        """A negligible step of Newton's or the probe's with nothing to show is following noise."""
        t = self._tolerance
        shows = report.old_fun - report.fun > self._noise(jnp.abs(report.fun))
        shows |= 2 * report.grad_norm < report.old_grad_norm
        slight = (control.phase == Phase.PROBE) & (report.gain < t**2 * self._negligible(control))
        negligible = (report.accurate & (report.share <= t)) | (report.along_d & slight)
        return shows | report.capped | ~negligible

    def _negligible(self, control: Control) -> Array:
        """An early value may be vast, so no more than 1 of the decrease counts as the scale."""
        return self._tolerance**2 * jnp.minimum(control.gained, 1)

    def _slight_slope(self, control: Control) -> Array:
        return self._tolerance**2 * control.largest_grad
