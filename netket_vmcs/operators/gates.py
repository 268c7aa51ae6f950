"""Write the channel exp(L) as a product of gates that commute, if its terms allow that."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import combinations
from math import prod

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import expm

from .algebra.strings import Dims, Sites
from .algebra.terms import Terms, as_matrix, reorder

Gates = dict[Sites, sparse.csr_array]
"""For each set of sites, the matrix that takes their moments to those after the gate."""

_LARGEST = 1024
"""Two terms are compared, or joined into one gate, on sites with up to this many moments."""
_ROUNDING = 1e-13


def commuting_gates(terms: Terms, dims: Dims) -> Gates | None:
    """Return the gates of exp(L), or None if the terms that do not commute span too many sites."""
    on_site = defaultdict(list)
    for sites in terms:
        for site in sites:
            on_site[site].append(sites)
    clusters = DisjointSet(terms)
    known: dict[Hashable, bool] = {}
    shapes = {sites: (x / np.abs(x).max()).round(14) for sites, x in terms.items()}
    for pair in sorted({pair for own in on_site.values() for pair in combinations(own, 2)}):
        union = _union(*pair)
        if prod(dims[site] ** 2 for site in union) > _LARGEST:
            return None
        key = tuple((*map(union.index, s), shapes[s].shape, shapes[s].tobytes()) for s in pair)
        if key not in known:
            a, b = (_embedded(shapes[sites], sites, union, dims) for sites in pair)
            known[key] = np.abs(a @ b - b @ a).max() < _ROUNDING
        if not known[key]:
            clusters.merge(*pair)
            if prod(dims[site] ** 2 for site in _union(*clusters.subset(pair[0]))) > _LARGEST:
                return None
    generators: dict[Sites, np.ndarray] = {}
    for cluster in map(sorted, clusters.subsets()):
        union = _union(*cluster)
        total = sum(_embedded(terms[sites], sites, union, dims) for sites in cluster)
        generators[union] = np.add(generators.get(union, 0), total)
    gates = {sites: expm(generator) for sites, generator in generators.items()}
    return {sites: sparse.csr_array(x * (np.abs(x) > _ROUNDING / 10)) for sites, x in gates.items()}


def _union(*sets: Sites) -> Sites:
    return tuple(sorted({site for sites in sets for site in sites}))


def _embedded(tensor: np.ndarray, sites: Sites, union: Sites, dims: Dims) -> np.ndarray:
    """Return the matrix of a term on `sites`, on the moments of all sites of `union`."""
    if sites == union:
        return as_matrix(tensor)
    order = [*sites, *(site for site in union if site not in sites)]
    sizes = [dims[site] ** 2 for site in order]
    whole = np.kron(as_matrix(tensor), np.eye(prod(sizes[len(sites) :]))).reshape(sizes * 2)
    return as_matrix(reorder(whole, np.argsort(order).tolist()))
