import dataclasses
import functools
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxnc
from jaxnc import checkpoint
from jaxnc._linalg.space import Space
from jaxnc._method.method import PRESETS
from jaxnc._method.state import LAYOUT
from jaxnc._storage import folder, stamping
from jaxnc.preconditioners import Dense, LimitedMemory
from tests.checkpoints import write
from tests.checkpoints.write import ARGS, start

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "long_run.py"


def assert_same_bits(first, second):
    def bits(leaf):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf.dtype, np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes()

    assert jax.tree.structure(first) == jax.tree.structure(second)
    for (path, a), b in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True):
        assert bits(a) == bits(b), path


def after_steps(solver, steps=write.STEPS):
    state = solver.init(start(), ARGS)
    for _ in range(steps):
        state = solver.step(state, ARGS)
    assert not state.done
    return state


def unevaluated(solver, x0=None):
    """A state for which nothing of the loop is compiled."""
    return solver._start(start() if x0 is None else x0, ARGS)[1]


@pytest.fixture(scope="module")
def state():
    return after_steps(write.solver())


@pytest.fixture(scope="module")
def saved(state, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved")
    checkpoint.save(path, state)
    return path


@pytest.mark.parametrize("preconditioner", [None, LimitedMemory(3), Dense()], ids=repr)
def test_a_resumed_run_equals_an_unbroken_one(preconditioner, tmp_path):
    solver = write.solver(preconditioner=preconditioner)
    checkpoint.save(tmp_path, after_steps(solver))
    first = solver.init(start(), ARGS)
    resumed = solver.run(checkpoint.restore(tmp_path, first), ARGS)
    assert solver.result(resumed).success
    assert_same_bits(resumed, solver.run(first, ARGS))


def test_plain_orbax_restores_into_a_concrete_or_an_abstract_state(state, saved, tmp_path):
    solver = write.solver()
    abstract = jax.eval_shape(solver.init, start(), ARGS)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "one", state)
        checkpointer.wait_until_finished()
        assert_same_bits(checkpointer.restore(tmp_path / "one", solver.init(start(), ARGS)), state)
    with ocp.CheckpointManager(tmp_path / "many") as manager:
        manager.save(4, args=ocp.args.StandardSave(state))
        manager.wait_until_finished()
        restored = manager.restore(4, args=ocp.args.StandardRestore(abstract))
    assert_same_bits(solver.run(restored, ARGS), solver.run(state, ARGS))
    assert_same_bits(checkpoint.restore(saved, abstract), state)


