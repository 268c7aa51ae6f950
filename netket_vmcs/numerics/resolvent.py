"""The Laplace transform of c·exp(Aτ) y on the imaginary axis, from the Schur form of A."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs, rsf2csf, schur, solve_triangular
from scipy.sparse.csgraph import connected_components

from .budget import dense_work

_UNDAMPED = 1e-12
"""A mode that decays by less than this share of the largest entry of A does not decay."""
_SCHUR_OVER_PRODUCT = 40
"""A Schur form is this many times the work of a matrix product."""
_WORK_PER_ENTRY = 1e-9
"""The work of a triangular solve, for each entry of the matrix."""


class Transform(NamedTuple):
    """∫₀^∞ c·exp((A − iω)τ) y dτ for M rows c and W frequencies ω, without the undamped modes.

    Attributes:
        values: The integrals, (M, W).
        lasting: About the largest size of what the undamped modes add to c·exp(Aτ) y, (M,).
        lifetimes: 1/|iω − λ| for the nearest eigenvalue λ, (W,). It amplifies an error in y.
    """

    values: np.ndarray
    lasting: np.ndarray
    lifetimes: np.ndarray


def linked_blocks(matrix: sparse.csr_array, rows: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Return the uncoupled sets of the variables that lie on some path from `y` to the `rows`."""
    links = abs(matrix) > 1e-14 * abs(matrix).max()
    is_measured = np.count_nonzero(rows, axis=0) > 0
    used = np.flatnonzero(_reached(links, y != 0) & _reached(links.T, is_measured))
    count, labels = connected_components(links[used][:, used], directed=False)
    return [used[labels == k] for k in range(count)]


def transform_work(size: int, n_omegas: int) -> float:
    """Estimate the work of `laplace_transform`."""
    return _SCHUR_OVER_PRODUCT * dense_work(size) + _WORK_PER_ENTRY * n_omegas * size**2


def laplace_transform(
    matrix: np.ndarray, rows: np.ndarray, y: np.ndarray, omegas: np.ndarray
) -> Transform:
    """Solve (iω − A) x = y for each ω in triangular form, which holds for a defective A too."""
    floor = _UNDAMPED * np.abs(matrix).max()
    real, basis, k = schur(matrix, sort=lambda decay, frequency: decay >= -floor)
    triangle, basis = rsf2csf(real, basis)
    rows, y = rows @ basis, basis.conj().T @ y
    lasting = np.zeros(len(rows))
    if k:
        # With T₁₁ X − X T₂₂ = −T₁₂, the k undamped modes decouple from the others.
        link = np.zeros((k, len(y) - k))
        if link.size:
            solve = get_lapack_funcs("trsyl", (triangle,))
            link, scale, _ = solve(triangle[:k, :k], triangle[k:, k:], -triangle[:k, k:], isgn=-1)
            link /= scale
        frequencies, modes = np.linalg.eig(triangle[:k, :k])
        weights = rows[:, :k] @ modes * np.linalg.lstsq(modes, y[:k] - link @ y[k:])[0]
        taus = np.arange(16) ** 3 / (np.abs(frequencies).max() + floor or 1)
        lasting = np.abs(weights @ np.exp(1j * np.outer(frequencies.imag, taus))).max(axis=1)
        triangle, rows, y = triangle[k:, k:], rows[:, k:] + rows[:, :k] @ link, y[k:]
    gaps = 1j * omegas[:, None] - triangle.diagonal()
    shifted = np.asfortranarray(-triangle)
    solved = np.zeros(gaps.shape, complex)
    for x, diagonal in zip(solved, gaps if len(y) else (), strict=False):
        np.fill_diagonal(shifted, diagonal)
        x[:] = solve_triangular(shifted, y, check_finite=False)
    return Transform(rows @ solved.T, lasting, 1 / np.abs(gaps).min(axis=1, initial=np.inf))


def _reached(links: sparse.csr_array, reached: np.ndarray) -> np.ndarray:
    while (more := reached | (links @ reached)).sum() > reached.sum():
        reached = more
    return reached
