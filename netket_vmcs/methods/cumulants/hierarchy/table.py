"""The Liouvillian's terms as they act on fluctuations about the means.

In the basis (1, B − m) a term is T M T⁻¹ on each leg. The part that then leaves a site alone is
a mean field, and moves to the term on the other sites. Only this table depends on the means, the
couplings and the time, and only one term of each orbit is worked out.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, groupby
from math import prod
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.cumulants.strings.keys import encode
from netket_vmcs.methods.cumulants.strings.sets import Lattice
from netket_vmcs.operators.algebra.basis import paired
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.algebra.terms import Terms

from .centring import centre, pull_back_centring


class Entries(NamedTuple):
    """The E entries at which the centred terms M[a, b], or their transposes, are not zero.

    Attributes:
        touching: The terms that act on each site. Those of a site begin at `touching_start[site]`.
        sites: The sites of each term, (T, R), filled up with −1.
        first_row: For each term, its row a = 0. The rows count through the letters of its sites.
        row_start: The first entry of each row.
        letters: The b of each entry, (E, R).
        acts: Whether the entry itself can be nonzero, and not only its transpose.
        mirror: For each entry M[a, b], the index of the entry M[b, a].
    """

    n_letters: np.ndarray
    touching_start: np.ndarray
    touching: np.ndarray
    sites: np.ndarray
    first_row: np.ndarray
    row_start: np.ndarray
    letters: np.ndarray
    acts: np.ndarray
    mirror: np.ndarray


class Table:
    """The centred terms of a Liouvillian, as a function of its elements and of the means.

    It serves any Liouvillian with the nonzero elements of `pieces`, and any means that are zero
    outside the mask `live`. A symmetry often keeps means at zero, which saves most entries.

    Attributes:
        packed: Each of the `pieces`, as `pack` gives it.
    """

    def __init__(self, lattice: Lattice, pieces: Sequence[Terms], live: np.ndarray) -> None:
        self.lattice, self.pieces, self.live = lattice, pieces, live
        given = {sites for piece in pieces for sites in piece}
        closed = {part for sites in given for part in _parts(sites)} | {(0,)}
        self._supports = sorted(closed, key=lambda sites: (len(sites), self._shape(sites), sites))
        self._sites = _padded(self._supports)
        legs = (self._sites >= 0) * np.arange(1, self._sites.shape[1] + 1)
        orbits = lattice.canonical(encode(self._sites, legs))[0]
        _, first, kind = np.unique(orbits, return_index=True, return_inverse=True)
        self._leaders = np.sort(first)
        self._kind = np.searchsorted(self._leaders, first[kind])
        self._chosen = [self._supports[term] for term in self._leaders]
        self._start = np.cumsum([0, *(prod(self._shape(sites)) ** 2 for sites in self._chosen)])
        self._steps = (self._legs(), *self._folds())
        self._used = np.flatnonzero(sum(self._flattened(piece) != 0 for piece in pieces))
        self.packed = np.array([self._flattened(piece)[self._used] for piece in pieces])
        self._positions, self.entries = self._entries()

    def pack(self, terms: Terms) -> np.ndarray | None:
        """Return the elements of `terms` that the table covers, or None if there are others."""
        row = self._flattened(terms)
        packed = row[self._used]
        is_covered = np.count_nonzero(packed) == np.count_nonzero(row)
        return packed if is_covered and terms.keys() <= set(self._supports) else None

    def coefficients(self, packed: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the value of each entry at the given `means`, and then their negatives: (2E,)."""
        terms = np.zeros(self._start[-1])
        values = np.empty(2 * len(self._positions))
        terms[self._used] = packed
        centre(terms, means, *self._steps, self._positions, values)
        return values

    def pull_back(
        self, packed: np.ndarray, means: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of `coefficients` · `weights` by `packed` and by the `means`."""
        terms, by_terms = np.zeros((2, self._start[-1]))
        by_means = np.zeros(len(means))
        terms[self._used] = packed
        by_terms[self._positions] = np.subtract(*weights.reshape(2, -1))
        pull_back_centring(terms, means, *self._steps, by_terms, by_means)
        return by_terms[self._used], by_means

    def strengths(self, entry_size: np.ndarray) -> np.ndarray:
        """Return for each term the largest `entry_size` (E,) among its entries."""
        largest = np.zeros(len(self._chosen))
        term_of_entry = np.searchsorted(self._start, self._positions, "right") - 1
        np.maximum.at(largest, term_of_entry, entry_size)
        return largest[self._kind]

    def sources(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the strings that arise from a product state, and the entry that creates each."""
        entries = self.entries
        rows = entries.first_row[self._leaders]
        counts = entries.row_start[rows + 1] - entries.row_start[rows]
        chosen = np.repeat(entries.row_start[rows] - np.cumsum(counts) + counts, counts)
        chosen += np.arange(len(chosen))
        sites = np.repeat(self._sites[self._leaders], counts, axis=0)
        return encode(sites, entries.letters[chosen]), entries.mirror[chosen]

    def _flattened(self, terms: Terms) -> np.ndarray:
        """Flatten one term of each orbit into a vector, with a leg's two indices side by side."""
        row = np.zeros(self._start[-1])
        for sites, start, end in zip(self._chosen, self._start, self._start[1:], strict=False):
            if sites in terms:
                row[start:end] = terms[sites].transpose(paired(len(sites))).ravel()
        return row

    def _shape(self, sites: Sites) -> tuple[int, ...]:
        return tuple(self.lattice.n_letters.item(site) for site in sites)

    def _legs(self) -> np.ndarray:
        """Return a row for each leg of each term, (legs, 5).

        The row holds where the term begins, the sizes before, at and after the leg, and where the
        means of the leg's site begin.
        """
        first_means = self.lattice.mean_start[self.lattice.group.orbit]
        legs = []
        for sites, start in zip(self._chosen, self._start, strict=False):
            shape = self._shape(sites)
            for leg, site in enumerate(sites):
                sizes = (prod(shape[:leg]) ** 2, shape[leg], prod(shape[leg + 1 :]) ** 2)
                legs.append((start, *sizes, first_means[site]))
        return np.array(legs, dtype=np.int64)

    def _folds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the elements that are mean fields, and the elements that they are added to.

        Small terms come first, so a term passes on its own mean fields before it receives any.
        """
        start_of = dict(zip(self._chosen, self._start, strict=False))
        sources, targets = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for sites, kind in zip(self._supports, self._kind, strict=True):
            for part in _parts(sites):
                if part != sites and part in start_of:
                    idle = _idle_elements(self._shape(sites), tuple(s in part for s in sites))
                    sources.append(self._start[kind] + idle)
                    targets.append(start_of[part] + np.arange(len(idle)))
        return np.concatenate(sources), np.concatenate(targets)

    def _entries(self) -> tuple[np.ndarray, Entries]:
        """Find the entries and their flat positions, by centring random terms on random means."""
        rng = np.random.default_rng(0)
        generic = np.zeros(self._start[-1])
        generic[self._used] = rng.uniform(1, 2, len(self._used))
        means = self.live * rng.uniform(1, 2, len(self.live))
        centre(generic, means, *self._steps, np.zeros(0, np.int64), np.zeros(0))

        positions, mirrors, letters, counts = [], [], [], []
        done = 0
        for shape, alike in groupby(map(self._shape, self._chosen)):
            count = len(list(alike))
            size, r = prod(shape), len(shape)
            elements = np.arange(self._start[done], self._start[done + count])
            places = elements.reshape([count, *np.repeat(shape, 2)])
            places = places.transpose(0, *np.argsort(paired(r)) + 1).reshape(count, size, size)
            acts = generic[places] != 0
            kind, a, b = np.nonzero(either := acts | acts.swapaxes(1, 2))
            positions.append(places[kind, a, b])
            mirrors.append(places[kind, b, a])
            own_letters = np.transpose(np.unravel_index(b, shape))
            letters.append(np.pad(own_letters, [(0, 0), (0, self._sites.shape[1] - r)]))
            counts.append(either.sum(axis=2).ravel())
            done += count
        position = np.concatenate(positions)
        order = np.argsort(position)
        term, leg = np.nonzero(self._sites >= 0)
        site = self._sites[term, leg]
        n_rows = np.sqrt(np.diff(self._start)).round()
        arrays = (
            self.lattice.n_letters,
            np.append(0, np.cumsum(np.bincount(site, minlength=self.lattice.group.n_sites))),
            term[np.argsort(site, kind="stable")],
            self._sites,
            (np.cumsum(n_rows) - n_rows)[self._kind],
            np.append(0, np.cumsum(np.concatenate(counts))),
            np.concatenate(letters),
            generic[position] != 0,
            order[np.searchsorted(position, np.concatenate(mirrors), sorter=order)],
        )
        return position, Entries(*(np.array(x, dtype=np.int32, order="C") for x in arrays))


def _parts(sites: Sites) -> Iterator[Sites]:
    return (part for size in range(len(sites)) for part in combinations(sites, size + 1))


def _padded(supports: Sequence[Sites]) -> np.ndarray:
    width = max(map(len, supports))
    return np.array([sites + (-1,) * (width - len(sites)) for sites in supports])


@cache
def _idle_elements(shape: tuple[int, ...], kept: tuple[bool, ...]) -> np.ndarray:
    """Return the elements of a flattened term that have a = b = 0 on all legs but those `kept`."""
    elements = np.arange(prod(shape) ** 2).reshape([size**2 for size in shape])
    return elements[tuple(slice(None) if keep else 0 for keep in kept)].ravel()
