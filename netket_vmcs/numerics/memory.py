"""How much memory a run may take."""

import os
from pathlib import Path

import numpy as np
import psutil

from .devices import own_device

RUNTIME_BYTES = 1.0e9
"""Python, NetKet and the compilers take about this much memory before a run allocates any."""


def host_bytes() -> float:
    """Return the memory of the machine or its control group, unless VMCS_MEMORY_GB overrides it.

    This is the limit for whatever NumPy, SciPy and Numba hold, also on a machine with a GPU.
    """
    if override := os.environ.get("VMCS_MEMORY_GB"):
        return float(override) * 1e9
    return min(cgroup_limit(Path("/")), psutil.virtual_memory().total)


def device_bytes() -> float:
    """Return the memory for JAX's arrays: an accelerator's, or else the `host_bytes`."""
    if os.environ.get("VMCS_MEMORY_GB"):
        return host_bytes()
    limit = (own_device().memory_stats() or {}).get("bytes_limit")
    return float(limit) if limit else host_bytes()


def cgroup_limit(root: Path) -> float:
    """Return the tightest memory limit of this process's cgroup (v1 or v2) and its ancestors."""
    limits = [np.inf]
    for line in ["0::/", "0:memory:/", *_read(root / "proc/self/cgroup").splitlines()]:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            top = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            path = Path(group.lstrip("/"))
            texts = (_read(top / folder / name).strip() for folder in (path, *path.parents))
            limits += [float(text) for text in texts if text.isdigit()]
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def fits_in_memory(n_bytes: float) -> bool:
    """Tell whether arrays of `n_bytes` fit on the host, beside the runtime."""
    return RUNTIME_BYTES + n_bytes <= host_bytes()


def require_bytes(needed: float, advice: str, on_device: bool = False) -> None:
    """Raise a TooLargeError that ends with `advice` if `needed` bytes exceed the memory.

    That is the memory of the host, unless the arrays are `on_device`.
    """
    available = device_bytes() if on_device else host_bytes()
    if needed > available:
        raise TooLargeError(
            f"This problem needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


class TooLargeError(ValueError):
    """The equations would not fit in memory."""
