"""What any release stored opens whole, and runs to its answer."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jaxnc
from jaxnc import checkpoint
from jaxnc._api.stored import arrays_of
from jaxnc._linalg import vectors
from jaxnc._method.records import Doubt
from jaxnc._method.state import LAYOUT
from jaxnc._precondition import dense, limited_memory
from jaxnc._storage import folder as save_folder
from jaxnc._storage import schema, stamping
from jaxnc._storage.checksums import by_name
from jaxnc.adapters.optax import adaptive
from jaxnc.preconditioners import Dense, LimitedMemory
from tests.checkpoints import cases, write
from tests.checkpoints.write import ARGS, start

FIRST = write.HERE / "format-1-cases"
LATER = sorted(set(write.HERE.glob("format-*-cases")) - {FIRST})
STATES = sorted(write.HERE.glob("format-*-states"))
# The names under which formats 1 to 3 stored the working memory of their loops.
WORKING = {"phase", "pending", "rounds", "first_size", "gained", "travelled", "idle", "noise"}
WORKING |= {"largest_grad", "least_grad", "trigger", "sigma", "radius", "budget", "surprise"}
WORKING |= {"wait", "rate", "gain", "reach"}
# Where the loop's state now holds what format 1 held elsewhere.
MOVED = {
    "watch.first_fun": "first_fun",
    "min_curvature": "certificate.least",
    "curvature_bound": "certificate.bound",
}


def is_working(name):
    return name in WORKING or name.startswith(("window.", "working.")) or name == "layout"


def part(path, prefix):
    """The arrays that a file holds under a prefix, in their order."""
    with np.load(path) as file:
        return {k.split("/")[-1]: file[k] for k in sorted(file) if k.split("/")[0] == prefix}


def leaves_of(name):
    return list(part(FIRST / f"{name}.npz", "leaves").values())


def fresh(case):
    """A state for which nothing of the loop is compiled."""
    return case.solver()._start(case.start(), ())[1]


def assert_whole(iterate, space, old, file):
    """All that a user stored in format 1 is where today's loop looks for it."""
    pieces = jax.tree.map(
        lambda node: space.pieces(node) if isinstance(node, list) and node else node,
        iterate,
        is_leaf=lambda node: isinstance(node, list),
    )
    new = by_name(pieces)
    for path, leaf in old.items():
        if path in MOVED or not path.startswith(("phase", "memory.", "watch.")):
            missing_marked = np.nan_to_num(leaf, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
            np.testing.assert_array_equal(
                new[MOVED.get(path, path)], missing_marked, path, strict=True
            )
    assert iterate.progress.gained == old["watch.first_fun"] - old["point.fun"] > 0
    assert not any(np.isnan(leaf).any() for leaf in new.values())

    def times(v):
        if hasattr(iterate.learned, "matrix"):
            return dense._times(iterate.learned, v)
        v = vectors.unravel(v, iterate.point.x)
        return vectors.ravel(limited_memory.LimitedMemory()._times(iterate.learned, v))

    for matrix in part(file, "matrix").values():
        found = jax.jit(jax.vmap(times))(np.eye(len(matrix)))
        np.testing.assert_allclose(found, matrix, atol=1e-12)


def assert_holds(state, leaves):
    """Every stored array is in the state, but for the working memory of another loop."""
    same_loop = np.all(leaves.get("layout") == LAYOUT)
    stored = {
        n: a for n, a in leaves.items() if "_stamp" not in n and (same_loop or not is_working(n))
    }
    arrays = schema.flat(arrays_of(state))
    chex.assert_trees_all_equal({name: arrays[name] for name in stored}, stored)
    added = {name for name in arrays.keys() - stored.keys() if not is_working(name)}
    if leaves["_stamp.format"].max() < 4:  # then `Sparse` had no state
        damping = {name for name in added if name.startswith("preconditioner.damping.")}
        assert not any(np.any(arrays[name]) for name in damping)
        added -= damping
    if leaves["_stamp.format"].max() == 2:
        assert added == {"doubt", "seconds"} and np.all(arrays["doubt"] == Doubt.UNCHECKED)
    else:
        assert not added


def assert_optax_holds(state, leaves, case):
    """The same, where the loop's leaves are numbered. A `State` of their format names them."""
    arrays, stored = schema.flat(schema.named(iterate_in(state, case)[0])), dict(leaves)
    file = write.HERE / f"format-{stored.pop('carried.stamp.format')}-states" / "done.npz"
    names = [name for name in part(file, "leaves") if "_stamp" not in name]
    names[names.index("key") : names.index("key")] = [n for n in arrays if "preconditioner" in n]
    numbered = [stored.pop(path) for path in leaves if ".leaves." in path]
    for name, array in zip(names, numbered, strict=True):
        if not is_working(name):
            np.testing.assert_array_equal(arrays[name], array, name, strict=True)
    chex.assert_trees_all_equal({path: by_name(state)[path] for path in stored}, stored)


def assert_answer(name, status, fun, folder=FIRST):
    answer = part(folder / f"{name}.npz", "answer")
    if np.all(answer["status"] == jaxnc.Status.CONVERGED):
        assert np.all(status == jaxnc.Status.CONVERGED)
        floor = 1e-9 if fun.dtype == np.float32 else 1e-14
        # Where the least value is 0, a later release may come closer to it.
        best = np.where(answer["fun"] < 1e-9, np.clip(fun, 0, answer["fun"]), answer["fun"])
        np.testing.assert_allclose(fun, best, rtol=1e-6, atol=floor)
    else:  # the kinks of a ReLU network end every run a little differently
        assert status == answer["status"]
        np.testing.assert_allclose(fun, answer["fun"], rtol=1e-2)


@pytest.mark.parametrize("name", cases.STATES)
def test_a_state_of_format_1_opens_whole_and_runs_to_its_answer(name):
    case, file = cases.STATES[name], FIRST / f"{name}.npz"
    solver = case.solver()
    like = solver.init(case.start()) if name == "phase-evaluate" else fresh(case)
    state = checkpoint.restore(FIRST / name, like)
    with jax.debug_nans(True):
        chex.assert_trees_all_equal(checkpoint.migrate(leaves_of(name), like), state)
    if name == "phase-evaluate":
        chex.assert_trees_all_equal(state, like)
    else:
        old = {path.removeprefix("_iterate."): a for path, a in part(file, "leaves").items()}
        old = {path: a for path, a in old.items() if not path.startswith("_stamp")}
        assert_whole(state._iterate, like._labels.layout.space, old, file)

    result = solver.result(solver.run(state))
    assert result.preconditioner == part(file, "preconditioner")["preconditioner"]
    assert_answer(name, result.status, result.fun)
    if name == "history":
        np.testing.assert_array_equal(result.history.fun[:7], old["history.fun"][:7])
        assert result.history.fun[result.nit - 1] == result.fun


def test_an_unevaluated_state_needs_an_evaluated_like_at_its_start():
    case = cases.STATES["phase-evaluate"]
    elsewhere = case.solver().init(optax.tree.zeros_like(case.start()))
    for like in (elsewhere, jax.eval_shape(case.solver().init, case.start())):
        with pytest.raises(ValueError, match="from the stored run's x0"):
            checkpoint.migrate(leaves_of("phase-evaluate"), like)


def test_only_auto_takes_the_stored_preconditioner():
    case = cases.STATES["auto-plain"]
    abstract = jax.eval_shape(case.solver().init, case.start())
    assert abstract._labels.preconditioner._name == "hessian"
    state = checkpoint.restore(FIRST / "dense", abstract)
    assert case.solver().result(state).preconditioner == "dense"
    named = case._replace(options={"preconditioner": abstract._labels.preconditioner})
    with pytest.raises(ValueError, match="'dense', but is used with 'hessian'"):
        checkpoint.restore(FIRST / "dense", fresh(named))
    with pytest.raises(ValueError, match="'dense', but is used with 'hessian'"):
        named.solver().step(state)
    with pytest.raises(ValueError, match="'user', but is used with 'hessian'"):
        checkpoint.migrate(leaves_of("user"), abstract)


def test_a_batch_of_format_1_keeps_each_members_phase():
    case = cases.STATES["auto-plain"]
    members = map(leaves_of, ("plain", "phase-probe", "done"))
    starts = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), case.start())
    like = jax.eval_shape(jax.vmap(case.solver().init), starts)
    batch = checkpoint.migrate([np.stack(leaves) for leaves in zip(*members, strict=True)], like)
    for index, name in enumerate(("plain", "phase-probe", "done")):
        member = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], batch)
        chex.assert_trees_all_equal(member, checkpoint.migrate(leaves_of(name), fresh(case)))
    twice = checkpoint.migrate([np.stack([leaf] * 3) for leaf in leaves_of("dense")], like)
    assert twice._iterate.learned.matrix.shape == (3, 8, 8)
    with pytest.raises(ValueError, match=r"batch of runs of shape \(\).*jax\.vmap"):
        checkpoint.migrate(leaves_of("plain"), like)


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_what_plain_orbax_reads_without_a_target_migrates():
    like = fresh(cases.STATES["complex"])
    with ocp.StandardCheckpointer() as checkpointer:
        tree = checkpointer.restore(FIRST / "complex" / "state_1" / "default")
    expected = checkpoint.migrate(leaves_of("complex"), like)
    chex.assert_trees_all_equal(checkpoint.migrate(tree, like), expected)


