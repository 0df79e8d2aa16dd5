"""`covariance` against dense NumPy and SciPy's `curve_fit`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import curve_fit

import jaxnc
from jaxnc._tracing import robust

RNG = np.random.default_rng(0)
DESIGN, DATA = RNG.normal(size=(30, 5)), RNG.normal(size=30)
SQUARES = jaxnc.sum_of_squares(lambda x, design: design @ x - DATA.astype(design.dtype))


def likelihood(x, design):
    return jnp.sum(SQUARES.residual(x, design) ** 2) / 2


def quadratic(x, matrix):
    return x @ matrix @ x / 2


def of_design(fun, design):
    return jaxnc.covariance(fun, np.zeros(5, design.dtype), (design,), absolute_sigma=True)


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
@pytest.mark.parametrize(
    ("dtype", "reach", "rtol"), [(np.float64, 60, 1e-12), (np.float32, 9, 1e-4)]
)
def test_units_do_not_matter(fun, dtype, reach, rtol):
    units = np.logspace(-reach, reach, 5)
    found = of_design(fun, (DESIGN * units).astype(dtype))
    expected = np.linalg.inv(DESIGN.T @ DESIGN) / units / units[:, None]
    assert found.positive_definite and found.matrix.dtype == found.standard_errors.dtype == dtype
    np.testing.assert_allclose(found.matrix, expected, rtol=rtol)
    np.testing.assert_allclose(found.standard_errors, np.sqrt(np.diag(expected)), rtol=rtol)


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_the_entries_that_the_data_do_not_determine_are_infinite(fun, dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        units, (a, b, c) = 10 ** rng.uniform(-6, 6, 5), rng.normal(size=(3, 30)) + 1
        found = of_design(fun, (np.column_stack([a, b, 0 * a, c, a]) * units).astype(dtype))
        reduced = np.column_stack([b, c, a]) * units[[1, 3, 4]]
        expected = (np.linalg.inv(reduced.T @ reduced))[:2, :2]
        matrix, errors = np.asarray(found.matrix), np.asarray(found.standard_errors)
        assert not found.positive_definite
        np.testing.assert_array_equal(errors[[0, 2, 4]], np.inf)
        np.testing.assert_allclose(matrix[np.ix_([1, 3], [1, 3])], expected, rtol=1e-4)
        assert np.isfinite(matrix).sum() == 4
    np.testing.assert_array_equal(of_design(fun, np.zeros((30, 5), dtype)).standard_errors, np.inf)


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
@pytest.mark.parametrize("share", [1, 1 / 300, 1e-4, 1e-5])
def test_a_small_part_in_an_almost_null_direction_never_gives_too_small_an_error(fun, share):
    for seed, gap in itertools.product(range(5), [1e-2, 1e-3, 1e-5, 1e-7, 0]):
        u, v, z, *others = np.random.default_rng(seed).normal(size=(5, 30))
        design = np.float32([u, share * v, u + share * v + gap * z, *others]).T
        expected = np.linalg.norm(np.linalg.pinv(np.float64(design), 0), axis=1)
        errors = of_design(fun, design).standard_errors
        assert np.all(errors > expected / 2)
        assert gap or np.isfinite(errors[3:]).all()


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_that_is_not_finite_has_no_covariance(fun, absolute_sigma, bad):
    x = np.array([0, bad, 0, 0, 0])
    found = jaxnc.covariance(fun, x, (DESIGN,), absolute_sigma=absolute_sigma)
    assert np.isnan(found.standard_errors).all() and np.isnan(found.matrix).all()
    assert not found.positive_definite


def test_squares_keep_the_digits_that_forming_the_hessian_would_lose():
    left, right = np.linalg.qr(DESIGN)[0], np.linalg.qr(DESIGN[:5])[0]
    singular = np.geomspace(1, 1e-10, 5)
    found = of_design(SQUARES, left * singular @ right.T)
    np.testing.assert_allclose(found.matrix, right / singular**2 @ right.T, rtol=1e-4)


@pytest.mark.parametrize("miss", [0, 1e-12, -1e-9, 1e-6, -1e-6])
def test_a_curved_valley_is_undetermined_even_just_beside_its_bottom(miss):
    def fun(x, design):
        return jnp.sum((design @ jnp.stack([x[0] * x[1], x[2]]) - DATA) ** 2) / 2

    design = DESIGN[:, :2]
    product, other = np.linalg.lstsq(design, DATA)[0]
    found = jaxnc.covariance(fun, np.array([3 + miss, product / 3, other]), (design,))
    expected = [np.inf, np.inf, np.linalg.inv(design.T @ design)[1, 1] ** 0.5]
    np.testing.assert_allclose(found.standard_errors, expected, rtol=1e-5)


def test_a_saddle_has_an_inverse_but_no_standard_errors_under_jit_and_vmap():
    definite = DESIGN.T @ DESIGN
    saddle, no_diagonal = definite - 25 * np.eye(5), definite - np.diag(np.diag(definite))
    matrices = np.float32([definite, saddle, no_diagonal, definite * np.nan])
    with jax.enable_x64(False):
        solve = jax.jit(jax.vmap(lambda a: jaxnc.covariance(quadratic, jnp.zeros(5), (a,))))
        found = jax.tree.map(np.asarray, solve(matrices))
    np.testing.assert_array_equal(found.positive_definite, [True, False, False, False])
    np.testing.assert_allclose(found.matrix[:3], np.linalg.inv(matrices[:3]), atol=1e-5)
    assert np.isfinite(found.standard_errors[0]).all()
    assert np.isnan(found.standard_errors[1:]).all() and np.isnan(found.matrix[3]).all()


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_a_sum_of_squares_gives_what_curve_fit_gives(absolute_sigma):
    t, sigma = np.linspace(0, 4e3, 30), np.linspace(0.1, 0.3, 30)
    y = 5 * np.exp(-1e-3 * t) + 1 + sigma * DATA

    def residual(p, t, y):
        misfit = (p["size"] * jnp.exp(-p["rate"] * t) + p["base"] - y) / sigma
        return {"early": misfit[:10].reshape(2, 5), "late": misfit[10:]}, "aux"

    def model(t, base, rate, size):
        return size * np.exp(-rate * t) + base

    best, expected = curve_fit(model, t, y, [1, 1e-3, 5], sigma, absolute_sigma)
    x = dict(zip(["base", "rate", "size"], map(jnp.asarray, best), strict=True))
    fun = jaxnc.sum_of_squares(residual, has_aux=True)
    found = jaxnc.covariance(fun, x, (t, y), absolute_sigma=absolute_sigma)
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-4)
    errors = ravel_pytree(found.standard_errors)[0]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(expected)), rtol=1e-4)


def test_the_variance_needs_more_residuals_than_determined_entries():
    fun = jaxnc.sum_of_squares(lambda x: jnp.stack([x[0] - 1, x[1] + x[2]]))
    np.testing.assert_array_equal(jaxnc.covariance(fun, jnp.zeros(3)).standard_errors, np.inf)
    found = jaxnc.covariance(fun, jnp.zeros(3), absolute_sigma=True)
    np.testing.assert_allclose(found.standard_errors, [1, np.inf, np.inf])


def test_rows_weights_and_a_constant_residual():
    rows = jaxnc.data.by_row(lambda x, row: row[0] @ x - row[1])
    fun = jaxnc.sum_of_squares(lambda x, data: (3 * rows(x, data), x[:2], jnp.ones(1)))
    found = jaxnc.covariance(fun, np.zeros(5), ((DESIGN, DATA),))
    gram = 9 * DESIGN.T @ DESIGN + np.diag([1, 1, 0, 0, 0])
    np.testing.assert_allclose(found.matrix, np.linalg.inv(gram) * (9 * DATA @ DATA + 1) / (33 - 5))


def test_residuals_with_no_forward_mode():
    @jax.custom_vjp
    def predict(x):
        return DESIGN @ x

    predict.defvjp(lambda x: (predict(x), None), lambda _, u: (u @ DESIGN,))
    found = jaxnc.covariance(jaxnc.sum_of_squares(lambda x: predict(x) - DATA), np.zeros(5))
    np.testing.assert_allclose(found.matrix, np.linalg.inv(DESIGN.T @ DESIGN) * (DATA @ DATA) / 25)


@pytest.mark.parametrize("squares", [False, True])
def test_the_order_for_complex_and_fixed_leaves(squares):
    def residual(p):
        flat = jnp.concatenate([p["a"].real, p["a"].imag, p["c"].ravel()])
        values = DESIGN @ flat * p["b"]
        return values[:15] + 1j * values[15:]

    fun = jaxnc.sum_of_squares(residual)
    x = {"a": jnp.zeros(2, complex), "b": jnp.array(2), "c": jnp.zeros((1, 1)), "name": "a"}
    found = jaxnc.covariance(fun if squares else lambda p: fun(p) + 1, x, absolute_sigma=True)
    expected = np.linalg.inv(4 * DESIGN.T @ DESIGN)
    errors = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(found.matrix, expected)
    np.testing.assert_allclose(found.standard_errors["a"], errors[:2] + 1j * errors[2:4])
    np.testing.assert_allclose(found.standard_errors["c"], [errors[4:]])


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
def test_new_data_compiles_nothing(fun, caplog):
    of_design(fun, DESIGN)
    with jax.log_compiles():
        of_design(fun, 2 * DESIGN)
    assert "Compiling" not in caplog.text


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"20,000 variables is too large.*inverse_hvp"):
        jaxnc.covariance(jnp.sum, jnp.zeros(20_000))
    tall = jaxnc.sum_of_squares(lambda x: jnp.tile(x, 1000))
    with pytest.raises(ValueError, match="1,000,000 residuals and 1,000 variables is too large"):
        jaxnc.covariance(tall, jnp.zeros(1000))
    with pytest.raises(TypeError, match="absolute_sigma must be True or False"):
        jaxnc.covariance(SQUARES, np.zeros(5), (DESIGN,), absolute_sigma=0.1)
    for fun in (likelihood, SQUARES):
        with pytest.raises(TypeError, match="covariance has no derivative"):
            jax.grad(lambda design, fun=fun: of_design(fun, design).matrix.sum())(DESIGN)


TIMES = np.linspace(0, 5, 30)
DECAY = 3 * np.exp(-0.8 * TIMES) + 0.5 + 0.05 * DATA


def decay(t, size, rate, base):
    return size * jnp.exp(-rate * t) + base


def test_a_fixed_entry_gives_the_errors_of_the_model_without_it():
    best, expected = curve_fit(lambda t, *p: decay(t, *p, 0.5), TIMES, DECAY, [1, 1], method="trf")
    x = {"size": float(best[0]), "rate": float(best[1]), "base": 0.5}
    fun = jaxnc.sum_of_squares(lambda p: decay(TIMES, **p) - DECAY)
    fixed = {"size": None, "rate": None, "base": 0.5}
    found = jaxnc.covariance(fun, x, bounds=(fixed, fixed))
    assert found.positive_definite and found.standard_errors["base"] == 0
    np.testing.assert_allclose(found.matrix, np.pad(expected[::-1, ::-1], (1, 0)), rtol=1e-5)


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
def test_each_member_of_a_batch_holds_its_own_entries(fun):
    design = DESIGN * [1e8, 1, 1e-8, 1, 1]
    design[:, 4] = design[:, 3]  # so each is determined only if the other is held

    def one(x, upper):
        return jaxnc.covariance(fun, x, (design,), bounds=(0, upper), absolute_sigma=True)

    points = np.array([[0, 1, 1, 0, 1], [1, 1, 2, 1, 2], [0] * 5, [0, 1, 1, 1, 1], [0, 3, 1, 0, 1]])
    found = jax.jit(jax.vmap(one))(points.astype(float), np.full(5, 2.0))
    for point, matrix in zip(points[:3], found.matrix, strict=False):
        expected, free = np.zeros((5, 5)), point == 1
        expected[np.ix_(free, free)] = np.linalg.inv(design[:, free].T @ design[:, free])
        np.testing.assert_allclose(matrix, expected, rtol=1e-10)
    np.testing.assert_array_equal(found.positive_definite, [True, True, True, False, False])
    np.testing.assert_array_equal(found.standard_errors[3, [0, 3, 4]], [0, np.inf, np.inf])
    assert np.isnan(found.standard_errors[4, 1])  # it lies outside
    own = jax.vmap(lambda one: one.standard_errors_of(lambda x: x))(found)
    np.testing.assert_allclose(own, found.standard_errors, rtol=1e-10)
    with pytest.raises(ValueError, match=r"is a batch.*vmap"):
        found.standard_errors_of(jnp.sum)


@pytest.mark.parametrize("squares", [False, True])
def test_a_held_entry_may_have_an_infinite_slope(squares):
    def predict(x):
        return DESIGN[:, :2] @ x[:2] + DESIGN[:, 2] * jnp.sqrt(x[2]) * x[0]

    fun, x = jaxnc.sum_of_squares(lambda x: predict(x) - DATA), np.array([1.0, 1.0, 0.0])
    assert not np.isfinite(jax.grad(fun)(x)[2])
    found = jaxnc.covariance(
        fun if squares else lambda x: fun(x) + 1, x, bounds=(0, None), absolute_sigma=True
    )
    expected = np.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2])
    np.testing.assert_allclose(found.matrix, np.pad(expected, (0, 1)))
    leverage = np.sum(np.linalg.qr(DESIGN[:, :2])[0] ** 2, axis=1)
    np.testing.assert_allclose(found.standard_errors_of(predict), np.sqrt(leverage))


def test_differences_stay_in_the_box_and_a_held_entry_may_curve_down():
    def fun(x):
        return jnp.sum(x[:2] ** 2.5 + x[:2] ** 2) + x[2] - x[2] ** 2

    x = np.array([0, 1e-12, 0])
    found = jaxnc.covariance(fun, x, bounds=(0, None), hvp="finite-difference")
    np.testing.assert_allclose(found.standard_errors, [0, 0.5**0.5, 0], rtol=1e-2)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_errors_are_the_scatter_over_replicates(loss):
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 200)
    design = np.column_stack([np.ones(200), t])

    def residual(x, y):
        return design @ x - y

    @jax.jit
    @jax.vmap
    def errors(x, y, f_scale):
        found = jaxnc.covariance(
            jaxnc.sum_of_squares(residual, loss=loss, f_scale=f_scale), x, (y,)
        )
        return jnp.append(found.standard_errors, found.standard_errors_of(jnp.sum))

    # Gross outliers, noise that grows towards the ends, and a scale far below the noise.
    cases = [(0.3, 0.05, 0.4), (0.1 + t**2, 0.05, 1.0), (0.3, 0, 0.003)]
    for noise, outliers, f_scale in cases if loss in ("soft_l1", "huber") else cases[:2]:
        y = noise * rng.normal(size=(500, 200))
        y += (rng.random(y.shape) < outliers) * rng.normal(0, 100, y.shape)
        x = np.zeros((500, 2))
        for _ in range(100):  # iteratively reweighted least squares
            weights = robust.LOSSES[loss].slope(((x @ design.T - y) / f_scale) ** 2)
            weighted = np.asarray(weights)[:, None] * design.T
            x = np.linalg.solve(weighted @ design, weighted @ y[..., None])[..., 0]
        scatter = np.column_stack([x, x.sum(1)]).std(0)
        np.testing.assert_allclose(errors(x, y, np.full(500, f_scale)).mean(0), scatter, rtol=0.12)


def test_a_robust_fit_with_held_undetermined_and_lone_entries_and_rows_of_zero_weight():
    """Where every residual is an inlier, the errors are those of a linear fit's sandwich."""
    design = np.column_stack([DESIGN[:, :2], np.arange(30) == 0, DESIGN[:, [2, 2, 3]]])
    weights, free = np.arange(30) < 20, design[:20, :4]
    best = np.linalg.lstsq(free, DATA[:20])[0]
    misfit, influence = free @ best - DATA[:20], np.linalg.pinv(free)
    variances = misfit**2 + np.diag(free @ influence) * (misfit @ misfit) / (20 - 4)
    expected = influence * variances @ influence.T

    fun = jaxnc.sum_of_squares(lambda x: weights * (design @ x - DATA), loss="huber", f_scale=9.0)
    lower = np.array([-np.inf] * 5 + [0])
    found = jaxnc.covariance(fun, np.append(best, [0, 0]), bounds=(lower, None))
    np.testing.assert_allclose(found.matrix[:3, :3], expected[:3, :3], rtol=1e-9)
    np.testing.assert_array_equal(found.standard_errors[3:], [np.inf, np.inf, 0])
    errors = found.standard_errors_of(lambda x: jnp.stack([x[3] + x[4], x[3], x[5]]))
    np.testing.assert_allclose(errors, [expected[3, 3] ** 0.5, np.inf, 0], rtol=1e-9)


