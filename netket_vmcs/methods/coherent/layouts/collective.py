"""The layout of a model in which all sites interact alike."""

from collections.abc import Collection

import numpy as np

from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.numerics.memory import RUNTIME_BYTES
from netket_vmcs.operators.algebra.strings import Sites

from .full_lattice import FullLattice


class Collective(FullLattice):
    """A layout in which each component has the same Bloch vector on all sites."""

    @property
    def metric_weight(self) -> float:
        return min(1 / 3, TUNING.collective_metric_weight / self.n_sites)

    def component_size(self, dim: int) -> int:
        return dim**2

    def component_count(self, dim: int) -> int:
        return self._affordable(TUNING.collective_components, dim, TUNING.driver_parameters / 2)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        offsets = self._directions(count, dim, seed)[:, :, :1]
        offsets[:, 0] = 0
        # The mean of N spins fluctuates by 1/√N.
        return np.repeat(offsets, self.n_sites, axis=2) * (5 / self.n_sites) ** 0.5

    def peak_bytes(self, count: int, dim: int, supports: Collection[Sites] = ()) -> float:
        return RUNTIME_BYTES + 8.0 * 8 * (count * dim**2) ** 2
