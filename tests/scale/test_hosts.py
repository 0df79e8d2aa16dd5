import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxnc

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "several_hosts.py"

# Gloo takes its address from the host name. In these namespaces that is loopback, and no other
# interface exists.
UNSHARE = ["unshare", "--net", "--uts"]
SET_UP = "hostname localhost && ip link set lo up"
# Each process reaches a folder of such a name through a link of its own.
TWO_PROCESSES = """
timeout 300 "$0" "$1" 127.0.0.1:29500 2 0 "$2/lr=[0.1]" > "$2/0.out" & first=$!
timeout 300 "$0" "$1" 127.0.0.1:29500 2 1 "$2/lr=[0.1]" > "$2/1.out"; second=$?
wait $first && exit $second
"""


def test_two_processes_with_half_the_data_each_find_the_one_process_answer(tmp_path):
    try:
        subprocess.run([*UNSHARE, "sh", "-c", SET_UP], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs `unshare --net --uts`, `hostname` and `ip` to keep traffic on loopback")
    # A proxy would take the coordinator's traffic off loopback.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    script = f"{SET_UP} || exit\n{TWO_PROCESSES}"
    finished = subprocess.run(
        [*UNSHARE, "sh", "-c", script, sys.executable, EXAMPLE, tmp_path],
        env=environment
        | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_backend_optimization_level=0"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr

    lines = [line for out in tmp_path.glob("*.out") for line in out.read_text().splitlines()]
    answers = [json.loads(line) for line in lines if line.startswith("{")]  # Gloo prints too
    assert answers == [answers[0]] * 4  # each process's unbroken run and resumed run
    assert answers[0]["success"]
    example = runpy.run_path(str(EXAMPLE))
    data = tuple(map(np.concatenate, zip(*map(example["load_rows"], range(2)), strict=True)))
    expected = jaxnc.minimize(example["loss"], np.zeros(3), (data,))
    np.testing.assert_allclose(answers[0]["x"], expected.x, atol=1e-6)
