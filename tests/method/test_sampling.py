"""Runs on a growing sample. The tests share one loss, so that they share its compiled programs."""

import itertools
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import Direction, Status
from jaxnc._tracing import batches
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout

ROWS, CHUNK = 20_011, 500  # a prime, so that rows are left over
X0 = np.array([0.3, -0.2, 0.1])
OPTIONS = {"preconditioner": jaxnc.preconditioners.LimitedMemory(3), "max_steps": 500}


def loss(x, batch, penalty):
    """Logistic regression with the weights x[0] x[1:], which has a saddle at 0."""
    features, signs, limit = batch
    margins = signs * (features @ x[1:]) * x[0]
    barrier = 0 * jnp.log(limit - x[0] ** 2)  # NaN beyond a row's own limit
    return jnp.mean(jax.nn.softplus(-margins) + barrier) + penalty * jnp.sum(x**2)


def made_up(rows):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, 2)) * [1, 3] + 0.5
    signs = np.sign(features @ [2.0, -0.5] + rng.logistic(size=rows))
    return features, signs, np.full(rows, 1e9)


DATA = made_up(ROWS)
ARGS = DATA, 1e-3
FUN = jaxnc.data.mean_loss(loss, CHUNK, sampled=True)
exact = jax.jit(jax.value_and_grad(loss))


def solve(x0=X0, args=ARGS, **options):
    return jaxnc.minimize(FUN, x0, args, **{"history": True} | OPTIONS | options)


def solver(**options):
    return jaxnc.Solver(FUN, **{"history": True} | OPTIONS | options)


def assert_of_all_rows(result, args=ARGS):
    value, grad = exact(result.x, *args)
    np.testing.assert_allclose(result.fun, value, rtol=1e-12)
    np.testing.assert_allclose(result.jac, grad, atol=1e-12)
    np.testing.assert_allclose(result.grad_norm, np.linalg.norm(grad), atol=1e-12)


def assert_same_run(a, b):
    for name in ("x", "fun", "nit", "njev", "cost", "status"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))
    np.testing.assert_array_equal(a.history.cost, b.history.cost)


@pytest.fixture(scope="module")
def best():
    return solve()


def on_sample(fun, dataset, count, first=0, shuffle=0):
    """The objective on `count` batches, and its x."""
    layout, x, _ = Layout.split(np.ones(len(dataset)))

    def stage(fun, args, hvp):
        return stage_objective(fun, layout, x, [], args, hvp=hvp)

    whole = stage(fun, (dataset,), "auto").objective
    found, inputs = batches.stage_batches(fun, (dataset,), "auto", stage)
    rows = batches.Rows.of(found, np.zeros(2, np.uint32), *jnp.int32([shuffle, first, count]))
    return batches.OnSample.of(whole, found, inputs, rows), x


def test_samples_weight_distinct_rows_equally_and_spread_over_the_data():
    """The gradient of this loss is the weight of each row."""
    fun = jaxnc.data.mean_loss(lambda x, rows: jnp.mean(x[rows] ** 2) / 2, 10, sampled=True)

    @jax.jit
    def weights(count, first, shuffle):
        objective, x = on_sample(fun, jnp.arange(103), count, first, shuffle)
        return objective.value_and_grad(None, x)[2][0], objective.hessian(None, x)(x)[0]

    np.testing.assert_allclose(weights(0, 0, 0), 1 / 103, rtol=1e-12)
    one, other = (weights(5, first, 0)[0] for first in (0, 5))
    assert np.isclose(one, 1 / 50).sum() == np.isclose(one + other, 1 / 50).sum() / 2 == 50
    np.testing.assert_allclose(weights(5, 0, 0)[1], one)
    singles = np.array([weights(1, 0, shuffle)[0] for shuffle in range(1000)])
    np.testing.assert_allclose(singles.mean(0), 1 / 103, rtol=0.35)
    assert (np.abs(singles[:, :50].sum(1) - 0.5) < 0.21).all()


