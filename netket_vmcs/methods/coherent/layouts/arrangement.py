"""Adapt a mixture's layout to a model, without changing its density matrix."""

from dataclasses import replace

import numpy as np

from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.types import PatchSize

from .base import Components, Layout
from .collective import Collective
from .find_constraints import with_constraints_found
from .full_lattice import FullLattice
from .patches import patches_if_large, patches_of_size


def choose_layout(
    model: Model,
    group: Group,
    occupied: np.ndarray,
    n_components: int | None = None,
    patch_size: PatchSize = "auto",
) -> Layout:
    """Choose the layout, given the vectors `occupied` (K, N, A) of the components with weight."""
    one_of_each = occupied[:, group.first[group.orbit]]
    is_product = len(occupied) == 1 and np.abs(occupied - one_of_each).max() < 1e-9
    if isinstance(patch_size, int):
        if is_product:
            return patches_of_size(group, model.distances, patch_size)
        return FullLattice.of(group)
    if np.ptp(occupied, axis=1).max() < 1e-10 and model.is_collective:
        return Collective.of(group)
    if patch_size is None or not is_product or n_components == 1:
        return FullLattice.of(group)
    return patches_if_large(group, model.distances, model.hilbert.shape[0], n_components)


def arrange(
    components: Components,
    n_idle: int,
    model: Model,
    n_components: int | None,
    patch_size: PatchSize,
) -> tuple[Components, int]:
    """Lay `components` out for `model`, and return them with the new number of idle ones.

    `n_components` and `patch_size` are what the user asked for.
    """
    group = components.layout.symmetry
    dim = components.dim
    if n_idle == components.count:
        # The state is just its background, so patches chosen for other couplings can be discarded.
        product = FullLattice.of(group).holding(np.ones(1), components.site_means()[None])
        components = product.resized(n_idle)
        n_idle -= 1
    if not components.layout.covers_lattice:
        return components, n_idle
    occupied = components.vectors[0, : components.count - n_idle]
    layout = choose_layout(model, group, occupied, n_components, patch_size)
    if not n_idle and layout.covers_lattice and not isinstance(layout, Collective):
        return with_constraints_found(components, model), 0
    if not layout.covers_lattice:
        n_idle = n_components or layout.component_count(dim)
        n_patches, size = layout.patches.shape
        blank = np.zeros((n_patches, n_idle, size, dim**2 - 1))
        return layout.around(components.site_means(), blank, blank[..., 0, 0]), n_idle
    if n_idle and n_components is None:
        n_idle = layout.component_count(dim) - 1
    return replace(components, layout=layout).resized(len(occupied) + n_idle), n_idle
