"""The cycle of a small driven system, from the matrix Φ that takes its state through one period."""

from math import log2

import numpy as np

from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.dynamics.cycle import CycleRelaxation
from netket_vmcs.dynamics.evolution import Evolution, Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.dynamics.relaxation import MAX_WINDOWS
from netket_vmcs.numerics.memory import fits_in_memory
from netket_vmcs.numerics.steppers import Accuracy, AdaptiveStepper, EighthOrder, Stepper
from netket_vmcs.operators.slow_rates import slowest_plausible_rate

from .equations import LinearEquations
from .tuning import TUNING

_STEP_ERRORS = (1e-10, 1e-12)
"""Φ is found with each of these errors in a step, and the two cycles are compared."""
_ROUNDING = 1e-13
"""Each period may move a conserved quantity by this much, which limits how many are taken."""


class MapRelaxation(CycleRelaxation):
    """A relaxation that goes on in time until it has cost as much as Φ, and then squares Φ."""

    equations: LinearEquations

    def run(self, n_windows: int = MAX_WINDOWS) -> None:
        size = self.evolution.ansatz.flat().size
        if size > TUNING.largest_exponential or not fits_in_memory(200 * size**2):
            return super().run(n_windows)
        affordable = size * self._period * (size > TUNING.always_by_map)
        while self.is_dissipative and not self.converged:
            if self.evolution.t + self._window > affordable:
                return self._square()
            self.iterate()

    def _square(self) -> None:
        """Apply a very high power of Φ to the state, and measure how much it still changes."""
        state = self.evolution.ansatz
        others = []
        n_squarings = int(log2(max(min(self.tol, 0.01) / _ROUNDING, 2)))
        for step_error in _STEP_ERRORS:
            power = one_period = self._map(step_error)
            for _ in range(n_squarings):
                self.evolution.after_step()
                earlier = power @ state.flat()
                power = power @ power
            others.append(end := power @ state.flat())
        watched = [
            self._watched(state.with_flat(x)) for x in (end, others[0], earlier, one_period @ end)
        ]
        self._changes.append(watched[-1] - watched[0])
        self.remaining = float(np.abs(np.subtract(watched, watched[0])).max())
        # The trace of the power counts the modes that have not decayed. One of them is Tr ρ.
        if np.trace(power) > 1.5:
            n_periods = 2.0**n_squarings
            change = max(np.abs(watched[2] - watched[0]).max(), np.finfo(float).eps * n_periods)
            rate = slowest_plausible_rate(self.equations.model, self._period)
            self._count_hidden(2 * change / (rate * self._period * n_periods))
        self.evolution.follow([(self.evolution.t, end)])

    def _map(self, step_error: float) -> np.ndarray:
        stepping = Stepping(step_error, residual_every=np.inf)
        columns = Evolution(_MapEquations(self.equations), 0.0, stepping, Monitor(warn=False))
        columns.after_step = self.evolution.after_step
        columns.advance_to(columns.next_period(self._period), self._period)
        return columns.ansatz.flat().reshape(self.evolution.ansatz.flat().size, -1)


class _MapEquations(Equations):
    """The equation Φ̇ = A(t) Φ from Φ = 1. The `values` of its `start` are Φ, and not a state."""

    def __init__(self, linear: LinearEquations) -> None:
        self._linear = linear
        self._size = linear.start.flat().size
        super().__init__(linear.model, linear.start.with_flat(np.eye(self._size).ravel()))

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self._linear.work += TUNING.work_per_built_entry * flat.size
        return self._linear.velocity(t, flat.reshape(self._size, -1)).ravel()

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        speed = np.linalg.norm(self.velocity(t, flat)) / np.linalg.norm(flat)
        return Residuals(0.0, float(speed), 0.0)

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        return AdaptiveStepper(self, t, flat, dt, accuracy, EighthOrder)
