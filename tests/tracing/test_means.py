import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc.data import mean_loss

ROWS = np.random.default_rng(0).uniform(1, 2, 1124)
X0 = jnp.zeros(())


def total(x, rows):
    return jnp.sum((rows - x) ** 2)


def staged(fun, *args):
    """The state at the start, for which nothing of the loop is compiled."""
    return jaxnc.Solver(fun)._start(X0, args)[1]


@pytest.mark.parametrize(
    "use",
    [
        lambda fun: fun(X0, ROWS),
        lambda fun: fun(X0, ROWS[:5]),
        lambda fun: jaxnc.minimize(fun, X0, (ROWS,)),
        lambda fun: jaxnc.minimize(lambda x: fun(x, ROWS) + x**2, X0),
        lambda fun: jaxnc.minimize(jax.jit(fun), X0, (ROWS,)),
        lambda fun: jaxnc.covariance(fun, X0, (ROWS,)),
    ],
)
@pytest.mark.filterwarnings("ignore:Inside another function")
@pytest.mark.parametrize("sampled", [False, True])
def test_a_sum_is_refused_wherever_values_are_known(use, sampled):
    fun = mean_loss(total, sampled=sampled)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"`loss` must return the mean.*jnp\.mean"):
            use(fun)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, rows: total(x, rows) + 1e3 * jnp.cosh(x),
        lambda x, rows: jnp.sqrt(jnp.mean((rows - x) ** 2)),
        lambda x, rows: jnp.mean((rows - rows.mean() - x) ** 2),
        lambda x, rows: jnp.average((rows - x) ** 2, weights=rows),
        lambda x, rows: total(x, rows * jax.random.uniform(jax.random.key(0), ())),
    ],
    ids=["with a penalty", "root", "centred", "normalised weights", "random"],
)
def test_what_chunks_would_change_is_refused(loss):
    with pytest.raises(ValueError, match="must return the mean"):
        staged(mean_loss(loss), ROWS)


def test_a_sum_is_refused_on_an_explicit_mesh():
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    rows = jax.device_put(ROWS, jax.NamedSharding(mesh, jax.P("rows")))
    with pytest.raises(ValueError, match="must return the mean"):
        staged(mean_loss(total), rows)


def test_a_start_that_cannot_tell_leaves_the_test_open():
    fun = mean_loss(lambda x, rows: jnp.sum(x * rows))
    staged(fun, ROWS)
    with pytest.raises(ValueError, match="must return the mean"):
        fun(1.0, ROWS)


def test_dropout_passes():
    def loss(x, rows):
        kept = jax.random.bernoulli(jax.random.key(0), 0.8, rows.shape)
        return jnp.mean((kept * rows - x) ** 2)

    np.testing.assert_allclose(mean_loss(loss, 2000)(X0, ROWS), loss(X0, ROWS))


def test_an_exact_fit_passes():
    rng = np.random.default_rng(0)
    inputs, w = rng.normal(size=(100, 300)).astype("float32"), rng.normal(size=300).astype("f4")
    fun = mean_loss(lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2))
    assert 0 <= fun(w, (inputs, inputs @ w)) < 1e-9


def test_a_mean_is_tested_once():
    sizes = []

    def loss(x, rows):
        sizes.append(len(rows))
        return jnp.mean((rows - x) ** 2) + jnp.cosh(x)

    fun = mean_loss(loss)
    staged(fun, ROWS)
    assert 16 in sizes
    sizes.clear()
    staged(fun, ROWS)
    assert set(sizes) == {1024, 100}
