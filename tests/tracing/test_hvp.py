import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxnc
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout

X, V, DATA = jnp.array([0.3, 0.7]), jnp.array([1.0, -2.0]), jnp.array([1.5, 0.5])


def sine_with(backward):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * backward(x),))
    return function


@jax.custom_vjp
def recursive_vjp(x):
    return jnp.sin(x)


recursive_vjp.defvjp(lambda x: (recursive_vjp(x), x), lambda x, g: (g * jnp.cos(x),))


def jvp_with(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda x, t: (function(*x), t[0] * slope(*x)))
    return function


def host_cosine(x):
    return jax.pure_callback(np.cos, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def stopped_cosine(x):
    return jnp.cos(lax.stop_gradient(x))


def squares(function):
    return lambda x, data: jnp.sum((function(x) - data) ** 2)


def scanned(x):
    return lax.scan(lambda y, _: (jnp.sin(y) + x, None), x, length=3)[0]


def rule_over_args(x, data):
    function = jax.custom_vjp(lambda x: jnp.sin(data * x))
    function.defvjp(lambda x: (jnp.sin(data * x), x), lambda x, g: (g * data * jnp.cos(data * x),))
    return jnp.sum(function(x) ** 2)


def projected(x, data):
    """The gradient is right, since the stopped coefficient is optimal."""
    best = lax.stop_gradient(x @ data / (x @ x))
    return jnp.sum((best * x - data) ** 2)


def library_functions(x, data):
    solution = jnp.linalg.solve(jnp.diag(data) + jnp.outer(x, x), x)
    terms = jax.nn.log_softmax(x) * jax.nn.softmax(x) + jax.nn.softplus(x) + jax.nn.relu(x) ** 2
    return jnp.sum(terms + solution) + jax.nn.logsumexp(x) ** 2


def peak(x):
    return lax.stop_gradient(jnp.max(x))


def own_log_sum_exp(x):
    shift = peak(x)
    return jnp.log(jnp.sum(jnp.exp(x - shift))) + shift


def attention(x):
    tokens = jnp.outer(x, DATA)
    return (jax.nn.softmax(jnp.where(jnp.tri(2), tokens @ tokens.T, -1e30)) @ tokens)[1]


def masked_classes(x):
    logits, seen = jnp.outer(x, jnp.arange(3.0)), jnp.arange(3) > 0
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, jnp.arange(2))
    shares = jax.nn.softmax(logits, where=seen) + jax.nn.log_softmax(logits, where=seen)
    return entropy + shares[:, 1] + jax.nn.logsumexp(logits, 1, b=jnp.array([1, -1, 3]))


def recurrent_softmax(x):
    def step(y, odd):
        return lax.cond(odd, jax.nn.softmax, jax.nn.log_softmax, y * x), None

    return lax.scan(step, x, jnp.arange(3) % 2 == 1)[0]


def decay(x):
    return odeint(lambda y, t, k: -k * y, jnp.ones(2), jnp.arange(2.0), x, rtol=1e-11, atol=1e-11)


LOSSES = {
    "scan": (squares(scanned), "forward"),
    "checkpoint": (squares(jax.checkpoint(jnp.sin)), "forward"),
    "library functions": (library_functions, "forward"),
    "own softmax": (squares(lambda x: x * own_log_sum_exp(x)), "forward"),
    "attention": (squares(attention), "forward"),
    "masked classes": (squares(jax.checkpoint(masked_classes)), "forward"),
    "softmax in a loop": (squares(recurrent_softmax), "forward"),
    "shift stopped twice": (
        lambda x, data: optax.ntxent(jnp.eye(4, 2) + x, jnp.array([0, 0, 1, 1]), 1.0),
        "forward",
    ),
    "stopped softmax": (
        squares(lambda x: x * lax.stop_gradient(jax.nn.softmax(x))),
        "finite-difference",
    ),
    "stopped divisor": (squares(lambda x: x / peak(x)), "finite-difference"),
    "stopped shift": (squares(lambda x: x - peak(x)), "finite-difference"),
    "stopped weights": (squares(lambda x: jnp.exp(x - peak(x))), "finite-difference"),
    "shift that is not added back": (
        squares(lambda x: jnp.log(jnp.sum(jnp.exp(x - peak(x))))),
        "finite-difference",
    ),
    "two shifts": (squares(lambda x: x - peak(x) + peak(x**2)), "finite-difference"),
    "custom_jvp": (squares(jvp_with(jnp.cos)), "forward"),
    "custom_vjp": (squares(sine_with(jnp.cos)), "forward"),
    "rule over args": (rule_over_args, "forward"),
    "recursive custom_vjp": (squares(recursive_vjp), "reverse"),
    "odeint": (squares(decay), "reverse"),
    "callback in custom_vjp": (squares(sine_with(host_cosine)), "finite-difference"),
    "callback in custom_jvp": (squares(jvp_with(host_cosine)), "finite-difference"),
    "stopped custom_vjp": (squares(sine_with(stopped_cosine)), "finite-difference"),
    "stopped custom_jvp": (squares(jvp_with(jax.jit(stopped_cosine))), "finite-difference"),
    "stopped in a scan": (
        lambda x, data: lax.map(lambda row: projected(x, row), data[None]).sum(),
        "finite-difference",
    ),
    "stopped inner solution": (projected, "finite-difference"),
}


