"""Dense networks, as a list of layers or as one flat vector, and the usual terms of a loss."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

Layers = list[dict[str, Any]]


def forward(layers: Layers, inputs: Array, activation: Callable = jnp.tanh) -> Array:
    """Apply the network to rows of inputs. The last layer is linear."""
    for layer in layers[:-1]:
        inputs = activation(inputs @ layer["weights"] + layer["bias"])
    return inputs @ layers[-1]["weights"] + layers[-1]["bias"]


def cross_entropy(logits: Array, labels: Array) -> Array:
    return jnp.mean(optax.losses.softmax_cross_entropy_with_integer_labels(logits, labels))


def decay(parameters: Any) -> Array:
    """p'p / 2."""
    return optax.tree.norm(parameters, squared=True) / 2


@dataclasses.dataclass(frozen=True)
class Network:
    """A flat vector holds the layers in order: the weights row by row, and then the bias."""

    widths: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum((fan_in + 1) * fan_out for fan_in, fan_out in itertools.pairwise(self.widths))

    def layers(self, flat: Any) -> Layers:
        layers, start = [], 0
        for fan_in, fan_out in itertools.pairwise(self.widths):
            middle = start + fan_in * fan_out
            weights = flat[start:middle].reshape(fan_in, fan_out)
            start = middle + fan_out
            layers.append({"weights": weights, "bias": flat[middle:start]})
        return layers

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """A flat vector with weights from N(0, 1/fan-in) and zero biases."""
        parts = []
        for fan_in, fan_out in itertools.pairwise(self.widths):
            parts += [rng.normal(0, fan_in**-0.5, fan_in * fan_out), np.zeros(fan_out)]
        return np.concatenate(parts)

    def random_layers(self, rng: np.random.Generator) -> Layers:
        return self.layers(self.random_start(rng))
