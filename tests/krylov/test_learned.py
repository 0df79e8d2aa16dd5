"""The learned preconditioners, against dense BFGS updates, and in whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._krylov import learned
from jaxnc._krylov.pairs import Pair
from jaxnc.preconditioners import Dense, LimitedMemory

N = 7


def leaves(v):
    return [jnp.asarray(v[:4]).reshape(2, 2), jnp.asarray(v[4:])]


def pairs(count):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(N, N))
    return [(w, (root @ root.T + np.eye(N)) @ w) for w in rng.normal(size=(count, N))]


def bfgs(matrix, w, y):
    projection = np.eye(N) - np.outer(y, w) / (w @ y)
    return projection.T @ matrix @ projection + np.outer(w, w) / (w @ y)


def taught(preconditioner, lessons, expected=np.nan):
    """The matrix that `preconditioner` holds after these pairs, given two at a time."""
    learn = jax.jit(lambda *a: learned.learn(preconditioner, *a, jnp.int32(2), 1e-16))
    state = preconditioner._blank(leaves(np.zeros(N)))
    given = [Pair(leaves(w), leaves(y), jnp.asarray(expected * (w @ y))) for w, y in lessons]
    for from_cg, step in zip(given[::2], given[1::2], strict=True):
        state = learn(state, from_cg, step)
    columns = [preconditioner._apply(state, leaves(axis)) for axis in np.eye(N)]
    return np.array([np.concatenate([leaf.ravel() for leaf in column]) for column in columns])


@pytest.mark.parametrize("count", [2, 8])
def test_limited_memory_is_bfgs_on_the_latest_pairs(count):
    lessons = pairs(count)
    w, y = lessons[-1]
    matrix = np.eye(N) * (w @ y) / (y @ y)
    for w, y in lessons[-3:]:
        matrix = bfgs(matrix, w, y)
    np.testing.assert_allclose(taught(LimitedMemory(3), lessons), matrix, atol=1e-12)


@pytest.mark.parametrize(
    ("expected", "growth", "count"),
    [(np.nan, 1, 4), (3.0, 3, 4), (0.1, 0.9, 4), (1e-4, 0.1, 4), (1.02, 1.02, 70)],
)
def test_dense_is_self_scaled_bfgs(expected, growth, count):
    (w, y), *rest = lessons = pairs(count)
    matrix = bfgs(np.eye(N) * (w @ y) / (y @ y), w, y)
    for w, y in rest:
        matrix = bfgs(growth * matrix, w, y)
    np.testing.assert_allclose(taught(Dense(), lessons, expected), matrix, atol=1e-12)


@pytest.mark.parametrize("preconditioner", [LimitedMemory(3), Dense()])
def test_a_pair_without_positive_curvature_is_ignored(preconditioner):
    good = pairs(2)
    (w, y), _ = good
    spoilt = [good[0], (w, -y), (w, y * np.nan), good[1]]
    np.testing.assert_allclose(taught(preconditioner, spoilt), taught(preconditioner, good))


@pytest.mark.parametrize(
    ("n", "flops", "choice"),
    [
        (1000, 1e4, None),
        (1000, 2e5, None),
        (1000, 5e6, Dense()),
        (20_000, 5e6, LimitedMemory()),
        (5000, 1e12, LimitedMemory()),  # worth its time, but over the memory limit
        (100, None, Dense()),
        (100_000, None, LimitedMemory()),
    ],
)
def test_auto_chooses_from_size_and_cost(n, flops, choice):
    assert learned.automatic([jnp.zeros(n)], flops) == choice


def test_a_dense_matrix_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"Dense.*GiB.*LimitedMemory"):
        jaxnc.minimize(lambda x: x @ x, np.ones(200_000), preconditioner=Dense())


def test_auto_saves_most_of_the_work_on_a_learning_loss():
    problem = jaxnc.problems.get("pinn", seed=1)
    auto, plain = (
        jaxnc.minimize(problem.fun, problem.x0, problem.args, gtol=1e-5, preconditioner=choice)
        for choice in ("auto", None)
    )
    assert (auto.preconditioner, plain.preconditioner) == ("dense", "none")
    assert auto.success
    assert auto.cost < plain.cost / 2


@pytest.mark.parametrize("preconditioner", [LimitedMemory(), Dense()])
def test_a_learned_preconditioner_still_leaves_a_saddle(preconditioner):
    def fun(x):
        return (x[0] - 1) ** 2 + (1 - 2 * x[0]) * x[1] ** 2 + 2 * x[1] ** 4

    result = jaxnc.minimize(fun, [-2.0, 0.0], preconditioner=preconditioner)
    assert result.success
    assert result.negative_curvature_used >= 1
    np.testing.assert_allclose(np.abs(result.x), [1.5, 0.5**0.5], atol=1e-6)


def test_cg_takes_over_where_limited_memory_crawls():
    problem = jaxnc.problems.get("logistic")
    result = jaxnc.minimize(
        problem.fun, problem.x0, problem.args, gtol=1e-5, preconditioner=LimitedMemory()
    )
    assert result.success
    assert result.cost < 2000  # L-BFGS alone takes about 3,000 gradients


def test_a_users_preconditioner_shortens_cg():
    problem = jaxnc.problems.get("TESTQUAD")
    result = jaxnc.minimize(
        problem.fun, problem.x0, problem.args, method="paper", preconditioner=lambda x, v, c: v / c
    )
    assert (result.success, result.nit, result.ncg, result.preconditioner) == (True, 1, 1, "user")


@pytest.mark.parametrize("factor", [-1.0, 0.0, np.nan])
def test_a_broken_preconditioner_falls_back_on_the_gradient(factor):
    result = jaxnc.minimize(
        lambda x, _: jnp.sum(jnp.cosh(x - 1)),
        [0.0, 3.0],
        (factor,),
        preconditioner=lambda x, v, factor: factor * v,
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