def product(fun, **options):
    layout, x, frozen = Layout.split(X)
    objective, inputs, *_ = stage_objective(fun, layout, x, frozen, (DATA,), **options)
    return objective.hvp_name, jax.jit(lambda inputs: objective.hessian(inputs, x)([V]))(inputs)[0]


def difference(fun):
    gradient = jax.jit(jax.grad(fun))
    return (gradient(X + 1e-5 * V, DATA) - gradient(X - 1e-5 * V, DATA)) / 2e-5


@pytest.mark.parametrize(("fun", "mode"), LOSSES.values(), ids=LOSSES)
def test_auto_takes_the_first_mode_that_gives_the_true_product(fun, mode):
    chosen, found = product(fun)
    assert chosen == mode
    np.testing.assert_allclose(found, difference(fun), rtol=1e-5)


def either(x):
    return lax.cond(x > 0.5, jnp.sin, jnp.exp, x)


def stopped_product(x):
    return x * lax.stop_gradient(x)


def mode_of(fun):
    layout, x, frozen = Layout.split(X)
    return stage_objective(fun, layout, x, frozen, (DATA,)).objective.hvp_name


STOPS_OF_JAX = {
    "batched cond": jax.vmap(either),
    "batched jit of cond": jax.vmap(jax.jit(either)),
    "piecewise": lambda x: jnp.piecewise(x, [x > 0.5], [jnp.sin, jnp.exp]),
    "interp": lambda x: jnp.interp(DATA - 1, jnp.array([-1.0, 1.0]) + x, x**2),
    "sinc": lambda x: jnp.sinc(3 * x),
    "betaln": lambda x: jax.scipy.special.betaln(x, x[::-1]),
    "arcsinh": jnp.arcsinh,
}


@pytest.mark.parametrize("function", STOPS_OF_JAX.values(), ids=STOPS_OF_JAX)
def test_the_stops_of_jax_leave_the_product_exact(function):
    chosen, found = product(squares(function))
    assert chosen == "forward"
    np.testing.assert_allclose(found, difference(squares(function)), rtol=1e-6)


def test_a_stop_of_jax_is_still_known_once_a_constant_has_become_an_input():
    for scale in (2.0, 3.0):
        assert mode_of(squares(lambda x, s=scale: s * jax.vmap(either)(x))) == "forward"


def test_a_loss_that_calls_minimize_has_exact_products():
    def fun(x, data):
        inner = jaxnc.minimize(lambda z, x: jnp.sum(jnp.exp(z) - x * z), data, (x,))
        return jnp.sum(inner.x**2)  # that is log(x)

    chosen, found = product(fun)
    assert chosen == "forward"
    np.testing.assert_allclose(found, 2 * (1 - jnp.log(X)) / X**2 * V, rtol=1e-6)


STOPS_THROUGH_JAX = {
    "tree.map": lambda x: x * jax.tree.map(lax.stop_gradient, x),
    "vmap": lambda x: x * jax.vmap(lax.stop_gradient)(x),
    "lax.map": lambda x: x * lax.map(lax.stop_gradient, x),
    "vectorize": lambda x: x * jnp.vectorize(lax.stop_gradient)(x),
    "branch": lambda x: x * jax.vmap(lambda u: lax.cond(u > 0, lax.stop_gradient, jnp.sin, u))(x),
    "inlined": jax.jit(stopped_product, inline=True),
    "mapped rule": lambda x: lax.map(jvp_with(stopped_cosine), x),
    "rule as a branch": lambda x: lax.cond(x[0] > 0, sine_with(stopped_cosine), jnp.sin, x),
    "beside one of JAX": lambda x: stopped_product(jnp.arcsinh(jax.vmap(either)(x))),
}


