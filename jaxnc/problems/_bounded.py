"""Problems with bounds on their variables. Each starts inside its box."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc.problems._data import diabetes, digits, generator
from jaxnc.problems._definition import of_one_size
from jaxnc.problems._models import marginal_loss
from jaxnc.problems._networks import decay

_NONNEGATIVE = (0, None)
_ROWS, _COLUMNS = 200, 100
_IMAGES, _PIXELS, _RANK = 1797, 64, 8
_GRID = 50


def nonnegative_squares(x: Array, matrix: Array, target: Array) -> Array:
    return jnp.sum((matrix @ x - target) ** 2) / 2


def _normal_system() -> tuple[np.ndarray, np.ndarray]:
    rng = generator()
    return rng.normal(size=(_ROWS, _COLUMNS)), rng.normal(size=_ROWS)


def nonnegative_factors(factors: dict[str, Array], images: Array) -> Array:
    errors = factors["weights"] @ factors["parts"] - images
    return jnp.sum(errors**2) / 2 + 0.1 * decay(factors)


def _factors_start(rng: np.random.Generator) -> dict[str, np.ndarray]:
    shapes = {"weights": (_IMAGES, _RANK), "parts": (_RANK, _PIXELS)}
    return {name: rng.uniform(0, 0.4, shape) for name, shape in shapes.items()}


def obstacle(heights: Array) -> Array:
    """The energy of a membrane on the unit square, held at 0 on the edge and under a unit load."""
    membrane = jnp.pad(heights, 1)
    stretch = sum(jnp.sum(jnp.diff(membrane, axis=axis) ** 2) for axis in (0, 1))
    return stretch / 2 + jnp.sum(heights) / (len(heights) + 1) ** 2


def _hills() -> np.ndarray:
    t = np.linspace(0, 1, _GRID + 2)[1:-1]
    return np.outer(np.sin(3.2 * t), np.sin(9.3 * t)) - 0.3


def hs45(x: Array) -> Array:
    return 2 - jnp.prod(x) / 120


def hs110(x: Array) -> Array:
    return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x) ** 0.2


def mccormick(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(1 - 1.5 * a + 2.5 * b + (a - b) ** 2 + jnp.sin(a + b))


SUITE = {
    "nonnegative_squares": of_one_size(
        nonnegative_squares, lambda _: np.zeros(_COLUMNS), _normal_system, _NONNEGATIVE
    ),
    "nonnegative_factors": of_one_size(
        nonnegative_factors, _factors_start, lambda: digits()[:1], _NONNEGATIVE
    ),
    "obstacle": of_one_size(obstacle, lambda _: np.maximum(_hills(), 0), bounds=(_hills(), None)),
    "kernel": of_one_size(
        marginal_loss,
        lambda _: {"lengths": np.ones(10), "signal": 1, "noise": 1},
        lambda: diabetes(150),
        ({"lengths": 0.1, "signal": 0.1, "noise": 0.01}, {"lengths": 20, "signal": 10, "noise": 2}),
    ),
    # The source starts at 2 in every entry, which is outside the box in the first.
    "hs45": of_one_size(hs45, lambda _: np.array([1, 2, 2, 2, 2]), bounds=(0, np.arange(1, 6))),
    "hs110": of_one_size(hs110, lambda _: np.full(10, 9), bounds=(2.001, 9.999)),
    "mccormick": of_one_size(mccormick, lambda _: np.zeros(1000), bounds=(-1.5, 3)),
}
