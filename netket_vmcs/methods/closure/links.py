"""Apply L† to many strings at once. A string is a row (N,) with the letter of each site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import half_rotation_signs
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms


class Links(NamedTuple):
    """Terms of the equations d⟨source⟩/dt = … + value × ⟨target⟩.

    Attributes:
        sources: Rows of the strings that L† was applied to, (n,).
        targets: Other strings, (n, N).
        values: The coefficient in each of the model's K pieces, (n, K).
    """

    sources: np.ndarray
    targets: np.ndarray
    values: np.ndarray


class LinkTable:
    """For each term and each word of letters on its sites, the words that it is linked to.

    Attributes:
        strengths: The largest |value| of each link in the table.
        keeps_signs: Whether a rotation by π about z leaves the model invariant.
    """

    def __init__(self, pieces: Sequence[Terms], dims: Dims) -> None:
        self.n_sites = len(dims)
        supports = sorted({sites for piece in pieces for sites in piece})
        width = max(map(len, supports), default=1)
        # A term on fewer sites repeats its last, so all are read and written alike.
        self._sites = np.zeros((len(supports), width), int)
        self._strides = np.zeros((len(supports), width), np.int32)
        self._first = np.zeros(len(supports), np.int32)
        known: dict[tuple[tuple[int, ...], bytes], int] = {}
        diagonals = [np.zeros((0, len(pieces)))]
        counts = [np.zeros(1, int)]
        words = [np.zeros((0, width), int)]
        values = diagonals[:]
        self.keeps_signs = True
        n_rows = 0
        for index, sites in enumerate(supports):
            shape = tuple(dims[site] ** 2 for site in sites)
            legs = np.minimum(np.arange(width), len(sites) - 1)
            tensors = np.array([piece.get(sites, np.zeros(shape * 2)) for piece in pieces])
            if (key := (shape, tensors.tobytes())) not in known:
                matrices = tensors.reshape(len(tensors), np.prod(shape), -1)
                rows, columns = np.nonzero(
                    matrices.any(axis=0) & ~np.eye(matrices.shape[1], dtype=bool)
                )
                diagonals.append(np.einsum("kaa->ak", matrices))
                counts.append(np.bincount(rows, minlength=matrices.shape[1]))
                words.append(np.transpose(np.unravel_index(columns, shape))[:, legs])
                values.append(matrices[:, rows, columns].T)
                signs = np.prod(
                    np.meshgrid(*(half_rotation_signs(dims[i]) for i in sites), indexing="ij"),
                    axis=0,
                ).ravel()
                self.keeps_signs &= bool((signs[rows] == signs[columns]).all())
                known[key] = n_rows
                n_rows += matrices.shape[1]
            self._sites[index] = np.take(sites, legs)
            self._first[index] = known[key]
            self._strides[index, : len(sites)] = np.cumprod([1, *shape[:0:-1]])[::-1]
        self._diagonals = np.concatenate(diagonals)
        self._values = np.concatenate(values)
        self._words = np.concatenate(words)
        self._starts = np.concatenate(counts).cumsum()
        self.strengths = np.abs(self._values).max(axis=1, initial=0)

    @property
    def n_terms(self) -> int:
        """The number of sets of sites on which the model acts."""
        return len(self._sites)

    def diagonal(self, strings: np.ndarray) -> np.ndarray:
        """Return the coefficient (n, K) of each string in its own equation."""
        rows = self._rows(strings)
        ends = np.arange(len(strings) + 1) * self.n_terms
        shape = (len(strings), len(self._diagonals))
        return sparse.csr_array((np.ones(rows.size), rows.ravel(), ends), shape) @ self._diagonals

    def links(self, strings: np.ndarray, chosen: np.ndarray) -> Links:
        """Return the links to other strings. `chosen` picks among those of `strengths`."""
        entries = np.flatnonzero(chosen)
        starts = entries.searchsorted(self._starts)
        rows = self._rows(strings)
        sources, terms = np.nonzero((np.diff(starts) > 0)[rows])
        first = starts[rows[sources, terms]]
        counts = np.diff(starts)[rows[sources, terms]]
        sources, terms = np.repeat(sources, counts), np.repeat(terms, counts)
        entries = entries[
            np.repeat(first + counts - counts.cumsum(), counts) + np.arange(len(terms))
        ]
        targets = strings[sources]
        np.put_along_axis(targets, self._sites[terms], self._words[entries], axis=1)
        return Links(sources, targets, self._values[entries])

    def _rows(self, strings: np.ndarray) -> np.ndarray:
        """Return the table's row for each string and each term, (n, terms)."""
        legs = zip(self._sites.T, self._strides.T, strict=True)
        return sum((strings.take(sites, axis=1) * stride for sites, stride in legs), self._first)
