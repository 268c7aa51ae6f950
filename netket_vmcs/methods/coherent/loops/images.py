"""What the loops share: the images that a pair of components needs, and the metric's arrays."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.coherent.integrals.overlaps import Metric
from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.numerics.compiling import N_THREADS

NUDGE = 1e-7
"""An overlap o with |o| < NUDGE/2 has NUDGE added, so that the loops can divide by o."""
_WORTH_A_THREAD = 20_000
"""Up to this many overlaps of sites, one thread is done before another would have started."""


class Pairs(NamedTuple):
    """Pairs of components that need the same symmetry images.

    Attributes:
        components: The indices of the left and the right component of each pair, (P, 2).
        n_uniform: 0 if neither component is uniform, 1 if the right one is, and 2 if both are.
        sources: The site of the left component that each image puts on each right site, (G, N).
    """

    components: np.ndarray
    n_uniform: int
    sources: np.ndarray


def pairs_for_each_thread(
    group: np.ndarray, constraints: Constraints, count: int
) -> list[list[Pairs]]:
    """Divide all unordered pairs of the `count` components of one copy among the threads."""
    pairs = np.array(list(combinations_with_replacement(range(count), 2)), np.uint32)
    kinds = (pairs >= count - constraints.n_uniform).sum(axis=1)
    sources = [x.astype(np.uint32) for x in (group, *[constraints.few_images(group)] * 2)]
    work = constraints.n_copies * sum(
        sources[kind].size + group.shape[1] ** 2 // 4 * (kind == 0) for kind in kinds
    )
    n_threads = N_THREADS if work > _WORTH_A_THREAD else 1
    return [
        [
            Pairs(pairs[kinds == kind][k::n_threads].copy(), kind, sources[kind])
            for kind in np.unique(kinds).tolist()
        ]
        for k in range(n_threads)
    ]


class Vectors(NamedTuple):
    """The site vectors of all H copies of the K components, and the metric.

    Attributes:
        weights: The weight of each component, summed over its copies, (K,).
        states: The vectors (1, m), (H, K, N, D).
        frames: The maps to coordinates in which a site's metric is Euclidean, (N, D, D).
        vectors: The `states` in those coordinates.
        slopes: The derivative of each such coordinate by its entry of the Bloch vector, (A,).
    """

    weights: np.ndarray
    states: np.ndarray
    frames: np.ndarray
    vectors: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, n_copies: int, metric: Metric) -> "Vectors":
        """Build the vectors from the parameters `rows`, (HK, NA + 1)."""
        centre = metric.centre
        slopes = np.sqrt(metric.weights / metric.scale)
        states = np.ones((n_copies, len(rows) // n_copies, len(centre), len(slopes) + 1))
        states[..., 1:] = rows[:, 1:].reshape(*states.shape[:3], -1)
        frames = np.zeros((len(centre), 1, 1)) + np.diag([metric.scale**-0.5, *slopes])
        frames[:, 1:, 0] = -slopes * centre
        vectors = states * frames[0].diagonal()
        vectors[..., 1:] += frames[:, 1:, 0]
        return cls(rows[: states.shape[1], 0] * n_copies, states, frames, vectors, slopes)


def on_bonds(matrices: np.ndarray, bonds: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply two-site `matrices` (T, D², D²) to products of `vectors` (K, N, D): (T, K, D, D)."""
    first, second = vectors.swapaxes(0, 1)[bonds.T]
    products = first[..., None] * second[:, :, None]
    applied = products.reshape(*first.shape[:2], matrices.shape[-1]) @ matrices.mT
    return applied.reshape(products.shape)