def test_a_state_of_format_2_migrates_from_the_paths_that_other_tools_store():
    named = part(write.HERE / "format-2-states" / "done.npz", "leaves")
    places = {"point": "x.0 fun grad.0", "counts": "nit nfev njev ncg nhev half_cost found used"}
    places["effort"] = "sigma radius budget surprise wait rate gain reach"
    places["control"] = "phase ending pending rounds first_fun first_size gained travelled idle "
    places["control"] += "largest_grad least_grad " + " ".join(n for n in named if "window." in n)
    paths = {name: f"{place}.{name}" for place, names in places.items() for name in names.split()}
    paths |= {"first_nit": "counted_from.nit", "first_half_cost": "counted_from.half_cost"}
    paths |= {"min_curvature": "certificate.least", "curvature_bound": "certificate.bound"}
    paths |= {"singular": "certificate.singular"}
    tree = {n if "_stamp" in n else f"_iterate.{paths.get(n, n)}": a for n, a in named.items()}
    like = fresh(cases.LATER_STATES["done"])
    assert_holds(checkpoint.migrate(tree, like), named)


def test_leaves_that_do_not_fit_are_refused():
    like, leaves = fresh(cases.STATES["dense"]), leaves_of("dense")
    optax_like = adaptive().init(cases.valley_start())
    swapped = [*leaves[:5], leaves[6], leaves[5], *leaves[7:]]
    newer = [*leaves[:-2], np.int32(stamping.FORMAT + 1), leaves[-1]]
    for given, target, message in [
        ([], like, "do not end in a format version"),
        (leaves[:-1], like, "do not end in a format version"),
        (leaves_of("optax-auto"), like, "a like of the same class"),
        (leaves[:9] + leaves[10:], like, "1 too few"),
        (leaves_of("history"), like, "8 too many.*history"),
        (leaves[1:], like, "stored x does not have the 8 entries"),
        (swapped, like, r"grad_norm as int32\[\], but like needs float64\[\]"),
        (newer, like, "Upgrade"),
        (leaves, optax_like, "like must come from Solver.init"),
        ([], optax_like, "stored x does not have"),
        (leaves_of("optax-auto")[:-1], optax_like, "too (few|many)"),
        (leaves_of("optax-plain"), optax_like, r"as float32\[\], but like needs float64"),
        ({"arr_0": leaves[0]}, optax_like, "as a list"),
    ]:
        with pytest.raises(ValueError, match=message):
            checkpoint.migrate(given, target)
    with pytest.raises(TypeError, match="holds a str"):
        checkpoint.migrate("state.npz", like)
    with pytest.raises(TypeError, match="this list holds 0"):
        checkpoint.migrate(like, leaves)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(functools.partial(checkpoint.migrate, like=like))(leaves)


