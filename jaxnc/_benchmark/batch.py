"""Many small curve fits under one `vmap`, in float32, beside Optimistix."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxnc
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import best_times, compile_cold, timed
from jaxnc._optional import require

FITS, ACCELERATOR_FITS = 2000, 200_000

_MINIMIZE, _LEAST_SQUARES = "jaxnc.minimize", "jaxnc.least_squares"
_BFGS, _MARQUARDT = "optimistix.BFGS", "optimistix.LevenbergMarquardt"
SOLVERS = (_MINIMIZE, _LEAST_SQUARES, _BFGS, _MARQUARDT)
_RIVALS = {_MINIMIZE: (_BFGS, _MARQUARDT), _LEAST_SQUARES: (_MARQUARDT,)}

_TIMES = np.linspace(-4, 4, 32, dtype=np.float32)
_LOWEST, _HIGHEST, _NOISE = (2, -1, 0.6, 0), (6, 1, 1.4, 1), 0.1
_PEER_TOLERANCE = 1e-4
_SAME_LOSS = 1e-3  # A fit counts if its loss is within this share of the lowest that any found.


def _peak(p: Any, exp: Callable[[Any], Any] = jnp.exp) -> Any:
    height, middle, width, floor = p
    return height * exp(-(((_TIMES - middle) / width) ** 2) / 2) + floor


def _peaks(parameters: np.ndarray) -> np.ndarray:
    """The curve of each row of `parameters`, in double precision and without JAX."""
    return _peak(np.asarray(parameters, float).T[..., None], np.exp)


def residual(p: Array, y: Array) -> Array:
    return _peak(p) - y


def loss(p: Array, y: Array) -> Array:
    return jnp.sum(residual(p, y) ** 2) / 2


def fits(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The start and the noisy curve of each fit."""
    rng = np.random.default_rng(seed)
    y = rng.normal(_peaks(rng.uniform(_LOWEST, _HIGHEST, (count, 4))), _NOISE)
    starts = np.column_stack([np.ptp(y, axis=1), _TIMES[y.argmax(1)], np.ones(count), y.min(1)])
    return starts.astype(np.float32), y.astype(np.float32)


def _fit(name: str) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The named solver as a function of one start and curve: its answer, and its success."""

    def ours(x0: Array, y: Array) -> tuple[Array, Array]:
        if name == _MINIMIZE:
            result = jaxnc.minimize(loss, x0, (y,))
        else:
            result = jaxnc.least_squares(residual, x0, (y,))
        return result.x, result.success

    def peer(x0: Array, y: Array) -> tuple[Array, Array]:
        tolerances = {"rtol": _PEER_TOLERANCE, "atol": _PEER_TOLERANCE}
        if name == _BFGS:
            found = optimistix.minimise(loss, optimistix.BFGS(**tolerances), x0, y, throw=False)
        else:
            solver = optimistix.LevenbergMarquardt(**tolerances)
            found = optimistix.least_squares(residual, solver, x0, y, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    optimistix = require("optimistix", "benchmark")
    return ours if name in _RIVALS else peer


def shares_that_count(answers: dict[str, Any], y: np.ndarray) -> dict[str, float]:
    """For each solver, the share of fits on which no other ends clearly lower."""
    with np.errstate(all="ignore"):  # A solver that diverged gives NaN, which never counts.
        losses = {name: np.sum((_peaks(x) - y) ** 2, axis=1) for name, x in answers.items()}
    lowest = np.fmin.reduce(list(losses.values()))
    return {name: float(np.mean(own <= (1 + _SAME_LOSS) * lowest)) for name, own in losses.items()}


def measure(
    count: int = FITS, seed: int = 0, repeats: int = 3, names: Sequence[str] = SOLVERS
) -> dict[str, Any]:
    """Time each solver on the same `count` fits."""
    starts, y = fits(count, seed)
    programs, answers, records = {}, {}, {}
    with jax.enable_x64(False):
        inputs = jax.device_put((starts, y))
        for name in names:
            note(f"batch: {name}")
            programs[name], compile_seconds = compile_cold(jax.vmap(_fit(name)), *inputs)
            answers[name], succeeded = programs[name](*inputs)  # This call loads the program.
            records[name] = {
                "compile_seconds": compile_seconds,
                "succeeded": float(np.mean(np.asarray(succeeded))),
            }

        def seconds(name: str) -> float:
            return timed(programs[name], *inputs)[1]

        times = best_times({name: seconds(name) for name in names}, seconds, repeats)
    for name, share in shares_that_count(answers, y).items():
        records[name] |= {"seconds": times[name], "counted": share}
        if rivals := [times[rival] for rival in _RIVALS.get(name, ()) if rival in times]:
            records[name]["speedup"] = min(rivals) / times[name]
    return {"fits": count, "solvers": records}


def table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `measure`, as a table."""
    rows = [
        [
            name,
            cell(entry["fits"], ","),
            milliseconds(record["seconds"]),
            cell(record["compile_seconds"], ".2f"),
            cell(record["succeeded"], ".2%"),
            cell(record["counted"], ".2%"),
            cell(record.get("speedup"), ".2f", "×"),
        ]
        for entry in entries
        for name, record in entry["solvers"].items()
    ]
    return Table(
        "batch: fits of a peak under one vmap, in float32",
        ["Solver", "Fits", "ms", "Compile s", "Succeed", "Count", "Speed-up"],
        rows,
        "A fit succeeds if its solver says so, and counts if its loss is within"
        f" {_SAME_LOSS:.1%} of the lowest that any solver found. The speed-up of minimize is over"
        " the faster Optimistix solver, and that of least_squares is over LevenbergMarquardt.",
    )
