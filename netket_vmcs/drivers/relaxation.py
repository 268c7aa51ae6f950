"""Let a state relax, and judge from its observables whether it has settled."""

import numpy as np

from ..state.moments import Observable, pair_moments
from .evolution import Evolution

MAX_ITERATIONS = 100


class Relaxation:
    """Evolves in windows of one dissipation time.

    The parameters are redundant and need not settle, so the test is on the Bloch vectors, the
    correlations of coupled sites and the user's observables.

    Attributes:
        remaining: An estimate of how much those are still going to change.
    """

    def __init__(self, evolution: Evolution, tol: float) -> None:
        evolution.model.require_constant()
        self.evolution, self.tol = evolution, tol
        self.observables: list[Observable] = []
        self.remaining = np.inf
        self._changes: list[float] = []
        self._coarsest = evolution.step_tol
        rates = evolution.dissipation[evolution.dissipation > 1e-12 * evolution.pace]
        self.is_dissipative = rates.size > 0
        if self.is_dissipative:
            self._window = min(0.75 / evolution.dissipation.mean(), 50 / evolution.pace)
            # A slow decay hides behind the fast ones, changing little in each window.
            self._hidden = max(1.0, 0.25 / (rates.min() * self._window))

    @property
    def converged(self) -> bool:
        return self.remaining <= self.tol

    def reset(self) -> None:
        self._changes, self.remaining = [], np.inf

    def iterate(self) -> None:
        evolution, before = self.evolution, self._watched()
        evolution.advance_to(evolution.t + self._window, np.inf)
        self._changes.append(float(np.abs(self._watched() - before).max()))
        # An explicit method jitters at its tolerance, so that must stay below the change.
        evolution.set_step_tol(min(self._coarsest, max(self._changes[-1], self.tol) / 10))
        if len(self._changes) >= 4:
            recent, earlier = sum(self._changes[-2:]), sum(self._changes[-4:-2])
            ratio = min(recent / earlier, 0.9) if earlier else 0.0
            self.remaining = recent * max(ratio / (1 - ratio), self._hidden)

    def is_wandering(self, below: float) -> bool:
        """Whether changes have stopped shrinking while small, as with too few components."""
        return len(self._changes) >= 30 and self._hidden == 1 and max(self._changes[-10:]) < below

    def failure(self) -> str:
        """Why the state has not settled, and what to do."""
        if not self.is_dissipative:
            return (
                "The Liouvillian has no dissipation, so no state relaxes to a steady one. "
                "Add jump operators, or follow the dynamics with vmcs.solve."
            )
        change = f"{self._changes[-1]:.1e}" if self._changes else "an unknown amount"
        return (
            f"No steady state by t = {self.evolution.t:.4g}: observables still change by {change} "
            f"in a time of {self._window:.3g}. Relaxation may be slow (run on), or there is a "
            "limit cycle (look at the dynamics), or the ansatz is too small (raise `n_components`)."
        )

    def _watched(self) -> np.ndarray:
        components = self.evolution.state._components
        values = [o(*components.products) / max(o.size, 1e-300) for o in self.observables]
        pairs = pair_moments(components, self.evolution.monitor.pairs)
        return np.concatenate([components.orbit_means().ravel(), pairs.ravel(), values])
