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
