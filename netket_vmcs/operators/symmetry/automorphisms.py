"""Find the site permutations that leave a model invariant."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import permutations
from random import Random
from typing import NamedTuple

import igraph
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.algebra.terms import Terms, distinct_tensors, reorder

from .group import Group
from .permutations import broken_term, closure

_HEXAGONAL, _CUBIC = 12, 48
"""The orders of the largest point groups of a plane lattice and of a lattice in space."""
_CANDIDATES = 1000
"""The number of random elements from which a subgroup is built."""
_MOST_ENTRIES = 5e7
"""The search for a subgroup ends once it has listed permutations with this many entries."""
_MOST_GENERATORS = 40
"""A group with more generators is too large to be worth counting, since each doubles its order."""


class _LabelledTerm(NamedTuple):
    """A term of the piece with the number `piece`, and its hash as seen from each of its sites."""

    piece: int
    sites: Sites
    labels: list[int]


def find_group(
    pieces: Sequence[Terms], site_states: np.ndarray, keeps_state: Callable[[np.ndarray], bool]
) -> Group:
    """Find the symmetries of all `pieces` and of a state, or a subgroup where there are too many.

    Args:
        pieces: The terms of each part of the Liouvillian.
        site_states: The mean Bloch vector of each site, (N, A).
        keeps_state: Tells whether a permutation leaves the whole state invariant.
    """

    def is_symmetry(element: np.ndarray) -> bool:
        return not any(broken_term(terms, element) for terms in pieces) and keeps_state(element)

    n_sites = len(site_states)
    found, order = _graph_automorphisms(pieces, site_states)
    # The graph may not distinguish different terms on three sites, or different entangled states.
    if order <= max(_CUBIC * n_sites, _small_order(n_sites)) and all(map(is_symmetry, found)):
        return Group(found, order, n_sites)
    return _small_subgroup(found, n_sites, is_symmetry)


def listable(group: Group) -> Group:
    """Return `group`, or a subgroup if it is too large for work that lists all its elements."""
    if group.order <= _small_order(group.n_sites):
        return group
    return _small_subgroup(list(group.generators), group.n_sites, group.holds)


def _small_order(n_sites: int) -> int:
    """Return a group order that admits any plane space group, and all permutations of 5 sites."""
    return max(_HEXAGONAL * n_sites, 120)


def _small_subgroup(
    generators: Sequence[np.ndarray], n_sites: int, is_symmetry: Callable[[np.ndarray], bool]
) -> Group:
    """Build a group of at most `_small_order` symmetries from random products of `generators`.

    Elements with long cycles are tried first, since they relate the most sites to each other.
    """
    rng = np.random.default_rng(0)
    limit = _small_order(n_sites)
    walk = [np.arange(n_sites)]
    for first, second, _ in rng.integers(len(generators), size=(_CANDIDATES, 3)):
        walk.append(walk[rng.integers(len(walk))][walk[-1]][generators[first]][generators[second]])
    chosen: list[np.ndarray] = []
    group = walk[0][None]
    entries = 0
    candidates = [_along_orbits(generators, n_sites), *generators, *walk[1:]]
    for element in sorted(candidates, key=_count_cycles):
        larger = closure([*chosen, element], n_sites, limit)
        entries += n_sites * (limit if larger is None else len(larger))
        if larger is not None and len(larger) > len(group) and is_symmetry(element):
            chosen.append(element)
            group = larger
        if 2 * len(group) > limit or entries > _MOST_ENTRIES:
            break
    return Group(chosen, len(group), n_sites)


def _along_orbits(generators: Sequence[np.ndarray], n_sites: int) -> np.ndarray:
    """Return the permutation that shifts the sites of each orbit by one place."""
    orbit = Group(generators, 0, n_sites).orbit
    shift = np.arange(n_sites)
    for sites in np.split(np.argsort(orbit, kind="stable"), np.cumsum(np.bincount(orbit))[:-1]):
        shift[sites] = np.roll(sites, 1)
    return shift


def find_isomorphism(*problems: tuple[Sequence[Terms], np.ndarray]) -> np.ndarray | None:
    """Find a site map between two problems (pieces, site states), or return None.

    The map matches their coloured graphs, so the caller must still check it on the terms.
    """
    palette: dict[Hashable, int] = {}
    (first, one), (second, other) = (_coloured_graph(*problem, palette) for problem in problems)
    if sorted(one) != sorted(other):
        return None
    is_same, mapping, _ = first.isomorphic_bliss(second, True, color1=one, color2=other)
    return np.array(mapping[: len(problems[0][1])]) if is_same else None


def _graph_automorphisms(
    pieces: Sequence[Terms], site_states: np.ndarray
) -> tuple[list[np.ndarray], int]:
    """Return the generators of the coloured graph's automorphisms, and their number or a bound."""
    graph, colours = _coloured_graph(pieces, site_states, {})
    found = [np.array(g[: len(site_states)]) for g in graph.automorphism_group(color=colours)]
    if len(found) > _MOST_GENERATORS:
        return found, 2**_MOST_GENERATORS
    return found, graph.count_automorphisms(color=colours)


