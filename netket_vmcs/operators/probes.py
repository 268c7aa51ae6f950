"""Auxiliary sites, called probes, that hold the linear response to kicks ρ → A ρ B.

Each basis operator ("letter") r of a probe stands for one real kick S_r: the moment of a string
times that letter is Tr(string S_r ρ). No term acts on a probe, so these moments evolve as S_r ρ
does. With a probe for each symmetry image of a local kick, all symmetries of ρ are kept.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product
from math import isqrt

import numpy as np

from .algebra.strings import Dims, Sites, Strings
from .algebra.terms import (
    Terms,
    embedded_blocks,
    local_blocks,
    local_dims,
    reorder,
    sandwich_tensor,
)
from .symmetry.group import Group
from .symmetry.permutations import broken_term

MAX_PROBES = 20_000
"""The kicks may act on at most this many sets of sites, symmetry images included."""


@dataclass(frozen=True)
class Probes:
    """The probes of a lattice, for M complex kicks that are sums of R real kicks S_r.

    Attributes:
        group: The symmetry group of the lattice's sites followed by the probes.
        dims: The dimensions of those sites and probes.
        terms: The terms that, applied once, write the kicked states into the probes.
        letters: The probe site and the basis index of each S_r, (R, 2).
        amounts: The complex coefficient of each S_r in each kick, (M, R).
    """

    group: Group
    dims: Dims
    terms: Terms
    letters: np.ndarray
    amounts: np.ndarray


def kick_terms(left: Strings, right: Strings) -> Terms:
    """Return the complex terms of ρ → `left` ρ `right`, less a multiple of ρ."""
    lefts, rights = local_blocks(left), local_blocks(right)
    _require_few(len(lefts) * len(rights))
    dims = left.dims
    terms: Terms = {}
    for first, second in product(lefts.items(), rights.items()):
        if sites := tuple(sorted({*first[0], *second[0]})):
            a, b = embedded_blocks(first, second, dims=dims)
            terms[sites] = terms.get(sites, 0) + sandwich_tensor([(a, b)], local_dims(sites, dims))
    return terms


def probes_of_each_kick(kicks: Sequence[Terms], group: Group, dims: Dims, single: bool) -> Probes:
    """Build probes that keep only the symmetries common to all kicks.

    The probes are spins 1/2. If `single` is set, there is one probe with as many levels as needed.
    """
    kept = [g for g in group.elements if not any(broken_term(kick, g) for kick in kicks)]
    blanks = {sites: 0 * tensor for kick in kicks for sites, tensor in kick.items()}
    flat = [np.concatenate([[], *map(np.ravel, (blanks | kick).values())]) for kick in kicks]
    basis, amounts = _real_basis(np.array(flat))
    dim = max(isqrt(len(basis)) + 1, 2) if single else 2
    cuts = np.cumsum([blank.size for blank in blanks.values()])
    terms, letters = Terms(), []
    starts = range(0, len(basis), dim**2 - 1)
    for probe, start in enumerate(starts, len(dims)):
        rows = basis[start : start + dim**2 - 1]
        letters += [(probe, 1 + r) for r in range(len(rows))]
        for (sites, blank), part in zip(blanks.items(), np.split(rows, cuts, 1), strict=False):
            if part.any():
                terms[*sites, probe] = _with_probe(part.reshape(-1, *blank.shape), dim)
    dims = (*dims, *[dim] * len(starts))
    elements = [np.append(g, range(len(g), len(dims))) for g in kept]
    return Probes(Group.of(elements, len(dims)), dims, terms, _pairs(letters), amounts)


def probes_of_each_term(kicks: Sequence[Terms], group: Group, dims: Dims) -> Probes:
    """Build probes for each symmetry image of each term of the kicks, keeping all of `group`."""
    orbits, orbit_of = _orbits({sites for kick in kicks for sites in kick}, group)
    found = defaultdict(list)
    for index, kick in enumerate(kicks):
        for sites, tensor in kick.items():
            ordered = next(order for order in permutations(sites) if order in orbit_of)
            tensor = reorder(tensor, [*map(sites.index, ordered)])
            found[orbit_of[ordered]].append((index, ordered, tensor))

    terms = Terms()
    letters = []
    amounts = [np.zeros((len(kicks), 0))]
    probe_of: dict[tuple[Sites, int], int] = {}
    for number, members in found.items():
        indices, places, tensors = zip(*members, strict=True)
        basis, shares = _real_basis(np.reshape(tensors, (len(tensors), -1)))
        table = np.zeros((len(kicks), len(orbits[number]), len(basis)), complex)
        table[indices, [orbits[number][place] for place in places]] = shares
        amounts.append(table.reshape(len(kicks), -1))
        stack = basis.reshape(-1, *tensors[0].shape)
        parts = [_with_probe(stack[r : r + 3], 2) for r in range(0, len(basis), 3)]
        for ordered in orbits[number]:
            for k, part in enumerate(parts):
                probe = probe_of[ordered, k] = len(dims) + len(probe_of)
                legs = np.argsort([*ordered, probe]).tolist()
                terms[*sorted(ordered), probe] = reorder(part, legs)
            letters += [(probe_of[ordered, r // 3], 1 + r % 3) for r in range(len(basis))]
    generators = [
        [*g, *(probe_of[tuple(g[site] for site in sites), k] for sites, k in probe_of)]
        for g in group.generators.tolist()
    ]
    dims = (*dims, *[2] * len(probe_of))
    larger = Group(np.array(generators), group.order, len(dims))
    return Probes(larger, dims, terms, _pairs(letters), np.hstack(amounts))


def _orbits(supports: set[Sites], group: Group) -> tuple[list[dict[Sites, int]], dict[Sites, int]]:
    """Return the orbits of ordered site tuples, each as {tuple: index}, and each tuple's orbit."""
    generators = group.generators.tolist()
    orbits, orbit_of = list[dict[Sites, int]](), {}
    for support in sorted(supports):
        if not any(order in orbit_of for order in permutations(support)):
            members = [support]
            orbit_of[support] = len(orbits)
            for member in members:
                for image in (tuple(g[site] for site in member) for g in generators):
                    members += [image] * (image not in orbit_of)
                    orbit_of[image] = len(orbits)
                _require_few(len(orbit_of))
            orbits.append({member: k for k, member in enumerate(members)})
    return orbits, orbit_of


