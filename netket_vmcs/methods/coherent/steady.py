"""How components find a steady state. Their flow need not have a fixed point.

The residual keeps changing the parameters in which T is nearly singular, so the observables
fluctuate for ever, by about the error of the ansatz.
"""

from typing import cast

import numpy as np

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.dynamics.evolution import Evolution
from netket_vmcs.dynamics.relaxation import Relaxation, SlowestRate
from netket_vmcs.numerics.averaging import Average, after_transient

from .equations.base import ComponentEquations
from .layouts.ordered import Ordered
from .pooling import Pool
from .tuning import TUNING

_SAMPLES = 4
"""A time average takes this many samples in each window."""


class DampedRelaxation(Relaxation):
    """A relaxation that raises the shift ε once the state only fluctuates, until it is at rest."""

    equations: ComponentEquations

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables, slowest_rate: SlowestRate
    ) -> None:
        super().__init__(evolution, tol, observables, slowest_rate)
        self._damping = np.nan
        self._set_damping(1.0)

    def iterate(self) -> None:
        super().iterate()
        if self._damping > 1 or self._only_fluctuates():
            self._set_damping(min(6 * self._damping, TUNING.strongest_damping))

    def _only_fluctuates(self) -> bool:
        """Tell whether the changes are within the ansatz's error, and neither fall nor drift."""
        recent, ratio = self._trend()
        is_small = np.abs(self._changes[-1]).max() < 0.03 * self.evolution.monitor.drift
        return bool(recent < np.inf and ratio > 0.5 and is_small and self._cosine() < 0.9)

    def _set_damping(self, damping: float) -> None:
        if damping != self._damping:
            self._damping = damping
            self.equations.scale_regularisation(damping, 1 / damping)
            self.evolution.restart(self.evolution.dt)


class AveragedRelaxation(Relaxation):
    """A relaxation for ordered phases, which ends by moving the state to its steady time average.

    The pull ε v₀ biases the order, but a small shift ε makes the equations stiff. A steady state
    depends only on their product, so it takes a large shift with a weak pull. The order weighs N²
    times more in T than the shift, so a larger lattice can afford the stronger pull that it needs.

    If the residual outgrows the shift, the weights run away and the steps shrink without end. The
    shift therefore grows with N, as the squared residual does, and steeply with a large drift.

    Args:
        pool: If a pool is given, the run is added to it however large its scatter is, and the state
            is moved to the average of the pool.
    """

    equations: ComponentEquations

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables,
        slowest_rate: SlowestRate, pool: Pool | None = None,
    ) -> None:  # fmt: skip
        super().__init__(evolution, tol, observables, slowest_rate)
        # In an ordered phase, all strings of a sum fluctuate together.
        self._units = observables.bounds
        self._pool = pool
        self._average = Average(lambda flat: self._watched(evolution.ansatz.with_flat(flat)))
        self._drifts: list[float] = []
        self._shift = np.nan
        self._regularise()

    def iterate(self) -> None:
        self._advance_window()
        self._drifts.append(self.evolution.monitor.drift)
        self.remaining = np.inf
        if len(self._changes) < TUNING.fewest_windows:
            return
        summary = self._average.summary()
        drift = float(np.mean(after_transient(self._drifts)))
        trend, scatter = float(np.abs(summary.trend).max()), float(summary.scatter.max())
        self.remaining = trend
        self.noise = TUNING.noise_over_drift * drift
        if self._pool is None:
            self.remaining = max(trend, TUNING.mean_over_scatter * scatter)
        else:
            # A state that drifts at a constant rate has a trend of √3 times its scatter.
            self.noise = max(self.noise, scatter)
        if self.converged and self._pool is not None:
            self._pool.add(summary, drift)
        if self.converged:
            self._move_to(summary.mean if self._pool is None else self._pool.mean)

    def _move_to(self, target: np.ndarray) -> None:
        """Give the state the watched numbers `target`, by changing the uniform weights."""
        components = self.equations.template
        adjustments = cast(Ordered, components.layout).adjustments(components.count)
        self.evolution.follow([(self.evolution.t, self._average.closest_to(target, adjustments))])

    def _advance(self, duration: float) -> None:
        for _ in range(_SAMPLES):
            super()._advance(duration / _SAMPLES)
            self._average.add(self.evolution.ansatz.flat())
            self._regularise()

    def _regularise(self) -> None:
        """Set the shift and the pull for the lattice's size and the present drift."""
        evolution = self.evolution
        n_sites = evolution.ansatz.group.n_sites
        least = max(TUNING.steady_shift, n_sites / TUNING.sites_per_shift)
        growth = min((evolution.monitor.drift / TUNING.stable_drift) ** 4, TUNING.most_shift_growth)
        if (shift := max(least, TUNING.steady_shift * growth)) != self._shift:
            self._shift = shift
            pull = min((n_sites / TUNING.pulled_sites) ** 2, 1 / least)
            self.equations.scale_regularisation(shift, pull)
            evolution.restart(evolution.dt)


def component_relaxation(
    evolution: Evolution, tol: float, observables: Observables, slowest_rate: SlowestRate,
    pool: Pool | None = None,
) -> Relaxation:  # fmt: skip
    """Choose the relaxation that suits the layout."""
    if isinstance(cast(ComponentEquations, evolution.equations).template.layout, Ordered):
        return AveragedRelaxation(evolution, tol, observables, slowest_rate, pool)
    return DampedRelaxation(evolution, tol, observables, slowest_rate)
