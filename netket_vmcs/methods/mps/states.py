"""Matrix products as states: a density operator, a ket, and an average over kets.

Both kinds are measured by carrying *blocks* along the row. A block is the contraction of all places
up to a cut, each with some operator: a vector for a density operator, and a matrix for a ket.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np

from netket_vmcs.ansatz.averaged import Averaged
from netket_vmcs.ansatz.base import Ansatz, Arrays, Plain
from netket_vmcs.ansatz.kets import entropy_of_weights
from netket_vmcs.ansatz.shots import check_negative
from netket_vmcs.operators.algebra.basis import (
    filled_up,
    letter_norms,
    site_basis,
    site_rotations,
)
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.symmetry.group import Group

from .row import Row
from .sweeps import mirrored

_CHUNK = 2**22
"""Shots and strings are taken in groups whose temporary arrays have about this many numbers."""


@dataclass(frozen=True, eq=False)
class MatrixProduct(Ansatz):
    """One tensor (left bond, site, right bond) for each place of the `row`, with any norm."""

    name = "mps"
    format_version = 4
    form: ClassVar[str]

    group: Group
    dims: Dims
    row: Row
    tensors: Sequence[np.ndarray]

    @classmethod
    def of(cls, dims: Dims, row: Row, tensors: Sequence[np.ndarray]) -> Self:
        """Hold the `tensors`, without any symmetry."""
        return cls(Group.of(None, len(dims)), dims, row, tensors)

    @staticmethod
    @abstractmethod
    def _carried(blocks: np.ndarray, tensor: np.ndarray, letter: int) -> np.ndarray:
        """Extend flat `blocks` (n, ·) over one place, with the operator B_letter there."""

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self.tensors))

    @property
    def n_parameters(self) -> int:
        """The number of real numbers in the tensors."""
        return sum(x.size * (1 + np.iscomplexobj(x)) for x in self.tensors)

    @property
    def settings(self) -> dict[str, Plain]:
        """What `Result.runs` says of it."""
        return {"n_parameters": self.n_parameters, "bond_dimension": self.bond, "form": self.form}

    def describe(self) -> str:
        return f"ansatz={self.name!r}, bond dimension {self.bond}"

    @cached_property
    def _ends(self) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
        """The tensors, and the blocks of identities to the left and to the right of each cut.

        The tensors are scaled so that the left blocks have the norm 1 and the trace is 1.
        """
        tensors = []
        lefts, rights = [np.ones((1, 1))], [np.ones((1, 1))]
        for tensor in self.tensors:
            tensor = tensor.astype(np.result_type(tensor, float))
            norm = np.linalg.norm(self._carried(lefts[-1], tensor, 0))
            tensors.append(self._scaled(tensor, norm))
            lefts.append(self._carried(lefts[-1], tensors[-1], 0))
        rights[0] = rights[0] / lefts[-1].real
        for tensor in reversed(tensors):
            rights.append(self._carried(rights[-1], tensor.T, 0))
        return tensors, lefts, rights[::-1]

    @staticmethod
    @abstractmethod
    def _scaled(tensor: np.ndarray, divisor: Any) -> np.ndarray:
        """Scale `tensor` so that it divides the blocks by the positive `divisor`."""

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        tensors, lefts, rights = self._ends
        places = self.row.places[list(sites)]
        chosen = np.sort(places).tolist()
        middle = chosen[len(chosen) // 2]

        def opened(blocks: np.ndarray, tensor: np.ndarray, place: int) -> list[np.ndarray]:
            n_letters = self.dims[self.row.sites[place]] ** 2 if place in chosen else 1
            return [self._carried(blocks, tensor, letter) for letter in range(n_letters)]

        # Both halves are opened from outside, so that no block has the indices of all the sites.
        left, right = lefts[chosen[0]], rights[chosen[-1] + 1]
        for place in range(chosen[0], middle):
            left = np.concatenate(np.stack(opened(left, tensors[place], place), axis=1))
        for place in range(chosen[-1], middle - 1, -1):
            right = np.concatenate(opened(right, tensors[place].T, place))
        shape = [self.dims[self.row.sites[place]] ** 2 for place in chosen]
        return (left @ right.T).real.reshape(shape).transpose(np.argsort(np.argsort(places)))

    def site_means(self) -> np.ndarray:
        return filled_up([self.site_moments([site])[1:] for site in range(len(self.dims))])

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        sizes = np.square(self.dims)[pairs]
        size = int(sizes.max(initial=1))
        row, first, second = np.indices((len(pairs), size, size))
        exists = (first < sizes[row, 0]) & (second < sizes[row, 1])
        moments = np.zeros(exists.shape)
        letters = np.column_stack([first[exists], second[exists]])
        moments[exists] = self.string_values(pairs[row[exists]], letters)
        return moments

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """Carry one block for all strings that begin alike. The `letters` may be 0 too."""
        tensors, lefts, rights = self._ends
        places = self.row.places[sites]
        letters = np.take_along_axis(letters, places.argsort(axis=1), 1)
        places.sort(axis=1)
        values = np.zeros(len(sites))
        block_of, n_done = np.zeros((2, len(sites)), int)
        active = np.zeros(0, int)
        blocks = np.zeros((0, 0))
        for place in range(places.min(initial=len(tensors)), places.max(initial=-1) + 1):
            beginning = np.flatnonzero(places[:, 0] == place)
            blocks = np.concatenate([blocks, lefts[place]]) if len(active) else lefts[place]
            block_of[beginning] = len(blocks) - 1
            active = np.append(active, beginning)
            is_here = places[active, n_done[active]] == place
            own = letters[active, n_done[active]] * is_here
            n_done[active] += is_here
            ends = n_done[active] == places.shape[1]
            for letter in np.unique(own[ends]).tolist():
                ending = active[ends & (own == letter)]
                closing = self._carried(rights[place + 1], tensors[place].T, letter)
                values[ending] = (blocks @ closing[0]).real[block_of[ending]]
            active, own = active[~ends], own[~ends]
            carried = [np.zeros((0, rights[place + 1].size))]
            for letter in np.unique(own).tolist():
                going = active[own == letter]
                distinct, index = np.unique(block_of[going], return_inverse=True)
                block_of[going] = index + sum(map(len, carried))
                carried.append(self._carried(blocks[distinct], tensors[place], letter))
            blocks = np.concatenate(carried)
        return values

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        tensors, _, rights = self._ends
        blocks = np.ones((len(factors), 1))
        for site, tensor in zip(self.row.sites, tensors, strict=True):
            letters = range(self.dims[site] ** 2)
            parts = [factors[:, site, [a]] * self._carried(blocks, tensor, a) for a in letters]
            blocks = np.sum(parts, axis=0)
        return (blocks @ rights[-1][0]).real

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        """Draw each site from its probabilities, given the sites before it in the row."""
        size = max(_CHUNK // (self.bond * max(self.dims)), 1)
        shots = np.zeros((n_samples, len(self.dims)), int)
        negative = 0.0
        for own in np.split(shots, range(size, n_samples, size)):
            given = np.ones((len(own), 1))
            for place, site in enumerate(self.row.sites):
                branches, weights = self._branches(given, place)
                weights /= weights.sum(axis=1, keepdims=True)
                negative -= weights.clip(max=0).sum() / n_samples
                total = weights.clip(0).cumsum(axis=1)
                own[:, site] = (total <= rng.random((len(own), 1)) * total[:, -1:]).sum(axis=1)
                given = branches[np.arange(len(own)), own[:, site]]
                given /= np.linalg.norm(given, axis=1, keepdims=True)
        check_negative(negative, "The matrix product gives", "solve with a smaller `tol`")
        return shots

    @abstractmethod
    def _branches(self, given: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Extend the vectors `given` (n, l) by each level. Return (n, d, r), and weights (n, d)."""

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = self.record_of_kind()
        flat = np.concatenate([tensor.ravel() for tensor in self.tensors])
        is_ket = np.iscomplexobj(flat)
        arrays["values"] = np.column_stack([flat.real, flat.imag]) if is_ket else flat
        arrays["bonds"] = np.array([*map(len, self.tensors), 1], np.int32)
        return settings, arrays | {"row": self.row.sites.astype(np.int32)}

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        row, bonds, flat = Row(arrays["row"].astype(int)), arrays["bonds"], arrays["values"]
        if sorted(row.sites) != [*range(len(dims))]:
            raise ValueError("The row of a matrix product must name each site once.")
        is_ket = flat.ndim == 2
        flat = flat[:, 0] + 1j * flat[:, 1] if is_ket else flat
        shapes = np.column_stack([bonds[:-1], np.power(row.dims(dims), 2 - is_ket), bonds[1:]])
        parts = np.split(flat, shapes.prod(axis=1).cumsum()[:-1])
        return cls.of(dims, row, [*map(np.reshape, parts, shapes)])