def _real_basis(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthogonal real vectors of maximum norm 1, and the coefficients of `rows` in them.

    The vectors are built from one row after another, so they stay sparse, unlike singular vectors.
    """
    if not rows.size:
        return np.zeros((0, 0)), np.zeros((len(rows), 0))
    sizes = np.abs(rows)
    is_large = sizes > 0.3 * sizes.max(axis=1, keepdims=True)
    leading = rows[range(len(rows)), is_large.argmax(axis=1)]
    scaled = rows / np.where(leading, leading, 1)[:, None]
    left = np.stack([scaled.real, scaled.imag], 1).reshape(-1, rows.shape[1])
    basis = []
    while len(unspanned := np.flatnonzero(np.abs(left).max(axis=1) > 1e-10)):
        vector = left[unspanned[0]] / np.abs(left[unspanned[0]]).max()
        basis.append(vector := vector * (np.abs(vector) > 1e-13))
        left = left[unspanned] - np.outer(left[unspanned] @ vector, vector / (vector @ vector))
    vectors = np.reshape(basis, (len(basis), rows.shape[1]))
    return vectors, rows @ vectors.T / np.sum(vectors**2, axis=1)


def _with_probe(tensors: np.ndarray, dim: int) -> np.ndarray:
    """Return the term that writes `tensors` into the letters 1, 2, … of a probe, its last site."""
    shape = tensors.shape[1 : 1 + tensors.ndim // 2]
    term = np.zeros((*shape, dim**2) * 2)
    np.moveaxis(term[..., 0], len(shape), 0)[1 : 1 + len(tensors)] = tensors
    return term


def _pairs(letters: list[tuple[int, int]]) -> np.ndarray:
    return np.array(letters, int).reshape(-1, 2)


def _require_few(count: int) -> None:
    if count > MAX_PROBES:
        raise ValueError(
            f"The operators at time 0 act on over {MAX_PROBES} sets of sites. Two sums over the "
            "lattice make one for each pair of sites: use local operators, or a smaller lattice."
        )
