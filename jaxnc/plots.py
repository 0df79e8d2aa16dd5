"""Pictures of runs, spectra and benchmarks. They need Matplotlib, which loads on first use.

Each function draws on `ax`, or on a new figure if that is None, and returns the `Axes`. Call it
again with the same `Axes` to compare runs.
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import jaxnc
from jaxnc import _checks
from jaxnc._api.hessian_tools.density import SpectralDensity
from jaxnc._optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "performance_profile", "spectrum"]

_AXIS_LABELS = {
    "step": "Step",
    "cost": "Cost (gradients)",
    "fun": "Loss",
    "grad_norm": "Gradient norm",
}
_CURVATURE_LABEL = "negative curvature"
_CONTOURS, _PATH = "jaxnc-contours", "jaxnc-path"  # Ids by which `path` finds its earlier artists.
_GRID_POINTS = 200
_CONTOUR_LEVELS = 20
_SPECTRUM = "jaxnc-spectrum"
_WIDTHS_IN_SPECTRUM = 100


def convergence(
    result: "jaxnc.Result",
    *,
    x: str = "step",
    y: str = "grad_norm",
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a run's progress, with a triangle at each step that used negative curvature.

    Args:
        result: From one run with `history=True`.
        x: "step" or "cost".
        y: "grad_norm" or "fun". Its scale is logarithmic unless the loss reaches zero or below.
        label: The run's name in the legend.
        ax: Where to draw.
    """
    for name, value, choices in [("x", x, ("step", "cost")), ("y", y, ("grad_norm", "fun"))]:
        if value not in choices:
            raise ValueError(f"`{name}` must be {choices[0]!r} or {choices[1]!r}, not {value!r}.")
    if result.history is None:
        raise ValueError("`result` has no history. Call `minimize` with `history=True`.")
    if np.ndim(result.nit) > 0:
        raise ValueError(
            "`result` is a batch of runs. Pick one with `jax.tree.map(lambda a: a[i], result)`."
        )

    # After a refresh, the history holds only the latest of the run's steps.
    taken = np.asarray(result.history.nit) > 0

    def recorded(field: str) -> np.ndarray:
        return np.asarray(getattr(result.history, field))[taken]

    positions, heights = recorded("nit" if x == "step" else "cost"), recorded(y)
    curved = np.isin(
        recorded("direction"), [jaxnc.Direction.NEGATIVE_CURVATURE, jaxnc.Direction.CURVE]
    )

    ax = _axes(ax)
    (line,) = ax.plot(positions, heights, label=label)
    if curved.any():
        marker: dict[str, Any] = {"marker": "v", "linestyle": "", "markeredgecolor": "black"}
        ax.plot(positions[curved], heights[curved], color=line.get_color(), zorder=3, **marker)
        if _CURVATURE_LABEL not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], color="white", label=_CURVATURE_LABEL, **marker)
    positive = all((np.asarray(drawn.get_ydata()) > 0).all() for drawn in ax.get_lines())
    ax.set_yscale("log" if positive or y == "grad_norm" else "linear")
    ax.set(xlabel=_AXIS_LABELS[x], ylabel=_AXIS_LABELS[y])
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def path(
    fun: Callable[..., ArrayLike],
    points: ArrayLike | Sequence[ArrayLike],
    args: tuple = (),
    *,
    label: str | None = None,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a path over the contours of a loss of two variables. A star marks its end.

    Args:
        fun: The loss, `fun(x, *args)` for `x` of shape (2,).
        points: The iterates in order, of shape (steps, 2). A `callback` can collect `record.x`.
        args: Further arguments of `fun`.
        label: The path's name in the legend.
        limits: `((left, right), (bottom, top))`. The default holds every path on `ax`.
        ax: Where to draw.
    """
    points = np.asarray(points, float)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) == 0:
        raise ValueError(f"`points` must have the shape (steps, 2), not {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError("`points` must be finite. Leave out the iterates that diverged.")

    ax = _axes(ax)
    earlier = [drawn.get_xydata() for drawn in ax.get_lines() if drawn.get_gid() == _PATH]
    # Paths from one start often overlap, so later ones are dashed and let the first show through.
    style: dict[str, Any] = {"ls": "--", "ms": 3.5} if earlier else {"ls": "-", "ms": 5.5}
    (line,) = ax.plot(*points.T, marker="o", label=label, gid=_PATH, **style)
    end: dict[str, Any] = {"marker": "*", "markersize": 15, "markeredgecolor": "black"}
    ax.plot(*points[-1], color=line.get_color(), zorder=3, **end)
    if limits is None:
        limits = _frame(np.concatenate([*earlier, points]))
    _draw_contours(ax, lambda x: fun(x, *args), limits)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="$x_1$", ylabel="$x_2$")
    return _with_legend(ax)


def spectrum(
    density: SpectralDensity,
    *,
    width: float | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the density of the Hessian's eigenvalues, and shade the part from negative ones.

    The scale is logarithmic, so that a single outlying eigenvalue shows beside the bulk. Each node
    is drawn as a Gaussian.

    Args:
        density: From `jaxnc.spectral_density`.
        width: The Gaussians' standard deviation. The default is a hundredth of the nodes' range.
        label: The curve's name in the legend.
        ax: Where to draw.

    Example:
        >>> density = jaxnc.spectral_density(lambda x: jnp.sum(jnp.cos(x)), jnp.arange(50.0))
        >>> print(spectrum(density, label="at the start").get_xlabel())
        Eigenvalue
    """
    if not isinstance(density, SpectralDensity):
        raise TypeError(
            f"`density` must come from `jaxnc.spectral_density`, not be a {type(density).__name__}."
        )
    nodes, weights = np.asarray(density.nodes, float), np.asarray(density.weights, float)
    if nodes.ndim != 1:
        raise ValueError(
            "`density` is a batch. Pick one with `jax.tree.map(lambda a: a[i], density)`."
        )
    if not np.isfinite(nodes).all():
        raise ValueError("`density` is NaN, because the Hessian is not finite at its point.")
    if width is None:
        # Nodes that differ only by rounding are one eigenvalue.
        extent = max(np.ptp(nodes), np.abs(nodes).max() / _WIDTHS_IN_SPECTRUM) or 1.0
        width = extent / _WIDTHS_IN_SPECTRUM
    _checks.number("width", width, 0, strict=True, below=np.inf)

    # The grid covers five widths around each node, in steps of a quarter of one.
    cells = np.unique(np.round(nodes / width))
    grid = width * np.unique(cells[:, None] + np.arange(-20, 21) / 4)
    # `negative_share` leaves out the nodes that are negative only by rounding.
    negative = np.cumsum(weights) - weights / 2 < float(density.negative_share)
    areas = np.stack([weights, weights * negative]) / (width * np.sqrt(2 * np.pi))
    heights, shaded = np.transpose(
        [areas @ np.exp(-(((at - nodes) / width) ** 2) / 2) for at in grid]
    )
    # The axis ends a little below the lowest bump that an end of the spectrum makes.
    shown = grid[heights > 1e-12 * heights.max()]
    ends = [heights[np.abs(grid - end) <= 6 * width].max() for end in (shown[0], shown[-1])]
    floor = min(*ends, heights.max() / 10) / 30

    ax = _axes(ax)
    if any(drawn.get_gid() == _SPECTRUM for drawn in ax.get_lines()):
        floor = min(floor, ax.get_ylim()[0])
    (line,) = ax.plot(grid, heights, label=label, gid=_SPECTRUM)
    ax.fill_between(grid, shaded, color=line.get_color(), alpha=0.25, lw=0)
    top = max(np.max(drawn.get_ydata()) for drawn in ax.get_lines() if drawn.get_gid() == _SPECTRUM)
    ax.set(yscale="log", ylim=(floor, 2 * top), xlabel="Eigenvalue", ylabel="Density")
    return _with_legend(ax)


def performance_profile(
    report: str | os.PathLike[str] | Mapping[str, Any],
    *,
    suite: str | None = None,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot, for each solver, the share of problems that it solves within a factor of the best time.

    This is the performance profile of Dolan and Moré (2002). A problem that a solver failed, did
    not run, or was cut off on by `--quick` never counts for it.

    Args:
        report: The file that `python -m jaxnc benchmark --json` wrote, or its parsed contents.
        suite: One suite's name, such as "cute". The default is every problem in the report.
        solvers: The solvers to compare. The default is all in the report.
        ax: Where to draw.
    """
    contents = report if isinstance(report, Mapping) else json.loads(Path(report).read_text())
    entries = contents.get("problems", ()) if isinstance(contents, Mapping) else ()
    races = [entry["solvers"] for entry in entries if suite in (None, entry["suite"])]
    if not races:
        raise ValueError(
            f"`report` has no timed problems{f' of the suite {suite!r}' if suite else ''}. "
            "Make one with `python -m jaxnc benchmark --json FILE`."
        )
    known = list(dict.fromkeys(name for race in races for name in race))
    names = known if solvers is None else solvers
    if not names or not set(names) <= set(known):
        raise ValueError(f"`solvers` must be a list of names from {known}, not {solvers!r}.")

    seconds = np.array([[_time_to_solve(race.get(name)) for race in races] for name in names])
    with np.errstate(invalid="ignore"):  # inf / inf, where no solver solved a problem.
        ratios = seconds / seconds.min(axis=0)
    right = 2 * ratios[np.isfinite(ratios)].max(initial=1.0)

    ax = _axes(ax)
    for name, own in zip(names, ratios, strict=True):
        factors = np.unique([1.0, *own[np.isfinite(own)], right])
        shares = (own <= factors[:, None]).mean(axis=1)
        ax.step(factors, shares, where="post", label=name, lw=2.5 if name == "jaxnc" else 1.3)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, right), ylim=(0, 1.02))
    ax.set(xlabel="Time, as a multiple of the fastest solver's", ylabel="Share of problems solved")
    ax.legend(loc="lower right", fontsize="small")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plots").subplots(layout="constrained")[1]


def _with_legend(ax: "Axes") -> "Axes":
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    if ordered := sorted(entries, key=lambda entry: entry[1] == _CURVATURE_LABEL):
        ax.legend(*zip(*ordered, strict=True))
    return ax


def _frame(points: np.ndarray) -> tuple[tuple[float, float], tuple[float, float]]:
    """Limits that leave a margin around `points`, even if they lie on a line or coincide."""
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.25 * (high - low).max() or 1.0
    return (low[0] - margin, high[0] + margin), (low[1] - margin, high[1] + margin)


def _draw_contours(ax: "Axes", fun: Callable[[jax.Array], ArrayLike], limits: Sequence) -> None:
    for earlier in [drawn for drawn in ax.collections if drawn.get_gid() == _CONTOURS]:
        earlier.remove()
    grid = np.meshgrid(*(np.linspace(low, high, _GRID_POINTS) for low, high in limits))
    values = np.ma.masked_invalid(jax.vmap(jax.vmap(fun))(jnp.stack(grid, axis=-1)))
    # Levels at quantiles show a narrow valley as well as the steep walls around it.
    shares = np.linspace(0, 1, _CONTOUR_LEVELS + 2)[1:-1] ** 1.5
    levels = np.unique(np.quantile(values.compressed(), shares))
    ax.contour(*grid, values, levels, colors="0.7", linewidths=0.7, linestyles="solid", zorder=1)
    ax.collections[-1].set_gid(_CONTOURS)


def _time_to_solve(record: Mapping[str, Any] | None) -> float:
    return record["seconds"] if record and record["outcome"] == "solved" else np.inf
