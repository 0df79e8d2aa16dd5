"""A matrix-free truncated Newton minimiser for JAX that uses negative curvature.

The method is that of Gould, Lucidi, Roma and Toint (2000), doi:10.1080/10556780008805794.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxnc import preconditioners, rules
from jaxnc._api.hessian_tools.covariance import covariance
from jaxnc._api.hessian_tools.density import spectral_density
from jaxnc._api.hessian_tools.eigenpairs import eigenpairs
from jaxnc._api.hessian_tools.leftmost import leftmost_eigenpair
from jaxnc._api.hessian_tools.solve import inverse_hvp
from jaxnc._api.least_squares import least_squares
from jaxnc._api.minimize import minimize
from jaxnc._api.result import Result
from jaxnc._api.solver import Solver
from jaxnc._api.state import State
from jaxnc._method.method import Method
from jaxnc._method.records import Direction, Record, Status
from jaxnc._tracing.squares import sum_of_squares

if TYPE_CHECKING:
    from jaxnc import adapters, checkpoint, data, plots, problems

__all__ = [
    "Direction",
    "Method",
    "Record",
    "Result",
    "Solver",
    "State",
    "Status",
    "adapters",
    "checkpoint",
    "covariance",
    "data",
    "eigenpairs",
    "inverse_hvp",
    "least_squares",
    "leftmost_eigenpair",
    "minimize",
    "plots",
    "preconditioners",
    "problems",
    "rules",
    "spectral_density",
    "sum_of_squares",
]


def __getattr__(name: str) -> ModuleType:
    """Load the modules around the solver on first use."""
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
