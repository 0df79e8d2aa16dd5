"""Compiles for H100 cards with XLA's own GPU compiler, on a machine that has none."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84929347584
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


@functools.cache
def _mesh(cards: int) -> Mesh:
    found = topologies.get_topology_desc(
        platform="cuda", target_config=_H100, topology=f"1x1x{cards}"
    )
    return Mesh(found.devices, "cards")


def compiled(program: Callable[..., Any], arguments: Any, cards: int = 1) -> jax.stages.Compiled:
    """Each array's first axis is sharded over the cards. The result can be read, but not run."""
    place = NamedSharding(_mesh(cards), jax.P("cards") if cards > 1 else jax.P())
    types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments
    )
    return jax.jit(program).lower(*types).compile()
