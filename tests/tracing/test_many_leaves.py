"""An objective of many leaves, which a CPU is handed in buffers of their own."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxnc._linalg.space import MANY, Space
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout

SHAPES = ((2, 3), (), (4,), (1, 2)) * (MANY // 4)
SPACE = Space(SHAPES, (False,) * len(SHAPES))


def test_unfusing_is_the_identity_under_every_transformation():
    def unfused(flat, kept=jnp.nan):
        return SPACE.unfused([flat], kept)[0]

    @jax.jit
    def copies(x, rows):
        return [
            unfused(x),
            jax.jvp(unfused, (rows[0], 1.0), (x, 1.0))[1],
            jax.linear_transpose(unfused, x)(x)[0],
            jax.vmap(unfused)(rows, rows[:, 0])[1],
        ]

    rows = np.random.default_rng(0).normal(size=(2, SPACE.size))
    for copy in copies(rows[1], rows):
        np.testing.assert_array_equal(copy, rows[1], strict=True)


def staged(fun, tree, hvp="auto"):
    layout, x, frozen = Layout.split(tree)
    return *stage_objective(fun, layout, x, frozen, (), hvp=hvp)[:2], x


def quartic(tree):
    return jnp.sum(ravel_pytree(tree)[0] ** 4)


def own_product(tree, v):
    return jax.tree.map(lambda leaf, u: 12 * leaf**2 * u, tree, v)


@pytest.mark.parametrize("hvp", ["forward", "reverse", "finite-difference", own_product])
def test_every_kind_of_product_is_right(hvp):
    rng = np.random.default_rng(0)
    objective, inputs, [x] = staged(quartic, [rng.normal(size=shape) for shape in SHAPES], hvp)
    v = rng.normal(size=x.shape)
    [product] = jax.jit(lambda x, v: objective.hessian(inputs, [x])([v]))(x, v)
    np.testing.assert_allclose(product, 12 * x**2 * v, rtol=1e-6, atol=1e-7)


def kernels(fun, tree):
    """The distinct kernels of a gradient and of a loop of products, as lists of operations."""
    objective, inputs, x = staged(fun, tree)

    def derivatives(x, trips):
        value, _, grad = objective.value_and_grad(inputs, x)
        product = objective.hessian(inputs, grad)
        return value, lax.fori_loop(0, trips, lambda _, v: product(v), x)

    text = jax.jit(derivatives).lower(x, 2).compile().as_text()
    bodies = re.findall(r"^%(?:fused|wrapped)\S+ .*?\{\n(.*?)^\}", text, re.M | re.S)
    return {tuple(re.sub(r"%[\w.-]+|, metadata=.*", "", body).splitlines()) for body in bodies}


on_one_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="a trick for a CPU")


@on_one_cpu
def test_equal_layers_share_their_kernels():
    def network(layers):
        h = jnp.ones((5, 3))
        for weights, bias in layers:
            h += jnp.tanh(h @ weights + bias)
        return jnp.sum(h**2)

    few, many = (kernels(network, [(jnp.eye(3), jnp.ones(3))] * n) for n in (16, 24))
    assert 0 < len(many) <= len(few) + 2


@on_one_cpu
def test_a_sum_over_all_leaves_is_not_repeated_for_each_leaf():
    def coupled(leaves):
        wells = jnp.stack([jnp.sum((leaf**2 - 1) ** 2) for leaf in leaves])
        return jnp.sum(wells) + jnp.var(wells)

    leaves = 40  # up to 32, XLA repeats the sum in the plain gradient too
    long = [k for k in kernels(coupled, [jnp.ones((3, 2))] * leaves) if len(k) > 2 * leaves]
    assert 0 < len(long) < leaves / 4
