"""A model of spins 1/2 as dense arrays: fields, damping, and three matrices for each pair.

With sums over repeated indices, one site's terms give ∂t σᵢ = Aᵢ σᵢ + bᵢ. The terms of a pair add

    ∂t σᵢᵘ       = 2 εᵤₐₗ Kᵢⱼᵃᵇ σᵢˡ σⱼᵇ,
    ∂t σᵢᵘ σⱼᵛ   = 2 εᵤₐₗ Kᵢⱼᵃᵛ σᵢˡ + 2 εᵥₐₗ Kⱼᵢᵃᵘ σⱼˡ + 4 εᵤₐₗ εᵥᵦₘ Gᵢⱼᵃᵇ σᵢˡ σⱼᵐ.

A Hamiltonian Jᵃᵇ σᵢᵃ σⱼᵇ has Kᵢⱼ = J and Kⱼᵢ = Jᵀ. A matrix of rates between jumps on single sites
adds a K that is not reciprocal, and G, which is the covariance of a random field that sites share.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from netket_vmcs.methods.interface import Refusal
from netket_vmcs.operators.algebra.terms import Terms

Blocks: TypeAlias = dict[tuple[int, int], np.ndarray]
"""For the axes (a, b) that any pair has, the matrices (P, N, N) of each of P pieces."""

EPSILON = np.cross(np.eye(3)[:, None], np.eye(3))
"""The Levi-Civita symbol."""
OTHER_TERMS = Refusal(
    "Phase-space samples take a Hamiltonian on one or two sites, and jumps that are sums of "
    "operators on single sites.",
    "Use ansatz='auto'.",
)
_ROUNDING = 1e-9
_SPARSE = 24
"""Couplings are listed by neighbour if no site has more neighbours than one in this many sites."""


class Couplings(NamedTuple):
    """The P pieces of a model on N sites, in single precision.

    Attributes:
        local: The matrices (b | A), of shape (P, 3, 4, N).
        fields: K. If there are `neighbours`, its last axis runs over those.
        shared: G, likewise.
        neighbours: For a sparse model, the sites (N, Z) that each site is coupled to.
    """

    local: np.ndarray
    fields: Blocks
    shared: Blocks
    neighbours: np.ndarray | None = None

    @classmethod
    def of(cls, pieces: Sequence[Terms], n_sites: int) -> "Couplings":
        """Translate `pieces`, all of whose terms `can_hold` has accepted."""
        local = np.zeros((len(pieces), 3, 4, n_sites), np.float32)
        pairs, tensors = [], []
        for index, terms in enumerate(pieces):
            for sites, tensor in terms.items():
                if len(sites) == 1:
                    local[index, :, :, sites[0]] = tensor[1:]
                else:
                    pairs.append((index, *sites))
                    tensors.append(tensor)
        piece, first, second = np.array(pairs, int).reshape(-1, 3).T
        forward, backward, shared = _matrices(tensors)[0]
        piece, rows, columns = np.tile(piece, 2), np.append(first, second), np.append(second, first)
        neighbours, places = _neighbours(rows, columns, n_sites)
        shape = (len(pieces), n_sites, n_sites if neighbours is None else neighbours.shape[1])

        def blocks(matrices: np.ndarray) -> Blocks:
            found = {}
            for a, b in np.argwhere(matrices.any(axis=0)).tolist():
                found[a, b] = np.zeros(shape, np.float32)
                found[a, b][piece, rows, places] = matrices[:, a, b]
            return found

        fields = blocks(np.concatenate([forward, backward]))
        return cls(local, fields, blocks(np.concatenate([shared, shared.mT])), neighbours)

    @property
    def is_closed(self) -> bool:
        """Whether no piece damps any spin, which is so if each A is antisymmetric."""
        damping = self.local[:, :, 1:]
        return not (self.shared or (damping + damping.swapaxes(1, 2)).any())

    def strongest_pairs(self) -> np.ndarray:
        """Return each site with the one that it is most strongly coupled to, (N, 2)."""
        sites = np.arange(self.local.shape[-1])
        blocks = [np.abs(x).sum(axis=0) for x in (*self.fields.values(), *self.shared.values())]
        if not blocks:
            return np.column_stack([sites, np.roll(sites, 1)])
        strengths = np.sum(blocks, axis=0)
        places = strengths.argmax(axis=1)
        partners = places if self.neighbours is None else self.neighbours[sites, places]
        return np.column_stack([sites, partners])[strengths.any(axis=1)]

    def dense(self) -> "Couplings":
        """Return the same couplings as full matrices."""
        if (neighbours := self.neighbours) is None:
            return self
        sites = np.arange(len(neighbours))[:, None]

        def full(listed: np.ndarray) -> np.ndarray:
            matrices = np.zeros((len(listed), len(sites), len(sites)), np.float32)
            matrices[:, sites, neighbours] = listed
            return matrices

        fields, shared = (
            {k: full(x) for k, x in own.items()} for own in (self.fields, self.shared)
        )
        return Couplings(self.local, fields, shared)


def can_hold(terms: Terms) -> bool:
    """Tell whether all terms are on one site, or on two in the form of this module."""
    if any(len(sites) > 2 for sites in terms):
        return False
    return _matrices([tensor for sites, tensor in terms.items() if len(sites) == 2])[1]


def _matrices(tensors: Sequence[np.ndarray]) -> tuple[np.ndarray, bool]:
    """Fit Kᵢⱼ, Kⱼᵢ and Gᵢⱼ (3, T, 3, 3) to T `tensors`, and tell whether the fit is exact."""
    flat = np.reshape(tensors, (-1, 256))
    basis, inverse = _basis()
    amounts = flat @ inverse
    floor = _ROUNDING * np.abs(flat).max(axis=1, keepdims=True, initial=0)
    is_exact = bool((np.abs(amounts @ basis - flat) <= floor).all())
    amounts *= np.abs(amounts) > floor
    return amounts.reshape(-1, 3, 3, 3).swapaxes(0, 1), is_exact


@cache
def _basis() -> tuple[np.ndarray, np.ndarray]:
    """Return the flat tensor (27, 256) of each element of Kᵢⱼ, Kⱼᵢ and Gᵢⱼ, and its inverse."""
    tensors = np.zeros((3, 3, 3, 4, 4, 4, 4))
    for a, b in product(range(3), repeat=2):
        turn = 2 * EPSILON[:, a]
        tensors[0, a, b, 1:, 0, 1:, b + 1] = tensors[0, a, b, 1:, b + 1, 1:, 0] = turn
        tensors[1, a, b] = tensors[0, a, b].transpose(1, 0, 3, 2)
        tensors[2, a, b, 1:, 1:, 1:, 1:] = np.einsum("ul,vm->uvlm", turn, 2 * EPSILON[:, b])
    basis = tensors.reshape(27, -1)
    return basis, np.linalg.pinv(basis)


def _neighbours(
    rows: np.ndarray, columns: np.ndarray, n_sites: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the list of neighbours if it is short, and the place of each column in its row.

    A site with fewer neighbours than others lists itself in their stead.
    """
    keys, index = np.unique(rows * n_sites + columns, return_inverse=True)
    own_rows, own_columns = np.divmod(keys, n_sites)
    places = np.arange(len(keys)) - own_rows.searchsorted(own_rows)
    if _SPARSE * (width := places.max(initial=0) + 1) > n_sites:
        return None, columns
    neighbours = np.tile(np.arange(n_sites, dtype=np.int32)[:, None], width)
    neighbours[own_rows, places] = own_columns
    return neighbours, places[index]
