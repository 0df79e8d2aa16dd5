"""Six losses over many rows, in float32, for the benchmark of `mean_loss(..., sampled=True)`."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc.problems import _large
from jaxnc.problems._data import PATCH_CLASSES, digits, generator, patches, photographs
from jaxnc.problems._networks import Layers, Network, cross_entropy, decay

ROWS = 50_000
_ROWS_PER_HELD_OUT = 5
_WIDTH, _HEADS = 16, 2  # of the transformer
_PEOPLE, _ITEMS, _RANK = 400, 300, 8


class Training(NamedTuple):
    """`loss(x, batch)` is the mean over a batch, which is a tuple of arrays like `dataset`."""

    name: str
    loss: Callable[[Any, Any], Array]
    x0: Any
    dataset: tuple[Array, ...]
    held_out: tuple[Array, ...]


def transformer(model: dict[str, Any], images: Array, labels: Array) -> Array:
    """One block, with the norm before each half. The tokens are the image's four quarters."""
    count, size = len(images), _WIDTH // _HEADS
    quarters = images.reshape(-1, 2, 4, 2, 4).transpose(2, 4, 1, 3, 0).reshape(16, -1)
    tokens = _dense(model["embed"][0], quarters) + jnp.repeat(model["places"], count, axis=1)
    mixed = _dense(model["mix"][0], jax.nn.standardize(tokens, axis=0))
    q, k, v = mixed.reshape(3, _HEADS, size, 4, count)
    scores = jnp.sum(q[:, :, :, None] * k[:, :, None], axis=1, keepdims=True) / size**0.5
    attended = jnp.sum(jax.nn.softmax(scores, axis=3) * v[:, :, None], axis=3)
    tokens += _dense(model["out"][0], attended.reshape(tokens.shape))
    hidden = jax.nn.gelu(_dense(model["feed"][0], jax.nn.standardize(tokens, axis=0)))
    tokens += _dense(model["feed"][1], hidden)
    logits = _dense(model["head"][0], tokens.reshape(_WIDTH, 4, count).mean(axis=1))
    return cross_entropy(logits.T, labels) + 1e-5 * decay(model)


def convnet(layers: Layers, images: Array, labels: Array) -> Array:
    """Convolutions of 4 × 4 with a stride of 2 and of 2 × 2, each with ReLU, and a linear layer."""
    maps = images.transpose(1, 2, 0)[None]
    for layer, side, stride in zip(layers[:2], (4, 2), (2, 1), strict=True):
        # As a product with the windows, since in a loop a CPU's own convolution is far slower.
        reach = maps.shape[1] - side + 1
        corners = itertools.product(range(side), repeat=2)
        windows = jnp.concat(
            [maps[:, i : i + reach : stride, j : j + reach : stride] for i, j in corners]
        )
        maps = jax.nn.relu(_dense(layer, windows.reshape(len(windows), -1)))
        maps = maps.reshape(-1, *windows.shape[1:])
    logits = _dense(layers[2], maps.reshape(-1, len(images)))
    return cross_entropy(logits.T, labels) + 1e-5 * decay(layers)


def _dense(layer: dict[str, Array], columns: Array) -> Array:
    """With the rows on the last axis, a CPU vectorises even a narrow model."""
    return layer["weights"].T @ columns + layer["bias"][:, None]


def ratings(factors: dict[str, Array], people: Array, items: Array, scores: Array) -> Array:
    predicted = jnp.sum(factors["people"][people] * factors["items"][items], axis=1)
    return jnp.mean((predicted - scores) ** 2) + 1e-5 * decay(factors)


def _pixels(count: int) -> tuple[np.ndarray, ...]:
    """Distinct pixels of the flower: their places in [−1, 1]², and their colours."""
    image = photographs()[1]
    chosen = generator().permutation(image[..., 0].size)[:count]
    places = np.stack(np.unravel_index(chosen, image.shape[:2]), axis=1)
    return 2 * places / image.shape[:2] - 1, image.reshape(-1, 3)[chosen]


def _shifted_digits(count: int) -> tuple[np.ndarray, ...]:
    """Digits, moved by up to a pixel each way, with noise. The last sixth has originals apart."""
    rng, (images, labels) = generator(), digits()
    source = np.sort(rng.integers(len(images), size=count))
    padded = np.pad(images.reshape(-1, 8, 8), ((0, 0), (1, 1), (1, 1)))
    shifts = np.lib.stride_tricks.sliding_window_view(padded, (8, 8), axis=(1, 2))
    return rng.normal(shifts[source, *rng.integers(3, size=(2, count))] - 0.3, 0.2), labels[source]


def _scores(count: int) -> tuple[np.ndarray, ...]:
    """Noisy entries of a matrix of low rank, whose factors have unlike sizes."""
    rng = generator()
    left, right = rng.normal(size=(_PEOPLE, _RANK)), rng.normal(size=(_ITEMS, _RANK))
    people, items = np.divmod(rng.permutation(_PEOPLE * _ITEMS)[:count], _ITEMS)
    exact = (left[people] * right[items]) @ (1 / np.arange(1, _RANK + 1))
    return people, items, rng.normal(exact, 0.2)


def _transformer_start(rng: np.random.Generator) -> dict[str, Any]:
    w = _WIDTH
    widths = {"embed": (16, w), "mix": (w, 3 * w), "out": (w, w), "feed": (w, 2 * w, w)}
    parts = {name: Network(sizes).random_layers(rng) for name, sizes in widths.items()}
    return parts | {"head": Network((w, 10)).random_layers(rng), "places": rng.normal(size=(w, 4))}


def _convnet_start(rng: np.random.Generator) -> Layers:
    return [Network(sizes).random_layers(rng)[0] for sizes in ((16, 12), (48, 24), (96, 10))]


def _ratings_start(rng: np.random.Generator) -> dict[str, np.ndarray]:
    sizes = {"people": _PEOPLE, "items": _ITEMS}
    return {name: rng.normal(0, 0.1, (size, _RANK)) for name, size in sizes.items()}


# The loss, the start and the rows of each. The defaults were chosen without the last two.
SUITE: dict[str, tuple[Callable[..., Array], Callable[..., Any], Callable[[int], Any]]] = {
    "linear": (
        _large.softmax,
        lambda _: {"weights": np.zeros((48, PATCH_CLASSES)), "bias": np.zeros(PATCH_CLASSES)},
        lambda count: patches(count, 4),
    ),
    "perceptron": (
        _large.network,
        Network((48, 64, 64, PATCH_CLASSES)).random_layers,
        lambda count: patches(count, 4),
    ),
    "sines": (_large.field, Network((2, 32, 32, 32, 3)).random_layers, _pixels),
    "transformer": (transformer, _transformer_start, _shifted_digits),
    "convnet": (convnet, _convnet_start, _shifted_digits),
    "ratings": (ratings, _ratings_start, _scores),
}


def training(name: str, seed: int = 0, rows: int = ROWS) -> Training:
    """A problem of the suite, with a fifth as many rows again held out."""
    loss, start, make_rows = SUITE[name]

    def narrowed(array: np.ndarray) -> Array:
        return jnp.asarray(array, "float32" if array.dtype.kind == "f" else "int32")

    arrays = [narrowed(array) for array in make_rows(rows + rows // _ROWS_PER_HELD_OUT)]
    return Training(
        name,
        lambda x, batch: loss(x, *batch),
        jax.tree.map(narrowed, start(np.random.default_rng(seed))),
        tuple(array[:rows] for array in arrays),
        tuple(array[rows:] for array in arrays),
    )
