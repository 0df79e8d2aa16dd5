import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._tracing.parameters import Layout

INPUTS = np.linspace(-1, 1, 16).reshape(8, 2)
TARGETS = INPUTS @ np.array([[1.0], [-2.0]]) + 0.5


def bowl(x):
    return jnp.sum((x - 2) ** 2)


def test_a_mixed_pytree_keeps_its_structure_dtypes_and_fixed_leaves():
    x0 = {
        "single": np.zeros((2, 2), np.float32),
        "nested": [(jnp.asarray(0.0), None), {"z": jnp.zeros(2, jnp.complex64)}],
        "count": np.array([3, 4], np.int32),
        "mask": jnp.array([True, False]),
        "empty": jnp.zeros((0, 3)),
        "key": jax.random.key(7),
        "name": "first",
        "on": True,
    }

    def fun(x):
        assert (x["name"], x["on"], x["single"].dtype) == ("first", True, jnp.float32)
        z = x["nested"][1]["z"] - (1 + 2j)
        return (
            jnp.sum((x["single"] - x["count"] * x["mask"]) ** 2)
            + (x["nested"][0][0] - jax.random.uniform(x["key"])) ** 2
            + jnp.sum((z * z.conj()).real)
            + jnp.sum(x["empty"])
        )

    result = jaxnc.minimize(fun, x0)
    x0["count"][:] = 0
    x = result.x
    assert result.success
    assert jax.tree.structure(x) == jax.tree.structure(x0)
    for new, old in zip(jax.tree.leaves(x), jax.tree.leaves(x0), strict=True):
        assert (
            (new.shape, new.dtype) == (old.shape, old.dtype)
            if hasattr(old, "dtype")
            else new is old
        )
    np.testing.assert_allclose(x["single"], [[3, 0], [3, 0]], atol=1e-5)
    np.testing.assert_allclose(x["nested"][1]["z"], [1 + 2j] * 2, atol=1e-5)
    np.testing.assert_allclose(x["nested"][0][0], jax.random.uniform(x0["key"]), atol=1e-5)
    np.testing.assert_array_equal(x["count"], [3, 4])
    assert x["key"] == x0["key"]
    assert result.jac["name"] is None and result.jac["key"] is None
    np.testing.assert_array_equal(result.jac["count"], [0, 0])
    state = jaxnc.Solver(fun).init(x0)
    for leaf in jax.tree.leaves(state):
        assert np.asarray(leaf).size > 0  # plain arrays, as a checkpoint needs


def bowls(x):
    return sum(bowl(jnp.real(leaf)) for leaf in jax.tree.leaves(x))


Line = collections.namedtuple("Line", "w b")


class Scaled(eqx.Module):
    weight: jax.Array
    scale: float = 0.5
    sizes: tuple = (3, 0.25)


def test_a_python_float_beside_arrays_is_optimised():
    result = jaxnc.minimize(bowls, {"w": jnp.zeros(2), "b": 0.0})
    assert result.success
    np.testing.assert_allclose([*result.x["w"], result.x["b"]], 2)


@pytest.mark.parametrize(
    ("x0", "dtypes"),
    [
        (Line(np.zeros(2), 0.0), ["float64"] * 2),
        ([np.zeros(2, "float32"), (1.0, 1j)], ["float32", "float32", "complex64"]),
        (collections.OrderedDict(n=np.array(3), b=1.0), ["int64", "float64"]),
        ({"b": 1.0, "model": Scaled(np.zeros(2)), "z": 1.0}, ["float64"] * 3),
        (Line(1, 0.0), ["float64"] * 2),
        ([[1, 2], [3.0]], ["float64"] * 3),
    ],
)
def test_a_python_number_in_a_plain_container_becomes_a_parameter(x0, dtypes):
    layout, x, frozen = Layout.split(x0)
    assert list(map(str, layout.dtypes)) == dtypes
    merged = layout.merge(x, frozen)
    assert jax.tree.all(jax.tree.map(np.array_equal, merged, x0))
    assert Layout.split(merged)[0] == layout  # as `refresh` demands


@pytest.mark.parametrize(
    ("x0", "name"),
    [({"w": np.zeros(2), "b": 0}, r"x0\['b'\]"), (Line(np.zeros(2), 0), r"x0\.b")],
)
def test_a_python_int_beside_arrays_is_refused(x0, name):
    with pytest.raises(TypeError, match=rf"{name} is the Python int 0.*0\.0.*args"):
        jaxnc.minimize(bowls, x0)


@pytest.mark.parametrize("x0", [Scaled(np.zeros(2)), {"model": [Scaled(np.zeros(2))]}])
def test_the_numbers_in_a_models_fields_stay_as_they_are(x0):
    layout, x, frozen = Layout.split(x0)
    assert list(map(type, jax.tree.leaves(layout.merge(x, frozen))[1:])) == [float, int, float]


def test_a_dict_of_python_numbers_is_optimised():
    x = jaxnc.minimize(bowls, {"height": 1.0, "inner": {"rate": 0}}).x
    np.testing.assert_allclose([x["height"], x["inner"]["rate"]], 2)


