"""A short tour: some of the paper's problems, and a network that starts on a saddle."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnc
from jaxnc import problems
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import compile_cold, fastest_of, timed
from jaxnc._optional import require

_PROBLEMS = ("COSINE", "GENROSE", "NONCVXU2")
_HIDDEN_UNITS = 16
_WEIGHT_DECAY = 1e-3
_SECONDS = 10.0  # The most that a run with a time limit may take.


def tables() -> Iterator[Table]:
    """Run the demonstration, giving each table as soon as it is ready."""
    digits = require("sklearn.datasets", "learning").load_digits()
    yield paper_problems(_PROBLEMS)
    yield zero_start(digits.data / 16, digits.target, "scikit-learn's handwritten digits")


def paper_problems(names: tuple[str, ...]) -> Table:
    """Solve each problem at the size that the paper uses."""
    rows = []
    for name in names:
        note(f"Solving {name}")
        problem = problems.get(name)
        runner = compiled_solvers.ours(problem)
        run = fastest_of(runner.run_within(_SECONDS), runner)
        rows.append(
            [
                name,
                cell(problem.x0.size, ","),
                jaxnc.Status(int(run.result.status)).name,
                cell(float(run.result.fun), ".6g"),
                cell(float(run.result.grad_norm), ".1e"),
                cell(run.steps, ","),
                cell(int(run.result.negative_curvature_used), ","),
                milliseconds(run.seconds),
            ]
        )
    return Table(
        "Nonconvex problems from Gould, Lucidi, Roma and Toint (2000)",
        ["Problem", "n", "Status", "f", "Gradient", "Steps", "Negative curvature", "Warm ms"],
        rows,
    )


def zero_start(features: np.ndarray, labels: np.ndarray, source: str) -> Table:
    """Fit a tanh network from all-zero weights, with jaxnc and with `optax.lbfgs`."""
    note("Fitting a network from all-zero weights")
    held_out = np.arange(len(labels)) % 5 == 0
    train = jnp.asarray(features[~held_out]), jnp.asarray(labels[~held_out])
    test = jnp.asarray(features[held_out]), jnp.asarray(labels[held_out])
    widths = features.shape[1], _HIDDEN_UNITS, int(labels.max()) + 1
    zeros = [(jnp.zeros(widths[i : i + 2]), jnp.zeros(widths[i + 1])) for i in range(2)]

    solve, _ = compile_cold(lambda x0, args: jaxnc.minimize(_loss, x0, args), zeros, train)
    result, seconds = timed(solve, zeros, train)
    problem = problems.Problem(name="network", fun=_loss, x0=zeros, args=train)
    peer = compiled_solvers.looped(problem, compiled_solvers.optax_lbfgs(_loss))
    peer_run = peer.run_within(_SECONDS)

    def row(name: str, layers: Any, steps: int, seconds: float) -> list[str]:
        loss, grad = jax.value_and_grad(_loss)(layers, *train)
        return [
            name,
            cell(float(loss), ".4f"),
            cell(float(optax.tree.norm(grad)), ".1e"),
            cell(_accuracy(layers, *train), ".1%"),
            cell(_accuracy(layers, *test), ".1%"),
            cell(steps, ","),
            milliseconds(seconds),
        ]

    moved = int(jnp.count_nonzero(peer_run.x[0][0]) + jnp.count_nonzero(peer_run.x[1][0]))
    return Table(
        f"A {'-'.join(map(str, widths))} tanh network on {source}, from all-zero weights",
        ["Solver", "Loss", "Gradient", "Training accuracy", "Test accuracy", "Steps", "Warm ms"],
        [
            row("optax.lbfgs", peer_run.x, peer_run.steps, peer_run.seconds),
            row("jaxnc", result.x, int(result.nit), seconds),
        ],
        f"optax.lbfgs moved {moved} of the {zeros[0][0].size + zeros[1][0].size:,} weights, and"
        f" gets {_accuracy(peer_run.x, *test):.0%} of the held-out rows right.\n"
        f"jaxnc followed negative curvature on {int(result.negative_curvature_used)} of its steps,"
        f" and gets {_accuracy(result.x, *test):.0%} right. It reports: {result.message}",
    )


def _logits(layers: Any, features: jax.Array) -> jax.Array:
    (hidden, hidden_bias), (output, output_bias) = layers
    return jnp.tanh(features @ hidden + hidden_bias) @ output + output_bias


def _loss(layers: Any, features: jax.Array, labels: jax.Array) -> jax.Array:
    errors = optax.softmax_cross_entropy_with_integer_labels(_logits(layers, features), labels)
    return errors.mean() + _WEIGHT_DECAY / 2 * optax.tree.norm(layers, squared=True)


def _accuracy(layers: Any, features: jax.Array, labels: jax.Array) -> float:
    return float(jnp.mean(_logits(layers, features).argmax(axis=1) == labels))
