import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import branch, pack, together, when, whole


@pytest.mark.parametrize("real", ["float32", "float64"])
def test_a_packed_record_opens_as_it_was(real):
    limits = np.finfo(real)
    record = {
        "reals": [jnp.asarray(v, real) for v in (np.nan, -np.inf, limits.max, limits.tiny, 1 / 3)],
        "counts": [jnp.int32(v) for v in (2**31 - 1, -(2**31), *range(70))],
        "others": (jnp.bool_(True), jnp.uint32(2**32 - 1), jnp.float32(0.1), jnp.ones(3), None),
    }
    opened = jax.jit(together)(record)
    chex.assert_trees_all_equal(opened, record)
    chex.assert_trees_all_equal_shapes_and_dtypes(opened, record)
    assert len(pack(record).stacks) == 2


@pytest.mark.parametrize("shape", [(), (32,), (33,), (7, 9), (1024,), (1057,), (63, 65), (4096,)])
def test_reductions_miss_no_entry_at_any_size(shape):
    rng = np.random.default_rng(0)
    x, y = ([rng.normal(size=shape), rng.normal(size=40)] for _ in range(2))
    assert jax.jit(vectors.dot)(x, y) == pytest.approx(np.sum(x[0] * y[0]) + x[1] @ y[1], rel=1e-12)
    x[0].flat[-1] = -99
    assert jax.jit(vectors.largest)(x) == 99


def test_a_skipped_update_does_no_work_even_if_it_ignores_the_carry():
    calls = []

    def costly(x):
        calls.append(x)
        return x + 1

    def program(condition, x):
        def update(_):
            return jax.pure_callback(
                costly, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
            )

        return when(condition, update, -x)

    batch, x = jax.jit(jax.vmap(program)), np.arange(2.0)
    assert list(batch(np.array([False, False]), x)) == [0, -1] and not calls
    assert list(batch(np.array([False, True]), x)) == [0, 2] and len(calls) == 1


@pytest.mark.parametrize("nested", [False, True])
def test_a_batch_skips_a_branch_that_no_member_takes_and_copies_no_shared_data(nested):
    calls, data = [], np.arange(7.0)

    def program(condition, x, data):
        def update():
            jax.debug.callback(lambda: calls.append(1))
            return x + jnp.sum(data)

        return branch(condition, update, lambda: x)

    batch = jax.vmap(program, (0, 0, None))
    batch = jax.jit(jax.vmap(batch, (0, 0, None)) if nested else batch)
    x = np.arange(6.0).reshape(2, 3) if nested else np.arange(3.0)
    np.testing.assert_array_equal(batch(x < 0, x, data), x)
    assert not calls
    np.testing.assert_array_equal(batch(x == 1, x, data), np.where(x == 1, 22, x))
    assert len(calls) == 1 and "3,7]" not in str(jax.make_jaxpr(batch)(x < 0, x, data))


def test_a_whole_program_returns_each_scalar_as_it_is():
    def program(x):
        return {"sorted": jnp.sort(x), "n": jnp.int32(2**31 - 1), "yes": x[0] > 0, "nan": x[1]}

    x = jnp.array([1.5, jnp.nan, -jnp.inf], "float32")
    result = jax.jit(lambda x: whole(program, x))(x)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), result, program(x))


SHARDED_ROWS = """
import jax, jax.numpy as jnp, jaxnc
rows = jax.device_put(jnp.ones((8, 3)), jax.NamedSharding(jax.make_mesh((2,), ("r",)), jax.P("r")))
fun = jaxnc.data.mean_loss(lambda x, rows: jnp.mean((rows - x) ** 2), 2, sampled=True)
solver = jaxnc.Solver(fun)
assert solver.result(solver.init(jnp.zeros(3), (rows,))).fun == 1
"""


def test_a_shared_function_can_be_partitioned():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED_ROWS], env=environment, check=True)
