import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import pack, together, when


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