@functools.cache
def optax_run(name):
    return cases.optax_update(cases.OPTAX_STATES[name.replace("fresh", "auto")])


def iterate_in(state, case):
    kind = {"preconditioner": state.carried.preconditioner}
    like = fresh(case._replace(options=kind))
    return state.carried.iterate(like._iterate), like._labels.layout.space


def to_the_end(update, params, state):
    while not state.done:
        params, state = update(params, state)
    return params, state


@pytest.mark.parametrize("name", cases.OPTAX_STATES)
def test_an_optax_state_of_format_1_opens_whole_and_runs_to_its_answer(name):
    case, file = cases.OPTAX_STATES[name], FIRST / f"{name}.npz"
    (optimiser, update), params, old = optax_run(name), part(file, "params"), part(file, "iterate")
    like = optimiser.init(case.start())
    state = checkpoint.migrate(leaves_of(name), like)
    for path, leaf in by_name(state._replace(carried=None)).items():
        np.testing.assert_array_equal(leaf, part(file, "leaves")[path], strict=True)
    if name == "optax-fresh":
        chex.assert_trees_all_close(state, like, rtol=1e-15)
    else:
        assert_whole(*iterate_in(state, case), old, file)
    abstract = jax.eval_shape(optimiser.init, case.start())
    from_abstract = checkpoint.migrate(leaves_of(name), abstract)

    params, state = update(params, state)
    chex.assert_trees_all_equal(update(part(file, "params"), from_abstract)[0], params)
    if name != "optax-fresh":  # the release's checksum is not today's, yet the run goes on
        iterate = iterate_in(state, case)[0]
        assert iterate.first_fun == old["watch.first_fun"]
        assert iterate.spent.nit == old["counts.nit"] + 1
    state = to_the_end(update, params, state)[1]
    assert_answer(name, state.status, state.value)


