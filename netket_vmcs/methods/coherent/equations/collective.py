"""The equations of a model in which all sites interact alike."""

import jax
import numpy as np

from netket_vmcs.methods.coherent.integrals import collective
from netket_vmcs.methods.coherent.integrals.projection import Motion
from netket_vmcs.methods.coherent.tuning import TUNING

from .base import ComponentEquations


class CollectiveEquations(ComponentEquations):
    """Equations that are solved for one site of each component, and copied to the other sites."""

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Return a stricter norm, since collective dynamics can amplify errors N-fold."""
        return TUNING.collective_strictness * super().error_norm(flat, error)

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
