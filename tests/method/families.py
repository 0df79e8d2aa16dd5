"""Seeded random families of hard cases, run with default options and judged by `oracle`.

    python -m tests.method.families [--seeds N] [--first-seed K] [--only NAME ...] [--dtype ...]
                                    [--held-out]

A family draws a `Case` from a random generator. Its shapes are fixed and its data go through
`args`, so it compiles once for each dtype. `digits` is the number of decimal digits that the
format holds, and keeps each case within what the format can resolve.
"""

import argparse
import collections
import dataclasses
import gc
import os
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import jaxnc
from tests.method import applied_families, held_out_families
from tests.method.drawing import log_uniform, mixed, register_in, rotation
from tests.method.oracle import Case, Judgement, Verdict, judge

FAMILIES = dict(applied_families.FAMILIES)
family = register_in(FAMILIES)
HELD_OUT = held_out_families.FAMILIES
DTYPES = ("float32", "float64")
# The one option that is not the default. A lost run can otherwise take minutes to give up.
MAX_COST = Case.max_cost


def axes_or_rotation(rng, n):
    return rotation(rng, n) if rng.random() < 0.5 else np.eye(n)[rng.permutation(n)]


# Regressions from zero, whose columns are neither centred nor scaled.


def raw_columns(rng, rows, n):
    """A design with an intercept, and a linear predictor of about unit variance."""
    standard = rng.normal(size=(rows, n - 1))
    means = log_uniform(rng, 0.1, 10, n - 1)
    design = (standard + means) * log_uniform(rng, 1e-2, 1e5, n - 1)
    return np.c_[np.ones(rows), design], standard @ rng.normal(size=n - 1) / np.sqrt(n)


def linear_loss(w, a, y):
    return jnp.sum((a @ w - y) ** 2) / 2


def linear_answer(a, y):
    norms = np.linalg.norm(a, axis=0)
    return np.linalg.lstsq(a / norms, y, rcond=1e-10)[0] / norms


def linear_least(a, y):
    return np.sum((a @ linear_answer(a, y) - y) ** 2) / 2


def logistic_loss(w, a, y):
    return jnp.sum(jax.nn.softplus(a @ w) - y * (a @ w))


def poisson_loss(w, a, y):
    return jnp.mean(jnp.exp(a @ w) - y * (a @ w))


@family
def linear_regression(rng, digits):
    a, signal = raw_columns(rng, 200, 8)
    noise = log_uniform(rng, 1e-3, 1e3)
    y = noise * (rng.uniform(0, 30) + 3 * signal + rng.normal(size=200))
    return Case(linear_loss, np.zeros(8), (a, y), noise**2, linear_least)


def logistic_case(rng, rows, n):
    a, signal = raw_columns(rng, rows, n)
    y = rng.random(rows) < scipy.special.expit(signal + rng.uniform(-1, 1))
    return Case(logistic_loss, np.zeros(n), (a, y), 1.0)


@family
def logistic_regression(rng, digits):
    return logistic_case(rng, 400, 8)


@family
def large_logistic_regression(rng, digits):
    return logistic_case(rng, 500, 100)


@family
def poisson_regression(rng, digits):
    a, signal = raw_columns(rng, 400, 8)
    y = rng.poisson(np.exp(rng.uniform(0, 3) + signal / 2))
    return Case(poisson_loss, np.zeros(8), (a, y), 1 / 400)


# Units, offsets and scales.


def wells_loss(x, turn, units, centre, squares, fourths):
    z = turn @ (x / units - centre)
    return jnp.sum((squares / 2 + fourths * z**2 / 4) * z**2)


def wells_case(turn, units, centre, squares, start):
    """Each negative square makes a double well with its floor at ±1."""
    fourths = np.where(squares == 0, 1, np.abs(squares))
    depths = -squares[squares < 0] / 4
    args = (turn, units, centre, squares, fourths)
    return Case(wells_loss, start * units, args, min(depths, default=1.0), -np.sum(depths))


@family
def mixed_units(rng, digits):
    """From zero, which is the saddle itself in half of the cases."""
    squares = log_uniform(rng, 0.1, 1, 8) * np.where(np.arange(8) < rng.integers(3), -1, 1)
    centre = rng.normal(size=8) * (squares[0] > 0 or rng.random() < 0.25)
    units = mixed(rng, rng.uniform(0.5, 1.2) * digits, 8)
    return wells_case(axes_or_rotation(rng, 8), units, centre, squares, np.zeros(8))


