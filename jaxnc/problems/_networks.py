"""Dense tanh networks, as a list of layers or as one flat vector."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Layers = list[dict[str, Any]]


def forward(layers: Layers, inputs: Array) -> Array:
    """Apply the network to rows of inputs. The last layer is linear."""
    for layer in layers[:-1]:
        inputs = jnp.tanh(inputs @ layer["weights"] + layer["bias"])
    return inputs @ layers[-1]["weights"] + layers[-1]["bias"]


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
