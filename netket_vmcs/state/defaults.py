"""How the ansatz is chosen from the problem: its layout, its size and its idle components.

The numbers here come from `comparisons/defaults.py`.
"""

from math import ceil

import numpy as np

from ..operators.windows import nearest_sites
from .components import Layout

SHIFT = 1e-4
IDLE_AMPLITUDE = 0.8
IDLE_RANGE = 1.5
LARGEST_STAR = 13
"""A site with more strong couplings than this has no useful neighbourhood."""

_LONGEST_OFFSET = 3.0
_PATCH_WEIGHT = 0.15
_WEIGHT_TIMES_SITES = 1.6
_COLLECTIVE_WEIGHT_TIMES_SITES = 5.5
_COLLECTIVE_COMPONENTS = 100
_COMFORTABLE_PARAMETERS = 3300


def metric_weight(layout: Layout) -> float:
    """For spins 1/2. Falling like 1/N, it keeps the many long strings from swamping the fit."""
    if layout.collective:
        return min(1 / 3, _COLLECTIVE_WEIGHT_TIMES_SITES / layout.n_sites)
    return min(1 / 3, _WEIGHT_TIMES_SITES / layout.n_sites) if layout.is_whole else _PATCH_WEIGHT


def component_count(layout: Layout, dim: int) -> int:
    """The number of components on each patch."""
    size = layout.patches.shape[1]
    # Each symmetry that fixes a site gives a component one more image there.
    images = len(layout.group) / layout.n_sites
    if layout.collective:
        wanted = float(_COLLECTIVE_COMPONENTS)
    elif layout.is_whole:
        wanted = min(16 * images**-0.3 if images >= 1 else 16 * images**-0.5, 2.5 * size**1.5)
        # With hardly any symmetry, the strings to be fitted outgrow that.
        wanted *= max(1, len(layout.orbits[0]) / 6) ** 1.3
    else:
        wanted = 22 * (size / 5) ** 0.8 / max(images * len(layout.orbits[0]), 1) ** 0.5
    affordable = _COMFORTABLE_PARAMETERS / layout.n_free(dim) / (2 if layout.is_whole else 1)
    return max(4, ceil(min(wanted * dim / 2, affordable)))


def star_size(distances: np.ndarray) -> int:
    """The most sites that one site is strongly coupled to, itself included."""
    return int((distances < 1.3).sum(axis=1).max())


def patch_layout(group: np.ndarray, distances: np.ndarray, size: int) -> Layout:
    """A patch around a site of each orbit, less those that are images of an earlier one."""
    whole = Layout.whole(group)
    if size >= whole.n_sites:
        return whole
    patches: dict[bytes, np.ndarray] = {}
    for site in whole.orbits[0]:
        patch = nearest_sites(distances, site, size)
        patches.setdefault(np.unique(np.sort(group[:, patch]), axis=0)[0].tobytes(), patch)
    return Layout(group, np.array(list(patches.values())))


def layout_by_size(
    group: np.ndarray, distances: np.ndarray, dim: int, n_components: int | None
) -> Layout:
    """Patches on large lattices with short-range couplings, else the paper's ansatz."""
    whole, star = Layout.whole(group), star_size(distances)
    n_sites, n_axes = whole.n_sites, dim**2 - 1
    if n_components is None:
        large = n_sites > (16 if len(whole.orbits[0]) <= 2 else 9) / (dim - 1)
    else:
        large = n_sites > 50 or n_components * (n_sites * n_axes + 1) > _COMFORTABLE_PARAMETERS
    if not large or star > LARGEST_STAR:
        return whole
    few_orbits = dim == 2 and len(whole.orbits[0]) <= 16
    layout = patch_layout(group, distances, max(star, 5 if few_orbits else 3))
    # A given number of components is a budget, which many patches would multiply.
    return whole if n_components is not None and layout.patches.size >= n_sites else layout


def idle_offsets(
    layout: Layout, distances: np.ndarray, n_components: int, dim: int, seed: int
) -> np.ndarray:
    """Where components without weight wait, relative to the mean: (P, K, n, A).

    They point in random directions near one site, so that their weights can start any local
    correlation. In the paper's ansatz the first component is the mean itself.
    """
    n_patches, size = layout.patches.shape
    # With the components as the slowest axis, a larger K leaves the earlier ones as they are.
    offsets = np.random.default_rng(seed).normal(size=(n_components, n_patches, size, dim**2 - 1))
    offsets *= np.sqrt(dim - 1) / np.linalg.norm(offsets, axis=-1, keepdims=True)
    offsets[0] *= not layout.is_whole
    if layout.collective:
        # The mean of N spins fluctuates by 1/√N.
        return np.repeat(offsets[:, :, :1], size, axis=2).swapaxes(0, 1) * (5 / size) ** 0.5
    # Long vectors with small weights reach correlations among more sites than short ones.
    offsets *= min(IDLE_AMPLITUDE / np.sqrt(metric_weight(layout)), _LONGEST_OFFSET)
    if not layout.is_whole:
        reach = distances[layout.patches[:, :1], layout.patches]
    else:
        reach = distances[np.resize(layout.orbits[0], n_components), None]
    envelope = np.exp(-((reach / IDLE_RANGE) ** 2))
    return (offsets * envelope[..., None]).swapaxes(0, 1)
