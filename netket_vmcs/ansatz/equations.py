"""The base classes of equations of motion: a state, its velocity, and a norm for a step's error."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from netket_vmcs.numerics.slow_modes import Solve
from netket_vmcs.numerics.steppers import (
    DENSE_JACOBIAN,
    Accuracy,
    AdaptiveStepper,
    EighthOrder,
    ExplicitSolver,
    FifthOrder,
    RungeKutta,
    Stepper,
    Stiffness,
)
from netket_vmcs.operators.model import Model

from .parametrised import Parametrised


class Residuals(NamedTuple):
    """How well an ansatz follows the Liouvillian at one instant.

    Attributes:
        residual: ‖Lρ − ∂t ρ‖/‖ρ‖.
        change: ‖Lρ‖/‖ρ‖.
        local_residual: The residual for one site, in units of a two-site correlation.
    """

    residual: float
    change: float
    local_residual: float


class Equations(ABC):
    """The equation θ̇ = `velocity(t, θ)` for the flat parameters θ of states like `start`.

    Attributes:
        model: The Liouvillian.
        start: The state that they were made for, laid out for the model.
        evaluations: How often the velocity has been evaluated.
        work: What has been spent on them so far, in the unit of `numerics.budget`.
        max_step_error: The most that a time step may err by, whatever was asked for.
        transient: For how long after `start` the parameters move much faster than the state.
        drift_limit: The `Monitor.drift` at which errors reach about 0.01, and a driver warns.
        remedy: How a user can make the ansatz larger, for that warning.
        backend: What evaluates them, if the user can choose that.
    """

    max_step_error = drift_limit = np.inf
    transient = 0.0
    remedy = "Use another `ansatz`"
    backend: str | None = None

    def __init__(self, model: Model, start: Parametrised) -> None:
        self.model, self.start = model, start
        self.evaluations = 0
        self.work = 0.0

    @abstractmethod
    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        """Return θ̇, and add to `evaluations` and `work`."""

    @abstractmethod
    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        """Measure how much of Lρ the velocity leaves out."""

    def change(self, t: float, flat: np.ndarray) -> float:
        """Return `Residuals.change` alone, which may be much cheaper."""
        return self.residuals(t, flat).change

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Return the size of a step's `error` in the parameters, in units of a Bloch vector."""
        return float(np.abs(error).max())

    def observable_error(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Return the part of `error_norm` that is in the state, not in redundant parameters."""
        return self.error_norm(flat, error)

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        """Make the integrator that suits these equations, with a first step of `dt`."""
        return AdaptiveStepper(self, t, flat, dt, accuracy, FifthOrder)

    def accept(self, t: float, flat: np.ndarray) -> None:  # noqa: B027
        """Called with the start, and with the end of each step that the integrator accepts."""


class SmoothEquations(Equations):
    """Equations with a Jacobian, which allows implicit steps and Newton's method.

    Attributes:
        is_linear: Whether the velocity is the Jacobian times the parameters.
        explicit: The Runge-Kutta pair that is used while the equations are not stiff.
    """

    is_linear = False
    explicit: type[RungeKutta] = FifthOrder

    @abstractmethod
    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        """Return ∂θ̇/∂θ, or for large equations its leading part."""

    def rough_inverse(self, shift: float, before_work: Callable[[float], None]) -> Solve | None:
        """Return a rough inverse of `shift` − ∂θ̇/∂θ that is better than its diagonal, if any.

        Args:
            before_work: Is called with the work of preparing that, and may raise.
        """
        return None

    @property
    def may_conserve(self) -> bool:
        """Whether a conserved quantity that is not linear in θ may decide the steady state."""
        return False

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        model = self.model
        stiffness = None
        # A large Jacobian has sparse factors only if the couplings are not among the fast rates.
        if len(flat) <= DENSE_JACOBIAN or model.rates[:, 1].max() < 0.01 * model.fastest_rate:
            stiffness = Stiffness(model.fastest_rate, self.jacobian)
        return AdaptiveStepper(
            self, t, flat, dt, accuracy, self.explicit_solver(accuracy), stiffness
        )

    def explicit_solver(self, accuracy: Accuracy) -> ExplicitSolver:
        """Return what takes the explicit steps of a run with this `accuracy`."""
        return self.explicit


class MatrixEquations(SmoothEquations):
    """The equation ẏ = Σ fₖ(t) Aₖ y, with a sparse matrix for each piece of the Liouvillian.

    Attributes:
        matrices: The Aₖ.
        work_per_call: The work of one `velocity`.
    """

    is_linear = True
    explicit = EighthOrder
    matrices: Sequence[sparse.csr_array]
    work_per_call: float

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        """Apply A(t) to a vector, or to each column of a matrix."""
        parts = self._products(t, flat)
        self.evaluations += 1
        self.work += self.work_per_call
        if len(parts) == 1:
            return parts[0]
        return (self.model.factors(t) @ parts.reshape(len(parts), -1)).reshape(flat.shape)

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        driven = zip(self.model.factors(t)[1:], self.matrices[1:], strict=True)
        return sum((factor * matrix for factor, matrix in driven), self.matrices[0])

    def _products(self, t: float, flat: np.ndarray) -> np.ndarray:
        """Return each Aₖ y, or only their weighted sum."""
        return np.array([matrix @ flat for matrix in self.matrices])
