"""Checks on four CPU devices. They need a process of their own, which test_sharding.py starts."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxnc
from jaxnc._linalg import vectors
from jaxnc._storage import checksums, folder
from jaxnc.preconditioners import LimitedMemory

SPECS = {"first": P(("a", "b")), "later": P(None, "b", "a")}
SHAPES = {"first": (8,), "later": (3, 2, 2)}
# A maximum with g = 0, which only the probe can leave.
ORIGIN = {name: np.zeros(shape) for name, shape in SHAPES.items()}
RANDOM = np.random.default_rng(0)
RADII = {name: RANDOM.uniform(1, 2, shape) for name, shape in SHAPES.items()}
DATA = RANDOM.normal(size=(100, 3)), RANDOM.normal(size=100)


def wells(x, radii):
    gaps = [(x[name] ** 2 - radii[name])[..., None] for name in x]
    # The waves make the loss costly enough for "auto" to learn a preconditioner.
    waves = (jnp.sum(jnp.cos(gap * np.linspace(0, 0.2, 1024)) - 1) / 32 for gap in gaps)
    return sum(jnp.sum(gap**2) - wave for gap, wave in zip(gaps, waves, strict=True))


def regression(w, batch):
    inputs, targets = batch
    return jnp.mean((jnp.tanh(inputs @ w) - targets) ** 2)


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))


def spread(tree, mesh):
    return {name: jax.device_put(tree[name], NamedSharding(mesh, SPECS[name])) for name in tree}


def assert_sharded_like(tree, like):
    for name, leaf in tree.items():
        assert leaf.sharding.is_equivalent_to(like[name].sharding, leaf.ndim), name


def assert_gathers_nothing(compiled):
    text = compiled.as_text()
    assert "all-reduce" in text
    assert not re.findall(r".*(?:all-gather|all-to-all|collective-permute)(?:-start)?\(.*", text)


@functools.cache
def on_one_device(fun):
    x0, args = (ORIGIN, (RADII,)) if fun is wells else (np.zeros(3), (DATA,))
    return jaxnc.minimize(fun, x0, args, gtol=1e-9, preconditioner=None).x


@pytest.mark.parametrize(
    ("kind", "set_mesh", "jit", "preconditioner"),
    [
        (AxisType.Auto, False, True, None),
        (AxisType.Auto, True, True, LimitedMemory(3)),
        (AxisType.Auto, False, False, "auto"),
        (AxisType.Explicit, True, False, None),
        (AxisType.Explicit, False, True, LimitedMemory(3)),
        (AxisType.Explicit, True, True, "auto"),
    ],
    ids=str,
)
def test_parameters_stay_sharded(kind, set_mesh, jit, preconditioner):
    def solve(x0, radii):
        return jaxnc.minimize(wells, x0, (radii,), preconditioner=preconditioner, gtol=1e-6)

    mesh = mesh_of(kind)
    x0, radii = spread(ORIGIN, mesh), spread(RADII, mesh)
    with jax.set_mesh(mesh) if set_mesh else contextlib.nullcontext():
        if jit:
            solve = jax.jit(solve).lower(x0, radii).compile()
            assert_gathers_nothing(solve)
        result = solve(x0, radii)
    assert result.success
    assert result.negative_curvature_used > 0
    assert result.min_curvature > 0
    assert result.preconditioner == ("limited-memory" if preconditioner else "none")
    assert_sharded_like(result.x, x0)
    assert_sharded_like(result.jac, x0)
    for name in x0:
        # Rounding may tip an entry that is near zero into the other well.
        np.testing.assert_allclose(
            np.abs(result.x[name]), np.abs(on_one_device(wells)[name]), atol=1e-6
        )


@pytest.mark.parametrize("name", ["Dense", "Hessian", "Kronecker"])
def test_a_preconditioner_of_the_whole_vector_refuses_an_explicit_mesh(name):
    mesh, kind = mesh_of(AxisType.Explicit), getattr(jaxnc.preconditioners, name)
    with pytest.raises(ValueError, match=f"preconditioner={name}.*explicit mesh.*LimitedMemory"):
        jaxnc.minimize(wells, spread(ORIGIN, mesh), (spread(RADII, mesh),), preconditioner=kind())


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_bounds_leave_the_parameters_sharded(kind):
    def solve(x0, radii, upper):
        return jaxnc.minimize(wells, x0, (radii,), bounds=(0, upper), gtol=1e-6)

    mesh, caps = mesh_of(kind), {"first": np.linspace(0.5, 2, 8), "later": 1.2}
    x0, radii = spread(ORIGIN, mesh), spread(RADII, mesh)
    upper = caps | spread({"first": caps["first"]}, mesh)
    program = jax.jit(solve).lower(x0, radii, upper).compile()
    assert_gathers_nothing(program)
    result = program(x0, radii, upper)
    assert result.success
    assert_sharded_like(result.x, x0)
    assert_sharded_like(result.active, x0)
    for name, cap in caps.items():
        np.testing.assert_allclose(result.x[name], np.minimum(RADII[name] ** 0.5, cap), atol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize("chunked", [False, True])
def test_sharded_data_gives_the_one_device_answer(kind, chunked):
    fun = jaxnc.data.mean_loss(regression, chunk_size=16) if chunked else regression
    data = jax.device_put(DATA, NamedSharding(mesh_of(kind), P(("a", "b"))))

    def solve(data):
        return jaxnc.minimize(fun, np.zeros(3), (data,), gtol=1e-10)

    if chunked:
        solve = jax.jit(solve).lower(data).compile()
        assert_gathers_nothing(solve)
    result = solve(data)
    assert result.success
    np.testing.assert_allclose(result.x, on_one_device(regression), atol=1e-8)


def test_data_that_only_the_callers_jit_shards_is_not_gathered():
    fun = jaxnc.data.mean_loss(regression, chunk_size=16)

    def solve(data):
        return jaxnc.minimize(fun, np.zeros(3), (data,), gtol=1e-10)

    rows = NamedSharding(mesh_of(AxisType.Auto), P(("a", "b")))
    program = jax.jit(solve, in_shardings=rows).lower(DATA).compile()
    assert_gathers_nothing(program)
    np.testing.assert_allclose(program(DATA).x, on_one_device(regression), atol=1e-8)


def test_a_loss_may_shard_its_own_work():
    rows = NamedSharding(mesh_of(AxisType.Auto), P(("a", "b")))
    fun = jax.jit(regression, in_shardings=(None, rows))
    result = jaxnc.minimize(fun, np.zeros(3), (DATA,), gtol=1e-10)
    np.testing.assert_allclose(result.x, on_one_device(regression), atol=1e-8)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_random_vector_is_the_same_on_a_mesh(kind):
    def draw(like):
        return like + vectors.random_normal(np.uint32([1, 2]), np.int32(3), [like])[0]

    whole = np.zeros(SHAPES["later"])
    like = spread({"later": whole}, mesh_of(kind))["later"]
    np.testing.assert_array_equal(jax.jit(draw)(like), jax.jit(draw)(whole))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_sharded_run_resumes_and_reports(kind, tmp_path):
    mesh, steps = mesh_of(kind), []
    x0, args = spread(ORIGIN, mesh), (spread(RADII, mesh),)
    options = {"preconditioner": LimitedMemory(3), "gtol": 1e-6}
    solver = jaxnc.Solver(wells, **options)
    first = solver.init(x0, args)
    # Even before the first evaluation, no device holds a whole vector.
    for leaf in jax.tree.leaves([solver._start(x0, args)[1]._iterate, first]):
        if leaf.shape[-1:] == SHAPES["first"] or leaf.shape[-3:] == SHAPES["later"]:
            assert leaf.addressable_data(0).size == leaf.size // 4
    jaxnc.checkpoint.save(tmp_path, solver.step(solver.step(first, args), args))
    restored = jaxnc.checkpoint.restore(tmp_path, first)
    assert_sharded_like(restored.x, x0)
    jax.tree.map(np.testing.assert_array_equal, solver.run(restored, args), solver.run(first, args))

    watched = jaxnc.Solver(wells, **options, progress=True, callback=steps.append)
    result = watched.result(jax.jit(watched.run)(restored, args))
    assert result.success
    assert len(steps) == result.nit - 2


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_stored_state_moves_between_one_device_and_a_mesh(kind, tmp_path):
    x0 = spread(RADII, mesh_of(kind))
    whole = jaxnc.Solver(wells, preconditioner=LimitedMemory(3))._start(RADII, (RADII,))[1]
    ring = whole._iterate.learned
    ring = ring._replace(vectors=[jnp.arange(120.0).reshape(6, 20)])
    whole = whole._with(whole._iterate._replace(learned=ring))
    jaxnc.checkpoint.save(tmp_path, whole)
    sharded = jaxnc.checkpoint.restore(tmp_path, jaxnc.Solver(wells)._start(x0, (x0,))[1])
    assert_sharded_like(sharded.x, x0)
    for leaf in sharded._iterate.learned.vectors:
        assert leaf.addressable_data(0).size == leaf.size // 4
    jaxnc.checkpoint.save(tmp_path, sharded)
    jax.tree.map(np.testing.assert_array_equal, jaxnc.checkpoint.restore(tmp_path, whole), whole)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_damage_to_one_shard_is_found_without_gathering(kind, tmp_path):
    whole = {"first": np.random.default_rng(1).normal(size=20_000)}
    saved = spread(whole, mesh_of(kind))
    assert "all-gather" not in checksums._of_leaf.lower(saved["first"]).compile().as_text()
    folder.write(tmp_path, saved)
    np.testing.assert_array_equal(folder.latest(tmp_path).read(whole)["first"], whole["first"])
    largest = max(tmp_path.glob("**/d/*"), key=lambda path: path.stat().st_size)
    data = bytearray(largest.read_bytes())
    data[len(data) // 3] ^= 1
    largest.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        folder.latest(tmp_path).read(saved)
