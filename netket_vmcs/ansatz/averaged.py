"""The mixture of the states that random models have led to."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.numerics.sampling import FEWEST, standard_errors
from netket_vmcs.operators.algebra.basis import site_matrices
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .base import Ansatz, Arrays, Measure, Plain, nested, with_prefix
from .observables import Observables
from .shots import shots_of

_SHOT_VARIANCE = 1.5
"""`sample` warns if the few members add this many times the variance that shots have anyway."""


@dataclass(frozen=True, eq=False)
class Averaged(Ansatz):
    """The mean of independent, random states of any methods. It is a `RandomSample`.

    Attributes:
        noise_factor: It exceeds 1 if only some of the draws' states were kept as `members`.
        more_members: Tells a user how to get more of them.
        member_from_record: Reads a state of any method. The layer that knows them all sets it.
    """

    name = record_name = "average"
    format_version = 4
    unseen_error = 0.0
    more_members = "raise `min_draws`"
    member_from_record: ClassVar[Callable[[Mapping[str, Any], Arrays, Dims], Ansatz]]

    group: Group
    dims: Dims
    members: Sequence[Ansatz]
    noise_factor: float = 1.0

    @classmethod
    def of(cls, members: Sequence[Ansatz], n_draws: int) -> Self:
        """Average `members`, which are the first of `n_draws` states."""
        dims = members[0].dims
        return cls(Group.of(None, len(dims)), dims, [*members], (n_draws / len(members)) ** 0.5)

    @property
    def reliable_sites(self) -> int:
        return min(member.reliable_sites for member in self.members)

    @property
    def measurable_sites(self) -> int:
        return min(member.measurable_sites for member in self.members)

    @property
    def largest_noise(self) -> float:
        return standard_errors(len(self.members)) / len(self.members) ** 0.5

    def describe(self) -> str:
        return f"the average of {len(self.members)} draws by ansatz={self.members[0].name!r}"

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        return self._mean(lambda member: member.site_moments(sites))

    def site_means(self) -> np.ndarray:
        return self._mean(lambda member: member.site_means())

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        return self._mean(lambda member: member.pair_moments(pairs))

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        return self._mean(lambda member: member.string_values(sites, letters))

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        return self._mean(lambda member: member.product_values(factors))

    def purity(self) -> float:
        if len(self.dims) > 12:
            raise ValueError(
                "The purity of an average over draws needs its whole density matrix, which is too "
                "large. Pass a few `sites`."
            )
        return super().purity()

    def own_error(self, measure: Measure) -> np.ndarray:
        """Return the scatter of `measure` over batches of the members."""
        if (count := len(self.members)) < 2:
            return np.array(np.inf)
        batches = np.array_split(np.arange(count), min(count, FEWEST))
        values = [measure(replace(self, members=self.members[r[0] : r[-1] + 1])) for r in batches]
        return np.std(values, axis=0, ddof=1) * standard_errors(len(values)) / len(values) ** 0.5

    def measure_with_error(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        values = np.array([Ansatz.measure(member, observables) for member in self.members])
        if len(values) < 2:
            return values[0], np.full(values.shape[1], np.inf)
        return values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        """Spread the shots evenly over the members, as if each shot had a draw of its own."""
        count = len(self.members)
        shares = n_samples // count + (rng.permutation(count) < n_samples % count)
        pairs = zip(self.members, shares.tolist(), strict=True)
        shots = [shots_of(member, rng, share) for member, share in pairs if share]
        if (ratio := self._share_of_draws_in_variance() * n_samples / count) > _SHOT_VARIANCE:
            warnings.warn(
                f"These {n_samples} shots come from only {count} draws, so an average over them "
                f"can scatter {(1 + ratio) ** 0.5:.2g} times as much as over independent ones. "
                f"Take {int(n_samples / ratio)} shots, or {self.more_members}.",
                AccuracyWarning,
                stacklevel=4,
            )
        return rng.permutation(np.concatenate(shots))

    def rotated(self, unitaries: np.ndarray) -> Self:
        return replace(self, members=[member.rotated(unitaries) for member in self.members])

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = self.record_of_kind()
        members: list[Plain] = []
        for index, member in enumerate(self.members):
            own_settings, own_arrays = member.to_record()
            members.append(own_settings)
            arrays |= with_prefix(str(index), own_arrays)
        return settings | {"members": members, "noise_factor": self.noise_factor}, arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        members = [
            cls.member_from_record(own, nested(str(index), arrays), dims)
            for index, own in enumerate(settings["members"])
        ]
        return replace(cls.of(members, len(members)), noise_factor=settings["noise_factor"])

    def _mean(self, measure: Measure) -> np.ndarray:
        return sum(map(measure, self.members), np.zeros(())) / len(self.members)

    def _share_of_draws_in_variance(self) -> float:
        """Return how much of a shot's variance comes from its draw, for the worst single level."""

        def probabilities(member: Ansatz) -> np.ndarray:
            matrices = map(site_matrices, member.site_means(), self.dims)
            return np.concatenate([matrix.diagonal().real for matrix in matrices])

        levels = np.array([*map(probabilities, self.members)])
        mean = levels.mean(axis=0)
        return float((levels.var(axis=0) / np.maximum(mean * (1 - mean), 1e-6)).max())
