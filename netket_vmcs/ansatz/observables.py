"""Operators, prepared for being measured often on states with one symmetry group."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..operators.strings import Strings
from ..operators.symmetry import Group


class Observables:
    """M operators, as a constant plus a matrix times the values of their distinct strings.

    Attributes:
        batches: For each length r, the strings' sites and letters, each (T, r).
        matrix: The coefficients, (M, all strings).
        sizes: How much each value can change if each string's does by 1, signs being random.
    """

    def __init__(self, operators: Sequence[Strings], group: Group) -> None:
        self.is_hermitian = np.array([operator.is_hermitian for operator in operators], dtype=bool)
        self.constants = np.array([operator.terms.get((), 0j) for operator in operators])
        by_length = defaultdict(list)
        for row, operator in enumerate(operators):
            for string in filter(None, operator.terms):
                by_length[len(string)].append((string, row, operator.terms[string]))

        self.batches: list[tuple[np.ndarray, np.ndarray]] = []
        blocks = [sparse.csr_array((len(operators), 0), dtype=complex)]
        for terms in by_length.values():
            factors, rows, coefficients = map(np.array, zip(*terms, strict=True))
            factors[..., 0] = group.to_first(factors[..., 0])
            distinct, columns = np.unique(factors, axis=0, return_inverse=True)
            self.batches.append((distinct[..., 0], distinct[..., 1]))
            shape = (len(operators), len(distinct))
            blocks.append(sparse.csr_array((coefficients, (rows, columns.ravel())), shape=shape))
        self.matrix = sparse.hstack(blocks, format="csr")
        self.sizes = np.sqrt((abs(self.matrix) ** 2).sum(axis=1))

    @property
    def longest(self) -> int:
        """The most sites of a string."""
        return max((sites.shape[1] for sites, _ in self.batches), default=0)

    def combine(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The operators' values (M,) from those of each batch's strings."""
        return self.constants + self.matrix @ np.concatenate([np.zeros(0), *values])

    def numbers(self, values: np.ndarray) -> list[np.ndarray]:
        """The rows of `values`, real where the operator is Hermitian."""
        pairs = zip(values, self.is_hermitian, strict=True)
        return [row.real if is_real else row for row, is_real in pairs]
