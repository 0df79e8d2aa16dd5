"""The oracle on points whose verdict is known, and a quick part of the random families."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.method import families, oracle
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
]


@pytest.mark.parametrize(("name", "dtype"), QUICK)
def test_no_success_is_false_and_failures_are_rare(name, dtype):
    outcomes = families.run(name, dtype, range(10))
    wrong = [outcome for outcome in outcomes if outcome.verdict != Verdict.RIGHT]
    report = "\n".join(map(str, wrong))
    assert all(outcome.verdict != Verdict.FALSE_SUCCESS for outcome in wrong), report
    assert len(wrong) <= 1, report


@pytest.mark.parametrize("dtype", families.DTYPES)
@pytest.mark.parametrize("name", families.FAMILIES)
def test_a_family_repeats_itself_and_compiles_once(name, dtype):
    first, again, other = (families.draw(name, seed, dtype) for seed in (0, 0, 1))
    arrays = [(case.x0, *case.args) for case in (first, again, other)]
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
