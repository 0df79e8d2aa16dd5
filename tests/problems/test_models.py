"""The losses with pytrees of parameters, against the same losses in NumPy and SciPy."""

import jax
import numpy as np
import optax
import pytest
from scipy import signal, spatial, special, stats
from sklearn import datasets
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from jaxnc import problems
from jaxnc.problems import _data, _large


def decay(p):
    return sum(np.sum(leaf**2) for leaf in jax.tree.leaves(p)) / 2


def dense(layers, rows, activation=np.tanh):
    for depth, layer in enumerate(layers):
        rows = (activation(rows) if depth else rows) @ layer["weights"] + layer["bias"]
    return rows


def cross_entropy(logits, labels):
    return -special.log_softmax(logits, axis=1)[np.arange(len(labels)), labels].mean()


def mixture(p, rows):
    variances = np.exp(2 * p["log_scales"])
    components = zip(special.softmax(p["logits"]), p["means"], variances, strict=True)
    density = sum(w * stats.multivariate_normal(m, v).pdf(rows) for w, m, v in components)
    return (np.sum(np.log(variances) + 1 / variances) / 2 - np.log(density).sum()) / 178


def autoencoder(p, images):
    return np.linalg.norm(dense(p, images) - images) ** 2 / 400 + 0.02 * decay(p)


def poisson(p, features, counts):
    rates = np.exp(features @ p["weights"] + p["intercept"])
    likelihood = stats.poisson(rates).logpmf(counts) + special.gammaln(counts + 1)
    return 1e-4 * decay(p["weights"]) - likelihood.mean()


def embedding(p, _):
    images = datasets.load_digits().data[:150] / 16
    ours, true = (np.hypot(spatial.distance.pdist(points), 0.1) for points in (p, images))
    return 2 * np.sum((ours - true) ** 2) / 150


def recurrent(p, images, labels):
    state = np.zeros((200, 12))
    for row in np.split(images, 8, axis=1):
        state = np.tanh(dense(p["input"], row) + state @ p["recurrence"])
    return cross_entropy(dense(p["output"], state), labels) + 0.04 * decay(p)


def kernel(p, features, targets):
    prior = float(p["signal"]) ** 2 * kernels.RBF(p["lengths"])
    model = GaussianProcessRegressor(prior, alpha=float(p["noise"]) ** 2, optimizer=None)
    likelihood = model.fit(features, targets).log_marginal_likelihood()
    return -likelihood - len(targets) * np.log(2 * np.pi) / 2


def gaussian_process(p, features, targets):
    return kernel(jax.tree.map(np.exp, p), features, targets) + decay(p) / 9


def convolution(p, images, labels):
    pooled = []
    for weights, offset in zip(p["filters"], p["offsets"], strict=True):
        maps = np.tanh(signal.correlate(images.reshape(-1, 8, 8), weights, "valid") + offset)
        pooled.append(sum(maps[:, i::2, j::2] for i in (0, 1) for j in (0, 1)).reshape(-1, 9) / 4)
    return cross_entropy(dense(p["output"], np.hstack(pooled)), labels) + 3e-3 * decay(p)


def tensor(p, entries):
    model = sum(np.kron(np.kron(p[0][:, r], p[1][:, r]), p[2][:, r]) for r in range(5))
    return decay(model - entries.ravel()) + 0.1 * decay(p)


def phase_retrieval(p, real, imaginary, intensities):
    amplitudes = (real + 1j * imaginary) @ (p["real"] + 1j * p["imaginary"])
    return np.mean((np.abs(amplitudes) ** 2 - intensities) ** 2)


def item_response(p, correct):
    margins = np.subtract.outer(p["ability"], p["difficulty"])
    chances = special.expit(margins * np.exp(p["log_discrimination"]))
    return (decay(p) - stats.bernoulli(chances).logpmf(correct).sum()) / 400


def softmax(p, features, labels):
    return cross_entropy(dense([p], features), labels) + 1e-6 * decay(p)


def network(p, features, labels):
    return cross_entropy(dense(p, features), labels) + 1e-5 * decay(p)


