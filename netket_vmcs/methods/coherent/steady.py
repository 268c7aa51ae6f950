"""How components find a steady state. Their flow need not have a fixed point.

The residual keeps pushing the parameters that T hardly fixes, which moves the observables to and
fro for ever, by about the error of the ansatz.
"""

from typing import cast

import numpy as np

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.dynamics.evolution import Evolution
from netket_vmcs.dynamics.relaxation import Relaxation, SlowestRate
from netket_vmcs.numerics.averaging import Average

from .equations.base import ComponentEquations
from .layouts.ordered import Ordered
from .tuning import TUNING

_SAMPLES, _FEWEST_WINDOWS = 4, 7
"""A time average takes this many samples in each window, and at least this many windows."""


class DampedRelaxation(Relaxation):
    """Raises the shift once the state only fluctuates, which brings it to rest."""

    equations: ComponentEquations

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables, slowest_rate: SlowestRate
    ) -> None:
        super().__init__(evolution, tol, observables, slowest_rate)
        self._set_damping(1.0)

    def iterate(self) -> None:
        super().iterate()
        if self.equations.damping > 1 or self._only_fluctuates():
            self._set_damping(min(6 * self.equations.damping, TUNING.strongest_damping))

    def _only_fluctuates(self) -> bool:
        """Tell whether the changes are within the ansatz's error, and neither fall nor drift."""
        recent, ratio = self._trend()
        is_small = np.abs(self._changes[-1]).max() < 0.03 * self.evolution.monitor.drift
        return bool(recent < np.inf and ratio > 0.5 and is_small and self._cosine() < 0.9)

    def _set_damping(self, damping: float) -> None:
        if damping != self.equations.damping:
            self.equations.set_damping(damping)
            self.evolution.restart(self.evolution.dt)


class AveragedRelaxation(Relaxation):
    """In an ordered phase, waits for the time average to be steady, and moves the state to it.

    Args:
        accepts_scatter: Whether to stop although the state scatters by more than `tol`. The
            scatter is then left in `remaining`, for an error estimate.
    """

    equations: ComponentEquations

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables,
        slowest_rate: SlowestRate, accepts_scatter: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(evolution, tol, observables, slowest_rate)
        self._average = Average(lambda flat: self._watched(evolution.ansatz.with_flat(flat)))
        self._accepts_scatter = accepts_scatter

    def iterate(self) -> None:
        evolution, average = self.evolution, self._average
        self._advance_window()
        self.remaining = np.inf
        if len(self._changes) >= _FEWEST_WINDOWS:
            scatter = TUNING.scatter * average.scatter()
            self.remaining = max(average.trend(), scatter)
            noise = TUNING.noise_over_drift * evolution.monitor.drift
            self.noise = max(noise, 1.5 * scatter * self._accepts_scatter)
        if self.converged:
            components = self.equations.template
            adjustments = cast(Ordered, components.layout).adjustments(components.count)
            flat, distance = average.most_typical(adjustments)
            evolution.follow([(evolution.t, flat)])
            self.remaining, self.noise = max(self.remaining, distance), max(self.noise, distance)

    def _advance(self, duration: float) -> None:
        for _ in range(_SAMPLES):
            super()._advance(duration / _SAMPLES)
            self._average.add(self.evolution.ansatz.flat())


def component_relaxation(
    evolution: Evolution, tol: float, observables: Observables, slowest_rate: SlowestRate,
    accepts_scatter: bool = False,
) -> Relaxation:  # fmt: skip
    """Choose the relaxation that suits the layout."""
    if isinstance(cast(ComponentEquations, evolution.equations).template.layout, Ordered):
        return AveragedRelaxation(evolution, tol, observables, slowest_rate, accepts_scatter)
    return DampedRelaxation(evolution, tol, observables, slowest_rate)
