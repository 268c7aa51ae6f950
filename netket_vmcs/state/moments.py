"""Expectation values, which are products of Bloch vectors' entries.

They are so cheap that NumPy evaluates them before JAX could compile them. `Observable` takes
JAX arrays too, for gradients.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import AccuracyWarning
from ..operators.basis import from_coefficients
from ..operators.strings import Strings
from .components import Components, Layout

MAX_MATRIX_DIMENSION = 4096
FITTED_SITES = 6
"""The default metric fits correlations among more sites than this only loosely."""
_CHUNK = 2**22


class Observable:
    """An operator, prepared for being measured often on states with one symmetry group."""

    def __init__(self, strings: Strings, layout: Layout) -> None:
        self.is_hermitian = strings.is_hermitian
        self.constant = strings.terms.get((), 0j)
        self._group = layout.group
        by_length = defaultdict(list)
        for string in filter(None, strings.terms):
            by_length[len(string)].append(string)

        self._batches = []
        for batch in by_length.values():
            factors = np.array(batch)  # (T, r, 2): a site and a basis index
            factors[..., 0] = layout.representatives(factors[..., 0])
            distinct, index = np.unique(factors, axis=0, return_inverse=True)
            coefficients = np.zeros(len(distinct), dtype=complex)
            np.add.at(coefficients, index.ravel(), [strings.terms[string] for string in batch])
            self._batches.append((distinct, coefficients))

    def warn_if_long(self) -> None:
        length = max((factors.shape[1] for factors, _ in self._batches), default=0)
        if length > FITTED_SITES:
            warnings.warn(
                f"An observable is a product over {length} sites, and the method fits correlations "
                "among a few. Its value may be far off; vmcs.solve estimates by how much.",
                AccuracyWarning,
                stacklevel=3,
            )

    @property
    def size(self) -> float:
        """How much the value can change if each string's does by 1, signs being random."""
        return float(np.sqrt(sum(np.sum(np.abs(c) ** 2) for _, c in self._batches)))

    def __call__(self, weights: Any, vectors: Any) -> Any:
        """The value on `Components.products`: real if the operator is Hermitian."""
        total = self.constant
        for factors, coefficients in self._batches:
            step = max(1, _CHUNK // (len(weights) * len(self._group) * factors.shape[1]))
            for start in range(0, len(factors), step):
                sites, axes = np.moveaxis(factors[start : start + step], -1, 0)
                values = vectors[:, self._group[:, sites], axes].prod(axis=-1).mean(axis=1)
                total = total + weights @ values @ coefficients[start : start + step]
        return total.real if self.is_hermitian else total


def site_moments(components: Components, sites: Sequence[int]) -> np.ndarray:
    """⟨B_a B_b …⟩ on `sites`, of shape (D,)*len(sites)."""
    weights, vectors = components.products
    group = components.layout.group
    images = vectors[:, group[:, sites]].reshape(-1, len(sites), vectors.shape[-1])

    def outer(factors: np.ndarray, start: np.ndarray) -> np.ndarray:
        for factor in factors.swapaxes(0, 1):
            start = (start[:, :, None] * factor[:, None]).reshape(len(images), -1)
        return start

    half, shares = len(sites) // 2, np.repeat(weights, len(group))[:, None] / len(group)
    moments = outer(images[:, :half], shares).T @ outer(images[:, half:], np.ones_like(shares))
    return moments.reshape((vectors.shape[-1],) * len(sites))


def reduced_matrix(components: Components, sites: Sequence[int]) -> np.ndarray:
    dim = components.dim
    if dim ** len(sites) > MAX_MATRIX_DIMENSION:
        raise ValueError(
            f"A density matrix on {len(sites)} sites has {dim}^{len(sites)} rows, and the limit is "
            f"{MAX_MATRIX_DIMENSION}. Use `expect`, or `reduced_density_matrix` on fewer sites."
        )
    return from_coefficients(site_moments(components, sites), dim) / dim ** len(sites)


def pair_moments(components: Components, pairs: np.ndarray) -> np.ndarray:
    """⟨B_a B_b⟩ on each of the pairs (T, 2) of distinct sites, of shape (T, D, D)."""
    weights, vectors = components.products
    group = components.layout.group
    first, second = (
        vectors[:, group[:, sites]].reshape(-1, len(pairs), vectors.shape[-1]) for sites in pairs.T
    )
    first = first * np.repeat(weights, len(group))[:, None, None] / len(group)
    return first.transpose(1, 2, 0) @ second.transpose(1, 0, 2)


def all_pair_moments(components: Components) -> np.ndarray:
    """⟨B_a B_b⟩ on all pairs, (N, N, D, D). The diagonal means nothing."""
    layout = components.layout
    first, orbit = layout.orbits
    pairs = np.stack(np.meshgrid(first, np.arange(layout.n_sites), indexing="ij"), axis=-1)
    n_chunks = pairs.size * components.products[0].size * len(layout.group) // _CHUNK + 1
    chunks = np.array_split(pairs.reshape(-1, 2), min(n_chunks, pairs.size // 2))
    rows = np.concatenate([pair_moments(components, chunk) for chunk in chunks])
    rows = rows.reshape(*pairs.shape[:2], *rows.shape[1:])
    return rows[orbit[:, None], layout.group[layout.to_first]]


def image_overlaps(weights: np.ndarray, vectors: np.ndarray, permutations: np.ndarray) -> Any:
    """The dot product of a mixture of products (M, N, D) with each of its permuted images."""
    overlaps = (np.einsum("kia,lia->kli", vectors, vectors[:, g]) for g in permutations)
    return np.array([weights @ overlap.prod(axis=-1) @ weights for overlap in overlaps])