def test_a_save_replaces_only_the_previous_one(state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not checkpoint.exists("run")
    with pytest.raises(FileNotFoundError, match="No state was saved in 'run'"):
        checkpoint.restore("run", state)
    (tmp_path / "run" / "1").mkdir(parents=True)
    earlier = write.solver().init(start(), ARGS)
    checkpoint.save("run", state)
    checkpoint.save("run", earlier)
    assert checkpoint.exists("run")
    assert_same_bits(checkpoint.restore("run", state), earlier)
    assert sorted(entry.name for entry in (tmp_path / "run").iterdir()) == ["1", "state_2"]


def test_limits_may_change_on_resuming(tmp_path):
    checkpoint.save(tmp_path, after_steps(write.solver(max_steps=write.STEPS + 1)))
    longer = write.solver(max_cost=1e6)
    first = longer.init(start(), ARGS)
    assert_same_bits(longer.run(checkpoint.restore(tmp_path, first), ARGS), longer.run(first, ARGS))
    checkpoint.restore(tmp_path, unevaluated(write.solver(gtol=1e-3)))


OTHER_SOLVERS = {
    "method 'adaptive', but is used with 'paper'": {"method": "paper"},
    r"used with 'adaptive\(tau=0.5\)'": {"method": jaxnc.Method(tau=0.5)},
    r"'limited-memory\(3\)', but is used with 'dense'": {"preconditioner": Dense()},
    r"used with 'limited-memory\(4\)'": {"preconditioner": LimitedMemory(4)},
}


@pytest.mark.parametrize("message", OTHER_SOLVERS)
def test_another_solver_is_refused(state, saved, message):
    solver = write.solver(**OTHER_SOLVERS[message])
    with pytest.raises(ValueError, match=message):
        checkpoint.restore(saved, unevaluated(solver))
    for use in (solver.step, solver.run, solver.refresh, lambda s, _: solver.result(s)):
        with pytest.raises(ValueError, match=message):
            use(state, ARGS)


def test_another_shape_is_refused(saved):
    for change in ({"w": jnp.zeros(7)}, {"w": jnp.zeros(6, jnp.float32)}, {"z": jnp.zeros(2)}):
        with pytest.raises(ValueError, match=r"made with parameters .* w float64\[6\]"):
            checkpoint.restore(saved, unevaluated(write.solver(), start() | change))
    abstract = jax.eval_shape(write.solver().init, start() | {"w": jnp.zeros(7)}, ARGS)
    with pytest.raises(ValueError, match=r"w float64\[6\]', but is used with .* w float64\[7\]"):
        checkpoint.restore(saved, abstract)
    with pytest.raises(ValueError, match=r"holds history.*but like does not"):
        checkpoint.restore(saved, unevaluated(write.solver(history=False)))


@pytest.mark.parametrize(("version", "message"), [(stamping.FORMAT + 1, "Upgrade"), (0, "unknown")])
def test_another_format_is_refused(state, version, message, tmp_path):
    stamp = state._stamp._replace(format=jnp.int32(version))
    with pytest.raises(ValueError, match=message):
        write.solver().step(dataclasses.replace(state, _stamp=stamp), ARGS)
    # Another format has another layout too.
    folder.write(tmp_path, {"_stamp": stamp._asdict(), "other": jnp.zeros(2)})
    with pytest.raises(ValueError, match=message):
        checkpoint.restore(tmp_path, state)


def test_under_jit_a_foreign_state_ends_without_a_step(state):
    solver = write.solver(method="paper")
    result = jax.jit(lambda s: solver.result(solver.run(s, ARGS)))(state)
    assert result.status == jaxnc.Status.STOPPED
    assert result.nit == write.STEPS
    assert "another method" in result.message


def test_the_signature_survives_tuning_and_new_function_objects(monkeypatch):
    def text(**changes):
        return stamping._method_text(dataclasses.replace(PRESETS["adaptive"], **changes))

    def own_rule():
        def always(candidates, tau):
            return True

        return functools.partial(always)

    assert [stamping._method_text(method) for method in PRESETS.values()] == list(PRESETS)
    monkeypatch.setitem(PRESETS, "adaptive", jaxnc.Method(mu=0.123))
    assert text(gtol=1e-3) == "adaptive"
    assert text(choice=own_rule()) == "adaptive(choice=always)"


def test_args_that_change_the_outputs_need_a_refresh():
    solver = jaxnc.Solver(lambda x, y: (jnp.sum((x - y) ** 2), x - y), has_aux=True, method="paper")
    state = solver.init(jnp.float32(0), (jnp.ones(2, jnp.float32),))
    wider = (jnp.ones(3, jnp.float32),)
    for use in (solver.step, solver.run):
        with pytest.raises(TypeError, match=r"float32\[3\].*float32\[2\].*Solver.refresh"):
            use(state, wider)
    with pytest.raises(TypeError, match=r"float64\[\].*Solver.init"):
        solver.refresh(state, (jnp.ones(2),))
    np.testing.assert_array_equal(solver.result(solver.refresh(state, wider)).aux, -np.ones(3))


def test_misuse_names_the_remedy(state, tmp_path):
    with pytest.raises(TypeError, match="state must be a State"):
        checkpoint.save(tmp_path, write.solver().result(state))
    with pytest.raises(TypeError, match="being traced"):
        jax.jit(functools.partial(checkpoint.save, tmp_path))(state)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state)
    assert write.solver().result(batch).nit.shape == (2,)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        write.solver().step(batch, ARGS)