def chain_loss(x, units, centre):
    z = x / units - centre
    return jnp.sum(z**2 / (1 + jnp.sqrt(1 + z**2))) + jnp.sum(jnp.diff(z) ** 2)


@family
def large_mixed_units(rng, digits):
    """A convex chain from zero, with a unit for each of a few groups or for each entry."""
    groups = rng.choice([2, 4, 10, 400])
    units = np.repeat(mixed(rng, rng.uniform(0.5, 1.2) * digits, groups), 400 // groups)
    return Case(chain_loss, np.zeros(400), (units, rng.normal(size=400)), 10.0, 0.0)


def valleys_loss(x, units, steepness, scale, offset):
    u, v = (x / units).reshape(2, -1)
    return offset + scale * jnp.sum(steepness * (v - u**2) ** 2 + (1 - u) ** 2)


@family
def offset_and_scale(rng, digits):
    """Rosenbrock's valleys. The offset leaves at least three digits of the loss."""
    scale = 10 ** (digits * rng.uniform(-2, 2))
    offset = scale * rng.choice([-1, 0, 1]) * 10 ** rng.uniform(0, digits - 3)
    units = mixed(rng, digits, 1) * mixed(rng, 3, 4)
    start = rng.uniform(-2, 2, 4) * rng.integers(2)
    args = (units, log_uniform(rng, 10, 100, 2), scale, offset)
    return Case(valleys_loss, start * units, args, scale, lambda *args: args[-1])


# Saddles.


@family
def hidden_eigenvalue(rng, digits):
    """The gradient is orthogonal to the one slightly negative direction, all the way down."""
    softest = log_uniform(rng, 1e-3, 1e-1)
    squares = log_uniform(rng, softest, 1, 150)
    squares[0] = -(10 ** -rng.uniform(1, 0.55 * digits))
    turn = axes_or_rotation(rng, 150)
    start = turn[1:].T @ rng.normal(size=149)
    return wells_case(turn, np.full(150, mixed(rng, 4, 1)), np.zeros(150), squares, start)


def deep_linear_loss(x, target):
    product, *layers = x.reshape(-1, *target.shape)
    for layer in layers:
        product = product @ layer
    return jnp.sum((product - target) ** 2) / 2


def deep_linear_case(rng, depth, width):
    """With square layers, every local minimum is global (Laurent and von Brecht, 2018)."""
    values = rng.uniform(1, 4, width)
    target = np.diag(values)
    if rng.random() < 0.5:
        target = rotation(rng, width) @ target @ rotation(rng, width)
    start = np.full(depth * width**2, rng.choice([0, 1, 1, 1]) * rng.uniform(0.05, 0.6))
    return Case(deep_linear_loss, start, (target,), min(values) ** 2 / 2, 0.0)


@family
def deep_linear_network(rng, digits):
    return deep_linear_case(rng, depth=4, width=3)


@family
def large_deep_linear_network(rng, digits):
    return deep_linear_case(rng, depth=3, width=6)


def cone_loss(x, turn, squares, opening):
    z = turn @ x
    radius2 = jnp.sum(jnp.where(squares == 0, z**2, 0))
    quartic = (radius2**2 - (1 + opening) * z[0] ** 4) / opening
    return quartic + radius2**3 + jnp.sum(squares * z**2)


def cone_case(rng, n):
    """Of 2 to 4 flat dimensions, only a cone of half-angle 12° to 33° leads down from zero."""
    squares = np.where(np.arange(n) < rng.integers(2, 5), 0, rng.uniform(1, 10, n))
    turn = axes_or_rotation(rng, n)
    turn[:2] = rotation(rng, 2) @ turn[:2]
    start = turn.T @ (rng.normal(size=n) * (squares > 0)) * (rng.random() < 0.3)
    return Case(cone_loss, start, (turn, squares, log_uniform(rng, 0.1, 1)), 4 / 27, -4 / 27)


@family
def narrow_cone(rng, digits):
    return cone_case(rng, 12)


@family
def large_narrow_cone(rng, digits):
    return cone_case(rng, 120)


def bent_loss(x, turn, squares, bend):
    u, v, *rest = turn @ x
    return (v - bend * u**2) ** 2 - u**4 + u**6 + squares @ jnp.stack(rest) ** 2


@family
def bent_descent(rng, digits):
    """Descent from zero follows a parabola. With a bend over 1, every line climbs (Peano)."""
    args = (axes_or_rotation(rng, 5), rng.uniform(1, 10, 3), rng.uniform(0.5, 2))
    return Case(bent_loss, np.zeros(5), args, 4 / 27, -4 / 27)


# Plateaus, onto which a long step can throw a parameter.


def growth_loss(p, t, y):
    return jnp.sum((p[0] * jax.nn.sigmoid(p[1] * (t - p[2])) - y) ** 2) / 2


@family
def growth_curve(rng, digits):
    span, height = log_uniform(rng, 3, 30), log_uniform(rng, 10, 1000)
    t, noise = np.linspace(0, span, 60), height * rng.uniform(0.01, 0.04)
    curve = scipy.special.expit(rng.uniform(6, 15) * (t / span - rng.uniform(0.25, 0.6)))
    y = height * curve + noise * rng.normal(size=60)
    return Case(growth_loss, np.ones(3), (t, y), noise**2)


def positive_loss(u, a, b):
    return jnp.sum((a @ jnp.exp(u) - b) ** 2) / 2


def positive_least(a, b):
    return scipy.optimize.nnls(a, b)[1] ** 2 / 2


@family
def positive_by_exponential(rng, digits):
    """Half of the entries belong at −∞, where the others must not be left."""
    args = (rng.normal(size=(200, 100)), rng.normal(size=200))
    return Case(positive_loss, np.zeros(100), args, 10.0, positive_least)


# Parameters squashed into a box by a sigmoid.


def box_loss(u, a, b):
    return jnp.sum((a @ jax.nn.sigmoid(u) - b) ** 2) / 2


def box_least(a, b):
    return scipy.optimize.lsq_linear(a, b, (0, 1), method="bvls", tol=1e-14).cost


@family
def squashed_regression(rng, digits):
    a = rng.normal(size=(30, 8)) * log_uniform(rng, 1, 10, 8)
    b = a @ rng.uniform(-0.2, 1.2, 8) + rng.normal(size=30)
    return Case(box_loss, 2 * rng.normal(size=8), (a, b), 10.0, box_least)


def gaussian_process_loss(u, t, y):
    """The variance, the length and the noise's variance each lie between e⁻⁵ and e³."""
    variance, length, noise = jnp.exp(8 * jax.nn.sigmoid(u) - 5)
    kernel = variance * jnp.exp(-(((t[:, None] - t) / length) ** 2) / 2)
    root = jnp.linalg.cholesky(kernel + noise * jnp.eye(t.size, dtype=u.dtype))
    whitened = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(root)))


