"""The ansatz that holds a state as its means and a chosen set of cumulants."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import log
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.base import FEW_SITES, Arrays, Plain
from netket_vmcs.ansatz.observables import Observables, variants_of
from netket_vmcs.ansatz.parametrised import Parametrised, checked_like
from netket_vmcs.ansatz.products import Products, unit_trace
from netket_vmcs.operators.algebra.basis import site_rotations
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .strings import moments
from .strings.keys import LETTER, LETTER_BITS, MAX_LENGTH, encode
from .strings.sets import Lattice, StringSet

T = TypeVar("T")

_LARGEST_CLUSTER = 4096
"""Moments are measured on sites that together have up to this dimension."""
_REMEMBERED = 8
"""A state remembers where in its set the strings of this many measurements are."""


@dataclass(frozen=True, eq=False)
class Cumulants(Parametrised):
    """A mixture of K terms, each given by its means and cumulants on one set of strings.

    The terms are those of the initial state. The set uses only the symmetries of each term,
    which may be fewer than `group`.

    Attributes:
        weights: The weight of each term, (K,).
        values: The means and then the cumulants of each term, (K, n).
        n_strings: The size to which a driver may grow the set, if the user has given one.
    """

    name = record_name = "cumulants"
    format_version = 2

    group: Group
    strings: StringSet
    weights: np.ndarray
    values: np.ndarray
    n_strings: int | None = None
    _looked_up: dict[object, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def starting_from(
        cls, start: Products, group: Group, dims: Dims, n_strings: int | None = None
    ) -> Self:
        """Represent a mixture of product states, on the set of the means alone."""
        weights, vectors = start
        kept = group
        if len(weights) > 1:
            histories = vectors.swapaxes(0, 1).reshape(group.n_sites, -1).round(12)
            kept = group.keeping(np.unique(histories, axis=0, return_inverse=True)[1].ravel())
        strings = StringSet.of_means(Lattice(kept, dims))
        if n_strings is not None and n_strings < len(strings):
            raise ValueError(
                f"The Bloch vectors alone are {len(strings)} strings, and `n_strings` is "
                f"{n_strings}. Raise it, or pass `symmetries`."
            )
        means = vectors[:, kept.first][:, strings.lattice.is_mean]
        # Rounding must not break a symmetry that keeps some means at zero.
        return cls(group, strings, weights, means * (np.abs(means) > 1e-15), n_strings)

    def on(self, strings: StringSet) -> "Cumulants":
        """Return the state on another set, dropping cumulants outside it and adding zeros."""
        rows = self.strings.find(strings.codes)
        values = np.ascontiguousarray(self.values[:, rows] * (rows >= 0))
        return replace(self, strings=strings, values=values, _looked_up={})

    @property
    def dims(self) -> Dims:  # type: ignore[override]
        return self.strings.lattice.dims

    @property
    def means(self) -> np.ndarray:
        """The Bloch vectors of each term on the O orbits of sites, flattened: (K, O × A)."""
        return self.values[:, : self.strings.lattice.n_means]

    def as_parameters(self) -> Arrays:
        lattice = self.strings.lattice
        vectors = np.zeros((len(self.values), *lattice.is_mean.shape))
        vectors[:, lattice.is_mean] = self.means
        return {
            "bloch_vectors": vectors,
            "cumulants": self.values[:, lattice.n_means :],
            "weights": self.weights,
        }

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        new = checked_like(self.as_parameters(), parameters)
        values = np.hstack(
            [new["bloch_vectors"][:, self.strings.lattice.is_mean], new["cumulants"]]
        )
        return replace(self, weights=unit_trace(new["weights"]), values=values)

    def flat(self) -> np.ndarray:
        return self.values.ravel()

    def with_flat(self, flat: np.ndarray) -> Self:
        return replace(self, values=flat.reshape(self.values.shape))

    def rates(self, velocity: np.ndarray) -> Arrays:
        return super().rates(velocity) | {"weights": np.zeros(len(self.weights))}

    def rotated(self, unitaries: np.ndarray) -> "Cumulants":
        """Apply a unitary to each site. The set grows by the rotated images of its strings."""
        rotations = site_rotations(unitaries)
        reach = (np.abs(rotations) > 1e-14) | (np.abs(rotations.swapaxes(1, 2)) > 1e-14)

        def variants(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sites, letters = codes >> LETTER_BITS, codes & LETTER
            origin, new = variants_of(sites, letters, reach)
            weights = rotations[sites[origin], letters[origin], new].prod(axis=1)
            return origin, encode(sites[origin], new), weights

        strings = self.strings.including(variants(self.strings.codes)[1])
        origin, sources, weights = variants(strings.codes)
        rows = self.strings.find(sources)
        values = [np.bincount(origin, weights * (rows >= 0) * term[rows]) for term in self.values]
        return self.on(strings).with_flat(np.ravel(values))

    def as_products(self) -> Products:
        vectors = self.as_parameters()["bloch_vectors"]
        return Products(self.weights, vectors[:, self.strings.lattice.group.orbit])

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        return self.weights @ moments.Substrings(self.strings, sites, letters).moments(self.values)

    def measure(self, observables: Observables) -> np.ndarray:
        substrings = self.substrings(observables)
        return observables.combine([self.weights @ s.moments(self.values) for s in substrings])

    def substrings(self, observables: Observables) -> list[moments.Substrings]:
        """Return for each batch of `observables` how its strings split into strings of the set."""
        return self._remembered(
            observables, lambda: [moments.Substrings(self.strings, *b) for b in observables.batches]
        )

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        rows = self._remembered(pairs.tobytes(), lambda: moments.cluster_rows(self.strings, pairs))
        vectors = self.as_products().vectors[:, pairs]
        vectors = np.concatenate([np.ones((*vectors.shape[:3], 1)), vectors], axis=-1)
        first, second = (vectors[:, :, leg, : rows.shape[1 + leg] + 1] for leg in (0, 1))
        total = np.einsum("k,kta,ktb->tab", self.weights, first, second)
        total[:, 1:, 1:] += np.tensordot(self.weights, self.values[:, rows], axes=1) * (rows >= 0)
        return total

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        return moments.site_moments(self.strings, self.weights, self.values, sites)

    def site_means(self) -> np.ndarray:
        return np.einsum("k,kia->ia", *self.as_products())

    @property
    def term_group(self) -> Group:
        return self.strings.lattice.group

    @property
    def is_product(self) -> bool:
        return len(self.weights) == 1 and not self.as_parameters()["cumulants"].any()

    @property
    def reliable_sites(self) -> int:
        is_exact = self.strings.is_complete or not self.as_parameters()["cumulants"].any()
        return self.group.n_sites if is_exact else FEW_SITES

    @property
    def measurable_sites(self) -> int:
        return measurable_sites(self.dims)

    def describe(self) -> str:
        return f"ansatz='cumulants', n_strings={len(self.strings)}"

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        kept = self.strings.lattice.group
        codes = self.strings.codes[:, : self.strings.lengths.max()]
        settings: dict[str, Plain] = {
            "ansatz": self.name,
            "n_strings": self.n_strings,
            "orders": [self.group.order, kept.order],
        }
        tables = {
            "generators": self.group.generators,
            "term_generators": kept.generators,
            "sites": codes >> LETTER_BITS,
            "letters": codes & LETTER,
        }
        return settings, {k: x.astype(np.int32) for k, x in tables.items()} | self.as_parameters()

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        generators = (arrays["generators"], arrays["term_generators"])
        group, kept = map(Group.generated_by, generators, settings["orders"], [len(dims)] * 2)
        lattice = Lattice(kept, dims)
        strings = StringSet(lattice, encode(arrays["sites"], arrays["letters"]))
        strings.require_valid()
        blank = np.zeros((len(arrays["weights"]), len(strings)))
        state = cls(group, strings, blank[:, 0], blank, settings["n_strings"])
        return state.with_parameters({name: arrays[name] for name in state.as_parameters()})

    def _remembered(self, key: object, look_up: Callable[[], T]) -> T:
        """Cache the result of `look_up`, since a run measures the same strings again and again."""
        if key not in self._looked_up:
            if len(self._looked_up) == _REMEMBERED:
                self._looked_up.clear()
            self._looked_up[key] = look_up()
        return self._looked_up[key]


def measurable_sites(dims: Dims) -> int:
    """Return the most sites on which a moment can be computed from cumulants."""
    return min(int(log(_LARGEST_CLUSTER + 0.5, min(dims))), MAX_LENGTH)
