"""Find the strings that the observables depend on, and their equations."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import filled_up, letter_norms
from netket_vmcs.operators.algebra.strings import Dims

from .links import LinkTable
from .state import keys_of
from .tuning import TUNING

_CHUNK = 2**19
"""Strings are taken in groups of about this many pairs of a string and a term."""


class NotClosed(Exception):
    """The set grows faster than a low power of the distance, or beyond its limit."""


class ClosedSet(NamedTuple):
    """The equations ẏ = Σ fₖ(t) `matrices[k]` y for the moments of `strings` (n, N).

    The first string is the identity, and the seeds follow it.

    Attributes:
        leaks: For each string, the most that the weak links to strings outside can add to its ẏ.
    """

    strings: np.ndarray
    matrices: list[sparse.csr_array]
    leaks: np.ndarray


def grow(
    table: LinkTable, seeds: np.ndarray, weakest: float, limit: float,
    charge: Callable[[float], None], until: float = np.inf,
) -> tuple[dict[bytes, int], list[tuple[np.ndarray, ...]]]:  # fmt: skip
    """Follow all links stronger than `weakest` from the distinct `seeds`, breadth first.

    Return the index of each string, and the rows, columns and values of those links.

    Args:
        charge: Is given the work of each group of strings, and may raise.
        until: Stop once the set has this size, although it has not closed.
    """
    frontier = np.concatenate([np.zeros((1, table.n_sites), np.uint8), seeds])
    index = {key: row for row, key in enumerate(keys_of(frontier))}
    entries = list[tuple[np.ndarray, ...]]()
    sizes = [len(index)]
    while len(frontier) and len(index) < until:
        found = []
        for first, strings in _chunks(frontier, len(index) - len(frontier), table):
            sources, targets, values = table.links(strings, table.strengths > weakest)
            charge(_work(table, strings, targets))
            known = len(index)
            columns = np.array([index.setdefault(key, len(index)) for key in keys_of(targets)], int)
            entries.append((first + sources, columns, values))
            distinct, places = np.unique(columns, return_index=True)
            found.append(targets[places[distinct >= known]])
            allowed = max(TUNING.steepest_growth * sizes[len(sizes) // 2], TUNING.always_closed)
            if len(index) > min(allowed, limit):
                raise NotClosed
        frontier = np.concatenate(found)
        sizes.append(len(index))
    return index, entries


def closed_set(
    table: LinkTable, seeds: np.ndarray, weakest: float, limit: float,
    charge: Callable[[float], None], dims: Dims,
) -> ClosedSet:  # fmt: skip
    """`grow` a set, and add the weaker links that stay within it."""
    index, entries = grow(table, seeds, weakest, limit, charge)
    strings = strings_of(index)
    leaks = np.zeros(len(index))
    norms = filled_up([*map(letter_norms, dims)])
    for first, some in _chunks(strings, 0, table):
        rows = first + np.arange(len(some))
        entries.append((rows, rows, table.diagonal(some)))
        if weakest:
            sources, targets, values = table.links(some, table.strengths <= weakest)
            charge(_work(table, some, targets))
            columns = np.array([index.get(key, -1) for key in keys_of(targets)], int)
            inside = columns >= 0
            entries.append((first + sources[inside], columns[inside], values[inside]))
            sizes = norms[np.arange(len(dims)), targets[~inside]].prod(axis=1)
            np.add.at(leaks, first + sources[~inside], sizes * np.abs(values[~inside, 0]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    matrices = [sparse.csr_array((own, (rows, columns)), (len(index),) * 2) for own in values.T]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return ClosedSet(strings, matrices, leaks)


def strings_of(index: dict[bytes, int]) -> np.ndarray:
    """Return the strings (n, N) that are the keys of `index`."""
    return np.frombuffer(b"".join(index), np.uint8).reshape(len(index), -1)


def _chunks(strings: np.ndarray, first: int, table: LinkTable) -> Iterator[tuple[int, np.ndarray]]:
    """Yield groups of `strings`, each with the index of its first."""
    size = max(_CHUNK // max(table.n_terms, table.n_sites), 1)
    return ((first + row, strings[row : row + size]) for row in range(0, len(strings), size))


def _work(table: LinkTable, strings: np.ndarray, targets: np.ndarray) -> float:
    return TUNING.work_per_lookup * len(strings) * table.n_terms + TUNING.work_per_link * len(
        targets
    )
