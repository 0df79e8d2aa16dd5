"""Judges the end of a run by direct algebra in float64. It uses nothing of the solver's."""

import dataclasses
import enum
import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

# The share of a case's scale by which a point must be lower to be clearly lower.
_CLEAR_SHARE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}
# An eigenvalue of the Hessian, scaled to a unit diagonal, that is clearly not zero.
_CLEAR_EIGENVALUE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-10}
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
    bounds: tuple | None = None  # the lower and the upper, each an array like x0
    # How far from the diagonal the Hessian has entries. It makes a large case cheap to judge.
    bandwidth: int | None = None
    # Where x0 lies on a level set of saddles that no straight line leaves, a point downhill of it.
    way_out: np.ndarray | None = None
    # Where `loss` is only good to within `noise`, the oracle judges by `exact_loss`.
    exact_loss: Callable | None = None
    noise: float = 0.0
    needs_float64: bool = False  # whether float32 cannot resolve the case
    max_cost: float = 30_000.0  # after which a run is given up

    def astype(self, dtype):
        args = tuple(np.asarray(arg, dtype) for arg in self.args)
        bounds = self.bounds and tuple(np.asarray(side, dtype) for side in self.bounds)
        return dataclasses.replace(self, x0=np.asarray(self.x0, dtype), args=args, bounds=bounds)

    @property
    def box(self):
        return self.bounds or (-np.inf, np.inf)


@dataclasses.dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    value: float  # the loss at the returned point, in float64
    least: float  # the lowest loss that is known to lie downhill of it
    tolerance: float  # the greatest gap between the two that counts as none
    # Where neither of these holds, as at a singular minimum, a certificate is not judged.
    regular: bool  # the point is a minimum that deserves a certificate
    refuted: bool  # a certificate would be wrong


def judge(case, x, success, unbounded=False):
    """The verdict on a run that returned `x`, and claimed success, no lower bound, or neither."""
    case = dataclasses.replace(case, loss=case.exact_loss or case.loss)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        exact, point = case.astype(np.float64), np.asarray(x, np.float64)
        value = _value(exact, point)
        tolerance = _tolerance(case, point, value)
        if case.way_out is not None and abs(value - _value(exact, exact.x0)) <= tolerance:
            least = _polished(exact, case.way_out, _value(exact, case.way_out), tolerance / 1000)
        elif case.least is None:
            least = _polished(exact, point, value, tolerance / 1000)
        else:
            least = float(case.least(*exact.args) if callable(case.least) else case.least)
        inside = np.array_equal(point, np.clip(point, *exact.box))
        arrived = inside and np.isfinite(value) and value - least <= tolerance
        regular, refuted = False, True
        if arrived:
            clear = _CLEAR_EIGENVALUE[case.x0.dtype]
            regular, refuted = _second_order(exact, point, value, tolerance, clear)
    if success:
        verdict = Verdict.RIGHT if arrived else Verdict.FALSE_SUCCESS
    elif unbounded and least == -np.inf:
        verdict = Verdict.RIGHT
    else:
        verdict = Verdict.FALSE_FAILURE if arrived else Verdict.FAILURE
    return Judgement(verdict, value, least, tolerance, regular, refuted)


def _tolerance(case, x, value):
    """A share of the scale, and the scatter of the loss over x's neighbours in its own format."""
    dtype = case.x0.dtype
    eps = float(np.finfo(dtype).eps)
    neighbours = x * (1 + 8 * eps * np.random.default_rng(0).uniform(-1, 1, (_BATCH, x.size)))
    neighbours = np.clip(neighbours.astype(dtype), *case.box)
    rounding = 8 * (float(np.ptp(_values(case, neighbours))) + eps * abs(value))
    # Every case can be solved well within this cap. Without it, a run that strayed to where
    # rounding is coarse would excuse itself.
    rounding = np.fmin(rounding, case.scale / 10)
    return float(_CLEAR_SHARE[dtype] * case.scale + rounding + case.noise)


