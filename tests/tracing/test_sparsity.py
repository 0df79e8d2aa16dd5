"""The detected pattern, against the entries that the Hessian has at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnc._api.hessian_tools.shared import stage_hessian
from jaxnc._tracing import index_sets
from jaxnc._tracing.index_sets import IndexSets, TooManyError
from jaxnc._tracing.parameters import Layout
from jaxnc._tracing.sparsity import Detector

SHAPE = (8, 3)
ROWS = np.random.default_rng(0).integers(8, size=SHAPE)
TRIANGLES = np.arange(6)[:, None] + np.arange(3)


def detected_and_seen(operation):
    def fun(x):
        return jnp.sum(jnp.cos(operation(x)))

    layout, x, frozen = Layout.split(jnp.zeros(SHAPE))
    objective, inputs, *_ = stage_hessian(fun, layout, x, frozen, (), "auto")
    found = Detector.of(objective, inputs, x).pattern(inputs).matrix.toarray()
    hessian, points = jax.jit(jax.hessian(fun)), np.random.default_rng(1).normal(size=(30, *SHAPE))
    seen = sum(np.abs(hessian(point)).reshape(found.shape) for point in points) > 1e-9
    return found, seen | np.eye(len(seen), dtype=bool)


@jax.custom_jvp
def root(a):
    """The u for which u = a + sin(u) / 2."""
    return lax.while_loop(lambda c: c[0] < 60, lambda c: (c[0] + 1, a + jnp.sin(c[1]) / 2), (0, a))[
        1
    ]


root.defjvp(lambda a, t: (root(*a), t[0] / (1 - jnp.cos(root(*a)) / 2)))

EXACT = {
    "take_along_axis": lambda x: jnp.take_along_axis(x, ROWS, 0) * x,
    "checkpoint": jax.checkpoint(lambda x: x[ROWS[:, 0]] * x),
    "out of range": lambda x: x.at[ROWS[:, 0] + 3].get(mode="fill", fill_value=0) + x,
    "set": lambda x: x.at[np.array([5, 1, 9])].set(x[:3], unique_indices=True) + x[::-1],
    "pad": lambda x: lax.pad(x, 0.0, [(-2, -5, 1), (1, -1, 0)]) + x,
    "moves": lambda x: jnp.stack(jnp.split(x.T, 2, 1)).ravel() + jnp.tile(x[::4], (2, 2)).ravel(),
    "products": lambda x: jnp.einsum("aeb,eb->ea", x[TRIANGLES.T], x[:6]),
    "matrices": lambda x: jnp.linalg.inv(x[TRIANGLES] + 5 * np.eye(3)),
    "determinants": lambda x: jnp.linalg.det(x[TRIANGLES]),
    "convolution": lambda x: lax.conv_general_dilated(
        x.T[:, None], np.ones((2, 1, 3)), (3,), [(2, 1)], (2,), (2,)
    ),
    "along an axis": lambda x: jnp.fft.fft(jnp.cumsum(jnp.sort(x, 1), 1)).real,
    "varying index": lambda x: x[np.arange(8), jnp.argmax(x, 1)][:, None] * x,
    "windows": lambda x: jax.vmap(lambda k: lax.dynamic_slice(x, (k, 1), (2, 2)).sum())(ROWS[0]),
    "update": lambda x: lax.dynamic_update_slice(x, x[:2], (7, 0)) + x,
    "scan": lambda x: lax.scan(lambda last, row: (row, last * row), x[3], x, reverse=True)[1],
    "map": lambda x: lax.map(lambda rows: x[rows[0]] * x[rows[1]], ROWS),
    "cond": lambda x: lax.cond(x[0, 0] > 0, lambda: x[:4] * x[4:], lambda: x[:4] ** 2),
    "custom rules": lambda x: root(jax.nn.softplus(jnp.diff(x, axis=0))),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_that_of_the_hessian(name):
    np.testing.assert_array_equal(*detected_and_seen(EXACT[name]))


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: lax.pad(x, x[0, 0], [(1, 0, 0), (0, 0, 0)]) + x[1, 1],
        lambda x: lax.reduce_window(x, 0.0, lax.add, (2, 1), (1, 1)),
        lambda x: lax.dynamic_update_slice(x, x[:1], (jnp.argmax(x[:, 0]), 0)) + x,
    ],
)
def test_a_guess_loses_no_entry(operation):
    found, seen = detected_and_seen(operation)
    assert found[seen].all()


def test_unions_are_the_same_in_chunks_and_stop_at_the_limit(monkeypatch):
    monkeypatch.setattr(index_sets, "_CHUNK", 7)
    monkeypatch.setattr(index_sets, "MOST_ENTRIES", 500)
    table, members = IndexSets(30), np.random.default_rng(0).integers(30, size=(40, 2, 3))
    sets = table.union(*table.along(members + 1, [2])[..., 0].T)
    expected = (members.reshape(40, 6, 1) == np.arange(30)).any(1)
    np.testing.assert_array_equal(table.entries(sets), np.nonzero(expected))
    np.testing.assert_array_equal(sets, table.along(members + 1, [1, 2]).ravel())
    with pytest.raises(TooManyError):
        table.union(sets[:, None], sets)
