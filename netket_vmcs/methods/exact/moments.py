"""A density matrix as the expectation values of all strings, one for each orbit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.operators.algebra.basis import along_axes, site_basis, site_rotations
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.probes import Probes
from netket_vmcs.operators.symmetry.group import Group

from .base import Exact
from .embedding import embedded, strides_of


@dataclass(frozen=True, eq=False)
class Moments(Exact):
    """A density matrix whose `values` are the moments ⟨B_a B_b …⟩, one for each orbit of strings.

    Attributes:
        labels: The orbit of each string, (D,)*N. Orbits are numbered by their first strings.
        leaders: The flat index of each orbit's first string.
    """

    record_name = "exact moments"

    labels: np.ndarray
    leaders: np.ndarray

    @classmethod
    def starting_from(cls, start: Products, group: Group, dims: Dims) -> Self:
        labels, leaders = _orbits(group, dims)
        padded = np.pad(start.vectors, [(0, 0), (0, 0), (1, 0)], constant_values=1)
        products = (reduce(np.kron, map(np.resize, v, labels.shape))[leaders] for v in padded)
        terms = (weight * product for weight, product in zip(start.weights, products, strict=True))
        return cls(group, dims, sum(terms, np.zeros(1)), labels, leaders)

    @classmethod
    def of(cls, state: Ansatz, group: Group, probes: Probes | None = None) -> Self:
        """Convert any `state`. With `probes`, add its linear response to their kicks."""
        moments = state.site_moments(range(len(state.dims)))
        dims = state.dims
        if probes is not None and len(probes.dims) > len(dims):
            kicked = np.zeros((*moments.shape, probes.dims[-1] ** 2))
            dims = probes.dims
            for sites, term in probes.terms.items():
                legs = (range(len(sites), 2 * len(sites) - 1), sites[:-1])
                change = np.tensordot(term[..., 0], moments, legs)
                kicked += np.moveaxis(change, range(len(sites)), sites)
            means = kicked[(0,) * moments.ndim]
            moments = kicked + moments[..., None] * (np.eye(len(means))[0] - means)
        labels, leaders = _orbits(group, dims)
        return cls(group, dims, moments.ravel()[leaders], labels, leaders)

    def rotated(self, unitaries: np.ndarray) -> Self:
        moments = self.values[self.labels]
        for rotation in site_rotations(unitaries):
            moments = np.tensordot(moments, rotation, axes=(0, 1))
        return self.with_flat(moments.ravel()[self.leaders])

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        return self.values[self.rows_of(sites, letters)]

    def string_gradient(
        self, sites: np.ndarray, letters: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        return np.bincount(self.rows_of(sites, letters), weights, len(self.values))

    def rows_of(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """Return the index in `values` of each string, given its `sites` and `letters` (T, r)."""
        return self.labels.ravel()[(letters * strides_of(self.labels.shape)[sites]).sum(axis=1)]

    def measure_along(
        self, flats: np.ndarray, observables: Observables, times: np.ndarray
    ) -> np.ndarray:
        values = [flats.T[self.rows_of(*batch)] for batch in observables.batches]
        return observables.combine_along(values, times)

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        if isinstance(sites, range) and sites == range(self.group.n_sites):
            return self.values[self.labels]
        chosen = tuple(slice(None) if i in sites else 0 for i in range(self.group.n_sites))
        return self.values[self.labels[chosen]].transpose(np.argsort(np.argsort(sites)))

    def probabilities(self) -> np.ndarray:
        diagonals = (np.einsum("aii->ia", site_basis(dim)).real / dim for dim in self.dims)
        return along_axes(diagonals, self.values[self.labels])

    def speed(self, flat: np.ndarray, velocity: np.ndarray) -> float:
        return float(np.linalg.norm(velocity[self.labels]) / np.linalg.norm(flat[self.labels]))

    def error_norm(self, error: np.ndarray) -> float:
        return float(np.abs(error).max())

    def generator(
        self, terms: Terms, check_time: Callable[[], None] = lambda: None
    ) -> sparse.csr_array:
        return embedded(
            terms.items(), self.labels.shape, self.leaders, self.labels.ravel(), check_time
        )


def _orbits(group: Group, dims: Dims) -> tuple[np.ndarray, np.ndarray]:
    """Return the `labels` and the `leaders` of `Moments`."""
    strings = np.arange(prod(dims) ** 2, dtype=np.int32).reshape(np.square(dims))
    if not len(group.generators):
        return strings, strings.ravel()
    images = np.stack([strings.transpose(g).ravel() for g in group.generators], axis=1)
    ends = np.arange(0, images.size + 1, images.shape[1])
    graph = sparse.csr_array((np.ones(images.size, np.int8), images.ravel(), ends))
    components = connected_components(graph, directed=False)[1]
    first_strings = np.unique(components, return_index=True)[1]
    leaders, labels = np.unique(first_strings[components], return_inverse=True)
    return labels.astype(np.int32).reshape(strings.shape), leaders
