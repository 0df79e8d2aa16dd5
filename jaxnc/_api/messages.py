"""What `Result.message` says: why a run ended, what is open, and what to try."""

from jaxnc._method.records import Doubt, Ending

ENDINGS = {
    Ending.PASSED: "Converged: the point passed the stopping test.",
    Ending.AT_NOISE: "Converged: the point is as good as rounding or other noise allows.",
    Ending.FLAT: (
        "Converged at a flat point: the gradient and the Hessian vanish, and random perturbations "
        "did not lower the loss. If you expected better, start from random values."
    ),
    Ending.WITHIN_FTOL: "Converged: over a long stretch, the loss fell by less than ftol asks.",
    Ending.MAX_STEPS: "Reached max_steps. Raise it, or start again from result.x.",
    Ending.MAX_COST: "Reached max_cost. Raise it, or start again from result.x.",
    Ending.MAX_TIME: "Reached max_time. Raise it, or start again from result.x.",
    Ending.NO_PROGRESS: (
        "Stalled: the loss is no longer falling, but Newton's step promises more than its noise "
        "explains. Check that the loss is smooth here, and that any custom gradient is right. To "
        "accept such a point, pass ftol."
    ),
    Ending.SHORT_OF_GTOL: (
        "Stalled: the loss is no longer falling, but the gradient is still above gtol. Check that "
        "the loss is smooth here and that any custom gradient is right, or try a larger gtol."
    ),
    Ending.LEVELLED_OFF: (
        "Stalled: the loss has levelled off and is no longer falling by 0.1%, and Newton's step "
        "gains less than it promises. result.x may be good enough. To accept such a point, pass "
        "ftol. To go on regardless, pass gtol=0.0 with max_cost or max_steps."
    ),
    Ending.STILL_FALLING: (
        "Stalled: after much work, the loss was still falling, but slowly. To go on, pass gtol=0.0 "
        "with max_cost or max_steps."
    ),
    Ending.CURVATURE_UNUSABLE: (
        "Stalled: the Hessian has negative curvature here, but no step along it lowered the loss. "
        "Check that the loss is smooth and that any custom hvp is right."
    ),
    Ending.AT_EDGE: (
        "Stalled: the loss is no longer falling, and is not finite a little further downhill, so "
        "the gradient has not passed its test. Give the edge of the loss's domain as bounds."
    ),
    Ending.RAN_OUT: (
        "Stalled: the loss is no longer falling, and parameters have run far out, to where they "
        "have all but no effect or cancel. To keep them in range, pass bounds or start elsewhere."
    ),
    Ending.START_NOT_FINITE: (
        "The start, or the loss or its gradient there, is not finite. Start inside the loss's "
        "domain, and check the data for NaN; jax.debug_nans finds the operation."
    ),
    Ending.PRODUCTS_NOT_FINITE: (
        "The gradient is small, but Hessian-vector products are not finite here, so a saddle is "
        'not ruled out. Try hvp="finite-difference", or pass check_curvature=False.'
    ),
    Ending.BOUNDS_CROSSED: (
        "The bounds leave no room: a lower bound is above its upper bound, or one is NaN."
    ),
    Ending.UNBOUNDED: (
        "The loss kept falling, to -inf or over a vast distance, so it seems to have no minimum. "
        "Check its sign, or add a penalty."
    ),
    Ending.STOPPED: "Stopped by the callback. Start again from result.x to go on.",
    Ending.FOREIGN_STATE: (
        "Stopped: the state comes from another method, preconditioner, x0 or release of jaxnc. "
        "Call Solver.result on it outside jit to see which."
    ),
    Ending.RUNNING: "Still running. Call Solver.step or Solver.run to go on.",
}
_NOTHING_FOUND = "No negative curvature was found that lowers the loss."
# What follows the ending of a success.
DOUBTS = {
    Doubt.NONE: f"{_NOTHING_FOUND} The Hessian is positive definite, so the point is certified.",
    Doubt.UNCHECKED: (
        "Curvature was not checked, so this may be a saddle. check_curvature=True would tell."
    ),
    Doubt.SINGULAR: (
        f"{_NOTHING_FOUND} The Hessian is singular here, so the loss does not determine every "
        "parameter to second order, and the point is not certified. A search of the flat "
        "directions found nothing lower. To settle it, fix the redundant parameters, or add bounds "
        "or a penalty."
    ),
    Doubt.CUT_SHORT: (
        f"{_NOTHING_FOUND} But the check was cut short at its cap, so the point is not certified, "
        "and may be a saddle. To let it finish, raise Method.probe_iterations."
    ),
    Doubt.ILL_CONDITIONED: (
        f"{_NOTHING_FOUND} But the check could not tell the least eigenvalue of the Hessian from "
        "zero, so the point is not certified. leftmost_eigenpair or float64 may settle it."
    ),
    Doubt.DEGENERATE: (
        f"{_NOTHING_FOUND} But a bound is degenerate: a parameter rests on it with a zero "
        "multiplier, and a way down into the box is not ruled out, so the point is not certified. "
        "To settle it, start again with that bound moved a little, or fix that parameter."
    ),
}
WITHIN_FTOL = (
    "Some negative curvature is left, so the point is not certified, but following it lowered the "
    "loss by less than ftol too. A smaller ftol goes further."
)
OLDER_CHECK = (
    f"{_NOTHING_FOUND} An earlier release made that check, so the point is not certified. "
    "Solver.refresh and Solver.run check it again."
)
FLOAT64 = "Or try float64."
PATTERN_MISSED = (
    "The pattern of Sparse misses entries of the Hessian here, or the products are too inexact. So "
    "the check proves nothing, and this may be a saddle. Give Sparse(pattern=...) with "
    "those entries."
)
SPARSE = (
    "If each term of the loss involves only a few parameters, as on a mesh, "
    "preconditioner=jaxnc.preconditioners.Sparse() takes few steps and checks exactly."
)
