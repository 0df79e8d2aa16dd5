import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc.data import by_row


def test_the_value_is_half_the_sum_over_every_leaf():
    def residual(x, weight):
        return {"real": weight * x, "complex": [x[0] + 2j], "none": None, "empty": x[:0], "one": 1}

    value = jaxnc.sum_of_squares(residual)(jnp.array([1.0, 2.0]), 3.0)
    assert value == (9 + 36 + 5 + 1) / 2 and value.dtype == jnp.float64


def test_half_precision_is_squared_in_single_precision():
    assert jaxnc.sum_of_squares(lambda x: x.astype(jnp.float16))(jnp.array(1000.0)) == 5e5


def test_aux_is_passed_on_and_not_squared():
    fun = jaxnc.sum_of_squares(lambda x: (x, {"note": "text"}), has_aux=True)
    assert fun(jnp.array(2.0)) == (2.0, {"note": "text"})


@pytest.mark.parametrize(
    ("residual", "keywords", "error", "message"),
    [
        (3.0, {}, TypeError, "residual must be a function"),
        (jaxnc.sum_of_squares(jnp.sin), {}, TypeError, "a sum of squares already"),
        (lambda x: None, {}, ValueError, "no entries"),
        (lambda x: x[:0], {}, ValueError, "no entries"),
        (lambda x: (x, "text"), {}, TypeError, r"a str at \[1\].*has_aux=True"),
        (lambda x: x > 0, {}, TypeError, "an array of bool"),
        (lambda x: np.array(["a"]), {}, TypeError, "arrays of numbers"),
        (lambda x: x.astype(int), {}, TypeError, "only integers"),
        (lambda x: x, {"has_aux": True}, TypeError, r"pair \(residuals, aux\)"),
        (lambda x: x, {"has_aux": "yes"}, TypeError, "has_aux must be True or False"),
        (lambda x: x, {"loss": "hubert"}, ValueError, "Did you mean 'huber'"),
        (lambda x: x, {"loss": jnp.abs}, TypeError, "loss must be one of"),
        (lambda x: x, {"f_scale": 0}, ValueError, "f_scale must be greater than 0"),
        (lambda x: x, {"f_scale": np.inf}, ValueError, "f_scale must be less than inf"),
        (lambda x: x, {"f_scale": np.ones(2)}, TypeError, "f_scale must be a real number"),
        (lambda x: by_row(jnp.add)(x, (x, x[:1])), {}, ValueError, r"`dataset\[1\]` has 1"),
        (lambda x: by_row(jnp.add)(x, x[:0]), {}, ValueError, "`dataset` is empty"),
    ],
)
def test_a_bad_residual_is_refused_before_anything_runs(residual, keywords, error, message):
    with pytest.raises(error, match=message):
        jaxnc.least_squares(residual, jnp.ones(2), **keywords)


def test_by_row_has_the_value_of_vmap():
    def one(x, row, power):
        return {"pair": x * row["t"] ** power, "sum": jnp.sum(row["y"])}

    x, dataset = jnp.array([1.0, 2.0]), {"t": np.arange(3.0), "y": np.arange(6.0).reshape(3, 2)}
    expected = jax.vmap(one, (None, 0, None))(x, dataset, 2)
    jax.tree.map(np.testing.assert_array_equal, by_row(one)(x, dataset, 2), expected)
