"""CG, the Ritz pair and the probe's certificate, against dense NumPy."""

import functools
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxnc._linalg import backend, passes, tridiagonal
from jaxnc._linalg.lanczos import Operator

EPS = float(np.finfo(float).eps)
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
seeds, sizes = st.integers(0, 2**31), st.sampled_from([1, 2, 30])
SPECTRA = {
    "definite": lambda rng, n: 10 ** rng.uniform(-3, 1, n),
    "indefinite": lambda rng, n: np.append(rng.normal(size=n - 1), -rng.uniform(0.1, 3)),
    "singular": lambda rng, n: np.append(rng.uniform(0, 1, n - 1) * (rng.random(n - 1) < 0.6), 0),
    "clustered": lambda rng, n: rng.choice([-2, 1, 50], n) + 1e-9 * rng.normal(size=n),
}


def system(kind, n, seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix = basis * SPECTRA[kind](rng, n) @ basis.T
    return (matrix + matrix.T) / 2, rng.normal(size=n)


@functools.partial(jax.jit, static_argnames="ritz")
def solve(matrix, b, m=None, *, ritz=True, probing=False, limit=300, tolerance=1e-12, **options):
    precondition = None if m is None else lambda v: [m @ v[0]]
    negative_pivots = "negative_pivots" in options
    operator = Operator(lambda v: [matrix @ v[0]], precondition, EPS, negative_pivots)
    task = passes.Task(
        b=[b],
        preconditioned=precondition and precondition([b]),
        limit=jnp.int32(limit),
        max_products=jnp.int32(10_000),
        tolerance=jnp.asarray(tolerance, float),
        relative_shift=jnp.where(probing, 1.5e-8, 0.0),
        greatest_shift=jnp.asarray(jnp.inf),
        absolute=jnp.bool_(probing),
    )
    outcome = (passes.with_ritz_vector if ritz else passes.up_to_pivot)(operator, task, 300)
    target = tolerance / jnp.linalg.norm(b)
    return outcome, tridiagonal.left_end(outcome.rows, outcome.iterations, outcome.norm, target)


def textbook_terms(matrix, b, count):
    """The pivots and terms of Hestenes and Stiefel's recurrence.

    They are found in 28 digits, since a small pivot makes terms that cancel.
    """
    matrix, b = map(np.vectorize(Decimal), (matrix, b))
    r = p = b
    for _ in range(count):
        pivot = p @ matrix @ p
        step = r @ r / pivot
        yield float(pivot), (step * p).astype(float)
        following = r - step * (matrix @ p)
        r, p = following, following + (following @ following) / (r @ r) * p


@seeded
@given(seeds, sizes, st.booleans())
def test_cg_solves_a_definite_system(seed, n, preconditioned):
    matrix, b = system("definite", n, seed)
    outcome, _ = solve(matrix, b, np.diag(1 / np.diag(matrix)) if preconditioned else None)
    np.testing.assert_allclose(outcome.s[0], np.linalg.solve(matrix, b), rtol=1e-6, atol=1e-8)
    assert outcome.d_curvature >= 0
    assert outcome.products == outcome.iterations


@seeded
@given(seeds, st.booleans())
def test_s_sums_the_terms_of_textbook_cg(seed, negative_pivots):
    matrix, b = system("indefinite", 30, seed)
    outcome, _ = solve(matrix, b, limit=6, **({"negative_pivots": True} if negative_pivots else {}))
    terms = textbook_terms(matrix, b, int(outcome.iterations))
    s = sum(term * (1 if pivot > 0 else -1 if negative_pivots else 0) for pivot, term in terms)
    np.testing.assert_allclose(outcome.s[0], s, rtol=1e-6, atol=1e-8)
    if negative_pivots:
        assert outcome.s_curvature == pytest.approx(s @ matrix @ s, rel=1e-6)


@seeded
@given(seeds, sizes, st.booleans(), st.booleans())
def test_d_has_the_negative_curvature_that_is_reported(seed, n, ritz, preconditioned):
    matrix, b = system("indefinite", n, seed)
    m = np.diag(np.linspace(1, 9, n)) if preconditioned else None
    outcome, spectrum = solve(matrix, b, m, ritz=ritz)
    d = np.asarray(outcome.d[0])
    assert outcome.d_curvature < 0
    assert outcome.d_curvature == pytest.approx(d @ matrix @ d, rel=1e-6)
    second_pass = outcome.products - outcome.iterations
    assert 0 < second_pass <= outcome.iterations if ritz else second_pass == 0
    if ritz and not preconditioned:
        assert d @ matrix @ d / (d @ d) == pytest.approx(float(spectrum.value), rel=1e-6)


def test_lanczos_carries_on_after_a_zero_first_pivot():
    matrix, b = np.diag([-3.0, -1, 1, 3]), np.ones(4)
    outcome, _ = solve(matrix, b)
    assert outcome.iterations == 4
    assert outcome.d_curvature / np.sum(outcome.d[0] ** 2) == pytest.approx(-3)
    np.testing.assert_array_equal(outcome.s[0], 0)


def test_a_product_that_is_not_finite_ends_the_run():
    outcome, _ = solve(np.diag([1.0, np.inf]), np.ones(2))
    assert not outcome.finite
    np.testing.assert_array_equal(outcome.s[0], 0)


@seeded
@given(seeds, sizes, st.sampled_from(list(SPECTRA)), st.sampled_from([3, 300]))
def test_the_probe_brackets_the_leftmost_eigenvalue(seed, n, kind, limit):
    matrix, b = system(kind, n, seed)
    outcome, spectrum = solve(matrix, b, probing=True, limit=limit, tolerance=1e-6, ritz=False)
    leftmost, slack = np.linalg.eigvalsh(matrix)[0], 1e-12 * np.abs(matrix).max()
    assert spectrum.bound - slack <= leftmost <= spectrum.value + slack
    if limit == 300:
        assert (outcome.d_curvature < 0) == (leftmost < -1e-6)
        assert leftmost < -1e-6 or spectrum.bound > -1e-6


@pytest.mark.parametrize("width", [backend.NARROW, backend.WIDE])
def test_the_tridiagonal_pair_on_a_cpu_and_as_an_accelerator_finds_it(width):
    @jax.jit
    def pair(rows, length):
        end = tridiagonal.multisect(width, rows, length, 3 * jnp.abs(rows).max(), jnp.asarray(1e-3))
        return end.value, tridiagonal.leftmost_vector(rows, length, end)

    rng = np.random.default_rng(0)
    for length in (1, 2, 7, 32, 40, 50):
        rows = np.stack([rng.normal(size=50), rng.uniform(0.5, 1, 50)], axis=1)
        diagonal, coupling = rows[:length, 0], rows[: length - 1, 1]
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(coupling, -1))
        value, vector = pair(rows, np.int32(length))
        assert value == pytest.approx(values[0], abs=1e-13)
        assert abs(vector[:length] @ vectors[:, 0]) == pytest.approx(np.linalg.norm(vector))
