"""The Kronecker preconditioner, against dense algebra and in whole runs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import jaxnc
from jaxnc._linalg.space import Space
from jaxnc._precondition import blocks, factors
from jaxnc.preconditioners import Kronecker, LimitedMemory
from tests.precondition.made_up import problem_at, update_of

# A layer with its bias, a matrix with one long side, and entries that belong to no matrix.
SHAPES = ((4, 3), (3,), (9, 2), (), (4,))
N = sum(map(math.prod, SHAPES))
MAX_SIDE = 5


def hessian_of_that_form(rng):
    def definite(size):
        basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
        return basis * np.logspace(0, 2, size) @ basis.T

    return scipy.linalg.block_diag(
        np.kron(definite(5), definite(3)),
        1e-2 * np.kron(np.diag(np.logspace(0, 2, 9)), definite(2)),
        np.diag(np.logspace(-1, 3, 5)),
    )


@jax.jit
def fitted_to(ws, ys):
    first = factors.identity(blocks.batches(SHAPES, MAX_SIDE), N, ws.dtype)
    pairs = jnp.stack([ws, ys], axis=1)
    last = jax.lax.scan(factors.fitted, first, pairs)[0]
    return dense(last)


def dense(fit):
    return jax.vmap(lambda v: factors.times(fit, v))(jnp.eye(N, dtype=fit.diagonal.dtype))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_factors_learn_a_hessian_of_their_form(dtype):
    rng = np.random.default_rng(0)
    hessian, ws = hessian_of_that_form(rng), rng.normal(size=(600, N))
    matrix = np.asarray(fitted_to(ws.astype(dtype), (ws @ hessian).astype(dtype)), float)
    values = scipy.linalg.eigvalsh(hessian, np.linalg.inv(matrix))
    assert np.linalg.cond(hessian) > 1e5
    assert 0 < values[-1] < 10 * values[0]


def test_factors_that_would_grow_without_end_begin_again():
    """No y has a part in the first block, and every w lies further along it."""
    ws, ys = np.ones((2, 600, N), "float32")
    ws[:, :15], ys[:, :15] = 1e15, 0
    with jax.debug_nans(True):
        values = np.linalg.eigvalsh(np.asarray(fitted_to(ws, ys), float))
    assert 0 < values[0] < values[-1] < np.finfo("float32").eps ** -2


def test_m_is_bfgs_on_the_latest_usable_pairs_from_the_scaled_factors():
    rng, kind = np.random.default_rng(1), Kronecker(memory=3, max_side=MAX_SIDE)
    hessian, grad = hessian_of_that_form(rng), [jnp.ones(N)]

    @jax.jit
    def learn(state, w, y):
        new = kind._learn(state, update_of([w], [y], grad))
        apply = kind._at(new, problem_at(grad)).apply
        matrix = jax.vmap(lambda v: apply([v])[0])(jnp.eye(N))
        return new, matrix, dense(state.factors), dense(new.factors)

    state, kept = kind._blank(grad, Space(SHAPES, (False,) * len(SHAPES))), []
    for sign in (1, 1, 1, 1, -1, np.nan, 1):
        w = rng.normal(size=N)
        y = sign * hessian @ w
        state, matrix, before, after = learn(state, w, y)
        if sign == 1:
            kept, scale = [*kept[-2:], (w, y)], (w @ y) / (y @ before @ y)
        else:
            kept = kept[-2:]
            np.testing.assert_array_equal(after, before)
        expected = scale * np.asarray(after)
        for w, y in kept:
            projection = np.eye(N) - np.outer(y, w) / (w @ y)
            expected = projection.T @ expected @ projection + np.outer(w, w) / (w @ y)
        np.testing.assert_allclose(matrix, expected, atol=1e-12)


def test_the_program_does_not_grow_with_the_leaves():
    def lines(layers):
        space = Space(((8,), (8, 8)) * layers, (False,) * (2 * layers))
        v = [jnp.ones(space.size)]

        def step(state):
            state = Kronecker()._learn(state, update_of(v, v, v))
            return Kronecker()._at(state, problem_at(v)).downhill

        state = jax.eval_shape(lambda: Kronecker()._blank(v, space))
        return jax.jit(step).lower(state).as_text().count("\n")

    assert lines(250) <= lines(5)


def test_it_takes_a_fraction_of_the_work_of_l_bfgs_on_correlated_features():
    rng = np.random.default_rng(0)
    mixing = np.logspace(0, -2, 12)[:, None] * rng.normal(size=(12, 12))
    features, labels = rng.normal(size=(200, 12)) @ mixing + 1, rng.integers(5, size=200)

    def loss(layer):
        logits = features @ layer["kernel"] + layer["bias"]
        return jnp.mean(optax.losses.softmax_cross_entropy_with_integer_labels(logits, labels))

    start = {"kernel": np.zeros((12, 5)), "bias": np.zeros(5)}
    ours, plain = (
        jaxnc.minimize(loss, start, preconditioner=kind, gtol=1e-7, check_curvature=False)
        for kind in (Kronecker(), LimitedMemory())
    )
    assert (ours.preconditioner, ours.success) == ("kronecker", True)
    np.testing.assert_allclose(ours.fun, plain.fun, rtol=1e-7)
    assert ours.cost < plain.cost / 3


def test_a_batch_of_complex_and_odd_leaves_is_solved_without_a_nan():
    rng = np.random.default_rng(0)
    shapes = {"column": (5, 1), "cube": (2, 3, 2), "empty": (0, 3), "one": (1, 1), "scalar": ()}
    targets = {name: rng.normal(size=(2, *shape)) for name, shape in shapes.items()}
    targets["complex"] = rng.normal(size=(2, 3, 4)) + 1j * rng.normal(size=(2, 3, 4))

    def loss(x, target):
        errors = jnp.concatenate([(x[name] - target[name]).ravel() for name in x])
        squares = (jnp.cumsum(errors) * jnp.cumsum(errors).conj()).real
        return jnp.sum(squares + squares**2)

    def solve(target):
        start = jax.tree.map(jnp.zeros_like, target)
        result = jaxnc.minimize(loss, start, (target,), preconditioner=Kronecker(), gtol=1e-8)
        return result.x, result.success

    with jax.debug_nans(True):
        found, success = jax.jit(jax.vmap(solve))(targets)
    assert success.all()
    for name, target in targets.items():
        np.testing.assert_allclose(found[name], target, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error"),
    [({"memory": 0}, ValueError), ({"max_side": -1}, ValueError), ({"max_side": 1.5}, TypeError)],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        Kronecker(**options)


def test_factors_that_would_not_fit_in_memory_are_refused():
    side = 2**15
    space, x = Space(((side, side),), (False,)), [jax.ShapeDtypeStruct((side**2,), "float32")]
    with pytest.raises(ValueError, match="Lower max_side"):
        jax.eval_shape(lambda x: Kronecker(max_side=side)._blank(x, space), x)


def test_a_leaf_that_is_sharded_over_an_explicit_mesh_is_refused():
    mesh = jax.sharding.AbstractMesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    leaf = jax.ShapeDtypeStruct((6, 4), "float32", sharding=jax.NamedSharding(mesh, jax.P("rows")))
    with pytest.raises(ValueError, match="Replicate x"):
        jax.eval_shape(lambda x: Kronecker()._blank(x, Space.of(x)), [leaf])
