"""The paper's layout, in which every component covers the lattice."""

from typing import Self

import numpy as np

from netket_vmcs.ansatz.base import Arrays
from netket_vmcs.ansatz.products import unit_trace
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.operators.symmetry.group import Group

from .base import Components, Layout


class FullLattice(Layout):
    """A layout with a single patch of all N sites, whose weights sum to 1."""

    covers_lattice = True
    shrinking = "set a small `patch_size`"

    @classmethod
    def of(cls, symmetry: Group) -> Self:
        """Build the layout for the lattice on which `symmetry` acts."""
        return cls(symmetry, np.arange(symmetry.n_sites)[None])

    @property
    def share(self) -> float:
        return 1 / self.symmetry.order

    @property
    def n_images(self) -> int:
        """The number of symmetry images of each component."""
        return self.symmetry.order

    @property
    def metric_weight(self) -> float:
        """The default w falls like 1/N, so that the many long strings do not dominate the fit."""
        return min(1 / 3, TUNING.metric_weight / self.n_sites)

    def component_count(self, dim: int) -> int:
        # Each symmetry that fixes a site gives a component one more image there.
        images = self.n_images / self.n_sites
        wanted = min(16 * images ** (-0.3 if images >= 1 else -0.5), 2.5 * self.n_sites**1.5)
        # With hardly any symmetry, the strings to be fitted outgrow that.
        wanted *= max(1, len(self.symmetry.first) / 6) ** 1.3
        return self._affordable(wanted, dim, TUNING.driver_parameters / 2)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        """Return random offsets near one site each, but zero for the first component."""
        offsets = self._directions(count, dim, seed)
        offsets[:, 0] = 0
        return offsets * self._envelope(distances[np.resize(self.symmetry.first, count)])

    def around(self, means: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> Components:
        return self.holding(weights[0], offsets[0] + means)

    def holding(self, weights: np.ndarray, vectors: np.ndarray) -> Components:
        """Build the components with weights (K,) and Bloch vectors (K, N, A)."""
        return Components(self, weights[None], vectors[None], vectors[0, :0])

    def as_parameters(self, components: Components) -> Arrays:
        return {"bloch_vectors": components.vectors[0], "weights": components.weights[0]}

    def from_parameters(self, parameters: Arrays) -> Components:
        return self.holding(unit_trace(parameters["weights"]), parameters["bloch_vectors"])

    def products(self, components: Components) -> tuple[np.ndarray, np.ndarray]:
        return components.weights[0], components.vectors[0]
