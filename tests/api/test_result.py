import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._method.records import Ending


def bowl(x):
    return jnp.sum((x - 2) ** 2)


@pytest.fixture(scope="module")
def result():
    return jaxnc.minimize(bowl, jnp.zeros(2))


def test_the_fields_have_their_promised_types(result):
    assert result.status.dtype == jnp.int32 and result.status == jaxnc.Status.CONVERGED == 0
    assert result.success.dtype == bool and result.history is None and result.aux is None
    assert result.cost == result.njev + 2 * result.nhev
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_it_prints_readably(result):
    lines = [line.strip() for line in repr(result).splitlines()]
    assert {"status: CONVERGED", "success: True", "x: [2. 2.]", "hvp: forward"} <= set(lines)
    assert lines[0] == f"message: {result.message}"


@pytest.mark.parametrize(
    "carry", [jax.jit(lambda r: r), jax.device_get, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_it_survives_a_journey(result, carry):
    assert repr(carry(result)) == repr(result)


def test_each_ending_has_a_status_and_its_own_message(result):
    endings = [code for name, code in vars(Ending).items() if name.isupper()]
    messages = {dataclasses.replace(result, _ending=np.int32(code)).message for code in endings}
    assert len(messages) == len(endings)
    assert {code // 10 for code in endings} == set(jaxnc.Status)


def test_success_without_a_probe_warns_of_saddles(result):
    assert "saddle" not in result.message
    assert "may be a saddle" in dataclasses.replace(result, min_curvature=jnp.nan).message


def test_a_batch_of_any_shape_is_summarised(result):
    batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, 3, *leaf.shape)), result)
    assert batch.message == "6 of 6 runs converged." and batch.x.shape == (2, 3, 2)
    assert jax.tree.map(lambda leaf: leaf[1, 2], batch).message == result.message


def test_it_prints_while_tracing(result):
    texts = []
    shapes = jax.eval_shape(lambda r: texts.extend([repr(r), result.message]) or r, result)
    assert "Not known while tracing" in texts[0] and texts[1] == result.message
    assert repr(shapes).startswith("Result(")
