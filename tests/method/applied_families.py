"""Families from mechanics and statistics, with meshes, bounds and sums of squares."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnc
from tests.method.drawing import bounded_least, log_uniform, mixed, register_in
from tests.method.oracle import Case

FAMILIES = {}
family = register_in(FAMILIES)


# Saddles on fine meshes, where the negative eigenvalue is tiny beside the greatest.


def phase_field_loss(x, unit, scale, depth):
    u, h = x / unit, 1 / (x.size + 1)
    wells = depth * h * jnp.sum((u**2 - 1) ** 2) / 4
    return scale * (jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + wells)


@family
def phase_field(rng, digits):
    """Allen and Cahn's energy, from zero. The mode k is unstable where (kπ)² is under `depth`."""
    unit, scale = mixed(rng, 6, 2)
    args = (unit, scale, np.pi**2 * rng.uniform(1.5, 10))
    return Case(phase_field_loss, np.zeros(1500), args, scale, bandwidth=1, needs_float64=True)


PLATE = (96, 16)


def plate_loss(x, unit, scale, load, length):
    w = jnp.pad(x.reshape(PLATE) / unit, 2)
    hx, hy = length / (PLATE[0] + 1), 1 / (PLATE[1] + 1)
    laplacian = jnp.diff(w, 2, axis=0)[:, 1:-1] / hx**2 + jnp.diff(w, 2, axis=1)[1:-1] / hy**2
    slope = (jnp.diff(w, axis=0)[:, 1:] / hx) ** 2 + (jnp.diff(w, axis=1)[1:] / hy) ** 2
    return scale * hx * hy * (jnp.sum(laplacian**2) / 2 + jnp.sum(slope**2 / 4 - load * slope / 2))


@family
def compressed_plate(rng, digits):
    """A clamped plate, from flat. A square one buckles at a load of 52, and a longer one sooner."""
    unit, scale = mixed(rng, 6, 2)
    args = (unit, scale, rng.uniform(55, 80), rng.uniform(1, 1.5))
    start = np.zeros(np.prod(PLATE))
    options = {"bandwidth": 2 * PLATE[1], "needs_float64": True, "max_cost": 3e5}
    return Case(plate_loss, start, args, 10 * scale, **options)


# Saddles that a bound or a symmetry hides.


def corner_loss(x, units, soft, squares, depth, coupling):
    z = x / units
    along = soft @ z
    quadratic = squares @ z**2 - (1 + depth) * along**2 / jnp.sum(soft)
    return quadratic / 2 + along * (coupling @ z) + jnp.sum(z**4) / 4


@family
def zero_multiplier(rng, digits):
    """At the corner the gradient is zero, and one to three entries can fall by leaving together."""
    count, depth = rng.integers(1, 4), rng.uniform(0.2, 0.9)
    soft = rng.permutation(120) < count
    squares = np.where(soft, 1, rng.uniform(1, 3, 120))
    units = mixed(rng, rng.uniform(0, 3), 120) * rng.choice([-1, 1], 120)
    bounds = (np.where(units > 0, 0, -np.inf), np.where(units > 0, np.inf, 0))
    start = units * rng.uniform(0.5, 1.5, 120) * (rng.random() < 0.75)
    args = (units, soft, squares, depth, ~soft * rng.uniform(1, 3, 120))
    well = count * depth**2 / 4
    return Case(corner_loss, start, args, well, -well, bounds)


def mixture_loss(p, data):
    means, sigmas, logits = p.reshape(3, 2)
    z = (data[:, None] - means) / sigmas
    return -jnp.sum(jax.nn.logsumexp(jax.nn.log_softmax(logits) - jnp.log(sigmas) - z**2 / 2, 1))


@family
def symmetric_mixture(rng, digits):
    """Two clusters. Both components start as the one Gaussian that fits best."""
    unit = log_uniform(rng, 1e-2, 1e2)
    clusters = rng.uniform(1.8, 3) * rng.choice([-1, 1], 150)
    data = unit * (rng.choice([0, 10]) + clusters + rng.normal(size=150))
    start = np.repeat([data.mean(), data.std(), 0], 2)
    bounds = (np.repeat([-np.inf, unit / 20, -np.inf], 2), np.full(6, np.inf))
    # The loss falls as the means part by ±t and the variances lose t², since the kurtosis is low.
    parted = np.r_[data.mean() + data.std() * np.array([-0.6, 0.6]), 0.8 * start[2:4], 0, 0]
    return Case(mixture_loss, start, (data,), 1.0, bounds=bounds, way_out=parted)


@jaxnc.sum_of_squares
def pose_loss(x, points, seen):
    q = x[:4] / jnp.linalg.norm(x[:4])
    twice = 2 * jnp.cross(q[1:], points)
    return points + q[0] * twice + jnp.cross(q[1:], twice) + x[4:] - seen


