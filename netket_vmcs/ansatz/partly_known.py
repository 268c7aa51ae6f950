"""A state of which only some moments are known, so that the rest is solved for on demand."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NoReturn, Self

import numpy as np

from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.operators.algebra.basis import filled_up, half_rotation_signs, site_rotations
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .base import Ansatz, Arrays, Plain, VectorAnsatz
from .products import Products

_MOST_LOOKED_UP = 4096
"""A reduced state with more moments than this is not looked for among the known ones."""


@dataclass(frozen=True)
class Rest:
    """The same state by another method. `solve` gives it, and its error in a Bloch vector.

    Attributes:
        tol: Using it is worth a warning if its error is larger.
        max_seconds: If it is given, the state's past can do the same in this time. A file then
            need not hold the result of `solve`.
    """

    solve: Callable[[], tuple[Ansatz, float]]
    tol: float
    max_seconds: float | None = None

    @cached_property
    def found(self) -> tuple[Ansatz, float]:
        """The result of `solve`, which is called only once."""
        return self.solve()

    @property
    def is_found(self) -> bool:
        """Whether anything has needed it so far."""
        return "found" in vars(self)

    def state(self) -> Ansatz:
        """Return the state, with a warning if it is inaccurate."""
        state, error = self.found
        if error > self.tol:
            warnings.warn(
                "The closed equations of this result do not hold all that is asked for. The rest "
                f"comes from ansatz={state.name!r}, with an estimated error of {error:.1e}. Pass "
                "what you need in `obs`, or name another `ansatz`.",
                AccuracyWarning,
                stacklevel=2,
            )
        return state

    def able_to_measure(self, n_sites: int) -> Ansatz:
        """Return the `state`, or refuse a product over `n_sites` if that is beyond it."""
        if n_sites > (most := self.found[0].measurable_sites):
            raise ValueError(
                f"The closed equations of this result do not hold this product over {n_sites} "
                f"sites, and ansatz={self.found[0].name!r} gives products over up to {most}. Ask "
                "about fewer sites, or pass the operator in `obs`."
            )
        return self.state()


@dataclass(frozen=True, eq=False)
class PartlyKnown(VectorAnsatz):
    """A state whose `values` are the moments of `strings`, each a row (N,) of letters.

    Attributes:
        is_even: Whether all strings that are odd under a rotation by π about z have the value 0.
    """

    name = record_name = "closure"
    format_version = 3

    strings: np.ndarray
    is_even: bool
    rest: Rest

    def completed(self) -> tuple[Ansatz, float]:
        return self.rest.found

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        values = self._known(as_rows(sites, letters, len(self.dims)))
        if (unknown := np.isnan(values)).any():
            rest = self.rest.able_to_measure(sites.shape[1])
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
        return self.rest.able_to_measure(len(self.dims)).purity()

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        return self.rest.able_to_measure(len(self.dims)).product_values(factors)

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        return self.rest.state().sample(rng, n_samples)

    def rotated(self, unitaries: np.ndarray) -> Self:
        """Keep the strings that the rotation leaves alone."""

        def solve() -> tuple[Ansatz, float]:
            return self.rest.found[0].rotated(unitaries), self.rest.found[1]

        rotations, signs = site_rotations(unitaries), half_rotation_signs(self.dim)
        is_fixed = np.einsum("iaa->ia", rotations) > 1 - 1e-12
        kept = is_fixed[np.arange(len(self.dims)), self.strings].all(axis=1)
        is_even = self.is_even and np.abs(rotations[:, signs[:, None] != signs]).max() < 1e-12
        changed = {"strings": self.strings[kept], "is_even": bool(is_even)}
        return replace(self, values=self.values[kept], rest=Rest(solve, self.rest.tol), **changed)

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        """Save the known moments, and the rest unless that can be solved for after loading."""
        known: dict[str, Plain] = {"is_even": self.is_even, "tol": self.rest.tol}
        if self.rest.max_seconds is None:
            settings, arrays = self.rest.found[0].to_record()
            known["error_of_rest"] = self.rest.found[1]
        else:
            settings, arrays = super().to_record()
            del arrays["values"]
            known["max_seconds"] = self.rest.max_seconds
        own = {"known_strings": self.strings, "known_values": self.values}
        return settings | {"known": known}, arrays | own

    @classmethod
    def around(
        cls, rest: Rest, group: Group, dims: Dims, settings: Mapping[str, Any], arrays: Arrays
    ) -> Self:
        """Rebuild a saved state, given its `rest`."""
        strings, values = arrays["known_strings"], arrays["known_values"]
        if strings.shape != (len(values), len(dims)):
            raise ValueError("The known strings do not fit the space or their values.")
        is_even = settings["known"]["is_even"]
        return cls(group, dims, values, strings.astype(np.uint8), is_even, rest)

    @classmethod
    def starting_from(cls, start: Products, group: Group, dims: Dims) -> NoReturn:
        raise TypeError("Such a state is only ever the result of a closed set of equations.")

    @cached_property
    def _index(self) -> dict[bytes, int]:
        return {key: row for row, key in enumerate(keys_of(self.strings))}

    def _known(self, strings: np.ndarray) -> np.ndarray:
        """Return the values of `strings` (n, N), with NaN for those that are not known."""
        rows = [self._index.get(key, -1) for key in keys_of(strings)]
        values = np.append(self.values, np.nan)[rows]
        return np.where(self.is_even & is_odd(strings, self.dims), 0.0, values)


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
