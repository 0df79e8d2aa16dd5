import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto

import jaxnc
from jaxnc._api import driver

START = np.linspace(-0.1, 0.2, 8)


def wells(x):
    return jnp.sum((x**2 - 1) ** 2) + jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


def solve(x0=START, **options):
    return jaxnc.minimize(wells, x0, method="paper", **options)


@pytest.fixture
def bars(monkeypatch):
    """Every bar that is opened. Stretches are one step long, so that each step is shown."""
    opened = []

    class Watched(tqdm.auto.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            self.steps = []
            opened.append(self)

        def update(self, n):
            super().update(n)
            self.steps.append(self.n)

    monkeypatch.setattr(tqdm.auto, "tqdm", Watched)
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 0)
    monkeypatch.setattr(driver, "_FIRST_STRETCH_HALF_COST", 1)
    return opened


def assert_shows(bar, nit, fun, grad_norm, used):
    assert bar.disable  # it is closed
    assert bar.n == nit
    assert bar.postfix == f"loss={fun:.6g}, |g|={grad_norm:.2e}, negative curvature={used}"


def shown_fields(result):
    return result.nit, result.fun, result.grad_norm, result.negative_curvature_used


def test_the_bar_follows_the_run_and_compiles_nothing(bars, capsys, caplog):
    quiet = solve()
    assert not bars
    with jax.log_compiles():
        result = solve(progress=True)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(result.x, quiet.x)
    assert result.negative_curvature_used > 0
    (bar,) = bars
    assert_shows(bar, *shown_fields(result))
    assert set(bar.steps) == set(range(result.nit + 1))
    assert f"jaxnc: {result.nit} steps" in capsys.readouterr().err


def test_each_call_of_a_jitted_solve_has_a_bar(bars):
    compiled = jax.jit(lambda x0: solve(x0, progress=True))
    results = [jax.block_until_ready(compiled(x0)) for x0 in (START, 3 * START)]
    for bar, result in zip(bars, results, strict=True):
        assert result.success
        assert set(bar.steps) == set(range(result.nit + 1))
        assert_shows(bar, *shown_fields(result))


def test_a_batch_shares_one_bar_that_shows_the_largest_values(bars):
    results = jax.vmap(lambda x0: solve(x0, progress=True))(np.stack([START, 30 * START]))
    assert results.success.all()
    assert results.nit[0] != results.nit[1]
    (bar,) = bars
    assert_shows(bar, *(field.max() for field in shown_fields(results)))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["python", "jit"])
def test_an_error_closes_the_bar(bars, transform):
    def callback(record):
        if record.nit == 2:
            raise RuntimeError("disk full")

    with pytest.raises(RuntimeError, match="disk full"):
        jax.block_until_ready(
            transform(lambda x: solve(x, progress=True, callback=callback))(START)
        )
    (bar,) = bars
    assert bar.disable


def test_only_a_bar_needs_tqdm_or_the_host(monkeypatch):
    assert jax.make_jaxpr(lambda x0: solve(x0, progress=True))(START).effects
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    assert not jax.make_jaxpr(solve)(START).effects
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(progress=True)


def test_tqdm_disable_silences_the_bar():
    # tqdm reads its variables when it is imported.
    script = "from jaxnc._api.progress_bar import *; Bar().show(Glance(False, 2, 1, 1.0, 1.0, 0))"
    environment = os.environ | {"TQDM_DISABLE": "1"}
    shown = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert "steps" not in shown.stderr
