"""The objective on a sample of the rows, whose size is known only when the program runs.

JAX cannot differentiate a loop of unknown length in reverse. So the loss of one batch is
differentiated, and the value, the gradient and each product are loops over batches.

The rows are cut into as many runs of consecutive rows as a batch has rows, and a batch takes one
row of each run. So a sample covers sorted rows evenly, and no list of all the rows is kept.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._tracing import chunks, walk
from jaxnc._tracing.derivatives import Box
from jaxnc._tracing.objective import Inputs, Objective, Staged
from jaxnc._tracing.staging import CACHE_SIZE, Program

_TAG = "jaxnc:sampled"


@dataclasses.dataclass(frozen=True, eq=False)
class SampledMean:
    """What `mean_loss(..., sampled=True)` returns: the exact mean, with its loss kept in view."""

    mean: Callable[..., Array]
    loss: Callable[..., Array]
    chunk_size: int

    def __call__(self, x: Any, dataset: Any, *args: Any) -> Array:
        return checkpoint_name(self.mean(x, dataset, *args), _TAG)


@functools.lru_cache(maxsize=CACHE_SIZE)
def holds_sampled_mean(program: Program) -> bool:
    names = (eqn for eqn in walk.equations(program.jaxpr) if eqn.primitive.name == "name")
    return any(eqn.params["name"] == _TAG for eqn in names)


@dataclasses.dataclass(frozen=True)
class Batches:
    """A data set as batches. Each takes the same places in every block that a device may hold."""

    objective: Objective  # of one batch, whose places are the last of each program's inputs
    rows: int
    block_rows: int
    places: int

    @property
    def size(self) -> int:
        """The rows in a batch."""
        return self.places * (self.rows // self.block_rows)

    @property
    def count(self) -> int:
        """The whole batches in the data set."""
        return self.block_rows // self.places


def stage_batches(
    fun: SampledMean, args: tuple[Any, ...], hvp: Any, stage: Callable[..., Staged]
) -> tuple[Batches, Inputs] | None:
    """`stage(fun, args, hvp)` traces a function. Under two batches there is nothing to sample."""
    rows = len(jax.tree.leaves(args[0])[0])
    blocks = chunks.count_blocks(args[0], rows, fun.chunk_size)
    places = fun.chunk_size // blocks
    if rows // blocks < 2 * places:
        return None

    def loss(x: Any, dataset: Any, *rest: Any) -> Array:
        return fun.loss(x, chunks.pick(dataset, blocks, rest[-1]), *rest[:-1])

    def product(x: Any, v: Any, dataset: Any, *rest: Any) -> Any:
        return hvp(x, v, chunks.pick(dataset, blocks, rest[-1]), *rest[:-1])

    staged = stage(loss, (*args, np.zeros(places, np.int32)), product if callable(hvp) else hvp)
    return Batches(staged.objective, rows, rows // blocks, places), staged.inputs


class Rows(NamedTuple):
    """A sample: `length` batches of one shuffle, from its batch `first` on. 0 is all the rows."""

    first: Array
    length: Array
    offsets: Array  # where the shuffle begins in each run
    shift: Array  # of all the runs, so that any row may be among those that are left over

    @staticmethod
    def of(batches: Batches, key: Array, shuffle: Array, first: Array, length: Array) -> "Rows":
        # The last word sets these draws apart from those of `vectors.random_normal`.
        words = jnp.concat([key, jnp.stack([shuffle, jnp.ones_like(shuffle)]).astype("uint32")])
        cipher = jax.random.wrap_key_data(words, impl="threefry4x32")
        bits = (jax.random.bits(cipher, (batches.places + 1,), "uint32") >> 1).astype("int32")
        return Rows(first, length, bits[1:] % batches.count, bits[0] % batches.block_rows)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OnSample(Objective):
    """The objective on these rows. It exists only while the loop is traced."""

    batches: Batches
    batch_inputs: Inputs
    rows: Rows | None  # None is all of them

    @staticmethod
    def of(whole: Objective, batches: Batches, inputs: Inputs, rows: Rows | None) -> "OnSample":
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(Objective)}
        return OnSample(**fields, batches=batches, batch_inputs=inputs, rows=rows)

    def value(self, inputs: Inputs, x: Vector) -> tuple[Array, list[Array]]:
        return self._mean(lambda batch: self.batches.objective.value(batch, x), (self._zero(), []))

    def value_and_grad(self, inputs: Inputs, x: Vector) -> tuple[Array, list[Array], Vector]:
        zeros: Any = self._zero(), [], list(map(jnp.zeros_like, x))
        return self._mean(lambda batch: self.batches.objective.value_and_grad(batch, x), zeros)

    def hessian(self, inputs: Inputs, x: Vector, box: Box | None = None) -> LinearMap:
        def product(v: Vector) -> Vector:
            zeros = list(map(jnp.zeros_like, v))
            return self._mean(lambda batch: self.batches.objective.hessian(batch, x, box)(v), zeros)

        return product

    def _zero(self) -> Array:
        return jnp.zeros((), self.fun.jaxpr.outvars[0].aval.dtype)

    def _mean(self, of_batch: Callable[[Inputs], Any], zeros: Any) -> Any:
        """Rows that are left over make a batch with copies of the last row. A batch of nothing but
        that row then takes the copies out again, so the loss is compiled for one shape alone."""
        batches, rows = self.batches, self.rows
        count, places, block_rows = batches.count, batches.places, batches.block_rows
        left_over, within = block_rows % places, jnp.arange(places, dtype="int32")
        whole = jnp.bool_(True) if rows is None else rows.length == 0
        drawn = count if rows is None else rows.length
        # A fixed shuffle within the runs, so that a sample's rows are not neighbours.
        order = jnp.asarray(np.random.default_rng(0).permutation(count), "int32")

        def add(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            index, total = carry
            chosen = jnp.minimum(index * places + within, block_rows - 1)
            if rows is not None:
                random = within * count + order[(rows.first + index + rows.offsets) % count]
                chosen = jnp.where(whole, chosen, (random - rows.shift) % block_rows)
            inputs = Inputs(*(own and [*own[:-1], chosen] for own in self.batch_inputs))
            weight = jnp.where(index > count, left_over - places, places)

            def added(sum_: Array, term: Array) -> Array:
                return sum_ + weight.astype(term.dtype) / places * term

            return index + 1, jax.tree.map(added, total, of_batch(inputs))

        trips = jnp.where(whole, count + 2 * bool(left_over), drawn)
        total = lax.while_loop(lambda carry: carry[0] < trips, add, (jnp.int32(0), zeros))[1]
        taken = jnp.where(whole, block_rows, drawn * places)
        return jax.tree.map(lambda sum_: sum_ * (places / taken.astype(sum_.dtype)), total)
