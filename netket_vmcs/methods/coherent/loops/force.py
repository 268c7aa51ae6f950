"""The force F = ⟨∂ρ, Lρ⟩ as a Numba loop, the counterpart of `integrals.force`.

    F_k = ∂_k (c_k Σ_r c_r P_kr Σ_t φ_krt),

where r runs over the images that make up ρ, P_kr is the product of the sites' overlaps, and φ_krt
is the matrix element of term t divided by the overlaps of its sites. ∂_k acts on the bra only.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.numerics.compiling import compiled, in_threads

from .images import NUDGE, Vectors, on_bonds

_CHUNK = 128
"""The innermost loops run over this many images at a time."""


class _ImageBatch(NamedTuple):
    """The components from `first` to `end`, and the R images that they are overlapped with.

    Attributes:
        images: The copy, the component and the row of `sources` of each image, (R, 3).
        shares: The factor on the component's weight in each image, (R,).
    """

    first: int
    end: int
    images: np.ndarray
    shares: np.ndarray


class Force:
    """A function that evaluates F for the free parameters, and keeps its working memory."""

    def __init__(
        self,
        group: np.ndarray,
        constraints: Constraints,
        count: int,
        bonds: np.ndarray,
        n_threads: int,
    ) -> None:
        few = constraints.few_images(group)
        n_free = count - constraints.n_uniform
        n_sites = group.shape[1]
        self._constraints = constraints
        self._bonds = bonds.astype(np.uint32)
        self._sources = np.concatenate([few, group]).astype(np.uint32)
        size = constraints.rotations.matrices.shape[-1] + 1
        self._by_thread: list[list[_ImageBatch]] = [[] for _ in range(n_threads)]
        for first, end, n_with_all in ((0, n_free, n_free), (n_free, count, 0)):
            rows = [range(len(few), len(self._sources))] * n_with_all
            rows += [range(len(few))] * (count - n_with_all)
            of_one_copy = [(k, g) for k in range(count) for g in rows[k]]
            images = np.array(
                [(h, k, g) for h in range(constraints.n_copies) for k, g in of_one_copy], np.uint32
            )
            shares = 1 / (constraints.n_copies * np.array([*map(len, rows)])[images[:, 1]])
            for thread, batches in enumerate(self._by_thread if end > first else []):
                own = slice(thread, None, n_threads)
                batches.append(_ImageBatch(first, end, images[own].copy(), shares[own].copy()))
        shapes = ((2, n_sites, size, _CHUNK), (n_sites + 3, _CHUNK))
        self._buffers = [[np.zeros(shape) for shape in shapes] for _ in range(n_threads)]

    def __call__(self, sites: Vectors, one_site: np.ndarray, two_sites: np.ndarray) -> np.ndarray:
        """Return F, given the terms' matrices on the sites (N, D, D) and the bonds (T, D², D²)."""
        bonds = self._bonds
        by_site = sites.vectors[0].swapaxes(0, 1) @ sites.frames
        bras = by_site.swapaxes(0, 1)
        applied = (by_site @ one_site, on_bonds(two_sites.mT, bonds, bras))
        loop = _loop(bras.shape[-1])
        fixed = (sites.weights, sites.states, self._sources, bonds)

        def add(thread: int) -> list[np.ndarray]:
            sums = [np.zeros(x.shape) for x in (sites.weights, by_site, *applied)]
            for batch in self._by_thread[thread]:
                loop(*fixed, by_site, *applied, *batch, *self._buffers[thread], *sums)
            return sums

        parts = zip(*in_threads(add, range(len(self._by_thread))), strict=True)
        along_weights, gradient, singles, pairs = (sum(rest, first) for first, *rest in parts)
        gradient += singles @ one_site.mT
        flat = pairs.reshape(*pairs.shape[:2], two_sites.shape[-1])
        pairs = (flat @ two_sites.mT).reshape(pairs.shape)
        _add_legs(bonds, pairs, by_site, gradient)
        along_vectors = (gradient @ sites.frames.mT)[..., 1:]
        along_vectors *= sites.weights[:, None] * sites.slopes
        rows = along_vectors.swapaxes(0, 1).reshape(len(along_weights), -1)
        return self._constraints.summed(np.column_stack([along_weights, rows]))


