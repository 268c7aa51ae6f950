"""The states of phase-space samples: one batch, and the average of several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from netket_vmcs.ansatz.averaged import Averaged
from netket_vmcs.ansatz.base import Ansatz, Arrays, Measure, Plain
from netket_vmcs.operators.algebra.basis import site_rotations
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

_GATHER_COST = 100
"""Looking up the sites of one string takes as long as this many entries of a matrix product."""
_CHUNK = 2**22
"""Strings are measured in groups whose temporary arrays have about this many numbers."""


@dataclass(frozen=True, eq=False)
class Batch(Ansatz):
    """The average of S plain samples, perhaps with better moments of single sites and of pairs.

    Attributes:
        vectors: The vectors (3, N, S) of the plain samples.
        moments: If there are any, all ⟨σᵢᵃ σⱼᵇ⟩ (4, N, 4, N) with σ⁰ = 1, for i ≠ j. Longer strings
            still come from the `vectors`.
        keeps_sums: Whether pairs are shifted so that the total spin has the variance of the
            summed vectors. A spin's own ⟨σᵘ σᵘ⟩ is 1, but that of coupled plain vectors drifts.
            Without the shift, a conserved total spin would seem to change its variance.
        lengths: The number of sites of each string that has been asked for.
    """

    name = "wigner"
    record_name = "wigner batch"
    format_version = 4
    reliable_sites = 2

    group: Group
    dims: Dims
    vectors: np.ndarray
    moments: np.ndarray | None = None
    keeps_sums: bool = False
    lengths: set[int] = field(default_factory=set)

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        words = np.indices([4] * len(sites)).reshape(len(sites), -1).T
        values = np.ones(len(words))
        counts = np.count_nonzero(words, axis=1)
        for count in range(1, len(sites) + 1):
            own = words[counts == count]
            on = np.take(sites, own.nonzero()[1]).reshape(-1, count)
            values[counts == count] = self.string_values(on, own[own > 0].reshape(-1, count))
        return values.reshape([4] * len(sites))

    def site_means(self) -> np.ndarray:
        means = self.vectors.mean(axis=2) if self.moments is None else self.moments[1:, :, 0, 0]
        return means.T.astype(float)

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        if self.moments is not None or self._is_many(len(pairs)):
            moments = self.all_moments[:, pairs[:, 0], :, pairs[:, 1]].astype(float)
        else:
            rows = np.insert(self.vectors, 0, 1, axis=0).swapaxes(0, 1)
            products = [rows[i] @ rows[j].T for i, j in pairs.tolist()]
            moments = np.reshape(products, (-1, 4, 4)).astype(float) / rows.shape[2]
        if self.keeps_sums:
            moments[:, 1:, 1:] += self._shares_of_excess[pairs].sum(axis=1)
        return moments

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        self.lengths.add(length := sites.shape[1])
        if length == 1:
            return self.site_means()[sites[:, 0], letters[:, 0] - 1]
        if length == 2 and (self.moments is not None or self._is_many(len(sites))):
            values = self.all_moments[letters[:, 0], sites[:, 0], letters[:, 1], sites[:, 1]]
        else:
            size = max(_CHUNK // (length * self.vectors.shape[2]), 1)
            rows = (slice(first, first + size) for first in range(0, len(sites), size))
            products = (self.vectors[letters[own] - 1, sites[own]].prod(axis=1) for own in rows)
            values = np.concatenate([product.mean(axis=1) for product in products])
        if length == 2 and self.keeps_sums:
            values += self._shares_of_excess[sites, letters[:, :1] - 1, letters[:, 1:] - 1].sum(1)
        return values

    @cached_property
    def _shares_of_excess(self) -> np.ndarray:
        """Each site's ⟨mᵘ mᵛ⟩ − δᵤᵥ, divided among its 2(N − 1) ordered pairs, (N, 3, 3)."""
        rows = self.vectors.swapaxes(0, 1)
        return (rows @ rows.mT / rows.shape[2] - np.eye(3)) / (2 * len(rows) - 2)

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        self.lengths.add(len(self.dims))
        on_sites = (
            row[:, :1] + np.einsum("ia,ais->is", row[:, 1:], self.vectors) for row in factors
        )
        return np.array([own.prod(axis=0).mean() for own in on_sites])

    @cached_property
    def all_moments(self) -> np.ndarray:
        """The `moments`, or else those of the plain samples."""
        return moments_of(self.vectors) if self.moments is None else self.moments

    def rotated(self, unitaries: np.ndarray) -> Self:
        turns = site_rotations(unitaries).astype(np.float32)
        vectors = np.einsum("iab,bis->ais", turns[:, 1:, 1:], self.vectors)
        moments = self.moments
        if moments is not None:
            moments = np.einsum("iab,bidj,jcd->aicj", turns, moments, turns, optimize=True)
        return replace(self, vectors=vectors, moments=moments)

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = self.record_of_kind()
        settings["keeps_sums"] = self.keeps_sums
        arrays["vectors"] = self.vectors
        return settings, arrays if self.moments is None else arrays | {"moments": self.moments}

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        n_sites = len(dims)
        moments = arrays["moments"].reshape(4, n_sites, 4, n_sites) if "moments" in arrays else None
        vectors = arrays["vectors"].reshape(3, n_sites, -1)
        group = cls.group_in_record(settings, arrays, dims)
        return cls(group, dims, vectors, moments, settings["keeps_sums"])

    def _is_many(self, n_strings: int) -> bool:
        return _GATHER_COST * n_strings > (4 * len(self.dims)) ** 2


def moments_of(vectors: np.ndarray) -> np.ndarray:
    """Return the `Batch.moments` of the product states with these `vectors` (3, N, S)."""
    _, n_sites, count = vectors.shape
    rows, means = vectors.reshape(-1, count), vectors.mean(axis=2)
    moments = np.ones((4, n_sites, 4, n_sites), np.float32)
    moments[1:, :, 0], moments[0, :, 1:] = means[..., None], means
    moments[1:, :, 1:] = (rows @ rows.T / count).reshape(3, n_sites, 3, n_sites)
    return moments


@dataclass(frozen=True, eq=False)
class WignerSamples(Averaged):
    """The average of independent batches.

    Attributes:
        unseen_error: The estimated truncation error of a string on one or two sites.
    """

    name = record_name = Batch.name

    unseen_error: float = np.inf

    def describe(self) -> str:
        return f"ansatz={self.name!r}"

    def own_error(self, measure: Measure) -> np.ndarray:
        """Return the scatter over the batches, or infinity for any string on over two sites."""
        lengths = {0}
        members = [replace(member, lengths=lengths) for member in self.members]  # type: ignore[type-var]
        error = Averaged.own_error(replace(self, members=members), measure)
        return error + (np.inf if max(lengths) > 2 else 0)

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = super().to_record()
        return settings | {"unseen_error": self.unseen_error}, arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        state = super().from_record(settings, arrays, dims)
        return replace(state, unseen_error=float(settings["unseen_error"]))
