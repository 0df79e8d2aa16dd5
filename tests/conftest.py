import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Tracing makes many objects, and at the default threshold the collector runs all the time.
gc.set_threshold(100_000)

# These files compile many whole solves, so only `make test-all` runs them.
SLOW = {
    "adapters": "optax optimistix",
    "api": "bounds covariance eigenpairs implicit interrupt memory not_finite practical_stops"
    " progress robust sparse_errors spectral_density stale_rules transformations",
    "benchmark": "batch bounded_race burgers demo first_call sampled scaling sparse",
    "method": "box check endings families hard_cases invariants paper reported_cases sampling"
    " stopping",
    "precondition": "gauss_newton learned sparse",
    "scale": "accelerator_forms accelerators hosts large_data sharded_hessian_tools sharding tf32",
    "storage": "formats",
    "tests": "docs package",
    "tracing": "compilation hvp many_leaves parameters",
}


def pytest_itemcollected(item):
    if item.path.stem.removeprefix("test_") in SLOW.get(item.path.parent.name, "").split():
        item.add_marker("slow")


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="compile without optimising")


def pytest_configure(config):
    if config.getoption("--quick-compile"):
        flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        if jax.__version_info__ < (0, 11):  # later versions have only the slower emitters
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"


@pytest.fixture
def nnx():
    """Flax imports private parts of JAX, so it may not work with the newest one."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
