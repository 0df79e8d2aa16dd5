import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._linalg.space import Space

SHAPES = ((2, 3), (), (4,), (1, 2), (3,))


@pytest.mark.parametrize("batch", [(), (2, 1)])
@pytest.mark.parametrize(
    ("apart", "joined"),
    [
        ((0, 0, 0, 0, 0), [(16,)]),
        ((1, 0, 0, 1, 0), [(2, 3), (5,), (1, 2), (3,)]),
        ((1, 0, 1, 1, 0), [(2, 3), (1,), (4,), (1, 2), (3,)]),
        ((1, 1, 1, 1, 1), SHAPES),
    ],
)
def test_neighbours_are_joined_in_order_and_come_back_whole(apart, joined, batch):
    space, rng = Space(SHAPES, tuple(map(bool, apart))), np.random.default_rng(0)
    pieces = [jnp.asarray(rng.normal(size=(*batch, *shape))) for shape in SHAPES]
    vector = space.join(pieces)
    assert [array.shape for array in vector] == [(*batch, *shape) for shape in joined]
    assert space.size == 16 and space.is_flat == (not any(apart))

    def rows(arrays):
        return np.hstack([np.reshape(array, (math.prod(batch), -1)) for array in arrays])

    np.testing.assert_array_equal(rows(vector), rows(pieces))
    for new, old in zip(space.pieces(vector), pieces, strict=True):
        np.testing.assert_array_equal(new, old, strict=True)


def test_one_flat_array_is_not_copied():
    x = jnp.ones(3)
    space = Space.of([x])
    assert space.join([x])[0] is x and space.pieces([x])[0] is x


@pytest.mark.parametrize("devices", [1, 2])
def test_a_large_piece_stays_apart_only_where_it_could_be_sharded(devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    pieces, seen = [jnp.ones(100), jnp.ones((256, 256))], []

    def look(pieces):
        seen.append(Space.of(pieces).apart)

    look(pieces)
    jax.vmap(look)([piece[None] for piece in pieces])
    jax.jit(look)(pieces)  # whose `in_shardings` no type would show
    assert seen == [(False, False), (False, False), (False, devices > 1)]
