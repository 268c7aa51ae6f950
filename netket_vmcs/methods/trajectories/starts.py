"""Draw kets whose mixture is the initial state."""

from functools import reduce

import numpy as np

from netket_vmcs.ansatz.kets import MAX_DIAGONALISED, eigenkets, is_pure, permuted, pure_ket
from netket_vmcs.methods.interface import Refusal, Task
from netket_vmcs.operators.algebra.basis import site_matrices
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.symmetry.group import Group


def refuse_start(task: Task) -> Refusal | None:
    """Refuse a start that cannot be written as a mixture of kets."""
    if task.origin is not None and not task.origin.state.has_kets:
        return Refusal(
            f"`initial_state` is held by ansatz={task.origin.state.name!r}, which has no kets to "
            "go on with. Use the same `ansatz` in both calls."
        )
    is_signed = task.origin is None and task.start.weights.min() < 0
    if is_signed and dimension(task.dims) > MAX_DIAGONALISED and not is_pure(task.start, task.dims):
        return Refusal(
            "`initial_state` is both mixed and entangled, and too large to diagonalise. Solve for "
            "each of its kets and average, or use ansatz='auto'."
        )
    return None


class Starts:
    """The initial state of a task, as a mixture of kets or of products of mixed sites.

    Attributes:
        is_pure: Whether every draw gives the same ket.
    """

    def __init__(self, task: Task) -> None:
        (self._weights, vectors), dims, self._kets = task.start, task.dims, list[np.ndarray]()
        self._dims, self._group = dims, Group.of(None, len(dims))
        if task.origin is not None:
            self._weights, self._kets = task.origin.state.as_kets()
            self._group = task.origin.state.group
        elif self._weights.min() >= 0:
            matrices = (map(site_matrices, term, dims) for term in vectors)
            self._sites = [[*map(eigenkets, term)] for term in matrices]
        elif is_pure(task.start, dims):
            self._weights, self._kets = np.ones(1), [pure_ket(task.start, dims)]
        else:
            products = (reduce(np.kron, map(site_matrices, term, dims)) for term in vectors)
            terms = (c * matrix for c, matrix in zip(self._weights, products, strict=True))
            self._weights, self._kets = eigenkets(sum(terms, np.zeros(1)))
        are_sites_pure = bool(self._kets) or all(len(p) == 1 for p, _ in self._sites[0])
        self.is_pure = len(self._weights) == 1 and are_sites_pure

    def draw(self, rng: np.random.Generator, dtype: np.dtype) -> np.ndarray:
        """Return a new array with one ket."""
        term = rng.choice(len(self._weights), p=self._weights)
        if self._kets:
            return permuted(self._kets[term], self._dims, self._group.draw(rng, 1)[0]).astype(dtype)
        sites = [kets[p.cumsum()[:-1].searchsorted(rng.random())] for p, kets in self._sites[term]]
        return reduce(lambda a, b: np.outer(b, a).ravel(), (s.astype(dtype) for s in sites[::-1]))