def test_a_robust_loss_that_curves_down_has_no_errors():
    y = np.repeat([-3.0, 3.0], 50)
    found = jaxnc.covariance(jaxnc.sum_of_squares(lambda x: x - y, loss="cauchy"), 0.0)
    assert np.isnan(found.standard_errors) and not found.positive_definite


@pytest.mark.parametrize("by_row", [False, True])
def test_a_row_of_zero_weight_is_no_data_but_one_that_is_fitted_exactly_is(by_row):
    weights, y = 1.0 * (np.arange(30) < 20), np.where(np.arange(30) < 4, 0, DATA)

    def one(x, row):
        return row[0] * (row[1] @ x - row[2])

    rows = jaxnc.data.by_row(one) if by_row else jax.vmap(one, (None, 0))
    fun = jaxnc.sum_of_squares(lambda x: (rows(x, (weights, DESIGN, y)), jnp.zeros(7)))
    expected = np.linalg.inv(DESIGN[:20].T @ DESIGN[:20]) * (y[:20] @ y[:20]) / (20 - 5)
    np.testing.assert_allclose(jaxnc.covariance(fun, np.zeros(5)).matrix, expected)


@pytest.mark.parametrize(
    "wrapped",
    [
        jax.jit(SQUARES),
        lambda x, design: SQUARES(x, design),
        jax.jit(jax.checkpoint(jax.jit(SQUARES))),
        lambda x, design: sum([jnp.sum(SQUARES(x, design)[None])]).astype("float32"),
    ],
)
def test_a_function_that_only_returns_a_sum_of_squares_is_one(wrapped):
    found = jaxnc.covariance(wrapped, np.zeros(5), (DESIGN,))
    np.testing.assert_allclose(found.matrix, np.linalg.inv(DESIGN.T @ DESIGN) * (DATA @ DATA) / 25)