class _Model:
    """The quadratic model at x, in variables that are scaled by their curvature."""

    def __init__(self, case, x, negligible):
        """An entry counts as on a bound if the way there changes the loss by under `negligible`."""
        gradient, hessian = _derivatives(case, x)
        self.sizes = np.maximum(np.abs(x), np.abs(case.x0))
        self.sizes[self.sizes == 0] = 1
        curvatures = np.abs(hessian.diagonal())
        self.units = np.where(curvatures > 1e-200, curvatures**-0.5, self.sizes)
        self.gradient = self.units * gradient
        self.hessian = hessian * self.units[:, None] * self.units
        if case.bandwidth:
            self.hessian = self.hessian.tocsr()
        self.finite = np.isfinite(abs(self.hessian).sum())

        below, above = (x - case.box[0]) / self.units, (case.box[1] - x) / self.units
        self.inward = np.where(below <= above, 1, -1)
        gap, multiplier = np.minimum(below, above), self.inward * self.gradient
        on_bound = gap * (np.abs(multiplier) + gap) <= negligible
        self.held = on_bound & (multiplier > np.sqrt(negligible))
        self.degenerate = on_bound & (np.abs(multiplier) <= np.sqrt(negligible))
        self.free = ~self.held & ~self.degenerate

    def block(self, rows, columns):
        return self.hessian[np.ix_(rows, columns)]

    def step(self, entries, scaled):
        """A step in x, from the scaled step of some entries."""
        step = np.zeros(self.units.size)
        step[entries] = scaled
        return self.units * step


def _second_order(case, x, value, tolerance, clear):
    """Whether a point that has arrived is a regular minimum, and whether H is indefinite there."""
    model = _Model(case, x, tolerance / 100)
    if not model.finite:
        return False, False
    if not model.free.any():
        return not model.degenerate.any(), False
    hessian = model.block(model.free, model.free)
    if _inverse(hessian, clear) is None:
        return False, True
    if model.degenerate.any() or _inverse(hessian, -clear) is None:
        return False, False
    # Scaling makes a plateau or a quartic look well curved. There the model fails before it has
    # risen by the tolerance, along an axis or along one of the softest directions.
    ways = [*_newton_and_softest(hessian, model.gradient[model.free])[1]]
    if not case.bandwidth:
        ways += [*np.eye(hessian.shape[0])]
    steps = [model.step(model.free, v * np.sqrt(2 * tolerance / (v @ hessian @ v))) for v in ways]
    points = np.clip(x + np.r_[steps, np.negative(steps)], *case.box)
    scaled = (points - x) / model.units
    predicted = value + scaled @ model.gradient + np.sum(scaled @ model.hessian * scaled, 1) / 2
    return bool(np.all(np.abs(_values(case, points) - predicted) <= tolerance / 2)), False


def _inverse(hessian, shift):
    """The product with (H + shift I)⁻¹, or None if that is not positive definite."""
    try:
        if not scipy.sparse.issparse(hessian):
            factor = scipy.linalg.cho_factor(hessian + shift * np.eye(len(hessian)))
            return functools.partial(scipy.linalg.cho_solve, factor)
        lower = scipy.sparse.tril(hessian, format="coo")
        bands = np.zeros((np.max(lower.row - lower.col, initial=0) + 1, hessian.shape[0]))
        bands[lower.row - lower.col, lower.col] = lower.data
        bands[0] += shift
        factor = scipy.linalg.cholesky_banded(bands, lower=True), True
        return functools.partial(scipy.linalg.cho_solve_banded, factor)
    except np.linalg.LinAlgError:
        return None


def _newton_and_softest(hessian, gradient):
    """A Newton step that leads downhill, and one or two directions of the least curvature."""
    if not scipy.sparse.issparse(hessian):
        eigenvalues, vectors = np.linalg.eigh(hessian)
        return -vectors @ (gradient @ vectors / np.maximum(np.abs(eigenvalues), 1e-12)), vectors.T[
            :2
        ]
    shift = 1e-12
    while (inverse := _inverse(hessian, shift)) is None:
        shift *= 4
    softest = np.random.default_rng(0).normal(size=gradient.size)
    for _ in range(20):
        softest = inverse(softest / np.linalg.norm(softest))
    return -inverse(gradient), [softest]


def _polished(case, x, value, ripple):
    """The lowest loss that Newton's method and rays reach without climbing more than `ripple`."""
    for _ in range(50 if np.isfinite(value) else 0):
        before = value
        for direction in _directions(case, x, ripple):
            x, value = _down_the_ray(case, x, value, direction, ripple)
            if value < before - ripple:
                break
        else:
            break
    return value


