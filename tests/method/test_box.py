"""The iteration in a box. The cases of each test share one compiled program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import jaxnc
from jaxnc.preconditioners import Hessian, Kronecker, LimitedMemory

VISITED = []


def quartic(x, matrix, pull, weight):
    jax.debug.callback(lambda x: VISITED.append(np.array(x)), x)
    return x @ matrix @ x / 2 - pull @ x + weight * jnp.sum(x**4) / 4


def random_case(seed, n):
    """An indefinite problem, with a start that may lie outside its box, and bounds of each kind."""
    random = np.random.default_rng(seed)
    root = random.normal(size=(n, n)) / np.sqrt(n)
    lower, upper = random.uniform(-1.5, 0, n), random.uniform(0, 1.5, n)
    kinds = random.integers(8, size=n)
    lower = np.select([kinds == 0, kinds == 1, kinds == 2], [-np.inf, upper, 0], lower)
    upper = np.where(kinds == 3, np.inf, upper)
    lively = seed % 2  # the others start at a saddle
    lower, upper = (np.where((kinds == 1) & (not lively), 0, side) for side in (lower, upper))
    x0, pull = lively * random.normal(size=(2, n))
    return x0, (root + root.T, pull, 1.0), (lower, upper)


SETTINGS = {
    "dense, exact check": (12, {}),
    "hessian": (12, {"preconditioner": Hessian()}),
    "limited memory, probe": (110, {"preconditioner": LimitedMemory(5)}),
    "kronecker": (12, {"preconditioner": Kronecker()}),
    "none, probe, gtol": (110, {"preconditioner": None, "gtol": 1e-7}),
    "user, curve, differences": (
        12,
        {
            "preconditioner": lambda x, v, *_: v / (1 + 3 * x**2),
            "method": "curvilinear",
            "hvp": "finite-difference",
        },
    ),
    "paper": (12, {"method": "paper", "check_curvature": True}),
    "paper's curve": (12, {"method": "paper-curvilinear", "check_curvature": True}),
}


@functools.cache
def compiled(setting):
    options = SETTINGS[setting][1]
    return jax.jit(lambda x0, args, box: jaxnc.minimize(quartic, x0, args, bounds=box, **options))


def solve(setting, x0, args, box):
    """The result, from a run that was seen to stay in its box."""
    box = tuple(np.full(len(x0), side, float) for side in box)
    VISITED.clear()
    result = jax.device_get(compiled(setting)(x0, args, box))
    jax.effects_barrier()
    assert len(VISITED) >= result.nfev
    assert np.all((box[0] <= VISITED) & (box[1] >= VISITED))
    assert result.success, result.message
    return result


@pytest.mark.parametrize("setting", SETTINGS, scope="class")
class TestEverySetting:
    def test_a_success_passes_a_dense_check(self, setting):
        for seed in range(6):
            _, (matrix, pull, _), (lower, upper) = case = random_case(seed, SETTINGS[setting][0])
            result = solve(setting, *case)
            x = np.asarray(result.x)
            grad, inside = matrix @ x - pull + x**3, (lower < x) & (x < upper)
            pushes = ((x == lower) & (grad > 0)) | ((x == upper) & (grad < 0))
            assert_allclose(result.jac, grad, atol=1e-12)
            assert_allclose(result.grad_norm, np.linalg.norm(grad[~pushes]), atol=1e-12)
            assert result.grad_norm <= 1e-5
            assert_array_equal(result.active, np.select([x == lower, x == upper], [-1, 1]))
            least = np.linalg.eigvalsh((matrix + np.diag(3 * x**2))[inside][:, inside])[0]
            assert least > 0 and not result.singular
            assert result.curvature_bound - 1e-5 <= least <= result.min_curvature + 1e-5

    def test_an_entry_on_its_bound_with_no_gradient_goes_inwards(self, setting):
        n = SETTINGS[setting][0]
        wells = -np.eye(n), np.zeros(n), 1.0
        assert_allclose(solve(setting, np.zeros(n), wells, (0, np.inf)).x, 1, atol=1e-5)
        assert_allclose(solve(setting, np.zeros(n), wells, (-2, 0)).x, -1, atol=1e-5)

    def test_one_such_entry_is_found_among_others_that_belong_there(self, setting):
        n = SETTINGS[setting][0]
        last = np.arange(n) == n - 1
        args = np.diag(np.where(last, -1.0, 1.0)), np.zeros(n), 1.0
        assert_allclose(solve(setting, np.zeros(n), args, (0, np.inf)).x, last, atol=1e-4)

    def test_curvature_that_leads_out_of_the_box_is_no_fault(self, setting):
        n = SETTINGS[setting][0]
        result = solve(setting, np.zeros(n), (1 - np.eye(n), np.zeros(n), 1.0), (0, np.inf))
        assert_array_equal(result.x, 0)

    def test_a_linear_loss_ends_in_a_corner(self, setting):
        n = SETTINGS[setting][0]
        pull = np.linspace(-1, 1, n)
        result = solve(setting, np.zeros(n), (np.zeros((n, n)), pull, 0.0), (-0.3, 0.7))
        assert_array_equal(result.x, np.where(pull < 0, -0.3, 0.7))
        assert (result.grad_norm, result.min_curvature, result.singular) == (0, np.inf, False)

    def test_every_entry_may_be_fixed(self, setting):
        x0, args, _ = random_case(1, SETTINGS[setting][0])
        result = solve(setting, x0, args, (0.5, 0.5))
        assert result.nit == 0
        assert_array_equal(result.active, -1)

    def test_a_start_that_all_but_touches_its_bounds_is_no_obstacle(self, setting):
        n = SETTINGS[setting][0]
        matrix, pull = np.eye(n) + 5, np.linspace(-1, 1, n)
        result = solve(setting, np.full(n, 1e-200), (matrix, pull, 0.0), (0, np.inf))
        root = np.linalg.cholesky(matrix)
        assert_allclose(result.x, nnls(root.T, np.linalg.solve(root, pull))[0], atol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_nonnegative_least_squares_agrees_with_scipy(dtype, tolerance):
    @jax.jit
    def fit(matrix, target):
        def loss(x):
            return jnp.sum((matrix @ x - target) ** 2) / 2

        return jaxnc.minimize(loss, jnp.zeros(100, dtype), bounds=(0, None))

    for seed in range(20):
        draw = np.random.default_rng(seed).normal(size=(200, 101))
        matrix, target = draw[:, 1:], draw[:, 0]
        expected = nnls(matrix, target)[0]
        with jax.enable_x64(dtype == "float64"):
            result = jax.device_get(fit(matrix.astype(dtype), target.astype(dtype)))
            x, active = np.asarray(result.x), np.asarray(result.active)
        assert result.success
        assert not result.singular and result.nhev <= 300  # one round of the last check suffices
        assert_allclose(x, expected, atol=tolerance)
        assert_array_equal(x == 0, expected == 0)
        assert_array_equal(active, -1 * (expected == 0))
