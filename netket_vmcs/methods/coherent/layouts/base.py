"""The parameters of a mixture of product states, and the base class of their layouts.

Shapes use K components on each of P patches of n sites, N sites in O orbits, and Bloch vectors of
A = D − 1 = d² − 1 entries.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, isqrt
from typing import ClassVar

import numpy as np

from netket_vmcs.ansatz.base import Arrays
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.numerics.memory import RUNTIME_BYTES, require_bytes
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.symmetry.group import Group

from .constraints import Constraints


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    """An arrangement of components on the lattice, with the defaults that suit it.

    `FullLattice` and `Patches` derive from it. Their default sizes come from
    `comparisons/accuracy/defaults.py`.

    Attributes:
        symmetry: The group of site permutations over which the state is averaged.
        patches: The sites of each patch, (P, n). The paper's ansatz has one, with all sites.
    """

    symmetry: Group
    patches: np.ndarray

    covers_lattice: ClassVar[bool]
    shrinking: ClassVar[str]
    """The advice, for an error message, on how to save memory other than by fewer components."""
    drift_limit: ClassVar[float] = 0.12
    """The drift at which errors reach about 0.01 in this layout, so that a driver warns."""
    remedy: ClassVar[str] = "Raise `n_components` or `patch_size`"
    """The advice in that warning."""

    @property
    def group(self) -> np.ndarray:
        """The site permutations, (|G|, N)."""
        return self.symmetry.elements

    @property
    def n_sites(self) -> int:
        """The number N of sites of the lattice."""
        return self.symmetry.n_sites

    @property
    def patch_size(self) -> int | None:
        """The number n of sites in a patch, or None if the components cover the lattice."""
        return None if self.covers_lattice else self.patches.shape[1]

    @property
    @abstractmethod
    def share(self) -> float:
        """The factor on a component's weight in each of its images."""

    @property
    @abstractmethod
    def metric_weight(self) -> float:
        """The default weight w in the site overlap 1 + w m·m′, for spins 1/2."""

    @abstractmethod
    def component_count(self, dim: int) -> int:
        """Return the default number of free components on each patch."""

    @abstractmethod
    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        """Return the offsets from the mean, (P, K, n, A), of components that have no weight.

        The offsets point in random directions near one site, so that giving weight to such
        components can start any local correlation.
        """

    @abstractmethod
    def around(self, means: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> "Components":
        """Build components with `offsets` (P, K, n, A) from the Bloch vectors `means` (N, A)."""

    @abstractmethod
    def as_parameters(self, components: "Components") -> Arrays:
        """Return the parameters of `components` as the named arrays that a user sees."""

    @abstractmethod
    def from_parameters(self, parameters: Arrays) -> "Components":
        """Build components from named arrays like those of `as_parameters`."""

    @abstractmethod
    def products(self, components: "Components") -> tuple[np.ndarray, np.ndarray]:
        """Return weights (M,) and Bloch vectors (M, N, A), whose group average is the state."""

    def constraints_for(self, dim: int) -> Constraints:
        """Return the constraints among the parameters, for sites of dimension `dim`."""
        return Constraints.none(self.n_sites, dim**2 - 1)

    def unconstrained(self) -> "Layout":
        """Return the layout without its constraints, in which any component may be changed."""
        return self

    def shift_factor(self, level: int, drift: float, tol: float) -> float:
        """Return the factor on the shift ε at a `level`, given the `drift` of the level before."""
        return min(1.0, tol / 1e-3) / TUNING.shift_fall**level

    def component_size(self, dim: int) -> int:
        """Return the number of independent parameters that one more component adds."""
        n_patches, size = self.patches.shape
        return n_patches * (size * (dim**2 - 1) + 1)

    def n_parameters(self, count: int, dim: int) -> int:
        """Return the number of independent parameters of a state with `count` free components."""
        return count * self.component_size(dim)

    def total(self, count: int) -> int:
        """Return the number of all components on a patch, if `count` of them are free."""
        return count

    def peak_bytes(self, count: int, dim: int, supports: Collection[Sites] = ()) -> float:
        """Estimate the peak memory of a run with `count` components, from its largest arrays."""
        n_patches, size = self.patches.shape
        columns = size * (dim**2 - 1) + 1
        patch = set(self.patches[0].tolist())
        touching = [sites for sites in supports if not patch.isdisjoint(sites)]
        window = list(patch.union(*touching))
        reach = np.isin(self.group[:, window], self.patches).any(axis=1).sum()
        images = float(count * reach * min(n_patches, len(window)))

        tensor = 3 * (n_patches * count * columns) ** 2
        derivatives = 3 * count * images * columns
        force = count * images * (3 * len(window) + 2 * len(touching))
        products = 5 * images * sum(dim ** (2 * len(sites)) for sites in touching)
        matrices = 3 * sum(dim ** (4 * len(sites)) for sites in touching)
        each = derivatives + force + products + matrices
        return RUNTIME_BYTES + 8.0 * (tensor + n_patches * each)

    def require_memory(
        self, count: int, dim: int, supports: Collection[Sites] = (), on_device: bool = True
    ) -> None:
        """Raise an error with advice if a run with `count` components would not fit in memory.

        `on_device` is true for JAX's arrays, and false for Numba's, which are in the host's memory.
        """
        n_patches, size = self.patches.shape
        require_bytes(
            self.peak_bytes(count, dim, supports),
            f"It has {n_patches} × {count} components on {size} sites, and {self.symmetry.order} "
            f"symmetries. Lower `n_components`, {self.shrinking}, pass the translations as "
            "`symmetries`, or use ansatz='cumulants'.",
            on_device,
        )

    @cached_property
    def averaging(self) -> np.ndarray:
        """The matrix (O, Pn) that sums a quantity on the patches' sites over all their images."""
        orbit = self.symmetry.orbit
        member = orbit[self.patches.ravel()] == np.arange(orbit.max() + 1)[:, None]
        return member * self.share * self.symmetry.order / np.bincount(orbit)[:, None]

    def _affordable(self, wanted: float, dim: int, parameters: float) -> int:
        """Scale a count of components from spins 1/2 to `dim`, with at most about `parameters`."""
        return max(4, ceil(min(wanted * dim / 2, parameters / self.component_size(dim))))

    def _directions(self, count: int, dim: int, seed: int) -> np.ndarray:
        """Draw random vectors as long as a pure state's Bloch vector, (P, K, n, A)."""
        # With the components as the slowest axis, a larger K leaves the earlier ones as they are.
        offsets = np.random.default_rng(seed).normal(size=(count, *self.patches.shape, dim**2 - 1))
        offsets *= np.sqrt(dim - 1) / np.linalg.norm(offsets, axis=-1, keepdims=True)
        return offsets.swapaxes(0, 1)

    @property
    def _longest_offset(self) -> float:
        return TUNING.longest_offset

    def _envelope(self, reach: np.ndarray) -> np.ndarray:
        """Return the length of an idle offset at the distance `reach` from its central site."""
        # Long vectors with small weights reach correlations among more sites than short ones.
        length = min(TUNING.idle_amplitude / np.sqrt(self.metric_weight), self._longest_offset)
        return length * np.exp(-((reach[..., None] / TUNING.idle_range) ** 2))


@dataclass(frozen=True, eq=False)
class Components:
    """A signed mixture of product states.

    Attributes:
        weights: The weights c, (P, K). They sum to 1 in the paper's ansatz.
        vectors: The Bloch vectors, or on patches their offsets from the background, (P, K, n, A).
        background: The Bloch vector on each orbit, (O, A). Empty in the paper's ansatz.
    """

    layout: Layout
    weights: np.ndarray
    vectors: np.ndarray
    background: np.ndarray

    @property
    def dim(self) -> int:
        """The dimension d of a site."""
        return isqrt(self.vectors.shape[-1] + 1)

    @property
    def count(self) -> int:
        """The number K of components on each patch."""
        return self.weights.shape[1]

    def resized(self, count: int) -> "Components":
        """Return the first `count` components, filled up with zeros if there are fewer."""
        more = [(0, 0), (0, max(count - self.count, 0))]
        weights, vectors = np.pad(self.weights, more), np.pad(self.vectors, [*more, (0, 0), (0, 0)])
        return replace(self, weights=weights[:, :count], vectors=vectors[:, :count])

    def with_idle(self, n_idle: int, distances: np.ndarray, seed: int) -> "Components":
        """Spread the last `n_idle` components, which have no weight, around the mean."""
        offsets = self.layout.idle_offsets(distances, self.count, self.dim, seed)
        waiting = self.layout.around(self.site_means(), offsets, self.weights).vectors
        is_idle = np.arange(self.count)[:, None, None] >= self.count - n_idle
        return replace(self, vectors=np.where(is_idle, waiting, self.vectors))

    def flat(self) -> np.ndarray:
        """Return one vector: each component's weight and vectors, and then the background."""
        rows = self.vectors.reshape(*self.weights.shape, -1)
        return np.append(np.concatenate([self.weights[..., None], rows], axis=-1), self.background)

    def with_flat(self, flat: np.ndarray) -> "Components":
        """Return components with this layout and the parameters `flat`."""
        size = self.weights.size + self.vectors.size
        rows = flat[:size].reshape(*self.weights.shape, -1)
        vectors = rows[..., 1:].reshape(self.vectors.shape)
        background = flat[size:].reshape(self.background.shape)
        return Components(self.layout, rows[..., 0], vectors, background)

    def site_means(self) -> np.ndarray:
        """Return the state's Bloch vector on each site, (N, A)."""
        summed = np.einsum("pk,pkia->pia", self.weights, self.vectors)
        by_orbit = self.layout.averaging @ summed.reshape(-1, summed.shape[-1])
        if self.background.size:
            by_orbit = by_orbit + self.background
        return by_orbit[self.layout.symmetry.orbit]

    @cached_property
    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights (M,) and vectors (1, m), (M, N, D), whose group average is the state."""
        weights, vectors = self.layout.products(self)
        return weights, np.concatenate([np.ones((*vectors.shape[:2], 1)), vectors], axis=-1)
