"""Writes today's stored states and their layout, which tests/storage holds each release to.

    python -m tests.checkpoints.write

Run it for a new format, until that is released. The files of a released format never change.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnc
from jaxnc._api.stored import arrays_of
from jaxnc._method.records import Doubt, Ending
from jaxnc._method.state import LAYOUT
from jaxnc._method.stopping import Halt
from jaxnc._storage import schema, stamping
from jaxnc._storage.checksums import by_name
from jaxnc.preconditioners import LimitedMemory
from tests.checkpoints import cases

HERE = Path(__file__).parent
RELEASED = {1, 2, 3}  # add a format when a release has it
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


def sampled_run():
    """A solver, its start and its args. The least value is 0."""

    def misfit(w, t):
        return jnp.mean((jnp.tanh(w[0] * t + w[1]) - jnp.tanh(2 * t - 1)) ** 2)

    fun = jaxnc.data.mean_loss(misfit, sampled=True)
    return jaxnc.Solver(fun), jnp.zeros(2), (jnp.linspace(-2, 2, 20_000),)


def kinds():
    """A run for each of today's preconditioners, by the name of its files."""
    every = (getattr(jaxnc.preconditioners, name)() for name in jaxnc.preconditioners.__all__)
    return {kind._name: cases.least_squares_with(kind) for kind in every}


def optax_case():
    return cases.OPTAX_STATES["optax-limited-memory"]


def layout():
    """The name and type of every leaf, in their order, and the codes that leaves hold."""

    def lines(arrays):
        return [f"{name} {stamping.type_text(array)}" for name, array in arrays.items()]

    text = lines(schema.flat(arrays_of(solver()._start(start(), ARGS)[1])))
    for name, case in sorted(kinds().items()):
        arrays = schema.flat(arrays_of(case.solver()._start(case.start(), ())[1]))
        text += [f"{name}: {line}" for line in lines(arrays) if line.startswith("preconditioner")]
    run, x0, args = sampled_run()
    arrays = schema.flat(arrays_of(run._start(x0, args)[1]))
    text += [line for line in lines(arrays) if line.startswith("sample")]
    state = cases.optax_update(optax_case())[0].init(optax_case().start())
    text += [f"optax: {line}" for line in lines(by_name(state)) if ".leaves." not in line]
    for codes in (Ending, Doubt):
        text += sorted(f"{codes.__name__}.{k} = {v}" for k, v in vars(codes).items() if k.isupper())
    # The working memory may change within a format, under another tag.
    halts = (f"working Halt.{k} = {v}" for k, v in vars(Halt).items() if k.isupper())
    return [*text, *halts, f"working tag {LAYOUT}"]


def _save(directory, state):
    jaxnc.checkpoint.save(directory, state)
    for marker in directory.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax puts the absolute path here, and never reads it


def _numbered(prefix, arrays):
    return {f"{prefix}/{i:03d}/{name}": a for i, (name, a) in enumerate(arrays.items())}


def _after_steps(run, x0, args=()):
    state = run.init(x0, args)
    for _ in range(STEPS):
        state = run.step(state, args)
    assert not state.done
    return state


def _stopped(name, case):
    """The run's state at the moment that its name gives."""
    run, x0 = case.solver(), case.start()
    if name == "batch":
        return jax.vmap(run.step)(jax.vmap(run.init)(cases.batch_of(x0)))
    if name.endswith("done"):
        return run.run(run.init(x0))
    state = _after_steps(run, x0)
    if name.startswith("phase-"):
        while state._iterate.progress.halt != Halt.PROMISES_LITTLE:
            assert not state.done
            state = run.step(state)
    while name == "phase-probe" and not (following := run.step(state)).done:
        state = following
    if name == "refreshed":
        state = run.step(run.refresh(state, x=optax.tree.scale(0.5, state.x)))
    return state


def _write_state(directory, state, **others):
    _save(directory, state)
    leaves = schema.flat(arrays_of(state)) | by_name({"_stamp": state._stamp})
    np.savez_compressed(f"{directory}.npz", **_numbered("leaves", leaves), **others)


def _write_optax_state(file, case):
    optimiser, update = cases.optax_update(case)
    params = case.start()
    state = optimiser.init(params)
    steps = {"optax-fresh": 0, "optax-done": 1000}.get(file.stem, STEPS)
    while state.count < steps and not state.done:
        params, state = update(params, state)
    arrays = _numbered("leaves", by_name(state)) | _numbered("params", by_name(params))
    while not state.done:
        params, state = update(params, state)
    np.savez_compressed(file, **arrays, **_answer(state.status, state.value))


def _answer(status, fun):
    return _numbered("answer", {"status": status, "fun": fun})


def write_states(directory):
    """Runs with other options and in other phases, each with the answer that it went on to."""
    for name, case in cases.LATER_STATES.items():
        state, run = _stopped(name, case), case.solver()
        result = run.result((jax.vmap(run.run) if name == "batch" else run.run)(state))
        _write_state(directory / name, state, **_answer(result.status, result.fun))
    for name, case in cases.LATER_OPTAX_STATES.items():
        _write_optax_state(directory / f"{name}.npz", case)


def main():
    if stamping.FORMAT in RELEASED:
        raise SystemExit(f"Format {stamping.FORMAT} is released, so its files must not change.")
    folders = [HERE / f"format-{stamping.FORMAT}{end}" for end in ("", "-cases", "-states")]
    for old in folders:
        shutil.rmtree(old, ignore_errors=True)
    directory, of_kinds, of_states = folders
    _save(directory, _after_steps(solver(), start(), ARGS))
    (directory / "layout.txt").write_text("\n".join(layout()) + "\n")
    for name, case in kinds().items():
        _write_state(of_kinds / name, _after_steps(case.solver(), case.start()))
    _write_optax_state(of_kinds / "optax.npz", optax_case())
    write_states(of_states)
    _write_state(of_states / "sampled", _after_steps(*sampled_run()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
