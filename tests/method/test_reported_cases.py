"""Inputs that once ended in a false success, or in a failure at the answer."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from tests.method import families
from tests.method.oracle import Case, Verdict, judge
from tests.scale.test_accelerators import factorisation, with_noise


def stored(name, *keys):
    with np.load(pathlib.Path(__file__).parent / "inputs" / f"{name}.npz") as arrays:
        return tuple(arrays[key] for key in keys)


def assert_all_in(verdicts, cases):
    outcomes = [families.outcome_of(case, f"case {i}") for i, case in enumerate(cases)]
    wrong = [str(outcome) for outcome in outcomes if outcome.verdict not in verdicts]
    assert not wrong, "\n".join(wrong)


def assert_every_key_reaches(case, keys):
    results = [families.solve(case, key=jax.random.key(seed)) for seed in range(keys)]
    missed = {
        seed: float(result.fun)
        for seed, result in enumerate(results)
        if not (result.success and abs(result.fun - case.least) < 1e-8)
    }
    assert not missed


@pytest.mark.parametrize(
    ("name", "loss", "least", "tolerance"),
    [
        ("logistic", families.logistic_loss, 556.877, 2e-3),
        ("poisson", families.poisson_loss, -3.71764, 2e-5),
    ],
)
def test_a_regression_on_raw_columns_is_solved_from_zero(name, loss, least, tolerance):
    result = families.solve(Case(loss, np.zeros(8), stored(name, "a", "y"), 1.0).astype(np.float32))
    assert result.success, result
    assert float(result.fun) == pytest.approx(least, abs=tolerance)


@pytest.mark.parametrize("weight", [0.1, 0.2, 0.5])
def test_a_deep_linear_network_leaves_equal_weights(weight):
    case = Case(families.deep_linear_loss, np.full(36, weight), (np.diag([3.0, 2, 1]),), 1.0, 0.0)
    assert_every_key_reaches(case, keys=12)


def four_cones(x):
    u, v, z = x[0], x[1], x[2:]
    return u**4 - 6 * u**2 * v**2 + v**4 + (u**2 + v**2) ** 3 + jnp.arange(1, 11) @ z**2


def test_descent_is_found_in_the_cones_of_a_flat_plane():
    assert_every_key_reaches(Case(four_cones, np.zeros(12), (), 1.0, -4 / 27), keys=40)


def test_a_saturated_sigmoid_is_no_success():
    case = Case(families.growth_loss, np.ones(3), stored("growth", "t", "y"), 1.0)
    result = families.solve(case.astype(np.float32))
    assert bool(result.success) == (abs(float(result.fun) - 142.7) < 0.05), result


def test_an_exponential_that_has_vanished_is_no_success():
    cases = []
    # With the later seeds, some entry is apt to be thrown far out onto its plateau.
    for rng in map(np.random.default_rng, [*range(20), 208, 222, 283, 333, 364, 399, 433, 660]):
        args = (rng.normal(size=(200, 100)), rng.normal(size=200))
        least = families.positive_least
        cases.append(Case(families.positive_loss, np.zeros(100), args, 10.0, least))
    assert_all_in({Verdict.RIGHT, Verdict.FAILURE}, cases)


def thermistor_loss(b, x, y):
    """The model of NIST's MGH10."""
    return jnp.sum((b[0] * jnp.exp(b[1] / (x + b[2])) - y) ** 2)


PRESSURES, TEMPERATURES = np.linspace(80, 760, 14), np.linspace(50, 125, 16)


@pytest.mark.parametrize(
    ("loss", "start", "x", "curve", "noise"),
    [
        (
            families.adsorption_loss,
            [500, 1e-4],
            PRESSURES,
            338 * (1 - (1 + 3.9e-4 * PRESSURES / 2) ** -2),
            0.08,
        ),
        (
            thermistor_loss,
            [0.02, 4000, 250],
            TEMPERATURES,
            5.6e-3 * np.exp(6180 / (TEMPERATURES + 345)),
            2.6,
        ),
    ],
    ids=["like_misra1b", "like_mgh10"],
)
def test_an_ill_conditioned_fit_succeeds_at_its_answer(loss, start, x, curve, noise):
    """The data are drawn from the models of two of NIST's reference problems."""
    samples = curve + noise * np.random.default_rng(0).normal(size=(12, x.size))
    cases = [Case(loss, start, (x, y), noise**2).astype(np.float64) for y in samples]
    assert_all_in({Verdict.RIGHT}, cases)


def test_peak_fits_succeed_and_are_certified():
    hessian = jax.jit(jax.hessian(families.peak_loss))
    rng, t = np.random.default_rng(0), np.linspace(-4, 4, 50)
    for _ in range(300):
        case = families.peak_case(rng, 340, 5, t).astype(np.float32)
        result = families.solve(case)
        assert judge(case, result.x, bool(result.success)).verdict == Verdict.RIGHT, result
        eigenvalues = np.linalg.eigvalsh(hessian(np.asarray(result.x, np.float64), *case.args))
        rounding = np.finfo(np.float32).eps * eigenvalues[-1]
        assert 0 < float(result.curvature_bound) <= eigenvalues[0] + 8 * rounding, result


@pytest.mark.parametrize("noise", [0.1, 0.01], ids=["inside", "on_the_edge"])
def test_a_squashed_gaussian_process_succeeds_from_every_start(noise):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 5, 24))
    args = (t, np.sin(2 * t) + noise * rng.normal(size=24))
    starts = rng.normal(size=(12, 3))
    cases = [Case(families.gaussian_process_loss, start, args, 1.0) for start in starts]
    assert_all_in({Verdict.RIGHT}, cases)


def test_noisy_derivatives_do_not_turn_a_minimum_into_a_stall():
    fun, hvp = with_noise(factorisation, 2.0**-8)
    eigenvalues = np.array([4, 2, 1, 0.5, *np.linspace(0.1, 0, 16)])
    least, wrong = np.sum(eigenvalues[3:] ** 2) / 4, []
    for seed in range(15):
        basis = families.rotation(np.random.default_rng(seed), 20)
        target = (basis * eigenvalues @ basis.T).astype(np.float32)
        factors = (basis * np.sqrt(eigenvalues)).astype(np.float32)
        # The origin, the lowest saddle, which lies 0.19 higher than the minimum, and a minimiser.
        for start in 0 * factors[:, :3], factors[:, [0, 1, 3]], factors[:, :3]:
            with jax.enable_x64(False):
                result = jaxnc.minimize(fun, start, (target,), hvp=hvp, max_cost=families.MAX_COST)
            if not (result.success and abs(float(result.fun) - least) < 1e-4):
                wrong.append((seed, int(result.status), float(result.fun) - least))
    assert not wrong


def test_a_maximum_is_left_though_the_gradient_beside_it_rounds_to_zero():
    result = jaxnc.minimize(lambda x: jnp.sum(x**6 - jnp.cos(x) - x * x / 2), jnp.zeros(3, "f"))
    assert result.fun < -3


@pytest.mark.parametrize("name", ["gulf", "biggs"])
def test_an_indefinite_hessian_does_not_throw_a_fit_off_course(name):
    problem = jaxnc.problems.get(name)
    result = jaxnc.minimize(problem.fun, problem.x0, problem.args, gtol=1e-5, max_steps=500)
    assert result.success and result.preconditioner == "hessian"
