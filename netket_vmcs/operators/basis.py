"""The Hermitian operator basis of one site, and changes to and from it.

A site of dimension d has D = d² operators B_a, with B_0 = 1 and Tr(B_a B_b) = d δ_ab.
They are the spherical tensors of spin S = (d − 1)/2, by rank: (1, σx, σy, σz) for d = 2.
A site's state is (1 + m·B)/d, so that its Bloch vector is m_a = ⟨B_a⟩.
"""

from functools import cache
from math import factorial

import numpy as np


def raising_operator(dim: int) -> np.ndarray:
    """S⁺, with the largest projection at index 0."""
    steps = np.arange(1, dim)
    return np.diag(np.sqrt(steps * (dim - steps)), k=1)


@cache
def site_basis(dim: int) -> np.ndarray:
    """The basis, of shape (D, d, d)."""
    raising = raising_operator(dim)
    basis = [np.eye(dim)]
    for rank in range(1, dim):
        tensor = np.linalg.matrix_power(raising, rank)
        for _ in range(rank):
            basis += [tensor + tensor.T, -1j * (tensor - tensor.T)]
            tensor = tensor @ raising.T - raising.T @ tensor
        basis.append(tensor)
    return np.array([b * np.sqrt(dim) / np.linalg.norm(b) for b in basis], dtype=complex)


def spin_scale(dim: int) -> float:
    """σ = 2S over the basis operator that it is a multiple of."""
    return float(np.sqrt((dim**2 - 1) / 3))


def ranks(dim: int) -> np.ndarray:
    """The tensor rank of each entry of a Bloch vector, (D − 1,)."""
    return np.repeat(np.arange(1, dim), 2 * np.arange(1, dim) + 1)


def husimi_weights(dim: int) -> np.ndarray:
    """What each entry of a Bloch vector weighs in the L² product of Q functions, (D − 1,)."""
    top = factorial(dim - 1) * factorial(dim)
    return np.array([top / (factorial(dim - 1 - r) * factorial(dim + r)) for r in ranks(dim)])


def site_rotations(unitaries: np.ndarray) -> np.ndarray:
    """What ρ → U ρ U† does to each site's vector (1, m): (N, D, D), from (N, d, d)."""
    basis = site_basis(unitaries.shape[-1])
    turned = unitaries[:, None] @ basis @ unitaries.conj().swapaxes(1, 2)[:, None]
    return np.einsum("aij,nbji->nab", basis, turned).real / len(basis[0])


def along_each_axis(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Apply `matrix` to every index of `tensor`."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, matrix, axes=(0, 1))
    return tensor


def pair_indices(matrix: np.ndarray, dim: int, n_sites: int) -> np.ndarray:
    """A (dⁿ, dⁿ) matrix as a (D,)*n tensor, whose every index is one site's (row, column)."""
    order = np.arange(2 * n_sites).reshape(2, n_sites).T.ravel()
    return matrix.reshape((dim,) * (2 * n_sites)).transpose(order).reshape((dim**2,) * n_sites)


def to_moments(matrix: np.ndarray, dim: int, n_sites: int) -> np.ndarray:
    """Tr(matrix B_a ⊗ B_b ⊗ …), of shape (D,)*n."""
    flat = site_basis(dim).reshape(dim**2, dim**2)
    return along_each_axis(flat.conj(), pair_indices(matrix, dim, n_sites))


def from_coefficients(coefficients: np.ndarray, dim: int) -> np.ndarray:
    """The (dⁿ, dⁿ) matrix Σ coefficients[a, b, …] B_a ⊗ B_b ⊗ …."""
    n = coefficients.ndim
    paired = along_each_axis(site_basis(dim).reshape(dim**2, dim**2).T, coefficients)
    order = np.arange(2 * n).reshape(n, 2).T.ravel()
    return paired.reshape((dim,) * (2 * n)).transpose(order).reshape(dim**n, dim**n)


def bloch_vector(density_matrix: np.ndarray) -> np.ndarray:
    """The (D − 1,) Bloch vector of one site's (d, d) density matrix."""
    return to_moments(density_matrix, len(density_matrix), 1).real[1:]


def coherent_ket(dim: int, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Spin coherent states along the given angles, of shape (…, d)."""
    down = np.arange(dim)
    up = dim - 1 - down
    binomial = [factorial(dim - 1) / (factorial(k) * factorial(dim - 1 - k)) for k in down]
    half, phase = np.asarray(polar)[..., None] / 2, np.asarray(azimuth)[..., None]
    return np.sqrt(binomial) * np.cos(half) ** up * (np.sin(half) * np.exp(1j * phase)) ** down
