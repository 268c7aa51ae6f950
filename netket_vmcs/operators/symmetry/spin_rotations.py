"""Symmetries that rotate every spin alike, and may permute the sites as well."""

from collections.abc import Sequence
from itertools import product
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from netket_vmcs.operators.algebra.basis import (
    along_each_axis,
    site_basis,
    site_rotations,
    spin_scale,
)
from netket_vmcs.operators.algebra.terms import Terms

from .automorphisms import find_isomorphism
from .group import Group
from .permutations import TOLERANCE, broken_term

_MOST = 4
"""A group of spin rotations has at most this many elements."""


class SpinRotations(NamedTuple):
    """A group of H global spin rotations, each with a site permutation. The identity is first.

    Element h puts `matrices[h]` (A, A) times the vector of site `permutations[h, i]` on site i.
    """

    matrices: np.ndarray
    permutations: np.ndarray

    @classmethod
    def trivial(cls, n_sites: int, n_axes: int) -> "SpinRotations":
        """Return the group that holds only the identity."""
        return cls(np.eye(n_axes)[None], np.arange(n_sites)[None])

    def applied(self, vectors: np.ndarray) -> np.ndarray:
        """Return the images (H, K, N, A) of Bloch vectors (K, N, A) under all elements."""
        return vectors[:, self.permutations].swapaxes(0, 1) @ self.matrices.mT[:, None]


def find_spin_rotations(
    pieces: Sequence[Terms], group: Group, weights: np.ndarray, vectors: np.ndarray
) -> SpinRotations:
    """Find up to four rotations that keep all `pieces` and a mixture of product states.

    The rotations form a group together with `group`. For a continuous symmetry they are those by
    π/2, which leave no preferred direction in the correlations of up to three spins 1/2.
    """
    n_sites, n_axes = vectors.shape[1:]
    dim = isqrt(n_axes + 1)
    rotations = SpinRotations.trivial(n_sites, n_axes)
    spin = site_basis(dim)[1:4] * spin_scale(dim) / 2
    for axis, order in product(_axes(pieces, vectors), (4, 3, 2)):
        unitary = expm(-2j * np.pi / order * np.tensordot(axis, spin, axes=1))
        rotation = site_rotations(unitary[None])[0].round(15)
        if len(rotations.matrices) > _MOST / 2:
            break
        if (permutation := _completion(rotation, pieces, weights, vectors)) is not None:
            rotations = _generated(rotations, rotation[1:, 1:], permutation, group) or rotations
    return rotations


def _axes(pieces: Sequence[Terms], vectors: np.ndarray) -> np.ndarray:
    """Return candidate axes as rows: the principal axes of a form that any symmetry keeps."""
    form = np.einsum("kia,kib->ab", vectors[..., :3], vectors[..., :3])
    for terms in pieces:
        scale = max((np.abs(tensor).max() for tensor in terms.values()), default=1)
        for tensor in terms.values():
            for leg in range(tensor.ndim):
                rows = np.moveaxis(tensor, leg, 0)[1:4].reshape(3, -1) / scale
                form += (1 + leg // (tensor.ndim // 2)) * rows @ rows.T
    return np.linalg.eigh(form * (np.abs(form) > 1e-12 * np.abs(form).max()))[1].T


def _completion(
    rotation: np.ndarray, pieces: Sequence[Terms], weights: np.ndarray, vectors: np.ndarray
) -> np.ndarray | None:
    """Find a permutation that together with `rotation` (D, D) is a symmetry, or return None."""
    rotated = vectors @ rotation[1:, 1:].T
    means, rotated_means = (np.tensordot(weights, v, axes=1) for v in (vectors, rotated))
    if not np.allclose(means.sum(axis=0), rotated_means.sum(axis=0), atol=TOLERANCE):
        return None
    rotated_pieces = [
        {s: along_each_axis(rotation, m) for s, m in terms.items()} for terms in pieces
    ]

    def is_symmetry(permutation: np.ndarray) -> bool:
        gaps = np.abs(rotated[:, None, permutation] - vectors).max(axis=(2, 3))
        is_same = gaps < TOLERANCE
        is_duplicate = np.abs(vectors[:, None] - vectors).max(axis=(2, 3)) < TOLERANCE
        pairs = zip(pieces, rotated_pieces, strict=True)
        return np.allclose(is_same @ weights, is_duplicate @ weights, 0, TOLERANCE) and not any(
            broken_term(terms, permutation, others) for terms, others in pairs
        )

    if is_symmetry(identity := np.arange(vectors.shape[1])):
        return identity
    permutation = find_isomorphism((pieces, means), (rotated_pieces, rotated_means))
    return permutation if permutation is not None and is_symmetry(permutation) else None


def _generated(
    rotations: SpinRotations, rotation: np.ndarray, permutation: np.ndarray, group: Group
) -> SpinRotations | None:
    """Extend the group by a rotation. Return None if it grows too large or leaves `group`."""
    known = {g.tobytes() for g in group.elements}
    members = [*zip(*rotations, strict=True)]
    factors = [*members[1:], (rotation, permutation)]
    inverse = np.argsort(permutation)
    if any(inverse[g][permutation].tobytes() not in known for g in group.generators):
        return None
    for member, moved in members:
        for factor, step in factors:
            new = (member @ factor, step[moved])
            same = [old for matrix, old in members if np.allclose(matrix, new[0], atol=TOLERANCE)]
            if not same and len(members) < _MOST:
                members.append(new)
            elif not same or np.argsort(same[0])[new[1]].tobytes() not in known:
                return None
    return SpinRotations(*map(np.array, zip(*members, strict=True)))
