"""What the exact density matrix and the exact ket share."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.base import VectorAnsatz
from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.operators.algebra.terms import Terms


class Exact(VectorAnsatz):
    """A real vector of `values` that holds all there is to know of a state."""

    name = "exact"

    @abstractmethod
    def generator(
        self, terms: Terms, check_time: Callable[[], None] = lambda: None
    ) -> sparse.csr_array:
        """Return the matrix A of ẏ = A y, for the `values` y under a Liouvillian."""

    @abstractmethod
    def speed(self, flat: np.ndarray, velocity: np.ndarray) -> float:
        """Return ‖∂t ρ‖/‖ρ‖ in the Hilbert-Schmidt norm."""

    @abstractmethod
    def error_norm(self, error: np.ndarray) -> float:
        """Return how much an `error` in the values can change a moment."""

    @abstractmethod
    def string_gradient(
        self, sites: np.ndarray, letters: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of `weights` · `string_values` by the `values`."""

    @abstractmethod
    def probabilities(self) -> np.ndarray:
        """Return the diagonal of ρ, with an axis for each site."""

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        states = draw_indices(rng, self.probabilities().ravel().clip(0), n_samples)
        return np.transpose(np.unravel_index(states, self.dims))

    @property
    def reliable_sites(self) -> int:
        return self.group.n_sites
