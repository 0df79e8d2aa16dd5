"""Twenty small sums of squares, with the data and starts of their source.

Moré, Garbow and Hillstrom, Testing unconstrained optimization software, ACM Transactions on
Mathematical Software 7 (1981), 17-41. These are its problems 1 to 20 and 23, in order, but for
number 10: at the minimum of Meyer's function, rounding errors in the gradient exceed 1e-5.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc.problems._definition import Definition, of_one_size

_Residuals = Callable[..., Array]

SUITE: dict[str, Definition] = {}


def _problem(start: Sequence[float], *data: np.ndarray) -> Callable[[_Residuals], _Residuals]:
    """Enter the sum of the squares of the decorated `residuals(x, *data)` in the suite."""

    def enter(residuals: _Residuals) -> _Residuals:
        @functools.wraps(residuals)
        def fun(x: Array, *data: Array) -> Array:
            return jnp.sum(residuals(x, *data) ** 2)

        SUITE[residuals.__name__] = of_one_size(fun, lambda _: np.array(start), lambda: data)
        return residuals

    return enter


def _one_to(m: int) -> np.ndarray:
    return np.arange(1.0, m + 1)


def _table(numbers: str) -> np.ndarray:
    return np.array(numbers.split(), float)


@_problem([-1.2, 1])
def rosenbrock(x: Array) -> Array:
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@_problem([0.5, -2])
def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@_problem([0, 1])
def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


@_problem([1, 1])
def brown_badly_scaled(x: Array) -> Array:
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@_problem([1, 1])
def beale(x: Array) -> Array:
    return jnp.stack([y - x[0] * (1 - x[1] ** i) for i, y in enumerate([1.5, 2.25, 2.625], 1)])


@_problem([0.3, 0.4], _one_to(10))
def jennrich_sampson(x: Array, i: Array) -> Array:
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@_problem([-1, 0, 0])
def helical_valley(x: Array) -> Array:
    a, b, c = x
    turns = jnp.arctan(b / a) / (2 * jnp.pi) + (a < 0).astype(x.dtype) / 2
    return jnp.stack([10 * (c - 10 * turns), 10 * (jnp.sqrt(a**2 + b**2) - 1), c])


@_problem(
    [1, 1, 1],
    _one_to(15),
    _table(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39"),
)
def bard(x: Array, u: Array, y: Array) -> Array:
    v = 16 - u
    return y - x[0] - u / (v * x[1] + jnp.minimum(u, v) * x[2])


@_problem(
    [0.4, 1, 0],
    (8 - _one_to(15)) / 2,
    _table("9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9") / 1e4,
)
def gaussian(x: Array, t: Array, y: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y


@_problem([5, 2.5, 0.15], _one_to(99) / 100, 25 + (-50 * np.log(_one_to(99) / 100)) ** (2 / 3))
def gulf(x: Array, t: Array, y: Array) -> Array:
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


@_problem([0, 10, 20], _one_to(10) / 10)
def box(x: Array, t: Array) -> Array:
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


@_problem([3, -1, 0, 1])
def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@_problem([-3, -1, -3, -1])
def wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@_problem(
    [0.25, 0.39, 0.415, 0.39],
    _table("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625"),
    _table(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246"),
)
def kowalik_osborne(x: Array, u: Array, y: Array) -> Array:
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_problem([25, 5, -5, -1], _one_to(20) / 5)
def brown_dennis(x: Array, t: Array) -> Array:
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


@_problem(
    [0.5, 1.5, -1, 0.01, 0.02],
    10 * np.arange(33.0),
    _table(
        ".844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580 "
        ".558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"
    ),
)
def osborne_1(x: Array, t: Array, y: Array) -> Array:
    return y - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


@_problem([1, 2, 1, 1, 1, 1], _one_to(13) / 10)
def biggs(x: Array, t: Array) -> Array:
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


@_problem(
    [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5],
    np.arange(65) / 10,
    _table(
        "1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 "
        ".602 .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 "
        ".375 .372 .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 "
        ".591 .559 .597 .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054"
    ),
)
def osborne_2(x: Array, t: Array, y: Array) -> Array:
    peaks = x[1:4] * jnp.exp(-((t[:, None] - x[8:]) ** 2) * x[5:8])
    return y - x[0] * jnp.exp(-t * x[4]) - jnp.sum(peaks, axis=1)


_POWERS = np.vander(_one_to(29) / 29, 12, increasing=True)


@_problem([0] * 12, _POWERS, _POWERS[:, :-1] * _one_to(11))
def watson(x: Array, powers: Array, slopes: Array) -> Array:
    equation = jnp.sum(slopes * x[1:], axis=1) - jnp.sum(powers * x, axis=1) ** 2 - 1
    return jnp.append(equation, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


@_problem(range(1, 11))
def penalty_1(x: Array) -> Array:
    return jnp.append(1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25)
