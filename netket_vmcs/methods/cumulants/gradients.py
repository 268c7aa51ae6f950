"""The equations of one set, with their derivatives by the state and the Liouvillian's factors."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.differentiable import DifferentiableEquations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.numerics.steppers import FifthOrder
from netket_vmcs.operators.algebra.terms import Terms

from .ansatz import Cumulants
from .equations import DIVERGED
from .hierarchy.hierarchy import Hierarchy
from .hierarchy.table import Table
from .levels import FixedSets
from .tuning import TUNING


class DifferentiableCumulants(DifferentiableEquations):
    """The equations of the last of `sets`, with all products, since any may come to matter."""

    explicit = FifthOrder
    start: Cumulants

    def __init__(
        self, start: Cumulants, sets: FixedSets, pieces: Sequence[Terms], tol: float
    ) -> None:
        strings = sets.sets[-1]
        self.start = start.on(strings)
        self.warm_start = sets
        # An optimiser may make the steps' errors a few times larger before they are split.
        self.step_error = min(TUNING.step_share * tol, TUNING.max_step_error) / 3
        table = Table(strings.lattice, pieces, np.ones(strings.lattice.n_means, bool))
        self._hierarchy = Hierarchy(strings, table)
        self._packed = sparse.csr_array(table.packed)
        self._unpacked = self._packed.T
        self._short = np.flatnonzero(strings.lengths <= 2)

    def velocity(self, factors: np.ndarray, flat: np.ndarray) -> np.ndarray:
        packed = self._unpacked @ factors
        return np.concatenate([self._hierarchy.velocity(packed, row) for row in self._terms(flat)])

    def pull_back(
        self, factors: np.ndarray, flat: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        packed = self._unpacked @ factors
        rows = map(self._terms, (flat, weights))
        found = (self._hierarchy.pull_back(packed, *pair) for pair in zip(*rows, strict=True))
        by_values, by_packed = zip(*found, strict=True)
        return np.concatenate(by_values), self._packed @ sum(by_packed)

    def jacobian(self, factors: np.ndarray, flat: np.ndarray) -> sparse.csr_array:
        packed = self._unpacked @ factors
        blocks = [self._hierarchy.jacobian(packed, row) for row in self._terms(flat)]
        return sparse.block_diag(blocks, "csr")

    def pull_back_strings(
        self, observables: Observables, flat: np.ndarray, weights: list[np.ndarray]
    ) -> np.ndarray:
        values = self._terms(flat)
        pairs = zip(self.start.substrings(observables), weights, strict=True)
        total = sum((parts.pull_back(values, w) for parts, w in pairs), 0 * values)
        return (self.start.weights[:, None] * total).ravel()

    def is_physical(self, flat: np.ndarray) -> bool:
        largest = np.abs(self._terms(flat)[:, self._short]).max()
        return bool(largest < DIVERGED * (max(self.start.dims) - 1))

    def _terms(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self.start.values.shape)
