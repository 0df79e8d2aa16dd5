"""What the iteration asks of a preconditioner, and what it offers one."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition.pairs import Update
from jaxnc._tracing.derivatives import Box
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout

# Work is counted in halves of a gradient: 1 for a value, and these for the others.
GRADIENT_HALF_COST, PRODUCT_HALF_COST = 2, 4
VALUES_PER_GRADIENT = 3  # in arithmetic
# Up to this many parameters, the whole Hessian may stand in for CG in every step.
FEW = 32
# No option may ask for an array larger than this.
LARGEST_BYTES = 2**31


class Subproblem(NamedTuple):
    """The problem at the point from which a step begins."""

    objective: Objective
    inputs: Inputs
    x: Vector
    fun: Array
    grad: Vector  # zero outside the free entries
    grad_norm: Array
    free: Vector | None  # with bounds, whether each entry may move
    box: tuple[Vector, Vector] | None  # the objective must not be evaluated outside it
    radius: Array  # a step should be no longer than this
    max_distance: Array  # the objective must not be evaluated further than this from x
    alone: Array  # s will be M's own step, with no CG
    cost_left: Array  # the half cost that may still be spent; 0 if this step has no use for M
    key: Array  # for `vectors.random_normal`, whose streams from `stream` on are unused
    stream: Array

    @property
    def downhill(self) -> Vector:
        """−g at unit length, at which nothing overflows in CG."""
        return vectors.scale(vectors.ratio(-1, self.grad_norm), self.grad)

    def masked(self, v: Vector) -> Vector:
        return v if self.free is None else vectors.where(self.free, v)

    def hessian(self) -> LinearMap:
        """v -> Hv on the free entries. Each call of this method compiles the objective again."""
        product = self.objective.hessian(self.inputs, self.x, self.box)
        return lambda v: self.masked(product(self.masked(v)))


class Metric(NamedTuple):
    """A positive definite M ≈ inverse(H) at one point. The caller masks what M returns."""

    state: Any
    apply: LinearMap | None  # None is the identity
    downhill: (
        Vector  # M times the problem's `downhill`; where CG's budget is zero, s is |g| times it
    )
    half_cost: Array | int = 0  # of what was evaluated to form M
    step: Vector | None = None  # a better s than that, which is needed only if the step is `alone`
    # g'(step − tangent), where the step is the chord of a curve that leads downhill.
    bend: Array | float = 0.0


class Spectrum(NamedTuple):
    """What is known of the left end of H's spectrum, in the units of x unless it says otherwise."""

    least: Array  # the least eigenvalue is no greater than this
    bound: Array  # and no less than this
    singular: Array  # it is not known to be positive
    norm: Array  # about |H|
    soft: Vector  # a random direction that leans towards the least curvature
    soft_curvature: Array  # soft'H soft
    scaled_least: Array  # about the least eigenvalue of DHD


class Factors(Protocol):
    """The factors of DHD on the free entries, where the diagonal D makes each curvature about 1.

    Vectors are flat arrays of the scaled variables, in which the gradient is Dg.
    """

    @property
    def scaling(self) -> Array:
        """D, with zeros outside the free entries."""

    @property
    def curvatures(self) -> Array:
        """Of each entry of x: 1/D², or 0 if its whole row of H is zero."""

    @property
    def finite(self) -> Array:
        """Whether every product was."""

    def newton_step(self, g: Array) -> Array:
        """s: Newton's step if the matrix is positive definite, and else a damped one."""

    def least_curved(self) -> tuple[Array, Array]:
        """A unit direction and its curvature, which is negative if the matrix is indefinite."""

    def spectrum(self, normal: Array, tolerance: Array, like: Vector) -> Spectrum:
        """A curvature up to `tolerance` counts as zero. `normal` is a standard normal vector."""


class Factorisation(Protocol):
    """A way to get s, d and the check for a saddle from factors of H, in place of CG."""

    def _products(self, n: int) -> int:
        """The Hessian-vector products that `_factorised` takes."""

    def _factorised(self, problem: Subproblem) -> Factors:
        """The factors of H at the problem's point."""


class Preconditioner:
    """The protocol, and by itself the identity. A kind is a frozen dataclass that derives from it.

    Its state is a NamedTuple of arrays, which checkpoints store by the names of its fields. A field
    that is a list is a `Vector`, perhaps with leading axes. No state may hold a NaN.
    """

    _name: ClassVar[str] = "none"  # for `result.preconditioner` and the stamp
    # M's own step has about the right length. Its search starts with all of it, and CG waits.
    _sizes_its_steps: ClassVar[bool] = False

    def _check(self, objective: Objective) -> None:
        """Refuse an objective that this kind cannot serve."""

    def _prepared(
        self, objective: Objective, inputs: Inputs, layout: Layout, x: Vector, box: Box | None
    ) -> "Preconditioner":
        """What the loop is compiled with: this kind, and what it has found out on the host."""
        return self

    def _blank(self, x: Vector, space: Space) -> Any:
        """The state before the first step. This is also where too large a problem is refused."""
        return None

    def _patience(self, n: int) -> int | None:
        """The steps along s = −Mg before CG is first tried, or None if M is no model by itself."""
        return None

    def _factorisation(self, n: int) -> Factorisation | None:
        """What stands in for CG with this many parameters, if anything does."""
        return None

    def _inverse(
        self, objective: Objective, product: LinearMap, x: Vector, free: Vector | None
    ) -> LinearMap | None:
        """A map close to the inverse of `product`, for the derivatives of a solution."""
        return None

    def _at(self, state: Any, problem: Subproblem) -> Metric:
        """M for the step that begins. It may evaluate the problem, within its `cost_left`."""
        return Metric(state, None, problem.downhill)

    def _learn(self, state: Any, update: Update) -> Any:
        """The state after a step, whether that moved or not."""
        return state

    def _restart(self, state: Any, grad: Vector) -> Any:
        """The state when the objective was evaluated anew, with no step. This is its gradient."""
        return state


def check_whole(name: str, x: Vector) -> None:
    if any(any(jax.typeof(leaf).sharding.spec) for leaf in x):
        raise ValueError(
            f"{name} needs each parameter whole, but x is sharded over an explicit mesh. "
            'Replicate x, or use LimitedMemory() or "auto".'
        )


def check_size(name: str, what: str, needed: int, limit: int, remedy: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{name} needs {_in_words(needed)} of memory for {what}, over the limit of "
            f"{_in_words(limit)}. {remedy}"
        )


def _in_words(size: int) -> str:
    return f"{size / 2**30:,.2f} GiB" if size >= 2**27 else f"{size:,} bytes"
