"""Derivatives of the solution against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxnc

C = np.array([0.5, 2.0, 3.0])


def exponential(x, c):
    """Least at log c, where its value is sum(c − c log c)."""
    return jnp.sum(jnp.exp(x) - c * x)


def solve(c, **keywords):
    return jaxnc.minimize(exponential, jnp.zeros(3, c.dtype), (c,), gtol=1e-10, **keywords)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_every_field_of_a_ridge_regression(jacobian):
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(6, 3)), rng.normal(size=6)

    def loss(w, y, penalty):
        residual = a @ w - y
        aux = {"fit": penalty * residual, "positive": jnp.sum(w > 0), "name": "ridge"}
        return residual @ residual + penalty * w @ w, aux

    def ours(y, penalty, w0):
        result = jaxnc.minimize(
            lambda w, y: loss(w, y, penalty), w0, (y,), has_aux=True, history=True, max_steps=20
        )
        solution = result.x, result.fun, result.aux["fit"], result.jac, result.grad_norm
        return solution, (result.min_curvature, result.history.fun)

    def closed_form(y, penalty, w0):
        w = jnp.linalg.solve(a.T @ a + penalty * jnp.eye(3), a.T @ y)
        value, aux = loss(w, y, penalty)
        return w, value, aux["fit"], jnp.zeros(3), 0.0

    point = y, 0.7, np.ones(3)
    found, incidental = jax.jit(jacobian(ours, (0, 1, 2)))(*point)
    expected = jax.jit(jacobian(closed_form, (0, 1, 2)))(*point)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, expected)
    assert all(np.isnan(by_penalty).all() for _, by_penalty, _ in incidental)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_inside_a_scan(outer):
    def both(c):
        results = jax.lax.map(lambda scale: solve(scale * c), jnp.array([1.0, 2.0]))
        return jnp.stack([results.x.sum(), results.fun.sum()])

    found = jax.jit(outer(jax.jacrev(both)))(C)
    assert_allclose(found, [np.diag(-2 / C**2), np.diag(-3 / C)], atol=1e-8)


def test_eager_derivatives_compile_once_and_keep_the_callback(caplog):
    steps = []
    gradient = jax.grad(lambda c: solve(c, callback=lambda record: steps.append(record)).x.sum())
    assert_allclose(gradient(C), 1 / C)
    assert steps
    with jax.log_compiles():
        assert_allclose(gradient(2 * C), 0.5 / C)
    assert "Compiling" not in caplog.text


def test_the_value_needs_no_linear_solve():
    def loops(function):
        return jax.jit(function).lower(C).as_text().count("stablehlo.while")

    plain = loops(lambda c: solve(c).fun)
    assert loops(jax.grad(lambda c: solve(c).fun)) == plain
    assert loops(jax.jacfwd(lambda c: solve(c).fun)) == plain
    assert loops(jax.grad(lambda c: solve(c).x[0])) > plain


def test_a_singular_hessian_spoils_only_what_it_leaves_undetermined():
    def outputs(t):
        result = jaxnc.minimize(lambda x: (x.sum() - t) ** 2 + t**3, jnp.zeros(2))
        return jnp.stack([result.fun, result.x.sum(), result.x[0]])

    assert_allclose(jax.jit(jax.jacrev(outputs))(2.0), [12, 1, np.nan])


@pytest.mark.parametrize(
    ("jacobian", "dtype", "miss", "atol"),
    [(jax.jacrev, "float64", 1e-5, 1e-4), (jax.jacfwd, "float32", 1e-5, 1e-3)],
)
def test_what_a_curved_valley_shares_has_a_derivative_beside_its_bottom(
    jacobian, dtype, miss, atol
):
    """A rigid motion whose quaternion may have any length, against Kabsch's closed form."""
    point = np.array([0.3, -1, 2], dtype)

    def moved(p, points):
        q = p[:4] / jnp.linalg.norm(p[:4])
        turn = 2 * jnp.cross(q[1:], points)
        return points + q[0] * turn + jnp.cross(q[1:], turn) + p[4:]

    def ours(weights, a, b, start):
        def loss(p):
            return jnp.sum(weights[:, None] * (moved(p, a) - b) ** 2)

        # The run ends at its start, so the test sets how much gradient is left.
        result = jaxnc.minimize(loss, start, gtol=1.0, check_curvature=False, method="paper")
        return moved(result.x, point)

    def kabsch(weights, a, b):
        from_, to = (weights @ points / weights.sum() for points in (a, b))
        turn = Rotation.align_vectors(b - to, a - from_, weights)[0]
        best = np.r_[np.roll(turn.as_quat(), 1), to - turn.apply(from_)]
        return turn.apply(point - from_) + to, best

    derivative = jax.jit(jacobian(ours))
    for seed in range(12):
        rng = np.random.default_rng(seed)
        weights, a = rng.uniform(0.5, 2, 12), rng.normal(size=(12, 3))
        turn = Rotation.from_rotvec(seed % 2 * rng.normal(size=3))
        b = turn.apply(a) + 1 + 0.1 * rng.normal(size=(12, 3))
        ends = [[kabsch(weights + h, a, b)[0] for h in (e, -e)] for e in 1e-4 * np.eye(12)]
        expected = np.array([ahead - behind for ahead, behind in ends]).T / 2e-4
        start = kabsch(weights, a, b)[1] + miss * 0.03 ** (seed % 3) * rng.normal(size=7)
        found = derivative(*(array.astype(dtype) for array in (weights, a, b, start)))
        assert_allclose(found, expected, atol=atol)


