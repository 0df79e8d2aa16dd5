"""The line searches, on functions of x[0] from 0."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._method import rules
from jaxnc._method.bounds import Box
from jaxnc._method.linesearch import Allowance, ApproximateWolfe, Armijo
from jaxnc._method.records import Direction, Line, Point

MU = 1e-3
TERMS = {"first": 1.0, "longest": 1e6, "cost": 1000, "noise": 0.0, "after_cg": False}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _searched(by, curve, upper, coefficients, wall, kind, terms):
    def fun(x):
        return jnp.where(x[0][0] > wall[0], wall[1], jnp.polyval(coefficients[::-1], x[0][0]))

    def value_and_grad(x):
        return fun(x), [], jax.grad(fun)(x)

    box = upper and Box([jnp.full(2, -jnp.inf)], [jnp.full(2, upper)])
    search = by(lambda x: (fun(x), []), value_and_grad, box, 0.5, MU, curve, 2.0**-52)
    origin = Point([jnp.zeros(2)], *value_and_grad([jnp.zeros(2)]))
    line = Line(kind, [jnp.ones(2)], jnp.ones(()), coefficients[1], 2 * coefficients[2])
    allowance = Allowance(terms["cost"], terms["longest"], terms["noise"])
    line = line._replace(arc=curve and line)
    return search(origin, line, terms["first"], allowance, terms["after_cg"])


def searched(by, powers, kind=Direction.NEWTON, wall=(np.inf, 0), curve=None, upper=None, **terms):
    """Search the polynomial {power: coefficient}, whose value is wall[1] beyond wall[0]."""
    coefficients = np.array([powers.get(power, 0) for power in range(7)], float)
    dtypes = {bool: bool, int: "int32", float: float}
    terms = {k: np.array(v, dtypes[type(TERMS[k])]) for k, v in (TERMS | terms).items()}
    return _searched(by, curve, upper, coefficients, np.array(wall, float), np.int32(kind), terms)


def parabola(minimiser):
    return {1: -1, 2: 0.5 / minimiser}


either_search = pytest.mark.parametrize("by", [Armijo, ApproximateWolfe])


@either_search
def test_newtons_step_takes_one_trial(by):
    found = searched(by, parabola(1))
    assert found.accepted and not found.backtracked and not found.capped
    assert (found.alpha, -found.reduction, found.values, found.gradients) == (1, -0.5, 1, 1)
    assert (found.point.x[0][0], found.point.fun, found.point.grad[0][0]) == (1, -0.5, 0)
    assert found.half_cost == (3 if by is Armijo else 2)


@pytest.mark.parametrize(
    ("by", "minimiser", "alpha", "trials"),
    [
        (Armijo, 0.2, 0.25, 3),
        (Armijo, 100, 1, 1),
        (ApproximateWolfe, 0.2, 0.2, 2),
        (ApproximateWolfe, 0.002, 0.002, 4),
        (ApproximateWolfe, 100, 64, 3),
        (ApproximateWolfe, 5, 1, 1),
    ],
)
def test_the_paper_halves_s_and_the_tuned_search_interpolates(by, minimiser, alpha, trials):
    found = searched(by, parabola(minimiser))
    assert found.accepted and found.values == trials and found.backtracked == (alpha < 1)
    np.testing.assert_allclose(found.alpha, alpha)


def test_after_cg_a_less_steep_slope_is_worth_another_trial():
    np.testing.assert_allclose(searched(ApproximateWolfe, parabola(5), after_cg=True).alpha, 5)


@pytest.mark.parametrize(
    ("by", "first", "alpha"),
    [(Armijo, 1, 8), (Armijo, 48, 6), (ApproximateWolfe, 1, 8), (ApproximateWolfe, 3.5, 7)],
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
        assert found.accepted and found.point.x[0][0] == alpha
        assert f(alpha) - c[0] <= MU * (alpha * c[1] + alpha**2 * min(c[2], 0))
        np.testing.assert_allclose(found.point.fun, f(alpha), rtol=1e-9)
        np.testing.assert_allclose(found.point.grad[0][0], f.deriv()(alpha), rtol=1e-6, atol=1e-9)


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
    assert (found.alpha, found.point.x[0][0], found.point.fun, found.point.grad[0][0]) == (
        0,
        0,
        0,
        -1,
    )


@either_search
@pytest.mark.parametrize("cost", range(-1, 9))
def test_the_cost_is_a_hard_cap(by, cost):
    found = searched(by, {2: -1}, Direction.NEGATIVE_CURVATURE, cost=cost)
    assert found.cut_short and max(cost - 2, 0) <= found.half_cost <= max(cost, 0)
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
    found = searched(ApproximateWolfe, {0: 1e20, **parabola(1)}, noise=1e5)
    assert found.accepted and (found.alpha, -found.reduction, found.point.fun) == (1, -0.5, 1e20)


@either_search
def test_a_tie_that_leaves_the_slope_as_it_was_is_no_step(by):
    assert not searched(by, {0: 1e20, 1: -1}, noise=1e5, longest=1).accepted


@either_search
def test_a_curve_is_searched_by_more_and_sorensens_test(by):
    found = searched(by, {1: -1, 2: -1, 4: 4}, Direction.CURVE, curve=rules.more_sorensen)
    alpha = found.alpha
    assert found.accepted and found.backtracked and -found.reduction <= -2 * MU * alpha**2
    np.testing.assert_allclose(found.point.x[0][0], alpha**2 + alpha)


def test_a_step_stops_on_the_bound_that_it_meets():
    found = searched(ApproximateWolfe, parabola(1), upper=0.3)
    assert found.accepted and found.point.x[0][0] == 0.3
