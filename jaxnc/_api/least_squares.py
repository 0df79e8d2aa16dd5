"""The front door for curve fits and other sums of squares."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxnc._api.minimize import minimize
from jaxnc._api.result import Result
from jaxnc._tracing.parameters import PyTree
from jaxnc._tracing.squares import sum_of_squares


def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    **keywords: Any,
) -> Result:
    """Minimise ½ Σ |r|² over the residuals r. This is `minimize(sum_of_squares(residual), ...)`.

    Args:
        residual: `residual(x, *args)` returns any pytree of real or complex arrays.
        x0: Any pytree, as for `minimize`.
        args: A tuple. Its arrays and Python floats are traced; its other leaves are static.
        has_aux: `residual` returns `(residuals, aux)`.
        loss: "linear", or one of "soft_l1", "huber", "cauchy" and "arctan", which give outliers
            less weight. They are those of `scipy.optimize.least_squares`.
        f_scale: The size at which a residual begins to count as an outlier.
        **keywords: Those of `minimize`.

    Returns:
        A `Result`. Its `fun` is the loss, which SciPy calls `cost`, and its `jac` is the gradient
        of the loss. Its `cost` is the work done, in gradients.

    Example:
        >>> def residual(p, t, y):
        ...     return p[0] * jnp.exp(-p[1] * t) - y
        >>> t = jnp.linspace(0, 2, 20)
        >>> result = jaxnc.least_squares(residual, [1.0, 1.0], (t, 3 * jnp.exp(-t / 2)))
        >>> print(result.success, f"{result.x[0]:.3f} {result.x[1]:.3f}")
        True 3.000 0.500
    """
    fun = sum_of_squares(residual, has_aux=has_aux, loss=loss, f_scale=f_scale)
    return minimize(fun, x0, args, has_aux=has_aux, **keywords)