@family
def squashed_gaussian_process(rng, digits):
    """With noise under 0.08, the best value of its variance is the edge of the box."""
    t = np.sort(rng.uniform(0, 5, 24))
    y = np.sin(rng.uniform(1, 3) * t) + log_uniform(rng, 0.02, 0.4) * rng.normal(size=24)
    return Case(gaussian_process_loss, rng.normal(size=3), (t, y), 1.0)


# Singular minima and symmetries.


@family
def quartic_minimum(rng, digits):
    squares = np.where(np.arange(8) < rng.integers(1, 9), 0, log_uniform(rng, 0.1, 10, 8))
    centre = rng.normal(size=8) * rng.integers(2)
    turn = axes_or_rotation(rng, 8)
    return wells_case(turn, mixed(rng, 2, 8), centre, squares, 2 * rng.normal(size=8))


@family
def redundant_columns(rng, digits):
    """An intercept beside a dummy for every group, and a column given twice."""
    a, signal = raw_columns(rng, 200, 4)
    groups = rng.integers(3, size=200)
    a = np.c_[a, np.eye(3)[groups], a[:, 1] * 2.0 ** rng.integers(-8, 9)]
    y = 3 * signal + rng.normal(size=3)[groups] + rng.normal(size=200)
    return Case(linear_loss, np.zeros(8), (a, y), 1.0, linear_least)


def factorisation_residual(x, target):
    factors = x.reshape(-1, 3)
    return factors[: len(target)] @ factors[len(target) :].T - target


def factorisation_loss(x, target):
    return jnp.sum(factorisation_residual(x, target) ** 2) / 2


def factorisation_least(target, *_):
    return np.sum(np.linalg.svd(target, compute_uv=False)[3:] ** 2) / 2


