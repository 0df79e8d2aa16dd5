"""The hardware and software that a measurement was made on."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax


def describe() -> dict[str, Any]:
    """The device that JAX runs on, the host's processor, and the versions that affect timings."""
    device = jax.devices()[0]
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "processor": _processor(),
        "cores": len(usable) if usable else os.cpu_count(),
        "python": platform.python_version(),
        "versions": {name: _version(name) for name in ("jax", "optax", "optimistix", "scipy")},
    }


def headline() -> str:
    """One line that names the machine, for the top of a command's output."""
    facts = describe()
    return (
        f"Device: {facts['device']}. Host: {facts['processor']}, {facts['cores']} cores. "
        f"Python {facts['python']}, JAX {facts['versions']['jax']}."
    )


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")  # On Linux, `platform` gives the architecture only.
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