def completion(p, matrix, seen):
    assert seen.mean() == pytest.approx(0.3, abs=0.01)
    return decay((p["u"] @ p["v"] - matrix)[seen == 1]) + 0.1 * decay(p)


def field(p, places, _):
    flower = datasets.load_sample_image("flower.jpg")[::12, ::12] / 255
    np.testing.assert_allclose(places[[0, 53, -1]], [[-1, -1], [-1, 1], [1, 1]])
    return np.mean((dense(p, 10 * places, np.sin) - flower.reshape(-1, 3)) ** 2)


def denoising(u, noisy):
    clean = datasets.load_sample_image("china.jpg")[::5, ::5] / 255
    assert np.std(noisy - clean) == pytest.approx(0.1, rel=0.02)
    jumps = [np.linalg.norm(d, axis=2) for d in (u[1:] - u[:-1], u[:, 1:] - u[:, :-1])]
    return decay(u - noisy) + 0.02 * sum(np.log(1 + jump**2 / 0.01).sum() for jump in jumps)


def nonnegative_factors(p, _):
    return decay(p["weights"] @ p["parts"] - datasets.load_digits().data / 16) + 0.1 * decay(p)


def obstacle(u):
    laplacian = signal.convolve2d(u, [[0, -1, 0], [-1, 4, -1], [0, -1, 0]], "same")
    return np.sum(u * laplacian) / 2 + u.sum() / 51**2


SIZES = {
    mixture: 108,
    autoencoder: 1774,
    poisson: 101,
    embedding: 300,
    recurrent: 382,
    gaussian_process: 32,
    convolution: 610,
    tensor: 1080,
    phase_retrieval: 128,
    item_response: 480,
    softmax: 1568,
    network: 6272,
    completion: 8864,
    field: 3523,
    denoising: 33_024,
    nonnegative_factors: 14_888,
    obstacle: 2500,
    kernel: 12,
}


@pytest.mark.parametrize("oracle", SIZES)
def test_the_loss_is_as_defined_and_keeps_float32(oracle):
    problem, rng = problems.get(oracle.__name__), np.random.default_rng(1)
    assert optax.tree.size(problem.x0) == SIZES[oracle]
    assert f"`{problem.name}` ({SIZES[oracle]:,}" in problems.__doc__
    x = jax.tree.map(lambda leaf: np.asarray(rng.normal(leaf, 0.03)), problem.x0)
    expected = oracle(x, *map(np.asarray, problem.args))
    assert jax.jit(problem.fun)(x, *problem.args) == pytest.approx(expected, rel=1e-9)
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32), x)
    assert jax.eval_shape(problem.fun, single, *problem.args).dtype == np.float32


@pytest.mark.parametrize("name", problems.names("large"))
def test_the_size_for_an_accelerator_is_as_documented(name):
    sizes = [
        optax.tree.size(suite[name].start(None, np.random.default_rng(0)))
        for suite in (_large.SUITE, _large.FOR_ACCELERATORS)
    ]
    assert f"`{name}` ({sizes[0]:,} or {sizes[1]:,})" in problems.__doc__


def test_the_losses_held_out_from_tuning_stay_the_same():
    held_out = ["gaussian_process", "convolution", "tensor", "phase_retrieval", "item_response"]
    assert problems.names("untuned") == held_out


def test_a_patch_is_labelled_by_its_photograph_and_cell(monkeypatch):
    # Each pixel's three colours are its photograph, row and column.
    monkeypatch.setattr(_data, "photographs", lambda: np.moveaxis(np.indices((2, 41, 81)), 0, -1))
    patches, labels = _data.patches(1000, side=2)
    pixels = patches.reshape(-1, 3, 4) + 0.5
    photograph, row, column = pixels[:, :, 0].T
    assert np.all(pixels - pixels[:, :, :1] == [[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1]])
    np.testing.assert_array_equal(labels, 16 * photograph + 4 * (row // 10) + column // 20)
    assert set(labels) == set(range(32))
