"""Let a periodically driven state settle into its cycle."""

from math import ceil

import numpy as np

from netket_vmcs.ansatz.observables import Observables

from .evolution import Evolution
from .relaxation import Relaxation, SlowestRate

_NOISE_OVER_DRIFT = 0.01
"""A state with a residual keeps moving by this share of its `Monitor.drift`."""


class CycleRelaxation(Relaxation):
    """Compares the state after whole periods, and ends after a whole number of them.

    A slow mode changes little in a period, so the changes must fall by the ratio of the slowest
    rate. The driven model gives this rate, since its average may conserve what the drive relaxes.
    """

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables,
        slowest_rate: SlowestRate, period: float,
    ) -> None:  # fmt: skip
        average = evolution.equations.model.averaged(period)
        super().__init__(evolution, tol, observables, slowest_rate, average)
        self._period = period
        self._window = period * ceil(self._window / period)

    def iterate(self) -> None:
        recent, ratio = self._advance_window()
        if recent == np.inf:
            return
        self.noise = _NOISE_OVER_DRIFT * self.evolution.monitor.drift
        if self.converged:
            slowest = self._slowest_rate(self.equations.model, self.evolution.ansatz, self._period)
            self.remaining = max(self.remaining, recent * 0.5 / (slowest * self._window))
        if not self.converged and ratio > 0.5 and self._cosine() > 0.9:
            # With an odd number of periods, a subharmonic response cannot be mistaken for rest.
            self._window = 2 * self._window + self._period
            self._changes.clear()

    def failure(self) -> str:
        if not self.is_dissipative or self.is_unresolved:
            return super().failure()
        return (
            "The state has not come to repeat with the drive. Relaxation may be slow, or the "
            "response may have another period. Look at the dynamics."
        )

    def _advance(self, duration: float) -> None:
        """Evolve period by period, so that a short pulse is found in each."""
        for _ in range(round(duration / self._period)):
            end = self.evolution.next_period(self._period)
            self.evolution.advance_to(end, end)