def test_a_run_ends_at_the_minimum_of_all_the_rows(best):
    assert best.certified
    assert_of_all_rows(best)
    assert best.grad_norm < 1e-7
    least = np.linalg.eigvalsh(jax.hessian(loss)(best.x, *ARGS))[0]
    np.testing.assert_allclose(best.min_curvature, least, rtol=1e-3)


def test_cost_counts_gradients_of_all_the_rows():
    run = solver()
    state, sizes, rows = run.init(X0, ARGS), [], ROWS
    while not state.done:
        before, state = run.result(state), run.step(state, ARGS)
        result = run.result(state)
        sizes.append(int(state._iterate.sample.size) or ROWS)
        rows += sizes[-1] * (result.njev - before.njev + 2 * (result.nhev - before.nhev))
        assert -1e-3 < result.cost - rows / ROWS < 0.5
        if result.nit > before.nit:
            np.testing.assert_allclose(result.history.cost[before.nit], rows / ROWS, rtol=1e-5)
    assert [size for size, _ in itertools.groupby(sizes)] == [1000, 4000, ROWS]
    assert_same_run(result, solve())  # so pauses change nothing


@pytest.mark.parametrize("max_cost", [1, 2, 2.5, 3, 4.7, 8, 15])
def test_a_budget_holds_and_leaves_the_true_loss(best, max_cost):
    result = solve(max_cost=max_cost)
    assert result.status == Status.MAX_COST
    assert max_cost - 2 < result.cost <= max_cost
    assert_of_all_rows(result)
    assert max_cost < 3 or result.fun < 1.01 * best.fun


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_time": 1e-9}, Status.MAX_TIME),
        ({"callback": lambda record: record.nit == 5}, Status.STOPPED),
    ],
)
def test_the_host_can_end_a_run_on_a_sample(options, status):
    result = solve(**options)
    assert result.status == status and result.nit > 0
    assert_of_all_rows(result)


def test_max_steps_ends_a_run_on_a_sample_and_refresh_goes_on(best):
    run = solver(max_steps=3)
    state = run.run(solver().init(X0, ARGS), ARGS)
    assert (run.result(state).status, run.result(state).nit) == (Status.MAX_STEPS, 3)
    assert_of_all_rows(run.result(state))
    result = solver().result(solver().run(solver().refresh(state, ARGS), ARGS))
    np.testing.assert_allclose(result.fun, best.fun, rtol=1e-12)


def test_sorted_rows_do_as_well(best):
    args = jax.tree.map(lambda leaf: leaf[np.argsort(DATA[1])], DATA), ARGS[1]
    assert solve(args=args, max_cost=4).fun < 1.01 * best.fun


def test_the_key_chooses_the_samples():
    first, again, other = (solve(max_cost=4, key=jax.random.key(k)) for k in (1, 1, 2))
    assert_same_run(first, again)
    assert first.history.fun[0] != other.history.fun[0]


def test_a_saddle_is_left_on_a_sample(best):
    result = solve(np.zeros(3))
    assert result.history.direction[0] == Direction.NEGATIVE_CURVATURE
    assert result.history.cost[0] < 3
    np.testing.assert_allclose(result.fun, best.fun, rtol=1e-12)


def test_a_minimum_that_every_sample_shares_is_judged_on_all_the_rows():
    result = solve(np.zeros(3), (DATA, 100.0))
    assert result.certified and result.nit == 0
    assert result.njev >= 4  # the start, two samples, and all the rows
    assert result.cost > 2 + 2 * 3  # with a product of all the rows for each parameter


def test_a_result_is_never_worse_than_the_start(best):
    np.testing.assert_array_equal(solve(best.x, max_cost=4).x, best.x)


