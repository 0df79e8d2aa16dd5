"""SciPy's adapter keeps its vectors beside the host. A second CPU device stands for the card."""

import os
import subprocess
import sys

SCRIPT = """
import jax, numpy as np, scipy.optimize
import jaxnc.adapters.scipy

host, card = jax.devices()
jax.config.update("jax_default_device", card)
held, defaults = set(), set()

def fun(x):
    held.update(device for a in jax.live_arrays() if a.size >= 7 for device in a.devices())
    defaults.update(jax.numpy.zeros(()).devices())
    return np.sum((x - 1) ** 2), 2 * (x - 1)

options = {"method": "paper", "key": jax.device_put(jax.random.key(0), card)}
method = jaxnc.adapters.scipy.adaptive
assert scipy.optimize.minimize(fun, np.zeros(7), jac=True, method=method, options=options).success
assert held == {host} and defaults == {card}, (held, defaults)
"""


def test_the_solver_stays_on_the_cpu_and_the_function_keeps_its_default_device():
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    finished = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | settings, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
