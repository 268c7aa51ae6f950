"""Fit a state's layout to a model, without changing its density matrix."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..operators.models import Model
from . import defaults
from .components import Components, Layout
from .metric import MetricName


def choose_layout(
    model: Model,
    group: np.ndarray,
    occupied: np.ndarray,
    n_components: int | None = None,
    patch_size: Any = "auto",
) -> Layout:
    """The layout for a state whose components with weight have the vectors `occupied` (K, N, A)."""
    whole, dim = Layout.whole(group), model.hilbert.shape[0]
    one_of_each = occupied[:, whole.orbits[0][whole.orbits[1]]]
    is_product = len(occupied) == 1 and np.abs(occupied - one_of_each).max() < 1e-9
    if isinstance(patch_size, int):
        patched = defaults.patch_layout(group, model.distances, patch_size)
        return patched if is_product else whole
    if np.ptp(occupied, axis=1).max() < 1e-10 and model.is_collective:
        return replace(whole, collective=True)
    if patch_size is None or not is_product or n_components == 1:
        return whole
    return defaults.layout_by_size(group, model.distances, dim, n_components)


def arrange(
    components: Components,
    n_idle: int,
    model: Model,
    metric: MetricName,
    seed: int,
    n_components: int | None,
    patch_size: Any,
) -> tuple[Components, int]:
    """The components and the number of idle ones, given the user's last two arguments."""
    if not components.layout.is_whole and n_idle == components.weights.shape[1]:
        # Still the bare background, so patches that were laid for other couplings can go.
        product = Components.whole(
            components.layout.group, np.ones(1), components.site_means()[None]
        )
        components, n_idle = product.resized(n_idle), n_idle - 1
    if components.layout.is_whole:
        count, dim = components.weights.shape[1], components.dim
        occupied = components.vectors[0, : count - n_idle]
        patch_size = None if metric == "husimi" and patch_size == "auto" else patch_size
        layout = choose_layout(model, components.layout.group, occupied, n_components, patch_size)
        if not layout.is_whole:
            n_idle = n_components or defaults.component_count(layout, dim)
            blank = Components.zeros(layout, n_idle, dim)
            components = replace(blank, background=components.orbit_means())
        else:
            if n_idle and n_components is None:
                n_idle = defaults.component_count(layout, dim) - 1
            components = replace(components, layout=layout).resized(len(occupied) + n_idle)
    return place_idle(components, n_idle, model.distances, seed), n_idle


def place_idle(components: Components, n_idle: int, distances: np.ndarray, seed: int) -> Components:
    """Spread the last `n_idle` components, which have no weight, around the mean."""
    layout, count = components.layout, components.weights.shape[1]
    waiting = defaults.idle_offsets(layout, distances, count, components.dim, seed)
    waiting += components.site_means() if layout.is_whole else 0
    is_idle = np.arange(count)[:, None, None] >= count - n_idle
    return replace(components, vectors=np.where(is_idle, waiting, components.vectors))
