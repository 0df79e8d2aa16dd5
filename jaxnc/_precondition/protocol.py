"""What the iteration asks of a preconditioner, and what it offers one."""

from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition.pairs import Lesson
from jaxnc._tracing.objective import Inputs, Objective

# Work is counted in halves of a gradient: 1 for a value, 2 for a gradient, and this for a product.
PRODUCT_HALF_COST = 4
VALUES_PER_GRADIENT = 3  # in arithmetic
# Up to this many parameters, the whole Hessian may stand in for CG in every step.
FEW = 32
# No option may ask for an array larger than this.
LARGEST_BYTES = 2**31


class Site(NamedTuple):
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
    distance: Array  # the objective must not be evaluated further than this from x
    alone: Array  # s will be M's own step, with no CG
    funds: Array  # the half cost that may still be spent; 0 if this turn has no use for M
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


class Model(NamedTuple):
    """A positive definite M ≈ inverse(H) at one site. The caller masks what M returns."""

    state: Any
    apply: LinearMap | None  # None is the identity
    downhill: Vector  # M times the site's `downhill`; where CG's budget is zero, s is |g| times it
    half_cost: Array | int = 0  # of what was evaluated to form M
    step: Vector | None = None  # a better s than that, which only a site that is `alone` needs
    # g'(step − tangent), where the step is the chord of a curve that leads downhill.
    bend: Array | float = 0.0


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

    def _blank(self, x: Vector, space: Space) -> Any:
        """The state before the first step. This is also where too large a problem is refused."""
        return None

    def _patience(self, n: int) -> int | None:
        """The steps along s = −Mg before CG is first tried, or None if M is no model by itself."""
        return None

    def _needs_cg(self, n: int) -> bool:
        """If not, the factorised Hessian stands in for CG, and a step has no inner loop."""
        return True

    def _at(self, state: Any, site: Site) -> Model:
        """M for the step that begins. It may evaluate the problem, within the site's funds."""
        return Model(state, None, site.downhill)

    def _learn(self, state: Any, lesson: Lesson) -> Any:
        """The state after a turn of the loop, whether that moved or not."""
        return state

    def _trace(self, state: Any) -> Array | None:
        """The trace of M, if M comes so close to inverse(H) that it can shorten the probe."""
        return None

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
            f"{name} needs {needed / 2**30:,.2f} GiB of memory for {what}, over the limit of "
            f"{limit / 2**30:,.2f} GiB. {remedy}"
        )