@pytest.mark.parametrize("function", STOPS_THROUGH_JAX.values(), ids=STOPS_THROUGH_JAX)
def test_a_users_stop_is_found_when_jax_is_its_caller(function):
    assert mode_of(squares(function)) == "finite-difference"


@pytest.mark.parametrize(
    ("function", "mode"),
    [
        (stopped_product, "finite-difference"),
        (jax.jit(lambda x: jax.checkpoint(stopped_product)(x)), "finite-difference"),
        (lambda x: x * own_log_sum_exp(x), "forward"),
        (jax.vmap(either), "forward"),
    ],
)
def test_a_checkpoint_is_seen_through_under_remat3(function, mode):
    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    try:
        assert mode_of(lambda x, data: jnp.sum(jax.checkpoint(function)(x) * data)) == mode
    finally:
        jax.config.update("jax_remat3", before)


def test_a_frozen_leaf_keeps_the_exact_product():
    def fun(p):
        return jnp.sum((p["free"] * lax.stop_gradient(p["frozen"]) - 1) ** 2)

    result = jaxnc.minimize(fun, {"free": jnp.zeros(2), "frozen": jnp.full(2, 4.0)})
    assert result.success and result.hvp == "forward"
    np.testing.assert_allclose(jax.tree.leaves(result.x), [[0.25] * 2, [4] * 2])


def test_a_stop_gradient_that_the_gradient_does_not_read_changes_nothing():
    def fun(x, data):
        return jnp.sum((x - lax.stop_gradient(data)) ** 4), lax.stop_gradient(x)

    assert product(fun, has_aux=True)[0] == "forward"


@pytest.mark.parametrize("mode", ["reverse", "finite-difference"])
def test_an_explicit_mode_leaves_a_saddle(mode):
    result = jaxnc.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(2), hvp=mode)
    assert result.success and result.hvp == mode
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-6)
    np.testing.assert_allclose(result.min_curvature, 8, rtol=1e-4)


def test_a_mode_that_cannot_work_is_refused():
    with pytest.raises(ValueError, match=r'hvp="forward" does not work.*hvp="auto"'):
        jaxnc.minimize(squares(recursive_vjp), X, (DATA,), hvp="forward")


def test_a_maximum_is_seen_through_a_rule_that_stops_gradients():
    sine = sine_with(stopped_cosine)
    result = jaxnc.minimize(lambda x: jnp.sum(sine(x)), jnp.full(2, jnp.pi / 2))
    assert result.success
    np.testing.assert_allclose(result.fun, -2, atol=1e-9)
    np.testing.assert_allclose(result.min_curvature, 1, rtol=1e-4)


def test_nhev_counts_the_calls_of_a_users_hvp():
    calls = []

    def on_host(x, v):
        calls.append(None)
        return (12 * np.asarray(x) ** 2 - 4 * np.asarray(DATA)) * np.asarray(v)

    def hvp(x, v, data):
        return jax.experimental.io_callback(on_host, jax.ShapeDtypeStruct(v.shape, v.dtype), x, v)

    result = jaxnc.minimize(squares(jnp.square), jnp.zeros(2), (DATA,), hvp=hvp)
    assert result.success and result.hvp == "user"
    np.testing.assert_allclose(result.x**2, DATA, atol=1e-6)
    assert result.nhev == len(calls) > 0


def predators(t, y, rates):
    return jnp.array([rates[0] - rates[1] * y[1], rates[2] * y[0] - 1]) * y


def populations(rates):
    saved = diffrax.SaveAt(ts=jnp.linspace(0, 3, 8))
    term = diffrax.ODETerm(predators)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 3, 0.1, jnp.ones(2), rates, saveat=saved
    ).ys


def test_diffrax_with_its_defaults_is_fitted_from_several_starts():
    rates = jnp.array([1.5, 1.0, 0.7])
    observed = populations(rates)
    for start in np.random.default_rng(0).uniform(0.3, 2, (6, 3)):
        result = jaxnc.minimize(lambda x: jnp.sum((populations(x) - observed) ** 2), start)
        assert result.success and result.hvp == "finite-difference"
        assert result.cost < 1000
        np.testing.assert_allclose(result.x, rates, atol=1e-5)
