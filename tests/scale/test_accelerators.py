"""What a machine without an accelerator can show of one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxnc
from jaxnc._linalg import blocks, vectors
from jaxnc.preconditioners import Dense, Kronecker, LimitedMemory, Sparse

TF32, BFLOAT16 = 2.0**-11, 2.0**-8  # the unit roundoff of each


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preconditioner": None},
        {"preconditioner": LimitedMemory()},
        {"preconditioner": Dense()},
        {"preconditioner": Kronecker()},
        {"preconditioner": Sparse(scipy.sparse.coo_array(np.eye(17)[:, :1] * np.ones(17)))},
        {"preconditioner": lambda x, v: jax.tree.map(lambda leaf: leaf / 2, v)},
        {"method": "paper", "history": True},
    ],
    ids=["default", "none", "limited-memory", "dense", "kronecker", "sparse", "user", "paper"],
)
def test_a_solve_exports_with_no_host_callback_and_full_precision(options):
    def wells(x):  # it has no matrix product, so each one in the program is the solver's
        return sum(jnp.sum((leaf**2 - 1) ** 2) for leaf in x)

    solve = jax.jit(lambda x0: jaxnc.minimize(wells, x0, **options).x)
    exported = jax.export.export(solve, platforms=("cuda", "tpu"))(
        (jnp.zeros(5), jnp.zeros((3, 4)))
    )
    text = exported.mlir_module()
    assert not exported.ordered_effects + exported.unordered_effects
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)", text)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    if isinstance(options.get("preconditioner"), LimitedMemory | Dense | Kronecker | Sparse):
        assert products


@pytest.mark.parametrize("product", [vectors.contract, blocks.times], ids=["contract", "times"])
def test_a_cpu_is_not_asked_for_the_precision_that_slows_it(product):
    with jax.default_matmul_precision("highest"):
        export = jax.export.export(jax.jit(product), platforms=("cpu",))
        text = export(jnp.eye(3), jnp.ones(3)).mlir_module()
    assert "dot_general" in text and "HIGHEST" not in text


def rounded(array, unit):
    """The array as a low-precision matrix unit sees it: each entry is off by up to `unit`."""
    return jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=int(-np.log2(unit)) - 1)


def coarse_matmul(unit):
    """A product that rounds its operands, as do the products in all of its derivatives."""

    @jax.custom_vjp
    def matmul(a, b):
        return rounded(a, unit) @ rounded(b, unit)

    def backward(operands, g):
        a, b = operands
        return matmul(g, b.T), matmul(a.T, g)

    matmul.defvjp(lambda a, b: (matmul(a, b), (a, b)), backward)
    return matmul


def with_noise(fun, unit):
    """`fun` with an exact value, and derivatives whose entries have a relative noise of `unit`."""

    def noisy(v):
        seed = jnp.sum(jax.lax.bitcast_convert_type(v, jnp.uint32), dtype=jnp.uint32)
        return v * (1 + unit * jax.random.normal(jax.random.key(seed), v.shape))

    @jax.custom_vjp
    def value(x, *args):
        return fun(x, *args)

    def backward(inputs, g):
        return g * noisy(jax.grad(fun)(*inputs)), *[None] * len(inputs[1:])

    def hvp(x, v, *args):
        return noisy(jax.jvp(lambda x: jax.grad(fun)(x, *args), (x,), (v,))[1])

    value.defvjp(lambda *inputs: (fun(*inputs), inputs), backward)
    return value, hvp


def factorisation(u, target, matmul=jnp.matmul):
    return jnp.sum((matmul(u, u.T) - target) ** 2) / 4


@pytest.mark.parametrize("unit", [TF32, BFLOAT16], ids=["tf32", "bfloat16"])
@pytest.mark.parametrize("kind", ["noise", "rounding"])
def test_coarse_products_neither_hide_a_saddle_nor_prolong_a_run(kind, unit):
    fun, hvp = with_noise(factorisation, unit)
    if kind == "rounding":
        matmul = coarse_matmul(unit)
        fun, hvp = (lambda u, target: factorisation(u, target, matmul)), "auto"
    # Every critical point that misses one of the three largest eigenvalues is a saddle. The
    # minimisers are not isolated, so noise gives the Hessian there false negative eigenvalues.
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    eigenvalues = np.array([4, 2, 1, 0.5, *np.linspace(0.1, 0, 16)])
    target = jnp.asarray(basis * eigenvalues @ basis.T)
    least = np.sum(eigenvalues[3:] ** 2) / 4
    factors = basis * np.sqrt(eigenvalues)
    starts = {"origin": 0 * factors[:, :3], "saddle": factors[:, [0, 1, 3]], "best": factors[:, :3]}
    for name, start in starts.items():
        result = jaxnc.minimize(fun, jnp.asarray(start), (target,), hvp=hvp)
        assert result.success or (unit == BFLOAT16 and result.status == jaxnc.Status.STALLED), name
        assert result.cost < 3000, name
        # The nearest saddle lies higher by 0.19.
        assert factorisation(result.x, target) - least < unit, name


def test_a_run_that_starts_at_the_minimum_stays_and_mostly_succeeds_with_coarse_products():
    matmul, rng = coarse_matmul(TF32), np.random.default_rng(1)
    eigenvalues = np.array([4, 2, 1, 0.5, *np.linspace(0.1, 0, 16)])
    statuses = []
    for _ in range(30):
        basis = np.linalg.qr(rng.normal(size=(20, 20)))[0]
        best, target = (basis * np.sqrt(eigenvalues))[:, :3], basis * eigenvalues @ basis.T
        result = jaxnc.minimize(factorisation, best, (target, matmul))
        assert factorisation(result.x, target) < (1 + TF32) * factorisation(best, target)
        statuses.append(int(result.status))
    # Now and then, the noise that a run has measured is too small to explain its decrement.
    assert set(statuses) <= {jaxnc.Status.CONVERGED, jaxnc.Status.STALLED}
    assert statuses.count(jaxnc.Status.CONVERGED) >= 26
