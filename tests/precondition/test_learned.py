"""The learned preconditioners, against dense BFGS updates, and in whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc.preconditioners import Dense, LimitedMemory
from tests.precondition.made_up import problem_at, update_of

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


def matrices(preconditioner, lessons, guess=1e-9, predicts=False):
    """The matrix that `preconditioner` holds after each of these pairs."""

    @jax.jit
    def learn(state, before, w, y, expected, g):
        # The radius is such that M starts as `guess` times the identity.
        state = preconditioner._at(state, problem_at(before, guess * vectors.norm(before))).state
        state = preconditioner._learn(state, update_of(w, y, g, expected))
        model = preconditioner._at(state, problem_at(g))
        matrix = jax.vmap(lambda v: vectors.ravel(model.apply(leaves(v))))(np.eye(N))
        return state, matrix, -vectors.norm(g) * vectors.ravel(model.downhill)

    g, matrix = np.ones(N), np.eye(N)
    state = preconditioner._blank(leaves(g), Space(((2, 2), (3,)), (True, True)))
    for w, y in lessons:
        before, g = g, g + np.nan_to_num(y)
        expected = w @ np.linalg.solve(matrix, w) if predicts else np.nan
        state, matrix, mg = learn(state, leaves(before), leaves(w), leaves(y), expected, leaves(g))
        np.testing.assert_allclose(mg, matrix @ g, rtol=1e-7)
        yield np.asarray(matrix)


def taught(*arguments, **keywords):
    return list(matrices(*arguments, **keywords))[-1]


@pytest.mark.parametrize("count", [2, 8])
def test_limited_memory_is_bfgs_on_the_latest_pairs(count):
    lessons = pairs(count)
    w, y = lessons[-1]
    matrix = np.eye(N) * (w @ y) / (y @ y)
    for w, y in lessons[-3:]:
        matrix = bfgs(matrix, w, y)
    np.testing.assert_allclose(taught(LimitedMemory(3), lessons), matrix, atol=1e-12)


@pytest.mark.parametrize("guess", [1e-9, 5.0])
def test_dense_is_bfgs_on_pairs_that_it_did_not_predict(guess):
    (w, y), *_ = lessons = pairs(4)
    matrix = np.eye(N) * max(guess, (w @ y) / (y @ y))
    for w, y in lessons:
        matrix = bfgs(matrix, w, y)
    np.testing.assert_allclose(taught(Dense(), lessons, guess=guess), matrix, atol=1e-12)


def test_dense_is_self_scaled_broyden_on_its_own_steps():
    rng, held, lessons, thetas = np.random.default_rng(1), [np.eye(N)], [], []

    def steps():
        for _ in range(300):
            w = held[-1] @ rng.normal(size=N)
            lessons.append((w, rng.uniform(0.5, 2, N) * np.arange(1, N + 1) * w))
            yield lessons[-1]

    for matrix in matrices(Dense(), steps(), predicts=True):
        held.append(matrix)
    del held[0]
    for count, (w, y) in enumerate(lessons[1:], 1):
        matrix = held[count - 1].copy()
        my = matrix @ y
        b, h = w @ np.linalg.solve(matrix, w) / (w @ y), y @ my / (w @ y)
        a = b * h - 1
        r = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((r - 1) / a, min(1 / r if count >= 256 else 0, (1 - b) / b))
        u, c, v = 1 + a * theta, min(1, 1 / b), w / (w @ y) - my / (y @ my)
        t = min(c, u) if theta <= 0 else c * min(1, 1 / theta)
        matrix += (1 - theta) / u * (y @ my) * np.outer(v, v) - np.outer(my, my) / (y @ my)
        matrix = matrix / t + np.outer(w, w) / (w @ y)
        np.testing.assert_allclose(held[count], matrix, atol=1e-9)
        thetas.append(theta)
    assert min(thetas) < 0 < max(thetas)
    # The scale has grown by many orders of magnitude in all, and so would any asymmetry.
    np.testing.assert_allclose(held[-1], held[-1].T, rtol=0, atol=1e-12)


@pytest.mark.parametrize("preconditioner", [LimitedMemory(3), Dense()])
def test_a_pair_without_positive_curvature_is_ignored(preconditioner):
    good = pairs(2)
    (w, y), _ = good
    spoilt = [good[0], (w, -y), (w, y * np.nan), good[1]]
    np.testing.assert_allclose(taught(preconditioner, spoilt), taught(preconditioner, good))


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
