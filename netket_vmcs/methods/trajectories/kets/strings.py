"""Measure and apply strings of any length."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
from scipy import sparse

from netket_vmcs.methods.trajectories.tuning import TUNING
from netket_vmcs.operators.algebra.strings import Dims, String, Strings

from . import loops


def n_outer_sites(dims: Dims) -> int:
    """Return how many of the first sites number the rows of a ket."""
    sizes = (prod(dims[site:]) for site in range(len(dims)))
    return min(sum(size > TUNING.row_length for size in sizes), len(dims) - 1)


def as_reals(ket: np.ndarray) -> np.ndarray:
    """View a complex ket as the loops take it."""
    return ket.view(ket.real.dtype)


class StringTable:
    """A list of strings, prepared for kets whose parts have the type `real`."""

    def __init__(self, strings: Sequence[String], dims: Dims, real: type) -> None:
        cut, self.size = n_outer_sites(dims), len(strings)
        length = prod(dims[cut:])

        @cache
        def matrix(string: String, own: Dims) -> sparse.coo_array:
            return Strings(own, {string: 1}).to_sparse().tocoo()

        entries, values = [np.zeros((0, 3), np.int32)], [np.zeros(0, complex)]
        shifts, coefficients, ends = list[int](), [np.zeros((0, length))], [0]
        for index, string in enumerate(strings):
            outer = matrix(tuple((i, a) for i, a in string if i < cut), dims[:cut])
            inner = matrix(tuple((i - cut, a) for i, a in string if i >= cut), dims[cut:])
            entries.append(np.column_stack([*outer.coords, np.full(outer.nnz, index, np.int32)]))
            values.append(outer.data)
            offsets, diagonal = np.unique(inner.col - inner.row, return_inverse=True)
            table = np.zeros((len(offsets), length), complex)
            table[diagonal, inner.row] = inner.data
            coefficients.append(table)
            shifts += offsets.tolist()
            ends.append(len(shifts))
        # Going through the ket row by row keeps each row in the cache for all strings.
        joined, table = np.concatenate(entries), np.concatenate(coefficients)
        order = np.argsort(joined[:, 0], kind="stable")
        self._lines = loops.StringLines(
            joined[order].astype(np.int32),
            np.concatenate(values)[order],
            np.array(ends),
            np.array(shifts, int),
            np.stack([table.real, table.imag], axis=1).astype(real),
        )
        self.work = TUNING.work_per_line * len(shifts) * prod(dims) * 2

    def expectations(self, ket: np.ndarray) -> np.ndarray:
        """Return ⟨ψ|Bₛ|ψ⟩ for each string, (S,)."""
        sums = np.zeros(self.size)
        loops.add_expectations(as_reals(ket), self._lines, sums)
        return sums

    def applied(self, factors: np.ndarray, ket: np.ndarray) -> np.ndarray:
        """Return Σ factors[s] Bₛ ψ."""
        out = np.zeros_like(ket)
        loops.add_applied(as_reals(ket), self._lines, factors, as_reals(out))
        return out
