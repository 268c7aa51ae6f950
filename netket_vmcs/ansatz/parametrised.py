"""The base classes of states whose parameters obey an equation of motion."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .base import Ansatz, Arrays, Plain
from .capabilities import products_of
from .observables import Observables


class Parametrised(Ansatz):
    """A state that `Equations` can evolve. It also follows the protocol `HasParameters`."""

    @abstractmethod
    def flat(self) -> np.ndarray:
        """Return the parameters as the one real vector that the equations of motion evolve."""

    @abstractmethod
    def with_flat(self, flat: np.ndarray) -> Self:
        """Return the state whose `flat` parameters are the given ones."""

    @abstractmethod
    def as_parameters(self) -> Arrays:
        """Return the parameters as the named arrays that a user sees."""

    @abstractmethod
    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        """Check a user's named arrays, and return the state that has them."""

    def measure_along(
        self, flats: np.ndarray, observables: Observables, times: np.ndarray
    ) -> np.ndarray:
        """Return the values (M, T) in the states that have the parameters `flats` (T, P)."""
        states = zip(map(self.with_flat, flats), times, strict=True)
        return np.transpose([state.measure(observables.at(t)) for state, t in states])

    def extremes(self) -> tuple[float, float]:
        """Return Σ|c| and the length of the longest Bloch vector, for a driver's log."""
        weights, vectors = products_of(self)
        return float(np.abs(weights).sum()), float(np.linalg.norm(vectors, axis=-1).max())

    def rates(self, velocity: np.ndarray) -> Arrays:
        """Arrange a flat `velocity` like the named parameters."""
        return self.with_flat(velocity).as_parameters()


@dataclass(frozen=True, eq=False)
class VectorAnsatz(Parametrised):
    """A state whose parameters are one real vector of `values`."""

    format_version = 2

    group: Group
    dims: Dims
    values: np.ndarray

    def flat(self) -> np.ndarray:
        return self.values

    def with_flat(self, flat: np.ndarray) -> Self:
        return replace(self, values=flat)

    def as_parameters(self) -> Arrays:
        return {"values": self.values}

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        return self.with_flat(checked_like(self.as_parameters(), parameters)["values"])

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = self.record_of_kind()
        return settings, arrays | {"values": self.values}

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        return cls(cls.group_in_record(settings, arrays, dims), dims, arrays["values"])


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