@family
def distant_pose(rng, digits):
    """A quaternion and a shift. A half turn takes the flat points to their negatives."""
    size = log_uniform(rng, 0.1, 10)
    points = rng.normal(size=(24, 3)) * [rng.uniform(2, 4), rng.uniform(1, 2), 0]
    points = size * (points - points.mean(0) + 10 ** (digits * rng.uniform(0.18, 0.28)))
    return Case(pose_loss, np.eye(7)[0], (points, -points), 10 * size**2, 0.0)


# Convex problems, whose least values other methods find.


def linear_residual(x, a, y):
    return a @ x - y


linear_squares = jaxnc.sum_of_squares(linear_residual)


def nonnegative_least(a, y):
    return scipy.optimize.nnls(a, y, maxiter=10_000)[1] ** 2 / 2


@family
def decay_spectrum(rng, digits):
    """An inverse Laplace transform. The columns are dependent to within rounding."""
    decades, height = rng.uniform(3, 5), log_uniform(rng, 1e-2, 1e2)
    t, times = np.logspace(0, decades, 160), np.logspace(0, decades, 104)
    centres = decades * (np.array([[0.3], [0.7]]) + rng.uniform(-0.1, 0.1, (2, 1)))
    truth = height * rng.uniform(0.3, 1, 2) @ np.exp(-10 * (np.log10(times) - centres) ** 2)
    a, noise = np.exp(-t[:, None] / times), height * 10 ** -rng.uniform(1, 0.25 * digits)
    args = (a, a @ truth + noise * rng.normal(size=160))
    bounds = (np.zeros(104), np.full(104, np.inf))
    return Case(
        linear_squares, np.zeros(104), args, 10 * noise**2, nonnegative_least, bounds, max_cost=3e5
    )


def regression_loss(x, a, y):
    return jnp.sum(linear_residual(x, a, y) ** 2) / 2


@family
def boxed_regression(rng, digits):
    """Columns and bounds in mixed units. Some boxes are narrow, and some leave out the start."""
    units = mixed(rng, rng.uniform(5, 7.6), 110)
    a = (rng.normal(size=(300, 110)) + 0.5 * rng.normal(size=(300, 1))) / units
    y = a @ (units * rng.normal(size=110)) + rng.normal(size=300)
    lower = units * rng.choice([0, -0.5, 0.3, -1e10], 110)
    upper = np.maximum(lower, 0) + units * rng.choice([1e-3, 1, 10, 1e10], 110)
    # Both formats hold these bounds exactly, so the least value is that of the box that is run.
    bounds = tuple(side.astype(np.float32).astype(float) for side in (lower, upper))

    def least(a, y):
        return bounded_least(a, y, *bounds)

    return Case(regression_loss, np.zeros(110), (a, y), 10.0, least, bounds)


def huber_loss(w, a, y):
    size = jnp.abs(a @ w - y)
    return jnp.sum(jnp.where(size < 1, size**2 / 2, size - 0.5))


def huber_least(a, y):
    """Newton's method with exact searches, from the fit of least absolute deviations."""
    basis = np.linalg.qr(a)[0]
    y = y - basis @ (basis.T @ y)
    dual = scipy.optimize.linprog(y, A_eq=basis.T, b_eq=np.zeros(a.shape[1]), bounds=(-1, 1))
    r = basis @ dual.eqlin.marginals - y
    for _ in range(100):
        gradient, inner = basis.T @ np.clip(r, -1, 1), basis[np.abs(r) < 1]
        if np.linalg.norm(gradient) < 1e-8:
            return np.sum(np.where(np.abs(r) < 1, r**2 / 2, np.abs(r) - 0.5))
        way = -basis @ np.linalg.solve(inner.T @ inner + 1e-9 * np.eye(a.shape[1]), gradient)
        length = scipy.optimize.brentq(
            lambda t, r, d: d @ np.clip(r + t * d, -1, 1), 0, 1e9, (r, way)
        )
        r = r + length * way
    raise RuntimeError("The least value of Huber's loss was not found.")


@family
def offset_huber_regression(rng, digits):
    """Nearly all residuals lie where the loss is linear, so the Hessian is mostly singular."""
    z, noise = rng.normal(size=(240, 39)), log_uniform(rng, 1e2, 1e4)
    a = np.c_[np.ones(240), (z + 1) * log_uniform(rng, 1, 1e3, 39)]
    y = noise * (rng.uniform(30, 150) + z @ rng.normal(size=39) * 1.5 + rng.normal(size=240))
    return Case(huber_loss, np.zeros(40), (a, y), noise, huber_least)


def quartic_chain_loss(x, unit, stiffness, force):
    u = x / unit
    return jnp.sum(u**2 / 2 + u**4 / 4 - u * force) + stiffness * jnp.sum(jnp.diff(u) ** 2) / 2