def test_a_vanishing_hessian_gives_nan_for_x_alone():
    def outputs(t):
        result = jaxnc.minimize(lambda x: (x - t) ** 4 + 3 * t, 0.0)
        return result.fun, result.x

    assert_allclose(jax.jit(jax.jacfwd(outputs))(0.0), [3, np.nan])


def test_failed_members_get_nan_and_spoil_no_other():
    def outputs(c, x0, max_cost):
        result = jaxnc.minimize(exponential, x0, (c,), max_cost=max_cost)
        return jnp.stack([result.x.sum(), result.fun, result.grad_norm]), result.status

    def batch(c):
        starts = jnp.zeros((3, 3)).at[2].set(jnp.nan)
        return jax.vmap(outputs, (None, 0, 0))(c, starts, jnp.array([1e4, 2, 1e4]))

    found, status = jax.jit(jax.jacrev(batch, has_aux=True))(C)
    assert_array_equal(status, [0, jaxnc.Status.MAX_COST, jaxnc.Status.NOT_FINITE])
    assert_allclose(found[0], [1 / C, -np.log(C), 0 * C], atol=1e-7)
    assert np.isnan(found[1:]).all()


def test_vmap_of_grad_in_float32_with_every_option_traced():
    def total(c, gtol, key):
        result = jaxnc.minimize(
            exponential,
            jnp.log(c) + 1,
            (c,),
            gtol=gtol * c[0],
            key=key,
            hvp=lambda x, v, _: 1.1 * c * v,  # only an approximation
            preconditioner=lambda x, v, _: v / c,
        )
        return result.x.sum()

    with jax.enable_x64(False):
        cs, keys = np.float32([C, 2 * C]), jax.random.split(jax.random.key(0))
        found = jax.jit(jax.vmap(jax.grad(total), (0, None, 0)))(cs, 1e-5, keys)
    assert found.dtype == np.float32
    assert_allclose(found, 1 / cs, rtol=1e-4)


@pytest.mark.parametrize(
    ("n", "span", "bounded", "jacobian"),
    [(8, 1e4, False, jax.jacrev), (8, 1e8, True, jax.jacfwd), (150, 1e6, True, jax.jacrev)],
)
def test_units_do_not_matter_in_float32(n, span, bounded, jacobian):
    rng, units = np.random.default_rng(0), np.geomspace(1, span, n) / span**0.5
    design, signs = rng.normal(size=(3 * n, n)), np.where(np.arange(n) % 4 == 1, -1, 1)
    y, change = design @ signs, rng.normal(size=3 * n)

    def solution(t, a, y, change):
        def loss(w):
            return jnp.sum((a @ w - y - t * change) ** 2)

        result = jaxnc.minimize(loss, jnp.zeros(n), bounds=(0.0, None) if bounded else None)
        return result.x @ a.T @ change / n, result.x

    with jax.enable_x64(False):
        data = map(np.float32, (0, design * units, y, change))
        found, w = map(np.asarray, jax.jit(jacobian(solution, has_aux=True))(*data))
    free = design[:, w != 0]
    assert (free.shape[1] < n) == bounded
    assert_allclose(found, change @ free @ np.linalg.lstsq(free, change)[0] / n, rtol=1e-4)


def test_complex_pytrees_over_a_chunked_data_set():
    def loss(p, rows, scale):
        return jnp.mean(abs(scale * p["z"] - rows) ** 2) + (p["w"] - p["n"] * scale.imag) ** 2

    def summary(p, value):
        return (p["z"] * (1 + 2j)).real + p["w"] + value

    def ours(rows, scale):
        x0 = {"z": jnp.array(0j), "w": jnp.array(0.0), "n": jnp.array(3)}
        result = jaxnc.minimize(jaxnc.data.mean_loss(loss, chunk_size=2), x0, (rows, scale))
        return summary(result.x, result.fun)

    def closed_form(rows, scale):
        p = {"z": rows.mean() / scale, "w": 3 * scale.imag, "n": 3}
        return summary(p, loss(p, rows, scale))

    point = np.array([1 + 2j, -1j, 3, 2 - 1j, 0.5j]), 1 - 0.5j
    found, expected = (jax.jit(jax.grad(f, (0, 1)))(*point) for f in (ours, closed_form))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, expected)


