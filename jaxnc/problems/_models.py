"""Ten statistical models and small networks, with their parameters in pytrees.

The division into two suites was made before any solver was timed on them. Keep it as it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

from jaxnc.problems._data import breast_cancer, digits, generator, standardised, wine
from jaxnc.problems._definition import of_one_size
from jaxnc.problems._networks import Layers, Network, cross_entropy, decay, forward

Parameters = dict[str, Any]

_SIDE, _CLASSES = 8, 10  # Of the digits.
_IMAGES = 200


def mixture(p: Parameters, rows: Array) -> Array:
    densities = jnp.sum(norm.logpdf(rows[:, None], p["means"], jnp.exp(p["log_scales"])), axis=2)
    likelihood = jax.nn.logsumexp(densities + jax.nn.log_softmax(p["logits"]), axis=1)
    # Without this prior, a component could shrink onto one row and make the loss unbounded.
    prior = jnp.sum(p["log_scales"] + jnp.exp(-2 * p["log_scales"]) / 2)
    return (prior - jnp.sum(likelihood)) / len(rows)


def _mixture_start(rng: np.random.Generator) -> Parameters:
    means = rng.choice(wine(), 4, replace=False)
    return {"logits": np.zeros(len(means)), "means": means, "log_scales": np.zeros_like(means)}


def autoencoder(layers: Layers, images: Array) -> Array:
    errors = jnp.sum((forward(layers, images) - images) ** 2, axis=1)
    return jnp.mean(errors) / 2 + 2e-2 * decay(layers)


_POISSON_FEATURES = 100


def poisson(p: Parameters, features: Array, counts: Array) -> Array:
    log_rates = features @ p["weights"] + p["intercept"]
    return jnp.mean(jnp.exp(log_rates) - counts * log_rates) + 1e-4 * decay(p["weights"])


def _poisson_data() -> tuple[np.ndarray, np.ndarray]:
    rng, index = generator(), np.arange(_POISSON_FEATURES)
    correlation = 0.8 ** np.abs(index[:, None] - index)
    features = rng.multivariate_normal(np.zeros(index.size), correlation, 2000, method="cholesky")
    counts = rng.poisson(np.exp(1 + features @ rng.normal(0, 0.07, index.size)))
    return features * rng.lognormal(0, 0.7, index.size), counts.astype(float)


_EMBEDDED = 150


def _softened_distances(points: Any) -> Any:
    """The small constant keeps the root smooth where two points meet."""
    return (((points[:, None] - points) ** 2).sum(axis=2) + 1e-2) ** 0.5


def embedding(points: Array, distances: Array) -> Array:
    return jnp.sum((_softened_distances(points) - distances) ** 2) / len(points)


_STATE = 12


def recurrent(p: Parameters, images: Array, labels: Array) -> Array:
    def read(state: Array, row: Array) -> tuple[Array, None]:
        return jnp.tanh(forward(p["input"], row) + state @ p["recurrence"]), None

    rows = images.reshape(-1, _SIDE, _SIDE).swapaxes(0, 1)
    state, _ = jax.lax.scan(read, jnp.zeros((len(images), _STATE), images.dtype), rows)
    return cross_entropy(forward(p["output"], state), labels) + 4e-2 * decay(p)


def _recurrent_start(rng: np.random.Generator) -> Parameters:
    return {
        "input": Network((_SIDE, _STATE)).random_layers(rng),
        "recurrence": rng.normal(0, _STATE**-0.5, (_STATE, _STATE)),
        "output": Network((_STATE, _CLASSES)).random_layers(rng),
    }


def marginal_loss(p: Parameters, features: Array, targets: Array) -> Array:
    """A Gaussian process's negative log marginal likelihood, less its constant.

    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), (2.30) and (5.1).
    """
    scaled = features / p["lengths"]
    squares = jnp.sum(scaled**2, axis=1)
    kernel = p["signal"] ** 2 * jnp.exp(scaled @ scaled.T - (squares[:, None] + squares) / 2)
    root = jnp.linalg.cholesky(kernel + p["noise"] ** 2 * jnp.eye(len(kernel), dtype=kernel.dtype))
    whitened = solve_triangular(root, targets, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def gaussian_process(logarithms: Parameters, features: Array, targets: Array) -> Array:
    return (
        marginal_loss(jax.tree.map(jnp.exp, logarithms), features, targets) + decay(logarithms) / 9
    )


def _gaussian_process_data() -> tuple[np.ndarray, np.ndarray]:
    features, signs = breast_cancer()
    return standardised(features)[::4], signs[::4]


_CHANNELS = 6


def convolution(p: Parameters, images: Array, labels: Array) -> Array:
    maps = jax.lax.conv(images.reshape(-1, 1, _SIDE, _SIDE), p["filters"], (1, 1), "VALID")
    maps = jnp.tanh(maps + p["offsets"][:, None, None])
    pooled = maps.reshape(-1, _CHANNELS, 3, 2, 3, 2).mean(axis=(3, 5))
    logits = forward(p["output"], pooled.reshape(len(images), -1))
    return cross_entropy(logits, labels) + 3e-3 * decay(p)


def _convolution_start(rng: np.random.Generator) -> Parameters:
    return {
        "filters": rng.normal(0, 1 / 3, (_CHANNELS, 1, 3, 3)),
        "offsets": np.zeros(_CHANNELS),
        "output": Network((9 * _CHANNELS, _CLASSES)).random_layers(rng),
    }


_TENSOR, _TENSOR_RANK = (200, _SIDE, _SIDE), 5


def tensor(factors: list[Array], entries: Array) -> Array:
    errors = jnp.einsum("ir,jr,kr->ijk", *factors) - entries
    return jnp.sum(errors**2) / 2 + 0.1 * decay(factors)


_SIGNAL = 64


def phase_retrieval(signal: Parameters, real: Array, imaginary: Array, intensities: Array) -> Array:
    """The error in |A z|², where A = real + i imaginary."""
    u, v = signal["real"], signal["imaginary"]
    predicted = (real @ u - imaginary @ v) ** 2 + (real @ v + imaginary @ u) ** 2
    return jnp.mean((predicted - intensities) ** 2)


def _random_signal(rng: np.random.Generator) -> Parameters:
    return {part: rng.normal(0, (2 * _SIGNAL) ** -0.5, _SIGNAL) for part in ("real", "imaginary")}


def _phase_retrieval_data() -> tuple[np.ndarray, ...]:
    rng = generator()
    signal, (real, imaginary) = _random_signal(rng), rng.normal(size=(2, 8 * _SIGNAL, _SIGNAL))
    amplitudes = (real + 1j * imaginary) @ (signal["real"] + 1j * signal["imaginary"])
    return real, imaginary, rng.normal(np.abs(amplitudes) ** 2, 0.1)


_PEOPLE, _ITEMS = 400, 40


def item_response(p: Parameters, correct: Array) -> Array:
    logits = jnp.exp(p["log_discrimination"]) * (p["ability"][:, None] - p["difficulty"])
    misfit = jnp.sum(optax.losses.sigmoid_binary_cross_entropy(logits, correct))
    return (misfit + decay(p)) / len(correct)


def _item_response_start(_: np.random.Generator) -> Parameters:
    sizes = {"ability": _PEOPLE, "difficulty": _ITEMS, "log_discrimination": _ITEMS}
    return {name: np.zeros(size) for name, size in sizes.items()}


def _item_response_data() -> tuple[np.ndarray]:
    rng = generator()
    margins = rng.normal(size=(_PEOPLE, 1)) - rng.normal(size=_ITEMS)
    return ((rng.logistic(rng.lognormal(0, 0.4, _ITEMS) * margins) > 0).astype(float),)


TUNING = {
    "mixture": of_one_size(mixture, _mixture_start, lambda: (wine(),)),
    "autoencoder": of_one_size(
        autoencoder, Network((64, 12, 6, 12, 64)).random_layers, lambda: digits(_IMAGES)[:1]
    ),
    "poisson": of_one_size(
        poisson, lambda _: {"weights": np.zeros(_POISSON_FEATURES), "intercept": 0}, _poisson_data
    ),
    "embedding": of_one_size(
        embedding,
        lambda rng: rng.normal(size=(_EMBEDDED, 2)),
        lambda: (_softened_distances(digits(_EMBEDDED)[0]),),
    ),
    "recurrent": of_one_size(recurrent, _recurrent_start, lambda: digits(_IMAGES)),
}

UNTUNED = {
    "gaussian_process": of_one_size(
        gaussian_process,
        lambda _: {"lengths": np.ones(30), "signal": 0, "noise": -1},
        _gaussian_process_data,
    ),
    "convolution": of_one_size(convolution, _convolution_start, lambda: digits(_IMAGES)),
    "tensor": of_one_size(
        tensor,
        lambda rng: [rng.normal(0, 0.3, (length, _TENSOR_RANK)) for length in _TENSOR],
        lambda: (digits(_TENSOR[0])[0].reshape(_TENSOR),),
    ),
    "phase_retrieval": of_one_size(phase_retrieval, _random_signal, _phase_retrieval_data),
    "item_response": of_one_size(item_response, _item_response_start, _item_response_data),
}
