"""The slowest modes of linear equations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, expm_multiply

EIGENVALUE_ROUNDING = 1e-7
"""The error of an eigenvalue from `slowest_modes`, relative to the rates of the equations."""
_DENSE = 260
"""Up to this size, a matrix is diagonalised as a dense one."""
_REACH = 40
"""One propagation exp(matrix × t) is limited to ‖matrix‖₁ t of at most this."""
_SAME = 1e-5
"""Eigenvalues λ that differ by less than this times min(fastest rate, 100 |λ|) count as one."""


def slowest_modes(
    matrix: sparse.csr_array, count: int, window: float, check_time: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the `count` or more eigenvalues of largest real part, and their vectors as columns.

    They are the dominant ones of exp(`matrix` × t), however fast they oscillate. Arnoldi's method
    uses a time t of at most `window`, and calls `check_time` before each propagation.
    """
    size, norm = matrix.shape[0], abs(matrix).sum(axis=0).max()
    # Arnoldi's method needs the real parts to be well apart beside the imaginary ones.
    is_crowded = window * norm > 3 * _REACH and size <= 16 * _DENSE
    if size <= max(_DENSE, 4 * count) or is_crowded or not norm:
        values, vectors = np.linalg.eig(matrix.toarray())
    else:
        step = matrix * min(window, _REACH / norm)

        def propagate(vector: np.ndarray) -> np.ndarray:
            check_time()
            return expm_multiply(step, vector)

        operator = LinearOperator(matrix.shape, propagate, dtype=matrix.dtype)
        start = np.random.default_rng(0).normal(size=size)
        vectors = eigs(operator, count, v0=start, ncv=2 * count + 20, tol=EIGENVALUE_ROUNDING)[1]
        values = np.sum(vectors.conj() * (matrix @ vectors), axis=0)
    order = np.argsort(-values.real)[: 4 * count]
    return values[order], vectors[:, order]


def distinct_rows(values: np.ndarray, fastest_rate: float) -> list[int]:
    """Return one index for each set of equal or conjugate `values`, the slowest first."""
    upper, rows = values.real + 1j * np.abs(values.imag), list[int]()
    for row in np.argsort(-values.real).tolist():
        if not np.any(
            np.abs(upper[rows] - upper[row]) < _SAME * min(fastest_rate, 100 * abs(upper[row]))
        ):
            rows.append(row)
    return rows


def with_conjugates(values: np.ndarray, fastest_rate: float) -> np.ndarray:
    """Return the distinct `values`, slowest first, each complex one followed by its conjugate."""
    pairs = (
        [z, z.conjugate()] if z.imag > _SAME * min(fastest_rate, 100 * abs(z)) else [z.real]
        for z in (values.real + 1j * np.abs(values.imag))[distinct_rows(values, fastest_rate)]
    )
    return np.array([z for pair in pairs for z in pair], complex)
