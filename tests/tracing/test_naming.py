import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc

X0, T = {"rate": jnp.ones(()), "name": "decay"}, jnp.arange(4.0)


def decay(params, times):
    return jnp.mean(np.exp(params["rate"] * times))


def branching(params, times):
    return params["rate"] if times[0] > 0 else -params["rate"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxnc.minimize(decay, X0, (T,)),
        lambda: jax.jit(lambda t: jaxnc.minimize(decay, X0, (t,)))(T),
        lambda: jaxnc.least_squares(decay, X0, (T,)),
        lambda: jaxnc.minimize(jaxnc.data.mean_loss(decay, 2), X0, (T,)),
        lambda: jaxnc.covariance(decay, X0, (T,)),
    ],
)
def test_numpy_on_a_traced_value_names_the_users_function_and_parameter(call):
    with pytest.raises(jax.errors.TracerArrayConversionError) as caught:
        call()
    assert f"function decay at {__file__}" in str(caught.value)
    assert "params['rate']" in str(caught.value)
    assert "staging.py" not in str(caught.value)


def test_a_branch_on_a_traced_value_names_them_too():
    with pytest.raises(jax.errors.TracerBoolConversionError, match=r"branching.*argument times"):
        jaxnc.minimize(branching, X0, (T,))
