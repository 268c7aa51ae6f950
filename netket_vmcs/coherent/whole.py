"""The paper's layout, in which every component covers the lattice."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import jax
import numpy as np

from ..ansatz.interface import Arrays
from ..ansatz.parameters import unit_trace
from ..operators.models import Model
from ..operators.strings import Sites
from ..operators.symmetry import Group
from .components import COMFORTABLE_PARAMETERS, Components, Layout
from .equations import ComponentEquations
from .host import HostEquations, suits_host
from .integrals import whole
from .integrals.overlaps import Images
from .windows import window_images

_WEIGHT_TIMES_SITES = 1.6


class Whole(Layout):
    covers_lattice = True
    shrinking = "set a small `patch_size`"

    @classmethod
    def of(cls, symmetry: Group) -> Self:
        return cls(symmetry, np.arange(symmetry.n_sites)[None])

    @property
    def share(self) -> float:
        return 1 / self.symmetry.order

    @property
    def n_images(self) -> int:
        return self.symmetry.order

    @property
    def metric_weight(self) -> float:
        """Falling like 1/N, it keeps the many long strings from swamping the fit."""
        return min(1 / 3, _WEIGHT_TIMES_SITES / self.n_sites)

    def equations(self, model: Model) -> type[ComponentEquations]:
        return HostEquations if suits_host(model) and _is_on_a_cpu() else WholeEquations

    def component_count(self, dim: int) -> int:
        # Each symmetry that fixes a site gives a component one more image there.
        images = self.n_images / self.n_sites
        wanted = min(16 * images ** (-0.3 if images >= 1 else -0.5), 2.5 * self.n_sites**1.5)
        # With hardly any symmetry, the strings to be fitted outgrow that.
        wanted *= max(1, len(self.symmetry.first) / 6) ** 1.3
        return self._affordable(wanted, dim, COMFORTABLE_PARAMETERS / 2)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        """The first component is the mean itself."""
        offsets = self._directions(count, dim, seed)
        offsets[:, 0] = 0
        return offsets * self._envelope(distances[np.resize(self.symmetry.first, count)])

    def around(self, means: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> Components:
        return self.holding(weights[0], offsets[0] + means)

    def holding(self, weights: np.ndarray, vectors: np.ndarray) -> Components:
        """The components with weights (K,) and Bloch vectors (K, N, A)."""
        return Components(self, weights[None], vectors[None], vectors[0, :0])

    def as_parameters(self, components: Components) -> Arrays:
        return {"bloch_vectors": components.vectors[0], "weights": components.weights[0]}

    def from_parameters(self, parameters: Arrays) -> Components:
        return self.holding(unit_trace(parameters["weights"]), parameters["bloch_vectors"])

    def products(self, components: Components) -> tuple[np.ndarray, np.ndarray]:
        return components.weights[0], components.vectors[0]


def _is_on_a_cpu() -> bool:
    return jax.default_backend() == "cpu"


def whole_images(layout: Layout) -> Images:
    tables = window_images(layout.group, layout.patches, layout.patches)
    return jax.device_put(Images(**{name: table[0, 0] for name, table in tables.items()}))


class WholeEquations(ComponentEquations):
    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        self._images, self._subsets = whole_images(self.template.layout), self._tables.subsets()

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(whole.motion(flat, self._images, self._terms, self._settings).velocity)

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        group, settings = self._images.source, self._settings
        # The first call compiles both functions, which two threads do side by side.
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(
                whole.squared_change, flat, group, self._terms, self._subsets, settings
            )
            _, captured, norm = whole.motion(flat, self._images, self._terms, settings)
            change = float(job.result())
        return (change - float(captured)) / float(norm), change / float(norm), group.shape[1]
