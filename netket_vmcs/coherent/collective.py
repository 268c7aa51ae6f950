"""The layout of a model in which all sites interact alike: each component is alike on them."""

from collections.abc import Collection

import jax
import numpy as np

from ..ansatz.memory import RUNTIME_BYTES
from ..operators.models import Model
from ..operators.strings import Sites
from .components import COMFORTABLE_PARAMETERS
from .equations import ComponentEquations
from .integrals import collective
from .integrals.projection import Motion
from .whole import Whole

_WEIGHT_TIMES_SITES = 5.5
_COMPONENTS = 100
_STRICTNESS = 10


class Collective(Whole):
    @property
    def metric_weight(self) -> float:
        return min(1 / 3, _WEIGHT_TIMES_SITES / self.n_sites)

    def equations(self, model: Model) -> type[ComponentEquations]:
        return CollectiveEquations

    def n_free(self, dim: int) -> int:
        return dim**2

    def component_count(self, dim: int) -> int:
        return self._affordable(_COMPONENTS, dim, COMFORTABLE_PARAMETERS / 2)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        offsets = self._directions(count, dim, seed)[:, :, :1]
        offsets[:, 0] = 0
        # The mean of N spins fluctuates by 1/√N.
        return np.repeat(offsets, self.n_sites, axis=2) * (5 / self.n_sites) ** 0.5

    def peak_bytes(self, count: int, dim: int, supports: Collection[Sites] = ()) -> float:
        return RUNTIME_BYTES + 8.0 * 8 * (count * dim**2) ** 2


class CollectiveEquations(ComponentEquations):
    """Solves for one site of each component, and copies the result to the others."""

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Collective dynamics can amplify an error in the fluctuations N-fold."""
        return _STRICTNESS * super().error_norm(flat, error)

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        rows = np.reshape(self._motion(flat)[0].velocity, (self.template.weights.size, -1))
        return np.column_stack([rows[:, 0], np.tile(rows[:, 1:], self.model.hilbert.size)]).ravel()

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        (_, captured, norm), change = jax.device_get(self._motion(flat))
        return (change - captured) / norm, change / norm, self.model.hilbert.size

    def _motion(self, flat: np.ndarray) -> tuple[Motion, jax.Array]:
        size = self.template.dim**2
        rows = flat.reshape(self.template.weights.size, -1)[:, :size]
        settings = self._settings._replace(home=self._settings.home[..., :size])
        matrices = (batch.matrices[0] for batch in self._terms)
        return collective.motion(rows, *matrices, settings, n=self.model.hilbert.size)
