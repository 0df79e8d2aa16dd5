"""The solvers of the benchmark, by name."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import optax

import jaxnc
from jaxnc._benchmark import compiled_solvers, scipy_solvers
from jaxnc._benchmark.timing import Runner
from jaxnc._optional import require
from jaxnc.problems import Problem

OURS = "jaxnc"
NO_PROBE = "jaxnc-no-probe"
DEFAULT_RULE = "jaxnc-default"  # With no `gtol`, as users call it.
REFERENCE = "optax-lbfgs-10"
BOUNDED_REFERENCE = "scipy-l-bfgs-b"

# Whether each variant uses negative curvature, and its preconditioner. None of them has the probe.
ABLATION = {
    NO_PROBE: (True, "auto"),
    "jaxnc-no-curvature": (False, "auto"),
    "jaxnc-no-preconditioner": (True, None),
    "jaxnc-neither": (False, None),
}

OPTAX_MEMORY = {REFERENCE: 10, "optax-lbfgs-50": 50}
_SCIPY_METHOD = {f"scipy-{method.lower()}": method for method in scipy_solvers.METHODS}
_TNC = "scipy-tnc"  # It runs only where there are bounds.
_DENSE_BFGS = "optimistix-bfgs"
_DENSE_BFGS_LARGEST_N = 2000

PEERS = (*OPTAX_MEMORY, *_SCIPY_METHOD, _DENSE_BFGS)
DEFAULT = (OURS, DEFAULT_RULE, NO_PROBE, *PEERS)
ALL = (OURS, DEFAULT_RULE, *ABLATION, *PEERS)


def check_installed(names: Iterable[str]) -> None:
    """Fail now, and not minutes into a run, if a peer's package is missing."""
    for name in names:
        if name in _SCIPY_METHOD:
            require("scipy.optimize", "benchmark")
            require("threadpoolctl", "benchmark")
        elif name == _DENSE_BFGS:
            require("optimistix", "benchmark")


def suits(name: str, problem: Problem) -> bool:
    """Whether the solver is meant for a problem of this kind and size."""
    if problem.bounds is not None:
        return name not in PEERS or name in (BOUNDED_REFERENCE, _TNC)
    if name == _TNC:
        return False
    return name != _DENSE_BFGS or optax.tree.size(problem.x0) <= _DENSE_BFGS_LARGEST_N


def build(name: str, problem: Problem) -> Runner:
    """Compile the named solver for `problem`."""
    if name in _SCIPY_METHOD:
        return scipy_solvers.ScipyRunner(problem, _SCIPY_METHOD[name])
    if name in OPTAX_MEMORY:
        peer = compiled_solvers.optax_lbfgs(problem.fun, OPTAX_MEMORY[name])
        return compiled_solvers.looped(problem, peer)
    if name == _DENSE_BFGS:
        return compiled_solvers.looped(problem, compiled_solvers.optimistix_bfgs(problem.fun))
    return compiled_solvers.ours(problem, **_options(name))


def _options(name: str) -> dict[str, Any]:
    if name == OURS:
        return {}
    if name == DEFAULT_RULE:
        return {"gtol": None}
    negative_curvature, preconditioner = ABLATION[name]
    method = dataclasses.replace(
        jaxnc.Method.preset("adaptive"), negative_curvature=negative_curvature
    )
    return {"method": method, "preconditioner": preconditioner, "check_curvature": False}
