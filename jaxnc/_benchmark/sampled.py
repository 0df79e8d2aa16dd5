"""The loss after a number of passes over the data: a growing sample beside its peers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import jaxnc
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import timed
from jaxnc.problems._sampled import SUITE, Training, training

PROBLEMS = tuple(SUITE)
PARTS = ("losses", "times")
PASSES, LONGEST = (20, 60), 80  # the full batch gets the longest run too
SAMPLED, FULL, ADAM, MUON = "Sampled", "Full batch", "Adam", "Muon"

# Each one's rule, and its rows in a batch.
PEERS: dict[str, tuple[Callable[..., Any], int]] = {
    ADAM: (optax.adam, 256),
    MUON: (optax.contrib.muon, 1024),
}
_RATES, _FIRST_RATE, _RATE_FACTOR = 4, 10**-1.5, 10**0.5


def trainer(problem: Training, peer: str, seed: int) -> Callable[[int, float], Any]:
    """`train(passes, rate)` shuffles for each pass, and lowers the rate to 0 along a cosine."""
    rule, size = PEERS[peer]
    rows = len(problem.dataset[0])
    steps = rows // size

    @jax.jit
    def train(x: Any, dataset: Any, passes: Array, rate: Array) -> Any:
        def schedule(step: Array) -> Array:
            return (rate * (1 + jnp.cos(jnp.pi * step / (passes * steps))) / 2).astype("float32")

        optimiser = rule(schedule)

        def step(carry: Any, chosen: Array) -> tuple[Any, None]:
            x, state = carry
            grad = jax.grad(problem.loss)(x, tuple(array[chosen] for array in dataset))
            updates, state = optimiser.update(grad, state, x)
            return (optax.apply_updates(x, updates), state), None

        def one_pass(number: Array, carry: Any) -> Any:
            order = jax.random.permutation(jax.random.fold_in(jax.random.key(seed), number), rows)
            return lax.scan(step, carry, order[: steps * size].reshape(steps, size))[0]

        return lax.fori_loop(0, passes, one_pass, (x, optimiser.init(x)))[0]

    return lambda passes, rate: train(problem.x0, problem.dataset, passes, rate)


def solver(problem: Training, sampled: bool, seed: int) -> Callable[[int], jaxnc.Result]:
    """`solve(passes)` is jaxnc with its defaults."""
    fun, key = jaxnc.data.mean_loss(problem.loss, sampled=sampled), jax.random.key(seed)

    @jax.jit
    def solve(x0: Any, dataset: Any, passes: Array) -> jaxnc.Result:
        return jaxnc.minimize(fun, x0, (dataset,), max_cost=passes, key=key)

    return functools.partial(solve, problem.x0, problem.dataset)


def best_rate(loss_at: Callable[[float], float]) -> float:
    """The best of four rates. Each extends the range of those before on its better side."""
    losses, rate = {}, _FIRST_RATE
    for _ in range(_RATES):
        loss = loss_at(rate)
        losses[rate] = loss if math.isfinite(loss) else math.inf
        low, high = min(losses), max(losses)
        rate = high * _RATE_FACTOR if losses[high] <= losses[low] < math.inf else low / _RATE_FACTOR
    return min(losses, key=losses.__getitem__)


def measure(name: str, seed: int, parts: Sequence[str], repeats: int) -> dict[str, Any]:
    """The `parts` can be taken apart, since only the times need an idle machine."""
    note(f"sampled: {name}")
    with jax.enable_x64(False):
        return measured(training(name, seed), seed, parts, repeats)


def measured(problem: Training, seed: int, parts: Sequence[str], repeats: int) -> dict[str, Any]:
    mean = jax.jit(jaxnc.data.mean_loss(problem.loss))
    ours = {name: solver(problem, name == SAMPLED, seed) for name in (SAMPLED, FULL)}
    peers = {name: functools.cache(trainer(problem, name, seed)) for name in PEERS}

    def losses(name: str, passes: int) -> dict[str, Any]:
        if name in ours:
            result = ours[name](passes)
            x, more = result.x, {"cost": float(result.cost)}
        else:
            rate = best_rate(lambda rate: float(mean(peers[name](passes, rate), problem.dataset)))
            x, more = peers[name](passes, rate), {"rate": rate}
        fun, held_out = (float(mean(x, rows)) for rows in (problem.dataset, problem.held_out))
        return {"solver": name, "passes": passes, "fun": fun, "held_out": held_out, **more}

    def seconds_per_pass(name: str) -> float:
        if name in ours:
            result, seconds = timed(ours[name], PASSES[0])
            return seconds / float(result.cost)
        return timed(peers[name].__wrapped__, PASSES[0], _FIRST_RATE)[1] / PASSES[0]

    entry: dict[str, Any] = {"name": problem.name, "n": optax.tree.size(problem.x0)}
    names = [*ours, *peers]
    if "losses" in parts:
        runs = [(name, passes) for passes in PASSES for name in names]
        entry["runs"] = [losses(*run) for run in [*runs, (FULL, LONGEST)]]
    if "times" in parts:
        # The solvers take turns, and the first round compiles.
        rounds = [{name: seconds_per_pass(name) for name in names} for _ in range(repeats + 1)]
        entry["seconds_per_pass"] = {name: min(r[name] for r in rounds[1:]) for name in names}
    return entry


def table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `measure`, as a table."""
    names, rows = [SAMPLED, FULL, *PEERS], []
    for entry in entries:
        for passes in (*PASSES, LONGEST) if "runs" in entry else ():
            runs = {run["solver"]: run for run in entry["runs"] if run["passes"] == passes}
            rows.append([entry["name"], f"{passes} passes", *(_cell(runs.get(n)) for n in names)])
        if times := entry.get("seconds_per_pass"):
            rows.append([entry["name"], "ms a pass", *(milliseconds(times[n]) for n in names)])
    return Table(
        "sampled: the loss on all rows, and on held-out rows",
        ["Problem", "", *names],
        rows,
        f"A pass is a gradient's work on all the rows. {ADAM} and {MUON} have a cosine schedule,"
        f" and the best of {_RATES} rates for each number of passes, which is in brackets. The time"
        f" of a pass is the mean in a warm run of {PASSES[0]}.",
    )


def _cell(run: dict[str, Any] | None) -> str:
    if run is None:
        return cell(None)
    rate = f" ({run['rate']:.2g})" if "rate" in run else ""
    return f"{cell(run['fun'], '.4g')}, {cell(run['held_out'], '.4g')}{rate}"