@family
def factorisation(rng, digits):
    """Rank 3 for a matrix of rank 1 to 6: a manifold of minima, with spare columns or none."""
    size, rank = log_uniform(rng, 1e-2, 1e2), rng.integers(1, 7)
    values = size * rng.uniform(0.4, 0.8) ** np.arange(6) * (np.arange(6) < rank)
    target = rotation(rng, 8)[:, :6] * values @ rotation(rng, 6)
    start = rng.choice([0, 1e-3, 1]) * rng.normal(size=42)
    return Case(factorisation_loss, start, (target,), size**2 / 10, factorisation_least)


# Noise floors.


def peak_loss(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y) ** 2) / 2


def peak_case(rng, height, noise, t):
    span = t[-1] - t[0]
    middle, width = t[0] + span * rng.uniform(0.35, 0.65), span * rng.uniform(0.07, 0.17)
    y = height * (np.exp(-(((t - middle) / width) ** 2) / 2) + rng.uniform(0, 0.3))
    y += noise * rng.normal(size=t.size)
    start = [np.ptp(y), t[np.argmax(y)], span / 8, np.min(y)]
    return Case(peak_loss, start, (t, y), noise**2)


@family
def peak_fit(rng, digits):
    height = log_uniform(rng, 1, 1e4)
    t = log_uniform(rng, 1e-2, 1e2) * (np.linspace(-4, 4, 50) + rng.choice([0, 4, 100]))
    return peak_case(rng, height, height * log_uniform(rng, 3e-3, 5e-2), t)


def adsorption_loss(b, x, y):
    """The model of NIST's Misra1b."""
    return jnp.sum((b[0] * (1 - (1 + b[1] * x / 2) ** -2) - y) ** 2)


@family
def adsorption_fit(rng, digits):
    x = np.linspace(80, 760, 14) + rng.uniform(-10, 10, 14)
    b, noise = np.array([340, 4e-4]) * log_uniform(rng, 0.7, 2, 2), log_uniform(rng, 0.08, 0.3)
    y = b[0] * (1 - (1 + b[1] * x / 2) ** -2) + noise * rng.normal(size=14)
    return Case(adsorption_loss, b * log_uniform(rng, 0.25, 2, 2), (x, y), 2 * noise**2)


@jax.custom_jvp
def with_noisy_derivative(r, level):
    """The identity, whose slope is off by a relative error that changes with every bit of r."""
    return r


@with_noisy_derivative.defjvp
def _(primals, tangents):
    r, level = primals
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(r), f"uint{8 * r.dtype.itemsize}")
    error = (bits % 65521 * 40503 % 65521).astype(r.dtype) / 32760 - 1
    return with_noisy_derivative(r, level), tangents[0] * (1 + level * error)


def noisy_loss(x, target, outer, inner):
    residual = factorisation_residual(with_noisy_derivative(x, outer), target)
    return jnp.sum(with_noisy_derivative(residual, inner) ** 2) / 2


@family
def noisy_derivatives(rng, digits):
    """Noise of 2⁻⁸ in the gradient's entries; and in its terms, which puts a floor under it."""
    values = 4 * rng.uniform(0.5, 0.7) ** np.arange(6)
    target = rotation(rng, 8)[:, :6] * values @ rotation(rng, 6)
    start = rng.integers(2) * rng.normal(size=42)
    args = (target, 2.0**-8, 10 ** (-digits * rng.uniform(0.35, 0.6)))
    return Case(noisy_loss, start, args, values[2] ** 2, factorisation_least)


# Nothing to do, and no end of it.


@family
def start_at_the_answer(rng, digits):
    """A regression, whose fit may be exact and whose Hessian may be singular."""
    case = (linear_regression, redundant_columns)[rng.integers(2)](rng, digits)
    a, y = case.args
    answer = linear_answer(a, y)
    return dataclasses.replace(case, x0=answer, args=(a, a @ answer if rng.random() < 0.3 else y))


@family
def unbounded(rng, digits):
    """One direction falls for ever, by its square or by its fourth power."""
    squares, fourths = log_uniform(rng, 0.1, 10, 8), np.zeros(8)
    squares[0], fourths[0] = -log_uniform(rng, 1e-2, 1) * np.eye(2)[rng.integers(2)]
    turn, units = axes_or_rotation(rng, 8), mixed(rng, 3, 8)
    start = turn.T @ (rng.normal(size=8) * (np.arange(8) >= rng.choice([0, 1, 8])))
    return Case(wells_loss, start * units, (turn, units, np.zeros(8), squares, fourths), 1, -np.inf)


