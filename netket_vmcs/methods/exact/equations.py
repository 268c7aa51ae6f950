"""Linear equations of motion, with a sparse matrix for each piece of the Liouvillian."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.equations import MatrixEquations, Residuals
from netket_vmcs.numerics.memory import TooLargeError
from netket_vmcs.numerics.slow_modes import Solve
from netket_vmcs.numerics.steppers import Accuracy, ExplicitSolver, ExponentialStepper, Stepper
from netket_vmcs.numerics.taylor import LinearSystem, TaylorSteps
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.permutations import require_invariant

from .base import Exact
from .between_jumps import BetweenJumps
from .forecast import require_memory
from .kets import Ket
from .moments import Moments
from .tuning import TUNING

_DENSE = 100
"""Up to this many equations, dense matrices are quicker than sparse ones."""


class LinearEquations(MatrixEquations):
    """The equation ẏ = A(t) y for the real vector y of an exact state.

    The time steps are the only error, and are therefore made fine.
    """

    max_step_error = 1e-6
    remedy = "Lower `step_tol`"
    start: Exact

    def __init__(
        self, model: Model, start: Exact, check_time: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(model, start)
        self._check_time = check_time
        self.work_per_call = TUNING.work_per_call
        self._between_jumps: BetweenJumps | None = None
        self._is_dense = start.flat().size <= _DENSE and not model.function

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:  # type: ignore[override]
        """The matrix of each piece, built on first use so that the run's budget can stop that."""
        pieces = [self.start.generator(terms, self._check_time) for terms in self.model.pieces]
        n_entries = sum(piece.nnz for piece in pieces)
        self.work += n_entries * TUNING.work_per_built_entry
        self.work_per_call += n_entries * TUNING.work_per_entry
        return pieces

    @cached_property
    def _stacked(self) -> np.ndarray:
        return np.array([piece.toarray() for piece in self.matrices])

    def _products(self, t: float, flat: np.ndarray) -> np.ndarray:
        if self._is_dense:
            return self._stacked @ flat
        if self.model.is_constant or self.model.function:
            return (self.jacobian(t, flat) @ flat)[None]
        return super()._products(t, flat)

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        if self.model.function:
            terms = self.model.terms(t)
            require_invariant(terms, self.start.group.generators, t)
            return self.start.generator(terms, self._check_time)
        return super().jacobian(t, flat)

    def explicit_solver(self, accuracy: Accuracy) -> ExplicitSolver:
        """Taylor series pay where the steps' errors add up, and so must be very small."""
        is_small = self.start.flat().size <= TUNING.largest_for_series
        if is_small and accuracy.total < np.inf and not self.model.function:
            return partial(TaylorSteps, self._system)
        return super().explicit_solver(accuracy)

    @cached_property
    def _system(self) -> LinearSystem:
        return LinearSystem(self.matrices, self.model.factors)

    def rough_inverse(self, shift: float, before_work: Callable[[float], None]) -> Solve | None:
        if not isinstance(start := self.start, Moments):
            return None
        if self._between_jumps is None:
            before_work(work := BetweenJumps.work_to_prepare(start))
            self.work += work
            self._between_jumps = BetweenJumps(start, self.model.pieces[0])
        solve, each = self._between_jumps.solver(shift), self._between_jumps.work_per_solution

        def charged(values: np.ndarray) -> np.ndarray:
            self.work += each
            return solve(values)

        return charged

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        return Residuals(0.0, self.start.speed(flat, self.jacobian(t, flat) @ flat), 0.0)

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        return self.start.error_norm(error)


class ExponentialEquations(LinearEquations):
    """Constant linear equations, which go from one output time to the next by exp(A Δt)."""

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        return ExponentialStepper(self, self.jacobian(t, flat).toarray(), t, flat)


def exact_equations(
    state: Exact, model: Model, by_exponentials: bool = False,
    check_time: Callable[[], None] = lambda: None,
) -> LinearEquations:  # fmt: skip
    """Return the equations of `state`. A ket that meets dissipation becomes a density matrix."""
    if isinstance(state, Ket) and not model.is_closed:
        if dimension(state.dims) ** 2 > TUNING.max_moments:
            raise TooLargeError("The exact density matrix is too large. Use another `ansatz`.")
        state = Moments.of(state, state.group)
    require_memory(type(state), len(state.values), model)
    if not by_exponentials:
        return LinearEquations(model, state, check_time)
    # An exponential is right for a step of any length.
    unlimited = model if model.max_step == np.inf else replace(model, max_step=np.inf)
    return ExponentialEquations(unlimited, state, check_time)
