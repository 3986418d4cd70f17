"""The software and hardware behind a result."""

import contextlib
import importlib.metadata
import os
import platform
from pathlib import Path
from typing import Any

import jax

from jaxcs import __version__


def describe_machine() -> dict[str, Any]:
    """Library versions, the system, the processor and JAX's kind of device."""
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"jaxcs": __version__, **versions, "python": platform.python_version()},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": f"{_processor()}, {os.cpu_count()} cores",
        "device": jax.local_devices()[0].device_kind,
    }


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor()
