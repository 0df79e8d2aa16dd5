"""The paper's conditions, checked with dense derivatives on every step of real runs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import Direction, Method, Status, rules

EPS = np.finfo(float).eps
PAPER, ADAPTIVE = Method.preset("paper"), Method.preset("adaptive")
PROBLEM = jaxnc.problems.get("GENROSE", n=20)


def fun(x):
    return PROBLEM.fun(x, *PROBLEM.args)


derivatives = jax.jit(lambda x: (fun(x), jax.grad(fun)(x), jax.hessian(fun)(x)))


def steps(method, **options):
    """Each step's record, its displacement, and the derivatives where it began."""
    records = []
    result = jaxnc.minimize(
        fun, PROBLEM.x0, method=method, gtol=1e-5, callback=records.append, **options
    )
    assert result.success, result
    assert len(records) == result.nit
    starts = [PROBLEM.x0, *(record.x for record in records[:-1])]
    return result, [
        (record, np.asarray(record.x - x), *map(np.asarray, derivatives(x)))
        for record, x in zip(records, starts, strict=True)
    ]


def acceptable(method, x, step):
    """(2.8), to within the rounding of f."""
    f, g, h = derivatives(x)
    promised = g @ step + min(0, step @ h @ step) / 2
    return fun(x + step) <= f + method.mu * promised + 64 * EPS * abs(f)


@pytest.mark.parametrize(
    "method",
    [
        PAPER,
        dataclasses.replace(PAPER, s_rule="all-pivots", tau=0.5),
        dataclasses.replace(PAPER, choice=rules.fletcher_freeman),
        ADAPTIVE,
        dataclasses.replace(ADAPTIVE, d_rule="ritz"),
    ],
    ids=["paper", "all-pivots", "fletcher-freeman", "adaptive", "adaptive-ritz"],
)
def test_every_step_meets_the_conditions(method):
    result, taken = steps(method)
    along_d = 0
    for record, step, _, g, h in taken:
        p = step / float(record.step_size)
        assert acceptable(method, record.x - step, step)
        if record.direction == Direction.NEGATIVE_CURVATURE:
            along_d += 1
            assert np.linalg.norm(p) == pytest.approx(1)
            assert g @ p <= 0
            assert p @ h @ p < 0
            assert p @ h @ p == pytest.approx(float(record.min_curvature), rel=1e-6)
        elif method.safeguards == "paper":  # Condition 1
            assert g @ p <= -len(g) * EPS * (g @ g)
            assert np.linalg.norm(p) <= 1e20 * np.linalg.norm(g)
        else:
            assert g @ p <= -EPS * np.linalg.norm(g) * np.linalg.norm(p)
    assert result.negative_curvature_found >= result.negative_curvature_used == along_d > 0
    if method.choice is rules.fletcher_freeman:
        assert result.negative_curvature_found == along_d


def test_the_papers_searches_take_the_steps_that_it_prescribes():
    result, taken = steps(PAPER)
    sigma, trials, forward = 1.0, 1, 0
    for record, step, *_ in taken:
        alpha, x = float(record.step_size), record.x - step
        along_d = record.direction == Direction.NEGATIVE_CURVATURE
        doublings = np.log2(alpha / (sigma if along_d else 1))
        assert doublings == round(doublings)
        if along_d or alpha < 1:
            assert not acceptable(PAPER, x, 2 * step)
        trials += abs(doublings) + 1 + (along_d and doublings >= 0)
        forward += doublings > 0
        sigma = alpha if along_d else sigma
    assert forward > 0
    assert (result.nfev, result.njev) == (trials, result.nit + 1)


