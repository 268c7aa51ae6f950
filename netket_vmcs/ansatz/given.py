"""An initial state that is too entangled to be a short mixture of products."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np

from netket_vmcs.operators.algebra.basis import to_moments
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .base import Ansatz, Arrays, Plain
from .kets import applied, permuted, reduced_matrix


@dataclass(frozen=True, eq=False)
class GivenKets(Ansatz):
    """The state Σₖ |φₖ⟩⟨φₖ| as a user has given it. No method evolves it in this form.

    Its `group` is trivial, and `is_kept_by` tells of its symmetries.

    Attributes:
        rows: The φₖ, (K, states), whose squared norms sum to 1.
    """

    name = record_name = "given kets"
    format_version = 4

    group: Group
    dims: Dims
    rows: np.ndarray

    @classmethod
    def of(cls, kets: np.ndarray, dims: Dims) -> Self:
        """Hold the φₖ, which are the rows of `kets` up to a common factor."""
        rows = np.ascontiguousarray(kets / np.linalg.norm(kets), complex)
        return cls(Group.of(None, len(dims)), dims, rows)

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = self.record_of_kind()
        return settings, arrays | {"values": self.rows.view(float).ravel()}

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        return cls.of(arrays["values"].astype(float).view(complex).reshape(-1, prod(dims)), dims)

    @property
    def reliable_sites(self) -> int:
        return len(self.dims)

    @property
    def is_one_ket(self) -> bool:
        return len(self.rows) == 1

    def as_kets(self) -> tuple[np.ndarray, list[np.ndarray]]:
        norms = np.linalg.norm(self.rows, axis=1)
        return norms**2, list(self.rows / norms[:, None])

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        dims = [self.dims[site] for site in sites]
        return to_moments(reduced_matrix(self.rows, self.dims, sites), dims).real

    def rotated(self, unitaries: np.ndarray) -> Self:
        kets = applied(self.rows.reshape(-1, *self.dims), enumerate(unitaries, start=1))
        return self.of(np.reshape(kets, self.rows.shape), self.dims)

    def is_kept_by(self, permutation: np.ndarray) -> bool:
        """Tell whether permuting the sites leaves ρ as it is, by its action on a ket of its own."""
        if tuple(np.take(self.dims, permutation)) != self.dims:
            return False
        rows = self.rows
        probe = np.random.default_rng(0).normal(size=len(rows)) @ rows

        def image(ket: np.ndarray) -> np.ndarray:
            return (rows @ ket.conj()).conj() @ rows

        moved = permuted(image(probe), self.dims, permutation)
        change = image(permuted(probe, self.dims, permutation)) - moved
        return bool(np.linalg.norm(change) < 1e-9 * np.linalg.norm(moved))
