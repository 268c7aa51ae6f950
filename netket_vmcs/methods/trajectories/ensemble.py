"""The state that trajectories leave: a mixture of kets, averaged over the symmetries."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.base import Ansatz, Arrays, Plain, checked_like
from netket_vmcs.ansatz.kets import applied, permuted
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.operators.algebra.basis import from_coefficients, to_moments
from netket_vmcs.operators.algebra.strings import Dims, Sites
from netket_vmcs.operators.symmetry.group import Group

from .kets.measurement import Measurement, images
from .kets.strings import as_reals

_SHOTS_PER_KET = 100
"""With more shots for each random ket, `sample` warns. Both are about equally noisy at 30."""


@dataclass(frozen=True, eq=False)
class Ensemble(Ansatz):
    """The state ρ = 1/|G| Σ_g Σₖ wₖ g|ψₖ⟩⟨ψₖ|g†.

    Attributes:
        kets: The normalised ψₖ, each flat.
        weights: The wₖ, (K,).
        n_exact: The number of kets at the front that were not drawn at random.
        noise_factor: See `Ansatz`.
    """

    name = record_name = "trajectories"
    format_version = 3

    group: Group
    dims: Dims
    kets: Sequence[np.ndarray]
    weights: np.ndarray
    n_exact: int = 0
    noise_factor: float = 1.0
    _marginals: dict[Sites, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def reliable_sites(self) -> int:
        return self.group.n_sites

    @property
    def has_kets(self) -> bool:
        return True

    def as_kets(self) -> tuple[np.ndarray, list[np.ndarray]]:
        return self.weights, list(self.kets)

    def describe(self) -> str:
        return f"ansatz={self.name!r}, {len(self.kets)} kets"

    def measure(self, observables: Observables) -> np.ndarray:
        return self.measure_with_error(observables)[0]

    def measure_with_error(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        measurement = Measurement(observables, self.group, self.dims, self.kets[0].real.dtype.type)
        values = np.transpose([*map(measurement.of, self.kets)])
        drawn, share = values[:, self.n_exact :], self.weights[self.n_exact :].sum()
        error = np.full(len(values), np.inf if share else 0.0)
        if (n := drawn.shape[1]) > 1:
            error = share * drawn.std(axis=1, ddof=1) / np.sqrt(n)
        return values @ self.weights, error

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        # Each site is labelled by its place, so that the images keep the order.
        found = images(tuple(sorted((site, k) for k, site in enumerate(sites))), self.group)
        own = (zip(*image, strict=True) for image in found)
        total = sum(self._marginal(on).transpose(np.argsort(places)) for on, places in own)
        return np.asarray(total) / len(found)

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        sizes, values = np.square(self.dims), np.zeros(len(factors))
        for weight, ket in zip(self.weights, self._moved_kets(), strict=True):
            rows = (map(from_coefficients, map(np.resize, row, sizes)) for row in factors)
            values += [weight * np.vdot(ket, applied(ket, enumerate(row))).real for row in rows]
        return values

    def purity(self) -> float:
        """Leave out the overlap of each random ket with itself, which would add about 1/K."""
        kets = np.array([*map(np.ravel, self._moved_kets())])
        n_drawn = len(self.kets) - self.n_exact
        pairs = np.outer(self.weights, self.weights)
        if n_drawn > 1:
            pairs[self.n_exact :, self.n_exact :] *= (1 - np.eye(n_drawn)) * n_drawn / (n_drawn - 1)
        return float(np.sum(pairs * np.abs(kets.conj() @ kets.T) ** 2))

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        n_random = len(self.kets) - self.n_exact
        if n_samples * np.sum(self.weights[self.n_exact :] ** 2) > _SHOTS_PER_KET:
            warnings.warn(
                f"These {n_samples} shots come from only {n_random} random kets, whose noise may "
                "exceed that of the shots. Solve with a smaller `tol`, or take fewer shots.",
                AccuracyWarning,
                stacklevel=3,
            )
        pairs = zip(self.kets, rng.multinomial(n_samples, self.weights), strict=True)
        states = [draw_indices(rng, np.abs(ket) ** 2, count) for ket, count in pairs if count]
        levels = np.transpose(np.unravel_index(rng.permutation(np.concatenate(states)), self.dims))
        return np.take_along_axis(levels, self.group.draw(rng, n_samples), axis=1)

    def rotated(self, unitaries: np.ndarray) -> Self:
        factors = [*enumerate(unitaries.astype(self.kets[0].dtype))]
        return replace(
            self, kets=[applied(k.reshape(self.dims), factors).ravel() for k in self.kets]
        )

    def flat(self) -> np.ndarray:
        return np.concatenate([*map(as_reals, self.kets)])

    def with_flat(self, flat: np.ndarray) -> Self:
        real, imaginary = np.moveaxis(flat.reshape(len(self.kets), -1, 2), -1, 0)
        return replace(self, kets=list((real + 1j * imaginary).astype(self.kets[0].dtype)))

    def as_parameters(self) -> Arrays:
        return {"kets": self.flat().reshape(len(self.kets), -1, 2)}

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        return self.with_flat(checked_like(self.as_parameters(), parameters)["kets"])

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        own: dict[str, Plain] = {"n_exact": self.n_exact, "noise_factor": self.noise_factor}
        arrays = {"kets": np.array(self.kets), "weights": self.weights}
        settings = {"ansatz": self.record_name, "order": self.group.order, **own}
        return settings, arrays | {"generators": self.group.generators.astype(np.int32)}

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        group = Group.generated_by(arrays["generators"], settings["order"], len(dims))
        kets, weights = np.ascontiguousarray(arrays["kets"]), arrays["weights"]
        if kets.shape != (len(weights), prod(dims)) or kets.dtype.kind != "c":
            raise ValueError("The kets do not fit the space or the weights.")
        return cls(group, dims, list(kets), weights, settings["n_exact"], settings["noise_factor"])

    def _moved_kets(self) -> list[np.ndarray]:
        """Give each ket a random symmetry, which stands in for the average over all."""
        pairs = zip(
            self.kets, self.group.draw(np.random.default_rng(0), len(self.kets)), strict=True
        )
        return [permuted(ket, self.dims, image).reshape(self.dims) for ket, image in pairs]

    def _marginal(self, sites: Sites) -> np.ndarray:
        """Return the moments of the kets' mixture on sorted `sites`, without the group."""
        if sites not in self._marginals:
            dims = [self.dims[site] for site in sites]
            matrix, count = np.zeros((prod(dims),) * 2, complex), max(2**20 // prod(self.dims), 1)
            for first in range(0, len(self.kets), count):
                some = slice(first, first + count)
                kets = np.array(self.kets[some])
                kets *= np.sqrt(self.weights[some, None])
                rows = np.moveaxis(
                    kets.reshape(-1, *self.dims), np.add(sites, 1), range(len(sites))
                )
                rows = rows.reshape(prod(dims), -1)
                matrix += rows @ rows.conj().T
            self._marginals[sites] = to_moments(matrix / matrix.trace(), dims).real
        return self._marginals[sites]
