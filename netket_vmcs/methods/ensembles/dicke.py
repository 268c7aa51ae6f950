"""The symmetric operators of N sites with two levels, in the basis of Dicke states.

An element |j, m⟩⟨j, m′| is spread evenly over all multiplets with the spin j. Its *label* packs J =
2j, p = j − m and q = j − m′ into one integer. Sums of operators act within a multiplet. A jump on
each site also changes j by one: that site is coupled to the spin j ± 1/2 of the others, is acted
on, and is coupled back.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from math import perm

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.special import gammaln, xlogy

from .indices import multisets

_FACTORS = np.array([np.eye(2), [[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]])
_MAPS = np.array([np.kron(a, b.T).ravel() for a in _FACTORS for b in _FACTORS])
"""The maps ρ → AρB for A and B among 1, σz, σ⁺ and σ⁻, as orthogonal rows (16, 16)."""
_IS_LOCAL = np.array([bool(a and b) for a in range(4) for b in range(4)])
_ROUNDING = 1e-12

Moves = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each entry of a map: the place of the label that it acts on, the new label, its value."""


class DickeStates:
    """The elements of one kind of `count` sites. Unless `has_all_spins`, only j = N/2 occurs."""

    def __init__(self, count: int, has_all_spins: bool) -> None:
        self.count = count
        self.spins = np.arange(count % 2 if has_all_spins else count, count + 1, 2)

    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each charge that occurs, (C, 2), and the number of elements that have it."""
        steps = np.arange(-self.count, self.count + 1)
        shortest = np.maximum(self.spins[0], np.abs(steps) + (steps + self.count) % 2)
        n_spins = (self.count - shortest) // 2 + 1
        sizes = n_spins * ((self.count + shortest) // 2 + 1 - np.abs(steps))
        return np.column_stack([steps, -steps]), sizes

    def labels_with(self, charge: np.ndarray) -> np.ndarray:
        """Return the labels of all elements with one of the `charges`."""
        step = int(charge[0])
        lengths = (self.spins + 1 - abs(step)).clip(0)
        places = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        p = places + max(-step, 0)
        return self._packed(np.repeat(self.spins, lengths), p, p + step)

    def charges_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the charge (S, 2) of each of `labels`."""
        _, p, q = self._unpacked(labels)
        return np.column_stack([q - p, p - q])

    def levels_of(self, labels: np.ndarray) -> np.ndarray:
        """Return how many sites are in each level, (S, 2), for `labels` on the diagonal."""
        spin, p, _ = self._unpacked(labels)
        lower = (self.count - spin) // 2 + p
        return np.column_stack([self.count - lower, lower])

    def is_shortened(self, labels: np.ndarray) -> bool:
        """Tell whether any of `labels` has a spin below N/2."""
        return bool((self._unpacked(labels)[0] < self.count).any())

    def product_state(self, matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the elements with these `labels` if each site has the density `matrix`."""
        spin, p, q = self._unpacked(labels)
        n = self.count
        if not matrix[0, 1]:
            return (p == q) * _populations(n, spin, p, matrix.diagonal().real.clip(0))
        weights, kets = np.linalg.eigh(matrix)
        if weights[0] < _ROUNDING / n:
            lower = np.arange(n + 1)
            sizes = _populations(n, n, lower, np.abs(kets[:, 1]) ** 2, is_coherent=True)
            amplitudes = np.sqrt(sizes) * np.exp(1j * lower * np.angle(matrix[1, 0]))
            return (spin == n) * amplitudes[p] * amplitudes[q].conj()
        # The state is a diagonal one, turned from the north pole to its Bloch vector.
        polar = np.arctan2(2 * abs(matrix[1, 0]), (matrix[0, 0] - matrix[1, 1]).real)
        elements = np.zeros(len(labels))
        for own in np.unique(spin):
            lower = np.arange(own + 1)
            lowering = np.diag(np.sqrt(lower[1:] * (own + 1 - lower[1:])), -1)
            turn = expm(polar / 2 * (lowering - lowering.T))
            block = turn * _populations(n, own, lower, weights[::-1]) @ turn.T
            elements[spin == own] = block[p[spin == own], q[spin == own]]
        return elements * np.exp(1j * (p - q) * np.angle(matrix[1, 0]))

    @staticmethod
    def split(maps: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Write `maps` (16, R) of one site as a sum of some `_MAPS`, each times a row (R,)."""
        rows = _MAPS @ maps / (_MAPS**2).sum(axis=1)[:, None]
        sizes = np.abs(rows).max(axis=1)
        for index in np.flatnonzero(sizes > _ROUNDING * sizes.max()):
            yield int(index), rows[index]

    @classmethod
    def acts_locally(cls, maps: np.ndarray) -> bool:
        """Tell whether the sum over the sites of any of `maps` (16, R) changes the total spin."""
        return any(_IS_LOCAL[index] for index, _ in cls.split(maps))

    def moves(self, index: int, labels: np.ndarray) -> Moves:
        """Apply the sum over all sites of the map that `split` has given this `index`."""
        spin, p, q = self._unpacked(labels)
        left, right = divmod(index, 4)
        found: list[tuple[np.ndarray, np.ndarray]] = []
        if _IS_LOCAL[index]:
            matrix = _MAPS[index].reshape(2, 2, 2, 2)
            for entry in np.argwhere(matrix).tolist():
                moved = self._local_moves(spin, p, q, entry)
                found += [(new, matrix[*entry] * values) for new, values in moved]
        elif left:
            p, values = _in_multiplet(left, spin, p)
            found.append((self._packed(spin, p, q), values))
        elif right:
            q, values = _in_multiplet((1, 3, 2)[right - 1], spin, q)
            found.append((self._packed(spin, p, q), values))
        else:
            found.append((labels, np.full(len(labels), float(self.count))))
        new, values = map(np.concatenate, zip(*found, strict=True))
        kept = np.flatnonzero(values)
        return kept % len(labels), new[kept], values[kept]

    def reduced(self, labels: np.ndarray, n_sites: int) -> sparse.csr_array:
        """Return the elements of the state of `n_sites`, as (`labels`, `multisets` of elements)."""
        spin, p, q = self._unpacked(labels)
        spins = np.unique(spin)
        offsets = np.cumsum(spins + 1) - (spins + 1)
        own = np.repeat(spins, spins + 1)
        lower = np.arange(len(own)) - np.repeat(offsets, spins + 1)
        raising = sparse.diags_array(_in_multiplet(2, own, lower)[1][1:], offsets=1, format="csr")
        n_lower = (self.count - own) / 2 + lower
        diagonals = [sparse.diags_array(n, format="csr") for n in (self.count - n_lower, n_lower)]
        # The element (a, b) of a site is the mean of |b⟩⟨a|.
        sums = [diagonals[0], raising.T.tocsr(), raising, diagonals[1]]

        @cache
        def on_distinct_sites(elements: tuple[int, ...]) -> sparse.csr_array:
            if not elements:
                return sparse.eye_array(len(own), format="csr")
            first, rest = elements[0], elements[1:]
            total = sums[first] @ on_distinct_sites(rest)
            for k, other in enumerate(rest):
                if first // 2 == other % 2:
                    merged = (*rest[:k], other // 2 * 2 + first % 2, *rest[k + 1 :])
                    total = total - on_distinct_sites(tuple(sorted(merged)))
            return total

        start = offsets[spins.searchsorted(spin)]
        entries = []
        for column, counts in enumerate(multisets(4, n_sites)):
            if len(rows := np.flatnonzero(q - p == counts[1] - counts[2])):
                operator = on_distinct_sites(tuple(np.repeat(range(4), counts).tolist()))
                values = operator[(start + q)[rows], (start + p)[rows]] / perm(self.count, n_sites)
                entries.append((values, rows, np.full(len(rows), column)))
        empty = (np.zeros(0), np.zeros(0, int), np.zeros(0, int))
        values, *places = map(np.concatenate, zip(empty, *entries, strict=True))
        return sparse.csr_array((values, places), (len(labels), len(multisets(4, n_sites))))

    def _local_moves(
        self, spin: np.ndarray, p: np.ndarray, q: np.ndarray, entry: list[int]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield labels and values for the map from the element `entry[2:]` to `entry[:2]`."""
        new_ket, new_bra, ket, bra = entry
        n = self.count
        for adds_before, adds_after in product((True, False), repeat=2):
            others = spin - 1 if adds_before else spin + 1
            # This is N times the share of the multiplets in which the other sites have that spin.
            share = spin * (n + spin + 2) if adds_before else (spin + 2) * (n - spin)
            values = share / (2 * (spin + 1))
            places = []
            for place, old, new in ((p, ket, new_ket), (q, bra, new_bra)):
                lower = place + (not adds_before) - old
                values = values * _coupling(others, lower, old, adds_before)
                values = values * _coupling(others, lower, new, adds_after)
                places.append(lower + new - (not adds_after))
            yield self._packed(others + (1 if adds_after else -1), *places), values

    def _packed(self, spin: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return (spin * (self.count + 1) + p) * (self.count + 1) + q

    def _unpacked(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rest, q = np.divmod(labels, self.count + 1)
        return *np.divmod(rest, self.count + 1), q


def _in_multiplet(factor: int, spin: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the new p and the matrix element of the sum of σz, σ⁺ or σ⁻, numbered from 1."""
    if factor == 1:
        return p, spin - 2.0 * p
    higher = p + (factor == 3)
    return p + (1 if factor == 3 else -1), np.sqrt(higher * (spin + 1.0 - higher))


def _coupling(spin: np.ndarray, p: np.ndarray, level: int, adds: bool) -> np.ndarray:
    """Return the Clebsch-Gordan coefficient for one more site, which `adds` to the spin or not."""
    squares = ((p, spin - p), (spin - p + 1, p + 1))[adds][level] * ((p >= 0) & (p <= spin))
    return (1 if adds or level else -1) * np.sqrt(squares / np.maximum(spin + 1, 1))


def _populations(
    n: int, spin: np.ndarray | int, p: np.ndarray, levels: np.ndarray, is_coherent: bool = False
) -> np.ndarray:
    """Return the probability of (j, m) if each site is in its two `levels` with these chances.

    If it `is_coherent`, the sites are in a superposition, and all the weight is in j = N/2.
    """
    pairs = (n - spin) // 2
    lower = pairs + p
    if is_coherent:
        ways = gammaln(n + 1) - gammaln(lower + 1) - gammaln(n - lower + 1)
    else:
        ways = gammaln(n + 1) - gammaln(pairs + 1) - gammaln(n - pairs + 2) + np.log(spin + 1)
    return np.exp(ways + xlogy(n - lower, levels[0]) + xlogy(lower, levels[1]))