@pytest.mark.parametrize("ending", [0, 70], ids=["done", "running"])
def test_a_migrated_optax_state_goes_by_the_objective_that_it_gets(ending):
    name, case = "optax-auto", cases.OPTAX_STATES["optax-auto"]
    other = case._replace(fun=lambda x: 3 + cases.valley(optax.tree.scale(2.0, x)))
    (optimiser, update), file = cases.optax_update(other), FIRST / f"{name}.npz"
    leaves, params = leaves_of(name), part(file, "params")
    leaves[list(part(file, "leaves")).index("carried.leaves.7")] = np.int32(ending)
    assert list(part(file, "iterate"))[7] == "ending"
    params, state = update(params, checkpoint.migrate(leaves, optimiser.init(params)))
    assert state.value == pytest.approx(other.fun(params)) and not state.done
    state = to_the_end(update, params, state)[1]
    assert state.status == jaxnc.Status.CONVERGED and state.value == pytest.approx(3)


def test_under_auto_an_optax_update_goes_on_with_the_stored_kind():
    name = "optax-limited-memory"
    params, case = part(FIRST / f"{name}.npz", "params"), cases.OPTAX_STATES[name]
    like = adaptive().init(params)
    assert like.carried.preconditioner == Dense()
    state = checkpoint.migrate(leaves_of(name), like)
    expected = optax_run(name)[1](
        params, checkpoint.migrate(leaves_of(name), optax_run(name)[0].init(params))
    )
    found = cases.optax_update(case._replace(options={}))[1](params, state)
    chex.assert_trees_all_equal(jax.tree.leaves(found), jax.tree.leaves(expected))

    named, message = adaptive(preconditioner=Dense()), r"'limited-memory\(3\)', but is used with 'd"
    with pytest.raises(ValueError, match=message):
        checkpoint.migrate(leaves_of(name), named.init(params))
    with pytest.raises(ValueError, match=message):
        named.update(params, state, params, value_fn=case.fun)