@compiled
def _add_legs(bonds: np.ndarray, pairs: np.ndarray, bras: np.ndarray, gradient: np.ndarray) -> None:
    """Contract each of `pairs` (T, K, D, D) with one site's bra, and add that to the other site."""
    for t in range(len(bonds)):
        i, j = bonds[t, 0], bonds[t, 1]
        for k in range(pairs.shape[1]):
            for a in range(pairs.shape[2]):
                for b in range(pairs.shape[3]):
                    gradient[i, k, a] += pairs[t, k, a, b] * bras[j, k, b]
                    gradient[j, k, b] += pairs[t, k, a, b] * bras[i, k, a]


@cache
def _loop(size: int) -> Callable[..., None]:
    """Compile the loop for sites with `size` = D basis operators."""

    def add_images(
        weights: np.ndarray, states: np.ndarray, sources: np.ndarray, bonds: np.ndarray,
        bras: np.ndarray, on_sites: np.ndarray, on_pairs: np.ndarray, first: int, end: int,
        images: np.ndarray, shares: np.ndarray, kets: np.ndarray, rates: np.ndarray,
        along_weights: np.ndarray, gradient: np.ndarray, singles: np.ndarray, pairs: np.ndarray,
    ) -> None:  # fmt: skip
        """Add the contributions of `images` to the last four arrays.

        `along_weights` is F along the weights, and `gradient` its derivative through the overlaps
        alone. `singles` and `pairs` are its derivatives by `on_sites` and `on_pairs`, which are the
        terms applied to the bras.
        """
        n_sites = len(bras)
        plain, scaled = kets[0], kets[1]
        product, total, spare = rates[n_sites], rates[n_sites + 1], rates[n_sites + 2]
        for chunk in range((len(images) + _CHUNK - 1) // _CHUNK):
            done = chunk * _CHUNK
            width = _CHUNK if done + _CHUNK < len(images) else len(images) - done
            for r in range(width):
                h, n, g = images[done + r, 0], images[done + r, 1], images[done + r, 2]
                for i in range(n_sites):
                    for a in range(size):
                        plain[i, a, r] = states[h, n, sources[g, i], a]
            for k in range(first, end):
                for r in range(width):
                    product[r] = shares[done + r] * weights[images[done + r, 1]]
                    total[r] = 0.0
                for i in range(n_sites):
                    for r in range(width):
                        overlap, rate = 0.0, 0.0
                        for a in range(size):
                            overlap += bras[i, k, a] * plain[i, a, r]
                            rate += on_sites[i, k, a] * plain[i, a, r]
                        overlap += NUDGE * (overlap * overlap < NUDGE * NUDGE / 4)
                        spare[r], rates[i, r] = overlap, rate
                    for r in range(width):
                        product[r] *= spare[r]
                        spare[r] = 1 / spare[r]
                        rates[i, r] *= spare[r]
                        total[r] += rates[i, r]
                    for a in range(size):
                        for r in range(width):
                            scaled[i, a, r] = plain[i, a, r] * spare[r]

                for t in range(len(bonds)):
                    i, j = bonds[t, 0], bonds[t, 1]
                    for r in range(width):
                        rate = 0.0
                        for a in range(size):
                            for b in range(size):
                                rate += on_pairs[t, k, a, b] * scaled[i, a, r] * scaled[j, b, r]
                        spare[r] = rate
                    for r in range(width):
                        rates[i, r] += spare[r]
                        rates[j, r] += spare[r]
                        total[r] += spare[r]
                    for ab in range(size * size):
                        a, b = ab // size, ab % size
                        moment = 0.0
                        for r in range(width):
                            moment += product[r] * scaled[i, a, r] * scaled[j, b, r]
                        pairs[t, k, a, b] += moment

                for ia in range(n_sites * size):
                    i, a = ia // size, ia % size
                    moment, others = 0.0, 0.0
                    for r in range(width):
                        moment += product[r] * scaled[i, a, r]
                        others += product[r] * scaled[i, a, r] * (total[r] - rates[i, r])
                    singles[i, k, a] += moment
                    gradient[i, k, a] += others
                for r in range(width):
                    along_weights[k] += product[r] * total[r]

    return compiled(add_images)
