"""The 34 CUTE problems of Gould, Lucidi, Roma and Toint (2000), in the versions that they ran.

Comments count from 1, as the collection does. Every problem but MANCINO takes O(n) memory.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc.problems._definition import Definition, Sizes, no_constants

_Objective = Callable[..., Array]
_Start = Callable[[int], np.ndarray]

SUITE: dict[str, Definition] = {}


def _problem(
    name: str,
    sizes: Sizes,
    start: _Start,
    constants: Callable[[int], tuple[Any, ...]] = no_constants,
    paper_size: int = 1000,
) -> Callable[[_Objective], _Objective]:
    """Enter the decorated objective in the suite."""

    def enter(fun: _Objective) -> _Objective:
        SUITE[name] = Definition(fun, paper_size, lambda n, _: start(n), constants, sizes)
        return fun

    return enter


def _at_least(n: int) -> Sizes:
    return Sizes(f"n >= {n}", n)


def _even_from(n: int) -> Sizes:
    return Sizes(f"an even n >= {n}", n // 2, lambda k: 2 * k)


def _squares_from(p: int) -> Sizes:
    return Sizes(f"n = p^2 with p >= {p}", p, lambda k: k * k)


def _all(value: float, first: tuple[float, ...] = ()) -> _Start:
    """The start that begins with `first` and has `value` everywhere else."""
    return lambda n: np.concatenate([first, np.full(n - len(first), value)])


def _alternating(odd: float, even: float) -> _Start:
    return lambda n: np.tile([odd, even], n // 2)


def _one_to(n: int) -> np.ndarray:
    return np.arange(1.0, n + 1)


def _positions(n: int) -> tuple[np.ndarray]:
    return (_one_to(n),)


def _wrapped(n: int, factor: int, offset: int) -> np.ndarray:
    """The array indices of x_j for j = mod(factor i - offset, n) + 1 and i = 1..n."""
    return ((factor * np.arange(1, n + 1, dtype=np.int64) - offset) % n).astype(np.int32)


def _sines_of_squares(n: int) -> np.ndarray:
    return np.sin(_one_to(n) ** 2)


def _window_sums(x: Array, width: int, padding: tuple[int, int] = (0, 0)) -> Array:
    # Differences of a cumulative sum would be cheaper, but lose digits as n grows.
    return lax.reduce_window(x, 0.0, lax.add, (width,), (1,), (padding,))


def _previous(x: Array) -> Array:
    return jnp.pad(x[:-1], (1, 0))


def _next(x: Array) -> Array:
    return jnp.pad(x[1:], (0, 1))


def _overlapping_fours(x: Array) -> tuple[Array, Array, Array, Array]:
    """(x_{2i-1}, x_{2i}, x_{2i+1}, x_{2i+2}) for i = 1..n/2-1."""
    odd, even = x[0::2], x[1::2]
    return odd[:-1], even[:-1], odd[1:], even[1:]


# An accelerator's default would round float32 products more coarsely than the other problems.
_matmul = functools.partial(jnp.matmul, precision="highest")


@_problem("BROYDN7D", _even_from(2), _all(1))
def broydn7d(x: Array) -> Array:
    half = x.size // 2
    r = (3 - 2 * x) * x - _previous(x) - 2 * _next(x) + 1
    return jnp.sum(jnp.abs(r) ** (7 / 3)) + jnp.sum(jnp.abs(x[:half] + x[half:]) ** (7 / 3))


def _brybnd_inner_rows(n: int) -> tuple[np.ndarray]:
    i = _one_to(n)
    return ((i >= 6) & (i <= n - 2),)


@_problem("BRYBND", _at_least(7), _all(1), _brybnd_inner_rows)
def brybnd(x: Array, inner: Array) -> Array:
    def five_before(terms: Array) -> Array:
        return _window_sums(terms[:-1], 5, (5, 0))

    # Unlike the textbook function, CUTE's exchanges squares and cubes in the inner rows.
    edge_rows = 2 * x + 5 * x**3 - five_before(x + x**2)
    inner_rows = 2 * x + 5 * x**2 - five_before(x + x**3)
    return jnp.sum((jnp.where(inner, inner_rows, edge_rows) - _next(x + x**2)) ** 2)


@_problem("CHAINWOO", _even_from(4), _all(-2, first=(-3, -1, -3, -1)))
def chainwoo(x: Array) -> Array:
    a, b, c, d = _overlapping_fours(x)
    return 1 + jnp.sum(
        100 * (b - a**2) ** 2
        + (1 - a) ** 2
        + 90 * (d - c**2) ** 2
        + (1 - c) ** 2
        + 10 * (b + d - 2) ** 2
        + 0.1 * (b - d) ** 2
    )


@_problem("COSINE", _at_least(2), _all(1))
def cosine(x: Array) -> Array:
    return jnp.sum(jnp.cos(x[:-1] ** 2 - x[1:] / 2))


@_problem("CRAGGLVY", _even_from(4), _all(2, first=(1,)))
def cragglvy(x: Array) -> Array:
    a, b, c, d = _overlapping_fours(x)
    return jnp.sum(
        (jnp.exp(a) - b) ** 4
        + 100 * (b - c) ** 6
        + (jnp.tan(c - d) + c - d) ** 4
        + a**8
        + (d - 1) ** 2
    )


def _curly(x: Array, k: int) -> Array:
    q = _window_sums(x, k + 1, (0, k))
    return jnp.sum(q**4 - 20 * q**2 - 0.1 * q)


def _curly_start(n: int) -> np.ndarray:
    return 0.0001 * _one_to(n) / (n + 1)


@_problem("CURLY10", _at_least(10), _curly_start)
def curly10(x: Array) -> Array:
    return _curly(x, 10)


@_problem("CURLY20", _at_least(20), _curly_start)
def curly20(x: Array) -> Array:
    return _curly(x, 20)


@_problem("CURLY30", _at_least(30), _curly_start)
def curly30(x: Array) -> Array:
    return _curly(x, 30)


_THREES = Sizes("n = 3m with m >= 1", 1, lambda m: 3 * m)


@_problem("DIXMAANE", _THREES, _all(2), lambda n: (_one_to(n) / n,), paper_size=1500)
@_problem("DIXMAANA", _THREES, _all(2), lambda n: (np.ones(n),), paper_size=1500)
def dixmaan(x: Array, c: Array) -> Array:
    m = x.size // 3
    return (
        1
        + jnp.sum(c * x**2)
        + jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4) / 8
        + jnp.sum(c[:m] * x[:m] * x[2 * m :]) / 8
    )


@_problem("DQRTIC", _at_least(1), _all(2), _positions)
def dqrtic(x: Array, i: Array) -> Array:
    return jnp.sum((x - i) ** 4)


def _eigenals_start(n: int) -> np.ndarray:
    p = math.isqrt(n)
    return np.column_stack([np.ones(p), np.eye(p)]).ravel()


@_problem(
    "EIGENALS",
    Sizes("n = p(p + 1) with p >= 1", 1, lambda p: p * (p + 1)),
    _eigenals_start,
    lambda n: (np.diag(_one_to(math.isqrt(n))),),
    paper_size=930,
)
def eigenals(x: Array, target: Array) -> Array:
    p = len(target)
    blocks = x.reshape(p, p + 1)  # block j is d_j and then column j of Q
    d, q_transposed = blocks[:, 0], blocks[:, 1:]
    eigen_error = _matmul(q_transposed * d, q_transposed.T) - target
    orthogonality_error = _matmul(q_transposed, q_transposed.T) - jnp.eye(p, dtype=x.dtype)
    return jnp.sum(jnp.triu(eigen_error**2 + orthogonality_error**2))


@_problem("FLETCHCR", _at_least(2), _all(0))
def fletchcr(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _fminsurf_start(n: int) -> np.ndarray:
    p = math.isqrt(n)
    steps = np.arange(p)
    heights = 1 + 8 * steps / (p - 1) + 4 * steps[:, None] / (p - 1)
    heights[1:-1, 1:-1] = 0
    return heights.ravel()


@_problem("FMINSURF", _squares_from(2), _fminsurf_start, paper_size=1024)
def fminsurf(x: Array) -> Array:
    p = math.isqrt(x.size)
    z = x.reshape(p, p)
    cells = (p - 1.0) ** 2
    s = (z[:-1, :-1] - z[1:, 1:]) ** 2 + (z[:-1, 1:] - z[1:, :-1]) ** 2
    return jnp.sum(jnp.sqrt(1 + cells * s / 2)) / cells + jnp.sum(x) ** 2 / float(p**4)


@_problem("FREUROTH", _at_least(2), _all(0, first=(0.5, -2)))
def freuroth(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.sum((u - 13 - 2 * v + 5 * v**2 - v**3) ** 2 + (u - 29 - 14 * v + v**2 + v**3) ** 2)


@_problem("GENHUMPS", _at_least(2), _all(-506.2, first=(-506,)))
def genhumps(x: Array) -> Array:
    humps = jnp.sin(20 * x) ** 2
    return jnp.sum(humps[:-1] * humps[1:] + 0.05 * (x[:-1] ** 2 + x[1:] ** 2))


@_problem("GENROSE", _at_least(2), lambda n: _one_to(n) / (n + 1))
def genrose(x: Array) -> Array:
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)


def _mancino_constants(n: int) -> tuple[np.ndarray, np.ndarray]:
    i = _one_to(n)
    return i[:, None] / i, (i - n / 2) ** 3


def _mancino_h(xp: ModuleType, x: Any, ratios: Any) -> Any:
    v = xp.sqrt(x**2 + ratios)
    log_v = xp.log(v)
    terms = v * (xp.sin(log_v) ** 5 + xp.cos(log_v) ** 5)
    return xp.sum(xp.where(xp.eye(x.size, dtype=bool), 0, terms), axis=1)


def _mancino_start(n: int) -> np.ndarray:
    ratios, cubes = _mancino_constants(n)
    return (
        -14 * n * (_mancino_h(np, np.zeros(n), ratios) + cubes) / (196 * n**2 - 36 * (n - 1) ** 2)
    )


@_problem("MANCINO", _at_least(2), _mancino_start, _mancino_constants, paper_size=100)
def mancino(x: Array, ratios: Array, cubes: Array) -> Array:
    return jnp.sum((14 * x.size * x + _mancino_h(jnp, x, ratios) - cubes) ** 2)


def _msqrtb_root(n: int) -> np.ndarray:
    root = _sines_of_squares(n)
    root[2 * math.isqrt(n)] = 0  # row 3, column 1
    return root


def _dense_square(entries: np.ndarray) -> tuple[np.ndarray]:
    matrix = entries.reshape(math.isqrt(entries.size), -1)
    return (matrix @ matrix,)


@_problem(
    "MSQRTBLS",
    _squares_from(3),
    lambda n: _msqrtb_root(n) - 0.8 * _sines_of_squares(n),
    lambda n: _dense_square(_msqrtb_root(n)),
    paper_size=1024,
)
@_problem(
    "MSQRTALS",
    _squares_from(1),
    lambda n: _sines_of_squares(n) - 0.8 * _sines_of_squares(n),
    lambda n: _dense_square(_sines_of_squares(n)),
    paper_size=1024,
)
def msqrt(x: Array, target: Array) -> Array:
    matrix = x.reshape(target.shape)
    return jnp.sum((_matmul(matrix, matrix) - target) ** 2)


@_problem("NCB20B", _at_least(20), _all(0), lambda n: (10 / _one_to(n - 19),))
def ncb20b(x: Array, weights: Array) -> Array:
    windows = weights * _window_sums(x / (1 + x**2), 20) ** 2 - 0.2 * _window_sums(x, 20)
    return jnp.sum(windows) + jnp.sum(100 * x**4 + 2)


@_problem("NONCVXUN", _at_least(1), _one_to, lambda n: (_wrapped(n, 2, 1), _wrapped(n, 3, 1)))
@_problem("NONCVXU2", _at_least(1), _one_to, lambda n: (_wrapped(n, 3, 2), _wrapped(n, 7, 3)))
def noncvx(x: Array, j: Array, k: Array) -> Array:
    s = x + x[j] + x[k]
    return jnp.sum(s**2 + 4 * jnp.cos(s))


@_problem("NONDIA", _at_least(2), _all(-1))
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2)


@_problem("NONDQUAR", _even_from(4), _alternating(1, -1))
def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4)


@_problem("POWER", _at_least(1), _all(1), _positions)
def power(x: Array, i: Array) -> Array:
    return jnp.sum(i * x**2) ** 2


@_problem("SCHMVETT", _at_least(3), _all(0.5))
def schmvett(x: Array) -> Array:
    a, b, c = x[:-2], x[1:-1], x[2:]
    rounded_pi = 3.14159265  # as in the collection's file
    return -jnp.sum(
        1 / (1 + (a - b) ** 2)
        + jnp.sin((rounded_pi * b + c) / 2)
        + jnp.exp(-(((a + c) / b - 2) ** 2))
    )


@_problem("SINQUAD", _at_least(3), _all(0.1))
def sinquad(x: Array) -> Array:
    # Today's collection calls this function SINQUAD2.
    first, middle, last = x[0], x[1:-1], x[-1]
    return (
        (first - 1) ** 4
        + jnp.sum((jnp.sin(middle - last) + middle**2 - first**2) ** 2)
        + (last**2 - first**2) ** 2
    )


def _sparsine_constants(n: int) -> tuple[np.ndarray, ...]:
    return _one_to(n), *(_wrapped(n, factor, 1) for factor in (2, 3, 5, 7, 11))


@_problem("SPARSINE", _at_least(1), _all(0.5), _sparsine_constants)
def sparsine(x: Array, i: Array, *partners: Array) -> Array:
    sines = jnp.sin(x)
    s = sum((sines[j] for j in partners), start=sines)
    return jnp.sum(i * s**2) / 2


def _tridiagonal_square(xp: ModuleType, band: Any) -> tuple[Any, ...]:
    """The five diagonals of X X, from the band of a tridiagonal X, stored row by row."""
    main, upper, lower = band[0::3], band[1::3], band[2::3]
    round_trips = upper * lower
    return (
        lower[1:] * lower[:-1],
        lower * main[:-1] + main[1:] * lower,
        xp.pad(round_trips, (1, 0)) + main**2 + xp.pad(round_trips, (0, 1)),
        main[:-1] * upper + upper * main[1:],
        upper[:-1] * upper[1:],
    )


@_problem(
    "SPMSRTLS",
    Sizes("n = 3m - 2 with m >= 4", 4, lambda m: 3 * m - 2),
    lambda n: 0.2 * _sines_of_squares(n),
    lambda n: _tridiagonal_square(np, _sines_of_squares(n)),
)
def spmsrtls(x: Array, *targets: Array) -> Array:
    pairs = zip(_tridiagonal_square(jnp, x), targets, strict=True)
    return functools.reduce(jnp.add, (jnp.sum((ours - target) ** 2) for ours, target in pairs))


# The textbook starts at -1.2. CUTE's file lost the sign, and the paper's counts belong to +1.2.
@_problem("SROSENBR", _even_from(2), _alternating(1.2, 1))
def srosenbr(x: Array) -> Array:
    odd, even = x[0::2], x[1::2]
    return jnp.sum(100 * (even - odd**2) ** 2 + (1 - odd) ** 2)


def _testquad_spectrum(n: int) -> tuple[np.ndarray]:
    # The constants are those of ExaCUTEst.jl.
    m = n // 4
    runs = [(1, 10, m), (499_995, 500_005, m), (999_990, 1_000_000, m), (1, 1_000_000, n - 3 * m)]
    return (np.concatenate([np.linspace(low, high, count) for low, high, count in runs]),)


@_problem("TESTQUAD", _at_least(8), _all(1), _testquad_spectrum)
def testquad(x: Array, c: Array) -> Array:
    return jnp.sum(c * x**2) / 2


@_problem("TRIDIA", _at_least(2), _all(1), lambda n: (_one_to(n)[1:],))
def tridia(x: Array, i: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(i * (2 * x[1:] - x[:-1]) ** 2)


# The paper states no bandwidth; this one fits its results best.
_VAREIGVL_HALF_BANDWIDTH = 4


def _vareigvl_diagonals(n: int) -> tuple[np.ndarray, ...]:
    """A_{i,i+k} for each offset k. The entries that fall outside A meet only zero padding."""
    i = _one_to(n - 1)
    offsets = range(-_VAREIGVL_HALF_BANDWIDTH, _VAREIGVL_HALF_BANDWIDTH + 1)
    return tuple(np.sin(i * (i + k)) * math.exp(-(k**2) / (n - 1) ** 2) for k in offsets)


@_problem(
    "VAREIGVL",
    _at_least(2 * _VAREIGVL_HALF_BANDWIDTH + 1),
    lambda n: np.append(np.ones(n - 1), 0),
    _vareigvl_diagonals,
)
def vareigvl(x: Array, *diagonals: Array) -> Array:
    v, mu = x[:-1], x[-1]
    padded = jnp.pad(v, _VAREIGVL_HALF_BANDWIDTH)
    product = sum(diagonal * padded[k : k + v.size] for k, diagonal in enumerate(diagonals))
    # At the minimiser v = 0, differentiating the power twice would give infinity times zero.
    squared_norm = jnp.sum(v**2)
    at_zero = squared_norm == 0
    cubed_norm = jnp.where(at_zero, 0, jnp.where(at_zero, 1, squared_norm) ** 1.5)
    return jnp.sum((product - mu * v) ** 2) / 2 + 2 / 3 * cubed_norm
