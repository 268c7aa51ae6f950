"""Factorise a sparse matrix whose graph has three or more dimensions, layer by layer.

The unknowns at one distance from a corner of the graph form a layer, which is linked only to its
two neighbours. The matrix is then block tridiagonal, and Gaussian elimination needs dense blocks
on only a few layers at a time. Sparse factors of such a matrix fill in, and are much slower.
The work of the elimination is known in advance, and it can be ended after any layer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components, dijkstra

from .budget import dense_work

_WORK_PER_LAYER = 7.0
"""A layer takes about this many times the `dense_work` of its size."""
_BYTES_PER_ENTRY = 32
"""The factors hold four dense blocks for each layer."""


def find_layers(matrix: sparse.csr_array) -> list[np.ndarray]:
    """Return the indices of the unknowns in each layer. Unlinked parts follow one another."""
    # Unlike an array, a matrix takes the 32-bit indices that SciPy 1.13 needs here.
    graph = sparse.csr_matrix((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    labels = connected_components(graph, directed=False)[1]
    ends = np.cumsum(np.bincount(labels)) - 1
    distances = np.zeros(len(labels))
    # The unknown that is farthest from any other is taken for a corner.
    for _ in range(3):
        corners = np.lexsort((distances, labels))[ends]
        distances = dijkstra(graph, False, corners, unweighted=True, min_only=True)
    order = np.lexsort((distances, labels))
    is_new = (np.diff(distances[order]) != 0) | (np.diff(labels[order]) != 0)
    return np.split(order, np.flatnonzero(is_new) + 1)


def work_of(layers: list[np.ndarray]) -> float:
    """Return the work of `LayeredFactors` on these layers."""
    return _WORK_PER_LAYER * sum(dense_work(len(layer)) for layer in layers)


def bytes_of(layers: list[np.ndarray]) -> float:
    """Return the memory that `LayeredFactors` takes on these layers."""
    return _BYTES_PER_ENTRY * sum(float(len(layer)) ** 2 for layer in layers)


class _Elimination(NamedTuple):
    """The factors of one layer. Its pivots are chosen among its own rows and those of the next.

    Attributes:
        start: The place of the layer's first unknown.
        order: The order in which the rows of this layer and the next are taken.
        square: L and U within the layer, in LAPACK's form.
        below: The part of L in the rows that are left for the next layer.
        beside: The part of U in the columns of the next two layers.
    """

    start: int
    order: np.ndarray
    square: np.ndarray
    below: np.ndarray
    beside: np.ndarray

    def divide(self, x: np.ndarray, is_lower: bool, is_transposed: bool = False) -> np.ndarray:
        """Divide the columns of `x` by the L or the U of `square`."""
        return blas.dtrsm(1.0, self.square, x, lower=is_lower, diag=is_lower, trans_a=is_transposed)

    def views(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows of `x` in this layer, in this and the next, and in the next two."""
        rest = x[self.start :]
        size = len(self.square)
        return rest[:size], rest[: len(self.order)], rest[size : size + self.beside.shape[1]]


class LayeredFactors:
    """The LU factors of a real matrix, with partial pivoting.

    Args:
        before_work: Is called with the work of each layer before it is done, and may raise.
    """

    def __init__(
        self, matrix: sparse.csr_array, layers: list[np.ndarray],
        before_work: Callable[[float], None],
    ) -> None:  # fmt: skip
        self._order = np.concatenate(layers)
        self._eliminations: list[_Elimination] = []
        matrix = matrix[self._order][:, self._order]
        edges = np.cumsum([0, *map(len, layers), 0, 0]).tolist()
        left = matrix[: edges[1], : edges[2]].toarray()
        for index, layer in enumerate(layers):
            before_work(work_of([layer]))
            start, middle, end, last = edges[index : index + 4]
            size = len(layer)
            rows = np.zeros((end - start, last - start))
            rows[:size, : end - start] = left
            rows[size:] = matrix[middle:end, start:last].toarray()
            panel, swaps, _ = lapack.dgetrf(rows[:, :size])
            order = np.arange(len(rows))
            for row, other in enumerate(swaps):
                order[[row, other]] = order[[other, row]]
            square, below = np.asfortranarray(panel[:size]), panel[size:].copy()
            beside = blas.dtrsm(1.0, square, rows[order[:size], size:], lower=True, diag=True)
            left = rows[order[size:], size:] - below @ beside
            self._eliminations.append(_Elimination(start, order, square, below, beside))

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        """Multiply by the inverse, or with `trans` "T" by its transpose, as SuperLU does."""
        x = right[self._order].reshape(len(right), -1).astype(float)
        if trans == "T":
            self._solve_transposed(x)
        else:
            self._solve(x)
        return x[np.argsort(self._order)].reshape(right.shape)

    def _solve(self, x: np.ndarray) -> None:
        for step in self._eliminations:
            own, pair, _ = step.views(x)
            pair[:] = pair[step.order]
            own[:] = step.divide(own, is_lower=True)
            pair[len(own) :] -= step.below @ own
        for step in reversed(self._eliminations):
            own, _, later = step.views(x)
            own[:] = step.divide(own - step.beside @ later, is_lower=False)

    def _solve_transposed(self, x: np.ndarray) -> None:
        for step in self._eliminations:
            own, _, later = step.views(x)
            own[:] = step.divide(own, is_lower=False, is_transposed=True)
            later -= step.beside.T @ own
        for step in reversed(self._eliminations):
            own, pair, _ = step.views(x)
            own -= step.below.T @ pair[len(own) :]
            own[:] = step.divide(own, is_lower=True, is_transposed=True)
            pair[step.order] = pair.copy()