@pytest.mark.parametrize("max_cost", [3, 100])
def test_one_row_with_a_narrow_domain_leaves_a_finite_result(max_cost):
    args = (*DATA[:2], np.where(np.arange(ROWS) == 7, 0.25, 1e9)), ARGS[1]
    result = solve(args=args, max_cost=max_cost)
    assert abs(result.x[0]) < 0.5 and result.cost <= max_cost
    assert max_cost == 3 or (result.nit > 0 and result.fun < exact(X0, *args)[0])
    assert_of_all_rows(result, args)
    assert solve(np.ones(3), args).status == Status.NOT_FINITE


def test_a_checkpoint_resumes_within_a_round(best, tmp_path):
    run = solver()
    state = like = run.init(X0, ARGS)
    for _ in range(5):
        state = run.step(state, ARGS)
    jaxnc.checkpoint.save(tmp_path, state)
    restored = jaxnc.checkpoint.restore(tmp_path, like)
    migrated = jaxnc.checkpoint.migrate(jax.tree.leaves(state), like)
    for resumed in (restored, migrated):
        assert_same_run(run.result(run.run(resumed, ARGS)), best)
    with pytest.raises(ValueError, match=r"with samples.*refresh"):
        jaxnc.Solver(loss, **OPTIONS).step(state, ARGS)


def test_the_bar_shows_the_size_of_the_sample(monkeypatch):
    texts = []
    monkeypatch.setattr("tqdm.auto.tqdm.set_postfix_str", lambda _, text, **__: texts.append(text))
    solve(progress=True, callback=lambda _: None)
    assert texts[1].endswith("sample=1,000 rows") and "sample" not in texts[-1]


def test_under_jit_and_vmap_with_bounds_and_ftol():
    def bounded(max_cost):
        return solve(bounds=(-1.0, 1.0), ftol=1e-6, max_cost=max_cost, check_curvature=False)

    results = jax.jit(jax.vmap(bounded))(jnp.array([4.0, 1000.0]))
    assert results.status.tolist() == [Status.MAX_COST, Status.CONVERGED]
    assert (results.x[:, :2] == 1).all() and results.grad_norm[1] < 1e-3
    for x, fun in zip(results.x, results.fun, strict=True):
        np.testing.assert_allclose(fun, exact(x, *ARGS)[0], rtol=1e-12)


def test_the_solution_has_derivatives(best):
    slope = jax.grad(lambda penalty: solve(args=(DATA, penalty)).fun)(ARGS[1])
    np.testing.assert_allclose(slope, np.sum(best.x**2), rtol=1e-6)


def test_fun_is_the_exact_mean_and_only_the_solver_itself_takes_samples():
    np.testing.assert_allclose(jax.grad(FUN)(X0, *ARGS), exact(X0, *ARGS)[1], rtol=1e-12)
    with pytest.warns(UserWarning, match="uses all the rows"):
        jaxnc.Solver(lambda x: FUN(x, *ARGS))._start(X0, ())
    assert solver()._start(X0, (made_up(999), 0.0))[0].plan.batches is None
    with pytest.raises(TypeError, match="sampled"):
        jaxnc.data.mean_loss(loss, sampled="yes")


def train_on_a_mesh(kind):
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType[kind],))
    rows = made_up(200_012)
    data = jax.device_put(rows, jax.NamedSharding(mesh, jax.P("rows")))
    x0 = jax.device_put(X0, jax.NamedSharding(mesh, jax.P()))
    train = jax.jit(lambda x0, data: solve(x0, (data, 1e-3), max_cost=3, check_curvature=False))
    compiled = train.lower(x0, data).compile()
    result, text = compiled(x0, data), compiled.as_text()
    assert result.nit > 20 and result.grad_norm < 0.02
    assert_of_all_rows(jax.device_get(result), (rows, 1e-3))
    assert "all-reduce" in text and not re.search("all-gather|all-to-all|collective-permute", text)
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 10


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_sharded_rows_are_neither_gathered_nor_copied(kind):
    flags = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0 "
    flags += os.environ.get("XLA_FLAGS", "")
    settings = {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    finished = subprocess.run(
        [sys.executable, __file__, kind], env=os.environ | settings, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr


if __name__ == "__main__":
    train_on_a_mesh(sys.argv[1])