def test_complex_parameters_with_a_users_hvp_and_preconditioner():
    weights, target = jnp.array([1.0, 30.0, 900.0]), jnp.array([1 + 2j, -3j, 0.5])

    def fun(z):
        return jnp.sum(weights * ((z - target).real ** 2 + 3 * (z - target).imag ** 2))

    def hvp(z, v):
        return jax.jvp(jax.grad(fun), (z,), (v,))[1]

    def inverse(z, v):
        return (v.real + 1j * v.imag / 3) / (2 * weights)

    z0 = jnp.full(3, 0.9 + 0.1j)
    options = {"hvp": hvp, "preconditioner": inverse}
    start = jaxnc.minimize(fun, z0, max_steps=0, **options)
    np.testing.assert_allclose(start.jac, jax.grad(fun)(z0), rtol=1e-14)
    np.testing.assert_allclose(start.grad_norm, jnp.linalg.norm(start.jac), rtol=1e-14)
    result = jaxnc.minimize(fun, z0, history=True, max_steps=20, **options)
    assert result.success
    assert result.history.ncg[0] == 1  # the preconditioner is exact
    np.testing.assert_allclose(result.x, target, atol=1e-8)
    np.testing.assert_allclose(result.min_curvature, 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("x0", "shape", "dtype"),
    [
        (1, (), np.float64),
        (0.5, (), np.float64),
        (np.float64(0.5), (), np.float64),
        (jnp.asarray(0.5), (), np.float64),
        ([0, 1], (2,), np.float64),
        ((0.0, 1), (2,), np.float64),
        ([np.float64(0), np.int64(1)], (2,), np.float64),
        (np.zeros(2), (2,), np.float64),
        (list(np.zeros(2, np.float32)), (2,), np.float32),
    ],
    ids=repr,
)
def test_numbers_become_one_float_array(x0, shape, dtype):
    x = jaxnc.minimize(bowl, x0).x
    assert isinstance(x, jax.Array) and (x.shape, x.dtype, x.weak_type) == (shape, dtype, False)
    np.testing.assert_allclose(x, 2, atol=1e-5)


def test_without_x64_numpy_doubles_are_solved_in_single_precision():
    def fun(x, data):
        return jnp.sum((x["w"] - data * x["n"]) ** 2), data

    with jax.enable_x64(False):
        x0 = {"w": np.zeros(2), "n": np.array([1, 2])}
        result = jaxnc.minimize(fun, x0, (np.array([1.0, 3.0]),), has_aux=True, history=True)
        assert result.success
        np.testing.assert_allclose(result.x["w"], [1, 6], atol=1e-4)
        assert max(leaf.dtype.itemsize for leaf in jax.tree.leaves(result)) == 4


def test_args_trace_arrays_and_floats_and_keep_the_rest_static():
    def fun(x, power, flip, options, function):
        assert (power, flip, options["name"], options["none"]) == (2, True, "a", None)
        assert isinstance(options["scale"], jax.core.Tracer)
        assert isinstance(options["rows"], jax.core.Tracer)
        return function((x - options["scale"] * options["rows"]) ** power)

    options = {"scale": 0.5, "rows": np.array([2, 4]), "name": "a", "none": None}
    result = jaxnc.minimize(fun, jnp.zeros(2), (2, True, options, jnp.sum))
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-8)


def test_an_equinox_model_is_trained_and_its_result_passes_through_jit():
    def fun(model, frozen, inputs):
        hidden = jax.vmap(frozen)(inputs)
        return jnp.mean((jax.vmap(model)(hidden) - TARGETS) ** 2)

    model = eqx.nn.MLP(2, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    frozen = eqx.nn.Sequential([eqx.nn.Lambda(jnp.sin), eqx.nn.Dropout(inference=True)])
    result = jaxnc.minimize(fun, model, (frozen, INPUTS), max_steps=40)
    result = jax.jit(lambda result: result)(result)
    assert isinstance(result.x, eqx.nn.MLP) and result.x.activation is jnp.tanh
    assert result.fun < 1e-4
    np.testing.assert_allclose(fun(result.x, frozen, INPUTS), result.fun, rtol=1e-9)
    expected = eqx.filter_grad(fun)(result.x, frozen, INPUTS)
    assert eqx.tree_equal(result.jac, expected, rtol=1e-6, atol=1e-12)


def test_an_nnx_model_with_dropout_sees_the_same_mask_at_every_point(nnx):
    class Network(nnx.Module):
        def __init__(self, rngs):
            self.first = nnx.Linear(2, 4, param_dtype=float, rngs=rngs)
            self.dropout = nnx.Dropout(0.2, rngs=rngs)
            self.last = nnx.Linear(4, 1, param_dtype=float, rngs=rngs)

        def __call__(self, inputs):
            return self.last(self.dropout(nnx.tanh(self.first(inputs))))

    def fun(model, teacher):
        return jnp.mean((model(INPUTS) - teacher(INPUTS)) ** 2)

    model, teacher = Network(nnx.Rngs(0)), Network(nnx.Rngs(1))
    result = jaxnc.minimize(fun, model, (teacher,), max_steps=30)
    result = jax.jit(lambda result: result)(result)
    assert isinstance(result.x, Network)
    assert teacher.dropout.rngs.count[...] == result.x.dropout.rngs.count[...] == 0
    assert result.fun < fun(nnx.clone(model), nnx.clone(teacher)) / 10
    np.testing.assert_allclose(fun(result.x, nnx.clone(teacher)), result.fun, rtol=1e-6, atol=1e-20)
    assert len(repr(result).splitlines()) < 40


def test_a_loss_may_compute_on_half_precision_data():
    data = jnp.array([1.0, 2.0], jnp.bfloat16)
    x = jaxnc.minimize(lambda x, d: jnp.sum((x - d) ** 2), jnp.zeros(2, "float32"), (data,)).x
    np.testing.assert_allclose(x, [1, 2], atol=1e-5)
