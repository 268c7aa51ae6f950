"""The squared norm ⟨Lρ, Lρ⟩ as a Numba loop, the counterpart of `integrals.residual`.

With u and v the two sides' vectors, each term on one side is contracted with the other side's
vectors and divided by the overlaps o, which gives its rate. Two terms that share no site give the
product of their rates. Sums over the sites and the bonds correct that for terms that share sites.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from netket_vmcs.numerics.compiling import compiled, in_threads

from .images import NUDGE, Pairs, Vectors, on_bonds


class SquaredChange:
    """A function that evaluates ‖Lρ‖² from the `Vectors` and the matrices on sites and bonds."""

    def __init__(self, by_thread: list[list[Pairs]], n_sites: int, bonds: np.ndarray) -> None:
        self._by_thread = by_thread
        self._bonds = bonds.astype(np.uint32)
        # Each pair of sites indexes a list of the bonds, the reversed bonds, and a zero term.
        self._index = np.full((n_sites, n_sites), 2 * len(bonds), np.uint32)
        self._index[tuple(np.concatenate([bonds, bonds[:, ::-1]]).T)] = np.arange(2 * len(bonds))

    def __call__(self, sites: Vectors, one_site: np.ndarray, two_sites: np.ndarray) -> float:
        shape = sites.states.shape
        frames = sites.frames
        bonds = self._bonds
        singles = (frames @ one_site @ sites.states[..., None]).reshape(shape)
        pairs = on_bonds(two_sites, bonds, sites.states.reshape(-1, *shape[2:])).swapaxes(0, 1)
        pairs = frames[bonds[:, 0]] @ pairs @ frames[bonds[:, 1]].mT
        pairs = np.concatenate(
            [pairs, pairs.mT, np.zeros((len(pairs), 1, *frames.shape[1:]))], axis=1
        )
        pairs = np.ascontiguousarray(pairs).reshape(*shape[:2], *pairs.shape[1:])
        fixed = (sites.weights, sites.vectors, singles, pairs, bonds, self._index)
        loop = _loop(shape[-1])

        def add(batches: list[Pairs]) -> float:
            room = (np.zeros(shape[2]), np.zeros((2, *shape[2:])))
            return sum(loop(*fixed, batch.components, batch.sources, *room) for batch in batches)

        return sum(in_threads(add, self._by_thread))


@cache
def _loop(size: int) -> Callable[..., float]:
    """Compile the loop for sites with `size` = D basis operators."""

    def sum_pairs(
        weights: np.ndarray, vectors: np.ndarray, on_sites: np.ndarray, on_pairs: np.ndarray,
        bonds: np.ndarray, index: np.ndarray, pairs: np.ndarray, sources: np.ndarray,
        inverse: np.ndarray, rates: np.ndarray,
    ) -> float:  # fmt: skip
        """Return the part of ‖Lρ‖² that comes from the `pairs` (P, 2) of components.

        `inverse` (N,) is working memory for 1/o. `rates` (2, N, D) is working memory for L applied
        to each side, and contracted with the other side on all sites but one.
        """
        total = 0.0
        n_images = len(vectors) * len(sources)
        for count in range(len(pairs) * n_images):
            k, n = pairs[count // n_images, 0], pairs[count // n_images, 1]
            h, g = count % len(vectors), count % n_images // len(vectors)
            u, v = vectors[h, k], vectors[0, n]
            product = (1 + (k != n)) * weights[k] * weights[n]
            left, right, shared = 0.0, 0.0, 0.0
            for i in range(len(v)):
                j = sources[g, i]
                overlap, alpha, beta = 0.0, 0.0, 0.0
                for a in range(size):
                    rates[0, i, a], rates[1, i, a] = on_sites[h, k, j, a], on_sites[0, n, i, a]
                    overlap += u[j, a] * v[i, a]
                    alpha += rates[0, i, a] * v[i, a]
                    beta += rates[1, i, a] * u[j, a]
                overlap += NUDGE * (overlap * overlap < NUDGE * NUDGE / 4)
                inverse[i] = 1 / overlap
                product *= overlap
                left, right = left + alpha / overlap, right + beta / overlap
            for t in range(len(bonds)):
                i1, i2 = bonds[t, 0], bonds[t, 1]
                j1, j2 = sources[g, i1], sources[g, i2]
                first, second = inverse[i1], inverse[i2]
                p, q = on_pairs[h, k, index[j1, j2]], on_pairs[0, n, t]
                alpha, beta, inner = 0.0, 0.0, 0.0
                for a in range(size):
                    p1, p2, q1, q2 = 0.0, 0.0, 0.0, 0.0
                    for b in range(size):
                        p1, p2 = p1 + p[a, b] * v[i2, b], p2 + p[b, a] * v[i1, b]
                        q1, q2 = q1 + q[a, b] * u[j2, b], q2 + q[b, a] * u[j1, b]
                        inner += p[a, b] * q[a, b]
                    alpha, beta = alpha + p1 * v[i1, a], beta + q1 * u[j1, a]
                    inner -= p1 * q1 * second + p2 * q2 * first
                    rates[0, i1, a] += p1 * second
                    rates[0, i2, a] += p2 * first
                    rates[1, i1, a] += q1 * second
                    rates[1, i2, a] += q2 * first
                both = first * second
                left, right = left + alpha * both, right + beta * both
                shared += (inner + alpha * beta * both) * both
            for i in range(len(v)):
                alpha, beta, inner = 0.0, 0.0, 0.0
                for a in range(size):
                    alpha += rates[0, i, a] * v[i, a]
                    beta += rates[1, i, a] * u[sources[g, i], a]
                    inner += rates[0, i, a] * rates[1, i, a]
                shared += (inner - alpha * beta * inverse[i]) * inverse[i]
            total += product * (left * right + shared)
        return total / n_images

    return compiled(sum_pairs)