@family
def long_chain(rng, digits):
    """Well conditioned, but float32 rounds the long sum by more than the last steps gain."""
    answer = rng.uniform(0, 2) + log_uniform(rng, 1, 3) * rng.normal(size=8000)
    stiffness = log_uniform(rng, 0.3, 3)
    force = answer + answer**3 - stiffness * np.diff(np.pad(answer, 1, "edge"), 2)

    def least(unit, stiffness, force):
        """Rounding moves the answer a little, and the least value only by the square of that."""
        springs = stiffness * np.sum(np.diff(answer) ** 2) / 2
        return np.sum(answer**2 / 2 + answer**4 / 4 - answer * force) + springs

    args, scale = (log_uniform(rng, 1e-2, 1e2), stiffness, force), 3 * np.mean(answer**4)
    return Case(quartic_chain_loss, np.zeros(8000), args, scale, least, bandwidth=1)


# Fits that end on noise, on a plateau, or with large residuals.


def concentration(p, t):
    """Bateman's solution of the equations for a dose that is absorbed and then cleared."""
    dose, absorption, clearance = p
    return (
        dose * (jnp.exp(-clearance * t) - jnp.exp(-absorption * t)) / (1 - clearance / absorption)
    )


def exact_dose_loss(p, t, y, noise, tolerance, phases):
    return jnp.sum(((concentration(p, t) - y) / noise) ** 2) / 2


def integrated_dose_loss(p, t, y, noise, tolerance, phases):
    """Errs as an adaptive solver does. Values jump with its steps, and its adjoint errs apart."""
    fixed, exact = jax.lax.stop_gradient(p), concentration(p, t)
    in_value, in_slope = tolerance * (2 * (phases @ jnp.log(jnp.abs(fixed)) % 1) - 1)
    path = exact * (1 + in_slope) + jax.lax.stop_gradient(exact) * (in_value - in_slope)
    return jnp.sum(((path - y) / noise) ** 2) / 2


@family
def integrated_fit(rng, digits):
    hour, dose = log_uniform(rng, 0.1, 100), log_uniform(rng, 0.1, 100)
    t, rates = hour * np.geomspace(0.1, 12, 20), rng.uniform([1.5, 0.15], [3, 0.4]) / hour
    curve = dose * (np.exp(-rates[1] * t) - np.exp(-rates[0] * t)) / (1 - rates[1] / rates[0])
    noise, tolerance = dose * rng.uniform(0.01, 0.04), log_uniform(rng, 1e-6, 1e-4)
    y = curve + noise * rng.normal(size=20)
    args = (t, y, noise, tolerance, log_uniform(rng, 30, 3e3) * rng.normal(size=(2, 20, 3)))
    start = np.r_[dose, rates] * rng.uniform(0.7, 1.4, 3)
    # Four deviations of the error that the solver leaves in the loss.
    error = 4 * tolerance * np.linalg.norm(curve) / noise / np.sqrt(3)
    return Case(integrated_dose_loss, start, args, 1.0, exact_loss=exact_dose_loss, noise=error)


def relevance_loss(p, squared_gaps, y):
    kernel = jnp.exp(2 * p[0] - squared_gaps @ jnp.exp(-2 * p[2:]) / 2)
    root = jnp.linalg.cholesky(kernel + (jnp.exp(2 * p[1]) + 1e-3) * jnp.eye(y.size, dtype=p.dtype))
    whitened = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(root)))


@family
def irrelevant_lengthscales(rng, digits):
    """A Gaussian process with six inputs, of which three do nothing. Their lengths may run out."""
    inputs = rng.uniform(-1, 1, (36, 6))
    y = np.sin(rng.uniform(2, 3) * inputs[:, 0]) + np.cos(2 * inputs[:, 1]) / 2 + inputs[:, 2] / 2
    y += rng.uniform(0.08, 0.2) * rng.normal(size=36)
    args = (((inputs[:, None] - inputs) * mixed(rng, 0.5, 6)) ** 2, y - y.mean())
    return Case(relevance_loss, np.r_[0, -1, np.zeros(6)], args, 1.0)


@jaxnc.sum_of_squares
def brown_dennis_loss(x, units, t):
    a, b, c, d = x / units
    return (a + t * b - jnp.exp(t)) ** 2 + (c + d * jnp.sin(t) - jnp.cos(t)) ** 2


@family
def large_residuals(rng, digits):
    """Brown and Dennis's function, at other times. J'J leaves out most of its Hessian."""
    t, units = np.sort(rng.uniform(0, rng.uniform(3.5, 4.5), 24)), mixed(rng, 3, 4)
    start = units * [25, 5, -5, -1] * log_uniform(rng, 0.5, 10, 4)
    return Case(brown_dennis_loss, start, (units, t), 1e3)
