"""Estimate the memory that the equations need, before any of it is allocated."""

import os
from collections.abc import Collection
from pathlib import Path

import jax
import numpy as np
import psutil

from ..operators.strings import Sites
from .components import Layout

_RUNTIME_BYTES = 1.0e9


def estimate_bytes(
    layout: Layout, n_components: int, dim: int, supports: Collection[Sites] = ()
) -> float:
    """The peak memory of a run, from the sizes of its largest arrays."""
    if layout.collective:
        return _RUNTIME_BYTES + 8.0 * 8 * (n_components * dim**2) ** 2
    n_patches, size = layout.patches.shape
    columns = size * (dim**2 - 1) + 1
    patch = set(layout.patches[0].tolist())
    touching = [sites for sites in supports if not patch.isdisjoint(sites)]
    window = list(patch.union(*touching))
    reach = np.isin(layout.group[:, window], layout.patches).any(axis=1).sum()
    partners = min(n_patches, len(window))
    images = float(n_components * reach * partners)

    tensor = 3 * (n_patches * n_components * columns) ** 2
    derivatives = 3 * n_components * images * columns
    force = n_components * images * (3 * len(window) + 2 * len(touching))
    products = 5 * images * sum(dim ** (2 * len(sites)) for sites in touching)
    matrices = 3 * sum(dim ** (4 * len(sites)) for sites in touching)
    return _RUNTIME_BYTES + 8.0 * (tensor + n_patches * (derivatives + force + products + matrices))


def available_bytes() -> float:
    """The memory of the device or the machine, unless VMCS_MEMORY_GB overrides it."""
    if override := os.environ.get("VMCS_MEMORY_GB"):
        return float(override) * 1e9
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    container = Path("/sys/fs/cgroup/memory.max")
    allowed = container.read_text().strip() if container.exists() else ""
    return min(float(allowed) if allowed.isdigit() else np.inf, psutil.virtual_memory().total)


def require_memory(
    layout: Layout, n_components: int, dim: int, supports: Collection[Sites] = ()
) -> None:
    needed, available = estimate_bytes(layout, n_components, dim, supports), available_bytes()
    if needed > available:
        n_patches, size = layout.patches.shape
        other = "set a small `patch_size`" if layout.is_whole else "lower `patch_size`"
        raise ValueError(
            f"This problem needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. It has {n_patches} × {n_components} components on {size} "
            f"sites, and {len(layout.group)} symmetries. Lower `n_components`, {other}, or pass "
            "the translations as `symmetries`."
        )
