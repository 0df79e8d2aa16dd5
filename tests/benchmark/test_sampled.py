import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._benchmark import sampled
from jaxnc.problems._sampled import Training, training


@pytest.mark.parametrize("name", sampled.PROBLEMS)
def test_a_loss_is_a_mean_over_independent_rows(name):
    problem = training(name, rows=50)
    assert (len(problem.dataset[0]), len(problem.held_out[0])) == (50, 10)
    loss = functools.partial(jax.jit(problem.loss), jax.tree.map(lambda u: u + 0.1, problem.x0))
    halves = [loss([array[start::2] for array in problem.dataset]) for start in (0, 1)]
    np.testing.assert_allclose(np.mean(halves), loss(problem.dataset), rtol=1e-5)


@pytest.mark.parametrize("best", [10**-2.5, 0.01, 10**-1.5, 0.1, 1])
def test_four_rates_walk_towards_the_best_even_beside_a_divergence(best):
    tried = []

    def loss_at(rate):
        tried.append(rate)
        return math.nan if rate > 5 * best else abs(math.log(rate / best))

    assert sampled.best_rate(loss_at) == pytest.approx(best)
    assert len(set(tried)) == 4


def test_the_peers_train_and_each_figure_reaches_its_cell(monkeypatch):
    def scripted(problem, is_sampled, seed):
        return lambda passes: types.SimpleNamespace(
            x=problem.x0 + passes * (2 if is_sampled else 1), cost=passes
        )

    monkeypatch.setattr(sampled, "solver", scripted)
    monkeypatch.setattr(sampled, "timed", lambda run, *args: (run(*args), 1.0))
    rows, x0 = jnp.ones(2048, "float32"), jnp.zeros((1, 1), "float32")
    problem = Training("mean", lambda x, b: jnp.mean((x - b[0]) ** 2), x0, (rows,), (3 * rows,))
    entry = sampled.measured(problem, 0, sampled.PARTS, repeats=1)
    for run in entry["runs"]:
        if run["solver"] in sampled.PEERS:
            assert run["fun"] < 1e-3 and run["held_out"] == pytest.approx(4, abs=0.2)
    early, _, longest, times = sampled.table([entry]).rows
    assert early[:4] == ["mean", "20 passes", "1521, 1369", "361, 289"]
    assert longest[1:] == ["80 passes", "-", "6241, 5929", "-", "-"]
    assert times[2:] == ["50"] * 4
