"""Expectation values from cumulants: a moment is the sum over all ways to split its string.

Cumulants outside the set are zero, so this gives every moment, at any distance.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from .keys import encode
from .sets import StringSet

_CHUNK = 2**20
"""Long lists of strings are split so that a temporary array has about this many numbers."""


def subsets(n: int, longest: int) -> Iterator[tuple[int, ...]]:
    """Iterate over the nonempty subsets of `range(n)` with at most `longest` members."""
    return (legs for size in range(min(n, longest)) for legs in combinations(range(n), size + 1))


class Substrings:
    """The rows in a set of all substrings of T strings on r sites, for repeated measurement."""

    def __init__(self, strings: StringSet, sites: np.ndarray, letters: np.ndarray) -> None:
        self._shape = sites.shape
        self._parts = []
        for legs in subsets(sites.shape[1], strings.lengths.max()):
            rows = strings.find(encode(sites[:, legs], letters[:, legs]))
            if rows.max() >= 0:
                self._parts.append((legs, rows))

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Return the strings' moments (K, T), from the means and cumulants `values` (K, n)."""
        whole = (1,) * self._shape[1]
        return np.concatenate([taken[whole] for _, taken in self._partial_moments(values)], axis=1)

    def pull_back(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the derivative (K, n) of `moments` · `weights` by the `values`.

        The derivative of a moment by the cumulant of some legs is the moment of the other legs.
        """
        n_legs = self._shape[1]
        total = np.zeros((len(values), values.shape[1] + 1))
        for chunk, taken in self._partial_moments(values):
            for legs, rows in self._parts:
                others = taken[tuple(int(leg not in legs) for leg in range(n_legs))]
                np.add.at(total.T, rows[chunk], (others * weights[chunk]).T)
        return total[:, :-1]

    def _partial_moments(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield chunks of the strings, and the moments (2, …, 2, K, T) of each subset of legs."""
        count, n_legs = self._shape
        padded = np.pad(values, [(0, 0), (0, 1)])
        step = max(1, _CHUNK // (len(values) << n_legs))
        for chunk in (slice(start, start + step) for start in range(0, count, step)):
            # Expand exp K = Π (1 + κ). Index 1 on a leg's axis means that the leg is included.
            taken = np.zeros((2,) * n_legs + (len(values), len(range(count)[chunk])))
            taken[(0,) * n_legs] = 1
            for legs, rows in self._parts:
                taken[_at(legs, n_legs, 1)] += taken[_at(legs, n_legs, 0)] * padded[:, rows[chunk]]
            yield chunk, taken


def cluster_rows(strings: StringSet, sites: np.ndarray) -> np.ndarray:
    """Return the rows (T, A, …, A) of all strings on exactly the sites (T, r), or −1 if absent."""
    shape = (len(sites), *strings.lattice.n_letters[sites].max(axis=0) - 1)
    return strings.find(strings.lattice.strings_on(sites)).reshape(shape)


def site_moments(
    strings: StringSet, weights: np.ndarray, values: np.ndarray, sites: Sequence[int]
) -> np.ndarray:
    """Return all ⟨B_a B_b …⟩ on `sites`, (D,)*len(sites), for terms with `values` (K, n)."""
    chosen = np.array([sites])
    n = len(sites)
    parts = [
        (legs, cluster_rows(strings, chosen[:, legs])[0])
        for legs in subsets(n, strings.lengths.max())
    ]
    total = np.zeros(strings.lattice.n_letters[chosen[0]])
    for weight, cumulants in zip(weights, np.pad(values, [(0, 0), (0, 1)]), strict=True):
        moments = np.zeros(total.shape)
        moments[(0,) * n] = weight
        for legs, rows in parts:
            if rows.max() >= 0:
                block = np.expand_dims(cumulants[rows], [k for k in range(n) if k not in legs])
                moments[_at(legs, n, slice(1, None))] += moments[_at(legs, n, slice(1))] * block
        total += moments
    return total


def _at(legs: tuple[int, ...], n_legs: int, where: int | slice) -> tuple[int | slice, ...]:
    """Build an index that applies `where` to the axes `legs`, and keeps the other axes."""
    return tuple(where if leg in legs else slice(None) for leg in range(n_legs))
