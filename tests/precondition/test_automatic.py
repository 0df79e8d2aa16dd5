import types

import numpy as np
import pytest

from jaxnc._linalg.space import Space
from jaxnc._precondition.automatic import automatic, by_size
from jaxnc._precondition.given import Identity
from jaxnc.preconditioners import Dense, Hessian, LimitedMemory

DOUBLE = np.dtype("float64")


def choice_for(n, flops, sharded=False, may_replace_cg=True):
    space = Space(((n,),), (sharded,))
    objective = types.SimpleNamespace(fun=types.SimpleNamespace(flops=flops), space=space)
    return automatic(space, DOUBLE, objective, may_replace_cg)


@pytest.mark.parametrize(
    ("n", "flops", "choice"),
    [
        (4, 1e9, Hessian()),
        (30, 5e4, Hessian()),
        (30, 5e6, Dense()),
        (1000, 1e4, Identity()),
        (1000, 2e5, Identity()),
        (1000, 5e6, Dense()),
        (20_000, 5e6, LimitedMemory()),
        (5000, 1e12, LimitedMemory()),  # worth its time, but over the memory limit
    ],
)
def test_auto_chooses_from_size_and_cost(n, flops, choice):
    assert choice_for(n, flops) == choice


def test_auto_gathers_no_sharded_leaf_and_keeps_a_changed_cg():
    assert choice_for(4, 1e9, sharded=True) == LimitedMemory()
    assert choice_for(4, 1e9, may_replace_cg=False) == Dense()


@pytest.mark.parametrize(("n", "choice"), [(100, Dense()), (100_000, LimitedMemory())])
def test_with_no_objective_the_size_decides(n, choice):
    assert by_size(Space(((n,),), (False,)), DOUBLE) == choice
