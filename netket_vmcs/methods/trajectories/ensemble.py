"""The state that trajectories leave: a mixture of kets, averaged over the symmetries."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.base import Ansatz, Arrays, Measure, Plain
from netket_vmcs.ansatz.kets import applied, permuted, product_values, reduced_matrix
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.parametrised import checked_like
from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods.rare_events import unseen_probabilities
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST, standard_errors
from netket_vmcs.operators.algebra.basis import to_moments
from netket_vmcs.operators.algebra.strings import Dims, Sites
from netket_vmcs.operators.symmetry.group import Group

from .kets.measurement import Measurement, images
from .kets.strings import as_reals

_SHOTS_PER_KET = 1.5
"""`sample` warns above this many shots for each random ket, since variances grow by that ratio."""
_CHUNK = 2**20
"""Kets are taken in groups whose temporary arrays have about this many numbers."""


class Twin(NamedTuple):
    """The ket that a trajectory reaches with the same jumps, but with steps twice as long.

    Attributes:
        log_ratio: ln(p′/p), for the likelihood of the jumps with longer (p′) and normal steps (p).
    """

    ket: np.ndarray
    log_ratio: float


class Lineage(NamedTuple):
    """What a later call must know about the past of the trajectories in an `Ensemble`.

    Attributes:
        generation: The number of calls before the last that have drawn random numbers for them.
        step: The length of their time steps, in radians.
        events: For each kind of jump, the fields of its `Exposure`.
    """

    generation: int = 0
    step: float = np.inf
    events: Mapping[str, tuple[int, float]] = {}


@dataclass(frozen=True, eq=False)
class Ensemble(Ansatz):
    """The state ρ = 1/|G| Σ_g Σₖ wₖ g|ψₖ⟩⟨ψₖ|g†.

    Attributes:
        kets: The normalised ψₖ, each flat.
        weights: The wₖ, (K,).
        n_exact: The number of kets at the front that were not drawn at random.
        noise_factor: The ratio of this state's sampling error to that of the result. It exceeds 1
            if only some of the kets were kept.
        twins: The `Twin` of each ket that has one, by the ket's index.
        lineage: The time step and the jumps so far, for a call that continues these kets.
    """

    name = record_name = "trajectories"
    format_version = 3

    group: Group
    dims: Dims
    kets: Sequence[np.ndarray]
    weights: np.ndarray
    n_exact: int = 0
    noise_factor: float = 1.0
    twins: Mapping[int, Twin] = field(default_factory=dict)
    lineage: Lineage = field(default_factory=Lineage)
    _marginals: dict[Sites, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def reliable_sites(self) -> int:
        return self.group.n_sites

    def as_kets(self) -> tuple[np.ndarray, list[np.ndarray]]:
        return self.weights, list(self.kets)

    @property
    def is_one_ket(self) -> bool:
        return len(self.kets) == self.n_exact == 1

    @property
    def largest_noise(self) -> float:
        return standard_errors(self._n_random) * self._random_weight / max(self._n_random, 1) ** 0.5

    @property
    def unseen_error(self) -> float:
        share = self._random_weight * CONFIDENCE / max(self._n_random, 1)
        any_kind, unknown = unseen_probabilities(self.lineage.events.values(), share)
        return 2 * float(max(unknown, any_kind / np.bincount(self.group.orbit).min()))

    def own_error(self, measure: Measure) -> np.ndarray:
        """Add the scatter of `measure` over batches of kets to its change with the time steps."""
        error = np.zeros(())
        random_rows = np.arange(self.n_exact, len(self.kets))
        if self._random_weight and len(random_rows) < 2:
            return error + np.inf
        if self._random_weight:
            batches = np.array_split(random_rows, min(len(random_rows), FEWEST))
            values = [measure(self._with_random(rows)) for rows in batches]
            scatter = np.std(values, axis=0, ddof=1)
            error = scatter * standard_errors(len(values)) / len(values) ** 0.5
        if self.twins:
            rows = sorted(self.twins)
            fine = self._with_random(np.array(rows[self.n_exact :], int))
            twins = [self.twins[row] for row in rows]
            weights = fine.weights * np.exp([min(twin.log_ratio, 2) for twin in twins])
            kets = [twin.ket for twin in twins]
            coarse = replace(fine, kets=kets, weights=weights / weights.sum())
            error = error + np.abs(measure(coarse) - measure(fine)) / 2
        return error

    def describe(self) -> str:
        return f"ansatz={self.name!r}, {len(self.kets)} kets"

    def measure(self, observables: Observables) -> np.ndarray:
        return self.measure_with_error(observables)[0]

    def measure_with_error(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        measurement = Measurement(observables, self.group, self.dims, self.kets[0].real.dtype.type)
        values = np.transpose([*map(measurement.of, self.kets)])
        error = np.full(len(values), np.inf if self._random_weight else 0.0)
        if self._n_random > 1:
            scatter = values[:, self.n_exact :].std(axis=1, ddof=1)
            error = self.weights[self.n_exact :].sum() * scatter / np.sqrt(self._n_random)
        return values @ self.weights, error

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        # Each site is labelled by its place, so that the images keep the order.
        found = images(tuple(sorted((site, k) for k, site in enumerate(sites))), self.group)
        own = (zip(*image, strict=True) for image in found)
        total = sum(self._marginal(on).transpose(np.argsort(places)) for on, places in own)
        return np.asarray(total) / len(found)

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        return self.weights @ [product_values(ket, factors) for ket in self._moved_kets()]

    def purity(self) -> float:
        """Estimate Tr ρ² without each random ket's overlap with itself, which would add 1/K."""
        rows = np.array([*map(np.ravel, self._moved_kets())])
        rows *= np.sqrt(self.weights[:, None])
        whole, random = _squared_trace(rows), _squared_trace(rows[self.n_exact :])
        if (count := self._n_random) < 2:
            return whole
        with_themselves = np.sum(self.weights[self.n_exact :] ** 2)
        return float(whole - random + (random - with_themselves) * count / (count - 1))

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        """Take the shots of the random part from different kets, which makes them independent."""
        n_random = self._n_random
        shares = np.clip([*self.weights[: self.n_exact], self._random_weight], 0, 1)
        *counts, n_shots = rng.multinomial(n_samples, shares)
        each = n_samples * self._random_weight / max(n_random, 1)
        if each > _SHOTS_PER_KET:
            warnings.warn(
                f"These {n_samples} shots come from only {n_random} random kets, so an average "
                f"over them can scatter up to {each**0.5:.2g} times as much as over independent "
                f"ones. Take {int(n_samples / each)} shots, or divide `tol` by that factor.",
                AccuracyWarning,
                stacklevel=4,
            )
        if n_random:
            counts += [*n_shots // n_random + (rng.permutation(n_random) < n_shots % n_random)]
        pairs = zip(self.kets, counts, strict=True)
        states = [draw_indices(rng, np.abs(ket) ** 2, count) for ket, count in pairs if count]
        levels = np.transpose(np.unravel_index(rng.permutation(np.concatenate(states)), self.dims))
        return np.take_along_axis(levels, self.group.draw(rng, n_samples), axis=1)

    def rotated(self, unitaries: np.ndarray) -> Self:
        factors = [*enumerate(unitaries.astype(self.kets[0].dtype))]

        def rotate(ket: np.ndarray) -> np.ndarray:
            return applied(ket.reshape(self.dims), factors).ravel()

        twins = {row: twin._replace(ket=rotate(twin.ket)) for row, twin in self.twins.items()}
        return replace(self, kets=[*map(rotate, self.kets)], twins=twins)

    def as_parameters(self) -> Arrays:
        return {"kets": np.array([as_reals(ket).reshape(-1, 2) for ket in self.kets])}

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        pairs = checked_like(self.as_parameters(), parameters)["kets"]
        return replace(self, kets=list((pairs @ [1, 1j]).astype(self.kets[0].dtype)), twins={})

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = self.record_of_kind()
        settings |= {"n_exact": self.n_exact, "noise_factor": self.noise_factor}
        arrays |= {"kets": np.array(self.kets), "weights": self.weights}
        generation, step, events = self.lineage
        listed: Plain = {name: [*pair] for name, pair in events.items()}
        settings["lineage"] = {"generation": generation, "step": step, "events": listed}
        if self.twins:
            kets, ratios = map(np.array, zip(*self.twins.values(), strict=True))
            arrays |= {"twin_rows": np.array([*self.twins]), "twins": kets, "twin_ratios": ratios}
        return settings, arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        group = cls.group_in_record(settings, arrays, dims)
        kets, weights = np.ascontiguousarray(arrays["kets"]), arrays["weights"]
        if kets.shape != (len(weights), prod(dims)) or kets.dtype.kind != "c":
            raise ValueError("The kets do not fit the space or the weights.")
        twins: dict[int, Twin] = {}
        if "twins" in arrays:
            own = map(Twin, arrays["twins"].reshape(-1, prod(dims)), arrays["twin_ratios"].tolist())
            twins = dict(zip(arrays["twin_rows"].tolist(), own, strict=True))
        numbers = (settings["n_exact"], settings["noise_factor"])
        lineage = Lineage(**settings.get("lineage", {}))
        return cls(group, dims, list(kets), weights, *numbers, twins, lineage)

    @property
    def _n_random(self) -> int:
        return len(self.kets) - self.n_exact

    @property
    def _random_weight(self) -> float:
        return float(self.weights[self.n_exact :].sum())

    def _with_random(self, rows: np.ndarray) -> Self:
        """Return the state in which the kets with these indices stand for all random ones."""
        shares = np.full(len(rows), self._random_weight / max(len(rows), 1))
        kets = [*self.kets[: self.n_exact], *(self.kets[row] for row in rows)]
        weights = np.append(self.weights[: self.n_exact], shares)
        return replace(self, kets=kets, weights=weights, twins={})

    def _moved_kets(self) -> list[np.ndarray]:
        """Return each ket under one random symmetry, which estimates the average over the group."""
        permutations = self.group.draw(np.random.default_rng(0), len(self.kets))
        pairs = zip(self.kets, permutations, strict=True)
        return [permuted(ket, self.dims, image).reshape(self.dims) for ket, image in pairs]

    def _marginal(self, sites: Sites) -> np.ndarray:
        """Return the moments of the kets' mixture on sorted `sites`, without the group."""
        if sites not in self._marginals:
            dims = [self.dims[site] for site in sites]
            matrix = np.zeros((prod(dims),) * 2, complex)
            count = max(_CHUNK // prod(self.dims), 1)
            for first in range(0, len(self.kets), count):
                some = slice(first, first + count)
                kets = np.array(self.kets[some])
                kets *= np.sqrt(self.weights[some, None])
                matrix += reduced_matrix(kets, self.dims, sites)
            self._marginals[sites] = to_moments(matrix / matrix.trace(), dims).real
        return self._marginals[sites]


def _squared_trace(rows: np.ndarray) -> float:
    """Return Tr (Σ |φ⟩⟨φ|)² of the `rows` φ, by the smaller of their two Gram matrices."""
    rows = rows if len(rows) <= rows.shape[1] else rows.T
    size = max(_CHUNK // max(len(rows), 1), 1)
    blocks = (rows @ rows[first : first + size].conj().T for first in range(0, len(rows), size))
    return float(sum(np.sum(np.abs(block) ** 2, dtype=float) for block in blocks))
