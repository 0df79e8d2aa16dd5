"""Values for `preconditioner=`: matrices that the run learns as it goes."""

from jaxnc._krylov.dense import Dense
from jaxnc._krylov.limited_memory import LimitedMemory

__all__ = ["Dense", "LimitedMemory"]
