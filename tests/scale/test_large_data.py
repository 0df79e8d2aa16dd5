import jax
import jax.numpy as jnp
import numpy as np

import jaxnc


def loss(params, batch):
    inputs, targets = batch
    predictions = jnp.tanh(inputs @ params["hidden"]) @ params["out"]
    penalty = sum(jnp.sum(leaf**2) for leaf in params.values())
    return jnp.mean((predictions - targets) ** 2) + 0.01 * penalty


def test_a_chunked_solve_has_the_same_answer_in_a_tenth_of_the_work_space():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(100_000, 2))
    data = inputs, np.tanh(inputs @ [1.0, -0.5])
    x0 = {"hidden": np.array([[0.5], [-0.5]]), "out": np.ones(1)}

    def solved(fun):
        solve = jax.jit(lambda data: jaxnc.minimize(fun, x0, (data,), gtol=1e-9))
        compiled = solve.lower(data).compile()
        return compiled(data), compiled.memory_analysis().temp_size_in_bytes

    whole, whole_bytes = solved(loss)
    chunked, chunked_bytes = solved(jaxnc.data.mean_loss(loss, chunk_size=1000))
    assert whole.success
    assert chunked.success
    for name in x0:
        np.testing.assert_allclose(chunked.x[name], whole.x[name], atol=1e-7)
    assert chunked_bytes < whole_bytes / 10
