"""Expectation values of a mixture of product states: sums of products of Bloch vectors' entries.

They are so cheap that NumPy evaluates them before JAX could compile them. `string_values` takes
JAX arrays too, for gradients.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from .layouts.base import Components

_CHUNK = 2**22
"""Long lists of strings or pairs are split into temporary arrays of about this many numbers."""

A = TypeVar("A", np.ndarray, jax.Array)


def string_values(
    weights: A, vectors: A, group: np.ndarray, sites: np.ndarray, letters: np.ndarray
) -> A:
    """Return the values (T,) of the strings with `sites` and `letters`, each of shape (T, r).

    `weights` and `vectors` are those of `Components.products`.
    """
    step = max(1, _CHUNK // (len(weights) * len(group) * sites.shape[1]))
    chunks = (slice(start, start + step) for start in range(0, len(sites), step))
    values = [
        weights @ vectors[:, group[:, sites[c]], letters[c]].prod(axis=-1).mean(axis=1)
        for c in chunks
    ]
    return vectors.__array_namespace__().concatenate(values)


def site_moments(components: Components, sites: Sequence[int]) -> np.ndarray:
    """Return all ⟨B_a B_b …⟩ on distinct `sites`, of shape (D,)*len(sites)."""
    weights, vectors = components.products
    group = components.layout.group
    images = vectors[:, group[:, sites]].reshape(-1, len(sites), vectors.shape[-1])

    def outer(factors: np.ndarray, start: np.ndarray) -> np.ndarray:
        for factor in factors.swapaxes(0, 1):
            start = (start[:, :, None] * factor[:, None]).reshape(len(images), -1)
        return start

    half = len(sites) // 2
    shares = np.repeat(weights, len(group))[:, None] / len(group)
    moments = outer(images[:, :half], shares).T @ outer(images[:, half:], np.ones_like(shares))
    return moments.reshape((vectors.shape[-1],) * len(sites))


def pair_moments(components: Components, pairs: np.ndarray) -> np.ndarray:
    """Return ⟨B_a B_b⟩ on each of the pairs (T, 2) of distinct sites, of shape (T, D, D)."""
    weights, vectors = components.products
    group = components.layout.group
    if len(pairs) > (step := max(1, _CHUNK // (2 * len(group) * vectors[:, 0].size))):
        chunks = np.split(pairs, range(step, len(pairs), step))
        return np.concatenate([pair_moments(components, chunk) for chunk in chunks])
    first, second = (
        vectors[:, group[:, sites]].reshape(-1, len(pairs), vectors.shape[-1]) for sites in pairs.T
    )
    first = first * np.repeat(weights, len(group))[:, None, None] / len(group)
    return first.transpose(1, 2, 0) @ second.transpose(1, 0, 2)
