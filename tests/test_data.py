import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc.data import mean_loss


def loss(x, batch, ridge):
    prediction = jnp.tanh(batch["inputs"] @ x["hidden"]) @ x["output"]
    # The logarithm makes a row of zeros, as padding would be, infinite.
    errors = (prediction - jnp.log(batch["targets"])) ** 2
    return jnp.mean(errors) + ridge * jnp.sum(x["hidden"] ** 2)


def arguments(rows, make):
    x = {"hidden": make((20, 32)), "output": make((32,))}
    return x, {"inputs": make((rows, 20)), "targets": make((rows,))}, make(())


def random_arguments(rows):
    rng = np.random.default_rng(0)
    return arguments(rows, lambda shape: rng.uniform(0.01, 0.3, shape))


# Each way in which the solver, or the derivative of its solution, differentiates an objective.


def value_and_gradient(fun, x, *args):
    return jax.value_and_grad(fun)(x, *args)


def linearised_products(fun, x, *args):
    _, product = jax.linearize(lambda y: jax.grad(fun)(y, *args), x)
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, product(c[1])), (0, x))[1]


def forward_product(fun, x, *args):
    return jax.jvp(lambda y: jax.grad(fun)(y, *args), (x,), (x,))


def reverse_product(fun, x, *args):
    return jax.vjp(lambda y: jax.grad(fun)(y, *args), x)[1](x)


def forward_in_the_data(fun, x, *args):
    return jax.jvp(lambda *args: jax.grad(fun)(x, *args), args, args)


def reverse_in_the_data(fun, x, *args):
    return jax.vjp(lambda *args: jax.grad(fun)(x, *args), *args)[1](x)


each_derivative = pytest.mark.parametrize(
    "derivative",
    [
        value_and_gradient,
        linearised_products,
        forward_product,
        reverse_product,
        forward_in_the_data,
        reverse_in_the_data,
    ],
)


@each_derivative
def test_derivatives_are_exact_with_an_uneven_last_chunk(derivative):
    run, inputs = jax.jit(derivative, static_argnums=0), random_arguments(23)
    chunked = run(mean_loss(loss, chunk_size=5), *inputs)
    chex.assert_tree_all_finite(chunked)
    chex.assert_trees_all_close(chunked, run(loss, *inputs), rtol=1e-10)


@each_derivative
def test_the_work_space_is_small_and_does_not_grow_with_the_rows(derivative):
    def work_space(fun, rows):
        shapes = arguments(rows, lambda shape: jax.ShapeDtypeStruct(shape, float))
        compiled = jax.jit(derivative, static_argnums=0).lower(fun, *shapes).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    chunked = mean_loss(loss, chunk_size=1000)
    small, large = work_space(chunked, 100_300), work_space(chunked, 1_000_300)
    assert small < work_space(loss, 100_300) / 10
    assert large - small <= 16 * 900  # the 900 more chunks add only their int32 starts


@pytest.mark.parametrize("chunk_size", [1, 4, 5, 11, 12, 100])
def test_every_row_counts_once_and_no_batch_is_too_large(chunk_size):
    def membership(x, rows):
        assert len(rows) <= chunk_size
        return jnp.mean(x[rows])

    weights = jax.jit(jax.grad(mean_loss(membership, chunk_size)))(np.zeros(12), np.arange(12))
    np.testing.assert_allclose(weights, 1 / 12, rtol=1e-14)


def test_closed_over_arrays_and_static_leaves_under_vmap():
    rows = np.linspace(0, 1, 7)

    def objective(scale):
        def scaled(x, batch, power):
            return jnp.mean(x["activation"](scale * x["weight"] * batch) ** int(power))

        return mean_loss(scaled, chunk_size=3)({"activation": jnp.exp, "weight": 0.5}, rows, 2)

    scales = np.array([1.0, 2.0])
    expected = [np.mean(rows * np.exp(scale * rows)) for scale in scales]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(objective)))(scales), expected)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_low_precision_is_kept_and_many_chunks_add_up(dtype):
    fun = mean_loss(lambda x, batch: jnp.mean(x * batch), chunk_size=4)
    value = jax.jit(fun)(dtype(2), jnp.ones(4002, dtype))
    assert value.dtype == dtype
    assert float(value) == pytest.approx(2, rel=1e-6)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import AxisType
from jaxnc.data import mean_loss

def loss(x, rows):
    return jnp.mean(jnp.tanh(rows @ x) ** 2)

def derivatives(fun, x, rows):
    gradient, product = jax.linearize(lambda y: jax.grad(fun)(y, rows), x)
    return fun(x, rows), gradient, product(x)

run = jax.jit(derivatives, static_argnums=0)
x, rows = np.array([0.3, -0.2]), np.random.default_rng(0).normal(size=(108, 2))
expected = np.hstack(run(loss, x, rows))
for devices, axis_type in [(4, AxisType.Auto), (2, AxisType.Explicit)]:
    mesh = jax.make_mesh((devices,), ("rows",), (axis_type,))
    shardings = jax.NamedSharding(mesh, jax.P()), jax.NamedSharding(mesh, jax.P("rows"))
    inputs = jax.device_put((x, rows), shardings)
    compiled = run.lower(mean_loss(loss, chunk_size=22), *inputs).compile()
    np.testing.assert_allclose(np.hstack(compiled(*inputs)), expected, rtol=1e-12)
    np.testing.assert_allclose(mean_loss(loss, chunk_size=22)(*inputs), expected[0], rtol=1e-12)
    program = compiled.as_text()
    assert "all-reduce" in program
    assert not any(move in program for move in ["all-gather", "all-to-all", "collective-permute"])
"""


def test_sharded_rows_stay_on_their_devices():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED], env=os.environ | settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ({"a": np.ones(5), "b": np.ones((4, 5))}, r"\['a'\]` has 5, `dataset\['b'\]` has 4"),
        ((np.ones(5), 2.0), r"`dataset\[1\]` has no rows"),
        (np.ones(()), "`dataset` has no rows"),
        (np.ones((0, 3)), "`dataset` is empty"),
        ({}, "`dataset` is empty"),
    ],
)
def test_a_bad_data_set_is_refused(dataset, message):
    with pytest.raises(ValueError, match=message):
        mean_loss(lambda x, batch: x, chunk_size=2)(1.0, dataset)


@pytest.mark.parametrize(
    ("chunk_size", "error"), [(0, ValueError), (1e3, TypeError), (True, TypeError)]
)
def test_a_bad_chunk_size_is_refused(chunk_size, error):
    with pytest.raises(error, match="`chunk_size` must be"):
        mean_loss(loss, chunk_size=chunk_size)


def test_a_loss_that_is_no_function_is_refused():
    with pytest.raises(TypeError, match="`loss` must be a function"):
        mean_loss(np.ones(3))


@pytest.mark.parametrize("chunk_size", [4, 8])
@pytest.mark.parametrize(
    ("bad_loss", "found"),
    [
        (lambda x, batch: x * batch, "shape"),
        (lambda x, batch: (jnp.mean(batch), x), "tuple"),
        (lambda x, batch: 1j * jnp.mean(batch), "complex"),
    ],
)
def test_a_loss_that_is_no_real_scalar_is_refused(bad_loss, found, chunk_size):
    with pytest.raises(ValueError, match=f"`loss` must return a real scalar.*{found}"):
        mean_loss(bad_loss, chunk_size)(1.0, np.ones(8))
