"""The oracle on points whose verdict is known, and a quick part of the random families."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from tests.method import applied_families, families, oracle
from tests.method.oracle import Case, Verdict, judge

QUICK = [
    ("poisson_regression", "float32"),
    ("redundant_columns", "float32"),
    ("start_at_the_answer", "float32"),
    ("mixed_units", "float64"),
    ("quartic_minimum", "float64"),
    ("unbounded", "float64"),
    ("large_mixed_units", "float32"),
    ("offset_and_scale", "float32"),
    ("hidden_eigenvalue", "float64"),
    ("deep_linear_network", "float32"),
    ("narrow_cone", "float32"),
    ("large_narrow_cone", "float64"),
    ("growth_curve", "float64"),
    ("adsorption_fit", "float32"),
    ("distant_pose", "float32"),
]


@pytest.mark.parametrize(("name", "dtype"), QUICK)
def test_no_success_is_false_and_failures_are_rare(name, dtype):
    outcomes = families.run(name, dtype, range(10))
    wrong = [outcome for outcome in outcomes if outcome.verdict != Verdict.RIGHT]
    report = "\n".join(map(str, wrong))
    assert all(outcome.verdict != Verdict.FALSE_SUCCESS for outcome in wrong), report
    assert len(wrong) <= 1, report


def test_dependent_columns_in_float32_end_near_their_least_value_and_claim_no_more():
    for outcome in families.run("decay_spectrum", "float32", range(6)):
        assert outcome.verdict != Verdict.FALSE_SUCCESS, outcome
        assert outcome.judgement.value < 1.1 * outcome.judgement.least, outcome


@pytest.mark.parametrize("dtype", families.DTYPES)
@pytest.mark.parametrize("name", families.FAMILIES | families.HELD_OUT)
def test_a_family_repeats_itself_and_compiles_once(name, dtype):
    first, again, other = (families.draw(name, seed, dtype) for seed in (0, 0, 1))
    arrays = [(case.x0, *case.args, *(case.bounds or ())) for case in (first, again, other)]
    assert first.loss is other.loss
    for one, same, different in zip(*arrays, strict=True):
        np.testing.assert_array_equal(one, same)
        assert (one.shape, one.dtype) == (different.shape, dtype)
    assert not all(map(np.array_equal, arrays[0], arrays[2]))


def tilted_wells(x, unit, offset):
    """Its minima are 0 at (1, 0) and −8 at (−1, 0), and a saddle at (1/2, 0) parts them."""
    u, v = x[0] / unit, x[1] * unit
    return offset + u**4 * 3 - u**3 * 2 - u**2 * 6 + u * 6 - 1 + v**2


def wells(unit=1.0, offset=0.0, dtype=np.float64):
    return Case(tilted_wells, np.zeros(2), (unit, offset), 1.0).astype(dtype)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(
    ("u", "v", "success", "verdict"),
    [
        (-1, 0, True, Verdict.RIGHT),
        (1, 0, True, Verdict.RIGHT),
        (1, 0, False, Verdict.FALSE_FAILURE),
        (0.5, 0, True, Verdict.FALSE_SUCCESS),
        (1, 0.01, True, Verdict.FALSE_SUCCESS),
        (1.01, 0, False, Verdict.FAILURE),
        (np.nan, 0, True, Verdict.FALSE_SUCCESS),
    ],
)
def test_the_oracle_accepts_local_minima_and_nothing_else(unit, u, v, success, verdict):
    assert judge(wells(unit), [u * unit, v / unit], success).verdict == verdict


def test_the_oracle_excuses_only_what_rounding_hides():
    near = [1, 0.1]
    assert judge(wells(offset=1e5, dtype=np.float32), near, True).verdict == Verdict.RIGHT
    assert judge(wells(dtype=np.float32), near, True).verdict == Verdict.FALSE_SUCCESS
    assert judge(wells(offset=1e5), near, True).verdict == Verdict.FALSE_SUCCESS


def squashed(x, target):
    return jnp.sum((jax.nn.sigmoid(x) - target) ** 2)


@pytest.mark.parametrize("distance", [50, 123, 1e6])
def test_the_oracle_finds_the_way_back_from_a_plateau_if_there_is_one(distance):
    for target, least in (0.01, 0.0), (-0.5, 0.25):
        found = judge(Case(squashed, np.zeros(1), (np.array(target),), 1.0), [-distance], True)
        assert found.least == pytest.approx(least, abs=1e-8)
        assert found.verdict == (Verdict.RIGHT if target < 0 else Verdict.FALSE_SUCCESS)


def ridged(x):
    """A plateau that rises to a narrow ridge at −48, behind which lies a pit."""
    return jnp.sum(jnp.exp(-((x + 48) ** 2) / 8) / 4 - jnp.exp(-((x + 16) ** 2) / 72))


def test_the_oracle_does_not_step_over_a_ridge():
    case, origin = Case(ridged, np.zeros(1), (), 1.0), np.array([-128.0])
    x, _ = oracle._down_the_ray(case, origin, 0.0, np.ones(1), ripple=1e-9)
    assert x[0] < -48


def test_only_an_unbounded_loss_may_be_called_unbounded():
    falling = families.draw("unbounded", 0, "float64")
    assert judge(falling, falling.x0, False, unbounded=True).verdict == Verdict.RIGHT
    assert judge(falling, falling.x0, False).verdict == Verdict.FAILURE
    assert judge(falling, falling.x0, True).verdict == Verdict.FALSE_SUCCESS
    assert judge(wells(), [3, 0], False, unbounded=True).verdict == Verdict.FAILURE


def quadratic_and_quartic(x, hessian, gradient):
    return x @ hessian @ x / 2 + gradient @ x + jnp.sum(x**4) / 4


def at_the_origin(hessian, gradient=0.0, lower=None, dtype=np.float64):
    """The judgement of a success at zero."""
    zero = np.zeros(len(hessian))
    bounds = None if lower is None else (zero + lower, zero + np.inf)
    case = Case(quadratic_and_quartic, zero, (hessian, zero + gradient), 1.0, bounds=bounds)
    return judge(case.astype(dtype), zero, True)


def grade(found):
    if found.verdict != Verdict.RIGHT:
        assert found.refuted and not found.regular
        return "no minimum"
    return {(True, False): "regular", (False, False): "open", (False, True): "indefinite"}[
        found.regular, found.refuted
    ]


@pytest.mark.parametrize(
    ("hessian", "gradient", "lower", "expected"),
    [
        ([[2, 1], [1, 2]], 0, None, "regular"),
        ([[1, 1], [1, 1]], 0, None, "open"),
        ([[1, 0], [0, 1e-9]], 0, None, "open"),
        ([[1, 1.00001], [1.00001, 1]], 0, None, "indefinite"),
        ([[1, 2], [2, 1]], 0, None, "no minimum"),
        ([[-1, 0], [0, 1]], [1, 0], [0, -np.inf], "regular"),
        ([[-1, 0], [0, -1]], [1, 1], 0, "regular"),
        ([[1, 0], [0, 1]], [-1, 1], 0, "no minimum"),
        ([[1, 0], [0, 1]], [0, 1], 0, "open"),
        # The one direction of negative curvature leaves the box, whichever way it is taken.
        ([[1, 2], [2, 1]], 0, 0, "open"),
        ([[1, -2], [-2, 1]], 0, 0, "no minimum"),
        ([[1, 2], [2, 1]], 0, [0, -np.inf], "no minimum"),
        # Zero is outside the box.
        ([[1, 0], [0, 1]], 0, 1, "no minimum"),
    ],
)
def test_the_oracle_knows_where_a_certificate_is_due(hessian, gradient, lower, expected):
    assert grade(at_the_origin(hessian, gradient, lower)) == expected


def test_a_regular_minimum_must_be_clear_in_its_own_format():
    def parabola(x):
        return 1e6 * ((x[0] + x[1]) ** 2 + 1e-6 * (x[0] - x[1]) ** 2)

    case = Case(parabola, np.ones(2), (), 1.0)
    assert grade(judge(case.astype(np.float64), [0, 0], True)) == "regular"
    assert grade(judge(case.astype(np.float32), [0, 0], True)) == "open"


def test_a_plateau_is_not_regular():
    case = Case(squashed, np.zeros(1), (np.array(-0.5),), 1.0)
    assert grade(judge(case, [-30], True)) == "open"


@pytest.mark.parametrize("seed", range(6))
def test_the_oracle_finds_the_way_off_bounds_whose_multipliers_are_zero(seed):
    case = families.draw("zero_multiplier", seed, "float64")
    found = judge(dataclasses.replace(case, least=None), np.zeros(120), True)
    assert found.verdict == Verdict.FALSE_SUCCESS
    assert found.least == pytest.approx(case.least, rel=1e-6)


def test_polishing_in_a_box_agrees_with_bounded_least_squares():
    case = families.draw("boxed_regression", 0, "float64")
    found = judge(dataclasses.replace(case, least=None), np.clip(case.x0, *case.bounds), False)
    assert found.least == pytest.approx(case.least(*case.args), rel=1e-9)


def test_the_least_of_hubers_loss_for_a_location():
    a, y = np.ones((5, 1)), np.array([-50, 0, 0.5, 1, 90])
    assert applied_families.huber_least(a, y) == pytest.approx(50 + 0.25 + 89)


def test_a_band_gives_the_whole_hessian():
    def loss(x):
        return jnp.sum(jnp.diff(x, 2) ** 4 * x[1:-1])

    x = np.random.default_rng(0).normal(size=13)
    _, band = oracle._derivatives(Case(loss, x, (), 1.0, bandwidth=2), x)
    np.testing.assert_allclose(band.toarray(), jax.jit(jax.hessian(loss))(x), atol=1e-10)


@pytest.mark.parametrize(("modes", "expected"), [(0.99, "regular"), (1.01, "no minimum")])
def test_the_oracle_finds_the_load_at_which_a_fine_mesh_turns_unstable(modes, expected):
    case = families.draw("phase_field", 0, "float64")
    case = dataclasses.replace(case, args=(1.0, 1.0, modes * np.pi**2), scale=1.0)
    assert grade(judge(case, case.x0, True)) == expected


def test_one_gaussian_is_no_answer_whatever_its_weights():
    case = families.draw("symmetric_mixture", 0, "float64")
    found = judge(case, case.x0 + np.array([0, 0, 0, 0, 3, -1]), True)
    assert found.verdict == Verdict.FALSE_SUCCESS
    assert found.value - found.least > 10


def test_a_noisy_loss_is_judged_by_the_exact_one_to_within_its_noise():
    exact = jaxnc.sum_of_squares(lambda x: x - 1)
    case = Case(lambda x: jnp.nan, np.zeros(1), (), 1.0, exact_loss=exact, noise=0.01)
    assert grade(judge(case, [1.1], True)) == "regular"
    assert grade(judge(case, [1.2], True)) == "no minimum"


def test_the_runner_fails_on_a_wrong_certificate_and_leaves_out_the_held_out(monkeypatch, capsys):
    judgements = [at_the_origin([[2, 1], [1, 2]]), at_the_origin([[1, 1.00001], [1.00001, 1]])]
    outcomes = [families.Outcome("", "", "", 1.0, found, certified=True) for found in judgements]
    monkeypatch.setattr(families, "run", lambda *_, **__: outcomes[:1])
    assert families.main([]) == 0
    table = capsys.readouterr().out
    assert "100% of 1" in table
    assert not any(name in table.split() for name in families.HELD_OUT)
    monkeypatch.setattr(families, "run", lambda *_, **__: outcomes)
    assert families.main(["--held-out"]) == 1
    assert "wrong certificate" in capsys.readouterr().out


def test_a_case_that_needs_float64_is_not_run_in_float32():
    assert families.run("phase_field", "float32", range(2)) == []
