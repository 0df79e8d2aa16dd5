"""`Method` and its presets."""

import dataclasses
from collections.abc import Callable
from typing import Literal

from jax import Array

from jaxnc import _checks
from jaxnc._method import rules

USUAL_PROBE_ITERATIONS = (200, 1000)
_LONGEST_PROBE = 2**27  # the Lanczos matrix then takes 2 GiB


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The parts of the iteration. The defaults are those of the `"adaptive"` preset.

    Swap a part with `dataclasses.replace`:

        method = dataclasses.replace(jaxnc.Method.preset("paper"), tau=0.5)

    Attributes:
        beta: The backtracking factor β, in (0, 1).
        tau: The τ of test (2.1). A larger value favours d.
        mu: The sufficient-decrease constant μ, in (0, ½).
        forcing: `forcing(grad_norm, step)` is CG's tolerance, relative to |g|.
        s_rule: Which of CG's terms s sums: those with `"positive-pivots"`, or `"all-pivots"` with
            the signs of the negative ones reversed.
        d_rule: d is the leftmost `"ritz"` vector, or the direction of CG's first negative
            `"pivot"`.
        negative_curvature: If False, only the probe yields a d.
        choice: `choice(candidates, tau)` says whether to take d. See `jaxnc.rules`.
        curve: `curve(alpha)` gives the weights of s and d. With a curve, a step that has a d
            searches along it, and `choice` is not asked.
        search: The `"paper"` searches backtrack on values alone. The `"tuned"` ones use slopes to
            interpolate, lengthen a short step, and recover from a failed search.
        safeguards: The `"paper"` ones are Condition 1 with its constants, and Lanczos vectors that
            are normalised with care. The `"tuned"` ones test the angle of s, floor CG's tolerance,
            and give CG a budget and an accuracy that grow while the model holds.
        gtol: What `gtol=None` means; None is the scale-aware rule.
        check_curvature: What `check_curvature=None` means.
        preconditioner: What `preconditioner="auto"` means: `"auto"` or None.
        probe_iterations: The least and the greatest cap on the probe's iterations. Between them,
            the cap grows with the work that the problem has taken. With at most half as many
            parameters as the least, the whole Hessian is checked instead. None is (200, 1000), but
            gives more iterations than either to a loss whose products are cheap.
    """

    beta: float = 0.5
    tau: float = 2.0
    mu: float = 1e-3
    forcing: Callable[[Array, Array], Array | float] = rules.superlinear_forcing
    s_rule: Literal["positive-pivots", "all-pivots"] = "positive-pivots"
    d_rule: Literal["ritz", "pivot"] = "pivot"
    negative_curvature: bool = True
    choice: Callable[[rules.Candidates, float], Array | bool | rules.Choice] = rules.compare_models
    curve: Callable[[Array], tuple[Array, Array]] | None = None
    search: Literal["paper", "tuned"] = "tuned"
    safeguards: Literal["paper", "tuned"] = "tuned"
    gtol: float | None = None
    check_curvature: bool = True
    preconditioner: Literal["auto"] | None = "auto"
    probe_iterations: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        _checks.number("beta", self.beta, 0, strict=True, below=1)
        _checks.number("tau", self.tau, 0, strict=True)
        _checks.number("mu", self.mu, 0, strict=True, below=0.5)
        for name in ("beta", "tau", "mu"):
            object.__setattr__(self, name, float(getattr(self, name)))
        _checks.function("forcing", self.forcing, "(grad_norm, step)")
        _checks.one_of("s_rule", self.s_rule, ("positive-pivots", "all-pivots"))
        _checks.one_of("d_rule", self.d_rule, ("ritz", "pivot"))
        _checks.flag("negative_curvature", self.negative_curvature)
        _checks.function("choice", self.choice, "(candidates, tau), such as one of jaxnc.rules")
        if self.curve is not None:
            _checks.function("curve", self.curve, "(alpha), such as one of jaxnc.rules")
        _checks.one_of("search", self.search, ("paper", "tuned"))
        _checks.one_of("safeguards", self.safeguards, ("paper", "tuned"))
        if self.gtol is not None:
            _checks.number("gtol", self.gtol, 0)
        _checks.flag("check_curvature", self.check_curvature)
        if self.preconditioner is not None:
            _checks.one_of("Method.preconditioner", self.preconditioner, ("auto",), "None")
        if self.probe_iterations is None:
            return
        if not (isinstance(self.probe_iterations, tuple) and len(self.probe_iterations) == 2):
            raise TypeError(
                "probe_iterations must be None or a pair (least, greatest), such as (200, 1000)."
            )
        least, greatest = self.probe_iterations
        _checks.integer("probe_iterations[0]", least, 1)
        _checks.integer("probe_iterations[1]", greatest, least)
        _checks.number("probe_iterations[1]", greatest, least, below=_LONGEST_PROBE)

    @staticmethod
    def preset(name: str) -> "Method":
        """`"adaptive"`, `"curvilinear"`, `"paper"` or `"paper-curvilinear"`."""
        _checks.one_of("method", name, PRESETS, "a jaxnc.Method")
        return PRESETS[name]


_PAPER = Method(
    forcing=rules.paper_forcing,
    d_rule="ritz",
    search="paper",
    safeguards="paper",
    gtol=1e-5,
    check_curvature=False,
    preconditioner=None,
)

PRESETS = {
    "adaptive": Method(),
    "curvilinear": Method(curve=rules.more_sorensen),
    "paper": _PAPER,
    "paper-curvilinear": dataclasses.replace(_PAPER, curve=rules.more_sorensen),
}
