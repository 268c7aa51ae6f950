"""What the exact density matrix and the exact ket share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.base import Arrays
from netket_vmcs.ansatz.parametrised import VectorAnsatz
from netket_vmcs.ansatz.products import Products
from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.symmetry.group import Group


class Exact(VectorAnsatz):
    """A state that is held without any truncation, as a real vector of `values`."""

    name = "exact"

    @classmethod
    @abstractmethod
    def starting_from(cls, start: Products, group: Group, dims: Dims) -> Self:
        """Represent an initial state."""

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        group = cls.group_in_record(settings, arrays, dims)
        mixed = Products(np.ones(1), np.zeros((1, len(dims), max(dims) ** 2 - 1)))
        return cls.starting_from(mixed, group, dims).with_parameters({"values": arrays["values"]})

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
