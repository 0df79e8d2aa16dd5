"""The units of x, from a few products with a known matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._method import units
from tests.precondition.made_up import site_at

N = 60
CHAIN = np.eye(N) - (np.eye(N, k=1) + np.eye(N, k=-1)) / 3


@jax.jit
def _measured(matrix, grad, allowance):
    def with_stream(stream):
        site = site_at([grad])._replace(stream=stream)
        return units.measured(site, lambda v: [matrix @ v[0]], allowance)

    return jax.vmap(with_stream)(100 * jnp.arange(20, dtype="int32"))


def measured(matrix, grad=None, allowance=1000):
    """Twenty independent measurements."""
    grad = np.ones(N) if grad is None else grad
    return jax.tree.map(np.asarray, _measured(matrix, grad, np.int32(allowance)))


@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_even_units_get_one_scale_from_one_round(size):
    found = measured(size * CHAIN)
    assert not found.uneven.any() and np.all(found.products == 4)
    assert np.all(found.scales[0] == found.scales[0][:, :1])
    assert np.all((size < found.curvatures[0]) & (found.curvatures[0] < 6 * size))


@pytest.mark.parametrize("decades", [2, 8])
@pytest.mark.parametrize("matrix", [np.eye(N), CHAIN], ids=["diagonal", "chain"])
def test_mixed_units_are_evened_out(matrix, decades):
    sizes = np.logspace(-decades, decades, N)
    matrix = matrix * np.outer(sizes, sizes)
    found = measured(matrix)
    (scales,) = found.scales
    rows = np.linalg.norm(scales[:, :, None] * matrix * scales[:, None, :], axis=2)
    assert found.uneven.all() and np.all(found.products <= 20)
    assert np.all(rows.max(axis=1) < 100 * rows.min(axis=1))
    np.testing.assert_allclose(found.curvatures[0], scales**-2)


def test_an_entry_is_left_out_only_if_it_has_neither_curvature_nor_slope():
    curved, sloped = np.arange(N) >= 2, np.arange(N) % 2.0
    found = measured(CHAIN * np.outer(curved, curved), sloped)
    assert not found.uneven.any()
    assert np.all((found.scales[0] > 0) == (np.arange(N) != 0))
    assert np.all((found.curvatures[0] > 0) == curved)


@pytest.mark.parametrize("allowance", [-1, 0, 3, 6])
def test_the_allowance_is_a_hard_cap(allowance):
    found = measured(np.diag(np.logspace(-8, 8, N)), allowance=allowance)
    assert np.all(found.products == max(allowance, 0))
    assert np.all(found.scales[0] == 1) == (allowance < 4)


def test_a_large_identity_is_even():
    assert not units.measured(site_at([jnp.ones(10**6)]), lambda v: v, jnp.int32(100)).uneven
