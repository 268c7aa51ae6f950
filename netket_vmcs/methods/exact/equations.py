"""Linear equations of motion, with a sparse matrix for each piece of the Liouvillian."""

from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.equations import Residuals, SmoothEquations
from netket_vmcs.numerics.memory import RUNTIME_BYTES, TooLargeError, require_bytes
from netket_vmcs.numerics.steppers import Accuracy, EighthOrder, ExponentialStepper, Stepper
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.permutations import require_invariant

from .base import Exact
from .kets import Ket
from .moments import Moments, entries_per_row
from .tuning import TUNING

_DENSE = 100
"""Below this size, a dense product is done before a sparse one has been set up."""


class LinearEquations(SmoothEquations):
    """The equation ẏ = A(t) y for the real vector y of an exact state.

    The time steps are the only error, and are therefore made fine.
    """

    is_linear, explicit, max_step_error = True, EighthOrder, 1e-6
    remedy = "Lower `step_tol`"
    start: Exact

    def __init__(self, model: Model, start: Exact) -> None:
        super().__init__(model, start)
        self._pieces = [] if model.function else [*map(start.generator, model.pieces)]
        self._is_dense = start.flat().size <= _DENSE and not model.function
        if self._is_dense:
            self._stacked = np.array([piece.toarray() for piece in self._pieces])
        n_entries = sum(piece.nnz for piece in self._pieces)
        self._work_per_call = TUNING.work_per_call + n_entries * TUNING.work_per_entry

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        self.work += self._work_per_call
        if self._is_dense:
            return self.model.factors(t) @ (self._stacked @ flat)
        if self.model.is_constant or self.model.function:
            return self.jacobian(t, flat) @ flat
        return self.model.factors(t) @ np.array([piece @ flat for piece in self._pieces])

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        if self.model.function:
            terms = self.model.terms(t)
            require_invariant(terms, self.start.group.generators, t)
            return self.start.generator(terms)
        driven = zip(self.model.factors(t)[1:], self._pieces[1:], strict=True)
        return sum((factor * piece for factor, piece in driven), self._pieces[0])

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        return Residuals(0.0, self.start.speed(flat, self.jacobian(t, flat) @ flat), 0.0)

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        return self.start.error_norm(error)


class ExponentialEquations(LinearEquations):
    """Constant linear equations, which go from one output time to the next by exp(A Δt)."""

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        return ExponentialStepper(self.jacobian(t, flat).toarray(), t, flat)


def exact_equations(state: Exact, model: Model, by_exponentials: bool = False) -> LinearEquations:
    """Return the equations of `state`. A ket that meets dissipation becomes a density matrix."""
    if isinstance(state, Ket) and not model.is_closed:
        if prod(state.dims) ** 2 > TUNING.max_moments:
            raise TooLargeError("The exact density matrix is too large. Use another `ansatz`.")
        state = Moments.of(state, state.group)
    if isinstance(state, Moments):
        needed = 40 * len(state.values) * (entries_per_row(model.pieces) + state.group.n_sites)
        require_bytes(RUNTIME_BYTES + needed, "Use ansatz='cumulants' or 'coherent'.")
    if not by_exponentials:
        return LinearEquations(model, state)
    # An exponential is right for a step of any length.
    unlimited = model if model.max_step == np.inf else replace(model, max_step=np.inf)
    return ExponentialEquations(unlimited, state)