def test_a_sum_of_squares_is_seen_through_the_new_form_of_checkpoint():
    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    try:
        found = jaxnc.covariance(jax.checkpoint(jaxnc.sum_of_squares(lambda x: x - DATA)), 0.0)
    finally:
        jax.config.update("jax_remat3", before)
    np.testing.assert_allclose(found.matrix, DATA @ DATA / 29 / 30)


def test_twin_columns_leave_the_other_entries_determined():
    designs = np.random.default_rng(0).normal(size=(200, 30, 5))
    designs[..., 2], designs[..., 4] = np.arange(30) == 0, designs[..., 3]
    errors = jax.vmap(lambda design: of_design(SQUARES, design).standard_errors)(designs)
    assert np.isfinite(errors[:, :3]).all() and np.isinf(errors[:, 3:]).all()


def test_a_multiple_of_a_sum_of_squares_is_a_likelihood():
    found = jaxnc.covariance(lambda x: 4 * SQUARES(x, DESIGN), np.zeros(5))
    np.testing.assert_allclose(found.matrix, np.linalg.inv(4 * DESIGN.T @ DESIGN))


def test_the_errors_of_predictions_follow_from_the_covariance_of_curve_fit():
    best, matrix = curve_fit(decay, TIMES, DECAY, [1.0, 1.0, 0.0])
    x = {"fitted": jnp.array(best), "count": jnp.array(2), "name": "decay"}
    fun = jaxnc.sum_of_squares(lambda p: decay(TIMES, *p["fitted"]) - DECAY)
    found = jaxnc.covariance(fun, x)

    def predict(p):
        size, rate, _ = p["fitted"]
        curve = decay(TIMES.reshape(5, 6), *p["fitted"])
        return {"curve": curve, "life": p["count"] / rate, "pair": size + 1j * rate}

    fall, sigma = np.exp(-best[1] * TIMES), np.sqrt(np.diag(matrix))
    slopes = np.column_stack([fall, -best[0] * TIMES * fall, np.ones(30)])
    band = np.sqrt(np.sum(slopes @ matrix * slopes, axis=1)).reshape(5, 6)
    under_jit = jax.jit(lambda found: found.standard_errors_of(predict))(found)
    for errors in (found.standard_errors_of(predict), under_jit):
        np.testing.assert_allclose(errors["curve"], band, rtol=1e-5)
        np.testing.assert_allclose(errors["life"], 2 * sigma[1] / best[1] ** 2, rtol=1e-5)
        np.testing.assert_allclose(errors["pair"], sigma[0] + 1j * sigma[1], rtol=1e-5)
    same = found.standard_errors_of(lambda p: p)
    jax.tree.map(np.testing.assert_allclose, same, found.standard_errors)