def test_an_older_format_is_sent_to_migrate(state):
    stamp = state._stamp._replace(format=jnp.int32(1))
    with pytest.raises(ValueError, match=r"older format 1.*checkpoint\.migrate"):
        write.solver().step(dataclasses.replace(state, _stamp=stamp), ARGS)


def scrambled(state):
    """No two entries are equal, so one in the wrong place shows."""
    random = np.random.default_rng(0)

    def drawn(leaf):
        return random.normal(size=leaf.shape) if leaf.dtype == np.float64 else leaf

    return state._with(
        jax.device_put(jax.tree.map(drawn, state._iterate)._replace(layout=state._iterate.layout))
    )


def by_piece(state):
    iterate, space = state._iterate, state._labels.layout.space
    vectors = iterate.point.x, iterate.point.grad, iterate.start, iterate.learned.vectors
    return [space.pieces(vector) for vector in vectors]


def test_a_batch_opens_under_any_other_joining(tmp_path):
    shapes = ((3,), (), (2, 2), (1,), (2,))

    def blank(*apart):
        space = Space(shapes, tuple(map(bool, apart)))
        solver = jaxnc.Solver(lambda x: x[1] ** 2, preconditioner=LimitedMemory(2))
        starts = [np.zeros((2, *shape)) for shape in shapes]
        return jax.eval_shape(jax.vmap(lambda x: solver._start(x, (), space)[1]), starts)

    first = blank(0, 0, 1, 0, 0)
    stamp = stamping.stamp_of(PRESETS["adaptive"], LimitedMemory(2), first._labels.layout)
    stamp = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), stamp)
    first = dataclasses.replace(scrambled(jax.tree.map(jnp.zeros_like, first)), _stamp=stamp)
    first = first._with(first._iterate._replace(layout=jnp.full(2, LAYOUT)))
    checkpoint.save(tmp_path, first)
    state = checkpoint.restore(tmp_path, blank(1, 0, 0, 0, 1))
    for apart in [(0, 0, 0, 0, 0), (1, 1, 1, 1, 1), (0, 0, 1, 0, 0)]:
        chex.assert_trees_all_equal(by_piece(state), by_piece(first))
        state = checkpoint.migrate(jax.tree.leaves(state), blank(*apart))
    assert_same_bits(state, first)


def test_many_leaves_are_stored_as_few_arrays(tmp_path):
    solver = jaxnc.Solver(lambda x: jnp.sum(x[7] ** 2), preconditioner=LimitedMemory(2))
    like = solver._start([np.zeros(2)] * 500, ())[1]
    checkpoint.save(tmp_path, scrambled(like))
    assert len(jax.tree.leaves(folder.latest(tmp_path).types())) < 80
    assert_same_bits(checkpoint.restore(tmp_path, like), scrambled(like))


def test_todays_leaves_migrate_as_they_are(state):
    like = unevaluated(write.solver(preconditioner="auto"))
    migrated = checkpoint.migrate(jax.tree.leaves(state), like)
    assert migrated._labels.preconditioner == LimitedMemory(3)
    assert_same_bits(jax.tree.leaves(migrated), jax.tree.leaves(state))


# Dies when the second save has written its arrays, and is about to give them their final name.
KILLED_WHILE_SAVING = """
import os, runpy, signal, sys

def die(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("state_2"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(die)
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_the_long_run_example_survives_a_kill_while_saving(tmp_path):
    def run(*python):
        command = [sys.executable, *python, EXAMPLE, tmp_path]
        return subprocess.run(command, capture_output=True, text=True, timeout=300)

    assert run("-c", KILLED_WHILE_SAVING).returncode == -signal.SIGKILL
    resumed = run()
    assert resumed.returncode == 0, resumed.stderr
    example = runpy.run_path(str(EXAMPLE))
    assert f"Resuming at step {example['STEPS_BETWEEN_SAVES']}\n" in resumed.stdout
    assert len(list(tmp_path.iterdir())) == 1
    solver, problem = example["solver"], example["problem"]
    first = solver.init(problem.x0, problem.args)
    unbroken = solver.run(first, problem.args)
    assert solver.result(unbroken).success
    assert_same_bits(checkpoint.restore(tmp_path, first), unbroken)
