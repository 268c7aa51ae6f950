"""Measure observables on a ket that lacks the symmetries of the density matrix."""

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.operators.algebra.strings import Dims, String
from netket_vmcs.operators.symmetry.group import Group

from .strings import string_table

_MOST_IMAGES = 500
"""A string is averaged over at most this many images. Any subset has the same expectation value."""


class Measurement:
    """Averages each string over its images, which keeps the mean and lowers the variance."""

    def __init__(self, observables: Observables, group: Group, dims: Dims, real: type) -> None:
        self._observables = observables
        index: dict[String, int] = {}
        entries = []
        rows = (np.stack(batch, axis=-1).tolist() for batch in observables.batches)
        strings = [tuple(sorted(map(tuple, row))) for batch in rows for row in batch]
        for row, string in enumerate(strings):
            orbit = images(string, group)
            entries += [(row, index.setdefault(s, len(index)), 1 / len(orbit)) for s in orbit]
        *places, shares = np.reshape(entries, (-1, 3)).T
        shape = (len(strings), len(index))
        self._average = sparse.csr_array((shares, np.array(places, int)), shape)
        self.table = string_table(index, dims, real)

    def of(self, ket: np.ndarray) -> np.ndarray:
        """Return the observables (M,) in one ket."""
        return self._observables.combine([self._average @ self.table.expectations(ket)])

    def values(self, expectations: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the observables (M, T) from the `table`'s `expectations` (T, S) at `times`."""
        return self._observables.combine_along([self._average @ expectations.T], times)


def images(string: String, group: Group) -> list[String]:
    """List `string` and its distinct images under the `group`."""
    found, known = [string], {string}
    generators = group.generators.tolist()
    for each in found:
        for generator in generators:
            image = tuple(sorted((generator[site], letter) for site, letter in each))
            if image not in known and len(found) < _MOST_IMAGES:
                known.add(image)
                found.append(image)
    return found
