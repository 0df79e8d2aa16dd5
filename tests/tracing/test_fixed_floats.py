"""Release 0.3 kept a Python float beside arrays fixed, and what it stored goes on so."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import checkpoint

X0 = {"w": jnp.zeros(2), "b": 0.5}


def loss(x):
    return jnp.sum(jnp.cosh(x["w"] - x["b"] - jnp.arange(2))) + (x["b"] - 3) ** 2


def stored_leaves():
    """Those of `solver.step(solver.init(X0))`, as that release wrote them."""
    with np.load(Path(__file__).with_name("fixed-float.npz")) as file:
        return list(file.values())


def test_a_stored_run_resumes_with_its_float_fixed(tmp_path):
    solver = jaxnc.Solver(loss)
    like = solver.init(X0)
    checkpoint.save(tmp_path, checkpoint.migrate(stored_leaves(), like))
    for fresh in (like, jax.eval_shape(lambda: solver.init(X0))):
        state = checkpoint.restore(tmp_path, fresh)
        assert solver.result(state).nit == 1
        result = solver.result(solver.run(state))
        assert result.success and result.x["b"] == 0.5
        np.testing.assert_allclose(result.x["w"], [0.5, 1.5], atol=1e-6)


def test_a_new_run_keeps_its_float_as_a_parameter():
    state = jaxnc.Solver(loss).init(X0)
    assert isinstance(checkpoint.migrate(jax.tree.leaves(state), state).x["b"], jax.Array)


def test_an_array_is_not_taken_for_such_a_float():
    like = jaxnc.Solver(loss).init(X0 | {"b": jnp.array(0.5)})
    with pytest.raises(ValueError, match="made with parameters"):
        checkpoint.migrate(stored_leaves(), like)
