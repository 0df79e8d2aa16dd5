"""A sparse Hessian, from a few products and factorised as a band with a border."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc import _checks
from jaxnc._checks import is_traced
from jaxnc._linalg import ordering, vectors
from jaxnc._linalg.ordering import Structure
from jaxnc._linalg.pattern import Pattern, digest
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition import marquardt, sparse_factors, sparse_gram
from jaxnc._precondition.marquardt import Damping
from jaxnc._precondition.pairs import Update
from jaxnc._precondition.protocol import (
    LARGEST_BYTES,
    PRODUCT_HALF_COST,
    Metric,
    Preconditioner,
    Subproblem,
    check_size,
    check_whole,
)
from jaxnc._precondition.sparse_factors import SparseFactors, fixed_normal
from jaxnc._tracing.derivatives import Box
from jaxnc._tracing.jacobian import residuals_of
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout
from jaxnc._tracing.sparsity import Detector, undetectable

_CACHE_SIZE = 8  # an analysis holds several numbers for each entry of H
_CLEAR_MISFIT = 1e-3  # as a share of the row; a run finds a smaller one, and gives no certificate


class _State(NamedTuple):
    damping: Damping  # used only for a sum of squares


@dataclasses.dataclass(frozen=True)
class Sparse(Preconditioner):
    """The Hessian itself, where it is sparse, as on a chain, a mesh or a graph.

    Each step takes a few products and Cholesky's factor of a band. So s, d and an exact certificate
    are read from the factor, however ill-conditioned H is. A sum of squares takes damped
    Gauss-Newton steps from a factor of J'J, and H serves for the check.

    Attributes:
        pattern: Where H may have entries, in the order of `ravel_pytree(x0)`: a SciPy sparse matrix
            or a `BCOO`. One triangle is enough. None detects it.
        max_bytes: A larger factor is refused with an error. A run needs two to four times as much.
    """

    pattern: Any = None
    max_bytes: int = LARGEST_BYTES

    _name = "sparse"

    def __post_init__(self) -> None:
        _checks.integer("max_bytes", self.max_bytes, 1)
        if not isinstance(self.pattern, Pattern | None):
            object.__setattr__(self, "pattern", _copied(self.pattern))

    def _blank(self, x: Vector, space: Space) -> _State:
        check_whole("preconditioner=Sparse()", x)
        # More damping would hold back the slow modes of a chain or a graph for many steps. With
        # less, the rounding of a large gradient would move a mesh that is not pinned.
        weight = float(jnp.finfo(x[0].dtype).eps) ** 0.75
        return _State(Damping.first(weight, space.size, x[0].dtype))

    def _patience(self, n: int) -> int:
        """For a fresh state. The prepared kind tells whether there are such steps."""
        return marquardt.PATIENCE

    def _prepared(
        self, objective: Objective, inputs: Inputs, layout: Layout, x: Vector, box: Box | None
    ) -> "Analysed":
        kind, residuals = self._analysis(objective, inputs, layout, x, box), residuals_of(objective)
        if residuals is None or not residuals.has_products:
            return kind
        return AnalysedSquares(kind.pattern, kind.structure)

    def _analysis(
        self, objective: Objective, inputs: Inputs, layout: Layout, x: Vector, box: Box | None
    ) -> "Analysed":
        """The pattern is checked at x, whether it was given or detected."""
        if detected := self.pattern is None:
            pattern = Detector.of(objective, inputs, x).pattern(inputs)
        else:
            pattern = _for_vector(self.pattern, layout)
        kind = _analysed(pattern, layout.dtype, self.max_bytes)
        if is_traced((inputs, x, box, jax.device_put(0))):
            return kind
        whole_numbers = [a for a in jax.tree.leaves(inputs) if jnp.issubdtype(a.dtype, jnp.integer)]
        if not (passed := _slot((objective, kind, () if detected else digest(*whole_numbers)))):
            _refuse_missing(kind.structure, objective, inputs, x, box, detected)
            passed.append(True)
        return kind


@dataclasses.dataclass(frozen=True)
class Analysed(Preconditioner):
    """`Sparse` for one pattern. The structure is a constant of the compiled loop."""

    pattern: Pattern
    structure: Structure = dataclasses.field(compare=False)

    _name = Sparse._name

    def _factorisation(self, n: int) -> "Analysed":
        return self

    def _products(self, n: int) -> int:
        return self.structure.products + 1

    def _factorised(self, problem: Subproblem) -> SparseFactors:
        normal = vectors.random_normal(problem.key, problem.stream + 1, problem.x)
        return sparse_factors.factorised(
            self.structure, problem.objective, problem.hessian(), normal, problem.free
        )

    def _inverse(
        self, objective: Objective, product: LinearMap, x: Vector, free: Vector | None
    ) -> LinearMap:
        # With a small shift, rounding errors along H's null space would keep the solve from ending.
        shift = objective.eps**0.25
        found = sparse_factors.factorised(
            self.structure, objective, product, fixed_normal(x), free, shift
        )
        d = found.scaling
        return lambda v: vectors.unravel(-d * found.newton_step(d * vectors.ravel(v)), v)


@dataclasses.dataclass(frozen=True)
class AnalysedSquares(Analysed):
    """For a sum of squares. The descent factorises J'J, which has the pattern of H."""

    _sizes_its_steps = True

    def _patience(self, n: int) -> int:
        return marquardt.PATIENCE

    def _at(self, state: _State, problem: Subproblem) -> Metric:
        residuals = residuals_of(problem.objective)
        assert residuals is not None

        def gram() -> marquardt.Gram:
            product = residuals.gram_product(problem.inputs.fun, problem.x)
            return sparse_gram.measured(self.structure, product, problem.x, problem.free)

        half_cost = PRODUCT_HALF_COST * self.structure.products
        model = marquardt.Model(residuals, gram, half_cost, marquardt.LOOKS[1], None)
        metric = marquardt.metric(state.damping, problem, model, problem.alone)
        return metric._replace(state=_State(metric.state))

    def _learn(self, state: _State, update: Update) -> _State:
        return _State(marquardt.learned(state.damping, update, update.eps))


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _slot(question: Hashable) -> list[Any]:
    """Room for the answer."""
    return []


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _analysed(pattern: Pattern, dtype: Any, max_bytes: int) -> Analysed:
    order = ordering.ordered(pattern)
    check_size(
        "preconditioner=Sparse()",
        f"the factor of {pattern.size:,} parameters, with a bandwidth of {order.bandwidth:,} and "
        f"a border of {len(order.border):,}",
        order.factor_size * dtype.itemsize,
        max_bytes,
        'Raise max_bytes, or use "auto" or a preconditioner of your own.',
    )
    return Analysed(pattern, ordering.structure_of(pattern, order))


