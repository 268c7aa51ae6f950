"""A group of site permutations, held without listing its elements."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netket_vmcs.operators.types import Symmetries

from .permutations import as_group, closure, generators

_POOL = 256
"""This many random elements take any site to the first of its orbit in two or three moves."""


class Group:
    """A group of site permutations, stored by its generators.

    Every element is a few `moves` that take a site to the first of its orbit, and then a
    permutation that fixes that site. For a lattice, those are translations and the point group.

    Attributes:
        generators: Permutations that generate the group, (any number, N).
        order: The number of elements.
        first: The first site of each orbit, (O,).
        orbit: The index of each site's orbit, (N,).
        is_listed: Whether the group was given as a list of all its elements.
    """

    is_listed = False

    def __init__(self, generators: Sequence[np.ndarray] | np.ndarray, order: int, n_sites: int):
        self.generators = np.array(generators, dtype=int).reshape(-1, n_sites)
        self.order, self.n_sites = int(order), n_sites
        sites = np.arange(n_sites)
        edges = (np.tile(sites, len(self.generators)), self.generators.ravel())
        graph = sparse.coo_array((np.ones(self.generators.size), edges), shape=(n_sites, n_sites))
        labels = connected_components(graph, directed=False)[1]
        leader = np.unique(labels, return_index=True)[1][labels]
        self.first, self.orbit = np.unique(leader, return_inverse=True)

    @classmethod
    def of(cls, symmetries: "Symmetries | Group", n_sites: int) -> "Group":
        """Build a group from what a user has passed as `symmetries`, and check it."""
        if isinstance(symmetries, Group):
            return symmetries
        elements = as_group(symmetries, n_sites)
        group = cls(generators(elements), len(elements), n_sites)
        group.elements, group.is_listed = elements, True
        return group

    @classmethod
    def generated_by(cls, generators: np.ndarray, order: int, n_sites: int) -> "Group":
        """Build a group from generators read from a file, checking that they are permutations."""
        rows = np.reshape(generators, (-1, n_sites))
        if (np.sort(rows, axis=1) != np.arange(n_sites)).any() or order < 1:
            raise ValueError("The symmetries are not permutations of the sites.")
        return cls(rows, order, n_sites)

    @cached_property
    def elements(self) -> np.ndarray:
        """All permutations of the group, sorted, (|G|, N). They are listed on first use."""
        found = closure(list(self.generators), self.n_sites, self.order)
        if found is None or len(found) != self.order:
            raise ValueError(f"The permutations do not generate a group of {self.order} elements.")
        return np.unique(found, axis=0)

    @cached_property
    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Permutations (M, N), and for each site the index (N,) of the one to apply next.

        Repeated moves take a site to the first site of its orbit, whose index is −1.
        """
        next_move = np.full(self.n_sites, -1)
        arrived = self.first[self.orbit] == np.arange(self.n_sites)
        while not arrived.all():
            helps = arrived[self._pool] & ~arrived
            reached = helps.any(axis=0)
            next_move[reached] = helps.argmax(axis=0)[reached]
            arrived |= reached
        return self._pool, next_move

    @cached_property
    def stabilisers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stabilisers of the orbits' first sites, as `permutations` (F, N), `index, start`.

        The stabiliser for orbit o is `permutations[index[start[o]:start[o + 1]]]`.
        """
        sizes = self.order // np.bincount(self.orbit)
        known: dict[bytes, int] = {}
        index = [
            known.setdefault(element.astype(np.int32).tobytes(), len(known))
            for site, size in zip(self.first, sizes, strict=True)
            for element in self._stabiliser(site, size)
        ]
        permutations = np.array([np.frombuffer(element, dtype=np.int32) for element in known])
        return permutations, np.array(index), np.append(0, np.cumsum(sizes))

    def to_first(self, sites: np.ndarray) -> np.ndarray:
        """Map each row of `sites` (T, r) by a symmetry to start on an orbit's first site."""
        moves, next_move = self.moves
        sites = np.array(sites)
        while (away := np.flatnonzero(next_move[sites[:, 0]] >= 0)).size:
            sites[away] = moves[next_move[sites[away, :1]], sites[away]]
        return sites

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` random elements, (count, N). In a large group they are nearly uniform."""
        first, second = self._pool[rng.integers(len(self._pool), size=(2, count))]
        return np.take_along_axis(first, second, axis=1)

    def distinct_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """Drop most of the `pairs` (T, 2) that are images of others. A pair may be reversed."""
        sizes = np.bincount(self.orbit)[self.orbit[pairs]]
        larger_orbit_first = np.where(sizes[:, :1] < sizes[:, 1:], pairs[:, ::-1], pairs)
        return np.unique(self.to_first(larger_orbit_first), axis=0)

    def keeping(self, labels: np.ndarray) -> "Group":
        """Return the subgroup that takes every site to one with the same label."""
        if (labels[self.generators] == labels).all():
            return self
        kept = self.elements[(labels[self.elements] == labels).all(axis=1)]
        return Group.of(kept, self.n_sites)

    def holds(self, permutation: np.ndarray) -> bool:
        """Tell whether `permutation` is an element of the group."""
        fixing = self.to_first(permutation[None])[0]
        elements, index, start = self.stabilisers
        return bool((elements[index[: start[1]]] == fixing).all(axis=1).any())

    def require_keeps(self, dims: Sequence[int]) -> None:
        """Raise a ValueError if the group exchanges sites of unequal dimension."""
        if (np.take(dims, self.generators) != dims).any():
            raise ValueError(
                "`symmetries` exchanges sites of unequal dimension. Pass a subgroup that does not."
            )

    def matches(self, other: "Group") -> bool:
        """Tell whether both groups have the same order and the same generators."""
        return self.order == other.order and np.array_equal(self.generators, other.generators)

    @cached_property
    def _pool(self) -> np.ndarray:
        """All elements of a small group, or else the generators and some random elements."""
        if self.order <= 2 * _POOL:
            return self.elements.astype(np.int32)
        rng = np.random.default_rng(0)
        pool = list(self.generators)
        # The product replacement algorithm gives nearly uniform elements after a hundred steps.
        slots = [self.generators[i % len(self.generators)] for i in range(len(pool) + 10)]
        for step in range(100 + _POOL):
            i, j = rng.choice(len(slots), 2, replace=False)
            slots[i] = slots[i][slots[j]]
            pool += [slots[i]] * (step >= 100)
        return np.array(pool, dtype=np.int32)

    def _stabiliser(self, site: int, size: int) -> np.ndarray:
        chosen: list[np.ndarray] = []
        members: np.ndarray | None = np.arange(self.n_sites)[None]
        for element in self._pool:
            if members is None or len(members) == size:
                break
            fixing = self.to_first(np.append(element[site], element)[None])[0, 1:]
            if not (members == fixing).all(axis=1).any():
                chosen.append(fixing)
                members = closure(chosen, self.n_sites, size)
        if members is None or len(members) != size:
            raise ValueError(f"The permutations do not generate a group of {self.order} elements.")
        return members
