"""Losses on two photographs, with parameters in matrices, at a CPU's size and an accelerator's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc.problems._data import PATCH_CLASSES, generator, patches, photographs
from jaxnc.problems._definition import Definition, of_one_size
from jaxnc.problems._networks import Layers, Network, cross_entropy, decay, forward

_COLOURS = 3
_TEMPLE, _FLOWER, _BOTH = 0, 1, slice(None)


def softmax(layer: dict[str, Array], features: Array, labels: Array) -> Array:
    return cross_entropy(forward([layer], features), labels) + 1e-6 * decay(layer)


def network(layers: Layers, features: Array, labels: Array) -> Array:
    return cross_entropy(forward(layers, features), labels) + 1e-5 * decay(layers)


def completion(factors: dict[str, Array], matrix: Array, seen: Array) -> Array:
    errors = seen * (factors["u"] @ factors["v"] - matrix)
    return jnp.sum(errors**2) / 2 + 0.1 * decay(factors)


def field(layers: Layers, places: Array, colours: Array) -> Array:
    return jnp.mean((forward(layers, 10 * places, jnp.sin) - colours) ** 2)


def denoising(image: Array, noisy: Array) -> Array:
    def roughness(axis: int) -> Array:
        return jnp.sum(jnp.log1p(jnp.sum(jnp.diff(image, axis=axis) ** 2, axis=-1) / 0.01))

    return jnp.sum((image - noisy) ** 2) / 2 + 0.02 * (roughness(-3) + roughness(-2))


def define_softmax(count: int, side: int) -> Definition:
    linear = Network((_COLOURS * side**2, PATCH_CLASSES))
    return of_one_size(
        softmax, lambda _: linear.layers(np.zeros(linear.size))[0], lambda: patches(count, side)
    )


def define_network(count: int, side: int, width: int) -> Definition:
    start = Network((_COLOURS * side**2, width, width, PATCH_CLASSES)).random_layers
    return of_one_size(network, start, lambda: patches(count, side))


def define_completion(count: int, side: int, rank: int) -> Definition:
    columns = _COLOURS * side**2

    def start(rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"u": rng.normal(0, 0.1, (count, rank)), "v": rng.normal(0, 0.1, (rank, columns))}

    def constants() -> tuple[np.ndarray, np.ndarray]:
        seen = generator().spawn(1)[0].random((count, columns)) < 0.3
        return patches(count, side)[0], seen.astype(float)

    return of_one_size(completion, start, constants)


def define_field(stride: int, width: int) -> Definition:
    def constants() -> tuple[np.ndarray, np.ndarray]:
        image = photographs()[_FLOWER, ::stride, ::stride]
        axes = (np.linspace(-1, 1, length) for length in image.shape[:2])
        places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return places.reshape(-1, 2), image.reshape(-1, _COLOURS)

    return of_one_size(field, Network((2, width, width, width, _COLOURS)).random_layers, constants)


def define_denoising(which: int | slice, stride: int) -> Definition:
    def noisy() -> np.ndarray:
        return generator().normal(photographs()[which, ::stride, ::stride], 0.1)

    return of_one_size(denoising, lambda _: noisy(), lambda: (noisy(),))


SUITE = {
    "softmax": define_softmax(4000, side=4),
    "network": define_network(2000, side=4, width=48),
    "completion": define_completion(1000, side=6, rank=8),
    "field": define_field(stride=12, width=40),
    "denoising": define_denoising(_TEMPLE, stride=5),
}

FOR_ACCELERATORS = {
    "softmax": define_softmax(200_000, side=12),
    "network": define_network(100_000, side=8, width=256),
    "completion": define_completion(50_000, side=16, rank=32),
    "field": define_field(stride=2, width=128),
    "denoising": define_denoising(_BOTH, stride=1),
}
