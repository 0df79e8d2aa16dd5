import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._tracing import narrowing

RNG = np.random.default_rng(0)
SECONDS = 1.7e9 + np.linspace(0, 1000, 50)
GRID = np.linspace(-6, 6, 41)
BUMP = np.exp(-(GRID[:, None] ** 2) - GRID**2)
SPOILED = {
    "milliseconds": (1000 * SECONDS).astype(np.int64),
    "unsigned": np.array([2**32], np.uint64),
    "seconds": SECONDS,
    "seconds with gaps": np.append(SECONDS, [np.nan, np.inf]),
    "a column": np.stack([np.ones(50), SECONDS, 1e6 * RNG.normal(size=50)], axis=1),
    "a row": np.stack([SECONDS, RNG.normal(size=50)]),
    "complex": SECONDS + 1j,
    "huge": np.array([1.0, 1e60]),
    "tiny": np.array([1e-60, 2e-60]),
    "a huge number": 1e60,
}
ORDINARY = {
    "normal": RNG.normal(size=(1000, 7)),
    "wide": RNG.normal(size=(2, 100_000)),
    "years": np.linspace(2000, 2020, 241),
    "seconds over a year": 1.7e9 + np.linspace(0, 3e7, 50),
    "exact": 2.0**23 + np.arange(3),
    "constant": np.full((5, 2), 0.1),
    "constant but for rounding": np.array([0.3, 0.1 + 0.2]),
    "a tail that underflows": BUMP**4,
    "a flat edge": 1 + BUMP,
    "a flat edge above a dip": 1 - BUMP,
    "a phase": np.exp(1j * np.pi * np.arange(4)),
    "not finite": np.array([[np.nan, np.inf], [np.nan, -np.inf]]),
    "empty": np.zeros((0, 3)),
    "labels": np.array([-(2**31), 2**31 - 1]),
    "a number": 1.7e9 + 0.5,
    "cast by its owner": SECONDS.astype(np.float32),
}
REMEDIES = "jax_enable_x64.*subtract an offset"


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield


def loss(x, *_):
    return jnp.sum(x**2)


@pytest.mark.parametrize("data", SPOILED.values(), ids=SPOILED)
def test_data_that_32_bits_would_spoil_are_refused(data):
    with pytest.raises(ValueError, match=rf"args\[1\]\['t'\] is .*{REMEDIES}"):
        jaxnc.minimize(loss, np.zeros(2), (1.0, {"t": data}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_data_pass(data):
    assert narrowing.check((data,), "args") is None


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda t: jaxnc.covariance(loss, np.zeros(2), (t,)), "args"),
        (lambda t: jaxnc.minimize(jaxnc.data.mean_loss(loss, sampled=True), 0.0, (t,)), "args"),
        (lambda t: jaxnc.data.mean_loss(loss)(0.0, t), "dataset"),
        (lambda t: jaxnc.data.by_row(loss)(0.0, t), "dataset"),
        (lambda t: jaxnc.minimize(loss, {"w": np.zeros(2), "t": t}), "x0"),
    ],
)
def test_every_way_in_refuses(call, name):
    with pytest.raises(ValueError, match=f"^{name}.*{REMEDIES}"):
        call(SPOILED["milliseconds"])


def line(p, t):
    return p[0] + p[1] * t


def with_closure(t):
    return lambda p: line(p, t).sum()


@pytest.mark.parametrize(
    ("fun", "name"),
    [
        (lambda p: line(p, SECONDS).sum(), "SECONDS"),
        (jax.jit(lambda p: line(p, SECONDS[:, None]).sum()), "SECONDS"),
        (with_closure(SPOILED["milliseconds"]), "t"),
        (jaxnc.sum_of_squares(functools.partial(line, t=SECONDS)), "t"),
    ],
)
def test_data_in_a_closure_are_refused_too(fun, name):
    with pytest.raises(ValueError, match=f"^{name}, which fun closes over.*{REMEDIES}"):
        jaxnc.minimize(fun, np.zeros(2))
    with pytest.raises(ValueError, match="closes over"):
        jax.eval_shape(lambda x0: jaxnc.minimize(fun, x0), np.zeros(2))


def test_a_closure_may_subtract_its_own_offset():
    state = jaxnc.Solver(lambda p: line(p, SECONDS - SECONDS[0]).sum())._start(np.ones(2), ())[1]
    assert state.x.dtype == np.float32


def test_both_remedies_work():
    with jax.enable_x64(True):
        assert narrowing.check(SPOILED, "args") is None
    t = SECONDS - SECONDS[0]
    result = jaxnc.least_squares(lambda p, t, y: p[0] + p[1] * t - y, [0, 0], (t, 2 + 0.01 * t))
    np.testing.assert_allclose(result.x, [2, 0.01], rtol=1e-4)
