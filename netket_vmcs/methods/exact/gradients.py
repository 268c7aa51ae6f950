"""The exact equations, with their derivatives by the state and by the Liouvillian's factors."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.differentiable import DifferentiableEquations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.numerics.steppers import EighthOrder
from netket_vmcs.operators.algebra.terms import Terms

from .base import Exact
from .moments import Moments
from .tuning import TUNING


class DifferentiableExact(DifferentiableEquations):
    """The equation ẏ = Σ cₖ Aₖ y, with the K matrices stacked into one of K n rows."""

    explicit = EighthOrder
    step_error = TUNING.gradient_step_error
    is_linear = True
    start: Exact

    def __init__(self, start: Exact, pieces: Sequence[Terms]) -> None:
        self.start = start
        self.n_constant = int(isinstance(start, Moments))
        self._stacked = sparse.vstack([*map(start.generator, pieces)], format="csr")
        self._transposed = self._stacked.T

    def velocity(self, factors: np.ndarray, flat: np.ndarray) -> np.ndarray:
        return factors @ (self._stacked @ flat).reshape(len(factors), -1)

    def pull_back(
        self, factors: np.ndarray, flat: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        by_factors = (self._stacked @ flat).reshape(len(factors), -1) @ weights
        return self._transposed @ np.outer(factors, weights).ravel(), by_factors

    def jacobian(self, factors: np.ndarray, flat: np.ndarray) -> sparse.csr_array:
        summing = sparse.kron(factors[None], sparse.eye_array(len(flat)), format="csr")
        return sparse.csr_array(summing @ self._stacked)

    def pull_back_strings(
        self, observables: Observables, flat: np.ndarray, weights: list[np.ndarray]
    ) -> np.ndarray:
        state = self.start.with_flat(flat)
        pairs = zip(observables.batches, weights, strict=True)
        return sum((state.string_gradient(*batch, w) for batch, w in pairs), np.zeros(len(flat)))