@pytest.mark.parametrize(
    "method",
    [
        "paper-curvilinear",
        "curvilinear",
        dataclasses.replace(PAPER, curve=rules.goldfarb),
        dataclasses.replace(PAPER, curve=rules.forsgren_murray),
    ],
    ids=["paper-1.2", "tuned-1.2", "1.3", "1.4"],
)
def test_each_curve_descends_to_the_minimum(method):
    result, taken = steps(method)
    assert all(record.fun <= f * (1 + 64 * EPS) for record, _, f, *_ in taken)
    curved = sum(record.direction == Direction.CURVE for record, *_ in taken)
    assert result.negative_curvature_used == curved > 0
    assert result.fun == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"curve": rules.more_sorensen}, lambda a, s, d, g: a**2 * s + a * d),
        ({"curve": rules.goldfarb}, lambda a, s, d, g: a * s + a**2 * d),
        ({"curve": rules.forsgren_murray}, lambda a, s, d, g: a * (s + d)),
        ({"choice": rules.mukai_polak}, lambda a, s, d, g: a * (d - g) / abs(d - g)),
    ],
    ids=["1.2", "1.3", "1.4", "mukai-polak"],
)
def test_the_first_step_lies_on_its_curve(changes, expected):
    # At 0, g = −1 and H = −2. So d = 1, and s falls back on −g.
    result = jaxnc.minimize(
        lambda x: 30 * x**4 - x**2 - x,
        0.0,
        method=dataclasses.replace(PAPER, **changes),
        max_steps=1,
        history=True,
    )
    alpha = float(result.history.step_size[0])
    assert alpha < 1
    assert result.x == pytest.approx(expected(alpha, 1, 1, -1))


def test_mukai_and_polaks_rule_reaches_the_minimum():
    result, _ = steps(dataclasses.replace(PAPER, choice=rules.mukai_polak))
    assert result.negative_curvature_used == result.negative_curvature_found > 0
    assert result.fun == pytest.approx(1)


def test_a_users_choice_rule_decides():
    result, _ = steps(dataclasses.replace(ADAPTIVE, choice=lambda candidates, tau: False))
    assert result.negative_curvature_found > result.negative_curvature_used == 0


@pytest.mark.parametrize(("s_slope", "takes_d"), [(-8.1, False), (-8.0, False), (-7.9, True)])
def test_test_2_1_compares_the_slope_of_s_with_the_model_along_d(s_slope, takes_d):
    candidates = rules.Candidates(5.0, 2.0, s_slope, d_slope=-1.0, d_curvature=-2.0)
    assert rules.compare_models(candidates, 2.0) == takes_d


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_the_counters_equal_the_calls_that_were_made(method):
    calls = {"value": 0, "gradient": 0, "product": 0}

    def count(name, x):
        jax.debug.callback(lambda _: calls.update({name: calls[name] + 1}), x)

    @jax.custom_vjp
    def counted(x):
        count("value", x)
        return fun(x)

    def backward(x, cotangent):
        count("gradient", x)
        return (cotangent * jax.grad(fun)(x),)

    def hvp(x, v):
        count("product", v)
        return jax.jvp(jax.grad(fun), (x,), (v,))[1]

    counted.defvjp(lambda x: (fun(x), x), backward)
    result = jaxnc.minimize(counted, PROBLEM.x0, method=method, hvp=hvp)
    jax.effects_barrier()
    assert result.success
    assert (result.njev, result.nhev) == (calls["gradient"], calls["product"])
    assert result.cost == calls["value"] / 2 + calls["gradient"] + 2 * calls["product"]


def test_only_the_probe_leaves_an_exact_saddle():
    def saddle(x):
        return x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2

    stays = jaxnc.minimize(saddle, jnp.zeros(2), method="paper")
    assert (stays.status, stays.nit, stays.curvature_bound) == (Status.CONVERGED, 0, -np.inf)
    assert np.isnan(stays.min_curvature)
    for method in ("paper", "curvilinear"):
        leaves = jaxnc.minimize(saddle, jnp.zeros(2), method=method, check_curvature=True)
        assert leaves.fun == pytest.approx(-0.5)
        assert leaves.min_curvature == pytest.approx(2, rel=1e-3)
