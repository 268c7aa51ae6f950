"""Tools for states that are held as kets, whose amplitudes have the first site as slowest index."""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod

import numpy as np

from netket_vmcs.operators.algebra.basis import from_coefficients, site_matrices
from netket_vmcs.operators.algebra.strings import Dims

from .products import Products

MAX_DIAGONALISED = 2048
"""A density matrix with up to this many rows is diagonalised to find its kets."""


def is_pure(start: Products, dims: Dims) -> bool:
    """Tell whether the mixture `start` has Tr ρ² = 1."""
    weights, vectors = start
    overlaps = (1 + np.einsum("kia,lia->kli", vectors, vectors)) / dims
    return bool(abs(weights @ overlaps.prod(axis=-1) @ weights - 1) < 1e-10)


def pure_ket(start: Products, dims: Dims) -> np.ndarray:
    """Find the ket of `start`, which must be pure, by applying it to a random vector."""
    probe = np.random.default_rng(0).normal(size=dims)
    ket = np.zeros(dims, complex)
    for weight, vectors in zip(*start, strict=True):
        ket += weight * applied(probe, enumerate(map(site_matrices, vectors, dims)))
    return ket.ravel() / np.linalg.norm(ket)


def density_matrix(start: Products, dims: Dims) -> np.ndarray:
    """Write the mixture `start` out as a dense matrix."""
    products = (reduce(np.kron, map(site_matrices, term, dims)) for term in start.vectors)
    return sum((c * matrix for c, matrix in zip(start.weights, products, strict=True)), np.zeros(1))


def eigenkets(matrix: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the probabilities and the kets of a density matrix, without those that are 0."""
    values, vectors = np.linalg.eigh(matrix)
    used = values > 1e-12
    return values[used] / values[used].sum(), list(vectors.T[used])


def applied(ket: np.ndarray, operators: Iterable[tuple[int, np.ndarray]]) -> np.ndarray:
    """Apply a matrix to each of some sites of a ket that has an axis for each site."""
    for site, matrix in operators:
        ket = np.moveaxis(np.tensordot(matrix, ket, axes=(1, site)), 0, site)
    return ket


def permuted(ket: np.ndarray, dims: Dims, permutation: np.ndarray) -> np.ndarray:
    """Return the flat ket with its sites permuted."""
    return ket.reshape(dims).transpose(permutation).ravel()


def reduced_matrix(kets: np.ndarray, dims: Dims, sites: Sequence[int]) -> np.ndarray:
    """Return Σ |φ⟩⟨φ| of one or several `kets` φ, traced over all but the `sites`."""
    rows = np.moveaxis(kets.reshape(-1, *dims), np.add(sites, 1), range(len(sites)))
    rows = rows.reshape(prod(dims[site] for site in sites), -1)
    return rows @ rows.conj().T


def product_values(ket: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return `Ansatz.product_values` of a ket that has an axis for each site."""
    rows = (map(from_coefficients, map(np.resize, row, np.square(ket.shape))) for row in factors)
    return np.array([np.vdot(ket, applied(ket, enumerate(row))).real for row in rows])


def entropy_of_weights(weights: np.ndarray, order: float) -> float:
    """Return the Rényi entropy of this `order` for eigenvalues ≥ 0. Order 1 is von Neumann's."""
    weights = weights[weights > 0] / weights.sum()
    if order == 1:
        return float(-weights @ np.log(weights))
    return float(np.log(np.sum(weights**order)) / (1 - order))
