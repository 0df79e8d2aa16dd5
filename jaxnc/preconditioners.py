"""Values for `preconditioner=`: matrices that the run learns as it goes."""

from jaxnc._krylov.learned import Dense, LimitedMemory

__all__ = ["Dense", "LimitedMemory"]
