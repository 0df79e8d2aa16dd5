"""Products of losses with fractional powers, whose curvature is infinite at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnc
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc.data import mean_loss

DOSES = np.array([0, 0.5, 1, 2, 4, 8])
READINGS = np.where(np.arange(2048) % 8 == 0, 2.0, np.nan)


def compiled_hessian(fun, point, *args):
    layout, x, frozen = Layout.split(point)
    objective, inputs, *_ = stage_objective(fun, layout, x, frozen, args)
    assert objective.hvp_name == "forward"

    def matrix(inputs, x):
        product = objective.hessian(inputs, x)
        return lax.map(lambda v: product([v])[0], jnp.eye(len(x[0]), dtype=x[0].dtype))

    return jax.jit(matrix).lower(inputs, x).compile(), inputs, x


def hessian(fun, point, *args):
    compiled, *operands = compiled_hessian(fun, point, *args)
    return compiled(*operands)


def root_with_gaps(x, t):
    seen = jnp.isfinite(t)[:, None]
    misfit = x**2 - jnp.where(seen, t[:, None], 0) + 1
    return jnp.mean(jnp.where(seen, jnp.sqrt(1 + misfit**2), 0))


@pytest.mark.parametrize("wrap", [mean_loss, jax.checkpoint])
def test_data_that_are_not_finite_reach_the_product_unchanged(wrap):
    found = hessian(wrap(root_with_gaps), np.zeros(3), READINGS)
    np.testing.assert_allclose(found, -(2**0.5) / 24 * np.eye(3))


def test_a_saddle_is_left_though_the_data_have_gaps():
    result = jaxnc.minimize(mean_loss(root_with_gaps), np.zeros(3), (READINGS,))
    assert result.success and result.fun == pytest.approx(0.125)


def test_the_data_set_is_not_copied():
    rows = np.tile(READINGS, 100)
    compiled, *_ = compiled_hessian(mean_loss(root_with_gaps), np.zeros(3), rows)
    assert compiled.memory_analysis().temp_size_in_bytes < rows.nbytes / 4


def hill(p, doses):
    return jnp.mean((p[0] / (1 + (doses / p[1]) ** p[2]) - 1) ** 2)


def on_a_mesh(p, doses):
    mesh = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,))
    specs = {"in_specs": (jax.P(), jax.P("rows")), "out_specs": jax.P()}
    return jax.shard_map(lambda *a: lax.pmean(hill(*a), "rows"), mesh=mesh, **specs)(p, doses)


@pytest.mark.parametrize(
    "fun",
    [hill, mean_loss(hill, 4), lambda p, d: lax.cond(p[0] > 0, hill, hill, p, d), on_a_mesh],
    ids=["plain", "chunks", "branch", "mesh"],
)
def test_a_zero_dose_gives_the_exact_product(fun):
    def reference(p):
        return (5 * hill(p, DOSES[1:]) + (p[0] - 1) ** 2) / 6

    for slope in (1, 1.4, 2):
        point = np.array([5, 2, slope], float)
        expected = jax.jit(jax.hessian(reference))(point)
        np.testing.assert_allclose(hessian(fun, point, DOSES), expected, atol=1e-12)


def test_a_root_behind_a_mask_gives_the_exact_product():
    def fun(x):
        return jnp.sum(jnp.sqrt(jax.nn.relu(x))) ** 2 + jnp.sum(jax.nn.relu(x) ** 0.5) ** 2

    expected = [[0, 0, 0], [0, -2, 0.5], [0, 0.5, -1 / 8]]
    np.testing.assert_allclose(hessian(fun, np.array([-1.0, 1, 4])), expected, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_curvature_keeps_its_sign(sign):
    found = hessian(lambda x: jnp.sum(x**2 + sign * jnp.abs(x) ** 1.5), np.zeros(1))
    assert 100 < sign * found < np.inf


def test_the_tails_of_a_complex_wave_do_not_overflow():
    def fun(p, square):
        return jnp.sum(square(p[0] * jnp.exp((1j - p[1]) * jnp.linspace(0, 120, 2000))))

    with jax.enable_x64(False):
        point = np.float32([2, 1])
        found = hessian(lambda p: fun(p, lambda z: jnp.abs(z) ** 2), point)
        expected = jax.hessian(fun)(point, lambda z: z.real**2 + z.imag**2)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_complex_zero_has_a_finite_product():
    found = hessian(lambda z: jnp.sum(jnp.abs(z) ** 4 + jnp.abs(z - 1) ** 2), np.zeros(1, complex))
    np.testing.assert_allclose(found, 2 * np.eye(2), atol=1e-12)
