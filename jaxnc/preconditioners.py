"""Values for `preconditioner=`: matrices close to inverse(H) that the run builds as it goes."""

from jaxnc._precondition.dense import Dense
from jaxnc._precondition.gauss_newton import GaussNewton
from jaxnc._precondition.hessian import Hessian
from jaxnc._precondition.kronecker import Kronecker
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.sparse import Sparse

__all__ = ["Dense", "GaussNewton", "Hessian", "Kronecker", "LimitedMemory", "Sparse"]
