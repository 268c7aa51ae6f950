"""Let a state relax, and judge from its observables and its slowest mode whether it has settled."""

import numpy as np

from ..ansatz.observables import Observables
from ..operators.models import Model
from .averaging import Average
from .evolution import Evolution
from .fixed_point import FixedPoint

MAX_ITERATIONS = 100
_STRONGEST_DAMPING = 300.0
_LONGEST_WINDOW = 1e10
_SAMPLES, _NOISE = 4, 0.025
"""Of a state that wanders: in each window, and the noise in their average over its drift."""
_FEWEST_WINDOWS, _SCATTER = 6, 0.7
"""The average is taken to err by this share of the standard deviation."""
_PATIENCE = 10
"""After so many windows, slow relaxation is no longer waited for."""


class Relaxation:
    """Evolves in windows of one dissipation time.

    The parameters may be redundant and need not settle, so the test is on the Bloch vectors, the
    correlations of coupled sites and the user's observables. A slow mode hides behind the fast
    ones, changing little in each window. Smooth equations are therefore solved for their fixed
    point, and others must change less by the ratio of the rates.

    Attributes:
        remaining: An estimate of how much those are still going to change.
        bears_scatter: Whether to stop when a state wanders widely, and leave that to `remaining`.
    """

    bears_scatter = False

    def __init__(self, evolution: Evolution, tol: float, model: Model | None = None) -> None:
        """`model` is a constant one to take the time scales from, if the evolution's is not."""
        model = model or evolution.equations.model
        model.require_constant()
        self._first = model.settling_time
        self.evolution, self.tol = evolution, tol
        self.observables = Observables([], evolution.ansatz.group)
        self._coarsest = evolution.step_tol
        self.is_dissipative = bool(model.dissipation.max() > 1e-15 * model.pace)
        self.reset()

    @property
    def converged(self) -> bool:
        return self.remaining <= max(self.tol, self._noise)

    def reset(self) -> None:
        self._changes: list[np.ndarray] = []
        self._average, self._noise = Average(self._watched), 0.0
        self.remaining, self._damping, self._next_attempt = np.inf, 1.0, 0
        self._window, self._hidden = self._first, 0.0
        self.evolution.adjust(self._coarsest, self._damping)

    def run(self, n_iterations: int = MAX_ITERATIONS) -> None:
        for _ in range(n_iterations * self.is_dissipative):
            self.iterate()
            if self.converged:
                break

    def iterate(self) -> None:
        evolution, before = self.evolution, self._watched()
        equations, evaluations = evolution.equations, evolution.equations.evaluations
        if equations.wanders:
            self._sample_a_window()
            self._changes.append(self._watched() - before)
            return
        evolution.advance_to(evolution.t + self._window, np.inf)
        self._changes.append(self._watched() - before)
        sizes, ratio, recent = np.abs(self._changes[-4:]).max(axis=1), 0.8, np.inf
        if len(sizes) == 4:
            recent, earlier = sizes[2:].sum(), sizes[:2].sum()
            ratio = min(recent / earlier, 0.8) if earlier else 0.0
        self.remaining = float(recent * max(ratio / (1 - ratio), 1))
        if equations.is_smooth:
            self._solve_if_due()
            if len(self._changes) == _PATIENCE and not self.converged:
                # With far to go, the steps may turn implicit.
                evolution.look_ahead(evolution.t + _LONGEST_WINDOW / equations.model.pace)
            if len(self._changes) > _PATIENCE and equations.evaluations - evaluations < 200:
                self._window = min(2 * self._window, _LONGEST_WINDOW / equations.model.pace)
        elif len(sizes) == 4:
            if self.converged and not self._hidden:
                slowest = equations.slowest_rate(evolution.ansatz)
                self._hidden = 0.25 / (slowest * self._window)
            self.remaining = max(self.remaining, float(recent * self._hidden))
            if self._damping > 1 or (ratio > 0.5 and self._wanders()):
                self._damping = min(6 * self._damping, _STRONGEST_DAMPING)
        # An explicit method jitters at its tolerance, so that must stay below the change.
        evolution.adjust(min(self._coarsest, max(sizes[-1], self.tol) / 15), self._damping)

    def failure(self) -> str:
        """Why the state has not settled, and what to do."""
        if not self.is_dissipative:
            return (
                "The Liouvillian has no dissipation, so no state relaxes to a steady one. "
                "Add jump operators, or follow the dynamics with vmcs.solve."
            )
        change = f"{np.abs(self._changes[-1]).max():.1e}" if self._changes else "an unknown amount"
        return (
            f"No steady state by t = {self.evolution.t:.4g}: observables still change by {change} "
            f"in a time of {self._window:.3g}. Relaxation may be slow (run on, or let "
            "vmcs.steadystate solve for it), or there is a limit cycle (look at the dynamics), or "
            f"the ansatz is too small. {self.evolution.equations.remedy} for that."
        )

    def _sample_a_window(self) -> None:
        """The state is steady once its average is, as far as its wandering lets one tell."""
        evolution, average = self.evolution, self._average
        for _ in range(_SAMPLES):
            evolution.advance_to(evolution.t + self._window / _SAMPLES, np.inf)
            average.add(evolution.ansatz.flat())
        if len(self._changes) >= _FEWEST_WINDOWS:
            scatter = _SCATTER * average.scatter()
            self.remaining = max(average.trend(), scatter)
            self._noise = max(_NOISE * evolution.monitor.drift, 1.5 * scatter * self.bears_scatter)
        if self.converged:
            flat, distance = average.most_typical(evolution.equations.adjustments())
            evolution.follow([(evolution.t, flat)])
            self.remaining = max(self.remaining, distance)
            self._noise = max(self._noise, distance)

    def _solve_if_due(self) -> None:
        """Solve once the fast motion has died down, or if waiting for that would take too long."""
        evolution, count = self.evolution, len(self._changes)
        equations, is_weak = evolution.equations, evolution.equations.model.is_weakly_damped
        is_due = self.remaining < 10 * self.tol or (is_weak and equations.is_linear)
        if count >= _PATIENCE:
            is_due |= is_weak or self._cosine() > 0.99
        self.remaining = np.inf
        if is_due and count >= self._next_attempt:
            search = FixedPoint(equations, self.tol, evolution.after_step)
            self.remaining = search.reach(evolution.t, evolution.ansatz.flat(), self._window)
            self._next_attempt = count + _PATIENCE // 2
            if self.converged:
                evolution.follow(search.path)

    def _wanders(self) -> bool:
        """Whether the changes are within the error of the ansatz, and have no lasting direction.

        The residual keeps pushing the parameters that T hardly fixes, which moves observables
        to and fro for ever. A larger shift stills them.
        """
        is_small = np.abs(self._changes[-1]).max() < 0.03 * self.evolution.monitor.drift
        return bool(self._cosine() < 0.9 and is_small)

    def _cosine(self) -> float:
        old, new = self._changes[-4], self._changes[-1]
        return float(old @ new / (np.linalg.norm(old) * np.linalg.norm(new) or 1))

    def _watched(self, flat: np.ndarray | None = None) -> np.ndarray:
        state, observables = self.evolution.ansatz, self.observables
        state = state if flat is None else state.with_flat(flat)
        values = state.measure(observables) / np.maximum(observables.sizes, 1e-300)
        parts = [state.site_means()[state.group.first], values.real, values.imag]
        if len(pairs := self.evolution.monitor.pairs):
            parts.append(state.pair_moments(pairs))
        return np.concatenate([part.ravel() for part in parts])
