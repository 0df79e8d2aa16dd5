"""One fit on several processes, each of which holds only its own rows of the data.

Start each process with its own rank. This pair runs on the CPU of one machine:

    python docs/examples/several_hosts.py 127.0.0.1:29500 2 0 DIRECTORY &
    python docs/examples/several_hosts.py 127.0.0.1:29500 2 1 DIRECTORY

On a cluster that JAX knows, `jax.distributed.initialize()` needs no arguments.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxnc

jax.config.update("jax_enable_x64", True)


def load_rows(rank: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(rank)
    inputs = random.normal(size=(500, 3))
    return inputs, np.tanh(inputs @ [1.0, -2.0, 0.5]) + 0.1 * random.normal(size=500)


def loss(weights: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    inputs, targets = data
    return jnp.mean((jnp.tanh(inputs @ weights) - targets) ** 2)


def main(coordinator: str, processes: int, rank: int, directory: str) -> None:
    jax.distributed.initialize(
        coordinator,
        processes,
        rank,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )
    by_rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    data = jax.make_array_from_process_local_data(by_rows, load_rows(rank))

    # Every process makes the same calls, and gets the same answer.
    result = jaxnc.minimize(loss, jnp.zeros(3), (data,), progress=True)
    print(json.dumps({"success": bool(result.success), "x": result.x.tolist()}))

    # That holds for checkpoints too, in a directory that all of them can reach.
    solver = jaxnc.Solver(loss)
    state = solver.init(jnp.zeros(3), (data,))
    jaxnc.checkpoint.save(directory, solver.step(state, (data,)))
    result = solver.result(solver.run(jaxnc.checkpoint.restore(directory, state), (data,)))
    print(json.dumps({"success": bool(result.success), "x": result.x.tolist()}))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