def _coloured_graph(
    pieces: Sequence[Terms], site_states: np.ndarray, palette: dict[Hashable, int]
) -> tuple[igraph.Graph, list[int]]:
    """Build a graph that joins each term to its sites, adding new colours to `palette`.

    Twins, sites that every pair term treats alike, are joined to one vertex that takes their pair
    terms for them. All-to-all couplings then give N vertices and not N².
    """
    labels: list[Hashable] = [_rounded(state) for state in site_states]
    terms = _labelled_terms(pieces)
    edges = []
    stand_ins = list(range(len(labels)))
    for twins in _twins(terms, len(site_states)):
        for site in twins:
            edges.append((len(labels), site))
            stand_ins[site] = len(labels)
        labels.append("twins")
    seen = set()
    for index, sites, leg_labels in terms:
        if len(sites) == 2:
            sites = (stand_ins[sites[0]], stand_ins[sites[1]])
            if (pair := (index, min(sites), max(sites))) in seen:
                continue
            seen.add(pair)
        hub = len(labels)
        labels.append(index)
        # Two equal legs to the same twins could be exchanged, which would count as a symmetry.
        for site, label in dict.fromkeys(zip(sites, leg_labels, strict=True)):
            edges += [(hub, len(labels)), (len(labels), site)]
            labels.append((label,))
    colours = [palette.setdefault(label, len(palette)) for label in labels]
    return igraph.Graph(n=len(labels), edges=edges), colours


def _labelled_terms(pieces: Sequence[Terms]) -> list[_LabelledTerm]:
    """Label the terms of all pieces. Equal tensors are looked at only once."""
    found = []
    for index, terms in enumerate(pieces):
        tensors, kinds = distinct_tensors(terms)
        scale = max((np.abs(tensor).max() for tensor in tensors), default=1)
        labels = [_leg_labels(tensor / scale) for tensor in tensors]
        found += [_LabelledTerm(index, sites, labels[kind]) for sites, kind in kinds.items()]
    return found


def _twins(terms: Sequence[_LabelledTerm], n_sites: int) -> list[list[int]]:
    """Find the sets of three or more sites of which any two can be exchanged in all pair terms.

    A site's fingerprint is the sum over its partners k of r(k) × r(bond), with random integers r.
    Twins that share no bond have equal fingerprints. So have twins that share a bond, if each site
    also counts itself as a partner through that bond.
    """
    bonds: list[dict[int, tuple[int, ...]]] = [{} for _ in range(n_sites)]
    for index, sites, labels in (term for term in terms if len(term.sites) == 2):
        for own, other in ((0, 1), (1, 0)):
            partners, partner = bonds[sites[own]], sites[other]
            partners[partner] = (*partners.get(partner, ()), index, labels[own], labels[other])
    draw = partial(Random(0).getrandbits, 64)
    of_site = [draw() for _ in range(n_sites)]
    of_bond: dict[Hashable, int] = defaultdict(draw, {(): 0})
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for site, partners in enumerate(bonds):
        fingerprint = sum(of_site[k] * of_bond[bond] for k, bond in partners.items())
        for bond in {(), *partners.values()} if partners else ():
            alike[bond, fingerprint + of_site[site] * of_bond[bond]].append(site)
    return [sites for sites in alike.values() if len(sites) > 2]


def _leg_labels(tensor: np.ndarray) -> list[int]:
    """Hash a term as seen from each of its sites, whatever the order of the others."""
    legs = range(tensor.ndim // 2)
    if len(legs) > 4:
        return [hash(_rounded(np.sort(tensor, axis=None)))] * len(legs)
    views = {order: hash(_rounded(reorder(tensor, order))) for order in permutations(legs)}
    return [min(view for order, view in views.items() if order[0] == leg) for leg in legs]


def _rounded(array: np.ndarray) -> bytes:
    # The odd offset keeps short decimal and binary fractions away from a rounding boundary.
    return np.floor(array * 1e10 + 0.318).astype(int).tobytes()


def _count_cycles(permutation: np.ndarray) -> int:
    n = len(permutation)
    graph = sparse.csr_array((np.ones(n), permutation, np.arange(n + 1)))
    return int(connected_components(graph, directed=False)[0])
