"""Tools for studying the Hessian, one in each file."""

from jaxnc._api.hessian_tools.shared import compiled
from jaxnc._api.hessian_tools.solve import solve_hessian

__all__ = ["compiled", "solve_hessian"]  # for the derivatives of a solution
