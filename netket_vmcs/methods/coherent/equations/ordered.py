"""The equations of the layout for ordered phases, with its stronger regularisation."""

import numpy as np

from netket_vmcs.methods.coherent.integrals.projection import regulariser
from netket_vmcs.methods.coherent.tuning import TUNING

from .by_numba import NumbaEquations


class OrderedEquations(NumbaEquations):
    """Equations that regularise the free and the uniform components with different strengths.

    The state keeps fluctuating about the steady one, by about its own error.
    """

    drift_limit = 0.3
    remedy = "Raise `max_parameters` in vmcs.steadystate or vmcs.solve"

    def adjustments(self) -> np.ndarray:
        """Return the directions that move weight from all uniform components to each of them."""
        constraints = self._constraints
        moves = np.zeros(
            (constraints.n_uniform, *constraints.first_copy(self._settings.home[0]).shape)
        )
        moves[:, -constraints.n_uniform :, 0] = (
            np.eye(constraints.n_uniform) - 1 / constraints.n_uniform
        )
        return np.array([constraints.all_copies(move).ravel() for move in moves])

    def _regulariser(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout, constraints, settings = self.template.layout, self._constraints, self._settings
        n_free, home = len(offsets) - constraints.n_uniform, settings.home[0, : len(offsets)].copy()
        home[:, 0] = np.arange(len(home)) == n_free
        on_vectors, parts = (np.arange(offsets.shape[1]) > 0).astype(int), []
        for rows, share, *factors in (
            (slice(n_free), layout.share, TUNING.free_shifts, TUNING.free_pulls),
            (slice(n_free, None), 1, TUNING.uniform_shifts, TUNING.uniform_pulls),
        ):
            own = settings._replace(home=home[rows])
            found = regulariser(offsets[rows], share / constraints.n_copies, own)
            by_column = np.take(factors, on_vectors, axis=1)[:, None]
            parts.append(by_column * np.reshape(found, (2, -1, len(on_vectors))))
        shift, v0 = np.concatenate(parts, axis=1)
        return shift, v0
