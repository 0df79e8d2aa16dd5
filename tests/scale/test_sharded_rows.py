"""A fit whose rows lie on four CPU devices. The number of devices is fixed when JAX starts."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._tracing import jacobian

ANSWER = np.array([2.0, 1.5, 0.5])


def model(x, t):
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.array([1.0, 2.0])


def residual(x, t, y):
    return (jaxnc.data.by_row(model)(x, t) - y).ravel() / 2, 1e-3 * (x - ANSWER)


def fit_on_a_mesh(kind):
    jacobian._CHUNK_ENTRIES = 3 * 2 * 64  # several chunks, of which the last overlaps
    times = np.linspace(0, 3, 404)
    data = times, np.asarray(jax.vmap(model, (None, 0))(ANSWER, times))
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType[kind],))
    args = jax.device_put(data, jax.NamedSharding(mesh, jax.P("rows")))
    args = jax.device_put(np.ones(3), jax.NamedSharding(mesh, jax.P())), *args

    # With no check at the end there is less to compile.
    options = {"gtol": 1e-10, "check_curvature": False}
    fit = jax.jit(lambda x0, *args: jaxnc.least_squares(residual, x0, args, **options))
    compiled = fit.lower(*args).compile()
    result, text = compiled(*args), compiled.as_text()
    assert result.success and result.preconditioner == "gauss-newton"
    assert result.nit <= 10 and result.nhev == 0  # so it was J that led there
    np.testing.assert_allclose(result.x, ANSWER, rtol=1e-9)
    assert "all-reduce" in text and not re.search("all-gather|all-to-all|collective-permute", text)

    if kind == "Explicit":
        with pytest.raises(ValueError, match="x0 is sharded"):
            jaxnc.least_squares(
                jnp.sin, args[1], preconditioner=jaxnc.preconditioners.GaussNewton()
            )


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_sharded_rows_are_fitted_and_never_gathered(kind):
    flags = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0 "
    flags += os.environ.get("XLA_FLAGS", "")
    settings = {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    finished = subprocess.run(
        [sys.executable, __file__, kind], env=os.environ | settings, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr


if __name__ == "__main__":
    fit_on_a_mesh(sys.argv[1])
