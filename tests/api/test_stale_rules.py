"""A corrected derivative rule is never served from an earlier call's compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc


def identity_with_slope(slope):
    identity = jax.custom_jvp(lambda t: t)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return identity


@pytest.mark.parametrize("own_product", [False, True])
def test_inverse_hvp_follows_a_corrected_rule_on_its_args(own_product):
    def solution(a, slope):
        identity, ones = identity_with_slope(slope), jnp.ones(2)

        def fun(x, a):
            return identity(a) * x @ x / 2

        hvp = (lambda x, v, a: identity(a) * v) if own_product else "auto"
        return jaxnc.inverse_hvp(fun, ones, ones, (a,), hvp=hvp)[0]

    for slope in (1.0, 3.0):
        np.testing.assert_allclose(jax.grad(solution)(2.0, slope), -slope / 4)
