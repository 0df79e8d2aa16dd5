"""What `certified` claims, and saddles that a mesh, a bound or a symmetry hides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxnc
from jaxnc import Method, Status
from tests.method import families
from tests.method.oracle import Verdict


def powers(x, second, third, fourth):
    return jnp.sum(x**2 * (second + x * third + x**2 * fourth))


def test_only_a_regular_minimum_is_certified_and_the_message_says_so():
    def solve(*coefficients, **options):
        return jaxnc.minimize(powers, [0.7, 0.4], coefficients, **options)

    regular, quartic, cubic = solve(1.0, 0.0, 1.0), solve(0.0, 0.0, 1.0), solve(0.0, 1.0, 0.0)
    assert regular.certified and "is certified" in regular.message
    assert quartic.success and quartic.singular and not quartic.certified
    assert "singular" in quartic.message and "To settle it" in quartic.message
    assert not cubic.success and not cubic.certified
    assert not solve(1.0, 0.0, 1.0, max_steps=1).certified
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), regular, quartic)
    assert batch.certified.tolist() == [True, False] and "1 of the successes" in batch.message


def test_without_the_check_nothing_is_certified():
    result = jaxnc.minimize(powers, [0.7, 0.4], (1.0, 0.0, 1.0), check_curvature=False)
    assert result.success and not result.certified and "check_curvature=True" in result.message


def phase_field(u):
    """Allen and Cahn's energy. Zero is a saddle at 24.99, and the least value is 9.4155."""
    h = 1 / (u.size + 1)
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + 25 * h * jnp.sum((u**2 - 1) ** 2)


@pytest.mark.optimised
def test_a_cheap_product_gets_the_iterations_that_a_fine_mesh_needs():
    result = jaxnc.minimize(phase_field, np.zeros(2000))
    assert result.certified and result.fun == pytest.approx(9.415511121)


def test_a_cap_that_the_user_sets_stands_and_a_check_cut_short_says_so():
    method = Method(probe_iterations=(50, 50))
    result = jaxnc.minimize(phase_field, np.zeros(2000), method=method)
    assert result.success and not result.certified and result.ncg == 50
    assert all(word in result.message for word in ("cut short", "probe_iterations", "Sparse()"))


def test_the_usual_caps_are_signed_as_the_default():
    default, named = (
        jaxnc.Solver(phase_field, method=method)._start(np.zeros(2000), ())[1]
        for method in ("adaptive", Method(probe_iterations=(200, 1000)))
    )
    np.testing.assert_array_equal(default._stamp.signature, named._stamp.signature)


def cornered(x, first, coupling):
    rest = x[1:]
    return first * x[0] ** 2 + rest @ rest + coupling * x[0] * jnp.sum(rest) + jnp.sum(x**4) / 4


def test_a_bound_with_a_zero_multiplier_is_checked():
    def solve(first, coupling, seed=0):
        options = {"bounds": (0, None), "key": jax.random.key(seed)}
        return jaxnc.minimize(cornered, np.ones(8), (first, coupling), **options)

    for seed in range(5):
        hidden = solve(-0.25, 2.0, seed)
        assert hidden.certified and hidden.fun == pytest.approx(-0.0625)
    assert solve(1.0, 0.0).certified
    # The Hessian is indefinite, but only along directions that leave the box.
    copositive = solve(1.0, 2.0)
    assert copositive.success and copositive.fun == 0 and not copositive.certified
    assert "degenerate" in copositive.message


def test_a_regular_minimum_is_certified_though_a_bound_cuts_the_test_of_the_model_short():
    # Rounding decides whether such a run ends on the bound or just inside it.
    for start in np.random.default_rng(0).uniform(0.5, 2, (20, 8)):
        result = jaxnc.minimize(cornered, start, (1.0, 0.0), bounds=(0, None))
        assert result.certified and not result.singular


@pytest.mark.parametrize(
    ("name", "dtype", "seeds"),
    [
        ("zero_multiplier", "float64", 6),
        ("symmetric_mixture", "float64", 10),
        ("distant_pose", "float64", 6),
        ("boxed_regression", "float32", 6),
        ("integrated_fit", "float64", 10),
    ],
)
def test_an_applied_family_comes_out_right(name, dtype, seeds):
    outcomes = families.run(name, dtype, range(seeds))
    assert [str(one) for one in outcomes if one.verdict != Verdict.RIGHT] == []
    assert not any(one.wrongly_certified for one in outcomes)


def test_a_singular_hessian_and_a_small_gradient_give_no_false_success():
    outcomes = families.run("offset_huber_regression", "float32", range(8))
    assert [str(one) for one in outcomes if one.verdict == Verdict.FALSE_SUCCESS] == []
    # Float32 often stalls here, but close to the least value.
    assert all(one.judgement.value < 1.002 * one.judgement.least for one in outcomes)


def test_nonnegative_least_squares_with_dependent_columns_agrees_with_scipy():
    t, times = np.geomspace(1e-3, 10, 120), np.geomspace(1e-3, 10, 50)
    a = np.exp(-t[:, None] / times)
    bumps = np.exp(-2 * np.log(times / 0.02) ** 2) + np.exp(-2 * np.log(times / 0.8) ** 2) / 2
    for y in a @ bumps + np.random.default_rng(0).normal(0, 1e-3, (2, 120)):
        result = jaxnc.least_squares(lambda x, y: a @ x - y, np.zeros(50), (y,), bounds=(0, None))
        assert result.success
        assert result.fun == pytest.approx(scipy.optimize.nnls(a, y)[1] ** 2 / 2, rel=1e-6)


def test_a_long_sum_in_float32_is_certified_cheaply():
    answer = np.random.default_rng(0).normal(size=100_000)
    y = np.float32(answer + answer**3 - np.diff(np.pad(answer, 1, "edge"), 2))

    def energy(x):
        return jnp.sum(x**2 / 2 + x**4 / 4 - x * y) + jnp.sum(jnp.diff(x) ** 2) / 2

    with jax.enable_x64(False):
        result = jaxnc.minimize(energy, np.zeros_like(y))
        assert result.certified and result.cost <= 600


def test_large_residuals_hand_the_run_to_newtons_method():
    t = np.arange(1, 21) / 5

    def brown_and_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = jaxnc.least_squares(brown_and_dennis, [25.0, 5, -5, -1])
    assert result.certified and result.nit <= 40
    assert 2 * result.fun == pytest.approx(85822.2016)


def test_a_stall_names_its_cause():
    edge = jaxnc.minimize(lambda x: jnp.where(x[0] >= 1, x @ x, jnp.nan), [3.0, 2.0])
    assert edge.status == Status.STALLED and "domain as bounds" in edge.message
    # The first parameter runs out, and a kink in the second prevents a success.
    far = jaxnc.minimize(
        lambda x: jnp.exp(-x[0]) + 1e-30 * jnp.abs(x[0]) + jnp.abs(x[1]) + x[1] ** 2, [60.0, 0.3]
    )
    assert far.status == Status.STALLED
    assert "run far out" not in far.message  # it began there
    ran = jaxnc.minimize(
        lambda x: jnp.exp(-x[0]) + 1e-9 * (jnp.abs(x[1]) + x[1] ** 2) + 1e-9, [0.0, 0.3]
    )
    assert ran.status == Status.STALLED and "run far out" in ran.message and "bounds" in ran.message
