import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name

import jaxnc
from jaxnc._tracing import graph, jacobian
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc.data import by_row

X = jnp.array([0.7, -0.4, 1.3, 0.2, 0.9])
T = jnp.linspace(0.1, 2.0, 7)
EDGE = jnp.array([0.5, 1.5])


def one(x, t):
    return jnp.sin(x[0] * t + x[1]) * x[2] + jnp.exp(x[3] * x[4] * t)


def pair(x, t):
    return jnp.stack([one(x, t), x[0] * x[3] * t])


line, plane = by_row(one), by_row(pair)


def staged(fun, x=X, args=(T,)):
    layout, vector, frozen = Layout.split(x)
    found = stage_objective(fun, layout, vector, frozen, args)
    return jacobian.residuals_of(found.objective), found.inputs.fun, vector


def expected_gram(residual):
    def flat(x):
        return jnp.concatenate([jnp.ravel(r) for r in jax.tree.leaves(residual(x, T))])

    matrix = np.asarray(jax.jit(jax.jacfwd(flat))(X))
    return (matrix.conj().T @ matrix).real


# For each residual, the number of rows in each block of J. The block of all the rest has None.
CASES = {
    "no rows": (lambda x, t: one(x, t), [None]),
    "alone": (line, [7]),
    "beside others": (lambda x, t: (line(x, t), 10 * plane(x, EDGE), x / 3, t), [7, 2, None]),
    "weighted": (lambda x, t: (plane(x, t) - t[:, None]) * EDGE / x[2], [7]),
    "masked and robust": (lambda x, t: jnp.where(t > 1, jnp.arcsinh(line(x, t)), 0), [7]),
    "complex": (lambda x, t: by_row(lambda x, t: one(x, 1j * t))(x, t) * (t + 2j), [7]),
    "joined": (lambda x, t: jnp.concatenate([plane(x, t).ravel() / 2, x]), [7, None]),
    "columns": (lambda x, t: plane(x, t)[:, 0] * line(2 * x, t) - plane(x, t).sum(1), [7]),
    "chained": (lambda x, t: line(x, line(x, t)), [7]),
    "under jit": (jax.jit(lambda x, t: 2 * line(x, t)), [7]),
    "less their mean": (lambda x, t: line(x, t) - jnp.mean(line(x, t)), [7]),
    "differenced": (lambda x, t: jnp.diff(line(x, t)), [None]),
    "reversed": (lambda x, t: line(x, t) * line(x, t)[::-1], [None]),
    "outer": (lambda x, t: line(x, t)[:, None] * line(x, t), [7]),
    "plus a whole term": (lambda x, t: line(x, t) + one(x, t), [None]),
    "rows of parameters": (lambda x, t: line(x, x), [None]),
    "under vmap": (lambda x, t: jax.vmap(lambda c: line(c * x, t))(t), [None]),
    "under jvp": (lambda x, t: jax.jvp(lambda t: line(x, t), (t,), (t,)), [None]),
    "under grad": (lambda x, t: jax.grad(lambda t: line(x, t).sum())(t), [None]),
    "constant": (lambda x, t: t, []),
}


