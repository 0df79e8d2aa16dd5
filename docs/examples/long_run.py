"""A run that saves as it goes. Kill it at any moment; started again, it carries on.

python docs/examples/long_run.py DIRECTORY
"""

import sys

import jax

import jaxnc

jax.config.update("jax_enable_x64", True)

STEPS_BETWEEN_SAVES = 50

problem = jaxnc.problems.get("GENROSE", n=100)
solver = jaxnc.Solver(problem.fun)


def main(directory: str) -> None:
    state = solver.init(problem.x0, problem.args)
    if jaxnc.checkpoint.exists(directory):
        state = jaxnc.checkpoint.restore(directory, like=state)
        print(f"Resuming at step {solver.result(state).nit}")

    while not state.done:
        for _ in range(STEPS_BETWEEN_SAVES):
            state = solver.step(state, problem.args)  # a done state stays as it is
        jaxnc.checkpoint.save(directory, state)
        print(state, flush=True)
    print(solver.result(state).message)


if __name__ == "__main__":
    main(sys.argv[1])
