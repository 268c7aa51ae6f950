"""The symmetric operators of N sites with any number of levels, by occupation numbers.

An element says how many sites hold each of the D operators |a⟩⟨b|, and is the average over all
arrangements of those. Its *label* is its row in `multisets(D, N)`. One site has the usual elements.
"""

from collections.abc import Iterator
from functools import cached_property
from math import perm

import numpy as np
from scipy import sparse
from scipy.special import gammaln, poch

from .charges import unit_charges
from .dicke import Moves
from .indices import RowIndex, entries_of, multisets

_ROUNDING = 1e-13


class Occupations:
    """The elements of one kind of `count` sites with `dim` levels. See `DickeStates`."""

    def __init__(self, count: int, dim: int) -> None:
        self.count, self._dim = count, dim
        self._numbers = multisets(dim**2, count)
        self._charges = self._numbers @ unit_charges((dim,), 0)

    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._charges, axis=0, return_counts=True)

    def labels_with(self, charge: np.ndarray) -> np.ndarray:
        return np.flatnonzero((self._charges == charge).all(axis=1))

    def charges_of(self, labels: np.ndarray) -> np.ndarray:
        return self._charges[labels]

    def levels_of(self, labels: np.ndarray) -> np.ndarray:
        return self._numbers[labels, :: self._dim + 1]

    def product_state(self, matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
        ways = np.exp(gammaln(self.count + 1) - gammaln(self._numbers + 1.0).sum(axis=1))
        return (ways * (matrix.ravel() ** self._numbers).prod(axis=1))[labels]

    def split(self, maps: np.ndarray) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
        """Write `maps` (D², R) of one site as a few summed over all sites, each times a row."""
        used = np.flatnonzero(np.abs(maps).max(axis=1) > _ROUNDING * np.abs(maps).max())
        columns, sizes, rows = np.linalg.svd(maps[used], full_matrices=False)
        for k in np.flatnonzero(sizes > _ROUNDING * sizes.max(initial=0)):
            is_there = np.abs(columns[:, k]) > _ROUNDING
            yield self._summed(used[is_there], columns[is_there, k]), sizes[k] * rows[k]

    def moves(self, transposed: sparse.csr_array, labels: np.ndarray) -> Moves:
        places, new, values = entries_of(transposed, labels)
        return places, new, values

    def reduced(self, labels: np.ndarray, n_sites: int) -> sparse.csr_array:
        numbers = self._numbers
        is_coherence = ~np.eye(self._dim, dtype=bool).ravel()
        few = np.flatnonzero(numbers[:, is_coherence].sum(axis=1) <= n_sites)
        entries = []
        for column, drawn in enumerate(multisets(self._dim**2, n_sites)):
            # The trace over the other sites vanishes unless all coherences have been drawn.
            left = numbers[few] - drawn
            fits = (left >= 0).all(axis=1) & ~left[:, is_coherence].any(axis=1)
            ways = poch(left[fits] + 1.0, drawn).prod(axis=1) / perm(self.count, n_sites)
            entries.append((ways, few[fits], np.full(len(ways), column)))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, places), (len(numbers), len(entries)))[labels]

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(self._numbers)

    def _summed(self, entries: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        """Return the transposed sum over the sites of a map with `values` at its flat `entries`."""
        size = self._dim**2
        new, old = np.divmod(entries, size)
        by_old = sparse.csr_array((values, (old, new)), (size, size))
        labels, held = np.nonzero(self._numbers)
        places, gained, amounts = entries_of(by_old, held)
        labels, lost = labels[places], held[places]
        keys, steps = self._index.keys(self._numbers), self._index.keys(np.eye(size))
        moved = self._index.find(keys[labels] + steps[gained] - steps[lost])
        shape = (len(keys), len(keys))
        return sparse.csr_array((amounts * self._numbers[labels, lost], (labels, moved)), shape)
