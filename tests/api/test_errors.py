import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._method import state as loop_state

X0 = jnp.ones(3)


def bowl(x, *args):
    return jnp.sum(x**2)


MISTAKES = [
    ({"fun": 3.0}, TypeError, "fun must be a function"),
    ({"fun": lambda x: (bowl(x), x)}, TypeError, "fun returned a tuple.*has_aux=True"),
    ({"has_aux": True}, TypeError, r"has_aux=True needs fun to return a pair"),
    ({"fun": lambda x: x**2}, ValueError, r"fun must.*shape \(3,\).*jnp.sum"),
    ({"fun": lambda x: None}, TypeError, "fun must return a real scalar.*NoneType"),
    ({"fun": lambda x: bowl(x) * 1j}, TypeError, "fun must.*complex128.*real part"),
    ({"fun": lambda x: jnp.argmax(x)}, TypeError, "fun must.*int64"),
    ({"fun": lambda x: bowl(x).astype("float16")}, TypeError, "fun must.*float16.*float32"),
    ({"x0": {}}, ValueError, "x0 has nothing to optimise"),
    ({"x0": jnp.zeros(0)}, ValueError, "x0 has nothing to optimise"),
    ({"x0": np.arange(3)}, ValueError, "x0 has nothing to optimise.*dtype=float"),
    ({"x0": [True, "a"]}, ValueError, "x0 has nothing to optimise.*Python numbers"),
    ({"x0": jnp.ones(3, "bfloat16")}, TypeError, "x0 holds bfloat16.*float32"),
    ({"x0": [X0, np.ones(3, "float16")]}, TypeError, "x0 holds float16.*float32"),
    ({"args": np.array([[1.0, 2.0, 6.0]])}, TypeError, r"args must be a tuple.*args=\(value,\)"),
    ({"args": [X0]}, TypeError, "args must be a tuple"),
    ({"method": "adaptve"}, ValueError, "method must be one of.*Did you mean 'adaptive'"),
    ({"method": None}, TypeError, "method must be one of.*jaxnc.Method"),
    ({"gtol": -1e-5}, ValueError, "gtol must be at least 0"),
    ({"gtol": float("nan")}, ValueError, "gtol must be at least 0"),
    ({"gtol": "1e-5"}, TypeError, "gtol must be a real number"),
    ({"gtol": X0}, TypeError, "gtol must be a real number"),
    ({"max_steps": -1}, ValueError, "max_steps must be at least 0"),
    ({"max_steps": 1e3}, TypeError, "max_steps must be an integer"),
    ({"max_steps": True}, TypeError, "max_steps must be an integer"),
    ({"max_cost": 0}, ValueError, "max_cost must be at least 1"),
    ({"max_step_norm": 0.0}, ValueError, "max_step_norm must be greater than 0"),
    ({"history": 10}, TypeError, "history must be True or False"),
    ({"check_curvature": "yes"}, TypeError, "check_curvature must be True or False"),
    ({"key": 0}, TypeError, r"key must be one PRNG key.*jax.random.key\(0\)"),
    ({"callback": True}, TypeError, "callback must be a function"),
    ({"hvp": "finite_difference"}, ValueError, "hvp must.*Did you mean 'finite-difference'"),
    ({"hvp": lambda x, v: v[:2]}, ValueError, r"hvp must.*expected shape \(3,\).*\(2,\)"),
    ({"hvp": lambda x, v: (v, v)}, ValueError, "hvp must have the structure"),
    ({"hvp": lambda x, v: v * 1j}, TypeError, "hvp is complex"),
    ({"hvp": lambda v: v}, TypeError, r"hvp must.*\(x, v, \*args\)"),
    ({"hvp": lambda x, v: v, "args": (1.0,)}, TypeError, r"hvp must.*\(x, v, \*args\).*1 entr"),
    ({"fun": lambda x, data: bowl(x)}, TypeError, r"fun must.*\(x, \*args\).*0 entr"),
    ({"preconditioner": lambda v: v}, TypeError, r"preconditioner must.*\(x, v, \*args\)"),
    ({"preconditioner": lambda x, v: v.sum()}, ValueError, r"preconditioner must.*shape \(3,\)"),
    ({"preconditioner": np.eye(3)}, TypeError, r"preconditioner must.*apply\(x, v, \*args\)"),
    ({"preconditioner": jaxnc.preconditioners.Dense}, TypeError, r"write Dense\(\)"),
]


@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_named_before_the_loop_is_built(mistake, error, message, monkeypatch):
    monkeypatch.setattr(loop_state, "blank", lambda *_: pytest.fail("the mistake was missed"))
    with pytest.raises(error, match=message):
        jaxnc.minimize(**{"fun": bowl, "x0": X0, **mistake})


@pytest.mark.parametrize(
    "field",
    [
        {"beta": 1.0},
        {"tau": 0},
        {"mu": 0.5},
        {"forcing": 0.1},
        {"s_rule": "positive"},
        {"d_rule": None},
        {"choice": "paper"},
        {"curve": "goldfarb"},
        {"search": "wolfe"},
        {"gtol": -1},
        {"preconditioner": "dense"},
        {"probe_iterations": (20, 10)},
    ],
    ids=str,
)
def test_a_bad_field_of_a_method_is_named(field):
    with pytest.raises((TypeError, ValueError), match=rf"{next(iter(field))}(\[1\])? must"):
        jaxnc.Method(**field)


def test_an_error_inside_fun_reaches_the_caller_unchanged():
    with pytest.raises(TypeError, match=r"^len\(\) takes exactly one"):
        jaxnc.minimize(lambda x: len(x, x), X0)


def test_a_loss_without_a_gradient_gets_jaxs_explanation():
    def fun(x):
        return jax.lax.while_loop(lambda y: y < 10, lambda y: 2 * y, bowl(x))

    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jaxnc.minimize(fun, X0)
