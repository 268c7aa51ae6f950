"""The slowest modes of linear equations, and how far rounding can move their eigenvalues."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, expm_multiply

from .budget import OutOfBudget, dense_work
from .memory import fits_in_memory

EIGENVALUE_ROUNDING = 1e-7
"""The error of a well-conditioned eigenvalue from Arnoldi's method, relative to the rates."""
_EIG_OVER_PRODUCT = 40
"""Diagonalising a matrix is this many times the work of a matrix product."""
_NUDGE = 2e-13
"""A matrix is changed by this share, a thousand times its rounding, to see its eigenvalues move."""
_LARGEST_JORDAN_BLOCK = 10
"""First-order perturbation theory understates the error by the size of a Jordan block."""
_DENSE = 260
"""Up to this size, a matrix is diagonalised as a dense one."""
_REACH = 40
"""One propagation exp(matrix × t) is limited to ‖matrix‖₁ t of at most this."""
_SAME = 1e-5
"""Eigenvalues λ that differ by less than this times min(fastest rate, 100 |λ|) count as one."""


class NoModeFound(OutOfBudget):
    """Arnoldi's method has used up its iterations."""


class ModeSearch(NamedTuple):
    """Finds the eigenvalues of largest real part, of sparse matrices.

    These eigenvalues dominate exp(matrix × t), however large their imaginary parts are.

    Attributes:
        window: The longest time t that Arnoldi's method uses.
        fastest_rate: The scale on which eigenvalues count as equal.
        dense_allowance: The most work of a dense diagonalisation, which cannot be cut short.
        spend: Is called before each propagation or diagonalisation with its work, and may
            raise.
        uncertainty: The error in the matrices' elements, beyond rounding.
    """

    window: float
    fastest_rate: float
    dense_allowance: float
    spend: Callable[[float], None]
    uncertainty: float = 0.0

    def modes(self, matrix: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` or more of the slowest eigenvalues, and their vectors as columns."""
        if self._is_dense(matrix, count):
            values, vectors = np.linalg.eig(self._dense(matrix))
        else:
            values, vectors = self._by_arnoldi(matrix, count)
        order = np.argsort(-values.real)[: 4 * count]
        return values[order], vectors[:, order]

    def left_vector(
        self, matrix: sparse.csr_array, value: complex, right: np.ndarray, count: int
    ) -> np.ndarray:
        """Return the unit left eigenvector that belongs to one of the `count` slowest `modes`.

        The search starts from `right`, and so finds its partner even in a degenerate eigenspace.
        """
        if not self._is_dense(matrix, count):
            lefts = self._by_arnoldi(matrix.T.tocsr(), count, right.conj())[1]
            return lefts[:, np.abs(right @ lefts).argmax()]
        shift = value + 1e-10 * self.fastest_rate
        factors = lu_factor(matrix.toarray().T - shift * np.eye(len(right)))
        left = right.conj()
        for _ in range(2):
            left = lu_solve(factors, left)
            left /= np.linalg.norm(left)
        return left

    def eigenvalues(
        self, matrix: sparse.csr_array, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the `count` slowest distinct eigenvalues so far and their errors, block by block.

        The blocks are those on the diagonal of a block triangular form. They hold all eigenvalues,
        without the one-way couplings that would make those of a cascade defective.
        """
        values, errors = np.zeros(0, complex), np.zeros(0)
        for block, bound in _diagonal_blocks(matrix):
            slowest_needed = values[-1].real if len(values) == count else -np.inf
            if bound <= slowest_needed:
                return
            found, own = self._with_errors(block, count, slowest_needed)
            values, errors = np.append(values, found), np.append(errors, own)
            rows = distinct_rows(values, self.fastest_rate)[:count]
            values, errors = values[rows], errors[rows]
            yield values, errors

    def _with_errors(
        self, block: sparse.csr_array, count: int, slowest_needed: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's slowest eigenvalues and errors, if any is above `slowest_needed`."""
        asked = count + 1
        while not self._is_dense(block, asked):
            values, rights = self._by_arnoldi(block, asked)
            if len(rows := distinct_rows(values, self.fastest_rate)[:count]) < count:
                asked *= 2
                continue
            values, rights = values[rows], rights[:, rows]
            if values.real.max() <= slowest_needed:
                return values[:0], np.zeros(0)
            lefts = self._by_arnoldi(block.T.tocsr(), asked, rights.sum(axis=1).conj())[1]
            overlaps = np.abs(np.hstack([lefts, lefts.conj()]).T @ rights).max(axis=0)
            residuals = np.linalg.norm(block @ rights - rights * values, axis=0) + self.uncertainty
            return values, _LARGEST_JORDAN_BLOCK * residuals / np.maximum(overlaps, 1e-16)
        dense = self._dense(block)
        values = np.linalg.eigvals(dense)
        size = _NUDGE * np.abs(dense).max() + self.uncertainty
        if values.real.max() <= slowest_needed:
            return values[:0], np.zeros(0)
        # An eigenvalue of a Jordan block of size k moves by the kth root of the change.
        moved = np.linalg.eigvals(dense + size * np.random.default_rng(0).normal(size=dense.shape))
        distances = np.abs(values[:, None] - moved)
        errors = distances.min(axis=1)
        np.maximum.at(errors, distances.argmin(axis=0), distances.min(axis=0))
        rows = distinct_rows(values, self.fastest_rate, count)
        return values[rows], 2 * np.maximum(errors[rows], size)

    def _is_dense(self, matrix: sparse.csr_array, count: int) -> bool:
        size, norm = matrix.shape[0], abs(matrix).sum(axis=0).max()
        # Arnoldi's method needs the real parts to be well apart beside the imaginary ones.
        is_crowded = self.window * norm > 3 * _REACH and size <= 16 * _DENSE
        is_affordable = _eig_work(size) <= self.dense_allowance and fits_in_memory(64 * size**2)
        return size <= max(_DENSE, 4 * count) or (is_crowded and is_affordable) or not norm

    def _dense(self, matrix: sparse.csr_array) -> np.ndarray:
        self.spend(_eig_work(matrix.shape[0]))
        return matrix.toarray()

    def _by_arnoldi(
        self, matrix: sparse.csr_array, count: int, near: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        step = matrix * min(self.window, _REACH / abs(matrix).sum(axis=0).max())
        # A propagation takes about three products for each unit of the step's norm.
        work = 1e-3 + 3 * abs(step).sum(axis=0).max() * (3e-5 + 2e-9 * step.nnz)

        def propagate(vector: np.ndarray) -> np.ndarray:
            self.spend(work)
            return expm_multiply(step, vector)

        operator = LinearOperator(matrix.shape, propagate, dtype=matrix.dtype)
        start = np.random.default_rng(0).normal(size=matrix.shape[0])
        if near is not None:
            near = near if np.iscomplexobj(matrix) else near.real + near.imag
            start = near + 1e-3 * start / np.linalg.norm(start)
        n_vectors = 2 * count + 20
        try:
            _, vectors = eigs(operator, count, v0=start, ncv=n_vectors, tol=EIGENVALUE_ROUNDING)
        except ArpackError as error:
            raise NoModeFound from error
        if not np.isfinite(vectors).all():
            raise NoModeFound
        return np.sum(vectors.conj() * (matrix @ vectors), axis=0), vectors


def _eig_work(size: int) -> float:
    return _EIG_OVER_PRODUCT * dense_work(size)


def _diagonal_blocks(matrix: sparse.csr_array) -> Iterator[tuple[sparse.csr_array, float]]:
    """Yield each block with a bound on the real parts of its eigenvalues, the highest first.

    The bound is Gershgorin's for the Hermitian part, to which a Hamiltonian adds nothing.
    """
    links = abs(matrix) > 1e-14 * abs(matrix).max()
    count, labels = connected_components(links, connection="strong")
    order = np.argsort(labels, kind="stable")
    entries = matrix.tocoo()
    entries.data = entries.data * (labels[entries.row] == labels[entries.col])
    matrix = entries.tocsr()[order][:, order]
    hermitian = abs(matrix + matrix.conj().T) / 2
    diagonal = matrix.diagonal().real
    starts = np.searchsorted(labels[order], np.arange(count + 1))
    bounds = np.maximum.reduceat(diagonal - np.abs(diagonal) + hermitian.sum(axis=1), starts[:-1])
    for k in np.argsort(-bounds, kind="stable"):
        yield matrix[starts[k] : starts[k + 1], starts[k] : starts[k + 1]], bounds[k]


def distinct_rows(values: np.ndarray, fastest_rate: float, most: float = np.inf) -> list[int]:
    """Return one index for each set of equal or conjugate `values`, up to the `most` slowest."""
    upper = values.real + 1j * np.abs(values.imag)
    rows = list[int]()
    for row in np.argsort(-values.real).tolist():
        if len(rows) == most:
            break
        if not np.any(np.abs(upper[rows] - upper[row]) <= _resolution(upper[row], fastest_rate)):
            rows.append(row)
    return rows


def with_conjugates(values: np.ndarray, fastest_rate: float) -> np.ndarray:
    """Return the distinct `values`, slowest first, each complex one followed by its conjugate."""
    pairs = (
        [z, z.conjugate()] if z.imag > _resolution(z, fastest_rate) else [z.real]
        for z in (values.real + 1j * np.abs(values.imag))[distinct_rows(values, fastest_rate)]
    )
    return np.array([z for pair in pairs for z in pair], complex)


def _resolution(value: complex, fastest_rate: float) -> float:
    return max(_SAME * min(fastest_rate, 100 * abs(value)), _NUDGE * fastest_rate)
