"""The base classes of the states that methods return: what can be measured and saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.operators.algebra.basis import filled_up, from_coefficients
from netket_vmcs.operators.algebra.strings import Dims, dimension
from netket_vmcs.operators.symmetry.group import Group

from .kets import MAX_DIAGONALISED, eigenkets
from .observables import Observables
from .products import Products

Arrays: TypeAlias = dict[str, np.ndarray]
Plain: TypeAlias = "bool | int | float | str | list[Plain] | dict[str, Plain] | None"
"""A value that JSON can hold."""
Measure: TypeAlias = Callable[["Ansatz"], np.ndarray]
"""Computes some numbers from a state."""

FEW_SITES = 6
"""An approximate state is trusted for correlations among up to this many sites."""


class Ansatz(ABC):
    """A density matrix with real parameters, which is invariant under a group of permutations.

    It is immutable, so a driver sees by identity whether anything else has changed a state. A new
    ansatz needs the abstract members only, most of which `VectorAnsatz` supplies. The other
    members derive from `site_moments`, and are overridden where there is a faster way.

    A site has the D = d² operators B_a of `operators.algebra.basis`, and a is called a letter.

    Attributes:
        name: The name of the method that it belongs to.
        record_name: The name of its class in a saved file.
        format_version: The oldest format of file that can hold it.
        group: The permutations of the sites that leave it invariant.
        dims: The dimension of each site.
        noise_factor: The ratio of this state's sampling error to that of the result. It exceeds 1
            if the state holds only some of the result's samples.
    """

    name: ClassVar[str]
    record_name: ClassVar[str]
    format_version: ClassVar[int]
    group: Group
    dims: Dims
    noise_factor: float = 1.0

    @abstractmethod
    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        """Return all ⟨B_a B_b …⟩ on distinct `sites`, of shape (D,)*len(sites)."""

    @abstractmethod
    def rotated(self, unitaries: np.ndarray) -> Self:
        """Apply a unitary (N, d, d) to each site. It must be the same on all sites of an orbit."""

    @abstractmethod
    def flat(self) -> np.ndarray:
        """Return the parameters as the one vector that the equations of motion evolve."""

    @abstractmethod
    def with_flat(self, flat: np.ndarray) -> Self:
        """Return the state whose `flat` parameters are the given ones."""

    @abstractmethod
    def as_parameters(self) -> Arrays:
        """Return the parameters as the named arrays that a user sees."""

    @abstractmethod
    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        """Check a user's named arrays, and return the state that has them."""

    @abstractmethod
    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        """Return the settings and the arrays of its saved form."""

    @classmethod
    @abstractmethod
    def from_record(cls, settings: Mapping[str, Plain], arrays: Arrays, dims: Dims) -> Self:
        """Check and rebuild what `to_record` has returned."""

    @property
    def dim(self) -> int:
        """The largest dimension of a site."""
        return max(self.dims)

    @property
    def reliable_sites(self) -> int:
        """The most sites among which its correlations are about as accurate as its means."""
        return FEW_SITES

    @property
    def measurable_sites(self) -> int:
        """The most sites that `string_values` and `site_moments` may be asked about."""
        return self.group.n_sites

    @property
    def term_group(self) -> Group:
        """A group that keeps each term of the state, if it is a mixture, and not only their sum."""
        return self.group

    @property
    def is_product(self) -> bool:
        """Whether it is known to be the product of its sites' states."""
        return False

    @property
    def has_kets(self) -> bool:
        """Whether `as_kets` is accurate and affordable."""
        return self.reliable_sites >= len(self.dims) and dimension(self.dims) <= MAX_DIAGONALISED

    @property
    def is_one_ket(self) -> bool:
        """Whether it is held as a single ket."""
        return False

    @property
    def largest_noise(self) -> float | None:
        """A bound on the sampling error of any string, or None if the state is no sample."""
        return None

    @property
    def unseen_error(self) -> float:
        """How much events that no member of a sample has had could change a string."""
        return 0.0

    def own_error(self, measure: Measure) -> np.ndarray:
        """Estimate the error of `measure(self)` that the members of a sample show."""
        return np.zeros(())

    def as_kets(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return probabilities and flat kets, whose mixture averaged over the group is ρ."""
        moments = self.site_moments(range(len(self.dims)))
        return eigenkets(from_coefficients(moments) / dimension(self.dims))

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        """Draw the level of each site, (`n_samples`, N), from the diagonal of ρ."""
        raise ValueError(
            f"A state of ansatz={self.name!r} holds correlations among a few sites at a time, and "
            "the probability of a configuration depends on all. For samples, solve with "
            "ansatz='exact', 'trajectories' or 'coherent'."
        )

    def completed(self) -> tuple["Ansatz", float]:
        """Return a state that a method can go on with, and the error that this adds."""
        return self, 0.0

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

    def measure_with_error(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return those values, and their standard errors if the state is a random sample."""
        return self.measure(observables), np.zeros(len(observables.sizes))

    def measure_along(
        self, flats: np.ndarray, observables: Observables, times: np.ndarray
    ) -> np.ndarray:
        """Return the values (M, T) in the states that have the parameters `flats` (T, P)."""
        states = zip(map(self.with_flat, flats), times, strict=True)
        return np.transpose([state.measure(observables.at(t)) for state, t in states])

    def purity(self) -> float:
        """Return Tr ρ². It needs `measurable_sites` to cover the lattice."""
        return float(np.sum(self.site_moments(range(self.group.n_sites)) ** 2) / prod(self.dims))

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        """Return ⟨Πᵢ Σₐ factors[t, i, a] B_a⟩ for `factors` (T, N, D), likewise on all sites."""
        moments = self.site_moments(range(self.group.n_sites))
        cut = ([*map(np.resize, row, moments.shape)][::-1] for row in factors)
        return np.array([reduce(np.dot, row, moments) for row in cut])

    def as_products(self) -> Products:
        """Return a few product states whose group average has the Bloch vectors of this state."""
        return Products(np.ones(1), self.site_means()[None])

    def extremes(self) -> tuple[float, float]:
        """Return Σ|c| and the length of the longest Bloch vector, for a driver's log."""
        weights, vectors = self.as_products()
        return float(np.abs(weights).sum()), float(np.linalg.norm(vectors, axis=-1).max())

    def rates(self, velocity: np.ndarray) -> Arrays:
        """Arrange a flat `velocity` like the named parameters."""
        return self.with_flat(velocity).as_parameters()


@dataclass(frozen=True, eq=False)
class VectorAnsatz(Ansatz):
    """A state whose parameters are one real vector of `values`."""

    format_version = 2

    group: Group
    dims: Dims
    values: np.ndarray

    @classmethod
    @abstractmethod
    def starting_from(cls, start: Products, group: Group, dims: Dims) -> Self:
        """Represent an initial state."""

    def flat(self) -> np.ndarray:
        return self.values

    def with_flat(self, flat: np.ndarray) -> Self:
        return replace(self, values=flat)

    def as_parameters(self) -> Arrays:
        return {"values": self.values}

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        return self.with_flat(checked_like(self.as_parameters(), parameters)["values"])

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        arrays = {"generators": self.group.generators.astype(np.int32), "values": self.values}
        return {"ansatz": self.record_name, "order": self.group.order}, arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        group = Group.generated_by(arrays["generators"], settings["order"], len(dims))
        mixed = Products(np.ones(1), np.zeros((1, len(dims), max(dims) ** 2 - 1)))
        return cls.starting_from(mixed, group, dims).with_parameters({"values": arrays["values"]})


def checked_like(old: Arrays, parameters: Mapping[str, ArrayLike], advice: str = "") -> Arrays:
    """Copy a user's `parameters`, which must be real, finite and shaped like `old`."""
    shapes = {name: value.shape for name, value in old.items()}
    if not hasattr(parameters, "items") or shapes != {
        name: np.shape(value) for name, value in parameters.items()
    }:
        raise ValueError(
            f"The parameters must be a dictionary of arrays with the shapes {shapes}.{advice}"
        )
    if any(np.iscomplexobj(v) or not np.isfinite(v).all() for v in parameters.values()):
        raise ValueError("The parameters must be real, and hold neither NaN nor infinity.")
    return {name: np.array(value, dtype=float) for name, value in parameters.items()}
