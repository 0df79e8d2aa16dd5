"""What `preconditioner="auto"` means where the objective's cost cannot be seen."""

from jaxnc._api.solver import PreconditionerOption
from jaxnc._method.method import Method
from jaxnc._precondition.automatic import by_size
from jaxnc._tracing.parameters import Layout


def chosen_by_size(
    asked: PreconditionerOption, method: str | Method, layout: Layout
) -> PreconditionerOption:
    """Resolve `"auto"` from the number of parameters alone. Any other value stays as it is."""
    if not (isinstance(asked, str) and asked == "auto"):
        return asked
    method = method if isinstance(method, Method) else Method.preset(method)
    return by_size(layout.space, layout.dtype) if method.preconditioner == "auto" else None
