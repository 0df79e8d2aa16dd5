from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import Status

START = np.array([-1.2, 1.0])


def valley(x):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def loss(x):
    return valley(x["w"]), {"twice": 2 * x["w"], "name": "valley"}


def solve(callback, w=START):
    x0 = {"w": w, "count": jnp.int32(3), "key": jax.random.key(5)}
    return jaxnc.minimize(loss, x0, has_aux=True, callback=callback, method="paper", history=True)


@pytest.fixture(scope="module", params=["python", "jit"])
def run(request):
    """`run(callback)`. One compiled program serves every callback."""
    if request.param == "python":
        return solve
    current = []
    compiled = jax.jit(lambda w: solve(lambda record: current[-1](record), w))

    def run(callback):
        current.append(callback)
        return jax.block_until_ready(compiled(START))

    return run


def test_it_sees_each_step_once_with_concrete_values(run):
    records = []
    result = run(records.append)
    assert result.success
    assert [int(record.nit) for record in records] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal([r.fun for r in records], result.history.fun[: result.nit])
    np.testing.assert_array_equal(records[-1].x["w"], result.x["w"])
    for record in records:
        np.testing.assert_allclose(record.fun, valley(np.asarray(record.x["w"])), atol=1e-14)
        np.testing.assert_array_equal(record.aux["twice"], 2 * record.x["w"])
    assert (record.aux["name"], record.x["count"]) == ("valley", 3)
    assert record.x["key"] == jax.random.key(5)


def raise_stop_iteration(record):
    if record.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda r: int(r.nit) == 3, lambda r: r.nit == 3, raise_stop_iteration]
)
def test_it_can_stop_the_run(run, callback):
    result = run(callback)
    assert (result.status, result.nit, result.success) == (Status.STOPPED, 3, False)
    assert "callback" in result.message


def test_only_a_boolean_stops_the_run(run):
    assert run(lambda record: 17).success  # as from file.write


def test_its_exception_reaches_the_caller(run):
    def broken(record):
        raise KeyError("no such column")

    with pytest.raises(KeyError if run is solve else jax.errors.JaxRuntimeError, match="no such"):
        run(broken)


def test_step_calls_it_only_for_a_step_taken():
    steps = []
    solver = jaxnc.Solver(valley, method="paper", max_steps=2, callback=steps.append)
    state = solver.init(START)
    for _ in range(4):
        state = solver.step(state)
    assert [record.nit for record in steps] == [1, 2]


@pytest.mark.parametrize("inner", [lambda f: f, jax.jit], ids=["vmap", "vmap-of-jit"])
@pytest.mark.parametrize("progress", [False, True])
def test_it_is_refused_under_vmap(inner, progress):
    def solution(x0):
        return jaxnc.minimize(valley, x0, method="paper", callback=print, progress=progress).x

    with pytest.raises(ValueError, match=r"callback cannot be used under vmap.*history=True"):
        jax.vmap(inner(solution))(np.stack([START, -START]))


def test_a_fresh_callback_compiles_nothing(caplog):
    solve(lambda record: record.nit == 3)
    with jax.log_compiles():
        solve(lambda record: record.nit == 4)
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_a_record_keeps_64_bits_where_only_the_calling_thread_has_them():
    aux = {"z": np.array([1 / 3 + 1j / 7]), "n": np.int64(2**40 + 1), "small": np.complex64(1j)}
    records = []

    def callback(record):
        records.append((record.x, record.fun, record.aux, record.fun + 0))

    def solve(x0):
        def loss(x):
            return valley(x), aux

        return jaxnc.minimize(loss, x0, has_aux=True, callback=callback, method="paper")

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            compiled = jax.jit(solve).lower(START).compile()
            start = jnp.asarray(START)
        result = jax.block_until_ready(compiled(start))
    finally:
        jax.config.update("jax_enable_x64", True)
    expected = (result.x, result.fun, aux, result.fun)
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), records[-1], expected)
