"""The equations of the central moments of sites that are alike, with N as a number.

A multi-index n says how many distinct sites of each kind carry each letter B_a − ⟨B_a⟩, and mₙ is
the mean of their product. All other sites carry the identity. A term on r sites leaves the letters
ν of the other sites alone, and maps those b of its own to a:

    ∂t m(ν + a) = Σ (number of sets of sites with the letters a) T[a, b] m(ν + b)

A site with the identity can be chosen in about N ways, which is the only place where N enters.
Moments above the order are set to zero. Those of order r are of the size N^(−r/2) while the state
is narrow, so the orders are an expansion in 1/N.
"""

from functools import cached_property, lru_cache
from itertools import pairwise
from math import comb, factorial, prod

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from .indices import RowIndex, multisets
from .kinds import ByKinds, Legs


def n_moments(counts: tuple[int, ...], dims: tuple[int, ...], order: int) -> int:
    """Count the moments up to an `order`, without listing them."""
    by_degree = np.ones(1, object)
    for count, dim in zip(counts, dims, strict=True):
        own = [comb(dim**2 - 2 + degree, degree) for degree in range(min(count, order) + 1)]
        by_degree = np.convolve(by_degree, np.array(own, object))[: order + 1]
    return int(by_degree.sum())


class MomentTable:
    """All multi-indices up to an `order`, from the lowest on: first 0, and then each mean.

    Attributes:
        degrees: The number of letters of each, (S,).
        scales: Factors (S,) that make the moments of projection noise about 1 in size.
        means: The places of each kind's means.
    """

    def __init__(self, counts: tuple[int, ...], dims: tuple[int, ...], order: int) -> None:
        self._counts, self._dims, self.order = counts, dims, order
        rows = np.zeros((1, 0), np.int16)
        for count, dim in zip(counts, dims, strict=True):
            blocks = []
            for degree in range(min(count, order) + 1):
                own, fitting = multisets(dim**2 - 1, degree), rows[rows.sum(1) <= order - degree]
                tiled = np.tile(own, (len(fitting), 1))
                blocks.append(np.hstack([np.repeat(fitting, len(own), axis=0), tiled]))
            rows = np.concatenate(blocks)
        self.rows = rows[np.lexsort([*-rows.T[::-1], rows.sum(axis=1)])]
        self.degrees = self.rows.sum(axis=1)
        self._index = RowIndex(self.rows)
        self._steps = np.append(0, self._index.keys(np.eye(self.rows.shape[1])))
        ends = np.cumsum([1, *(dim**2 - 1 for dim in dims)]).tolist()
        self.means = [slice(*pair) for pair in pairwise(ends)]
        per_letter = np.repeat(np.log(np.array(counts, float)), np.diff(ends))
        self.scales = np.exp((self.rows @ per_letter - gammaln(self.rows + 1.0).sum(axis=1)) / 2)
        self._known: dict[tuple[Legs, int], tuple[np.ndarray, sparse.csr_array]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def of_products(self, weights: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the moments (S,) of a mixture of products with `deviations` from the mean."""
        return weights @ [(own**self.rows).prod(axis=1) for own in deviations]

    def taken_from(self, other: "MomentTable", moments: np.ndarray) -> np.ndarray:
        """Return the `moments` of an `other` order in this one, with zeros for those it lacks."""
        return np.append(moments, 0)[other._index.find(other._index.keys(self.rows))]

    def tensor(self, legs: Legs, means: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the plain moments (D, D, …) of distinct sites of these kinds."""
        central = np.append(moments, 0)[self._index.find(self._keys_of(legs))]
        return self._shifted(legs, means, np.reshape(central, (-1, 1))).reshape(np.shape(central))

    def applied(
        self, generator: ByKinds, means: np.ndarray, moments: np.ndarray, keeps_trace: bool = True
    ) -> tuple[np.ndarray, int]:
        """Apply a map to each column of `moments` (S, C). Also count the entries that it took."""
        padded = np.concatenate([moments, np.zeros_like(moments[:1])])
        total, n_entries = np.zeros_like(moments), 0
        for legs, tensor in generator.items():
            # A map that keeps the trace leaves a letter on one of its sites, which takes one order.
            gather, scatter = self._tables(legs, self.order - keeps_trace)
            plain = self._shifted(legs, means, padded[gather].reshape(len(gather), -1))
            images = self._shifted(legs, -means, tensor.reshape(len(gather), -1) @ plain)
            total = total + scatter @ images.reshape(-1, moments.shape[1])
            n_entries += images.size * (2 + len(gather) // 32)
        return total, n_entries

    def recentring(self, velocity: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the change of the `moments` (S, C) while their centre moves at a `velocity`."""
        starts, lower, letters, amounts = self._lowering
        change = np.zeros_like(moments)
        change[1:] = np.add.reduceat(
            (amounts * velocity[letters])[:, None] * moments[lower], starts
        )
        return change

    def times(self, factors: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the means (S, C) of the same products times one more letter, Σ `factors[a]` a."""
        starts, lower, letters, _ = self._lowering
        higher = np.repeat(moments[1:], np.diff(starts, append=len(lower)), axis=0)
        return np.transpose([np.bincount(lower, factors[letters] * x, len(self)) for x in higher.T])

    @cached_property
    def _lowering(self) -> tuple[np.ndarray, ...]:
        """Where the terms −nₐ m(n − a) of each n begin, and each one's n − a, a and −nₐ."""
        rows, letters = np.nonzero(self.rows)
        lower = self._index.find(self._index.keys(self.rows)[rows] - self._steps[1 + letters])
        starts = rows.searchsorted(np.arange(1, len(self)))
        return starts, lower, letters, -self.rows[rows, letters].astype(float)

    def _shifted(self, legs: Legs, means: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Add the `means` to the letters of each leg, in place, in `columns` (D × D × …, any)."""
        before = 1
        for kind in legs:
            own = self.means[kind]
            view = columns.reshape(before, 1 + own.stop - own.start, -1)
            view[:, 1:] += means[own.start - 1 : own.stop - 1, None] * view[:, :1]
            before *= view.shape[1]
        return columns

    def _keys_of(self, legs: Legs) -> np.ndarray:
        """Return the key of each choice of letters on sites of these kinds, (D, D, …)."""
        keys = np.zeros((), np.int64)
        for kind in legs:
            keys = np.add.outer(keys, np.append(0, self._steps[self.means[kind]]))
        return keys

    def _tables(self, legs: Legs, degree: int) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the place of each ν + b, (letters, ν), and the sum of the formula above."""
        if (legs, degree) not in self._known:
            by_kind = [self.rows[:, own.start - 1 : own.stop - 1] for own in self.means]
            fits = self.degrees <= degree
            for kind in set(legs):
                fits &= by_kind[kind].sum(axis=1) <= self._counts[kind] - legs.count(kind)
            keys = np.add.outer(self._keys_of(legs).ravel(), self._index.keys(self.rows[fits]))
            places = self._index.find(keys)
            letters = np.indices([self._dims[kind] ** 2 for kind in legs]).reshape(-1, len(keys))
            ways = np.ones(keys.shape) / prod(factorial(legs.count(kind)) for kind in set(legs))
            for leg, kind in enumerate(legs):
                others = by_kind[kind][fits]
                free = self._counts[kind] - legs.count(kind) - others.sum(axis=1, dtype=float)
                same = [k for k in range(leg + 1) if legs[k] == kind]
                n_equal = (letters[same] == letters[leg]).sum(axis=0)
                ways *= np.vstack([free, others.T])[letters[leg]] + n_equal[:, None]
            kept = np.flatnonzero(places.ravel() >= 0)
            entries = (ways.ravel()[kept], (places.ravel()[kept], kept))
            self._known[legs, degree] = places, sparse.csr_array(entries, (len(self), places.size))
        return self._known[legs, degree]


moment_table = lru_cache(maxsize=12)(MomentTable)
"""Returns the `MomentTable` of some counts, dimensions and order. The last few are kept."""
