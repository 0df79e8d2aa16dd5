import os
import subprocess
import sys
from pathlib import Path


def test_on_four_cpu_devices():
    # The number of devices is fixed when JAX starts. Fast machine code is not worth its wait here.
    flags = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
    checks = Path(__file__).with_name("sharded.py")
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", checks],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
