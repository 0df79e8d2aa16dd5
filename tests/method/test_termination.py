"""The rules that end a run, on made-up reports."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._method import flat, termination
from jaxnc._method.directions import Survey
from jaxnc._method.probe import Certificate
from jaxnc._method.records import Ending, Limits, Point, Tally
from jaxnc._method.termination import ROUNDS, GradientRule, NewtonRule, Phase, Report

EPS = float(np.finfo(float).eps)
GTOL = 1e-5

# The fields of a report, and of the records inside it, for a good step from f = 2 to f = 1.
FIELDS = {
    "accepted": True,
    "has_top": False,
    "along_s": True,
    "along_d": False,
    "old_fun": 2.0,
    "old_grad_norm": 1.0,
    "fun": 1.0,
    "grad_norm": 0.4,
    "gain": 1.0,
    "length": 1.0,
    "gap": 0.0,
    "capped": False,
    "accurate": False,
    "decrement": 1.0,
    "share": 0.5,
    "doubtful": False,
    "products": 2,
    "round_products": 2,
    "finite": True,
    "cut_short": False,
    "saw_minus_infinity": False,
    "nit": 0,
    "half_cost": 10,
    "size": 1.0,
    "slope": 1.0,
    "uneven": False,
    "norm": 1.0,
    "rise": 0.0,
    "needs_ladder": False,
    "retreats": False,
    "least": 0.5,
    "bound": 0.4,
    "singular": False,
}
NO_STEP = {"accepted": False, "fun": 2.0, "grad_norm": 1.0, "gain": 0.0, "length": 0.0}
LAST_STEP = {"accurate": True, "old_fun": 1.0, "decrement": 1e-14, "gain": 1e-14, "share": 1e-7}


def report(**changes):
    assert changes.keys() <= FIELDS.keys()
    values = {
        name: jnp.asarray(value, {bool: bool, int: "int32", float: float}[type(FIELDS[name])])
        for name, value in (FIELDS | changes).items()
    }
    for name, kind in [("certificate", Certificate), ("survey", Survey), ("spent", Tally)]:
        values[name] = kind(*(values[field] for field in kind._fields))
    return Report(*(values[field] for field in Report._fields))


class Run:
    """A rule and its control, from a start at which f = 2 and |x| = 1."""

    def __init__(self, kind, *, fun=2.0, grad_norm=1.0, size=1.0, feasible=True, **options):
        gtol, steps = GTOL if kind is GradientRule else None, options.pop("max_steps", 10_000)
        limits = Limits(gtol, jnp.int32(steps), jnp.int32(10**6), jnp.asarray(jnp.inf))
        options = {"probes": True, "verifies": True, "explores": False} | options
        self.rule = kind(limits, EPS, probe_iterations=(200, 1000), **options)
        fun, grad_norm, size = (jnp.asarray(v, float) for v in (fun, grad_norm, size))
        control = termination.opened(size, fun)
        self.control = self.rule.evaluated(control, fun, grad_norm, jnp.bool_(feasible))
        self.excursion = None

    def request(self, half_cost=0, live=True):
        spent = Tally(jnp.int32(0), jnp.int32(half_cost))
        return self.rule.request(self.control, self.excursion, jnp.asarray(2.0), spent, live)

    def turn(self, **changes):
        assert self.control.ending == Ending.RUNNING
        request, found = self.request(), report(**changes)
        self.move = self.rule.move(self.control, self.excursion, request, found)
        self.control = self.rule.judge(self.control, request, found, self.move)
        return self

    @property
    def next_phase(self):
        return int(self.control.phase) if self.control.ending == Ending.RUNNING else None

    @property
    def ending(self):
        return int(self.control.ending)


def at_probe(kind, **options):
    run = Run(kind, grad_norm=0, **options)
    assert run.next_phase == Phase.PROBE and run.request().probing
    return run


either_rule = pytest.mark.parametrize("kind", [GradientRule, NewtonRule])


@either_rule
@pytest.mark.parametrize(
    ("start", "ending"),
    [
        ({}, Ending.RUNNING),
        ({"fun": np.nan}, Ending.START_NOT_FINITE),
        ({"fun": -np.inf}, Ending.START_NOT_FINITE),
        ({"grad_norm": np.inf}, Ending.START_NOT_FINITE),
        ({"size": np.inf, "grad_norm": 0}, Ending.START_NOT_FINITE),
        ({"feasible": False, "fun": np.nan}, Ending.BOUNDS_CROSSED),
        ({"max_steps": 0}, Ending.MAX_STEPS),
        ({"max_steps": 0, "grad_norm": 0}, Ending.RUNNING),
        ({"probes": False, "grad_norm": 0}, Ending.SMALL_GRADIENT),
    ],
    ids=str,
)
def test_the_start(kind, start, ending):
    assert Run(kind, **start).ending == ending


@either_rule
@pytest.mark.parametrize(
    ("changes", "steps", "ending"),
    [
        ({}, True, Ending.RUNNING),
        ({"grad_norm": np.nan}, False, Ending.RUNNING),
        ({"nit": 9_999}, True, Ending.MAX_STEPS),
        ({"nit": 10_000}, False, Ending.MAX_STEPS),
        ({"cut_short": True}, True, Ending.RUNNING),
        ({"cut_short": True, **NO_STEP}, False, Ending.MAX_COST),
        ({"fun": -1e300}, True, Ending.UNBOUNDED),
        ({"length": 1e32}, True, Ending.UNBOUNDED),
        ({"saw_minus_infinity": True}, True, Ending.RUNNING),
        ({"saw_minus_infinity": True, **NO_STEP}, False, Ending.UNBOUNDED),
    ],
)
def test_an_ordinary_turn(kind, changes, steps, ending):
    run = Run(kind).turn(**changes)
    assert (run.move.steps, run.ending) == (steps, ending)


@either_rule
def test_a_failed_step_is_tried_accurately_and_then_without_d_before_the_run_stalls(kind):
    run = Run(kind).turn(**NO_STEP)
    assert run.next_phase == Phase.VERIFY and run.request().accurate and run.request().trusts_d
    run.turn(**NO_STEP, accurate=True, along_s=False)
    assert run.next_phase == Phase.RETRY and run.request().accurate and not run.request().trusts_d
    assert run.turn(**NO_STEP, accurate=True).ending == Ending.NO_PROGRESS


@either_rule
def test_an_accurate_step_that_works_returns_the_run_to_ordinary_steps(kind):
    assert Run(kind).turn(**NO_STEP).turn(accurate=True).next_phase == Phase.STEP


def test_the_papers_run_stalls_at_its_first_failed_search():
    assert Run(GradientRule, verifies=False).turn(**NO_STEP).ending == Ending.NO_PROGRESS


@either_rule
@pytest.mark.parametrize(("length", "steps"), [(1.0, 40), (1e-9, 4)])
def test_steps_that_improve_nothing_lead_to_an_accurate_one(kind, length, steps):
    run, idle = Run(kind), {"fun": 2.0, "grad_norm": 1.0, "gain": 0.0, "length": length}
    phases = [run.turn(**idle).next_phase for _ in range(steps)]
    assert phases == [Phase.STEP] * (steps - 1) + [Phase.VERIFY]


@either_rule
def test_the_funds_and_the_cap_on_a_probe_follow_the_work(kind):
    run = Run(kind)
    assert [run.request(cost).iterations for cost in (0, 8000, 10**5)] == [200, 500, 1000]
    assert run.request(1000).funds == 10**6 - 1000
    assert run.request(1000, live=False).funds == 0


def test_gtol_alone_decides_the_first_order_test():
    assert Run(GradientRule).turn(grad_norm=GTOL).next_phase == Phase.PROBE
    assert Run(GradientRule).turn(grad_norm=1.01 * GTOL, **LAST_STEP).next_phase == Phase.STEP
    assert Run(GradientRule, probes=False).turn(grad_norm=GTOL).ending == Ending.SMALL_GRADIENT
    assert Run(GradientRule).turn(grad_norm=GTOL, nit=9_999).next_phase == Phase.PROBE
    assert Run(GradientRule).turn(grad_norm=0, accepted=False).next_phase == Phase.VERIFY


def test_by_default_a_small_gradient_only_asks_for_an_accurate_step():
    assert Run(NewtonRule).turn(grad_norm=1e-12).next_phase == Phase.VERIFY
    assert Run(NewtonRule, grad_norm=1e-12).next_phase == Phase.STEP


@pytest.mark.parametrize(
    ("changes", "phase"),
    [
        ({}, Phase.PROBE),
        ({"accurate": False}, Phase.STEP),
        ({"share": 0.1}, Phase.STEP),
        ({"decrement": 1e-6}, Phase.STEP),
        ({"gain": 1e-6}, Phase.STEP),
        ({"share": 0.1, "decrement": 1e-25, "gain": 1e-25}, Phase.PROBE),
    ],
    ids=["settled", "rough", "x-moves", "f-may-fall", "f-fell", "asymptote"],
)
def test_by_default_newtons_step_must_be_negligible_in_both_x_and_f(changes, phase):
    run = Run(NewtonRule).turn().turn(**LAST_STEP | changes)
    assert run.next_phase == phase
    if phase == Phase.PROBE:
        assert run.turn(**NO_STEP).ending == Ending.SMALL_GRADIENT


def test_a_negligible_step_with_nothing_to_show_is_not_taken():
    run = Run(NewtonRule).turn().turn(**LAST_STEP, grad_norm=0.9)
    assert not run.move.steps and run.next_phase == Phase.PROBE


@pytest.mark.parametrize(
    ("decrement", "ending"), [(1e-15, Ending.AT_ROUNDING), (1e-9, Ending.NO_PROGRESS)]
)
def test_a_failed_newton_step_is_a_success_only_if_rounding_hides_its_gain(decrement, ending):
    run = Run(NewtonRule, probes=False).turn(**NO_STEP, accurate=True, decrement=decrement)
    assert run.ending == ending


def test_a_useless_newton_step_does_not_end_a_run_whose_ordinary_steps_work():
    useless = {"accurate": True, "decrement": 1e-9, **NO_STEP}
    run = Run(NewtonRule, probes=False).turn(grad_norm=1e-12)
    assert run.next_phase == Phase.VERIFY
    assert run.turn(**useless).next_phase == Phase.STEP
    assert run.turn(**NO_STEP).turn(**useless).ending == Ending.NO_PROGRESS


@pytest.mark.parametrize(("gain", "steps"), [(1e-18, True), (1e-70, False)])
def test_a_probe_whose_d_gains_nothing_is_run_again_without_it(gain, steps):
    run = Run(NewtonRule).turn().turn(**LAST_STEP)
    hidden = {"old_fun": 1.0, "grad_norm": 1.0, "gain": gain, "doubtful": True}
    run.turn(along_s=False, along_d=True, **hidden)
    assert run.move.steps == steps
    if not steps:
        assert run.next_phase == Phase.PROBE
        assert run.request().round == 0 and not run.request().trusts_d


def test_a_stall_with_a_small_gradient_is_probed_and_stays_a_stall():
    run = Run(NewtonRule).turn(**NO_STEP, accurate=True, old_grad_norm=1e-7)
    assert run.next_phase == Phase.PROBE
    assert run.turn(**NO_STEP, norm=0, least=0).ending == Ending.NO_PROGRESS


def after_windows(values, costs, grad_norms):
    """A run that has fallen from 2 to these values, one at the end of each window."""
    run, old = Run(NewtonRule, probes=False), 2.0
    for index, (fun, cost, norm) in enumerate(zip(values, costs, grad_norms, strict=True)):
        where = {"nit": 100 * (index + 1), "half_cost": cost}
        run.turn(old_fun=old, fun=fun, gain=old - fun, grad_norm=norm, **where)
        old = fun
    return run


@pytest.mark.parametrize("along_s", [True, False])
@pytest.mark.parametrize(
    ("decrement", "ending"), [(1e-2, Ending.LEVELLED_OFF), (1e-5, Ending.RUNNING)]
)
def test_two_slow_windows_end_a_run_unless_newtons_model_holds(decrement, ending, along_s):
    run = after_windows([1, 0.9999, 0.9998], [400, 800, 1200], [0.4] * 3)
    assert run.next_phase == Phase.VERIFY
    step = {"old_fun": 0.9998, "fun": 0.99979, "gain": 1e-5, "nit": 301, "half_cost": 1300}
    assert run.turn(accurate=True, along_s=along_s, decrement=decrement, **step).ending == ending


def test_a_window_in_which_the_gradient_halves_is_not_slow():
    run = after_windows([1, 0.9999, 0.9998], [400, 800, 1200], [0.4, 0.4, 0.1])
    assert run.next_phase == Phase.STEP


@pytest.mark.parametrize(
    ("last", "cost", "grad_norm", "ending"),
    [
        (5e-5, 20_000, 0.1, Ending.STILL_FALLING),
        (5e-5, 20_000, 1e-9, Ending.SMALL_GRADIENT),
        (5e-5, 10_000, 0.1, Ending.RUNNING),
        (1e-6, 20_000, 0.1, Ending.RUNNING),
    ],
    ids=["tail", "small-gradient", "young", "steep"],
)
def test_a_long_slow_tail(last, cost, grad_norm, ending):
    assert after_windows([1e-4, last], [400, cost], [0.4, grad_norm]).ending == ending


@either_rule
@pytest.mark.parametrize(
    ("changes", "ending"),
    [
        ({}, Ending.SMALL_GRADIENT),
        ({"least": -1e-4}, Ending.SMALL_GRADIENT),
        ({"least": -0.1}, Ending.CURVATURE_UNUSABLE),
        ({"least": 0, "norm": 0}, Ending.FLAT),
        ({"finite": False, "doubtful": True}, Ending.PRODUCTS_NOT_FINITE),
        ({"cut_short": True}, Ending.MAX_COST),
        ({"saw_minus_infinity": True}, Ending.SMALL_GRADIENT),
        ({"doubtful": True, "round_products": 1500}, Ending.SMALL_GRADIENT),
    ],
    ids=str,
)
def test_a_probe_that_finds_no_step(kind, changes, ending):
    assert at_probe(kind).turn(**NO_STEP, **changes).ending == ending


@either_rule
def test_a_cheap_probe_is_repeated_while_it_leaves_a_doubt(kind):
    run = at_probe(kind)
    for index in range(ROUNDS):
        request = run.request()
        assert request.probing and request.round == index and request.trusts_d == (index == 0)
        run.turn(**NO_STEP, doubtful=True)
    assert run.ending == Ending.SMALL_GRADIENT


@either_rule
def test_a_step_from_a_probe_reopens_the_run_or_shows_that_it_has_failed(kind):
    assert at_probe(kind).turn(along_s=False).next_phase == Phase.STEP
    assert at_probe(kind, max_steps=0).turn(along_s=False).ending == Ending.MAX_STEPS


@pytest.mark.parametrize(
    ("changes", "steps", "strays", "phase"),
    [
        ({"fun": 1.9}, True, False, Phase.STEP),
        ({"fun": 2.1}, False, True, Phase.PROBE),
        ({"fun": 2.0, "gain": 0.0}, False, False, Phase.PROBE),
        ({"fun": 2.1, "accepted": False}, False, False, Phase.PROBE),
        ({"fun": 2.1, "cut_short": True}, False, False, None),
    ],
    ids=["escapes", "goes-on", "levels", "fails", "runs-out"],
)
def test_an_excursion_is_a_step_only_below_the_point_that_it_left(changes, steps, strays, phase):
    run = at_probe(NewtonRule, explores=True)
    run.excursion = flat.at_home(Point([], jnp.asarray(2.0), [], []), jnp.asarray(0.0))
    run.turn(accepted=False, has_top=True, along_s=False, fun=3.0, doubtful=True)
    assert run.move.strays and not run.move.steps

    run.excursion = run.excursion._replace(away=jnp.bool_(True))
    assert run.request().accurate and not run.request().probing
    run.turn(old_fun=3.0, accurate=True, **changes)
    assert (run.move.steps, run.move.strays, run.next_phase) == (steps, strays, phase)


@pytest.mark.parametrize(("gap", "phase"), [(0.9, None), (0.1, Phase.PROBE)])
def test_an_excursion_that_ends_level_and_far_away_spares_further_rounds(gap, phase):
    run = at_probe(NewtonRule, explores=True)
    run.excursion = flat.at_home(Point([], jnp.asarray(2.0), [], []), jnp.asarray(0.0))
    run.turn(accepted=False, has_top=True, along_s=False, fun=3.0, doubtful=True)
    one = jnp.asarray(1.0)
    run.excursion = run.excursion._replace(away=jnp.bool_(True), height=one, radius=one)
    run.turn(old_fun=3.0, fun=2.0, accurate=True, gap=gap, round_products=200)
    assert run.move.in_valley == (gap > 0.5) and run.next_phase == phase


def test_a_callers_own_test_brings_the_probe_forward_or_puts_it_off():
    run, yes, no = Run(NewtonRule), jnp.bool_(True), jnp.bool_(False)
    assert termination.steered(run.control, no, yes).phase == Phase.STEP
    run.control = termination.steered(run.control, yes, no)
    assert termination.steered(run.control, no, yes).phase == Phase.VERIFY
    assert run.turn(**NO_STEP).ending == Ending.SMALL_GRADIENT
