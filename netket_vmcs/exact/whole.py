"""What the exact density matrix and the exact ket share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..ansatz.interface import Ansatz, Arrays, Plain, Products
from ..ansatz.parameters import checked_like
from ..operators.basis import filled_up
from ..operators.strings import Dims
from ..operators.symmetry import Group


@dataclass(frozen=True, eq=False)
class Exact(Ansatz):
    """A real vector of `values` that holds all there is to know."""

    name = "exact"
    format_version = 2

    group: Group
    dims: Dims
    values: np.ndarray

    @classmethod
    @abstractmethod
    def starting_from(cls, start: Products, group: Group, dims: Dims) -> Self: ...

    @abstractmethod
    def speed(self, flat: np.ndarray, velocity: np.ndarray) -> float:
        """‖∂t ρ‖/‖ρ‖, in the Hilbert-Schmidt norm."""

    @abstractmethod
    def error_norm(self, error: np.ndarray) -> float:
        """How much an `error` in the values can change a moment."""

    def as_parameters(self) -> Arrays:
        return {"values": self.values}

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        return self.with_flat(checked_like(self.as_parameters(), parameters)["values"])

    def flat(self) -> np.ndarray:
        return self.values

    def with_flat(self, flat: np.ndarray) -> Self:
        return replace(self, values=flat)

    def skeleton(self) -> Products:
        return Products(np.ones(1), self.site_means()[None])

    def site_means(self) -> np.ndarray:
        return filled_up([self.site_moments([i])[1:] for i in self.group.first])[self.group.orbit]

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        return filled_up([self.site_moments(pair) for pair in pairs.tolist()])

    @property
    def reliable_sites(self) -> int:
        return self.group.n_sites

    @property
    def measurable_sites(self) -> int:
        return self.group.n_sites

    def describe(self) -> str:
        return "ansatz='exact'"

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings: dict[str, Plain] = {"ansatz": self.record_name, "order": self.group.order}
        return settings, {
            "generators": self.group.generators.astype(np.int32),
            "values": self.values,
        }

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        group = Group.generated_by(arrays["generators"], settings["order"], len(dims))
        mixed = Products(np.ones(1), np.zeros((1, len(dims), max(dims) ** 2 - 1)))
        blank = cls.starting_from(mixed, group, dims)
        return blank.with_parameters({"values": arrays["values"]})
