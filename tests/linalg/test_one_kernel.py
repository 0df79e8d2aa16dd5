"""A wrongly marked program fails to compile, or aborts. So these compile all that may be marked."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy import special

import jaxnc
from jaxnc._linalg import backend, one_kernel
from jaxnc._tracing.walk import equations

pytestmark = pytest.mark.optimised  # the optimisations decide what goes to a library


def fits(function, *arguments):
    return one_kernel.fits(jax.make_jaxpr(function)(*arguments))


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def every_operation(x):
    unary = "acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 expm1"
    unary += " floor lgamma log log1p logistic round rsqrt sign sin sinh sqrt square tan tanh"
    v, z = x[:5], lax.complex(x[:5], x[5:10])
    table, index = x.reshape(63, 65), jnp.argmax(v) + jnp.argmin(v)
    flags = ((v < 0.5) & (v <= 0.4)) | (~(v > 0.2) ^ (v >= 0.1)) | (v == 0) | (v != 1)
    key = jax.random.wrap_key_data(lax.bitcast_convert_type(v[:2].astype("float32"), "uint32"))
    return [
        [getattr(lax, name)(v) for name in unary.split()],
        [lax.acosh(1 + v), lax.atan2(v, -v), v**v, v**3, v % 0.1, special.polygamma(1, v)],
        [jnp.abs(z).max(), (z.conj() / jnp.exp(z)).imag + z.real, lax.clamp(v[0], v, v[1])],
        [flags.all(), flags.any(), jnp.isfinite(v), jnp.minimum(v, 0.3), v.min(), v.prod()],
        [x.sum(), table.sum(0), x.cumsum(), table @ x[:65], x[:63] @ table, x @ x, table.T[0]],
        [lax.reduce_window(x, 0.0, lax.add, (8,), (8,), "VALID"), x[jnp.arange(3) * index]],
        [jnp.pad(v[::-1], 1), jnp.tile(v, 2), jnp.stack(jnp.unstack(v)), jnp.split(v, [2])],
        [x[index], lax.dynamic_update_slice(x, v, [index]), jnp.concatenate([v, jnp.copy(v)])],
        [checkpoint_name(v, "v"), backend.branch(v[0] > 0, lambda: -v, lambda: v)],
        [jax.nn.relu(v), doubled(v), jax.grad(lambda v: v @ jax.checkpoint(jnp.sin)(v))(v)],
        [lax.scan(lambda a, b: (a + b, a), v[0], v), lax.while_loop(jnp.any, jnp.zeros_like, v)],
        [backend.when(v[0] > 0, jnp.sin, v), jax.random.uniform(key, (3,), x.dtype)],
        [jax.checkpoint(jnp.cos)(lax.stop_gradient(v)), jax.grad(lambda v: jnp.tanh(v).sum())(v)],
    ]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_allowed_operation_compiles_as_one_kernel(dtype):
    x = np.random.default_rng(0).uniform(0.1, 0.9, 63 * 65).astype(dtype)
    used = {eqn.primitive.name for eqn in equations(jax.make_jaxpr(every_operation)(x))}
    assert fits(every_operation, x) and one_kernel._PLAIN - used <= {
        "one_minus_square"
    }  # since 0.12
    joined = jax.jit(one_kernel.joined(every_operation))(x)
    chex.assert_trees_all_close(joined, jax.jit(every_operation)(x), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jnp.fft.fft,
        lambda x: x.at[jnp.array([0, 0])].add(1),
        lambda x: x.reshape(8, 8) @ x.reshape(8, 8),
        lambda x: jnp.outer(x, x).sum(),
        lambda x: x.astype("bfloat16") * 2,
        lambda x: lax.fori_loop(
            0, 2, lambda _, x: jnp.linalg.cholesky(jnp.diag(x[:2]))[0, 0] * x, x
        ),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: sum(i * jnp.tile(x, 8) for i in range(500)),
    ],
)
def test_what_needs_a_library_or_is_too_long_does_not_fit(function):
    assert not fits(function, jnp.ones(64))


def test_a_long_formula_in_a_few_numbers_fits_only_where_the_usual_kernels_are_slower():
    def formula(x):
        return sum(lax.slice(x, [i % 32], [i % 32 + 2]) for i in range(2000))

    assert fits(formula, jnp.ones(64)) == (jax.__version_info__ < (0, 11))


def test_ignored_constant_and_empty_arguments_are_harmless():
    table = jnp.arange(3000.0)

    def program(x):
        first = backend.whole(lambda x, table, _: x * table[1], x, table, 2 * x)
        return backend.whole(lambda x, _: x + 1, first, jnp.zeros(0))

    assert jax.jit(program)(2.0) == 3
    assert jax.jit(jax.vmap(program))(jnp.zeros(0)).shape == (0,)


def test_a_batch_of_any_size_and_depth_gives_each_member_its_own_result():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3, 20_000, 40)), rng.normal(size=(40, 3))

    def program(x, y):
        return backend.whole(lambda x, y: jnp.sum(x * y), x, y)

    result = jax.jit(jax.vmap(jax.vmap(program, (0, None)), (0, 1)))(x, y)
    np.testing.assert_allclose(result, np.einsum("ijk,ki->ij", x, y), atol=1e-12)


def test_a_batch_of_small_fits_takes_turns_on_a_cpu_alone():
    inputs = np.random.default_rng(0).normal(size=(50, 4))

    def fit(targets):
        residual = jaxnc.sum_of_squares(lambda p: jnp.tanh(inputs @ p) - targets)
        return jaxnc.minimize(residual, jnp.zeros(4)).x

    traced = jax.jit(jax.vmap(fit)).trace(jnp.zeros((777, 50)))
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "tensor<777x4x4xf64>" in cuda and "xla_cpu_small_call" not in cuda
    assert "tensor<777x4x4xf64>" not in cpu and "xla_cpu_small_call" in cpu
