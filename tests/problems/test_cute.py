"""The CUTE problems against published values, and against their formulas written as loops.

reference.json holds values from S2MPJ (Gratton and Toint) and sif2jax; each entry names its source.
"probe" is the point y_i = x0_i + 0.1 sin(i), with the direction w_i = cos(i).
"""

import json
import math
import pathlib

import jax
import numpy as np
import pytest

from jaxnc import problems

REFERENCE = json.loads(pathlib.Path(__file__).with_name("reference.json").read_text())


def derivatives(problem):
    """(x, w) -> f, g and H w, in one compiled function."""

    @jax.jit
    def evaluate(x, w, args):
        (f, g), (_, product) = jax.jvp(
            lambda y: jax.value_and_grad(problem.fun)(y, *args), [x], [w]
        )
        return f, g, product

    return lambda x, w: [np.asarray(value) for value in evaluate(x, w, problem.args)]


def at_size_near(name, n):
    for size in range(n, 2 * n):
        try:
            return problems.get(name, size)
        except ValueError:
            continue
    raise AssertionError(f"{name} has no valid size near {n}")


def test_the_suite_is_the_papers():
    assert sorted(problems.names("cute")) == sorted(REFERENCE)
    assert len(REFERENCE) == 34


def sines_of_squares(n):
    return np.sin(np.arange(1.0, n + 1) ** 2)


