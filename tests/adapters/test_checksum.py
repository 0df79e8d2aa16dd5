import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._tracing.staging import stage
from jaxnc.adapters._checksum import checksum


def checksum_of(function, *data):
    trace = stage(lambda data, x: [function(x, *data)], list(data), jnp.ones(2))
    return checksum(trace.program, trace.inputs)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.array([[1.0, 2], [3, 4]]), np.array([[1.0, 3], [2, 4]])),
        (np.float64(1), np.nextafter(1, 2)),
        (np.array([1 + 2j]), np.array([1 - 2j])),
        (np.array([True, False]), np.array([False, True])),
        (jax.random.key(0), jax.random.key(1)),
    ],
)
def test_data_is_told_apart_with_or_without_jit(one, other):
    def of(data):
        return checksum_of(lambda x, _: jnp.sum(x), data)

    assert of(one) == jax.jit(of)(one) != of(other)


def test_operations_and_inner_closures_are_told_apart():
    def inner(centre):
        shifted = jax.jit(lambda x: jnp.sum(x - centre))
        return lambda x: jax.lax.cond(x[0] > 0, shifted, jnp.sum, x)

    functions = [lambda x: x[0] + 0.1, lambda x: x[0] + 0.2, lambda x: x[1] + 0.1]
    functions += [inner(jnp.ones(2)), inner(jnp.zeros(2))]
    assert len({int(checksum_of(function)) for function in functions}) == len(functions)
    assert checksum_of(inner(jnp.ones(2))) == checksum_of(inner(jnp.ones(2)))


def test_the_settings_of_a_trace_are_told_apart():
    def under(partitionable):
        with jax.threefry_partitionable(partitionable):
            return checksum_of(lambda x: x @ jax.random.normal(jax.random.key(0), (2,)))

    assert under(True) == under(True) != under(False)


def test_arrays_that_jax_writes_into_the_code_are_told_apart():
    # JAX reads this setting when it is imported.
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, __file__], env=environment, check=True, timeout=300)


if __name__ == "__main__":

    def closed_over(data):
        return checksum_of(lambda x: jnp.sum(x * data))

    def in_a_branch(data):
        return checksum_of(lambda x: jax.lax.cond(x[0] > 0, lambda x: x @ data, jnp.sum, x))

    for of in (closed_over, in_a_branch):
        for convert in (np.float32, jnp.asarray):
            one, other = convert([1.0, 2.0]), convert([2.0, 1.0])
            assert of(one) != of(other)
    assert jax.jit(partial(closed_over, one))() != jax.jit(partial(closed_over, other))()
