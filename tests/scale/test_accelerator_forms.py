"""Where an accelerator gets a program of its own, that program computes what a CPU's does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import problems
from jaxnc._linalg import cholesky, vectors
from jaxnc._precondition import blocks, factors
from tests.scale.simulated import on_gpu


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_norm_neither_overflows_nor_underflows(dtype):
    limits, norm = np.finfo(dtype), on_gpu(vectors.wide_norm)
    for exponent in range(limits.minexp + 1, limits.maxexp - 4, 3):
        unit = np.array(2.0**exponent, dtype)
        x = [unit * np.array([3, 4], dtype), unit * np.array([[0, -12]], dtype)]
        assert norm(x) / unit == pytest.approx(13, rel=4 * float(limits.eps)), exponent
    for entry in (0, np.inf, np.nan):
        np.testing.assert_equal(float(norm([np.array([0, entry], dtype)])), entry)
    assert on_gpu(lambda: vectors.wide_norm([jnp.zeros(3, dtype)]))() == 0


def test_kronecker_factors_learn_the_same_in_wide_batches():
    shapes = ((90, 70), (70,), (80, 60), (80, 60), (100, 20), (300, 4), (7,))
    batches, n = blocks.batches(shapes, 100), sum(map(np.prod, shapes))
    assert 1 < len(blocks.for_accelerator(batches)) < len(batches)
    pairs = np.random.default_rng(0).normal(size=(3, 2, n))

    def learned(pairs):
        fit, squares = jax.lax.scan(factors.fitted, factors.identity(batches, n, float), pairs)
        return fit, squares, factors.times(fit, pairs[0, 0])

    chex.assert_trees_all_close(on_gpu(learned)(pairs), jax.jit(learned)(pairs), atol=1e-11)


def test_a_convex_batch_takes_no_eigendecomposition(monkeypatch):
    calls, decompose = [], cholesky._by_eigenvalues

    def counted(*arguments):
        jax.debug.callback(lambda: calls.append(1))
        return decompose(*arguments)

    monkeypatch.setattr(cholesky, "_by_eigenvalues", counted)
    curvatures = on_gpu(jax.vmap(lambda a: cholesky.factorise(a * jnp.eye(20), 1e-14).curvatures))
    assert np.all(curvatures(np.array([1, 0.5])) > 0) and not calls
    np.testing.assert_allclose(curvatures(np.array([1, -0.5]))[:, 0], [1, -0.5])
    assert len(calls) == 1


def test_the_papers_method_waits_a_few_times_for_each_iteration_of_cg():
    problem, waits = problems.get("GENROSE", n=2000), []

    def solve(x0):
        return jaxnc.minimize(problem.fun, x0, problem.args, method="paper", max_steps=30)

    result = on_gpu(solve, on_wait=lambda: waits.append(1))(problem.x0)
    jax.effects_barrier()
    assert result.negative_curvature_found > result.nit / 2  # each of these bisects
    assert result.ncg < len(waits) < 8 * result.ncg