def test_an_old_or_foreign_optax_state_is_sent_to_migrate():
    (optimiser, update), leaves = optax_run("optax-auto"), leaves_of("optax-auto")
    params = part(FIRST / "optax-auto.npz", "params")
    like = optimiser.init(params)
    # A pickle of format 1 calls this class with three fields.
    carried = jaxnc.adapters.optax._Carried(leaves[6:-3], leaves[-3:-1], leaves[-1])
    old = type(like)(*leaves[:2], {"b": leaves[2], "w": leaves[3]}, *leaves[4:6], carried)
    for state in (pickle.loads(pickle.dumps(old)), leaves):
        with pytest.raises(TypeError, match=r"checkpoint\.migrate"):
            optimiser.update(params, state, params, value_fn=cases.valley)
    state = checkpoint.migrate(old, like)
    for tree in (old, state):
        as_dicts = ocp.tree.serialize_tree(tree, keep_empty_nodes=False)
        chex.assert_trees_all_equal(checkpoint.migrate(as_dicts, like), state)

    stamp = state.carried.stamp._replace(format=jnp.int32(stamping.FORMAT + 1))
    newer = state._replace(carried=state.carried._replace(stamp=stamp))
    with pytest.raises(ValueError, match="Upgrade"):
        optimiser.update(params, newer, params, value_fn=cases.valley)
    after, stopped = update(params, newer)
    assert stopped.status == jaxnc.Status.STOPPED
    chex.assert_trees_all_equal(after, params)


def test_a_state_migrates_inside_a_chain():
    params, schedule = cases.valley_start(), optax.scale_by_schedule(lambda _: 1.0)
    like = optax.chain(schedule, adaptive(), schedule).init(params)
    leaves = [np.int32(5), *leaves_of("optax-auto"), np.int32(6)]
    before, state, after = checkpoint.migrate(leaves, like)
    assert (before.count, after.count) == (5, 6)
    chex.assert_trees_all_equal(state, checkpoint.migrate(leaves_of("optax-auto"), like[1]))
    with pytest.raises(ValueError, match=r"float64\[\] where like holds a int32\[\]"):
        checkpoint.migrate([0.5, *leaves[1:]], like)


@pytest.mark.parametrize("version", range(1, stamping.FORMAT + 1))
def test_aux_and_fixed_leaves_open_in_every_format(version):
    solver = write.solver()
    stored = checkpoint.restore(write.HERE / f"format-{version}", solver.init(start(), ARGS))
    result = solver.result(stored)
    assert result.nit == write.STEPS
    assert result.history.fun[write.STEPS - 1] == result.fun
    chex.assert_trees_all_close((result.fun, result.aux), write.loss(result.x, *ARGS), rtol=1e-12)
    result = solver.result(solver.run(stored, ARGS))
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.parametrize(
    "directory",
    [entry for folder in LATER for entry in sorted(folder.iterdir()) if entry.is_dir()],
    ids=lambda directory: f"{directory.parent.name}-{directory.name}",
)
def test_each_preconditioner_opens_whole_under_auto_and_converges(directory):
    case, leaves = cases.least_squares_with("auto"), part(f"{directory}.npz", "leaves")
    state = checkpoint.restore(directory, fresh(case))
    chex.assert_trees_all_equal(checkpoint.migrate(list(leaves.values()), fresh(case)), state)
    assert_holds(state, leaves)
    result = case.solver().result(case.solver().run(state))
    assert result.preconditioner == directory.name
    assert result.success
    assert result.fun < 1e-14


@pytest.mark.parametrize("folder", LATER, ids=lambda folder: folder.name)
def test_a_later_optax_state_opens_whole_and_converges(folder):
    (optimiser, update), file = optax_run("optax-limited-memory"), folder / "optax.npz"
    params, leaves = part(file, "params"), part(file, "leaves")
    state = checkpoint.migrate(list(leaves.values()), optimiser.init(params))
    assert_optax_holds(state, leaves, write.optax_case())
    assert state.carried.preconditioner == LimitedMemory(3)
    state = to_the_end(update, params, state)[1]
    assert state.status == jaxnc.Status.CONVERGED
    assert state.value < 1e-14


@pytest.mark.parametrize("folder", STATES[1:], ids=lambda folder: folder.name)
def test_a_run_on_a_sample_opens_whole_and_ends_on_all_the_rows(folder):
    (solver, x0, args), leaves = write.sampled_run(), part(folder / "sampled.npz", "leaves")
    state = checkpoint.restore(folder / "sampled", jax.eval_shape(solver.init, x0, args))
    assert any(name.startswith("sample") for name in leaves)
    assert_holds(state, leaves)
    result = solver.result(solver.run(state, args))
    assert result.success and result.fun < 1e-14


