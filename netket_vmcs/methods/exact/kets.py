"""Pure states under a Hamiltonian alone, which need dᴺ numbers in place of d²ᴺ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import HoldsKets
from netket_vmcs.ansatz.kets import applied, product_values, pure_ket, reduced_matrix
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.operators.algebra.basis import site_basis, to_moments
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms, hamiltonian_of
from netket_vmcs.operators.symmetry.group import Group

from .base import Exact
from .embedding import embedded


@dataclass(frozen=True, eq=False)
class Ket(Exact):
    """A state vector, whose `values` are the amplitudes' real and then imaginary parts."""

    record_name = "exact ket"

    @classmethod
    def starting_from(cls, start: Products, group: Group, dims: Dims) -> Self:
        """Represent `start`, which must be pure."""
        return cls(group, dims, _as_real(pure_ket(start, dims)))

    @classmethod
    def of(cls, state: Ansatz, group: Group) -> Self:
        """Convert a `state` that is one ket."""
        assert isinstance(state, HoldsKets)
        return cls(group, state.dims, _as_real(state.as_kets()[1][0].astype(complex)))

    @property
    def amplitudes(self) -> np.ndarray:
        """The normalised complex amplitudes, with an axis for each site."""
        real, imaginary = self.values.reshape(2, *self.dims)
        return (real + 1j * imaginary) / np.linalg.norm(self.values)

    @property
    def is_one_ket(self) -> bool:
        return True

    def as_kets(self) -> tuple[np.ndarray, list[np.ndarray]]:
        return np.ones(1), [self.amplitudes.ravel()]

    def probabilities(self) -> np.ndarray:
        return np.abs(self.amplitudes) ** 2

    def rotated(self, unitaries: np.ndarray) -> Self:
        return self.with_flat(_as_real(applied(self.amplitudes, enumerate(unitaries))))

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        return self._string_values(self.values[None], sites, letters)[:, 0]

    def string_gradient(
        self, sites: np.ndarray, letters: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        ket = self.amplitudes
        bases = [*map(site_basis, self.dims)]
        total = np.zeros_like(ket)
        for weight, row in zip(weights, np.stack([sites, letters], -1), strict=True):
            total += weight * applied(ket, [(i, bases[i][a]) for i, a in row])
        return 2 * _as_real(total - np.vdot(ket, total) * ket) / np.linalg.norm(self.values)

    def measure_along(
        self, flats: np.ndarray, observables: Observables, times: np.ndarray
    ) -> np.ndarray:
        values = [self._string_values(flats, *batch) for batch in observables.batches]
        return observables.combine_along(values, times)

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        dims = [self.dims[site] for site in sites]
        return to_moments(reduced_matrix(self.amplitudes, self.dims, sites), dims).real

    def purity(self) -> float:
        return 1.0

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        return product_values(self.amplitudes, factors)

    def speed(self, flat: np.ndarray, velocity: np.ndarray) -> float:
        real, imaginary = flat.reshape(2, -1)
        energy = np.append(imaginary, -real) @ velocity
        return float(np.sqrt(2 * max(velocity @ velocity - energy**2, 0)))

    def error_norm(self, error: np.ndarray) -> float:
        return 2 * float(np.linalg.norm(error))

    def _string_values(
        self, flats: np.ndarray, sites: np.ndarray, letters: np.ndarray
    ) -> np.ndarray:
        """Return the value of each of S strings in each of the states `flats` (T, P): (S, T)."""
        real, imaginary = (flats.T / np.linalg.norm(flats, axis=1)).reshape(2, *self.dims, -1)
        kets = real + 1j * imaginary
        bases = [*map(site_basis, self.dims)]
        strings = ([(i, bases[i][a]) for i, a in row] for row in np.stack([sites, letters], -1))
        columns = (x.reshape(-1, len(flats)) for x in (applied(kets, s) for s in strings))
        bras = kets.reshape(-1, len(flats)).conj()
        return np.array([np.einsum("it,it->t", bras, column).real for column in columns])

    def generator(
        self, terms: Terms, check_time: Callable[[], None] = lambda: None
    ) -> sparse.csr_array:
        blocks = [(sites, hamiltonian_of(tensor)) for sites, tensor in terms.items()]
        states = np.arange(prod(self.dims), dtype=np.int32)
        real, imaginary = (
            embedded([(s, part(h)) for s, h in blocks], self.dims, states, states, check_time)
            for part in (np.real, np.imag)
        )
        return sparse.block_array([[imaginary, real], [-real, imaginary]], format="csr")


def _as_real(ket: np.ndarray) -> np.ndarray:
    return np.append(ket.real, ket.imag)
