"""`spectral_density` against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc

N = 1100  # too many for the exact answer


def reflected(x, eigenvalues, mirrors):
    """A quadratic with these eigenvalues, whose Hessian is far from diagonal."""
    turned = (mirrors @ x.reshape(len(mirrors), -1)).ravel()
    return jnp.sum(eigenvalues * turned**2) / 2


def density_of(eigenvalues, **keywords):
    dtype = eigenvalues.dtype
    mirrors = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0].astype(dtype)
    x = np.zeros(len(eigenvalues), dtype)
    return jaxnc.spectral_density(reflected, x, (eigenvalues, mirrors), **keywords)


SPECTRA = {
    "indefinite": np.linspace(-3, 7, N),
    "outliers": np.concatenate([np.linspace(-1, 2, N - 3), [30, 100, 1000]]),
    "three values": np.repeat([-1.0, 0.0, 2.0], [200, 500, 400]),
    "semidefinite": np.concatenate([np.zeros(N - 50), np.geomspace(1e-3, 1, 50)]),
    "crowded at zero": np.linspace(-0.5, 1, N) ** 9,
    "tiny": 1e-25 * np.linspace(-3, 7, N),
    "zero": np.zeros(N),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_estimates_lie_within_their_errors(name, dtype):
    eigenvalues = SPECTRA[name]
    found = density_of(eigenvalues.astype(dtype))
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(dtype)}
    nodes, weights, top = np.float64(found.nodes), np.float64(found.weights), eigenvalues.max()
    assert nodes.shape == weights.shape == (1600,)
    assert (np.diff(nodes) >= 0).all() and (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(), 1, rtol=1e-5)
    np.testing.assert_allclose(nodes[[0, -1]], eigenvalues[[0, -1]], atol=1e-3 * top)
    assert abs(found.trace - eigenvalues.sum()) <= 4 * found.trace_error
    assert found.trace_error <= np.sqrt(2 / 16) * 1.5 * np.linalg.norm(eigenvalues)
    assert abs(found.negative_share - np.mean(eigenvalues < 0)) <= 3 * found.negative_share_error
    if name not in ("crowded at zero", "semidefinite"):  # 100 steps cannot resolve these near zero
        assert found.negative_share_error < 0.06
    if name in ("semidefinite", "zero"):
        assert found.negative_share == 0
    for frequency in np.array([3, 10, 30]) / (top or 1):
        assert (
            abs(weights @ np.cos(frequency * nodes) - np.cos(frequency * eigenvalues).mean()) < 0.03
        )


def test_the_key_chooses_the_samples():
    first, again, other = (
        density_of(SPECTRA["indefinite"], key=jax.random.key(seed)).trace for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_small_pytree_gets_its_exact_eigenvalues():
    def fun(p):
        return p["n"] * jnp.sum(p["w"] ** 2) + (p["z"] ** 2).imag

    x = {"w": jnp.ones(2), "z": jnp.array(1j), "n": jnp.array(3)}
    found = jaxnc.spectral_density(fun, x)
    np.testing.assert_allclose(found.nodes, [-2, 2, 6, 6])
    np.testing.assert_allclose(found.weights, 1 / 4)
    np.testing.assert_allclose([found.trace, found.negative_share], [12, 1 / 4])
    assert found.trace_error == found.negative_share_error == 0


@pytest.mark.parametrize("steps", [3, 10])
def test_a_hessian_of_nan_spoils_only_its_own_member_of_a_batch(steps):
    def solve(diagonal):
        return jaxnc.spectral_density(
            lambda x: diagonal @ x**2 / 2, jnp.zeros(8), samples=1, steps=steps
        )

    diagonal = np.float32([-1, -1, 0, 0, 0, 3, 3, 3])
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(solve))(np.stack([diagonal, diagonal * np.nan]))
    np.testing.assert_allclose([found.trace[0], found.negative_share[0]], [7, 1 / 4], rtol=1e-5)
    assert found.trace_error[0] == (np.inf if steps == 3 else 0)  # one sample shows no spread
    assert all(np.isnan(leaf[1]).all() for leaf in jax.tree.leaves(found))


def test_mistakes_are_named():
    eigenvalues = SPECTRA["indefinite"]
    with pytest.raises(ValueError, match="samples must be at least 1"):
        density_of(eigenvalues, samples=0)
    with pytest.raises(TypeError, match="steps must be an integer"):
        density_of(eigenvalues, steps=1.5)
    with pytest.raises(ValueError, match=r"too large.*Lower batch_size, steps"):
        density_of(eigenvalues, steps=100_000)
    with pytest.raises(TypeError, match="spectral_density has no derivative"):
        jax.grad(lambda e: density_of(e).trace)(eigenvalues)
