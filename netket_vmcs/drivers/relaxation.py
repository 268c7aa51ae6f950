"""Let a state relax, and judge from its observables whether it has settled."""

import numpy as np

from ..ansatz.observables import Observables
from .evolution import Evolution

MAX_ITERATIONS = 100
_STRONGEST_DAMPING = 300.0


class Relaxation:
    """Evolves in windows of one dissipation time.

    The parameters are redundant and need not settle, so the test is on the Bloch vectors, the
    correlations of coupled sites and the user's observables.

    Attributes:
        remaining: An estimate of how much those are still going to change.
    """

    def __init__(self, evolution: Evolution, tol: float) -> None:
        model = evolution.equations.model
        model.require_constant()
        self.evolution, self.tol = evolution, tol
        self.observables = Observables([], evolution.ansatz.group)
        self.remaining = np.inf
        self._changes: list[np.ndarray] = []
        self._damping = 1.0
        self._coarsest = evolution.step_tol
        rates = model.dissipation[model.dissipation > 1e-12 * model.pace]
        self.is_dissipative = rates.size > 0
        if self.is_dissipative:
            self._window = min(0.75 / model.dissipation.mean(), 50 / model.pace)
            # A slow decay hides behind the fast ones, changing little in each window.
            self._hidden = max(1.0, 0.25 / (rates.min() * self._window))

    @property
    def converged(self) -> bool:
        return self.remaining <= self.tol

    def reset(self) -> None:
        self._changes, self.remaining, self._damping = [], np.inf, 1.0
        self.evolution.adjust(self._coarsest, self._damping)

    def run(self, n_iterations: int = MAX_ITERATIONS) -> None:
        for _ in range(n_iterations * self.is_dissipative):
            self.iterate()
            if self.converged:
                break

    def iterate(self) -> None:
        evolution, before = self.evolution, self._watched()
        evolution.advance_to(evolution.t + self._window, np.inf)
        self._changes.append(self._watched() - before)
        sizes = np.abs(self._changes[-4:]).max(axis=1)
        if len(sizes) == 4:
            recent, earlier = sizes[2:].sum(), sizes[:2].sum()
            ratio = min(recent / earlier, 0.8) if earlier else 0.0
            self.remaining = float(recent * max(ratio / (1 - ratio), self._hidden))
            if self._damping > 1 or (ratio > 0.5 and self._wanders()):
                self._damping = min(6 * self._damping, _STRONGEST_DAMPING)
        # An explicit method jitters at its tolerance, so that must stay below the change.
        evolution.adjust(min(self._coarsest, max(sizes[-1], self.tol) / 15), self._damping)

    def _wanders(self) -> bool:
        """Whether the changes are within the error of the ansatz, and have no lasting direction.

        The residual keeps pushing the parameters that T hardly fixes, which moves observables
        to and fro for ever. A larger shift stills them.
        """
        old, new = self._changes[-4], self._changes[-1]
        is_aimless = old @ new < 0.9 * np.linalg.norm(old) * np.linalg.norm(new)
        return bool(is_aimless and np.abs(new).max() < 0.03 * self.evolution.monitor.drift)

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
            f"in a time of {self._window:.3g}. Relaxation may be slow (run on), or there is a "
            "limit cycle (look at the dynamics), or the ansatz is too small. "
            f"{self.evolution.equations.remedy} for that."
        )

    def _watched(self) -> np.ndarray:
        state, observables = self.evolution.ansatz, self.observables
        values = state.measure(observables) / np.maximum(observables.sizes, 1e-300)
        parts = [state.site_means()[state.group.first], values.real, values.imag]
        if len(pairs := self.evolution.monitor.pairs):
            parts.append(state.pair_moments(pairs))
        return np.concatenate([part.ravel() for part in parts])
