"""Ill-conditioned losses with sparse Hessians, on chains, meshes and graphs."""

import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc.problems._data import generator
from jaxnc.problems._definition import Definition, Sizes, of_one_size

# From a number of steps to the true poses, and the pairs of them that close loops.
Route = Callable[[int], tuple[np.ndarray, np.ndarray]]

_LENGTH, _SQUEEZE = 30, 0.03  # of the strip, whose height is 1
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
_LAPS, _POSES_PER_LAP = 4, 400
_NOISE = np.array([0.05, 0.05, 0.02])  # of a measured pose in the city or the spiral
_TIMES, _TIME_STEP = 2000, 0.02


def phase_field(u: Array) -> Array:
    h = 1 / (len(u) + 1)
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + 25 * h * jnp.sum((u**2 - 1) ** 2)


def strip(u: Array) -> Array:
    """Bilinear elements of a neo-Hookean solid. `u` has the displacements between the two ends."""
    hx, hy = _LENGTH / (u.shape[0] + 1), 1 / (u.shape[1] - 1)
    end = jnp.zeros_like(u[:1])
    u = jnp.concatenate([end, u, end.at[..., 0].set(-_SQUEEZE * _LENGTH)])
    a, b, c, d = u[:-1, :-1], u[1:, :-1], u[:-1, 1:], u[1:, 1:]

    def energy(s: float, t: float) -> Array:
        ux, uy = ((1 - t) * (b - a) + t * (d - c)) / hx, ((1 - s) * (c - a) + s * (d - b)) / hy
        trace = ux[..., 0] + uy[..., 1]
        log_j = jnp.log1p(trace + ux[..., 0] * uy[..., 1] - ux[..., 1] * uy[..., 0])
        return jnp.sum(trace + jnp.sum(ux**2 + uy**2, -1) / 2 - log_j + log_j**2)

    points = itertools.product(_GAUSS_POINTS.tolist(), repeat=2)
    return sum(itertools.starmap(energy, points), jnp.zeros((), u.dtype)) * hx * hy / 4


def _squeezed(n: int, _: np.random.Generator) -> np.ndarray:
    u = np.zeros((n // 22, 11, 2))
    u[..., 0] = np.linspace(0, -_SQUEEZE * _LENGTH, len(u) + 2)[1:-1, None]
    return u


def pendulum(z: Array) -> Array:
    """Each row has the angle, its rate and the torque. The trapezoidal rule is a penalty."""
    h = 5 / (len(z) - 1)
    rate = jnp.stack([z[:, 1], z[:, 2] - jnp.sin(z[:, 0]) - 0.1 * z[:, 1]], 1)
    defect = jnp.diff(z[:, :2], axis=0) - h / 2 * (rate[1:] + rate[:-1])
    ends = jnp.sum(z[0, :2] ** 2) + (z[-1, 0] - math.pi) ** 2 + z[-1, 1] ** 2
    return h * jnp.sum(z[:, 2] ** 2) / 2 + 500 * (jnp.sum(defect**2) / h + ends)


def plate(w: Array) -> Array:
    h = 1 / (len(w) + 1)
    w = jnp.pad(w, 2)
    laplacian = (w[2:, 1:-1] + w[:-2, 1:-1] + w[1:-1, 2:] + w[1:-1, :-2] - 4 * w[1:-1, 1:-1]) / h**2
    slope = (jnp.diff(w, axis=0)[:, 1:] ** 2 + jnp.diff(w, axis=1)[1:] ** 2) / h**2
    return h**2 * (jnp.sum(laplacian**2) / 2 + jnp.sum(slope**2 / 4 - 40 * slope))


def condensate(u: Array) -> Array:
    h, u = 1 / (len(u) + 1), jnp.pad(u, 1)
    slopes = sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in range(3))
    return h * slopes / 2 + 25 * h**3 * jnp.sum(u**4 - 2 * u**2)


def pose_graph(poses: Array, first: Array, second: Array, seen: Array) -> Array:
    """Each pose is a place and a heading. `seen` is the second of a pair, as the first saw it."""
    errors = _relative(poses[first], poses[second]) - seen
    turns = 2 * jnp.sum(1 - jnp.cos(errors[:, 2]))
    return (jnp.sum(errors[:, :2] ** 2) + 100 * turns + jnp.sum(poses[first[0]] ** 2)) / 2


def _relative(a: Array, b: Array) -> Array:
    (dx, dy, turn), cos, sin = (b - a).T, jnp.cos(a[:, 2]), jnp.sin(a[:, 2])
    return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], 1)


