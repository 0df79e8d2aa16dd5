"""Options whose arrays would not fit are refused before anything is allocated."""

import jax
import jax.numpy as jnp
import pytest

import jaxnc
from jaxnc.preconditioners import Dense, Hessian, LimitedMemory


def bowl(x):
    return jnp.sum(x**2)


def traced_start(n, **options):
    return jax.eval_shape(jaxnc.Solver(bowl, **options).init, jax.ShapeDtypeStruct((n,), float))


@pytest.mark.parametrize("max_steps", [10**8, 2 * 10**9, 10**30])
def test_a_vast_history_is_refused(max_steps):
    with pytest.raises(ValueError, match=r"history=True needs .* max_steps=.* Lower max_steps"):
        jaxnc.minimize(bowl, jnp.ones(2), history=True, max_steps=max_steps)
    traced_start(2, max_steps=max_steps)


def test_the_longest_history_that_is_allowed_fits_the_limit():
    steps = 41_000_000
    history = traced_start(2, history=True, max_steps=steps)._iterate.history
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(history)) <= 2**31


def test_a_vast_probe_is_refused():
    with pytest.raises(ValueError, match=r"probe_iterations\[1\] must be less than"):
        jaxnc.Method(probe_iterations=(200, 2 * 10**9))


def test_a_vast_memory_is_refused_but_a_usual_one_serves_any_problem():
    with pytest.raises(ValueError, match="memory must be less than"):
        LimitedMemory(10**6)
    with pytest.raises(ValueError, match=r"LimitedMemory\(memory=10000\) needs .* Lower memory"):
        traced_start(10**6, preconditioner=LimitedMemory(10_000))
    traced_start(10**9, preconditioner=LimitedMemory())


@pytest.mark.parametrize("kind", [Dense, Hessian])
def test_a_vast_matrix_is_refused(kind):
    message = rf"preconditioner={kind.__name__}\(\) needs .* raise max_bytes"
    with pytest.raises(ValueError, match=message):
        traced_start(10**5, preconditioner=kind())
    with pytest.raises(ValueError, match=message):
        traced_start(11, preconditioner=kind(max_bytes=800))
    traced_start(10, preconditioner=kind(max_bytes=800))
