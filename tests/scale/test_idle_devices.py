"""A device that holds none of a run's arrays changes nothing in the run."""

import hashlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxnc
from jaxnc._tracing import jacobian


def describe_runs():
    """Print the preconditioner and a digest of the lowered loop. Equal programs give equal bits."""
    jacobian._CHUNK_ENTRIES = 1

    def describe(fun, x0, data):
        job, state = jaxnc.Solver(fun)._start(x0, (data,))

        def lowered(*arguments):
            program = jax.jit(lambda it, given: job._replace(given=given).advance(it))
            return program.lower(state._iterate, job.given).as_text()

        text = job._call(lowered, state._iterate)
        print(type(job.plan.preconditioner).__name__, hashlib.sha256(text.encode()).hexdigest())

    def layer(weights, rows):
        return jnp.mean(jnp.tanh(rows @ weights))

    decay = jaxnc.data.by_row(lambda x, t: x[0] * jnp.exp(-x[1] * t) - 1)
    describe(jaxnc.data.mean_loss(layer), np.zeros((256, 256)), np.ones((4096, 256)))
    describe(jaxnc.sum_of_squares(decay), np.ones(2), np.ones(40))


def test_idle_devices_change_neither_the_choice_nor_the_program():
    def described(devices):
        settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        finished = subprocess.run(
            [sys.executable, __file__], env=os.environ | settings, capture_output=True, text=True
        )
        assert finished.returncode == 0, finished.stderr
        return finished.stdout.split()

    alone = described(1)
    assert alone[::2] == ["Kronecker", "GaussNewton"]
    assert described(4) == alone


if __name__ == "__main__":
    describe_runs()
