"""The learning losses against the same losses in NumPy, SciPy and scikit-learn."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, spatial, special
from sklearn import datasets, metrics

from jaxnc import problems
from jaxnc.problems._burgers import cole_hopf

VISCOSITY = 0.05 / np.pi
SIZES = {"logistic": 31, "factorisation": 18_610, "cluster": 192, "classifier": 1210, "pinn": 321}


def network(p, widths, inputs):
    for depth, (fan_in, fan_out) in enumerate(itertools.pairwise(widths)):
        weights, bias, p = np.split(p, [fan_in * fan_out, (fan_in + 1) * fan_out])
        inputs = (np.tanh(inputs) if depth else inputs) @ weights.reshape(fan_in, fan_out) + bias
    assert p.size == 0
    return inputs


def slope_and_curvature(u, h=1e-3):
    """u'(0) and u''(0), by differences of fourth order."""
    a, b, c, d, e = (u(k * h) for k in range(-2, 3))
    return (a - 8 * b + 8 * d - e) / (12 * h), (16 * (b + d) - a - e - 30 * c) / (12 * h**2)


def logistic(p):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    z = features @ p[:30] + p[30]
    return np.mean(np.logaddexp(0, z) - labels * z) + 1e-3 * p @ p / 2


def factorisation(p):
    product = p[:17_970].reshape(1797, 10) @ p[17_970:].reshape(10, 64)
    return np.linalg.norm(product - datasets.load_digits().data / 16) ** 2 / 2 + 0.05 * p @ p


def cluster(p):
    r = spatial.distance.pdist(p.reshape(64, 3))
    return 4 * np.sum(r**-12 - r**-6)


def classifier(p, widths=(64, 16, 10)):
    images, labels = datasets.load_digits(return_X_y=True)
    probabilities = special.softmax(network(p, widths, images / 16), axis=1)
    return metrics.log_loss(labels, probabilities) + 1e-3 * p @ p / 2


def pinn(p):
    def u(t):
        return network(p, (1, 16, 16, 1), np.reshape(t, (-1, 1))).ravel()

    t = np.linspace(0, 1, 64)
    _, u_tt = slope_and_curvature(lambda h: u(t + h))
    return np.mean((u_tt + np.pi**2 * np.sin(np.pi * t)) ** 2) + np.sum(u([0, 1]) ** 2)


def burgers_u(p, x, t, width=20):
    output = network(p, (2, width, width, width, 1), np.column_stack([x, 2 * t - 1])).ravel()
    return -np.sin(np.pi * x) + t * (1 - x**2) * output


def burgers(p):
    x, t = map(np.asarray, problems.get("burgers").args)
    u_x, u_xx = slope_and_curvature(lambda h: burgers_u(p, x + h, t))
    u_t, _ = slope_and_curvature(lambda h: burgers_u(p, x, t + h))
    return np.mean((u_t + burgers_u(p, x, t) * u_x - VISCOSITY * u_xx) ** 2)


def test_the_suite_and_its_sizes():
    assert problems.names("learning") == list(SIZES)
    assert {name: problems.get(name).x0.shape for name in SIZES} == {
        name: (n,) for name, n in SIZES.items()
    }


@pytest.mark.parametrize("oracle", [logistic, factorisation, cluster, classifier, pinn, burgers])
def test_the_loss_is_as_defined_and_keeps_float32(oracle):
    problem = problems.get(oracle.__name__)
    x = np.asarray(problem.x0) + 0.03 * np.random.default_rng(1).normal(size=problem.x0.shape)
    assert jax.jit(problem.fun)(x, *problem.args) == pytest.approx(oracle(x), rel=1e-8)
    assert jax.eval_shape(problem.fun, x.astype(np.float32), *problem.args).dtype == np.float32


# Both start where a careless formula has a kink or a pole: at zero margins, or at self-distances.
@pytest.mark.parametrize(("oracle", "h"), [(logistic, 1e-6), (cluster, 1e-4)])
def test_derivatives_at_the_start(oracle, h):
    problem = problems.get(oracle.__name__)
    x, v = np.asarray(problem.x0), np.cos(np.arange(problem.x0.size))
    gradient = jax.grad(lambda y: problem.fun(y, *problem.args))
    g, product = jax.jit(lambda x, v: jax.jvp(gradient, (x,), (v,)))(x, v)
    expected = slope_and_curvature(lambda step: oracle(x + step * v), h)
    np.testing.assert_allclose([g @ v, product @ v], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["factorisation", "cluster", "classifier", "pinn"])
