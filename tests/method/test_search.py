"""The line searches and the ladder, on functions of one variable that start from 0."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._method import flat, rules
from jaxnc._method.box import Box
from jaxnc._method.paths import Path, Ray
from jaxnc._method.records import Direction, Point
from jaxnc._method.search import BySlopes, ByValues, Terms

MU = 1e-3
TERMS = {
    "first": 1.0,
    "longest": 1e6,
    "contact": math.inf,
    "funds": 1000,
    "noise": 0.0,
    "slope_noise": 0.0,
    "clear_rise": 1e-3,
    "used_cg": False,
    "vets": False,
    "tests_model": False,
    "retreats": False,
}
LADDER = {"kind": Direction.PERTURBATION, "first": flat.LOWEST_RUNG, "longest": 1.0}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _searched(by, curve, upper, coefficients, wall, kind, terms):
    def fun(x):
        return jnp.where(x[0][0] > wall[0], wall[1], jnp.polyval(coefficients[::-1], x[0][0]))

    def value_and_grad(x):
        return fun(x), [], jax.grad(fun)(x)

    box = upper and Box([jnp.full(1, -jnp.inf)], [jnp.full(1, upper)])
    search = by(lambda x: (fun(x), []), value_and_grad, box, 0.5, MU, curve, True, 2.0**-52)
    one, origin = jnp.ones(()), Point([jnp.zeros(1)], *value_and_grad([jnp.zeros(1)]))
    ray = Ray([jnp.ones(1)], one, one, coefficients[1], 2 * coefficients[2])
    begun = search.start(origin, Path(kind, ray, curve and ray), terms)
    return search.found(origin, search.finish(origin, begun))


def searched(by, powers, kind=Direction.NEWTON, wall=(np.inf, 0), curve=None, upper=None, **terms):
    """Search the polynomial {power: coefficient}, whose value is wall[1] beyond wall[0]."""
    coefficients = np.array([powers.get(power, 0) for power in range(7)], float)
    dtypes = {bool: bool, int: "int32", float: float}
    terms = {k: np.array(v, dtypes[type(TERMS[k])]) for k, v in (TERMS | terms).items()}
    terms = Terms(**terms, way_back=[np.ones(1)])
    return _searched(by, curve, upper, coefficients, np.array(wall, float), np.int32(kind), terms)


def parabola(minimiser):
    return {1: -1, 2: 0.5 / minimiser}


either_search = pytest.mark.parametrize("by", [ByValues, BySlopes])


@either_search
def test_newtons_step_takes_one_trial(by):
    found = searched(by, parabola(1))
    assert found.accepted and not found.backtracked and not found.capped
    assert (found.alpha, found.change, found.values, found.gradients) == (1, -0.5, 1, 1)
    assert (found.point.x[0], found.point.fun, found.point.grad[0]) == (1, -0.5, 0)
    assert found.half_cost == (3 if by is ByValues else 2)


@pytest.mark.parametrize(
    ("by", "minimiser", "alpha", "trials"),
    [
        (ByValues, 0.2, 0.25, 3),
        (ByValues, 100, 1, 1),
        (BySlopes, 0.2, 0.2, 2),
        (BySlopes, 0.002, 0.002, 4),
        (BySlopes, 100, 64, 3),
        (BySlopes, 5, 1, 1),
    ],
)
def test_the_paper_halves_s_and_the_tuned_search_interpolates(by, minimiser, alpha, trials):
    found = searched(by, parabola(minimiser))
    assert found.accepted and found.values == trials and found.backtracked == (alpha < 1)
    np.testing.assert_allclose(found.alpha, alpha)


def test_after_cg_a_less_steep_slope_is_worth_another_trial():
    np.testing.assert_allclose(searched(BySlopes, parabola(5), used_cg=True).alpha, 5)


@pytest.mark.parametrize(
    ("by", "first", "alpha"),
    [(ByValues, 1, 8), (ByValues, 48, 6), (BySlopes, 1, 8), (BySlopes, 3.5, 7)],
)
def test_a_search_along_d_goes_forward_or_back_from_sigma(by, first, alpha):
    # The minimum is at 6.4, and f is back at 0 by 9.1.
    found = searched(by, {2: -1, 4: 0.012}, Direction.NEGATIVE_CURVATURE, first=first)
    assert found.accepted and found.alpha == alpha


@either_search
def test_every_step_meets_its_test_and_describes_its_point(by):
    rng = np.random.default_rng(0)
    for kind in [Direction.NEWTON, Direction.NEGATIVE_CURVATURE] * 50:
        c = rng.normal(size=7) * 10 ** rng.uniform(-2, 2, 7)
        c[1], c[2], c[6] = -abs(c[1]), -abs(c[2]) if kind else abs(c[2]), abs(c[6])
        found = searched(by, dict(enumerate(c)), kind, first=10 ** rng.uniform(-2, 2))
        alpha, f = float(found.alpha), np.polynomial.Polynomial(c)
        assert found.accepted and found.point.x[0] == alpha
        assert f(alpha) - c[0] <= MU * (alpha * c[1] + alpha**2 * min(c[2], 0))
        np.testing.assert_allclose(found.point.fun, f(alpha), rtol=1e-9)
        np.testing.assert_allclose(found.point.grad[0], f.deriv()(alpha), rtol=1e-6, atol=1e-9)


@either_search
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_search_backs_away_from_values_that_are_not_finite(by, value):
    found = searched(by, parabola(1), wall=(0.3, value))
    assert found.accepted and 0 < found.alpha <= 0.3
    assert found.saw_minus_infinity == (value == -np.inf)


@either_search
def test_a_failed_search_ends_at_its_origin(by):
    found = searched(by, parabola(1), wall=(0, 1))
    assert not found.accepted and not found.cut_short and found.values <= 105
    assert (found.alpha, found.point.x[0], found.point.fun, found.point.grad[0]) == (0, 0, 0, -1)


@either_search
@pytest.mark.parametrize("funds", range(-1, 9))
def test_the_funds_are_a_hard_cap(by, funds):
    found = searched(by, {2: -1}, Direction.NEGATIVE_CURVATURE, funds=funds)
    assert found.cut_short and max(funds - 2, 0) <= found.half_cost <= max(funds, 0)
    assert found.accepted == (found.values > 0)


@either_search
@pytest.mark.parametrize("longest", [0.3, 5])
def test_no_trial_passes_the_longest_step(by, longest):
    options = {"longest": longest, "wall": (longest, -np.inf)}
    found = searched(by, {2: -1}, Direction.NEGATIVE_CURVATURE, **options)
    assert found.alpha == longest and found.capped and not found.saw_minus_infinity


@either_search
def test_a_first_step_of_zero_skips_the_search(by):
    found = searched(by, parabola(1), first=0)
    assert not found.accepted and not found.cut_short and found.half_cost == 0


def test_slopes_see_a_decrease_that_rounding_hides():
    found = searched(BySlopes, {0: 1e20, **parabola(1)}, noise=1e5)
    assert found.accepted and (found.alpha, found.change, found.point.fun) == (1, -0.5, 1e20)


@either_search
def test_a_tie_that_leaves_the_slope_as_it_was_is_no_step(by):
    assert not searched(by, {0: 1e20, 1: -1}, noise=1e5, longest=1).accepted


@either_search
def test_a_curve_is_searched_by_more_and_sorensens_test(by):
    found = searched(by, {1: -1, 2: -1, 4: 4}, Direction.CURVE, curve=rules.more_sorensen)
    alpha = found.alpha
    assert found.accepted and found.backtracked and found.change <= -2 * MU * alpha**2
    np.testing.assert_allclose(found.point.x[0], alpha**2 + alpha)


def test_a_step_stops_on_the_bound_that_it_meets():
    found = searched(BySlopes, parabola(1), upper=0.3, contact=0.3)
    assert found.accepted and found.point.x[0] == 0.3


@either_search
@pytest.mark.parametrize("sign", [1, -1])
def test_the_ladder_finds_the_falling_side_of_an_inflection(by, sign):
    found = searched(by, {0: 1, 3: sign}, noise=1e-12, slope_noise=np.inf, **LADDER)
    assert found.accepted and found.alpha * sign < 0 and found.change < -1e-12


def test_the_ladder_sees_by_its_slope_a_fall_that_rounding_hides():
    hill, options = {0: 1e20, 4: -1}, {"noise": 1e5, "clear_rise": 1e17, **LADDER}
    assert searched(BySlopes, hill, **options).accepted
    assert not searched(BySlopes, hill, slope_noise=np.inf, **options).accepted


def test_the_ladder_does_not_take_the_remaining_gradient_for_a_way_down():
    assert not searched(BySlopes, {1: -1e-9, 4: 1}, **LADDER).accepted


@either_search
def test_the_ladder_climbs_to_a_clear_rise_and_offers_its_top(by):
    found = searched(by, {4: 1}, **LADDER)
    assert not found.accepted and (found.alpha, found.point.fun, found.values) == (0.25, 4**-4, 18)


def test_on_level_ground_the_ladder_tries_both_sides_up_to_its_length():
    found = searched(BySlopes, {}, **LADDER)
    assert not found.accepted and not found.capped and found.values == 20


@pytest.mark.parametrize(("quartic", "fails"), [(0, False), (1e6, True)])
def test_the_first_rung_tests_the_quadratic_model(quartic, fails):
    options = LADDER | {"first": 0.01, "tests_model": True}
    found = searched(BySlopes, {2: 1, 4: quartic}, **options)
    assert not found.accepted and found.model_failed == fails
    assert (found.values > 1) == (found.alpha != 0) == fails


def test_a_random_direction_leaves_out_the_entries_that_the_loss_ignores():
    assert searched(BySlopes, {}, **LADDER).point.x[0] != 0
    assert searched(BySlopes, {}, vets=True, **LADDER).point.x[0] == 0
    assert searched(BySlopes, {3: 1}, vets=True, **LADDER).point.x[0] < 0


def test_once_the_ladder_falls_it_goes_on_for_as_long_as_it_does():
    assert searched(BySlopes, {3: 1, 4: 3}, **LADDER).alpha == -0.25


def test_a_retreat_finds_the_edge_of_the_plateau():
    found = searched(BySlopes, {6: 1}, retreats=True, **LADDER | {"first": 1.0})
    assert not found.accepted
    np.testing.assert_allclose(found.point.grad[0], TERMS["clear_rise"], rtol=0.01)