@pytest.mark.parametrize("case", CASES)
def test_the_jacobian_is_right_whatever_surrounds_the_rows(case):
    residual, blocks = CASES[case]
    residuals, inputs, x = staged(jaxnc.sum_of_squares(residual))
    assert [block.row and block.count for block in residuals._groups] == blocks
    gram, matrix = jax.jit(lambda: (residuals.gram(inputs, x), residuals.matrix(inputs, x)))()
    np.testing.assert_allclose(gram, expected_gram(residual), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(matrix.T @ matrix, gram, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(("entries", "flops"), [(30, 2**28), (2**21, 600)])
def test_chunks_and_batches_that_do_not_divide_the_work(entries, flops, monkeypatch):
    monkeypatch.setattr(jacobian, "_CHUNK_ENTRIES", entries)
    monkeypatch.setattr(jacobian, "_CHUNK_FLOPS", flops)
    jacobian._residuals_of.cache_clear()

    def residual(x, t):
        return t[:, None] * plane(x, t), one(x, t)

    residuals, inputs, x = staged(jaxnc.sum_of_squares(residual))
    assert residuals._blocks[0].chunk_size < len(T)
    np.testing.assert_allclose(residuals.gram(inputs, x), expected_gram(residual), rtol=1e-11)


def test_the_work_space_does_not_grow_with_the_rows():
    def work_space(rows):
        fun = jaxnc.sum_of_squares(by_row(lambda x, t: jnp.sum(jnp.sin(x * t))))
        residuals, inputs, x = staged(fun, jnp.ones(200), (jnp.ones(rows),))
        compiled = jax.jit(residuals.gram).lower(inputs, x).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert work_space(400_000) < 1.1 * work_space(40_000) < 40_000 * 200 * 8


def test_only_the_value_of_a_sum_of_squares_has_residuals():
    fun = jaxnc.sum_of_squares(line)
    assert staged(lambda x, t: jax.jit(fun)(x, t))[0].m == len(T)
    assert staged(lambda x, t: fun(x, t) + x[0])[0] is None
    assert staged(lambda x, t: jnp.sum(line(x, t) ** 2))[0] is None


@pytest.mark.parametrize(
    "name", ["half_sum_of_squares", "mark", "jaxnc:half_sum_of_squares", "by_row:", "by_row:1:[]"]
)
def test_a_users_function_of_any_name_is_no_mark(name):
    loss = graph.named(name, lambda x, t: jnp.sum(checkpoint_name(one(x, t) ** 4, "rows")))
    assert staged(loss)[0] is None
    residual = graph.named(name, lambda x, t: jnp.cumsum(one(x, t)))
    residuals, inputs, x = staged(graph.named(name, jaxnc.sum_of_squares(residual)))
    assert residuals.m == len(T)
    np.testing.assert_allclose(residuals.gram(inputs, x), expected_gram(residual), rtol=1e-11)


def test_a_changed_closure_is_never_stale_and_keeps_its_rows():
    programs = set()
    for number, weights in enumerate([T, 2 * T, 3 * T]):

        def residual(x, t, number=number, weights=weights):
            return by_row(lambda x, t: one(x, t) * (number + 0.5) + weights @ weights * x[0])(x, t)

        residuals, inputs, x = staged(jaxnc.sum_of_squares(residual))
        assert residuals._groups[0].count == len(T)
        np.testing.assert_allclose(residuals.gram(inputs, x), expected_gram(residual), rtol=1e-11)
        programs.add(residuals)
    assert len(programs) == 2  # the number became an input when it first changed


def with_reverse_rule(backward):
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda u: (jnp.sin(u), u), lambda u, w: (backward(u, w),))
    return sine


def on_the_host(u, w):
    return jax.pure_callback(
        lambda u, w: np.cos(u) * w, jax.ShapeDtypeStruct(u.shape, u.dtype), u, w
    )


@pytest.mark.parametrize(
    ("sine", "forward", "batched"),
    [
        (jnp.sin, True, True),
        (with_reverse_rule(lambda u, w: jnp.cos(u) * w), False, True),
        (with_reverse_rule(on_the_host), False, False),
    ],
)
def test_the_cheapest_mode_that_works_is_taken(sine, forward, batched):
    residuals, inputs, x = staged(jaxnc.sum_of_squares(lambda x, t: sine(one(x, t))))
    assert [(block.forward, block.batched) for block in residuals._blocks] == [(forward, batched)]
    expected = expected_gram(lambda x, t: jnp.sin(one(x, t)))
    np.testing.assert_allclose(residuals.gram(inputs, x), expected, rtol=1e-11)


def test_a_row_with_one_residual_costs_about_one_gradient():
    def cost(residual):
        return staged(jaxnc.sum_of_squares(residual), jnp.ones(300), (jnp.ones(400),))[0]

    def wide(x, t):
        return jnp.sum(jnp.sin(x * t))

    whole = cost(lambda x, t: jax.vmap(wide, (None, 0))(x, t))
    assert cost(by_row(wide)).least_flops < whole.least_flops / 200


def test_an_effect_happens_once_for_each_row():
    seen = []
    rows = by_row(lambda x, t: jax.debug.callback(seen.append, t) or x * t)
    jax.block_until_ready(jax.jit(rows)(1.0, EDGE))
    jax.effects_barrier()
    assert sorted(map(float, seen)) == [0.5, 1.5]


def test_the_default_adjoint_of_diffrax_gives_a_jacobian():
    diffrax = pytest.importorskip("diffrax")
    term, saved = diffrax.ODETerm(lambda t, y, x: -x[0] * y), diffrax.SaveAt(ts=T)

    def decay(x, t):
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.01, x[1], x, saveat=saved).ys

    residuals, inputs, x = staged(jaxnc.sum_of_squares(decay))
    expected = expected_gram(lambda x, t: x[1] * jnp.exp(-x[0] * t))
    np.testing.assert_allclose(residuals.gram(inputs, x), expected, rtol=1e-3)