def _copied(matrix: Any) -> Pattern:
    """Every entry that the matrix stores, be it zero. Its owner may go on to change it."""
    import scipy.sparse
    from jax.experimental.sparse import BCOO

    if not (scipy.sparse.issparse(matrix) or isinstance(matrix, BCOO)):
        raise TypeError(
            f"pattern must be a SciPy sparse matrix, a BCOO or None, but it is a "
            f"{type(matrix).__name__}. For a dense array, pass scipy.sparse.coo_array(pattern)."
        )
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"pattern must be square, but it has shape {matrix.shape}.")
    size = matrix.shape[0]
    if not isinstance(matrix, BCOO):
        entries = matrix.tocoo()
        return Pattern(entries.row, entries.col, size)
    if is_traced(matrix.indices):
        raise TypeError("pattern must not be traced. Make it outside jit and vmap.")
    with jax.ensure_compile_time_eval():
        plain = BCOO((jnp.ones(matrix.data.shape), matrix.indices), shape=matrix.shape)
        indices = np.asarray(plain.update_layout(n_batch=0, n_dense=0).indices)
    rows, columns = indices[(indices < size).all(axis=1)].T  # the others are padding
    return Pattern(rows, columns, size)


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _for_vector(pattern: Pattern, layout: Layout) -> Pattern:
    """The vector leaves out what is not optimised, and has two entries for a complex one."""
    arrays, start, parts = zip(layout.shapes, layout.dtypes, strict=True), 0, []
    for static in layout.skeleton.leaves:
        if static is not None:
            start += np.size(static.get()) if np.isscalar(static.get()) else 0
            continue
        shape, dtype = next(arrays)
        copies = jnp.issubdtype(dtype, jnp.inexact) + jnp.issubdtype(dtype, jnp.complexfloating)
        parts += [np.arange(start, start + math.prod(shape))] * copies
        start += math.prod(shape)
    if pattern.size != start:
        raise ValueError(
            f"pattern must have a row for each of the {start:,} entries of ravel_pytree(x0), but "
            f"it has {pattern.size:,}."
        )
    return pattern.at(np.concatenate(parts))


def _refuse_missing(
    structure: Structure,
    objective: Objective,
    inputs: Inputs,
    x: Vector,
    box: Box | None,
    detected: bool,
) -> None:
    """A difference of gradients is too rough to be refused for its misfit."""

    def misfits(inputs: Inputs, x: Vector, box: Box | None) -> Array:
        product = objective.hessian(inputs, _inside(x, box), box)
        _, sums, misfit = sparse_factors.measured(structure, product, fixed_normal(x), exact=True)
        return misfit > _CLEAR_MISFIT * sums + objective.eps**0.5 * jnp.max(sums)

    if objective.hvp_name == "finite-difference":
        return
    rows = np.flatnonzero(np.asarray(jax.jit(misfits)(inputs, x, box))[structure.places])
    if len(rows) and detected:
        raise undetectable(
            f"the products at x0 have entries in {len(rows):,} rows that the gradient's program "
            "does not show, as when hvp or a custom derivative rule disagrees with it"
        )
    if len(rows):
        raise ValueError(
            f"pattern misses entries of the Hessian at x0, in {len(rows):,} rows, of which the "
            f"first is row {rows[0]:,}. It must be in the order of ravel_pytree(x0). Add the "
            "entries, or let Sparse() detect them."
        )


def _inside(x: Vector, box: Box | None) -> Vector:
    return x if box is None else list(map(jnp.clip, x, *box))