@dataclass(frozen=True, eq=False)
class DensityProduct(MatrixProduct):
    """The real matrix product of all moments ⟨B_a B_b …⟩."""

    record_name = "mps density"
    form = "density operator"

    @staticmethod
    def _carried(blocks: np.ndarray, tensor: np.ndarray, letter: int) -> np.ndarray:
        return blocks @ tensor[:, letter]

    @staticmethod
    def _scaled(tensor: np.ndarray, divisor: Any) -> np.ndarray:
        return tensor / divisor

    def _branches(self, given: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
        tensors, _, rights = self._ends
        basis = site_basis(self.dims[self.row.sites[place]])
        branches = np.tensordot(given, np.einsum("ass->sa", basis).real @ tensors[place], 1)
        return branches, branches @ rights[place + 1][0]

    def rotated(self, unitaries: np.ndarray) -> Self:
        turns = site_rotations(unitaries)[self.row.sites]
        return replace(self, tensors=[*map(np.matmul, turns, self.tensors)])

    def purity(self) -> float:
        return self.purity_of(range(len(self.dims)))

    def purity_of(self, sites: Sequence[int]) -> float:
        """Return Tr ρ² of any `sites`."""
        tensors, _, rights = self._ends
        block = np.ones((1, 1))
        for site, tensor in zip(self.row.sites, tensors, strict=True):
            own = tensor / self.dims[site] ** 0.5 if site in sites else tensor[:, :1]
            block = np.tensordot(own, np.tensordot(block, own, 1), ([0, 1], [0, 1]))
        return float(block[0, 0] * rights[-1][0, 0] ** 2)

    def entropy_of(self, sites: Sequence[int], order: float) -> float:
        if order != 2:
            raise ValueError(
                "A density operator in a matrix product gives the entropy of many sites only for "
                "`order=2`. Pass that, or fewer sites."
            )
        return -np.log(max(self.purity_of(sites), 1e-300))

    def is_physical(self, n_sites: int) -> bool:
        """Tell whether no mean of the first `n_sites` is over twice as large as it can be."""
        with np.errstate(all="ignore"):
            means = (np.abs(self.site_moments([site])) for site in range(n_sites))
            return all((m <= 2 * letter_norms(self.dims[i])).all() for i, m in enumerate(means))


@dataclass(frozen=True, eq=False)
class KetProduct(MatrixProduct):
    """The complex matrix product of a ket's amplitudes."""

    record_name = "mps ket"
    form = "kets"

    @property
    def reliable_sites(self) -> int:
        return len(self.dims)

    @staticmethod
    def _carried(blocks: np.ndarray, tensor: np.ndarray, letter: int) -> np.ndarray:
        """A block is a matrix whose rows belong to the bra."""
        n_left, dim, n_right = tensor.shape
        ket = site_basis(dim)[letter] @ tensor if letter else tensor
        half = blocks.reshape(-1, n_left) @ ket.reshape(n_left, -1)
        bra = tensor.reshape(-1, n_right).conj().T
        return (bra @ half.reshape(len(blocks), -1, n_right)).reshape(len(blocks), -1)

    @staticmethod
    def _scaled(tensor: np.ndarray, divisor: Any) -> np.ndarray:
        return tensor / divisor**0.5

    def _branches(self, given: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
        tensors, _, rights = self._ends
        branches = np.tensordot(given, tensors[place], 1)
        right = rights[place + 1].reshape(branches.shape[2], -1)
        return branches, np.sum(branches.conj() @ right * branches, axis=2).real

    def rotated(self, unitaries: np.ndarray) -> Self:
        turns = unitaries[self.row.sites].astype(self.tensors[0].dtype)
        return replace(self, tensors=[*map(np.matmul, turns, self.tensors)])

    def purity(self) -> float:
        return 1.0

    def as_density(self) -> DensityProduct:
        """Return |ψ⟩⟨ψ|, with a Hermitian basis for the matrices on each bond."""
        tensors = []
        for x in self._ends[0]:
            basis = site_basis(x.shape[1])
            moments = np.einsum("lsr,ast,mtq->lmarq", x.conj(), basis, x, optimize=True)
            # The map X → Re X − Im X takes Hermitian matrices to real ones, and keeps their norm.
            real = moments.real + moments.imag.swapaxes(3, 4)
            tensors.append(real.reshape(len(x) ** 2, len(basis), -1))
        return DensityProduct.of(self.dims, self.row, tensors)

    def entropy_of(self, sites: Sequence[int], order: float) -> float:
        _, lefts, rights = self._ends
        cut = self._cut(sites)[0]
        left, right = (x[cut].reshape(round(x[cut].size ** 0.5), -1) for x in (lefts, rights))
        weights = np.linalg.eigvals(left @ right.T).real.clip(0)
        return entropy_of_weights(weights, order)

    def overlap_on(self, other: "KetProduct", sites: Sequence[int]) -> float:
        """Return Tr(ρ ρ') on `sites`, with an `other` ket in the same row."""
        if not np.array_equal(self.row.sites, other.row.sites):
            raise ValueError("The kets of this average have their sites in different rows.")
        cut, is_left = self._cut(sites)
        parts = [list(state._ends[0]) for state in (self, other)]
        rests = [state._ends[2 if is_left else 1][cut] for state in (self, other)]
        own, theirs = (part[:cut] if is_left else mirrored(part[cut:]) for part in parts)
        block = np.ones((1, 1))
        for x, y in zip(own, theirs, strict=True):
            block = np.tensordot(x.conj(), np.tensordot(block, y, 1), ([0, 1], [0, 1]))
        first, second = (rest.reshape(n, n) for rest, n in zip(rests, block.shape, strict=True))
        return float(np.trace(first.T @ block @ second.T @ block.conj().T).real)

    def _cut(self, sites: Sequence[int]) -> tuple[int, bool]:
        """Return the cut that parts `sites` from the rest, and whether they lie to its left."""
        places = self.row.places[list(sites)]
        if places.max() == len(places) - 1:
            return len(places), True
        if places.min() == len(self.dims) - len(places):
            return int(places.min()), False
        raise ValueError(
            "Kets in matrix products give the entropy of many sites only across one cut of their "
            f"row, which is {self.row.sites.tolist()}. Pass its first or its last sites."
        )


@dataclass(frozen=True, eq=False)
class KetAverage(Averaged):
    """The average of independent kets that have jumped at random.

    Attributes:
        unseen_error: How much a string could be changed by jumps that no ket has had.
    """

    name = MatrixProduct.name
    record_name = "mps kets"
    more_members = "lower `tol`"

    members: Sequence[KetProduct]
    unseen_error: float = 0.0

    def describe(self) -> str:
        bond = max(member.bond for member in self.members)
        return f"ansatz={self.name!r}, {len(self.members)} kets of bond dimension {bond}"

    def purity(self) -> float:
        return self._purity_of(range(len(self.dims)))

    def entropy_of(self, sites: Sequence[int], order: float) -> float:
        if order != 2:
            raise ValueError(
                "An average over kets in matrix products gives the entropy of many sites only for "
                "`order=2`. Pass that, or fewer sites."
            )
        return -np.log(max(self._purity_of(sites), 1e-300))

    def _purity_of(self, sites: Sequence[int]) -> float:
        """Average over pairs of different kets, since a ket with itself would bias the mean."""
        pairs = [*combinations(self.members, 2)] or [(self.members[0],) * 2]
        return float(np.mean([first.overlap_on(second, sites) for first, second in pairs]))

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        settings, arrays = super().to_record()
        return settings | {"unseen_error": self.unseen_error}, arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        state = super().from_record(settings, arrays, dims)
        return replace(state, unseen_error=float(settings["unseen_error"]))
