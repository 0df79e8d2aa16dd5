"""An objective that is known to be a sum of squares."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnc import _checks
from jaxnc._tracing import graph, robust
from jaxnc._tracing.parameters import PyTree

# A trace shows this call by its label, and its operands are the residuals.
MARK = "half_sum_of_squares"
_half_sum_of_squares = graph.marked(MARK, lambda parts: sum(jnp.sum(r * r) for r in parts) / 2)
# A robust loss has a label of its own, and its scale is one more operand.
ROBUST_MARKS = {f"{MARK}:{name}": loss for name, loss in robust.LOSSES.items()}
_robust_sums = {
    label: graph.marked(label, functools.partial(robust.half_sum, loss))
    for label, loss in ROBUST_MARKS.items()
}


@dataclasses.dataclass(frozen=True, eq=False)
class SumOfSquares:
    """`fun(x, *args)` = ½ Σ |r|² over the leaves r of `residual(x, *args)`, or a robust loss."""

    residual: Callable[..., PyTree]
    has_aux: bool = False
    loss: str = "linear"
    f_scale: ArrayLike = 1.0

    def __call__(self, x: PyTree, *args: Any) -> Any:
        output = self.residual(x, *args)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "has_aux=True needs residual to return a pair (residuals, aux). "
                "Return one, or drop has_aux."
            )
        residuals, aux = output if self.has_aux else (output, None)
        parts = _real_parts(residuals)
        if self.loss == "linear":
            value = _half_sum_of_squares(parts)
        else:
            value = _robust_sums[f"{MARK}:{self.loss}"](parts, self.f_scale)
        return (value, aux) if self.has_aux else value


def sum_of_squares(
    residual: Callable[..., PyTree],
    *,
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
) -> SumOfSquares:
    """Return the objective `fun(x, *args)` = ½ Σ |r|², which keeps its residuals in view.

    `minimize`, `Solver` and the Hessian's tools recognise it, and can then use the Jacobian of the
    residuals. So they do in a function that only returns its value. In any other it is an ordinary
    loss.

    Args:
        residual: `residual(x, *args)` returns any pytree of real or complex arrays.
        has_aux: `residual` returns `(residuals, aux)`, and `fun` returns `(value, aux)`.
        loss: "linear", or one of "soft_l1", "huber", "cauchy" and "arctan", which give outliers
            less weight. As in SciPy, the value is then ½ C² Σ ρ(r²/C²). A complex residual counts
            as two real ones.
        f_scale: C, the size at which a residual begins to count as an outlier. It may be traced.

    Example:
        >>> fun = sum_of_squares(lambda x, target: x - target)
        >>> print(fun(jnp.zeros(2), jnp.array([3.0, 4.0])))
        12.5
    """
    _checks.function("residual", residual, "(x, *args) that returns arrays")
    _checks.flag("has_aux", has_aux)
    _checks.one_of("loss", loss, ("linear", *robust.LOSSES))
    _checks.number("f_scale", f_scale, 0, strict=True, below=math.inf)
    if isinstance(residual, SumOfSquares):
        raise TypeError(
            "residual is a sum of squares already. Give it to minimize, or pass its .residual here."
        )
    return SumOfSquares(residual, bool(has_aux), loss, f_scale)


def _real_parts(residuals: PyTree) -> list[Array]:
    """The residuals as real arrays, two for each complex leaf."""
    arrays = []
    for path, leaf in jax.tree.leaves_with_path(residuals):
        is_array = _checks.is_array(leaf)
        if not (
            jnp.issubdtype(leaf.dtype, jnp.number)
            if is_array
            else type(leaf) in (int, float, complex)
        ):
            found = f"an array of {leaf.dtype}" if is_array else f"a {type(leaf).__name__}"
            place = f" at {jax.tree_util.keystr(path)}" if path else ""
            raise TypeError(
                f"residual must return arrays of numbers, but it returned {found}{place}. "
                "If it returns (residuals, aux), pass has_aux=True."
            )
        if jnp.size(leaf):
            arrays.append(jnp.asarray(leaf))
    if not arrays:
        raise ValueError(
            "residual returned no entries, so there is nothing to fit. "
            "Check that it has a return statement, and that the data are not empty."
        )
    if not any(jnp.issubdtype(array.dtype, jnp.inexact) for array in arrays):
        raise TypeError(
            "residual returned only integers, which have no derivative. Compute it in floats."
        )
    parts: list[Array] = []
    for array in arrays:
        # Squares overflow half precision early.
        array = array.astype(jnp.promote_types(array.dtype, jnp.float32))
        parts += [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    return parts
