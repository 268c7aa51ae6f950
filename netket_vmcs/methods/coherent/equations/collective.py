"""The equations of a model in which all sites interact alike."""

import numpy as np

from netket_vmcs.methods.coherent.integrals import collective
from netket_vmcs.methods.coherent.tuning import TUNING

from .compiled import CompiledEquations, LayoutSystem


class CollectiveEquations(CompiledEquations):
    """Equations that are solved for one site of each component, and copied to the other sites.

    Their time steps are stricter, since collective dynamics can amplify errors N-fold.
    """

    system = LayoutSystem(collective.motion)

    @property
    def strictness(self) -> float:  # type: ignore[override]
        return TUNING.collective_strictness

    def _work_of_terms(self) -> float:
        """All terms of one size are alike, and are evaluated once."""
        return 0.0

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        _, captured, norm, change = self._motion(flat)
        return (change - captured) / norm, change / norm, self.model.hilbert.size
