"""Judges the end of a run by dense algebra in float64. It uses nothing of the solver's."""

import dataclasses
import enum
import functools
from collections.abc import Callable

import jax
import numpy as np

# The share of a case's scale by which a point must be lower to be clearly lower.
_CLEAR_SHARE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}
_BATCH = 32  # points in one call of the loss
_MOST_ENTRIES_TO_SEARCH = 16


class Verdict(enum.Enum):
    RIGHT = "right"
    FALSE_SUCCESS = "false success"  # success, where a clearly lower point lies downhill
    FALSE_FAILURE = "false failure"  # failure, where none does
    FAILURE = "other failure"


@dataclasses.dataclass(frozen=True)
class Case:
    """The problem of minimising `loss(x, *args)` from the vector `x0`."""

    loss: Callable
    x0: np.ndarray
    args: tuple
    # A change of the loss that matters: the depth of a well, or one unit of log-likelihood.
    scale: float
    # Given only where every local minimum has this value, or as -inf where there is none.
    # A function of `args` sees them as rounded to the format. With None, the oracle polishes.
    least: float | Callable | None = None

    def astype(self, dtype):
        args = tuple(np.asarray(arg, dtype) for arg in self.args)
        return dataclasses.replace(self, x0=np.asarray(self.x0, dtype), args=args)


@dataclasses.dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    value: float  # the loss at the returned point, in float64
    least: float  # the lowest loss that is known to lie downhill of it
    tolerance: float  # the greatest gap between the two that counts as none


def judge(case, x, success, unbounded=False):
    """The verdict on a run that returned `x`, and claimed success, no lower bound, or neither."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        exact, point = case.astype(np.float64), np.asarray(x, np.float64)
        value = float(_values(exact, np.tile(point, (_BATCH, 1)))[0])
        tolerance = _tolerance(case, point, value)
        if case.least is None:
            least = _polished(exact, point, value, tolerance / 1000)
        else:
            least = float(case.least(*exact.args) if callable(case.least) else case.least)
    arrived = np.isfinite(value) and value - least <= tolerance
    if success:
        verdict = Verdict.RIGHT if arrived else Verdict.FALSE_SUCCESS
    elif unbounded and least == -np.inf:
        verdict = Verdict.RIGHT
    else:
        verdict = Verdict.FALSE_FAILURE if arrived else Verdict.FAILURE
    return Judgement(verdict, value, least, tolerance)


def _tolerance(case, x, value):
    """A share of the scale, and the scatter of the loss over x's neighbours in its own format."""
    dtype = case.x0.dtype
    eps = float(np.finfo(dtype).eps)
    neighbours = x * (1 + 8 * eps * np.random.default_rng(0).uniform(-1, 1, (_BATCH, x.size)))
    rounding = 8 * (float(np.ptp(_values(case, neighbours.astype(dtype)))) + eps * abs(value))
    # Every case can be solved well within this cap. Without it, a run that strayed to where
    # rounding is coarse would excuse itself.
    rounding = np.fmin(rounding, case.scale / 10)
    return float(_CLEAR_SHARE[dtype] * case.scale + rounding)


def _polished(case, x, value, ripple):
    """The lowest loss that Newton's method and rays reach without climbing more than `ripple`."""
    for _ in range(50 if np.isfinite(value) else 0):
        before = value
        for direction in _directions(case, x):
            x, value = _down_the_ray(case, x, value, direction, ripple)
            if value < before - ripple:
                break
        else:
            break
    return value


def _directions(case, x):
    """Newton's step, in variables scaled by their curvature; then ways off a saddle or plateau."""
    gradient, hessian = (np.asarray(part) for part in _derivatives(case.loss, x, case.args))
    sizes = np.maximum(np.abs(x), np.abs(case.x0))
    sizes[sizes == 0] = 1
    curvatures = np.abs(np.diag(hessian))
    units = np.where(curvatures > 1e-200, curvatures**-0.5, sizes)
    scaled = units[:, None] * hessian * units
    ways = []
    if np.all(np.isfinite(scaled)):
        eigenvalues, vectors = np.linalg.eigh(scaled)
        vectors = units[:, None] * vectors
        yield -vectors @ (gradient @ vectors / np.maximum(np.abs(eigenvalues), 1e-12))
        ways += [way / np.max(np.abs(way) / sizes) for way in vectors.T[:2]]
    if x.size <= _MOST_ENTRIES_TO_SEARCH:
        ways += [case.x0 - x, *np.diag(sizes)]
    for way in ways:
        yield way
        yield -way


def _down_the_ray(case, origin, value, direction, ripple):
    """The lowest point before the loss first rises, so that no barrier is crossed."""
    x, start, lengths = origin, 0.0, 2.0 ** np.arange(8 - _BATCH, 8)
    for _ in range(8):
        points = origin + lengths[:, None] * direction
        values = _values(case, points)
        risen = ~(values <= np.fmin.accumulate(np.fmin(values, value)) + ripple)
        stop = np.argmax(risen) if risen.any() else _BATCH
        lowest = np.argmin(values[:stop]) if stop else 0
        if stop and values[lowest] < value:
            # Lengths that double may step over a ridge, so the last gap is looked into.
            gap = np.linspace(lengths[lowest - 1] if lowest else start, lengths[lowest], _BATCH)
            between = _values(case, origin + gap[:, None] * direction)
            if np.any(between[: np.argmin(between)] > value + ripple):
                lengths = gap
                continue
            x, value = points[lowest], float(values[lowest])
        if stop == _BATCH or values[stop] < value + 100 * ripple:
            break
        # A sudden rise may be the far side of a dip at the edge of a plateau, so look closer.
        start = lengths[stop - 1] if stop else start
        lengths = np.linspace(start, lengths[stop], _BATCH + 1)[1:]
    return x, value


def _values(case, points):
    return np.asarray(_batch_of_values(case.loss, points, case.args))


@functools.partial(jax.jit, static_argnums=0)
def _batch_of_values(loss, points, args):
    return jax.vmap(lambda x: loss(x, *args))(points)


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(loss, x, args):
    def gradient_twice(x):
        gradient = jax.grad(loss)(x, *args)
        return gradient, gradient

    hessian, gradient = jax.jacfwd(gradient_twice, has_aux=True)(x)
    return gradient, hessian
