"""List multisets, find rows of integers in a table, and take rows of sparse matrices."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse


class RowIndex:
    """Finds rows of integers by a linear hash, so that the key of a sum is the sum of the keys."""

    def __init__(self, rows: np.ndarray) -> None:
        self._factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1]) * 2 + 1
        keys = self.keys(rows)
        self._order = keys.argsort()
        self._sorted = keys[self._order]

    def keys(self, rows: np.ndarray) -> np.ndarray:
        """Return the key of each of `rows` (…, columns)."""
        return rows.astype(np.int64) @ self._factors

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the number of the row that has each key, or −1 if there is none."""
        places = self._sorted.searchsorted(keys).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)


@cache
def multisets(n_symbols: int, size: int) -> np.ndarray:
    """Return how often each symbol occurs in each multiset of `size`, in lexicographic order."""
    members = np.array([*combinations_with_replacement(range(n_symbols), size)], int)
    counts = np.zeros((len(members), n_symbols), np.int16)
    for column in members.T:
        counts[np.arange(len(members)), column] += 1
    return counts


@cache
def multiset_numbers(n_symbols: int, size: int) -> np.ndarray:
    """Return the row of `multisets` that each sequence of symbols has, (`n_symbols`,) * `size`."""
    index = RowIndex(multisets(n_symbols, size))
    keys = np.zeros((), np.int64)
    for _ in range(size):
        keys = np.add.outer(keys, index.keys(np.eye(n_symbols)))
    return index.find(keys)


def entries_of(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the place in `rows`, the column and the value of each entry of those rows."""
    chosen = matrix[rows]
    return np.repeat(np.arange(len(rows)), np.diff(chosen.indptr)), chosen.indices, chosen.data
