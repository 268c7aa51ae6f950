"""Find from its mean field whether a lattice tends to order. The test errs towards order."""

from typing import NamedTuple

import igraph
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from .algebra.basis import bloch_vector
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


def _relaxed(terms: Terms, labels: np.ndarray, duration: float) -> np.ndarray:
    """Integrate the mean field, averaged over each sublattice: (starts, sublattices, A)."""
    counts = np.bincount(labels)
    size = len(next(iter(terms.values())))
    # For v = (1, m) on sublattices s and u: dv[s, a]/dt = Σ rates[s, a, b, u, c] v[s, b] v[u, c].
    rates = np.zeros((len(counts), size, size, len(counts), size))
    for sites, tensor in terms.items():
        first, second = labels[sites[0]], labels[sites[-1]]
        if len(sites) == 1:
            rates[first, :, :, first, 0] += tensor / counts[first]
        else:
            rates[first, :, :, second] += tensor[:, 0] / counts[first]
            rates[second, :, :, first] += tensor[0].swapaxes(1, 2) / counts[second]

    def velocity(t: float, flat: np.ndarray) -> np.ndarray:
        vectors = flat.reshape(_STARTS, -1, size)
        fields = vectors.reshape(_STARTS, -1) @ rates.reshape(-1, vectors[0].size).T
        return (fields.reshape(*vectors.shape, size) @ vectors[..., None]).ravel()

    dim = round(size**0.5)
    kets = np.random.default_rng(0).normal(size=(_STARTS, len(counts), dim, 2)) @ [1, 1j]
    kets[::2] += 10 * kets[::2, :1]  # Half of the starts are nearly uniform.
    kets /= np.linalg.norm(kets, axis=-1, keepdims=True)
    starts = [np.append(1, bloch_vector(np.outer(k, k.conj()))) for k in kets.reshape(-1, dim)]
    ends = solve_ivp(velocity, (0, duration), np.ravel(starts), rtol=1e-4, atol=3e-5).y[:, -1]
    return ends.reshape(_STARTS, -1, size)[..., 1:]
