"""The state that a closed set leaves: the moments of its strings, and nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np

from netket_vmcs.ansatz.base import Ansatz, Arrays, Plain
from netket_vmcs.ansatz.parametrised import VectorAnsatz
from netket_vmcs.ansatz.rest import Rest
from netket_vmcs.operators.algebra.basis import filled_up, half_rotation_signs, site_rotations
from netket_vmcs.operators.algebra.strings import Dims

_MOST_LOOKED_UP = 4096
"""A reduced state with more moments than this is not looked for among the known ones."""


@dataclass(frozen=True, eq=False)
class KnownStrings:
    """The strings whose moments a state knows.

    Attributes:
        rows: The letter of each string on each site, (n, N).
        is_even: Whether all strings that are odd under a rotation by π about z have the value 0.
    """

    rows: np.ndarray
    is_even: bool

    def find(self, strings: np.ndarray) -> list[int]:
        """Return the index of each of `strings` (m, N) among `rows`, or −1 if it is not there."""
        return [self._index.get(key, -1) for key in keys_of(strings)]

    @cached_property
    def _index(self) -> dict[bytes, int]:
        return {key: row for row, key in enumerate(keys_of(self.rows))}


@dataclass(frozen=True, eq=False)
class ClosedMoments(VectorAnsatz):
    """A state whose `values` are the moments of `strings`. It follows the protocol `Incomplete`."""

    name = record_name = "closure"
    format_version = 3

    strings: KnownStrings
    rest: Rest = field(default_factory=Rest)

    def with_rest(self, rest: Rest) -> Self:
        return replace(self, rest=rest)

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        values = self._known(as_rows(sites, letters, len(self.dims)))
        if (unknown := np.isnan(values)).any():
            rest = self.rest.state(sites.shape[1])
            values[unknown] = rest.string_values(sites[unknown], letters[unknown])
        return values

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        shape = [self.dims[site] ** 2 for site in sites]
        if prod(shape) > _MOST_LOOKED_UP:
            return self.rest.state().site_moments(sites)
        letters = np.indices(shape).reshape(len(sites), -1).T
        known = self._known(as_rows(np.array([sites]), letters, len(self.dims))).reshape(shape)
        if (unknown := np.isnan(known)).any():
            return np.where(unknown, self.rest.state().site_moments(sites), known)
        return known

    def purity(self) -> float:
        return self.rest.state(len(self.dims)).purity()

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        return self.rest.state(len(self.dims)).product_values(factors)

    def rotated(self, unitaries: np.ndarray) -> Self:
        """Keep the strings that the rotation leaves alone or negates. It needs a new `rest`."""
        rotations = site_rotations(unitaries)
        diagonals = np.einsum("iaa->ia", rotations)
        diagonals = np.sign(diagonals) * (np.abs(diagonals) > 1 - 1e-12)
        factors = diagonals.astype(np.int8)[np.arange(len(self.dims)), self.strings.rows].prod(
            axis=1
        )
        kept = factors != 0
        signs = half_rotation_signs(max(self.dims))
        keeps_signs = bool(np.abs(rotations[:, signs[:, None] != signs]).max() < 1e-12)
        strings = KnownStrings(self.strings.rows[kept], self.strings.is_even and keeps_signs)
        return type(self)(self.group, self.dims, (factors * self.values)[kept], strings)

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        """Save the known moments. Save the rest too, if it is at hand and no past can give it."""
        known: dict[str, Plain] = {"is_even": self.strings.is_even, "tol": self.rest.tol}
        holder: Ansatz = self
        if self.rest.max_seconds is not None:
            known["max_seconds"] = self.rest.max_seconds
        elif self.rest.found is not None:
            holder, known["error_of_rest"] = self.rest.found
        settings, arrays = self.record_of_kind() if holder is self else holder.to_record()
        own = {"known_strings": self.strings.rows, "known_values": self.values}
        return settings | {"known": known}, arrays | own

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        rows, values = arrays["known_strings"], arrays["known_values"]
        if rows.shape != (len(values), len(dims)):
            raise ValueError("The known strings do not fit the space or their values.")
        strings = KnownStrings(rows.astype(np.uint8), settings["known"]["is_even"])
        return cls(cls.group_in_record(settings, arrays, dims), dims, values, strings)

    def _known(self, strings: np.ndarray) -> np.ndarray:
        """Return the values of `strings` (n, N), with NaN for those that are not known."""
        values = np.append(self.values, np.nan)[self.strings.find(strings)]
        return np.where(self.strings.is_even & is_odd(strings, self.dims), 0.0, values)


def as_rows(sites: np.ndarray, letters: np.ndarray, n_sites: int) -> np.ndarray:
    """Return the strings with `letters` (n, r) on `sites` as rows (n, N)."""
    rows = np.zeros((len(letters), n_sites), np.uint8)
    np.put_along_axis(rows, sites, letters, axis=1)
    return rows


def keys_of(strings: np.ndarray) -> list[bytes]:
    """Return a hashable form of each row of `strings`."""
    return np.ascontiguousarray(strings).view(f"V{strings.shape[1]}").ravel().tolist()


def is_odd(strings: np.ndarray, dims: Dims) -> np.ndarray:
    """Tell which `strings` (n, N) change their sign under a rotation by π about z."""
    flips = filled_up([*map(half_rotation_signs, dims)]) < 0
    return np.logical_xor.reduce(flips[np.arange(len(dims)), strings], axis=1)
