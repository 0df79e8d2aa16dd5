import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc import problems
from jaxnc._benchmark import compiled_solvers, solvers, timing
from jaxnc._benchmark.compiled_solvers import Peer, PeerState

ROSENBROCK = problems.get("SROSENBR", 4)


# The second Optax peer differs from the first in one number.
@pytest.mark.parametrize("name", [name for name in solvers.PEERS if name != "optax-lbfgs-50"])
def test_each_peer_reaches_the_tolerance_and_repeats_itself(name):
    runner = solvers.build(name, ROSENBROCK)
    run = runner.run_within(60)
    assert run.finished
    assert jnp.linalg.norm(jax.grad(ROSENBROCK.fun)(run.x, *ROSENBROCK.args)) <= 1e-5
    assert 0 < run.cost < 300
    np.testing.assert_array_equal(runner.repeat().x, run.x)


def test_scipy_stops_at_the_first_small_gradient_and_pays_for_nothing_more():
    # Newton's step is exact here: a gradient at each end of it, and one product.
    bowl = problems.Problem(name="bowl", fun=lambda x: x @ x, x0=jnp.array([0.3, 0.4]), args=())
    run = solvers.build("scipy-newton-cg", bowl).run_within(60)
    assert (run.steps, run.cost) == (1, 4)


def test_scipy_is_stopped_when_its_time_is_spent():
    run = solvers.build("scipy-trust-krylov", ROSENBROCK).run_within(0.0)
    assert not run.finished
    np.testing.assert_array_equal(run.x, ROSENBROCK.x0)


BOXED = problems.Problem(
    name="boxed",
    fun=lambda p: jnp.sum(jnp.cosh(p["a"] - 2)) + jnp.sum(jnp.cosh(p["b"][0] + jnp.arange(3))),
    x0={"a": jnp.zeros((2, 2)), "b": [jnp.ones(3)]},
    args=(),
    bounds=({"a": None, "b": -1.5}, {"a": jnp.array([1.0, 3.0]), "b": None}),
)


@pytest.mark.parametrize("name", ["scipy-l-bfgs-b", "scipy-tnc"])
def test_scipy_solves_a_pytree_in_a_box(name):
    run = solvers.build(name, BOXED).run_within(60)
    assert run.finished
    np.testing.assert_allclose(run.x["a"], [[1, 2], [1, 2]], atol=1e-5)
    np.testing.assert_allclose(run.x["b"][0], [0, -1, -1.5], atol=1e-5)


def test_bounds_decide_which_peers_run():
    def peers(problem):
        return [name for name in solvers.PEERS if solvers.suits(name, problem)]

    assert peers(BOXED) == ["scipy-l-bfgs-b", "scipy-tnc"]
    assert peers(ROSENBROCK) == [name for name in solvers.PEERS if name != "scipy-tnc"]


def test_dense_bfgs_runs_only_on_small_problems():
    assert solvers.suits("optimistix-bfgs", problems.get("TRIDIA", 2000))
    assert not solvers.suits("optimistix-bfgs", problems.get("TRIDIA", 2001))


def scripted(next_norm):
    """A peer whose gradient norm starts at 1 and follows `next_norm`."""
    peer = Peer(
        lambda x0, args: PeerState(x0, None, jnp.array(1.0), jnp.array(0.0)),
        lambda state, args: state._replace(grad_norm=next_norm(state.grad_norm)),
    )
    return compiled_solvers.looped(ROSENBROCK, peer)


@pytest.mark.parametrize(("factor", "steps"), [(jnp.nan, 1), (1.0, 200), (0.99, 1146)])
def test_a_compiled_peer_ends_on_nan_on_a_stall_and_on_the_tolerance(factor, steps):
    run = scripted(lambda norm: factor * norm).run_within(60)
    assert (run.finished, run.steps) == (True, steps)


def test_the_limit_that_a_clock_has_chosen_does_not_shorten_a_reported_run(monkeypatch):
    runner = compiled_solvers.ours(problems.get("TRIDIA", 100), method="paper")
    whole = runner.run(10**6)
    near = int(whole.cost) - 4
    shortened = runner.run(near)
    assert shortened.result.success and shortened.cost < whole.cost
    monkeypatch.setattr(timing, "_FIRST_LIMIT", near)
    run = runner.run_within(60)
    assert run.finished and run.cost == whole.cost


def test_a_hopeless_compiled_peer_spends_its_time_about_once(monkeypatch):
    runner = scripted(lambda norm: norm + 1)
    spent = []

    def a_millisecond_a_step(program, x0, args, limit):
        spent.append(1e-3 * int(limit))
        return program(x0, args, limit), spent[-1]

    monkeypatch.setattr(timing, "timed", a_millisecond_a_step)
    run = runner.run_within(5)
    assert not run.finished
    assert run.seconds >= 5
    assert sum(spent) < 6.5