@jax.custom_vjp
def recursive_exp(x):
    return jnp.exp(x)


recursive_exp.defvjp(lambda x: (recursive_exp(x),) * 2, lambda y, weight: (y * weight,))


@jax.custom_vjp
def on_host(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


on_host.defvjp(lambda x: (on_host.fun(x),) * 2, lambda y, weight: (y * weight,))


@jax.custom_vjp
def by_a_loop(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), (0, jnp.exp(x / 4))
    )[1]


by_a_loop.defvjp(lambda x: (by_a_loop.fun(x),) * 2, lambda y, weight: (y * weight,))


@pytest.mark.parametrize(
    ("exp", "hvp", "mode"),
    [
        (recursive_exp, lambda x, v, c: 2 * (c * jnp.exp(c * x)) ** 2 * v, "user"),
        (recursive_exp, "auto", "reverse"),
        (by_a_loop, "auto", "forward"),
        (on_host, "auto", "finite-difference"),
    ],
)
def test_losses_with_no_forward_mode(exp, hvp, mode):
    def loss(x, c):
        y = exp(c * x)
        return (y - 2) ** 2 + c**2, c * y

    def outputs(c):
        result = jaxnc.minimize(loss, 0.3, (c,), has_aux=True, hvp=hvp, gtol=1e-8)
        assert result.hvp == mode
        return result.x + 10 * result.fun + 100 * result.aux

    cs = np.array([1.5, 2.0])
    found = jax.jit(jax.grad(lambda cs: jax.vmap(outputs)(cs).sum()))(cs)
    assert_allclose(found - 20 * cs - 200, -np.log(2) / cs**2, rtol=1e-5)


def test_diffrax_with_its_default_adjoint():
    def rate_that_doubles(c):
        def loss(x):
            term = diffrax.ODETerm(lambda t, y, _: c * x * y)
            y = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0, max_steps=4).ys[0]
            return (y - 2) ** 2

        return jaxnc.minimize(loss, 0.3).x

    assert_allclose(jax.jit(jax.grad(rate_that_doubles))(2.0), 1 - 2**0.25, rtol=1e-6)


def test_a_rule_that_closes_over_a_tracer_is_refused():
    def slope(scale, c):
        square = jax.custom_vjp(lambda x: x**2)
        square.defvjp(lambda x: (x**2, x), lambda x, weight: (scale * x * weight,))
        return jax.grad(lambda c: jaxnc.minimize(lambda x: square(x - c), 0.0).x)(c)

    with pytest.raises(TypeError, match="Pass that value to the rule as an argument"):
        jax.eval_shape(slope, 2.0, 1.0)


def test_the_solvers_steps_refuse_a_derivative_that_would_be_wrong():
    solver = jaxnc.Solver(lambda x, c: jnp.exp(x) - c * x)

    def solution(c):
        return solver.run(solver.init(np.log(2.0), (c,)), (c,)).x

    with pytest.raises(TypeError, match="no derivatives"):
        jax.jvp(solution, (2.0,), (1.0,))


@pytest.mark.parametrize("of_x_too", [False, True], ids=["args", "x and args"])
def test_a_corrected_rule_gives_its_own_derivative(of_x_too):
    def with_slope(slope):
        triple = jax.custom_jvp(lambda c: 3 * c)
        triple.defjvp(lambda c, t: (triple(*c), slope * t[0]))
        return lambda x, c: ((triple(x) / 3 if of_x_too else x) - triple(c)) ** 2

    def solution(slope, c):
        return jaxnc.minimize(with_slope(slope), 0.0, (c,), method="paper").x

    jax.eval_shape(jax.grad(lambda c: solution(1.0, c)), 2.0)
    assert_allclose(jax.jit(jax.grad(lambda c: solution(3.0, c)))(2.0), 3)


def test_a_solution_on_an_explicit_mesh_has_a_derivative_with_its_sharding():
    def total(c):
        return jaxnc.minimize(exponential, 0 * c, (c,)).x.sum()

    with jax.set_mesh(jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Explicit,))):
        found = jax.eval_shape(jax.grad(total), jax.device_put(C, jax.P("x")))
    assert found.sharding.spec == jax.P("x")
