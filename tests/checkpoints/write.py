"""Writes the stored state and the layout that tests/test_checkpoint.py holds each release to.

    python -m tests.checkpoints.write

Run it once for each new format. The files of a released format never change.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxnc
from jaxnc._method.records import Ending
from jaxnc._method.termination import Phase
from jaxnc._storage import stamping
from jaxnc.preconditioners import Dense, LimitedMemory

HERE = Path(__file__).parent
STEPS = 4
ARGS = (10.0,)


def loss(x, weight):
    w = x["w"]
    gaps = w[1:] - w[:-1] ** 2
    value = weight * jnp.sum(gaps**2) + jnp.sum((1 - w) ** 2) + (x["b"] ** 2 - x["count"]) ** 2
    return value, {"gaps": gaps, "draw": jax.random.uniform(x["key"], dtype=float)}


def start():
    w = jnp.linspace(-1.2, 0.5, 6)
    return {"w": w, "b": jnp.array(0.1), "count": jnp.int32(4), "key": jax.random.key(7)}


def solver(**options):
    defaults = {"preconditioner": LimitedMemory(3), "history": True, "max_steps": 500}
    return jaxnc.Solver(loss, has_aux=True, **defaults | options)


def layout():
    """Every leaf's name and type, for each preconditioner, and the codes that leaves hold."""
    lines = set()
    for preconditioner in (None, LimitedMemory(3), Dense()):
        state = solver(preconditioner=preconditioner)._start(start(), ARGS)[1]
        for path, leaf in jax.tree.leaves_with_path(state):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            owner = f" ({type(preconditioner).__name__})" if "learned" in name else ""
            lines.add(f"{name}{owner} {stamping.type_text(leaf)}")
    for codes in (Phase, Ending):
        lines |= {f"{codes.__name__}.{k} = {v}" for k, v in vars(codes).items() if k.isupper()}
    return sorted(lines)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    state = solver().init(start(), ARGS)
    for _ in range(STEPS):
        state = solver().step(state, ARGS)
    directory = HERE / f"format-{stamping.FORMAT}"
    shutil.rmtree(directory, ignore_errors=True)
    jaxnc.checkpoint.save(directory, state)
    for marker in directory.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax puts the absolute path here, and never reads it
    (directory / "layout.txt").write_text("\n".join(layout()) + "\n")
