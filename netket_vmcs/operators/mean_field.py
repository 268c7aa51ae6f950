"""Find from its mean field whether a lattice tends to order. The test errs towards order."""

from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import igraph
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from .algebra.basis import bloch_vector_of_ket
from .algebra.terms import Terms, coordination

_STARTS, _DECAY_TIMES = 12, 15
"""The mean field runs from `_STARTS` random states for `_DECAY_TIMES` damping times."""
_DISTINCT, _UNRELATED = 0.1, 0.2
"""Bloch vectors are distinct, or unrelated by symmetry, if they differ by more than these."""
_FEWEST_NEIGHBOURS = 2.9
"""Below this coordination number, as in a chain, the mean field's order is not believed."""


class Order(NamedTuple):
    """The ordered states that the mean field reaches.

    Attributes:
        labels: The sublattice of each site, (N,). All are 0 unless the order is staggered.
        branches: The final Bloch vectors from B random starts, (B, sublattices, A).
    """

    labels: np.ndarray
    branches: np.ndarray


def find_order(terms: Terms, couplings: sparse.csr_array, damping: float) -> Order | None:
    """Find the mean-field order of one- and two-site terms, or None if all starts end alike."""
    if coordination(couplings) < _FEWEST_NEIGHBOURS:
        return None
    labels = sublattices(couplings)
    ends = _relaxed(terms, labels, _DECAY_TIMES / damping)
    if np.ptp(ends, axis=0).max() < _DISTINCT:
        return None
    is_staggered = np.mean(np.ptp(ends, axis=1).max(axis=1) > _DISTINCT) > 0.3
    return Order(labels, ends) if is_staggered else Order(0 * labels, ends[:, :1])


def are_related(images: np.ndarray) -> bool:
    """Tell whether symmetries map all branches onto one, given their images (B, images, N, A)."""
    gaps = np.abs(images[:, :1] - images[0]).max(axis=(2, 3)).min(axis=1)
    return bool(gaps.max() <= _UNRELATED)


def sublattices(couplings: sparse.csr_array) -> np.ndarray:
    """Label the sites 0 or 1 if the strong couplings form a connected bipartite graph, else 0."""
    pairs = np.transpose(sparse.triu(couplings > couplings.max() / 2).nonzero())
    graph = igraph.Graph(n=couplings.shape[0], edges=pairs.tolist())
    is_bipartite, colours = graph.is_bipartite(return_types=True)
    return np.array(colours if is_bipartite and graph.is_connected() else [0] * graph.vcount(), int)


def mean_field(
    terms: Terms, labels: np.ndarray, dims: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the velocity of states that are alike on all sites with the same label.

    It takes B such states (B, P), each as one Bloch vector after another, and averages the
    velocity over the sites of each label. `dims` has the dimension that goes with each label.
    """
    cuts = np.cumsum(dims**2 - 1)[:-1]
    label_of = labels.tolist()
    counts = np.bincount(labels)
    summed: dict[tuple[int, ...], np.ndarray] = {}
    for sites, tensor in terms.items():
        kinds = tuple(label_of[site] for site in sites)
        summed[kinds] = summed.get(kinds, 0) + tensor

    def velocity(points: np.ndarray) -> np.ndarray:
        ones = np.ones((len(points), 1))
        vectors = [np.hstack([ones, part]) for part in np.split(points, cuts, axis=1)]
        rates = [np.zeros(vector.shape) for vector in vectors]
        for kinds, tensor in summed.items():
            product = ones
            for kind in kinds:
                product = (product[:, :, None] * vectors[kind][:, None]).reshape(len(points), -1)
            for leg, kind in enumerate(kinds):
                rows = tensor[tuple(slice(None) if k == leg else 0 for k in range(len(kinds)))]
                rates[kind] += product @ rows.reshape(len(rows), -1).T / counts[kind]
        return np.hstack([rate[:, 1:] for rate in rates])

    return velocity


def _relaxed(terms: Terms, labels: np.ndarray, duration: float) -> np.ndarray:
    """Integrate the mean field, averaged over each sublattice: (starts, sublattices, A)."""
    dims = np.full(labels.max() + 1, isqrt(len(next(iter(terms.values())))))
    velocity = mean_field(terms, labels, dims)
    kets = np.random.default_rng(0).normal(size=(_STARTS, len(dims), dims[0], 2)) @ [1, 1j]
    kets[::2] += 10 * kets[::2, :1]  # Half of the starts are nearly uniform.
    starts = np.ravel([*map(bloch_vector_of_ket, np.concatenate(kets))])
    found = solve_ivp(
        lambda t, flat: velocity(flat.reshape(_STARTS, -1)).ravel(),
        (0, duration), starts, rtol=1e-4, atol=3e-5,
    )  # fmt: skip
    return found.y[:, -1].reshape(_STARTS, len(dims), -1)
