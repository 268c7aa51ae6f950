"""A pure state under a Hamiltonian alone, which needs only the square root of the memory."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..ansatz.interface import Options, Products
from ..ansatz.memory import TooLargeError
from ..operators.basis import site_basis, to_moments
from ..operators.liouvillian import Terms, hamiltonian_of
from ..operators.models import Model
from ..operators.symmetry import Group
from .equations import LinearEquations, embedded
from .moments import MAX_MOMENTS, Moments
from .whole import Exact

MAX_AMPLITUDES = 2**20


@dataclass(frozen=True, eq=False)
class Ket(Exact):
    """The values are the real parts of the amplitudes, and then the imaginary parts."""

    record_name = "exact ket"

    @classmethod
    def starting_from(cls, start: Products, group: Group) -> Self:
        """`start` must be pure. It then projects any vector onto its ket."""
        dim = round((start.vectors.shape[-1] + 1) ** 0.5)
        basis, rng = site_basis(dim), np.random.default_rng(0)
        matrices = (basis[0] + np.tensordot(start.vectors, basis[1:], axes=1)) / dim
        probe = rng.normal(size=[dim] * group.n_sites)
        terms = (
            w * _applied(probe, enumerate(m)) for w, m in zip(start.weights, matrices, strict=True)
        )
        ket = sum(terms, np.zeros(1))
        return cls(group, dim, _as_real(ket / np.linalg.norm(ket)))

    @property
    def amplitudes(self) -> np.ndarray:
        """Normalised, with an axis for each site."""
        real, imaginary = self.values.reshape(2, *[self.dim] * self.group.n_sites)
        return (real + 1j * imaginary) / np.linalg.norm(self.values)

    def equations(self, model: Model, options: Options) -> LinearEquations:
        if model.is_closed:
            return LinearEquations(model, self, self._generator)
        if self.dim ** (2 * self.group.n_sites) > MAX_MOMENTS:
            raise TooLargeError("The exact density matrix is too large. Use another `ansatz`.")
        moments = Moments.starting_from(self.skeleton(), self.group)
        return moments.holding(self.site_moments(range(self.group.n_sites))).equations(
            model, options
        )

    def rotated(self, unitaries: np.ndarray) -> Self:
        return self.with_flat(_as_real(_applied(self.amplitudes, enumerate(unitaries))))

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        ket, operators = self.amplitudes, site_basis(self.dim)[letters]
        strings = (zip(*string, strict=True) for string in zip(sites, operators, strict=True))
        return np.array([np.vdot(ket, _applied(ket, string)).real for string in strings])

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        rows = np.moveaxis(self.amplitudes, sites, range(len(sites))).reshape(
            self.dim ** len(sites), -1
        )
        return to_moments(rows @ rows.conj().T, self.dim, len(sites)).real

    def purity(self) -> float:
        return 1.0

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        ket, operators = self.amplitudes, np.tensordot(factors, site_basis(self.dim), axes=1)
        return np.array([np.vdot(ket, _applied(ket, enumerate(row))).real for row in operators])

    def speed(self, flat: np.ndarray, velocity: np.ndarray) -> float:
        real, imaginary = flat.reshape(2, -1)
        energy = np.append(imaginary, -real) @ velocity
        return float(np.sqrt(2 * max(velocity @ velocity - energy**2, 0)))

    def error_norm(self, error: np.ndarray) -> float:
        return 2 * float(np.linalg.norm(error))

    def _generator(self, terms: Terms) -> sparse.csr_array:
        blocks = [(sites, hamiltonian_of(tensor)) for sites, tensor in terms.items()]
        states = np.arange(self.dim**self.group.n_sites, dtype=np.int32)
        real, imaginary = (
            embedded(
                [(s, part(h)) for s, h in blocks], self.dim, self.group.n_sites, states, states
            )
            for part in (np.real, np.imag)
        )
        return sparse.block_array([[imaginary, real], [-real, imaginary]], format="csr")


def is_pure(start: Products) -> bool:
    weights, vectors = start
    overlaps = (1 + np.einsum("kia,lia->kli", vectors, vectors)) / (vectors.shape[-1] + 1) ** 0.5
    return bool(abs(weights @ overlaps.prod(axis=-1) @ weights - 1) < 1e-10)


def _applied(ket: np.ndarray, operators: Iterable[tuple[int, np.ndarray]]) -> np.ndarray:
    for site, matrix in operators:
        ket = np.moveaxis(np.tensordot(matrix, ket, axes=(1, site)), 0, site)
    return ket


def _as_real(ket: np.ndarray) -> np.ndarray:
    return np.append(ket.real, ket.imag)