def _laps() -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The poses by dead reckoning, numbered at random, and the measurements."""
    rng, count = generator(), _LAPS * _POSES_PER_LAP
    earlier = np.arange(0, count - _POSES_PER_LAP, 20)
    first = np.concatenate([np.arange(count - 1), earlier])
    second = np.concatenate([np.arange(1, count), earlier + _POSES_PER_LAP])
    # A step is one unit ahead and a little to the left. After a lap, the pose is the same again.
    seen = rng.normal(0, [0.03, 0.03, 0.003], (len(first), 3))
    seen[: count - 1] += [1, 0, 2 * np.pi / _POSES_PER_LAP]
    headings = np.cumsum([0, *seen[: count - 1, 2]])
    steps = (seen[: count - 1, :2] @ [1, 1j]) * np.exp(1j * headings[:-1])
    places, numbers = np.cumsum([0, *steps]), rng.permutation(count)
    poses = np.stack([places.real, places.imag, headings], 1)[np.argsort(numbers)]
    return poses, (numbers[first], numbers[second], seen)


def pose_errors(poses: Array, first: Array, second: Array, seen: Array) -> Array:
    """The residuals of a pose graph, in units of the noise. Pose 0 is the origin, and is fixed."""
    poses = jnp.pad(poses, ((1, 0), (0, 0)))
    errors = _relative(poses[first], poses[second]) - seen
    turns = jnp.arctan2(jnp.sin(errors[:, 2:]), jnp.cos(errors[:, 2:]))
    return jnp.concatenate([errors[:, :2], turns], 1) / _NOISE


def _city(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A random walk along the streets of a square grid. A return to a place closes a loop."""
    rng, side = generator(), 4 * math.isqrt(count // 64 + 1)
    places, turns, last, loops = [0j], [], {0j: 0}, []
    heading = 1 + 0j
    for k in range(1, count + 1):
        places.append(place := places[-1] + heading)
        if place in last:
            loops.append((last[place], k))
        last[place] = k
        ways = [1] if place.real % 4 or place.imag % 4 else rng.permutation([1, 1j, -1j])
        ends = ((way, place + heading * way) for way in ways)
        turns.append(next(way for way, end in ends if max(abs(end.real), abs(end.imag)) <= side))
        heading *= turns[-1]
    headings = np.cumsum([0, *np.angle(turns)])
    return np.stack([np.real(places), np.imag(places), headings], 1), np.array(loops, int)


def _spiral(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Laps that widen. Every second pose sees the one beside it on the lap before."""
    lap = 2 * math.isqrt(count)
    angles = 2 * np.pi * np.arange(count + 1) / lap
    places = (lap + angles) / (2 * np.pi) * np.exp(1j * angles) / 1j
    earlier = np.arange(0, count + 1 - lap, 2)
    return np.stack([places.real, places.imag, angles], 1), np.stack([earlier, earlier + lap], 1)


def _surveyed(route: Route, n: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The poses by dead reckoning along a route, and the measurements."""
    poses, loops = route(count := n // 3)
    steps = np.arange(count)[:, None] + [0, 1]
    first, second = np.concatenate([steps, loops.reshape(-1, 2)]).T
    dx, dy, turns = (poses[second] - poses[first]).T
    moves = (dx + 1j * dy) * np.exp(-1j * poses[first, 2])
    seen = generator().normal(np.stack([moves.real, moves.imag, turns], 1), _NOISE)
    headings = np.cumsum([0, *seen[:count, 2]])
    places = np.cumsum((seen[:count, :2] @ [1, 1j]) * np.exp(1j * headings[:-1]))
    return np.stack([places.real, places.imag, headings[1:]], 1), (first, second, seen)


def _survey(route: Route, n: int) -> Definition:
    return Definition(
        pose_errors,
        n,
        lambda n, _: _surveyed(route, n)[0],
        lambda n: _surveyed(route, n)[1],
        sizes=Sizes("a multiple of 3", 1, lambda k: 3 * k),
        squares=True,
    )


def smoother(x: dict[str, Array], seen: Array) -> Array:
    """Van der Pol's oscillator, with an unknown damping and stiffness, seen with heavy tails."""
    (place, speed), (damping, stiffness) = x["path"].T, x["parameters"]
    rate = jnp.stack([speed, damping * (1 - place**2) * speed - stiffness * place], 1)
    defect = jnp.diff(x["path"], axis=0) - _TIME_STEP / 2 * (rate[1:] + rate[:-1])
    return 50 * jnp.sum(defect**2) / _TIME_STEP + 2 * jnp.sum(jnp.log1p((place - seen) ** 2 / 0.03))


def _oscillation() -> np.ndarray:
    places, place, speed = [], 2.0, 0.0
    for _ in range(_TIMES):
        speed += _TIME_STEP * (1.5 * (1 - place**2) * speed - place)
        place += _TIME_STEP * speed
        places.append(place)
    return places + 0.1 * generator().standard_t(3, _TIMES)


def _smoothed(_: np.random.Generator) -> dict[str, np.ndarray]:
    place = np.convolve(np.pad(_oscillation(), 12, "edge"), np.full(25, 1 / 25), "valid")
    return {"path": np.stack([place, np.gradient(place, _TIME_STEP)], 1), "parameters": np.ones(2)}


SUITE = {
    "phase_field": Definition(phase_field, 2000, lambda n, _: np.zeros(n), sizes=Sizes("n ≥ 1", 1)),
    "strip": Definition(
        strip, 6578, _squeezed, sizes=Sizes("a multiple of 22", 1, lambda k: 22 * k)
    ),
    "pendulum": Definition(
        pendulum,
        5100,
        lambda n, _: np.outer(np.linspace(0, np.pi, n // 3), [1, 0, 0]),
        sizes=Sizes("a multiple of 3, from 6", 2, lambda k: 3 * k),
    ),
    "plate": Definition(
        plate,
        64**2,
        lambda n, _: np.zeros((math.isqrt(n),) * 2),
        sizes=Sizes("a square", 1, lambda k: k**2),
    ),
    "condensate": Definition(
        condensate,
        16**3,
        lambda n, _: np.zeros((round(math.cbrt(n)),) * 3),
        sizes=Sizes("a cube", 1, lambda k: k**3),
    ),
    "city": _survey(_city, 6000),
    "spiral": _survey(_spiral, 3000),
    "pose_graph": of_one_size(pose_graph, lambda _: _laps()[0], lambda: _laps()[1]),
    "smoother": of_one_size(smoother, _smoothed, lambda: (_oscillation(),)),
}
