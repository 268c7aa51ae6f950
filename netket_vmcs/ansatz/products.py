"""Signed mixtures of product states, the form in which every initial state is read."""

from typing import NamedTuple

import numpy as np


class Products(NamedTuple):
    """The density matrix Σₖ cₖ ⊗ᵢ (1 + mₖᵢ·B)/d.

    Attributes:
        weights: The cₖ, of shape (K,). They sum to 1, and may be negative.
        vectors: The Bloch vectors mₖᵢ, of shape (K, N, A) with A = d² − 1.
    """

    weights: np.ndarray
    vectors: np.ndarray


def image_overlaps(
    weights: np.ndarray, vectors: np.ndarray, permutations: np.ndarray
) -> np.ndarray:
    """Return the dot product of a mixture of products (M, N, D) with each permuted image."""
    overlaps = (np.einsum("kia,lia->kli", vectors, vectors[:, g]) for g in permutations)
    return np.array([weights @ overlap.prod(axis=-1) @ weights for overlap in overlaps])


def unit_trace(weights: np.ndarray) -> np.ndarray:
    """Scale the weights of a mixture so that they sum to 1."""
    trace = weights.sum()
    if abs(trace) <= 1e-12 * np.abs(weights).sum():
        raise ValueError("The weights sum to 0, so the state has no trace. They must sum to 1.")
    return weights if abs(trace - 1) < 1e-13 else weights / trace
