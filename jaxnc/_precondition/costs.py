"""How long a step takes with each learned M, and how much it gains, as far as a trace can tell."""

from typing import Any, NamedTuple

from jaxnc._linalg import placement
from jaxnc._linalg.space import Space
from jaxnc._precondition import blocks
from jaxnc._precondition.dense import Dense
from jaxnc._precondition.given import Identity
from jaxnc._precondition.kronecker import Kronecker
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.protocol import VALUES_PER_GRADIENT, Preconditioner
from jaxnc._tracing import flops


class Load(NamedTuple):
    matrix_flops: float = 0
    other_flops: float = 0
    entries: float = 0  # read from memory or written to it
    kernels: float = 0


class Device(NamedTuple):
    matrix_flops_per_second: float
    other_flops_per_second: float
    bytes_per_second: float
    seconds_per_kernel: float

    def seconds(self, load: Load, dtype: Any) -> float:
        return (
            load.matrix_flops / self.matrix_flops_per_second
            + load.other_flops / self.other_flops_per_second
            + load.entries * dtype.itemsize / self.bytes_per_second
            + load.kernels * self.seconds_per_kernel
        )


# Only the ratios matter. The accelerator's are round figures for a recent GPU, and not measured.
CPU = Device(30e9, 4e9, 25e9, 2e-6)
ACCELERATOR = Device(20e12, 10e12, 2e12, 5e-6)

# The progress of one gradient, beside L-BFGS's: geometric means over learning losses, rounded.
_PLAIN_GAIN, _DENSE_GAIN = 0.4, 5
_DENSE_HALVING_SIZE = 3000  # a larger matrix takes more steps to learn
_DIAGONAL_GAIN, _GAIN_PER_FULL_SIDE = 1.1, 1.45
_TELLING_SIDE = 8  # a full factor on a shorter side has little to learn
_STEP_KERNELS, _KERNELS_PER_BATCH = 40, 50  # CG takes far fewer for each product
_SHARE_OF_PEAK = 0.5  # that the factors' small products reach
_PASSES_PER_PAIR = 6  # L-BFGS reads its w and y three times in a step
_FACTOR_PASSES = 20  # to gather, weigh and scatter the vectors, and to update each factor


def device(arrays: Any) -> Device:
    return CPU if placement.platform(arrays) == "cpu" else ACCELERATOR


def gradient(jaxpr: Any) -> Load:
    """From the trace of a value."""
    in_matrices = flops.matrix_flops(jaxpr)
    other = max(flops.flops(jaxpr) - in_matrices, 0)
    value = Load(in_matrices, other, flops.traffic(jaxpr), flops.kernels(jaxpr))
    return Load(*(VALUES_PER_GRADIENT * count for count in value))


def seconds(kind: Preconditioner, space: Space, dtype: Any, of_gradient: Load, on: Device) -> float:
    """The time that it takes this kind to gain as much as one step of L-BFGS."""
    load, gain = _load_and_gain(kind, space)
    return (on.seconds(of_gradient, dtype) + on.seconds(load, dtype)) / gain


def _load_and_gain(kind: Preconditioner, space: Space) -> tuple[Load, float]:
    n = space.size
    if isinstance(kind, Identity):
        return Load(), _PLAIN_GAIN
    if isinstance(kind, Dense):  # one product with a vector, and an update of rank two
        load = Load(matrix_flops=6 * n**2, entries=n**2, kernels=_STEP_KERNELS)
        return load, _DENSE_GAIN / (1 + n / _DENSE_HALVING_SIZE)
    assert isinstance(kind, LimitedMemory | Kronecker)
    ring = Load(entries=_PASSES_PER_PAIR * kind.memory * n, kernels=_STEP_KERNELS)
    if isinstance(kind, LimitedMemory):
        return ring, 1
    batches = blocks.batches(space.shapes, kind.max_side)
    factor_entries = sum(batch.factor_entries for batch in batches)
    load = Load(
        matrix_flops=sum(batch.flops for batch in batches) / _SHARE_OF_PEAK,
        entries=ring.entries + _FACTOR_PASSES * (n + factor_entries / 2),
        kernels=ring.kernels + _KERNELS_PER_BATCH * max(len(batches), 0.5),
    )
    full_sides = sum(
        batch.size
        for batch in batches
        for side, full in zip(batch.shape, batch.full, strict=True)
        if full and side >= _TELLING_SIDE
    )
    return load, _DIAGONAL_GAIN + _GAIN_PER_FULL_SIDE * full_sides / n
