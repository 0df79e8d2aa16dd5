import itertools
import signal
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._api import driver


def valley(x):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


# From x[0] = 0.5 on, an evaluation never ends. So only Ctrl-C can, in the middle of a step.
ENDLESS_STEP = """
import os, signal, threading
import jax, jax.numpy as jnp
import jaxnc
from jaxnc._api import driver

def loss(x):
    far = jax.lax.stop_gradient(x[0]) > 0.5
    spun = jax.lax.while_loop(lambda y: far & (y < 2), jnp.sin, 1.0)
    return spun * (10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

def watched(*args, advance=driver.Job.advance, timers=[], **kwargs):
    # Says "ready" once a stretch has outlasted two seconds.
    while timers:
        timers.pop().cancel()
    iterate = advance(*args, **kwargs)
    timers.append(threading.Timer(2, print, ["ready"], {"flush": True}))
    timers[0].start()
    return iterate

driver.Job.advance = watched
driver._STRETCH_SECONDS, driver._FIRST_STRETCH_HALF_COST = 0, 1
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    jaxnc.minimize(loss, jnp.array([-1.2, 1.0]), method="paper")
except KeyboardInterrupt as interrupt:
    result = interrupt.result
    repr(result)
    print(jaxnc.Status(int(result.status)).name, int(result.nit), float(result.fun), flush=True)
os._exit(0)  # the abandoned step is still running
"""


def test_ctrl_c_returns_from_the_middle_of_a_step_with_the_best_result():
    command = [sys.executable, "-c", ENDLESS_STEP]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        try:
            assert process.stdout.readline() == "ready\n"
            process.send_signal(signal.SIGINT)
            status, nit, fun = process.stdout.readline().split()
        finally:
            watchdog.cancel()
            process.kill()
    assert status == "RUNNING"
    assert int(nit) > 1
    assert float(fun) < valley([-1.2, 1.0])


def test_an_interrupted_run_goes_on_as_if_unbroken():
    def press_ctrl_c(record):
        if record.nit == 3:
            raise KeyboardInterrupt

    x0 = jnp.array([-1.2, 1.0])
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxnc.minimize(valley, x0, method="paper", callback=press_ctrl_c)
    assert caught.value.result.nit == 3
    solver = jaxnc.Solver(valley, method="paper", callback=lambda record: None)
    resumed, unbroken = solver.run(caught.value.state), solver.run(solver.init(x0))
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


def test_processes_choose_the_same_stretches_whatever_their_clocks_say(monkeypatch):
    job, _ = jaxnc.Solver(valley)._start(jnp.ones(2), ())

    def pauses(seconds_per_stretch):
        clock = itertools.count(step=seconds_per_stretch)
        monkeypatch.setattr(driver, "time", types.SimpleNamespace(perf_counter=clock.__next__))
        pace = driver._Pace(job)
        return pace.next_pause(pace.next_pause(0))

    assert pauses(0.001) > pauses(10)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert pauses(0.001) == pauses(10)
