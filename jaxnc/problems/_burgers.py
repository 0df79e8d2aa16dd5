"""A physics-informed network for Burgers' equation, and its error against the exact solution.

u_t + u u_x = ν u_xx for x in [-1, 1] and t in [0, 1], with u(x, 0) = -sin πx and u(±1, t) = 0.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnc.data import by_row
from jaxnc.problems._definition import Definition
from jaxnc.problems._networks import Layers, Network, forward

_VISCOSITY = 0.05 / np.pi
_NETWORK = Network((2, 20, 20, 20, 1))
_COLLOCATION_POINTS = 600
_GRID_X, _GRID_T = 257, 101
_QUADRATURE_NODES = 100


def _trial_solution(layers: Layers, x: Array, t: Array) -> Array:
    """u at the points (x, t). Its form meets the initial and boundary conditions exactly."""
    network = forward(layers, jnp.stack([x, 2 * t - 1], axis=-1))[..., 0]
    return -jnp.sin(jnp.pi * x) + t * (1 - x**2) * network


def _equation(layers: Layers, points: tuple[Array, Array]) -> Array:
    """The residual at one point, or at each of many."""
    x, t = points
    # Each output depends on its own point only, so one tangent of ones gives every derivative.
    ones = jnp.ones_like(x)

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: _trial_solution(layers, x, t), (x,), (ones,))

    (u, u_x), (_, u_xx) = jax.jvp(value_and_slope, (x,), (ones,))
    _, u_t = jax.jvp(lambda t: _trial_solution(layers, x, t), (t,), (ones,))
    return u_t + u * u_x - _VISCOSITY * u_xx


def burgers(parameters: Array, x: Array, t: Array) -> Array:
    return jnp.mean(_equation(_NETWORK.layers(parameters), (x, t)) ** 2)


def burgers_residuals(layers: Layers, x: Array, t: Array) -> Array:
    return by_row(_equation)(layers, (x, t))


def _points(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return rng.uniform(-1, 1, count), rng.uniform(0, 1, count)


BURGERS = Definition(
    burgers,
    _NETWORK.size,
    lambda _, rng: _NETWORK.random_start(rng),
    sample=functools.partial(_points, _COLLOCATION_POINTS),
)


def define_residuals(points: int, width: int) -> Definition:
    network = Network((2, width, width, width, 1))
    return Definition(
        burgers_residuals,
        network.size,
        lambda _, rng: network.random_layers(rng),
        sample=functools.partial(_points, points),
        squares=True,
    )


def cole_hopf(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The exact u at the points (x, t), by Gauss-Hermite quadrature.

    The formula is that of Basdevant and others, Computers & Fluids 14 (1986), 23-41.
    """
    nodes, weights = np.polynomial.hermite.hermgauss(_QUADRATURE_NODES)
    angles = np.pi * (x[:, None] - np.sqrt(4 * _VISCOSITY * t[:, None]) * nodes)
    kernel = weights * np.exp(-np.cos(angles) / (2 * np.pi * _VISCOSITY))
    return -np.sum(np.sin(angles) * kernel, axis=1) / np.sum(kernel, axis=1)


@functools.cache
def _exact_on_grid() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    grid = np.meshgrid(np.linspace(-1, 1, _GRID_X), np.linspace(0, 1, _GRID_T))
    x, t = (coordinate.ravel() for coordinate in grid)
    return x, t, cole_hopf(x, t)


def _as_layers(x: ArrayLike | Layers) -> Layers:
    if isinstance(x, list) and x and all(isinstance(layer, dict) for layer in x):
        return x
    parameters = jnp.asarray(x)
    if parameters.shape != (_NETWORK.size,):
        raise ValueError(
            f"`x` has shape {parameters.shape}. Pass the {_NETWORK.size} parameters of the "
            '"burgers" problem, or the layers of "burgers_residuals", in the shape of its `x0`.'
        )
    return _NETWORK.layers(parameters)


def burgers_error(x: ArrayLike | Layers) -> float:
    """Return the relative L2 error of a solution `x` of `"burgers"` or `"burgers_residuals"`.

    The error is against the exact (Cole-Hopf) solution, on an even grid of 257 places by 101 times.
    """
    layers = _as_layers(x)
    places, times, exact = _exact_on_grid()
    with jax.default_matmul_precision("highest"):
        u = jax.jit(_trial_solution)(layers, places, times)
    return float(np.linalg.norm(np.asarray(u) - exact) / np.linalg.norm(exact))
