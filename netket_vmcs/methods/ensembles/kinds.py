"""The kinds of site of a task, and its terms and operators as tensors by kinds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product
from math import comb, prod
from typing import TypeAlias

import numpy as np

from netket_vmcs.errors import BrokenSymmetryError
from netket_vmcs.methods.interface import Task
from netket_vmcs.operators.algebra.basis import along_axes, site_basis
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.algebra.terms import Terms, reorder
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.operators.symmetry.group import Group

Legs: TypeAlias = tuple[int, ...]
"""The kinds of some distinct sites, in increasing order."""
ByKinds: TypeAlias = dict[Legs, np.ndarray]
"""A sum over all sets of sites with these kinds, of a tensor that is symmetric within each kind.
That of an operator has one index for each site, and that of a generator two, as in `Terms`."""

_MOST_KINDS_OF_A_LATTICE = 8


@dataclass(frozen=True)
class Kinds:
    """How many sites of each kind there are, and their dimension.

    Attributes:
        of_site: The kind of each site that the task lists.
    """

    counts: tuple[int, ...]
    dims: tuple[int, ...]
    of_site: tuple[int, ...]

    @classmethod
    def of(cls, task: Task) -> "Kinds | None":
        """Return those of `Ensembles`, or of a lattice whose sites are alike in each orbit."""
        model, group = task.model, task.group
        if isinstance(space := model.hilbert, Representatives):
            dims = tuple(space.shape[sites[0]] for sites in space.sites_of_kind)
            return cls(space.counts, dims, tuple(space.kind_of_site.tolist()))
        vectors = task.start.vectors
        is_uniform = np.abs(vectors - vectors[:, group.first[group.orbit]]).max() < 1e-9
        if model.function or not is_uniform or len(group.first) > _MOST_KINDS_OF_A_LATTICE:
            return None
        dims = tuple(int(space.shape[site]) for site in group.first)
        kinds = cls(tuple(np.bincount(group.orbit).tolist()), dims, tuple(group.orbit.tolist()))
        with suppress(BrokenSymmetryError):
            model.require_invariant(Group(kinds.exchanges(), 1, len(group.orbit)))
            return kinds
        return None

    @cached_property
    def sites(self) -> list[np.ndarray]:
        """The listed sites of each kind."""
        return [np.flatnonzero(np.equal(self.of_site, kind)) for kind in range(len(self.counts))]

    @cached_property
    def counts_by_letter(self) -> np.ndarray:
        """The number of sites behind each entry of all kinds' Bloch vectors."""
        return np.repeat(np.array(self.counts, float), np.square(self.dims) - 1)

    def exchanges(self) -> list[np.ndarray]:
        """Return permutations that generate all exchanges of two listed sites of one kind."""
        found = []
        for sites in self.sites:
            for moved in (sites[:2], sites):
                found.append(np.arange(len(self.of_site)))
                found[-1][moved] = np.roll(moved, 1)
        return found

    def n_sets(self, legs: Legs) -> int:
        """Count the sets of sites that have these kinds."""
        return prod(comb(self.counts[kind], count) for kind, count in Counter(legs).items())

    def legs_of(self, sites: Iterable[int]) -> tuple[Legs, list[int]]:
        """Return the sorted kinds of `sites`, and the order of the sites that sorts them."""
        kinds = [self.of_site[site] for site in sites]
        return tuple(sorted(kinds)), np.argsort(kinds, kind="stable").tolist()

    def vectors_of(self, bloch_vectors: np.ndarray) -> list[np.ndarray]:
        """Pick the Bloch vector of each kind from those (N, A) of all sites."""
        pairs = zip(self.sites, self.dims, strict=True)
        return [bloch_vectors[sites[0], : dim**2 - 1] for sites, dim in pairs]

    def generator(self, terms: Terms) -> ByKinds:
        """Pick one term for each set of kinds."""
        found: ByKinds = {}
        for sites, tensor in terms.items():
            if tuple(sorted(self.of_site[site] for site in sites)) not in found:
                legs, order = self.legs_of(sites)
                found[legs] = reorder(tensor, order)
        return found

    def operator(self, strings: Strings) -> ByKinds:
        """Average an operator over all exchanges of sites."""
        found: ByKinds = {}
        for string, coefficient in strings.terms.items():
            legs, order = self.legs_of(site for site, _ in string)
            if legs not in found:
                found[legs] = np.zeros([self.dims[kind] ** 2 for kind in legs], complex)
            found[legs][tuple(string[k][1] for k in order)] += coefficient / self.n_sets(legs)
        return {legs: symmetrised(tensor, legs) for legs, tensor in found.items()}

    def multiplication(self, operator: ByKinds, from_left: bool) -> ByKinds:
        """Return the map ρ → Aρ, or else ρ → ρA, in the form of a generator."""
        found = {}
        for legs, tensor in operator.items():
            tables = [_products(self.dims[kind], from_left) for kind in legs]
            flat = along_axes([table.reshape(-1, table.shape[2]) for table in tables], tensor)
            found[legs] = from_leg_matrices(flat, [len(table) for table in tables])
        return found

    def in_units(self, legs: Legs, tensor: np.ndarray) -> np.ndarray:
        """Write a generator's `tensor` for the elements of the sites' density matrices."""
        changes = [to_units(self.dims[kind]) for kind in legs]
        return along_axes([*changes, *(np.linalg.inv(change).T for change in changes)], tensor)


@cache
def to_units(dim: int) -> np.ndarray:
    """Return the matrix (D, D) that takes a site's (1, m) to the elements of its density matrix."""
    return site_basis(dim).reshape(dim**2, -1).T / dim


def symmetrised(tensor: np.ndarray, legs: Legs) -> np.ndarray:
    """Average the tensor of an operator or a generator over the exchanges of equal `legs`."""
    places = ([k for k, own in enumerate(legs) if own == kind] for kind in sorted(set(legs)))
    orders = [[k for own in choice for k in own] for choice in product(*map(permutations, places))]
    move = np.transpose if tensor.ndim == len(legs) else reorder
    return np.asarray(sum(move(tensor, order) for order in orders)) / len(orders)


def to_leg_matrices(tensor: np.ndarray) -> np.ndarray:
    """Give a generator's tensor one index for each site, which runs over that site's matrix."""
    n_legs = tensor.ndim // 2
    order = [axis for leg in range(n_legs) for axis in (leg, n_legs + leg)]
    return tensor.transpose(order).reshape([size**2 for size in tensor.shape[:n_legs]])


def from_leg_matrices(tensor: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Undo `to_leg_matrices`, for matrices with `sizes` rows."""
    split = tensor.reshape([size for size in sizes for _ in range(2)])
    return split.transpose([*range(0, split.ndim, 2), *range(1, split.ndim, 2)])


@cache
def _products(dim: int, from_left: bool) -> np.ndarray:
    """Return the matrix [a, b] by which a product with each B_c acts on (1, m), as [a, b, c]."""
    basis = site_basis(dim)
    formula = "aij,cjk,bki->abc" if from_left else "aij,bjk,cki->abc"
    return np.einsum(formula, basis, basis, basis, optimize=True) / dim
