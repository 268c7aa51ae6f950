"""The elements of a symmetric density matrix of all kinds, in the sectors that a task can reach."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, prod
from typing import Any

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import along_axes

from .charges import Charges
from .dicke import DickeStates
from .indices import RowIndex, entries_of, multiset_numbers
from .kinds import ByKinds, Kinds, Legs, to_leg_matrices, to_units
from .occupations import Occupations
from .products import as_products
from .tuning import TUNING

_ROUNDING = 1e-13


def factor_of(count: int, dim: int, has_all_spins: bool = True) -> DickeStates | Occupations:
    """Return the elements of one kind."""
    return DickeStates(count, has_all_spins) if dim == 2 else Occupations(count, dim)


def locally_changed(kinds: Kinds, generators: Iterable[ByKinds]) -> set[int]:
    """Return the kinds with two levels whose total spin some of the `generators` change."""
    found = set()
    for generator in generators:
        for legs, tensor in as_products(generator).items():
            maps = to_leg_matrices(kinds.in_units(legs, tensor))
            for leg, kind in enumerate(legs):
                own = np.moveaxis(maps, leg, 0).reshape(maps.shape[leg], -1)
                if kinds.dims[kind] == 2 and DickeStates.acts_locally(own):
                    found.add(kind)
    return found


@dataclass(frozen=True, eq=False)
class Sectors:
    """A choice of elements that has been counted, but not yet listed.

    Attributes:
        factors: The elements of each kind.
        charges: The combinations of the kinds' charges that belong to it, (C, levels of all kinds).
        size: The number of elements.
    """

    kinds: Kinds
    factors: Sequence[DickeStates | Occupations]
    charges: np.ndarray
    size: float

    @classmethod
    def reached(
        cls, kinds: Kinds, with_all_spins: set[int], charges: Charges, starts: np.ndarray
    ) -> "Sectors | None":
        """Choose the sectors of the charges `starts`. Return None if they are too large."""
        pairs = list(zip(kinds.counts, kinds.dims, strict=True))
        lengths = [2 * n + 1 if dim == 2 else comb(n + dim**2 - 1, n) for n, dim in pairs]
        if max(lengths) > 2 * TUNING.max_states_of_a_kind:
            return None
        factors = [factor_of(*pair, kind in with_all_spins) for kind, pair in enumerate(pairs)]
        own, sizes = zip(*(factor.charges() for factor in factors), strict=True)
        if prod(map(len, own)) > TUNING.max_states / 4:
            return None
        combined, counts = combinations_of(own), combinations_of([n[:, None] for n in sizes])
        wanted = RowIndex(charges.sector(starts))
        is_reached = wanted.find(wanted.keys(charges.sector(combined))) >= 0
        size = float(counts[is_reached].prod(axis=1, dtype=float).sum())
        return (
            cls(kinds, factors, combined[is_reached], size) if size <= TUNING.max_states else None
        )

    @property
    def cross_section(self) -> float:
        """About how many elements a cut through the basis meets, which sets the cost of its LU."""
        sides = np.multiply(self.kinds.counts, np.subtract(self.kinds.dims, 1)) + 1
        return self.size / sides.max()

    def listed(self) -> "Basis":
        """List the elements."""
        by_kind = np.split(self.charges, np.cumsum(self.kinds.dims)[:-1], axis=1)
        blocks = [
            combinations_of(
                [f.labels_with(c)[:, None] for f, c in zip(self.factors, row, strict=True)]
            )
            for row in zip(*by_kind, strict=True)
        ]
        return Basis(self.kinds, np.concatenate(blocks))


class Basis:
    """Some elements of a symmetric density matrix, each with a label for each kind: (S, kinds)."""

    def __init__(self, kinds: Kinds, labels: np.ndarray) -> None:
        self.kinds, self.labels = kinds, labels
        self.factors: list[Any] = [*map(factor_of, kinds.counts, kinds.dims)]
        self._reduced: dict[Legs, sparse.csr_array] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def charges(self) -> np.ndarray:
        """Return the charge of each element, (S, levels of all kinds)."""
        return np.hstack([f.charges_of(own) for f, own in self._by_kind()])

    def levels(self) -> list[np.ndarray]:
        """Return how many sites of each kind are in each level, (S, d), for diagonal elements."""
        return [factor.levels_of(own) for factor, own in self._by_kind()]

    def shortened_spins(self) -> set[int]:
        """Return the kinds that have elements with a spin below N/2."""
        pairs = enumerate(self._by_kind())
        return {k for k, (f, own) in pairs if isinstance(f, DickeStates) and f.is_shortened(own)}

    def product_state(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the elements if the sites of each kind have one of these density `matrices`."""
        rows = zip(self._by_kind(), matrices, strict=True)
        return np.prod([f.product_state(matrix, own) for (f, own), matrix in rows], axis=0)

    def taken_from(self, other: "Basis", elements: np.ndarray) -> np.ndarray:
        """Return the `elements` of an `other` basis in this one, which must hold all that count."""
        places = other._index.find(other._index.keys(self.labels))
        return np.where(places >= 0, elements[places], 0)

    def matrix(self, generator: ByKinds) -> sparse.csr_array:
        """Return the matrix of a map. Whatever it takes out of the basis is dropped."""
        total = sparse.csr_array((len(self), len(self)), dtype=complex)
        sizes = abs(total)
        start = (np.arange(len(self)), self.labels, np.ones(len(self)))
        for legs, tensor in as_products(generator).items():
            maps = to_leg_matrices(self.kinds.in_units(legs, tensor))
            for columns, labels, values in self._applied(legs, maps, *start):
                rows = self._index.find(self._index.keys(labels))
                kept = rows >= 0
                part = sparse.csr_array((values[kept], (rows[kept], columns[kept])), total.shape)
                total, sizes = total + part, sizes + abs(part)
        real, imaginary = (own * (abs(own) > _ROUNDING * sizes) for own in (total.real, total.imag))
        return sparse.csr_array(real + 1j * imaginary if imaginary.count_nonzero() else real)

    def traces(self) -> np.ndarray:
        """Return the trace (S,) of each element."""
        return self._reduction([0] * len(self.factors)).toarray()[0]

    def moments(self, legs: Legs, elements: np.ndarray) -> np.ndarray:
        """Return the moments (D, D, …) of distinct sites of these kinds."""
        kinds = self.kinds
        counts = [legs.count(kind) for kind in range(len(kinds.counts))]
        numbers = [multiset_numbers(d**2, n) for d, n in zip(kinds.dims, counts, strict=True)]
        places = np.zeros((), int)
        for own in numbers:
            places = np.add.outer(places * (own.max() + 1), own)
        if legs not in self._reduced:
            self._reduced[legs] = self._reduction(counts)
        reduced = np.asarray((self._reduced[legs] @ elements)[places])
        changes = (kinds.dims[kind] * to_units(kinds.dims[kind]).conj().T for kind in legs)
        return along_axes(changes, reduced)

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(self.labels)

    def _by_kind(self) -> Iterator[tuple[Any, np.ndarray]]:
        return zip(self.factors, self.labels.T, strict=True)

    def _applied(
        self, legs: Legs, maps: np.ndarray, columns: np.ndarray, labels: np.ndarray,
        values: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:  # fmt: skip
        """Apply a product of sums, from its last factor on, and yield the entries of each part."""
        if not legs:
            yield columns, labels, values * maps.item()
            return
        factor = self.factors[kind := legs[-1]]
        for own, rest in factor.split(maps.reshape(-1, maps.shape[-1]).T):
            places, new, amounts = factor.moves(own, labels[:, kind])
            moved = labels[places]
            moved[:, kind] = new
            if len(places):
                entries = (columns[places], moved, values[places] * amounts)
                yield from self._applied(legs[:-1], rest.reshape(maps.shape[:-1]), *entries)

    def _reduction(self, counts: list[int]) -> sparse.csr_array:
        """Return the map from the elements to those of so many sites of each kind."""
        columns, rows, values = np.arange(len(self)), np.zeros(len(self), int), np.ones(len(self))
        size = 1
        for (factor, own), count in zip(self._by_kind(), counts, strict=True):
            distinct, index = np.unique(own, return_inverse=True)
            table = factor.reduced(distinct, count)
            places, new, amounts = entries_of(table, index[columns])
            columns, values = columns[places], values[places] * amounts
            rows, size = rows[places] * table.shape[1] + new, size * table.shape[1]
        return sparse.csr_array((values, (rows, columns)), (size, len(self)))


def combinations_of(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return one row of each of the `tables` side by side, in all combinations."""
    places = np.indices([*map(len, tables)]).reshape(len(tables), -1)
    return np.hstack([table[own] for table, own in zip(tables, places, strict=True)])
