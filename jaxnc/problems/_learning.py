"""Losses of the kind that machine learning minimises."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc.problems._data import breast_cancer, digits
from jaxnc.problems._definition import Definition, Sizes
from jaxnc.problems._networks import Layers, Network, cross_entropy, decay, forward

_RIDGE = 1e-3
_IMAGES, _PIXELS, _CLASSES = 1797, 64, 10
_RANK = 10
_ATOMS_PER_EDGE = 4
_CLASSIFIER = Network((_PIXELS, 16, _CLASSES))
_PINN = Network((1, 16, 16, 1))


def logistic(x: Array, features: Array, signs: Array) -> Array:
    margins = signs * (features @ x[:-1] + x[-1])
    return jnp.mean(jax.nn.softplus(-margins)) + _RIDGE * jnp.sum(x**2) / 2


def factorisation(x: Array, matrix: Array) -> Array:
    split = len(matrix) * _RANK
    u, v = x[:split].reshape(-1, _RANK), x[split:].reshape(_RANK, -1)
    return jnp.sum((u @ v - matrix) ** 2) / 2 + 0.05 * jnp.sum(x**2)


def cluster(x: Array, first: Array, second: Array) -> Array:
    """The Lennard-Jones energy, summed over the pairs of atoms (first[k], second[k])."""
    atoms = x.reshape(-1, 3)
    inverse_sixth = 1 / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** 3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def _shaken_grid(n: int, rng: np.random.Generator) -> np.ndarray:
    grid = np.array(list(itertools.product(range(_ATOMS_PER_EDGE), repeat=3)))
    return 1.1 * grid.ravel() + 0.05 * rng.normal(size=n)


def _pairs(n: int) -> tuple[np.ndarray, ...]:
    return tuple(indices.astype(np.int32) for indices in np.triu_indices(n // 3, 1))


def classifier(x: Array, images: Array, labels: Array) -> Array:
    logits = forward(_CLASSIFIER.layers(x), images)
    return cross_entropy(logits, labels) + _RIDGE * jnp.sum(x**2) / 2


def pinn(x: Array, points: Array, source: Array) -> Array:
    """The residual of u'' = -π² sin πt, and of u(0) = u(1) = 0. The points run from 0 to 1."""
    layers = _PINN.layers(x)
    # Each output depends on its own point only, so one tangent of ones gives every derivative.
    ones = jnp.ones_like(points)

    def value_and_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t: forward(layers, t[:, None])[:, 0], (t,), (ones,))

    (u, _), (_, u_tt) = jax.jvp(value_and_slope, (points,), (ones,))
    return jnp.mean((u_tt + source) ** 2) + u[0] ** 2 + u[-1] ** 2


def _pinn_constants(n: int) -> tuple[np.ndarray, np.ndarray]:
    points = np.linspace(0, 1, 64)
    return points, np.pi**2 * np.sin(np.pi * points)


def wide_network(layers: Layers, images: Array, labels: Array) -> Array:
    return cross_entropy(forward(layers, images), labels) + _RIDGE * decay(layers)


def _of_width(width: int) -> Network:
    return Network((_PIXELS, width, width, _CLASSES))


def _wide_start(n: int, rng: np.random.Generator) -> Layers:
    network = next(net for net in map(_of_width, range(math.isqrt(n), 0, -1)) if net.size == n)
    return network.random_layers(rng)


SUITE = {
    "logistic": Definition(logistic, 31, lambda n, _: np.zeros(n), lambda _: breast_cancer()),
    "factorisation": Definition(
        factorisation,
        (_IMAGES + _PIXELS) * _RANK,
        lambda n, rng: 0.1 * rng.normal(size=n),
        lambda _: digits()[:1],
    ),
    "cluster": Definition(cluster, 3 * _ATOMS_PER_EDGE**3, _shaken_grid, _pairs),
    "classifier": Definition(
        classifier,
        _CLASSIFIER.size,
        lambda _, rng: _CLASSIFIER.random_start(rng),
        lambda _: digits(),
    ),
    "pinn": Definition(pinn, _PINN.size, lambda _, rng: _PINN.random_start(rng), _pinn_constants),
}

WIDE_NETWORK = Definition(
    wide_network,
    _of_width(960).size,
    _wide_start,
    lambda _: digits(),
    Sizes("n = w^2 + 76 w + 10 for a hidden width w >= 1", 1, lambda w: _of_width(w).size),
)