def test_the_seed_chooses_the_start_and_nothing_else(name):
    first, again, other = (problems.get(name, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.x0, again.x0)
    assert not np.allclose(first.x0, other.x0)
    jax.tree.map(np.testing.assert_array_equal, first.args, other.args)


def test_the_seed_draws_the_points_of_burgers_too():
    first, again, other = (problems.get("burgers", seed=seed) for seed in (0, 0, 1))
    for same, drawn, new in zip(*((p.x0, *p.args) for p in (again, first, other)), strict=True):
        np.testing.assert_array_equal(same, drawn)
        assert not np.allclose(drawn, new)


def test_the_starts_are_as_defined():
    assert not np.any(problems.get("logistic").x0)
    assert np.std(problems.get("factorisation").x0) == pytest.approx(0.1, rel=0.03)
    grid = 1.1 * np.indices((4, 4, 4)).reshape(3, -1).T.ravel()
    assert np.std(problems.get("cluster").x0 - grid) == pytest.approx(0.05, rel=0.15)
    layers = problems.get("wide_network").x0
    assert [layer["weights"].shape for layer in layers] == [(64, 960), (960, 960), (960, 10)]
    for layer in layers:
        assert np.var(layer["weights"]) == pytest.approx(1 / len(layer["weights"]), rel=0.05)
        assert not np.any(layer["bias"])


def test_the_wide_network_at_a_small_width():
    problem = problems.get("wide_network", 5**2 + 76 * 5 + 10)
    layers = jax.tree.map(lambda leaf: np.asarray(leaf) + 0.1, problem.x0)
    flat, _ = ravel_pytree([(layer["weights"], layer["bias"]) for layer in layers])
    expected = classifier(np.asarray(flat), (64, 5, 5, 10))
    assert jax.jit(problem.fun)(layers, *problem.args) == pytest.approx(expected, rel=1e-12)


def test_burgers_has_600_points_spread_over_its_domain():
    x, t = map(np.asarray, problems.get("burgers").args)
    counts, *_ = np.histogram2d(x, t, bins=3, range=[(-1, 1), (0, 1)])
    assert counts.sum() == len(x) == 600
    assert counts.min() > 40


def test_the_burgers_error_agrees_with_a_spectral_solve():
    # The solution is odd and has period 2, so a Fourier series meets the boundary conditions.
    points, times = 1024, np.linspace(0, 1, 101)
    places = np.linspace(-1, 1, points + 1)
    ik = 1j * np.pi * np.arange(points // 2 + 1)

    def rate(_, modes):
        return VISCOSITY * ik**2 * modes - ik * np.fft.rfft(np.fft.irfft(modes) ** 2) / 2

    # Modes above 256 are negligible, and dropping them keeps the explicit steps long.
    kept = np.arange(ik.size) <= 256
    start = np.fft.rfft(-np.sin(np.pi * places[:-1])) * kept
    solution = integrate.solve_ivp(
        lambda t, modes: kept * rate(t, modes), (0, 1), start, t_eval=times, rtol=1e-10, atol=1e-9
    )
    u = np.fft.irfft(solution.y.T)
    u = np.column_stack([u, u[:, 0]])[:, ::4].ravel()
    x, t = (coordinate.ravel() for coordinate in np.meshgrid(places[::4], times))
    np.testing.assert_allclose(cole_hopf(x, t), u, rtol=0, atol=1e-7)

    p = np.asarray(problems.get("burgers").x0)
    expected = np.linalg.norm(burgers_u(p, x, t) - u) / np.linalg.norm(u)
    assert problems.burgers_error(p) == pytest.approx(expected, rel=1e-7)


def test_the_residuals_of_burgers_are_its_equation_at_each_point():
    problem = problems.get("burgers_residuals")
    x, t = map(np.asarray, problem.args)
    p = np.asarray(ravel_pytree([(layer["weights"], layer["bias"]) for layer in problem.x0])[0])

    def u(x, t):
        return burgers_u(p, x, t, width=16)

    u_x, u_xx = slope_and_curvature(lambda h: u(x + h, t))
    u_t, _ = slope_and_curvature(lambda h: u(x, t + h))
    expected = u_t + u(x, t) * u_x - VISCOSITY * u_xx
    assert expected.shape == (1500,)
    residuals = jax.jit(problem.fun.residual)(problem.x0, x, t)
    np.testing.assert_allclose(residuals, expected, atol=1e-8)
    assert jax.jit(problem.fun)(problem.x0, x, t) == pytest.approx(expected @ expected / 2)

    x, t = (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 257), np.linspace(0, 1, 101)))
    error = np.linalg.norm(u(x, t) - cole_hopf(x, t)) / np.linalg.norm(cole_hopf(x, t))
    assert problems.burgers_error(problem.x0) == pytest.approx(error)


def test_the_burgers_error_refuses_other_parameters():
    with pytest.raises(ValueError, match="Pass the 921 parameters"):
        problems.burgers_error(np.zeros(321))


def test_only_the_data_sets_need_scikit_learn():
    script = (
        "import sys; sys.modules['sklearn'] = None\n"
        "from jaxnc import problems\n"
        "print(problems.get('pinn').name)\n"
        "problems.get('logistic')"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "pinn\n"
    assert "pip install scikit-learn" in run.stderr