# Problem -> a minimiser and the minimum, where both have a closed form.
MINIMA = {
    "BRYBND": (np.zeros, 0),
    "CHAINWOO": (np.ones, 1),
    "DIXMAANA": (np.zeros, 1),
    "DIXMAANE": (np.zeros, 1),
    "DQRTIC": (lambda n: np.arange(1.0, n + 1), 0),
    "EIGENALS": (lambda n: np.column_stack([np.arange(1, 31), np.eye(30)]).ravel(), 0),
    "FLETCHCR": (np.ones, 0),
    "FMINSURF": (np.zeros, 1),
    "GENHUMPS": (np.zeros, 0),
    "GENROSE": (np.ones, 1),
    "MSQRTALS": (sines_of_squares, 0),
    "MSQRTBLS": (lambda n: sines_of_squares(n) * (np.arange(n) != 64), 0),
    "NONDIA": (np.ones, 0),
    "NONDQUAR": (np.zeros, 0),
    "POWER": (np.zeros, 0),
    "SINQUAD": (np.ones, 0),
    "SPARSINE": (np.zeros, 0),
    "SPMSRTLS": (sines_of_squares, 0),
    "SROSENBR": (np.ones, 0),
    "TESTQUAD": (np.zeros, 0),
    "TRIDIA": (lambda n: 0.5 ** np.arange(n), 0),
    "VAREIGVL": (np.zeros, 0),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_values_and_derivatives_at_the_start_the_probe_and_the_minimiser(name):
    problem, reference = problems.get(name), REFERENCE[name]
    n, x0, evaluate = reference["n"], np.asarray(problem.x0), derivatives(problem)
    assert (x0.shape, x0.dtype) == ((n,), np.float64)
    i = np.arange(1, n + 1)
    w = np.cos(i)

    f, g, product = evaluate(x0, w)
    start = {"f": f, "grad_norm": np.linalg.norm(g), "sum_x0": x0.sum(), "x0_first5": x0[:5]}
    for key, expected in reference["start"].items():
        np.testing.assert_allclose(start[key], expected, rtol=1e-9, atol=1e-15, err_msg=key)
    assert np.isfinite(product).all()

    f, g, product = evaluate(x0 + 0.1 * np.sin(i), w)
    probe = {"f": f, "grad_norm": np.linalg.norm(g), "grad_dot_w": g @ w, "w_H_w": w @ product}
    for key, expected in reference["probe"].items():
        np.testing.assert_allclose(probe[key], expected, rtol=1e-9, err_msg=key)

    if name in MINIMA:
        minimiser, minimum = MINIMA[name]
        f, g, product = evaluate(minimiser(n), w)
        assert f == pytest.approx(minimum, abs=1e-12)
        assert np.linalg.norm(g) < 1e-10
        assert np.isfinite(product).all()


def test_broydn7d_has_finite_derivatives_where_a_term_vanishes():
    x = np.array([1.0, 1.0, -1.0, 2.0])  # r_1 = 0 and x_1 + x_3 = 0
    _, g, product = derivatives(problems.get("BROYDN7D", 4))(x, np.ones(4))
    assert np.isfinite([g, product]).all()


@pytest.mark.parametrize("name", REFERENCE)
def test_float32_is_not_promoted_and_memory_is_linear(name):
    problem = at_size_near(name, 200)
    n = problem.x0.size
    x = jax.ShapeDtypeStruct((n,), np.float32)
    traced = jax.make_jaxpr(jax.value_and_grad(problem.fun))(x, *problem.args)
    values = [variable.aval for equation in traced.eqns for variable in equation.outvars]
    assert all(value.weak_type for value in values if value.dtype == np.float64)
    assert traced.out_avals[0].dtype == np.float32
    assert max(value.size for value in values) <= (n * n if name == "MANCINO" else 2 * n)


@pytest.mark.parametrize(("name", "n"), [("FMINSURF", 1000**2), ("SPARSINE", 10**6)])
def test_a_million_variables_in_32_bit_mode(name, n):
    def value():
        problem = problems.get(name, n)
        return jax.jit(problem.fun)(problem.x0, *problem.args)

    with jax.enable_x64(False):
        single = value()
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(float(value()), rel=1e-4)


# The loops count from 1: x is a dict, and an index outside 1..n is an error.


def brybnd(x, n):
    total = 0
    for i in range(1, n + 1):
        own, before = (2, 3) if 6 <= i <= n - 2 else (3, 2)
        r = 2 * x[i] + 5 * x[i] ** own - sum(x[j] + x[j] ** before for j in range(max(1, i - 5), i))
        if i < n:
            r -= x[i + 1] + x[i + 1] ** 2
        total += r**2
    return total


def curly10(x, n):
    sums = [sum(x[j] for j in range(i, min(i + 10, n) + 1)) for i in x]
    return sum(q**4 - 20 * q**2 - 0.1 * q for q in sums)


def eigenals(x, n):
    p = math.isqrt(n)
    span = range(1, p + 1)
    d = {j: x[(j - 1) * (p + 1) + 1] for j in span}
    q = {(i, j): x[(j - 1) * (p + 1) + 1 + i] for i in span for j in span}
    return sum(
        (sum(q[k, i] * d[k] * q[k, j] for k in span) - i * (i == j)) ** 2
        + (sum(q[k, i] * q[k, j] for k in span) - (i == j)) ** 2
        for i in span
        for j in range(i, p + 1)
    )


def ncb20b(x, n):
    windows = {i: [x[j] for j in range(i, i + 20)] for i in range(1, n - 18)}
    return sum(
        10 / i * sum(y / (1 + y**2) for y in window) ** 2 - 0.2 * sum(window)
        for i, window in windows.items()
    ) + sum(100 * y**4 + 2 for y in x.values())


def noncvxu2(x, n):
    sums = [x[i] + x[(3 * i - 2) % n + 1] + x[(7 * i - 3) % n + 1] for i in x]
    return sum(s**2 + 4 * math.cos(s) for s in sums)


def sparsine(x, n):
    s = {i: sum(math.sin(x[(a * i - 1) % n + 1]) for a in (1, 2, 3, 5, 7, 11)) for i in x}
    return sum(i * s[i] ** 2 for i in x) / 2


def spmsrtls(x, n):
    m = (n + 2) // 3
    matrix, root = np.zeros((2, m, m))
    for i in range(1, m + 1):
        for j in range(max(1, i - 1), min(m, i + 1) + 1):
            k = 2 * i + j - 2
            matrix[i - 1, j - 1], root[i - 1, j - 1] = x[k], math.sin(k**2)
    return np.sum((matrix @ matrix - root @ root) ** 2)


def vareigvl(x, n):
    span = range(1, n)

    def entry(i, j):
        return math.sin(i * j) * math.exp(-((i - j) ** 2) / (n - 1) ** 2) * (abs(i - j) <= 4)

    residuals = [sum(entry(i, j) * x[j] for j in span) - x[n] * x[i] for i in span]
    return sum(r**2 for r in residuals) / 2 + 2 / 3 * sum(x[i] ** 2 for i in span) ** 1.5


@pytest.mark.parametrize(
    ("loops", "smallest", "other"),
    [
        (brybnd, 7, 13),
        (curly10, 10, 27),
        (eigenals, 2, 20),
        (ncb20b, 20, 33),
        (noncvxu2, 1, 21),
        (sparsine, 1, 22),
        (spmsrtls, 10, 19),
        (vareigvl, 9, 16),
    ],
)
def test_other_sizes_agree_with_loops(loops, smallest, other):
    for n in (smallest, other):
        problem = problems.get(loops.__name__.upper(), n)
        x = np.random.default_rng(n).normal(size=n)
        expected = loops(dict(enumerate(x, start=1)), n)
        assert jax.jit(problem.fun)(x, *problem.args) == pytest.approx(expected, rel=1e-12)
