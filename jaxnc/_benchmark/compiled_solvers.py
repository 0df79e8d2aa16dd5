"""jaxnc and the peers that are written in JAX, each as one compiled loop."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxnc
from jaxnc._benchmark.timing import GTOL, CompiledRunner, Run
from jaxnc._optional import require
from jaxnc.problems import Problem

# A peer has stalled when its gradient stays the same for this many steps. That is longer than any
# memory used here, and than backtracking by halves across sixty orders of magnitude.
_PATIENCE = 200
_FIGURES: tuple[str, ...] = (
    "success",
    "status",
    "cost",
    "fun",
    "grad_norm",
    "nfev",
    "njev",
    "ncg",
    "nhev",
)
_FIGURES += ("negative_curvature_found", "negative_curvature_used")


def ours(problem: Problem, **options: Any) -> CompiledRunner:
    """`jaxnc.minimize` with `options`. Its limit is `max_cost`."""
    options = {"gtol": GTOL, **options}

    chosen = {}

    def program(x0: Any, inputs: tuple, limit: jax.Array) -> tuple:
        args, box = inputs
        result = jaxnc.minimize(problem.fun, x0, args, max_cost=limit, **box, **options)
        chosen["preconditioner"] = result.preconditioner
        # Each array that a call returns takes time, so there are three, as for the peers.
        return result.x, result.nit, jnp.array([getattr(result, name) for name in _FIGURES], float)

    def read(output: tuple, seconds: float, limit: int) -> Run:
        x, steps, figures = output
        result = types.SimpleNamespace(
            **dict(zip(_FIGURES, figures.tolist(), strict=True)), **chosen
        )
        # A near limit cuts CG short, and the run may still converge, with less work than usual.
        capped = result.status == jaxnc.Status.MAX_COST or result.cost > limit / 2
        return Run(x, seconds, not capped, int(steps), result.cost, result)

    # Bounds are inputs like the data, so that the compiler cannot fold them into the program.
    box = {} if problem.bounds is None else {"bounds": problem.bounds}
    return CompiledRunner(dataclasses.replace(problem, args=(problem.args, box)), program, read)


class PeerState(NamedTuple):
    """Where a peer stands after a step."""

    x: Any
    inner: Any  # The peer's own state.
    grad_norm: jax.Array
    cost: jax.Array


class Peer(NamedTuple):
    """A peer as two pure functions, `init(x0, args)` and `step(state, args)`."""

    init: Callable[[Any, tuple], PeerState]
    step: Callable[[PeerState, tuple], PeerState]


def optax_lbfgs(fun: Callable[..., jax.Array], memory: int = 10) -> Peer:
    """`optax.lbfgs`, reusing the value and gradient of its line search as its manual advises."""
    optimiser = optax.lbfgs(memory_size=memory)

    def init(x0: Any, args: tuple) -> PeerState:
        return _unevaluated(x0, optimiser.init(x0), cost=1.0)

    def step(state: PeerState, args: tuple) -> PeerState:
        def loss(x: Any) -> jax.Array:
            return fun(x, *args)

        value, grad = optax.value_and_grad_from_state(loss)(state.x, state=state.inner)
        updates, inner = optimiser.update(
            grad, state.inner, state.x, value=value, grad=grad, value_fn=loss
        )
        return PeerState(
            optax.apply_updates(state.x, updates),
            inner,
            optax.tree.norm(optax.tree.get(inner, "grad")),
            state.cost + optax.tree.get(inner, "num_linesearch_steps"),
        )

    return Peer(init, step)


def optimistix_bfgs(fun: Callable[..., jax.Array]) -> Peer:
    """Optimistix's `BFGS`, stepped by hand so that the gradient alone decides when it stops."""
    solver = require("optimistix", "benchmark").BFGS(rtol=0.0, atol=0.0)

    def loss(x: Any, args: tuple) -> tuple[jax.Array, None]:
        return fun(x, *args), None

    def init(x0: Any, args: tuple) -> PeerState:
        value = jax.ShapeDtypeStruct((), optax.tree.dtype(x0))
        return _unevaluated(x0, solver.init(loss, x0, args, {}, value, None, frozenset()), cost=0.0)

    def step(state: PeerState, args: tuple) -> PeerState:
        x, inner, _ = solver.step(loss, state.x, args, {}, state.inner, frozenset())
        # A step is one trial of the line search, and only an accepted trial gets a gradient.
        accepted = inner.num_accepted_steps > state.inner.num_accepted_steps
        cost = state.cost + jnp.where(accepted, 1.0, 0.5)
        return PeerState(x, inner, optax.tree.norm(inner.f_info.grad), cost)

    return Peer(init, step)


def run_peer(peer: Peer, x0: Any, args: tuple, limit: jax.Array | int) -> tuple:
    """Step `peer` until its gradient is small, NaN or stuck, and give x, the steps and the cost."""

    def unfinished(carry: tuple) -> jax.Array:
        state, steps, idle = carry
        return (state.grad_norm > GTOL) & (steps < limit) & (idle < _PATIENCE)

    def advance(carry: tuple) -> tuple:
        state, steps, idle = carry
        new = peer.step(state, args)
        return new, steps + 1, jnp.where(new.grad_norm == state.grad_norm, idle + 1, 0)

    state, steps, _ = jax.lax.while_loop(unfinished, advance, (peer.init(x0, args), 0, 0))
    return state.x, steps, state.cost


def looped(problem: Problem, peer: Peer) -> CompiledRunner:
    """The peer as one loop. Its limit counts steps."""

    def read(output: tuple, seconds: float, limit: int) -> Run:
        x, steps, cost = output
        return Run(x, seconds, int(steps) < limit, int(steps), float(cost))

    return CompiledRunner(problem, functools.partial(run_peer, peer), read)


def _unevaluated(x0: Any, inner: Any, cost: float) -> PeerState:
    return PeerState(x0, inner, jnp.array(jnp.inf, optax.tree.dtype(x0)), jnp.array(cost, float))
