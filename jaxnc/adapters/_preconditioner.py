"""What `preconditioner="auto"` means where the objective's cost cannot be seen."""

from jaxnc._api.solver import Preconditioner
from jaxnc._linalg.vectors import Vector
from jaxnc._method.method import Method
from jaxnc._precondition import learned


def chosen_by_size(asked: Preconditioner, method: str | Method, x: Vector) -> Preconditioner:
    """Resolve `"auto"` from the number of parameters alone. Any other value stays as it is."""
    if not (isinstance(asked, str) and asked == "auto"):
        return asked
    method = method if isinstance(method, Method) else Method.preset(method)
    return learned.automatic(x, None) if method.preconditioner == "auto" else None
