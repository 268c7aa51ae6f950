"""Let a periodically driven state settle into its cycle."""

from math import ceil

import numpy as np

from ..coherent.slow_modes import slowest_rate
from .evolution import Evolution
from .relaxation import MAX_ITERATIONS, Relaxation

_REMEMBERED_WINDOWS = 3


class CycleRelaxation(Relaxation):
    """Looks at the state after whole periods. There is no fixed point to solve for, so the changes
    must fall by the ratio of the slowest rate, which is that of the model's average."""

    def __init__(self, evolution: Evolution, tol: float, period: float) -> None:
        self._period, self._mean = period, evolution.equations.model.averaged(period)
        super().__init__(evolution, tol, self._mean)
        self._window = period * ceil(self._window / period)

    def run(self, n_iterations: int = MAX_ITERATIONS) -> None:
        """It ends after a whole number of periods. The equations remember only the last few."""
        for _ in range(n_iterations * self.is_dissipative):
            self.iterate()
            if self.converged:
                break
        if self.is_dissipative and not self.evolution.equations.may_remember:
            self.evolution.equations.forget()
            self.evolution.restart()
            self._advance(_REMEMBERED_WINDOWS * self._period * ceil(self._first / self._period))

    def iterate(self) -> None:
        evolution, before = self.evolution, self._watched()
        self._advance(self._window)
        self._changes.append(self._watched() - before)
        if len(sizes := np.abs(self._changes[-4:]).max(axis=1)) < 4:
            return
        recent, earlier = sizes[2:].sum(), sizes[:2].sum()
        ratio = min(recent / earlier, 0.8) if earlier else 0.0
        self.remaining = float(recent * max(ratio / (1 - ratio), 1))
        # Components keep moving by about their own error.
        self._noise = 0 if evolution.equations.is_smooth else 0.01 * evolution.monitor.drift
        if self.converged:
            slowest = slowest_rate(self._mean, evolution.ansatz)
            self.remaining = max(self.remaining, float(recent * 0.5 / (slowest * self._window)))
        if not self.converged and ratio > 0.5 and self._cosine() > 0.9:
            # An odd number of periods lets no subharmonic response pass for rest.
            self._window = 2 * self._window + self._period
            self._changes.clear()

    def failure(self) -> str:
        if not self.is_dissipative:
            return super().failure()
        return (
            f"The state does not repeat with the drive by t = {self.evolution.t:.4g}. Relaxation "
            "may be slow, or the response may have another period. Look at the dynamics."
        )

    def _advance(self, duration: float) -> None:
        """Period by period, so that a short pulse is found in each."""
        for _ in range(round(duration / self._period)):
            end = self.evolution.next_period(self._period)
            self.evolution.advance_to(end, end)
