import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._method.records import Ending


@pytest.mark.parametrize(
    ("parameters", "value", "advised"),
    [
        (["float64"], "float64", False),
        (["complex128"], "float64", False),
        (["float32"], "float32", True),
        (["float64"], "float32", True),
        (["float64", "float32"], "float64", True),
    ],
)
def test_a_stall_advises_float64_only_where_something_is_coarser(parameters, value, advised):
    solver = jaxnc.Solver(lambda x: sum(jnp.sum(leaf.real**2) for leaf in x).astype(value))
    result = solver.result(solver.init([np.ones(2, dtype) for dtype in parameters]))

    def message(ending):
        return dataclasses.replace(result, _ending=np.asarray(ending)).message

    for ending in (Ending.NO_PROGRESS, Ending.CURVATURE_UNUSABLE):
        assert ("float64" in message(ending)) == advised
        assert ("float64" in message([ending, Ending.PASSED])) == advised
    assert "float64" not in message(Ending.MAX_STEPS)
