"""The numbers that make up a state, and what they mean."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np

from ..operators.groups import orbits


@dataclass(frozen=True, eq=False)
class Layout:
    """Where components live.

    Attributes:
        group: The site permutations, (|G|, N).
        patches: The sites of each patch, (P, n). The paper's ansatz has one, with all sites.
        collective: Whether each component is alike on all sites, and the model keeps it so.
    """

    group: np.ndarray
    patches: np.ndarray
    collective: bool = False

    @classmethod
    def whole(cls, group: np.ndarray) -> "Layout":
        return cls(group, np.arange(group.shape[1])[None])

    @property
    def n_sites(self) -> int:
        return self.group.shape[1]

    @property
    def is_whole(self) -> bool:
        return self.patches.shape[1] == self.n_sites

    @property
    def share(self) -> float:
        """The factor on a component's weight in each of its images."""
        return 1 / len(self.group) if self.is_whole else 1.0

    def n_free(self, dim: int) -> int:
        """The number of independent parameters that one more component adds."""
        n_patches, size = (1, 1) if self.collective else self.patches.shape
        return n_patches * (size * (dim**2 - 1) + 1)

    @cached_property
    def orbits(self) -> tuple[np.ndarray, np.ndarray]:
        """The first site of each orbit (O,), and each site's orbit (N,)."""
        return orbits(self.group)

    @cached_property
    def to_first(self) -> np.ndarray:
        """For each site, the index of a permutation that takes it to the first of its orbit."""
        return self.group.argmin(axis=0)

    @cached_property
    def averaging(self) -> np.ndarray:
        """The matrix (O, Pn) that sums what the patches' sites hold over all their images."""
        first, orbit = self.orbits
        member = orbit[self.patches.ravel()] == np.arange(len(first))[:, None]
        return member * self.share * len(self.group) / np.bincount(orbit)[:, None]

    def representatives(self, sites: np.ndarray) -> np.ndarray:
        """Move each row of sites (T, r) by a symmetry, so that equivalent rows tend to coincide."""
        return self.group[self.to_first[sites[:, :1]], sites]


@dataclass(frozen=True, eq=False)
class Components:
    """A signed mixture of product states.

    Attributes:
        weights: (P, K). They sum to 1 in the paper's ansatz.
        vectors: (P, K, n, A). Bloch vectors, or on patches their offsets from the background.
        background: The Bloch vector on each orbit, (O, A). Empty in the paper's ansatz.
    """

    layout: Layout
    weights: np.ndarray
    vectors: np.ndarray
    background: np.ndarray

    @classmethod
    def whole(cls, group: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> "Components":
        return cls(Layout.whole(group), weights[None], vectors[None], vectors[0, :0])

    @classmethod
    def zeros(cls, layout: Layout, count: int, dim: int) -> "Components":
        n_patches, size = layout.patches.shape
        vectors = np.zeros((n_patches, count, size, dim**2 - 1))
        background = np.zeros((0 if layout.is_whole else len(layout.orbits[0]), dim**2 - 1))
        return cls(layout, np.zeros((n_patches, count)), vectors, background)

    @property
    def dim(self) -> int:
        return isqrt(self.vectors.shape[-1] + 1)

    def resized(self, count: int) -> "Components":
        """With the first `count` components, filled up with zeros."""
        more = [(0, 0), (0, max(count - self.weights.shape[1], 0))]
        weights, vectors = np.pad(self.weights, more), np.pad(self.vectors, [*more, (0, 0), (0, 0)])
        return replace(self, weights=weights[:, :count], vectors=vectors[:, :count])

    def flat(self) -> np.ndarray:
        rows = self.vectors.reshape(*self.weights.shape, -1)
        return np.append(np.concatenate([self.weights[..., None], rows], axis=-1), self.background)

    def with_flat(self, flat: np.ndarray) -> "Components":
        size = self.weights.size + self.vectors.size
        rows = flat[:size].reshape(*self.weights.shape, -1)
        vectors = rows[..., 1:].reshape(self.vectors.shape)
        background = flat[size:].reshape(self.background.shape)
        return Components(self.layout, rows[..., 0], vectors, background)

    def as_parameters(self) -> dict[str, np.ndarray]:
        if self.layout.is_whole:
            return {"bloch_vectors": self.vectors[0], "weights": self.weights[0]}
        return {"background": self.background, "offsets": self.vectors, "weights": self.weights}

    def with_parameters(self, parameters: Any) -> "Components":
        """New values of the same shapes. Weights that must sum to 1 are scaled to do so."""
        shapes = {name: value.shape for name, value in self.as_parameters().items()}
        if not hasattr(parameters, "items") or shapes != {
            name: np.shape(value) for name, value in parameters.items()
        }:
            raise ValueError(
                f"The parameters must be a dictionary of arrays with the shapes {shapes}. "
                "To raise the number of components, use `add_components`."
            )
        if any(np.iscomplexobj(v) or not np.isfinite(v).all() for v in parameters.values()):
            raise ValueError("The parameters must be real, and hold neither NaN nor infinity.")
        new = {name: np.array(value, dtype=float) for name, value in parameters.items()}
        weights = new["weights"]
        if not self.layout.is_whole:
            return Components(self.layout, weights, new["offsets"], new["background"])
        trace = weights.sum()
        if abs(trace) <= 1e-12 * np.abs(weights).sum():
            raise ValueError("The weights sum to 0, so the state has no trace. They must sum to 1.")
        weights = weights if abs(trace - 1) < 1e-13 else weights / trace
        return replace(self, weights=weights[None], vectors=new["bloch_vectors"][None])

    def orbit_means(self) -> np.ndarray:
        """The state's Bloch vector on each orbit, (O, A)."""
        summed = np.einsum("pk,pkia->pia", self.weights, self.vectors)
        means = self.layout.averaging @ summed.reshape(-1, summed.shape[-1])
        return means if self.layout.is_whole else means + self.background

    def site_means(self) -> np.ndarray:
        return self.orbit_means()[self.layout.orbits[1]]

    @cached_property
    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights (M,) and vectors (1, m) of shape (M, N, D), whose group average is the state."""
        weights, vectors = self.weights.ravel(), self.vectors[0]
        if not self.layout.is_whole:
            background = self.background[self.layout.orbits[1]]
            spread = np.tile(background, (*self.weights.shape, 1, 1))
            for full, patch, offsets in zip(spread, self.layout.patches, self.vectors, strict=True):
                full[:, patch] += offsets
            weights = weights * len(self.layout.group)
            weights = np.append(weights, 1 - weights.sum())
            vectors = np.concatenate([*spread, background[None]])
        return weights, np.concatenate([np.ones((*vectors.shape[:2], 1)), vectors], axis=-1)