@pytest.mark.parametrize("fun", [likelihood, SQUARES])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_prediction_may_be_determined_where_the_parameters_are_not(fun, dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        units, (a, b, c) = 10 ** rng.uniform(-6, 6, 5), rng.normal(size=(3, 30)) + 1
        design = (np.column_stack([a, b, a - b, c, a]) * units).astype(dtype)
        errors = of_design(fun, design).standard_errors_of(lambda x, a=design: (a @ x, x[0]))
        leverage = np.sum(np.linalg.qr(np.column_stack([a, b, c]))[0] ** 2, axis=1)
        np.testing.assert_allclose(errors[0], np.sqrt(leverage), rtol=1e-4)
        assert errors[0].dtype == dtype and errors[1] == np.inf


def test_predictions_keep_the_digits_that_the_matrix_loses_and_need_no_forward_mode():
    design = np.vander(np.linspace(100, 101, 30), 5)

    @jax.custom_vjp
    def predict(x):
        return design @ x

    predict.defvjp(lambda x: (predict(x), None), lambda _, u: (u @ design,))
    leverage = np.sum(np.linalg.qr(np.vander(np.linspace(-1, 1, 30), 5))[0] ** 2, axis=1)
    errors = of_design(SQUARES, design).standard_errors_of(predict)
    np.testing.assert_allclose(errors, np.sqrt(leverage), rtol=1e-3)


def test_mistakes_with_bounds_and_functions_are_named():
    with pytest.raises(ValueError, match="x lies outside its bounds"):
        jaxnc.covariance(SQUARES, np.zeros(5), (DESIGN,), bounds=(1, None))
    with pytest.raises(TypeError, match=r"bounds must be a tuple \(lower, upper\)"):
        jaxnc.covariance(SQUARES, np.zeros(5), (DESIGN,), bounds=0)
    found = of_design(SQUARES, DESIGN)
    with pytest.raises(TypeError, match="function must be a function"):
        found.standard_errors_of(TIMES)
    for function in (lambda x: None, lambda x: x > 0):
        with pytest.raises(TypeError, match="must return float or complex arrays"):
            found.standard_errors_of(function)
