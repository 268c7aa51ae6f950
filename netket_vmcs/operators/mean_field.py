"""Whether a lattice tends to order, as its mean field tells. That errs on the side of order."""

from typing import NamedTuple

import igraph
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from .algebra.basis import bloch_vector
from .algebra.terms import Terms, coordination

_STARTS, _DECAY_TIMES, _DISTINCT, _UNRELATED = 12, 15, 0.1, 0.2
_FEWEST_NEIGHBOURS = 2.9
"""A chain does not order, whatever its mean field does."""


class Order(NamedTuple):
    """Attributes:
    labels: The sublattice of each site, (N,). All are 0 unless the order is staggered.
    branches: Where the mean field has got to from B random starts, (B, sublattices, A).
    """

    labels: np.ndarray
    branches: np.ndarray


def find_order(terms: Terms, couplings: sparse.csr_array, damping: float) -> Order | None:
    """None if the mean field forgets its start. The terms act on up to two sites."""
    if coordination(couplings) < _FEWEST_NEIGHBOURS:
        return None
    labels = sublattices(couplings)
    ends = _relaxed(terms, labels, _DECAY_TIMES / damping)
    if np.ptp(ends, axis=0).max() < _DISTINCT:
        return None
    is_staggered = np.mean(np.ptp(ends, axis=1).max(axis=1) > _DISTINCT) > 0.3
    return Order(labels, ends) if is_staggered else Order(0 * labels, ends[:, :1])


def are_related(images: np.ndarray) -> bool:
    """Whether symmetries take all branches into one, given their images (B, images, N, A)."""
    gaps = np.abs(images[:, :1] - images[0]).max(axis=(2, 3)).min(axis=1)
    return bool(gaps.max() <= _UNRELATED)


def sublattices(couplings: sparse.csr_array) -> np.ndarray:
    """0 or 1 for each site if the strong couplings are bipartite, and else 0."""
    pairs = np.transpose(sparse.triu(couplings > couplings.max() / 2).nonzero())
    graph = igraph.Graph(n=couplings.shape[0], edges=pairs.tolist())
    is_bipartite, colours = graph.is_bipartite(return_types=True)
    return np.array(colours if is_bipartite and graph.is_connected() else [0] * graph.vcount(), int)


def _relaxed(terms: Terms, labels: np.ndarray, duration: float) -> np.ndarray:
    """With one Bloch vector for each sublattice, which moves as its sites do on average."""
    counts, size = np.bincount(labels), len(next(iter(terms.values())))
    # The rate of letter a on a sublattice, from the letter b there and c on a partner's.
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

    rng, dim = np.random.default_rng(0), round(size**0.5)
    kets = rng.normal(size=(_STARTS, len(counts), dim, 2)) @ [1, 1j]
    kets[::2] += 10 * kets[::2, :1]  # Half of the starts are nearly uniform.
    kets /= np.linalg.norm(kets, axis=-1, keepdims=True)
    starts = [np.append(1, bloch_vector(np.outer(k, k.conj()))) for k in kets.reshape(-1, dim)]
    ends = solve_ivp(velocity, (0, duration), np.ravel(starts), rtol=1e-4, atol=3e-5).y[:, -1]
    return ends.reshape(_STARTS, -1, size)[..., 1:]
