"""Measure and apply strings of any length."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from math import prod
from typing import TypeAlias

import numpy as np
from scipy import sparse

from netket_vmcs.methods.trajectories.tuning import TUNING
from netket_vmcs.operators.algebra.strings import Dims, String, Strings

from . import loops

Sum: TypeAlias = tuple[tuple[String, float], ...]
"""Strings with their real coefficients."""

_LARGEST_KEPT = 2**18
"""Tables for kets with up to this many amplitudes are kept for later runs."""


def n_outer_sites(dims: Dims) -> int:
    """Return how many of the first sites number the rows of a ket."""
    sizes = (prod(dims[site:]) for site in range(len(dims)))
    return min(sum(size > TUNING.row_length for size in sizes), len(dims) - 1)


def as_reals(ket: np.ndarray) -> np.ndarray:
    """View a complex ket as alternating real and imaginary parts, as the loops take it."""
    return ket.view(ket.real.dtype)


class StringTable:
    """The `sums` Bₛ of strings, tabulated for kets whose parts have the type `real`.

    A sum is quicker than its strings, since those that agree on the outer sites are read together.
    """

    def __init__(self, sums: Sequence[Sum], dims: Dims, real: type) -> None:
        cut = n_outer_sites(dims)
        self.size = len(sums)
        parts = dict[Sum, int]()
        entries = [np.zeros((0, 4), int)]
        values = [np.zeros(0, complex)]
        for index, terms in enumerate(sums):
            for string, factor, rest in _by_outer_string(terms, cut):
                outer = _matrix(((string, factor),), dims[:cut])
                part = parts.setdefault(rest, len(parts))
                entries.append(np.column_stack(np.broadcast_arrays(*outer.coords, part, index)))
                values.append(outer.data)
        shifts = list[int]()
        tables = [np.zeros((0, prod(dims[cut:])), complex)]
        for inner in (_matrix(part, dims[cut:]) for part in parts):
            offsets, diagonal = np.unique(inner.col - inner.row, return_inverse=True)
            tables.append(np.zeros((len(offsets), inner.shape[0]), complex))
            tables[-1][diagonal, inner.row] = inner.data
            shifts += offsets.tolist()
        # Going through the ket row by row keeps each row in the cache for all strings.
        joined, table = np.concatenate(entries), np.concatenate(tables)
        order = np.lexsort(joined.T[::-1])
        self._lines = loops.StringLines(
            joined[order],
            np.concatenate(values)[order],
            np.cumsum([*map(len, tables)]),
            np.array(shifts, int),
            np.stack([table.real, table.imag], axis=1).astype(real),
        )
        self.work = TUNING.work_per_line * prod(dims) * (len(shifts) + len(values) - 1)

    def expectations(self, ket: np.ndarray) -> np.ndarray:
        """Return ⟨ψ|Bₛ|ψ⟩ for each s, (S,)."""
        sums = np.zeros(self.size)
        loops.add_expectations(as_reals(ket), self._lines, sums)
        return sums

    def applied(self, factors: np.ndarray, ket: np.ndarray) -> np.ndarray:
        """Return Σ factors[s] Bₛ ψ."""
        out = np.zeros_like(ket)
        loops.add_applied(as_reals(ket), self._lines, factors, as_reals(out))
        return out


def string_table(strings: Iterable[String], dims: Dims, real: type) -> StringTable:
    """Return the `StringTable` of single `strings`."""
    return table_of_sums((((string, 1.0),) for string in strings), dims, real)


def table_of_sums(sums: Iterable[Sum], dims: Dims, real: type) -> StringTable:
    """Return a `StringTable`. Small ones are kept, since each draw of an average needs the same."""
    make = _kept_table if prod(dims) <= _LARGEST_KEPT else StringTable
    return make(tuple(sums), dims, real)


_kept_table = lru_cache(16)(StringTable)


def _by_outer_string(terms: Sum, cut: int) -> Iterator[tuple[String, float, Sum]]:
    """Yield the products of which `terms` is the sum: an outer string, a factor and an inner sum.

    The largest coefficient of each inner sum is 1, so that products can share it.
    """
    groups = defaultdict(list)
    for string, coefficient in terms:
        inner = tuple((i - cut, a) for i, a in string if i >= cut)
        groups[tuple((i, a) for i, a in string if i < cut)].append((inner, coefficient))
    for outer, rest in groups.items():
        if factor := max((coefficient for _, coefficient in rest), key=abs):
            yield outer, factor, tuple((inner, coefficient / factor) for inner, coefficient in rest)


def _matrix(terms: Sum, dims: Dims) -> sparse.coo_array:
    return Strings(dims, dict(terms)).to_sparse().tocoo()