# Running them.


@dataclasses.dataclass(frozen=True)
class Outcome:
    label: str
    status: str
    message: str
    cost: float
    judgement: Judgement
    certified: bool

    @property
    def verdict(self):
        return self.judgement.verdict

    @property
    def wrongly_certified(self):
        return self.certified and self.judgement.refuted

    def __str__(self):
        found = self.judgement
        verdict = self.verdict.value + ", wrong certificate" * self.wrongly_certified
        return (
            f'{self.label}: {verdict}, {self.status} "{self.message[:44]}", '
            f"fun {found.value:.9g}, oracle {found.least:.9g}, "
            f"gap {found.value - found.least:.1e} (allowed {found.tolerance:.1e})"
        )


def draw(name, seed, dtype):
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    digits = -np.log10(float(np.finfo(dtype).eps))
    return (FAMILIES | HELD_OUT)[name](rng, digits).astype(dtype)


def solve(case, max_cost=None, **options):
    """Float32 runs without x64, as it does for most users."""
    with jax.enable_x64(case.x0.dtype == np.float64):
        return jaxnc.minimize(
            case.loss,
            case.x0,
            case.args,
            bounds=case.bounds,
            max_cost=max_cost or case.max_cost,
            **options,
        )


def outcome_of(case, label, **options):
    result = solve(case, **options)
    status = jaxnc.Status(int(result.status))
    judgement = judge(case, result.x, bool(result.success), status == jaxnc.Status.UNBOUNDED)
    certified = bool(result.certified)
    return Outcome(label, status.name, result.message, float(result.cost), judgement, certified)


def run(name, dtype, seeds, **options):
    """The outcomes, without the cases that the format cannot resolve."""
    cases = {f"{name} {dtype} seed {seed}": draw(name, seed, dtype) for seed in seeds}
    return [
        outcome_of(case, label, **options)
        for label, case in cases.items()
        if case.x0.dtype == np.float64 or not case.needs_float64
    ]


def _line(name, dtype, cells):
    return f"{name:27}{dtype:8}" + "".join(f"{cell:>15}" for cell in cells)


def _row(name, dtype, outcomes):
    counts = collections.Counter(outcome.verdict for outcome in outcomes)
    regular = [outcome.certified for outcome in outcomes if outcome.judgement.regular]
    cells = [counts[verdict] for verdict in Verdict]
    cells.append(sum(outcome.wrongly_certified for outcome in outcomes))
    cells.append(f"{np.mean(regular):.0%} of {len(regular)}" if regular else "-")
    cells.append(f"{np.median([outcome.cost for outcome in outcomes]):.0f}")
    return _line(name, dtype, cells)


def _compile_quickly():
    """As `pytest --quick-compile` does."""
    flags = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
    gc.set_threshold(100_000)


def main(arguments=None):
    """Prints a table and the wrong cases. Returns 1 if a success or a certificate was false."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20, help="cases for each family and dtype")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument(
        "--held-out", action="store_true", help="run the families put aside instead"
    )
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--max-cost", type=float, help="in place of each case's own")
    options = parser.parse_args(arguments)
    if options.seeds < 1 or options.first_seed < 0:
        parser.error("--seeds must be at least 1, and --first-seed at least 0")
    names = HELD_OUT if options.held_out else FAMILIES
    if not set(options.only or ()) <= set(names):
        parser.error(f"--only takes names from: {', '.join(names)}")
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    headings = [verdict.value for verdict in Verdict]
    print(_line("family", "dtype", [*headings, "wrong certif.", "regular cert.", "median cost"]))
    everything = []
    for name in options.only or names:
        for dtype in options.dtype:
            if outcomes := run(name, dtype, seeds, max_cost=options.max_cost):
                print(_row(name, dtype, outcomes), flush=True)
                everything += outcomes
    if not everything:
        parser.error("these families need float64, so add it to --dtype")
    wrong = [one for one in everything if one.verdict != Verdict.RIGHT or one.wrongly_certified]
    print("", *wrong, "", _row("total", "", everything), sep="\n")
    print(f"{1 - len(wrong) / len(everything):.1%} of {len(everything)} outcomes are right.")
    return int(any(one.verdict == Verdict.FALSE_SUCCESS or one.wrongly_certified for one in wrong))


if __name__ == "__main__":
    _compile_quickly()
    sys.exit(main())
