import dataclasses

import jax
import numpy as np
import pytest

from jaxnc import problems


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("SROSENBR", 7, "even n >= 2, so n=7 is not valid. Try n=6 or n=8"),
        ("GENROSE", 1, "n >= 2, so n=1 is not valid. Try n=2."),
        ("DQRTIC", -3, "Try n=1."),
        ("DIXMAANA", 1000, "Try n=999 or n=1002"),
        ("EIGENALS", 1000, "Try n=992 or n=1056"),
        ("MSQRTBLS", 4, "Try n=9."),
        ("FMINSURF", 10**7, "Try n=9998244 or n=10004569"),
        ("SPMSRTLS", 11, "Try n=10 or n=13"),
        ("pinn", 100, "one size only, so n=100 is not valid. Try n=321."),
        ("wide_network", 10**6, "Try n=998566 or n=1000567"),
    ],
)
def test_an_invalid_size_names_its_valid_neighbours(name, n, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, n)


@pytest.mark.parametrize("n", [1e6, "10", True])
def test_the_size_must_be_an_integer(n):
    with pytest.raises(TypeError, match="`n` must be an integer"):
        problems.get("POWER", n)


@pytest.mark.parametrize("seed", [-1, 0.5, None])
def test_the_seed_must_be_a_non_negative_integer(seed):
    with pytest.raises(ValueError, match="`seed`"):
        problems.get("POWER", seed=seed)


@pytest.mark.parametrize(
    ("name", "message"),
    [("genrose", "mean 'GENROSE'"), ("TRIDIAG", "mean 'TRIDIA'"), ("?", "are BROYDN7D, BRYBND")],
)
def test_an_unknown_name_gets_a_suggestion(name, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name)


def test_an_unknown_suite_lists_the_suites():
    with pytest.raises(ValueError, match=r"`suite` must be one of .*'cute'"):
        problems.names("CUTEst")


def test_a_problem_is_frozen_and_shares_its_function_between_builds():
    problem = problems.get("CURLY10", np.int64(12))
    assert (problem.name, problem.x0.shape) == ("CURLY10", (12,))
    assert problem.fun is problems.get("CURLY10").fun
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.name = "other"


def test_arrays_take_the_default_float_dtype():
    with jax.enable_x64(False):
        problem = problems.get("TRIDIA", 5)
    assert {array.dtype for array in (problem.x0, *problem.args)} == {np.dtype("float32")}


def test_a_problem_of_pytrees_has_one_size():
    assert problems.get("phase_retrieval", 128).bounds is None
    with pytest.raises(ValueError, match="Try n=128"):
        problems.get("phase_retrieval", 64)


def test_only_some_problems_have_a_version_for_an_accelerator():
    assert len(problems.get("burgers_residuals", accelerator=True).args[0]) == 10_000
    with pytest.raises(ValueError, match="Leave `accelerator` out, or choose from softmax"):
        problems.get("TRIDIA", accelerator=True)


def test_no_two_suites_share_a_name():
    suites = ["cute", "small", "learning", "tuning", "untuned", "large", "bounded", "sparse"]
    assert [len(problems.names(suite)) for suite in suites] == [34, 20, 5, 5, 5, 5, 7, 9]
    assert len({name.lower() for suite in suites for name in problems.names(suite)}) == 90
