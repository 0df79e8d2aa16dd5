import jax
import numpy as np
import pytest

from jaxnc._linalg import damped


def inverse_of(matrix, damping):
    if matrix.shape[0] < matrix.shape[1]:
        return damped.from_wide(matrix, damping)
    return damped.from_gram(damped.gram(matrix), damping)


@jax.jit
def whole(matrix, damping):
    inverse = inverse_of(matrix, damping)
    return jax.vmap(inverse.times)(np.eye(len(damping), dtype=matrix.dtype)), inverse.damping


SHAPES = [(9, 4), (30, 12), (60, 40), (7, 40)]


@pytest.mark.parametrize("shape", SHAPES)
def test_it_inverts_in_any_units(shape):
    rng = np.random.default_rng(0)
    matrix, damping = rng.normal(size=shape), rng.uniform(0.01, 1, shape[1])
    units = 10.0 ** rng.uniform(-30, 30, shape[1])
    found = whole(matrix * units, damping * units**2)[0] * units * units[:, None]
    expected = np.linalg.inv(matrix.T @ matrix + np.diag(damping))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_in_single_precision_a_singular_jacobian_still_gives_a_step_that_fits(shape):
    rng = np.random.default_rng(1)
    matrix = (rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))).astype("float32")
    inverse, raised = whole(matrix, np.full(shape[1], 1e-30, "float32"))
    assert np.all(raised > 1e-30)
    target = matrix @ rng.normal(size=shape[1])
    step = np.asarray(inverse, float) @ (matrix.T @ target)
    assert np.linalg.norm(matrix @ step - target) < np.linalg.norm(target) / 2
