"""The Hermitian operator basis of one site, and changes to and from it.

A site of dimension d has D = d² operators B_a, with B_0 = 1 and Tr(B_a B_b) = d δ_ab.
They are the spherical tensors of spin S = (d − 1)/2, by rank: (1, σx, σy, σz) for d = 2.
A site's state is (1 + m·B)/d, so that its Bloch vector is m_a = ⟨B_a⟩.
In an array for sites of unequal dimension, the shorter vectors are filled up with zeros.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from math import factorial, isqrt, prod

import numpy as np


@cache
def site_basis(dim: int) -> np.ndarray:
    """Return the basis operators B_a of a site, (D, d, d). Level 0 has the largest Sᶻ."""
    steps = np.arange(1, dim)
    raising = np.diag(np.sqrt(steps * (dim - steps)), k=1)
    basis = [np.eye(dim)]
    for rank in range(1, dim):
        tensor = np.linalg.matrix_power(raising, rank)
        for _ in range(rank):
            basis += [tensor + tensor.T, -1j * (tensor - tensor.T)]
            tensor = tensor @ raising.T - raising.T @ tensor
        basis.append(tensor)
    return np.array([b * np.sqrt(dim) / np.linalg.norm(b) for b in basis], dtype=complex)


@cache
def letter_norms(dim: int) -> np.ndarray:
    """Return the largest |eigenvalue| (D,) of each basis operator."""
    return np.linalg.norm(site_basis(dim), 2, axis=(1, 2))


def spin_scale(dim: int) -> float:
    """Return the factor √((d² − 1)/3) between σ = 2S and the basis operators B_1, B_2, B_3."""
    return float(np.sqrt((dim**2 - 1) / 3))


def husimi_weights(dim: int) -> np.ndarray:
    """Return the weight of each Bloch vector entry in the L² product of Q functions, (D − 1,)."""
    ranks = np.repeat(np.arange(1, dim), 2 * np.arange(1, dim) + 1)
    top = factorial(dim - 1) * factorial(dim)
    return np.array([top / (factorial(dim - 1 - r) * factorial(dim + r)) for r in ranks])


def site_rotations(unitaries: np.ndarray) -> np.ndarray:
    """Return the matrices (N, D, D) by which ρ → U ρ U† acts on (1, m), for each U (N, d, d)."""
    basis = site_basis(unitaries.shape[-1])
    rotated = unitaries[:, None] @ basis @ unitaries.conj().swapaxes(1, 2)[:, None]
    return np.einsum("aij,nbji->nab", basis, rotated).real / len(basis[0])


@cache
def quarter_rotation(dim: int) -> np.ndarray:
    """Return the `site_rotations` matrix (D, D) for π/2 about z, a signed permutation."""
    return site_rotations(np.diag(1j ** np.arange(dim))[None])[0].round()


@cache
def half_rotation_signs(dim: int) -> np.ndarray:
    """Return the sign (D,) that a rotation by π about z gives each basis operator."""
    return np.diagonal(quarter_rotation(dim) @ quarter_rotation(dim))


def along_axes(matrices: Iterable[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    """Apply a matrix to each index of `tensor`."""
    for matrix in matrices:
        # This is np.tensordot(tensor, matrix, (0, 1)), which takes far longer for small arrays.
        tensor = (tensor.reshape(len(tensor), -1).T @ matrix.T).reshape(*tensor.shape[1:], -1)
    return tensor


def along_each_axis(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Apply the same `matrix` to every index of `tensor`."""
    return along_axes([matrix] * tensor.ndim, tensor)


def paired(n_sites: int) -> list[int]:
    """Return the order of axes that puts each site's column index beside its row index."""
    return [axis for site in range(n_sites) for axis in (site, n_sites + site)]


def from_pairs(tensor: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """Return the matrix of a tensor whose every index is one site's (row, column)."""
    split = tensor.reshape([dim for dim in dims for _ in range(2)])
    return split.transpose(np.argsort(paired(len(dims)))).reshape(prod(dims), -1)


def to_moments(matrix: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """Return Tr(matrix B_a ⊗ B_b ⊗ …), with an index for each site."""
    pairs = matrix.reshape([*dims, *dims]).transpose(paired(len(dims)))
    flat = (site_basis(dim).reshape(dim**2, -1).conj() for dim in dims)
    return along_axes(flat, pairs.reshape([dim**2 for dim in dims]))


def from_coefficients(coefficients: np.ndarray) -> np.ndarray:
    """Return the matrix Σ coefficients[a, b, …] B_a ⊗ B_b ⊗ …."""
    dims = [isqrt(size) for size in coefficients.shape]
    flat = (site_basis(dim).reshape(dim**2, -1).T for dim in dims)
    return from_pairs(along_axes(flat, coefficients), dims)


def bloch_vector(density_matrix: np.ndarray) -> np.ndarray:
    """Return the Bloch vector (D − 1,) of one site's density matrix (d, d)."""
    return to_moments(density_matrix, [len(density_matrix)]).real[1:]


def bloch_vector_of_ket(ket: np.ndarray) -> np.ndarray:
    """Return the Bloch vector (D − 1,) of one site's ket (d,), which need not be normalised."""
    return bloch_vector(np.outer(ket, ket.conj()) / np.vdot(ket, ket).real)


def site_matrices(vectors: np.ndarray, dim: int) -> np.ndarray:
    """Return the density matrices (…, d, d) of Bloch vectors (…, A), where A ≥ D − 1."""
    basis = site_basis(dim)
    return (basis[0] + np.tensordot(vectors[..., : dim**2 - 1], basis[1:], axes=1)) / dim


def filled_up(arrays: Sequence[np.ndarray], padding: float | np.ndarray = 0.0) -> np.ndarray:
    """Stack arrays of unequal shapes, with `padding` at the ends of the smaller ones."""
    stacked = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), padding)
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def coherent_ket(dim: int, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Return the spin coherent states along the given angles, (…, d)."""
    down = np.arange(dim)
    up = dim - 1 - down
    binomial = [factorial(dim - 1) / (factorial(k) * factorial(dim - 1 - k)) for k in down]
    half, phase = np.asarray(polar)[..., None] / 2, np.asarray(azimuth)[..., None]
    return np.sqrt(binomial) * np.cos(half) ** up * (np.sin(half) * np.exp(1j * phase)) ** down
