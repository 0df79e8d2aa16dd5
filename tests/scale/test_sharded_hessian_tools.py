"""The tools that work on flat vectors, for parameters on an explicit mesh of two devices."""

import subprocess
import sys

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
import jaxnc

jax.config.update("jax_num_cpu_devices", 2)
jax.set_mesh(jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Explicit,)))
fun = jaxnc.sum_of_squares(lambda p: (2 * p["w"], p["b"]))
small, large = ({"w": jax.device_put(jnp.ones(n), jax.P("a")), "b": jnp.ones(3)} for n in (8, 2000))

np.testing.assert_allclose(jaxnc.eigenpairs(fun, large, k=4).values, [1, 1, 1, 4], rtol=1e-4)
np.testing.assert_allclose(jaxnc.spectral_density(fun, large, samples=2).trace, 8003, rtol=1e-4)
for loss in (fun, lambda p: fun(p)):
    errors = jaxnc.covariance(loss, small, absolute_sigma=True).standard_errors
    np.testing.assert_allclose(errors["w"], 0.5, rtol=1e-5)
"""


def test_sharded_parameters_give_the_right_answers():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
