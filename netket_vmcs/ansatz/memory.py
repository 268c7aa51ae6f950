"""How much memory a run may take."""

import os
from pathlib import Path

import jax
import numpy as np
import psutil

RUNTIME_BYTES = 1.0e9
"""Python, NetKet and the compilers."""


def available_bytes() -> float:
    """The memory of the device or the machine, unless VMCS_MEMORY_GB overrides it."""
    if override := os.environ.get("VMCS_MEMORY_GB"):
        return float(override) * 1e9
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    container = Path("/sys/fs/cgroup/memory.max")
    allowed = container.read_text().strip() if container.exists() else ""
    return min(float(allowed) if allowed.isdigit() else np.inf, psutil.virtual_memory().total)


def require_bytes(needed: float, advice: str) -> None:
    if needed > (available := available_bytes()):
        raise TooLargeError(
            f"This problem needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


class TooLargeError(ValueError):
    """The equations would not fit in memory."""
