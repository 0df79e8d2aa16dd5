import json
import subprocess
import sys
from pathlib import Path

import pytest

FIRST_USES = {
    "matplotlib": "jaxnc.plots.convergence(result)",
    "scikit-learn": "jaxnc.problems.get('classifier')",
    "optimistix": "jaxnc.adapters.optimistix.Adaptive(1e-6, 1e-6)",
    "tqdm": "jaxnc.minimize(fun, x0, history=True, progress=True)",
    "orbax-checkpoint": "jaxnc.checkpoint.save('state', jaxnc.Solver(fun, history=True).init(x0))",
}

# JAX itself needs SciPy, so that stays.
SCRIPT = """
import json, sys

optional = "diffrax equinox flax matplotlib optimistix orbax sklearn threadpoolctl tqdm"
for name in optional.split():
    sys.modules[name] = None  # its import now fails

import jax, jax.numpy as jnp

before = dict(jax.config.values)
import jaxnc

fun, x0 = lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(2)
result = jaxnc.minimize(fun, x0, history=True)
jaxnc.adapters.optax.adaptive, jaxnc.adapters.scipy.adaptive, jaxnc.data.mean_loss
jaxnc.problems.get("GENROSE", n=10)

errors = {}
for package, use in json.loads(sys.argv[1]).items():
    try:
        eval(use)
    except ImportError as error:
        errors[package] = str(error)
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(json.dumps({"fun": float(result.fun), "changed": changed, "errors": errors}))
"""


@pytest.fixture(scope="module")
def bare_run(tmp_path_factory):
    checkout = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})"
    command = [sys.executable, "-c", checkout + SCRIPT, json.dumps(FIRST_USES)]
    run = subprocess.run(
        command, cwd=tmp_path_factory.mktemp("bare"), capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_the_solver_needs_no_optional_package_and_changes_no_setting(bare_run):
    assert bare_run["fun"] < 1e-6
    assert bare_run["changed"] == []


@pytest.mark.parametrize("package", FIRST_USES)
def test_a_missing_package_is_named_with_its_install_command(bare_run, package):
    assert f"pip install {package}" in bare_run["errors"][package]
