"""A CPU runs a program of small arrays far faster as one kernel than as one for each operation.

XLA joins only the smallest loops by itself, and marks them with an attribute. Here a whole solve
gets that mark. A marked program fails to compile if it calls a library, so its trace is checked
against what XLA's `small_while_loop_hoisting_pass.cc` and `ynn_support.cc` allow.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

_NEWEST_KNOWN = (0, 12)  # a later JAX may send other operations to a library
_LIBRARY_ENTRIES = 4096  # XLA gives an array of this size to a library
# The time to compile a kernel grows faster than its length, which is counted in scalar operations.
# A loop over many entries is vectorised and unrolled, which makes it longer.
_LONGEST, _LOOP_LENGTH, _UNROLLED_LENGTH, _MANY_ENTRIES = 12_000, 4, 14, 256
# The usual kernels of JAX 0.10 take cubic time to compile a long formula in a few numbers, such as
# a Python loop over data points. There such a program is one kernel, however long it is.
_FEW_ENTRIES = _MANY_ENTRIES if jax.__version_info__ < (0, 11) else 0
_INLINED = ("custom_vmap_call", "jit", "platform_index")  # only their bodies make any code
_PLAIN = frozenset(
    """
    cond custom_jvp_call custom_vjp_call custom_vmap_call jit optimization_barrier platform_index
    remat2 scan while
    abs add add_any and clamp div eq ge gt integer_pow is_finite le lt max min mul ne
    neg not or rem select_n sign square sub xor ceil floor round complex conj imag real
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1
    lgamma log log1p logistic one_minus_square polygamma pow rsqrt sin sinh sqrt tan tanh
    bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy dynamic_slice
    dynamic_update_slice gather iota pad reshape rev slice split squeeze stack stop_gradient tile
    name transpose unstack
    argmax argmin cumsum dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum reduce_window_sum
    random_bits random_wrap shift_right_logical
    """.split()  # noqa: SIM905
)


def fits(jaxpr: Any) -> bool:
    """Whether this trace can be compiled as one kernel, and in good time."""
    if jax.__version_info__[:2] > _NEWEST_KNOWN or not all(map(_is_small, jaxpr.in_avals)):
        return False
    length = widest = 0
    for eqn in _for_cpu(jaxpr):
        if not _is_plain(eqn):
            return False
        if eqn.primitive.name in _INLINED or eqn.params.get("branches_platforms"):
            continue
        entries = max((v.aval.size for v in eqn.outvars), default=1)
        loop = _UNROLLED_LENGTH if entries > _MANY_ENTRIES else _LOOP_LENGTH
        length += loop if entries > 1 else 1
        widest = max(widest, entries)
    return length <= _LONGEST or widest <= _FEW_ENTRIES


def _for_cpu(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        inner = list(core.jaxprs_in_params(eqn.params))
        if ("cpu",) in (platforms := eqn.params.get("branches_platforms") or ()):
            inner = [eqn.params["branches"][platforms.index(("cpu",))]]
        for body in inner:
            yield from _for_cpu(body)


def _is_plain(eqn: Any) -> bool:
    name, types = eqn.primitive.name, [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if name not in _PLAIN or not all(map(_is_small, types)):
        return False
    if name == "jit":  # its shardings may spread it over devices, which no type shows
        shardings = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
        return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    if name == "dot_general":  # a product of two matrices is a library's
        contracted, batched = eqn.params["dimension_numbers"]
        return not batched[0] and len(contracted[0]) == min(t.ndim for t in types[:2]) <= 1
    return True


def _is_small(array: Any) -> bool:
    if not isinstance(array, jax.core.ShapedArray) or not array.sharding.mesh.empty:
        return False
    coarse = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    known = all(isinstance(length, int) for length in array.shape)
    return known and not coarse and 0 < math.prod(array.shape) < _LIBRARY_ENTRIES


def joined(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as one kernel, in which the members of a batch take turns.

    It must not close over a tracer. Batched in the usual way, its arrays would not be small.
    """
    kernel = custom_vmap(_marked(function))

    @kernel.def_vmap
    def in_turn(members: int, batched: Any, *arguments: Any) -> Any:
        loop = functools.partial(_mapped, function, batched)
        # XLA would ignore the empty arguments of an empty batch.
        outputs = (loop if members == 0 else joined(loop))(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return kernel


def _marked(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA aborts on a marked call that ignores an argument. So this returns each one, and the
    barriers keep XLA from dropping that result, or from moving a constant argument inside."""

    @jax.jit
    def call(*arguments: Any) -> Any:
        return lax.optimization_barrier((function(*arguments), arguments))

    def marked(*arguments: Any) -> Any:
        (first, *rest), structure = jax.tree.flatten(call(*lax.optimization_barrier(arguments)))
        # The mark goes to the operation that makes this value.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(jax.tree.unflatten(structure, [first, *rest]))[0]

    return marked


def _mapped(function: Callable[..., Any], batched: Any, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    varies = jax.tree.leaves(batched)

    def member(own: list[Any]) -> Any:
        merged = (mine if v else one for mine, one, v in zip(own, leaves, varies, strict=True))
        return function(*jax.tree.unflatten(structure, merged))

    return lax.map(member, [leaf if v else None for leaf, v in zip(leaves, varies, strict=True)])
