"""The base class of equations of a fixed size that can be run backwards, for gradients."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from netket_vmcs.numerics.steppers import RungeKutta

from .observables import Observables
from .parametrised import Parametrised


class DifferentiableEquations(ABC):
    """The equation θ̇ = F(c, θ) under the Liouvillian Σ cₖ Lₖ, for any `factors` c.

    To pull back `weights` w through a function is to multiply its Jacobian by w from the left.

    Attributes:
        start: The state to begin with. Its flat parameters are θ.
        explicit: The Runge-Kutta pair for its time steps.
        step_error: The error in θ that one step may make.
        is_linear: Whether F is the Jacobian times θ.
        n_constant: The number of parameters at the front of θ that never change, as Tr ρ.
        warm_start: The `Task.warm_start` that makes the method run with just this ansatz, and
            estimate its error. It is None if the ansatz leaves nothing out.
    """

    start: Parametrised
    explicit: type[RungeKutta]
    step_error: float
    is_linear = False
    n_constant = 0
    warm_start: object = None

    @abstractmethod
    def velocity(self, factors: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """Return F."""

    @abstractmethod
    def pull_back(
        self, factors: np.ndarray, flat: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return w ∂F/∂θ and w ∂F/∂c."""

    @abstractmethod
    def jacobian(self, factors: np.ndarray, flat: np.ndarray) -> sparse.csr_array:
        """Return ∂F/∂θ, or for large equations its leading part."""

    @abstractmethod
    def pull_back_strings(
        self, observables: Observables, flat: np.ndarray, weights: list[np.ndarray]
    ) -> np.ndarray:
        """Return the derivative by θ of the strings' values, summed with each batch's `weights`."""

    def is_physical(self, flat: np.ndarray) -> bool:
        """Return False if the state has left the physical ones for good."""
        return True

    def pull_back_observables(
        self, observables: Observables, flat: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the derivative by θ of Re Σ `weights`* × the values of the M `observables`."""
        ends = np.cumsum([len(sites) for sites, _ in observables.batches], dtype=int)
        by_string = (weights.conj() @ observables.matrix).real
        return self.pull_back_strings(observables, flat, np.split(by_string, ends)[:-1])
