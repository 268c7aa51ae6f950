"""Components that differ from a shared background on a patch of sites only."""

import numpy as np

from netket_vmcs.ansatz.base import Arrays
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.operators.symmetry.group import Group

from .base import Components, Layout
from .full_lattice import FullLattice
from .windows import nearest_sites


class Patches(Layout):
    """The layout ρ = B + Σ_g Σ_k c_k (g ρ_k − B), where ρ_k is the product B but for one patch."""

    covers_lattice = False
    share = 1.0
    drift_limit = 0.1
    shrinking = "lower `patch_size`"

    @property
    def metric_weight(self) -> float:
        return TUNING.patch_metric_weight

    def component_count(self, dim: int) -> int:
        images = self.symmetry.order / self.n_sites * len(self.symmetry.first)
        wanted = 22 * (self.patches.shape[1] / 5) ** 0.8 / max(images, 1) ** 0.5
        return self._affordable(wanted, dim, TUNING.driver_parameters)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        reach = distances[self.patches[:, :1], self.patches]
        return self._directions(count, dim, seed) * self._envelope(reach[:, None])

    def around(self, means: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> Components:
        return Components(self, weights, offsets, means[self.symmetry.first])

    def as_parameters(self, components: Components) -> Arrays:
        arrays = (components.background, components.vectors, components.weights)
        return dict(zip(("background", "offsets", "weights"), arrays, strict=True))

    def from_parameters(self, parameters: Arrays) -> Components:
        return Components(self, *(parameters[k] for k in ("weights", "offsets", "background")))

    def products(self, components: Components) -> tuple[np.ndarray, np.ndarray]:
        background = components.background[self.symmetry.orbit]
        spread = np.tile(background, (*components.weights.shape, 1, 1))
        for full, patch, offsets in zip(spread, self.patches, components.vectors, strict=True):
            full[:, patch] += offsets
        weights = components.weights.ravel() * self.symmetry.order
        return np.append(weights, 1 - weights.sum()), np.concatenate([*spread, background[None]])

    def widened(self, distances: np.ndarray) -> Layout:
        """Return a layout with larger patches, which complete the next shell of sites.

        A patch grows by at least 2 sites, and by at most 4 sites or 60 %, whichever is more.
        """
        size = self.patches.shape[1]
        around = np.sort(distances[self.patches[:, 0]], axis=1)
        shell = int((around <= around[:, size, None] + 1e-9).sum(axis=1).max())
        size = min(max(shell, size + 2), size + max(4, int(0.6 * size)))
        return patches_of_size(self.symmetry, distances, size)


def patches_of_size(symmetry: Group, distances: np.ndarray, size: int) -> Layout:
    """Lay a patch around a site of each orbit, leaving out images of earlier patches."""
    if size >= symmetry.n_sites:
        return FullLattice.of(symmetry)
    patches: dict[bytes, np.ndarray] = {}
    for site in symmetry.first:
        patch = nearest_sites(distances, site, size)
        images = np.sort(symmetry.elements[:, patch])
        patches.setdefault(np.unique(images, axis=0)[0].tobytes(), patch)
    return Patches(symmetry, np.array(list(patches.values())))


def patches_if_large(
    symmetry: Group, distances: np.ndarray, dim: int, n_components: int | None
) -> Layout:
    """Choose patches on large lattices with short-range couplings, and `FullLattice` otherwise."""
    full = FullLattice.of(symmetry)
    n_sites, n_orbits = symmetry.n_sites, len(symmetry.first)
    # The most sites that one site is strongly coupled to, itself included.
    star = int((distances < 1.3).sum(axis=1).max())
    if n_components is None:
        large = n_sites > (16 if n_orbits <= 2 else 9) / (dim - 1)
    else:
        large = n_sites > 50 or n_components * full.component_size(dim) > TUNING.driver_parameters
    if not large or star > TUNING.most_patch_neighbours:
        return full
    size = max(star, 5 if dim == 2 and n_orbits <= 16 else 3)
    layout = patches_of_size(symmetry, distances, size)
    # A given number of components is a budget, which many patches would multiply.
    return full if n_components is not None and layout.patches.size >= n_sites else layout
