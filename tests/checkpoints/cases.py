"""The runs whose states are stored here. They use public names only, and never change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnc
from jaxnc.preconditioners import Dense, LimitedMemory


class Case(NamedTuple):
    fun: Callable[..., Any]
    start: Callable[[], Any]
    options: dict[str, Any]

    def solver(self):
        return jaxnc.Solver(self.fun, **self.options)


def valley(x):
    w = jnp.concatenate([x["w"].ravel(), x["b"]])
    return jnp.sum(10 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[:-1]) ** 2)


def valley_start(dtype="float64"):
    return {"w": jnp.linspace(-1.2, 0.5, 6, dtype=dtype).reshape(2, 3), "b": jnp.zeros(2, dtype)}


def complex_valley(x):
    return valley(x) + jnp.sum(jnp.abs(x["z"] ** 2 - 2j) ** 2)


def complex_start():
    return valley_start() | {"z": jnp.array([0.5 + 0.1j, -2.0 - 1.0j])}


def _rows():
    t = np.arange(1.0, 201.0)[:, None]
    inputs = np.sin(t * np.arange(1, 5) ** 1.5)
    return inputs, np.cos(3 * inputs[:, 0]) * inputs[:, 1] + 0.3 * np.sin(t[:, 0] ** 2)


def _network(activation):
    def loss(x):
        inputs, targets = _rows()
        misfit = activation(inputs @ x["first"]) @ x["second"] - targets
        return jnp.mean(misfit**2) + 1e-3 * optax.tree.norm(x, squared=True)

    return loss


def network_start():
    weights = jnp.sin(jnp.arange(1.0, 31.0) ** 2)
    return {"first": weights[:24].reshape(4, 6), "second": weights[24:]}


def in_wide_units(x):
    u = x / np.float32([1, 1e6])
    return 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2


def halved(x, v):
    return jax.tree.map(lambda leaf: leaf / 2, v)


_RING = {"preconditioner": LimitedMemory(3)}
_DENSE = {"preconditioner": Dense()}
_PLAIN = {"preconditioner": None}

STATES = {
    "dense": Case(valley, valley_start, _DENSE),
    "plain": Case(valley, valley_start, _PLAIN),
    "history": Case(valley, valley_start, _DENSE | {"history": True, "max_steps": 300}),
    "complex": Case(complex_valley, complex_start, _RING),
    "user": Case(valley, valley_start, {"preconditioner": halved}),
    "paper": Case(valley, valley_start, {"method": "paper"}),
    "auto-dense": Case(_network(jnp.tanh), network_start, {}),
    "auto-plain": Case(valley, valley_start, {}),
    "phase-evaluate": Case(valley, valley_start, _PLAIN),
    "phase-verify": Case(valley, valley_start, _PLAIN),
    "phase-verify-slow": Case(_network(jax.nn.relu), network_start, _RING),
    "phase-probe": Case(valley, valley_start, _PLAIN),
    "phase-rescale": Case(in_wide_units, lambda: np.float32([-1.2, 1e6]), {}),
    "refreshed": Case(valley, valley_start, _DENSE),
    "done": Case(valley, valley_start, _PLAIN),
}

OPTAX_STATES = {
    "optax-auto": Case(valley, valley_start, {}),
    "optax-limited-memory": Case(complex_valley, complex_start, _RING),
    "optax-plain": Case(valley, lambda: valley_start("float32"), _PLAIN),
    "optax-fresh": Case(valley, valley_start, {}),
}


def valley_residuals(x):
    w = jnp.concatenate([x["w"].ravel(), x["b"]])
    return 10 * (w[1:] - w[:-1] ** 2), 1 - w


def least_squares_with(preconditioner):
    """The run that formats from 2 on store for each preconditioner. Its least value is 0."""
    fun = jaxnc.sum_of_squares(valley_residuals)
    return Case(
        fun, lambda: valley_start() | {"w": jnp.eye(2, 3)}, {"preconditioner": preconditioner}
    )


def optax_update(case):
    """The optimiser, and one jitted update of `(params, state)`."""
    optimiser = jaxnc.adapters.optax.adaptive(**case.options)

    @jax.jit
    def update(params, state):
        updates, state = optimiser.update(state.grad, state, params, value_fn=case.fun)
        return optax.apply_updates(params, updates), state

    return optimiser, update


def valley_of_minima(x):
    return (jnp.sum(x["w"]) * jnp.sum(x["b"]) - 1) ** 2


def _bounded(options):
    return options | {"bounds": ({"w": -1.0, "b": None}, {"w": 0.8, "b": 0.25})}


# Formats from 2 on store these too. The name says when the run was stopped.
LATER_STATES = {
    "bounds": Case(valley, valley_start, _bounded({})),
    "bounds-done": Case(valley, valley_start, _bounded({})),
    "gtol": Case(valley, valley_start, _PLAIN | {"gtol": 1e-6}),
    "float32": Case(valley, lambda: valley_start("float32"), _RING),
    "phase-verify": Case(valley, valley_start, _PLAIN),
    "phase-probe": Case(valley, valley_start, _PLAIN),
    "done": Case(valley, valley_start, _PLAIN),
    "singular-done": Case(valley_of_minima, valley_start, {}),
    "stalled-done": STATES["phase-verify-slow"],
    "refreshed": STATES["refreshed"],
    "complex": STATES["complex"],
    "user": STATES["user"],
    "paper": STATES["paper"],
    "batch": Case(valley, valley_start, _PLAIN),
}

LATER_OPTAX_STATES = {
    "optax-bounds": Case(valley, valley_start, _bounded({})),
    "optax-float32": OPTAX_STATES["optax-plain"],
    "optax-fresh": OPTAX_STATES["optax-fresh"],
    "optax-done": OPTAX_STATES["optax-auto"],
}


def batch_of(start):
    return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf / 2, -leaf]), start)