@pytest.mark.parametrize("name", cases.LATER_STATES)
@pytest.mark.parametrize("folder", STATES, ids=lambda folder: folder.name)
def test_a_later_state_opens_whole_in_any_phase_and_runs_to_its_answer(folder, name):
    case, leaves = cases.LATER_STATES[name], part(folder / f"{name}.npz", "leaves")
    solver, like = case.solver(), fresh(case)
    if name == "batch":
        like = jax.eval_shape(jax.vmap(solver.init), cases.batch_of(case.start()))
    state = checkpoint.restore(folder / name, like)
    chex.assert_trees_all_equal(checkpoint.migrate(list(leaves.values()), like), state)
    assert_holds(state, leaves)
    assert np.all(state.done == name.endswith("done"))
    if not name.endswith("done"):
        state = (jax.vmap(solver.run) if name == "batch" else solver.run)(state)
    result = solver.result(state)
    if name != "complex":  # it may land exactly on a zero of abs, where JAX finds no curvature
        assert np.all(result.singular == (name == "singular-done"))
    if name == "done":
        assert result.certified == (folder.name != "format-2-states")
        assert ("earlier release" in result.message) != result.certified
    assert_answer(name, result.status, result.fun, folder)


@pytest.mark.parametrize("name", cases.LATER_OPTAX_STATES)
@pytest.mark.parametrize("folder", STATES, ids=lambda folder: folder.name)
def test_a_later_optax_state_opens_whole_in_any_phase_and_runs_to_its_answer(folder, name):
    optimiser, update = cases.optax_update(cases.LATER_OPTAX_STATES[name])
    params, leaves = (part(folder / f"{name}.npz", prefix) for prefix in ("params", "leaves"))
    state = checkpoint.migrate(list(leaves.values()), optimiser.init(params))
    assert_optax_holds(state, leaves, cases.LATER_OPTAX_STATES[name])
    state = to_the_end(update, params, state)[1]
    assert_answer(name, state.status, state.value, folder)


def test_a_new_layout_needs_a_new_format_or_a_new_tag():
    stored = (write.HERE / f"format-{stamping.FORMAT}" / "layout.txt").read_text().splitlines()
    today = write.layout()
    if today[-1] != stored[-1]:
        today, stored = (
            [a for a in text if not a.startswith("working")] for text in (today, stored)
        )
    assert today == stored, "The stored form has changed: see docs/architecture.md"


@pytest.mark.parametrize("more", [-3, 0, 2])
def test_the_working_memory_of_another_loop_is_rebuilt(more, tmp_path):
    case = cases.STATES["dense"]
    solver, like = case.solver(), fresh(case)
    state = solver.step(solver.step(solver.init(case.start())))
    named = schema.flat(arrays_of(state))
    kept = {name: array for name, array in named.items() if not is_working(name)}
    count = len(named) - len(kept) - 1 + more
    foreign = kept | {f"working.other{i}": np.asarray(i, "int32") for i in range(count)}
    foreign["layout"] = np.asarray(LAYOUT + 1)
    save_folder.write(tmp_path, foreign | {"_stamp": state._stamp._asdict()})
    opened = checkpoint.restore(tmp_path, like)
    chex.assert_trees_all_equal(
        checkpoint.migrate([*foreign.values(), *state._stamp], like), opened
    )
    assert_holds(opened, foreign | {"_stamp.format": state._stamp.format})
    assert opened._iterate.layout == LAYOUT
    result = solver.result(solver.run(opened))
    assert result.certified and result.fun < 1e-14


def test_every_leaf_of_the_carry_needs_a_name(monkeypatch):
    iterate = write.solver()._start(start(), ARGS)[1]._iterate
    assert len(schema.flat(schema.named(iterate))) == len(jax.tree.leaves(iterate))
    assert len(set(schema.NAMES.values())) == len(schema.NAMES)
    monkeypatch.delitem(schema.NAMES, "seconds")
    with pytest.raises(LookupError, match="seconds has no name"):
        schema.named(iterate)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_files_of_a_released_format_are_not_written_again(version, monkeypatch, tmp_path):
    monkeypatch.setattr(write, "HERE", tmp_path)
    monkeypatch.setattr(stamping, "FORMAT", version)
    with pytest.raises(SystemExit, match="released"):
        write.main()
