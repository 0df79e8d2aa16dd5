"""Values for `preconditioner=`: matrices that the run learns as it goes."""

from jaxnc._precondition.dense import Dense
from jaxnc._precondition.limited_memory import LimitedMemory

__all__ = ["Dense", "LimitedMemory"]
