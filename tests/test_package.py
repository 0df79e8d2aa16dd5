"""Builds the archives, and uses the wheel as someone with no checkout and no extras would."""

import importlib.util
import os
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXTRAS = ["equinox", "matplotlib", "optimistix", "orbax", "sklearn", "threadpoolctl", "tqdm"]

USE = f"""
import runpy, sys

sys.modules.update(dict.fromkeys({EXTRAS}))  # Importing any of these now fails.
import jax.numpy as jnp
import jaxnc

print(jaxnc.__file__)
result = jaxnc.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(3))
assert result.success and result.fun < 1e-6, result

sys.argv[1:] = ["solve", "COSINE"]
runpy.run_module("jaxnc", run_name="__main__")  # What `python -m jaxnc` does.
"""


def python(*arguments, **keywords):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_under(*directories):
    paths = [path.relative_to(ROOT) for name in directories for path in (ROOT / name).rglob("*")]
    return {
        path.as_posix()
        for path in paths
        if (ROOT / path).is_file() and not {"__pycache__", ".ipynb_checkpoints"} & set(path.parts)
    }


# One test, because each worker of pytest-xdist would build a shared fixture again.
def test_the_archives_are_complete_and_the_wheel_runs_on_its_own(tmp_path):
    # `build` makes the wheel from the source archive. With isolation it downloads Hatchling.
    isolation = ["--no-isolation"] if importlib.util.find_spec("hatchling") else []
    python("-m", "build", *isolation, "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (sdist,), (wheel,) = tmp_path.glob("*.tar.gz"), tmp_path.glob("*.whl")

    with tarfile.open(sdist) as archive:
        in_sdist = {name.partition("/")[2] for name in archive.getnames()}
    sources = files_under("jaxnc", "tests", "docs", "notebooks")
    assert {"tests/problems/reference.json", "notebooks/1-first-steps.ipynb"} <= sources
    assert not (sources | {"Makefile", "README.md", "pyproject.toml"}) - in_sdist

    with zipfile.ZipFile(wheel) as archive:
        in_wheel = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert {"jaxnc/py.typed", "jaxnc/_benchmark/paper_tables.csv"} <= in_wheel
    assert in_wheel == files_under("jaxnc")

    target = tmp_path / "installed"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", target, wheel)
    output = python("-c", USE, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)})
    assert Path(output.splitlines()[0]) == target / "jaxnc" / "__init__.py"
    assert "COSINE, n = 1,000" in output and "CONVERGED" in output
