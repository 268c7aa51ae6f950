"""The base class of the states that methods return: what can be measured and saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from math import prod
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from netket_vmcs.operators.algebra.basis import filled_up
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .observables import Observables

Arrays: TypeAlias = dict[str, np.ndarray]
Plain: TypeAlias = "bool | int | float | str | list[Plain] | dict[str, Plain] | None"
"""A value that JSON can hold."""
Measure: TypeAlias = Callable[["Ansatz"], np.ndarray]
"""Computes some numbers from a state."""

FEW_SITES = 6
"""An approximate state is trusted for correlations among up to this many sites."""


class Ansatz(ABC):
    """A density matrix that can be measured and saved, and is invariant under a group.

    It is immutable, so a driver sees by identity whether anything else has changed a state. A new
    state needs the abstract members only. The other measurements derive from `site_moments`, and
    are overridden where there is a faster way. `capabilities` has the protocols for what only some
    states can do, and `Parametrised` is the base of those that obey an equation of motion.

    A site has the D = d² operators B_a of `operators.algebra.basis`, and a is called a letter.

    Attributes:
        name: The name of the method that it belongs to.
        record_name: The name of its class in a saved file.
        format_version: The oldest format of file that can hold it.
        group: The permutations of the sites that leave it invariant.
        dims: The dimension of each site.
    """

    name: ClassVar[str]
    record_name: ClassVar[str]
    format_version: ClassVar[int]
    group: Group
    dims: Dims

    @abstractmethod
    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        """Return all ⟨B_a B_b …⟩ on distinct `sites`, of shape (D,)*len(sites)."""

    @abstractmethod
    def rotated(self, unitaries: np.ndarray) -> Self:
        """Apply a unitary (N, d, d) to each site. It must be the same on all sites of an orbit."""

    @abstractmethod
    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        """Return the settings and the arrays of its saved form."""

    @classmethod
    @abstractmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        """Check and rebuild what `to_record` has returned."""

    @property
    def reliable_sites(self) -> int:
        """The most sites among which its correlations are about as accurate as its means."""
        return FEW_SITES

    @property
    def measurable_sites(self) -> int:
        """The most sites that `string_values` and `site_moments` may be asked about."""
        return self.group.n_sites

    def describe(self) -> str:
        """Name its kind and size, for a `repr`."""
        return f"ansatz={self.name!r}"

    def site_means(self) -> np.ndarray:
        """Return the Bloch vectors ⟨B_a⟩ for a > 0, of shape (N, D − 1)."""
        return filled_up([self.site_moments([i])[1:] for i in self.group.first])[self.group.orbit]

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        """Return ⟨B_a B_b⟩ on each of the pairs (T, 2) of distinct sites, of shape (T, D, D)."""
        return filled_up([self.site_moments(pair) for pair in pairs.tolist()])

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """Return ⟨B_a B_b …⟩ for each row (T, r) of distinct sites and of letters above 0."""
        rows = zip(sites.tolist(), letters.tolist(), strict=True)
        return np.array([self.site_moments(on)[tuple(word)] for on, word in rows])

    def measure(self, observables: Observables) -> np.ndarray:
        """Return the complex expectation values of the M `observables`."""
        return observables.combine([self.string_values(*batch) for batch in observables.batches])

    def purity(self) -> float:
        """Return Tr ρ². It needs `measurable_sites` to cover the lattice."""
        return float(np.sum(self.site_moments(range(self.group.n_sites)) ** 2) / prod(self.dims))

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        """Return ⟨Πᵢ Σₐ factors[t, i, a] B_a⟩ for `factors` (T, N, D), likewise on all sites."""
        moments = self.site_moments(range(self.group.n_sites))
        cut = ([*map(np.resize, row, moments.shape)][::-1] for row in factors)
        return np.array([reduce(np.dot, row, moments) for row in cut])

    def record_of_kind(self) -> tuple[dict[str, Plain], Arrays]:
        """Return the part of `to_record` that names the class and holds the group."""
        settings: dict[str, Plain] = {"ansatz": self.record_name, "order": self.group.order}
        return settings, {"generators": self.group.generators.astype(np.int32)}

    @staticmethod
    def group_in_record(settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Group:
        """Read the group that `record_of_kind` has saved."""
        return Group.generated_by(arrays["generators"], settings["order"], len(dims))


def with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """Rename `arrays`, so that they can stand beside others of the same names."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def nested(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `with_prefix`, and leave out all other arrays."""
    own = (name for name in arrays if name.startswith(f"{prefix}."))
    return {name.removeprefix(f"{prefix}."): arrays[name] for name in own}
