"""Linear equations of motion, with a sparse matrix for each piece of the Liouvillian."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse

from ..ansatz.interface import Equations, Fit
from ..operators.groups import require_invariant
from ..operators.liouvillian import Terms
from ..operators.models import Model
from ..operators.strings import Sites
from .whole import Exact

_DENSE = 100
"""Below this size, a dense product is done before a sparse one has been set up."""


class LinearEquations(Equations):
    """ẏ = `generator`(terms) y, for a real vector y."""

    is_smooth = is_linear = True
    drift_limit = np.inf
    loosest_step_tol = 1e-6
    remedy = "Lower `step_tol`"
    start: Exact

    def __init__(
        self, model: Model, start: Exact, generator: Callable[[Terms], sparse.csr_array]
    ) -> None:
        super().__init__(model, start)
        self._generator = generator
        self._pieces = [] if model.function else [*map(generator, model.pieces)]
        self._is_dense = start.flat().size <= _DENSE and not model.function
        if self._is_dense:
            self._stacked = np.array([piece.toarray() for piece in self._pieces])

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        if self._is_dense:
            return self.model.factors(t) @ (self._stacked @ flat)
        if self.model.is_constant or self.model.function:
            return self.jacobian(t, flat) @ flat
        return self.model.factors(t) @ np.array([piece @ flat for piece in self._pieces])

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        if self.model.function:
            terms = self.model.terms(t)
            require_invariant(terms, self.start.group.generators, t)
            return self._generator(terms)
        driven = zip(self.model.factors(t)[1:], self._pieces[1:], strict=True)
        return sum((factor * piece for factor, piece in driven), self._pieces[0])

    def fit(self, t: float, flat: np.ndarray) -> Fit:
        return Fit(0.0, self.start.speed(flat, self.jacobian(t, flat) @ flat), 0.0)

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        return self.start.error_norm(error)


def strides_of(sizes: Sequence[int]) -> np.ndarray:
    """Of the flat index, in which the first site is the slowest."""
    return np.cumprod([1, *sizes[:0:-1]])[::-1]


def embedded(
    blocks: Iterable[tuple[Sites, np.ndarray]], sizes: Sequence[int], rows: np.ndarray,
    labels: np.ndarray,
) -> sparse.csr_array:  # fmt: skip
    """The sum of matrices on a few sites, the sites having `sizes` values.

    Only the `rows` of the whole matrix are made, and its columns are added up by their `labels`.
    """
    strides, shape = strides_of(sizes), (len(rows), len(rows))
    digits = [digit.astype(np.int32) for digit in np.unravel_index(rows, sizes)]
    partial_sums: list[sparse.csr_array] = []
    for count, (sites, block) in enumerate(blocks, start=1):
        own = [sizes[site] for site in sites]
        offsets = strides[list(sites)] @ np.indices(own).reshape(len(sites), -1)
        local = np.ravel_multi_index([digits[site] for site in sites], own)
        part = sparse.csr_array(block.reshape(len(offsets), -1))[local]
        columns = np.repeat(rows - offsets[local], np.diff(part.indptr)) + offsets[part.indices]
        partial_sums.append(sparse.csr_array((part.data, labels[columns], part.indptr), shape))
        # Adding sums of like size keeps the time and the memory in proportion to the result.
        for _ in range((count & -count).bit_length() - 1):
            partial_sums.append(partial_sums.pop() + partial_sums.pop())
    return sum(reversed(partial_sums), sparse.csr_array(shape))