def _directions(case, x, ripple):
    """Newton's step; then ways off a saddle, a bound or a plateau."""
    model, ways = _Model(case, x, ripple), []
    if model.finite and not model.held.all():
        loose = ~model.held
        newton, softest = _newton_and_softest(model.block(loose, loose), model.gradient[loose])
        yield model.step(loose, newton)
        ways += [model.step(loose, way) for way in softest]
    if model.finite and case.bounds:
        # A bound close by can block Newton's step, but not the projected gradient.
        yield -model.units * model.gradient
        if model.degenerate.any():
            ways.append(_off_the_bounds(model))
    ways = [way / np.max(np.abs(way) / model.sizes) for way in ways]
    if x.size <= _MOST_ENTRIES_TO_SEARCH:
        ways += [case.x0 - x, *np.diag(model.sizes)]
    for way in ways:
        yield way
        yield -way


def _off_the_bounds(model):
    """A way into the box of little curvature, for the entries whose multipliers are zero.

    The free entries follow at their best, which leaves a Schur complement. A projected power
    iteration on it starts from every axis, since an eigenvector may point out of the box.
    """
    free, resting = model.free, model.degenerate
    signs = model.inward[resting]
    coupling = model.block(free, resting) * signs
    response = -np.linalg.pinv(model.block(free, free), hermitian=True) @ coupling
    schur = signs[:, None] * model.block(resting, resting) * signs + coupling.T @ response
    ways, rate = np.eye(signs.size), 1 / (1 + np.linalg.norm(schur, 2))
    for _ in range(100):
        ways = np.maximum(ways - rate * schur @ ways, 0)
        ways /= np.linalg.norm(ways, axis=0)
    way = ways[:, np.argmin(np.sum(ways * (schur @ ways), 0))]
    return model.step(resting, signs * way) + model.step(free, response @ way)


def _down_the_ray(case, origin, value, direction, ripple):
    """The lowest point before the loss first rises, so that no barrier is crossed."""

    def along(lengths):
        return np.clip(origin + lengths[:, None] * direction, *case.box)

    x, start, lengths = origin, 0.0, 2.0 ** np.arange(8 - _BATCH, 8)
    for _ in range(8):
        points = along(lengths)
        values = _values(case, points)
        risen = ~(values <= np.fmin.accumulate(np.fmin(values, value)) + ripple)
        stop = np.argmax(risen) if risen.any() else _BATCH
        lowest = np.argmin(values[:stop]) if stop else 0
        if stop and values[lowest] < value:
            # Lengths that double may step over a ridge, so the last gap is looked into.
            gap = np.linspace(lengths[lowest - 1] if lowest else start, lengths[lowest], _BATCH)
            between = _values(case, along(gap))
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


def _value(case, x):
    return float(_values(case, x[None])[0])


def _values(case, points):
    """Every batch is filled up to one size, so that the loss compiles once."""
    batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
    values = [_batch_of_values(case.loss, batch, case.args) for batch in batches]
    return np.concatenate(values)[: len(points)]


@functools.partial(jax.jit, static_argnums=0)
def _batch_of_values(loss, points, args):
    return jax.vmap(lambda x: loss(x, *args))(points)


def _derivatives(case, x):
    """The gradient and the Hessian. Columns of a band that share no row take one product."""
    n, width = x.size, case.bandwidth
    colours = 2 * width + 1 if width else n
    seeds = (np.arange(n) % colours == np.arange(colours)[:, None]).astype(x.dtype)
    gradient, products = map(np.asarray, _gradient_and_products(case.loss, x, seeds, case.args))
    if not width:
        return gradient, products.T
    offsets, columns = np.arange(-width, width + 1), np.arange(n)
    bands = products[columns % colours, (columns - offsets[:, None]) % n]
    return gradient, scipy.sparse.dia_array((bands, offsets), (n, n)).tocsr()


@functools.partial(jax.jit, static_argnums=0)
def _gradient_and_products(loss, x, seeds, args):
    gradient, product = jax.linearize(lambda x: jax.grad(loss)(x, *args), x)
    return gradient, jax.vmap(product)(seeds)
