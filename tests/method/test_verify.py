"""The stopping test and the check, on made-up points. Each way of examining H compiles once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._method import stopping
from jaxnc._method.plan import resolve
from jaxnc._method.records import Doubt, Limits
from jaxnc._method.solve import begun, evaluated
from jaxnc._method.stopping import Halt
from jaxnc._method.verify import verify

N = 4
EPS = np.finfo(float).eps
TOLERANCE = EPS ** (2 / 3)  # where f is 1, and has fallen by at least 1
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
UNITS = np.geomspace(1e-4, 1e4, N)
# A cap of fewer than 2n iterations keeps the probe matrix-free.
WAYS = {"factors": {}, "cg": {"method": jaxnc.Method(probe_iterations=(2 * N - 1, 1000))}}
either_way = pytest.mark.parametrize("way", WAYS)


def polynomial(x, turn, squares, cubes):
    z = turn @ (x / UNITS - 1)
    return 1 + jnp.sum(squares * z**2 / 2 + cubes * z**3)


@functools.cache
def verifier(way):
    solver = jaxnc.Solver(polynomial, preconditioner=None, **WAYS[way])

    @jax.jit
    def verified(x, args, gain, noise, halt):
        job, state = solver._start(x, args)
        parts = resolve(job.plan, job.given)
        it = begun(parts, evaluated(parts, state._iterate))
        history = {"gained": 1.0, "newton_fun": it.point.fun + gain, "noise": noise, "halt": halt}
        # So much work has earned CG all the iterations that it needs.
        counts = it.counts._replace(half_cost=jnp.int32(10**4))
        it = it._replace(progress=it.progress._replace(**history), counts=counts)
        return verify(parts, it, jnp.bool_(False), jnp.int32(10**6))

    return verified


def at(
    way, z, squares=(1, 2, 3, 4), cubes=0, turn=TURN, gain=0, noise=0, halt=Halt.PROMISES_LITTLE
):
    """The finding where the polynomial's own variables are z."""
    args = turn, np.zeros(N) + squares, np.zeros(N) + cubes
    history = np.float64(gain), np.float64(noise), np.int32(halt)
    return verifier(way)(UNITS * (1 + turn.T @ (np.zeros(N) + z)), args, *history)


def with_decrement(decrement):
    return [np.sqrt(2 * decrement), 0, 0, 0]


@either_way
def test_the_decrement_must_be_under_the_tolerance_in_any_units(way):
    near, far = (at(way, with_decrement(share * TOLERANCE)) for share in (0.5, 2))
    assert near.passed and not near.at_noise and near.check.certificate.doubt == Doubt.NONE
    least = (
        np.linalg.eigvalsh(np.linalg.inv(TURN.T * [1, 2, 3, 4] @ TURN) * np.outer(UNITS, UNITS))[-1]
        ** -1
    )
    assert (
        near.check.certificate.bound
        <= 1.001 * least
        <= 1.002 * near.check.certificate.least
        < 100 * least
    )
    assert not far.passed and not far.check.made


@either_way
def test_a_point_that_fails_gets_newtons_step(way):
    z = np.array([0.3, -0.2, 0.1, 0.4])
    found = at(way, z, gain=np.inf)
    assert not found.passed and found.newton.accurate and found.newton.d_curvature == 0
    np.testing.assert_allclose(TURN @ (found.newton.s[0] / UNITS), -z, rtol=1e-3)


@either_way
def test_newtons_step_must_have_been_tried_and_have_gained_nothing(way):
    z = with_decrement(TOLERANCE / 2)
    assert not at(way, z, gain=np.inf).passed and not at(way, z, gain=2 * TOLERANCE).passed
    assert not at(way, z, halt=Halt.TURN).passed


@either_way
def test_measured_noise_excuses_a_decrement_up_to_its_own_size(way):
    excused, not_excused = (at(way, with_decrement(1e-8), noise=noise) for noise in (2e-8, 0.5e-8))
    assert excused.passed and excused.at_noise and not not_excused.passed


@either_way
def test_a_saddle_passes_the_test_but_yields_a_way_down(way):
    squares = np.array([1, 2, 3, -1e-3])
    found = at(way, 0, squares)
    d = TURN @ (found.check.d[0] / UNITS)
    assert found.passed and found.check.d_curvature < 0 and squares @ d**2 < 0


@either_way
def test_a_valley_is_singular_and_its_flat_direction_follows_it(way):
    check = at(way, 0, squares=(1, 2, 3, 0)).check
    flat = TURN @ (check.flat[0] / UNITS)
    assert check.certificate.doubt == Doubt.SINGULAR and check.certificate.singular
    assert np.linalg.norm(flat[:3]) < 1e-6 * abs(flat[3])


@either_way
def test_an_inflection_is_not_certified_though_its_hessian_is_positive(way):
    found = at(way, [0, 0, 0, 1e-12], (1, 2, 3, 0), (0, 0, 0, 1), turn=np.eye(N)[::-1])
    assert found.passed and found.check.certificate.doubt == Doubt.SINGULAR


@either_way
def test_an_entry_that_the_loss_ignores_is_not_movable(way):
    check = at(way, 0, squares=(1, 2, 3, 0), turn=np.eye(N)).check
    assert check.movable[0].tolist() == [True, True, True, False] and check.flat[0][3] == 0


@pytest.mark.parametrize(
    ("fun", "gained", "ftol", "expected"),
    [
        (1e6, 1e3, None, TOLERANCE),  # an offset does not count, nor does a vast first value
        (1e6, 1e-3, None, 1e-3 * TOLERANCE),
        (1e-4, 1e3, None, 1e-4 * TOLERANCE),
        (0.0, 1e3, None, TOLERANCE**2),
        (5.0, 1e3, 1e-3, 5e-3),
        (1e6, 2.0, 1e-3, 2e-3),
    ],
)
def test_the_tolerance_follows_the_loss_and_its_decrease(fun, gained, ftol, expected):
    progress = stopping.no_progress(float, float)._replace(gained=jnp.asarray(gained))
    found = stopping.tolerance(progress, jnp.asarray(fun), Limits(None, 0, 0, 0, ftol), EPS)
    assert found == pytest.approx(expected, rel=1e-12, abs=0)
