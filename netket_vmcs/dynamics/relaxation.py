"""Let a state relax, and judge whether it has become steady.

The parameters may be redundant and need not settle, so the test is on the Bloch vectors, the
correlations of coupled sites and the user's observables. A slow mode changes those little in each
window of time, so small changes alone are not trusted: `Relaxation` asks for the slowest rate, and
`NewtonRelaxation` solves for the fixed point.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.equations import SmoothEquations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.numerics.newton import FixedPointSearch
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.slow_rates import slowest_plausible_rate

from .evolution import Evolution

MAX_WINDOWS = 100
"""A relaxation gives up after this many windows of time."""
_SLOWEST_RATIO = 0.8
"""The changes in successive pairs of windows are extrapolated with at most this ratio."""
_PATIENCE = 10
"""After this many windows, slow relaxation is no longer waited for."""
_LONGEST_WINDOW = 1e10
"""No window is longer than this, in units of the fastest time scale."""
_ANYWHERE = 2.0
"""The largest distance that a Bloch vector can have from its steady value."""
_UNRESOLVED = (
    "The state is at rest, but the model's rates differ so much that a mode may be too slow to be "
    "told from a conserved quantity. Take the largest frequency or rate out of the model, by a "
    "rotating frame or by adiabatic elimination, or follow the dynamics with vmcs.solve."
)


class SlowestRate(Protocol):
    """A function that estimates the slowest rate at which anything relaxes near a state.

    For a model with a `period`, the rate is the share that relaxes in one period, over `period`.
    """

    def __call__(self, model: Model, state: Ansatz, period: float | None = None) -> float: ...


class Relaxation:
    """Evolves in windows of about one dissipation time, until the changes have died down.

    Args:
        tol: The state is steady once `remaining` is at most this.
        observables: They must settle, as must the means and the correlations of coupled sites.
        model: A constant model that gives the time scales, if the evolution's model is driven.

    Attributes:
        remaining: An estimate of the largest change that is still to come in any watched number.
        noise: The change that the error of the ansatz causes. It still counts as steady.
        is_unresolved: Whether a mode may be too slow to be seen, so that waiting is of no use.
    """

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables,
        slowest_rate: SlowestRate, model: Model | None = None,
    ) -> None:  # fmt: skip
        self.evolution, self.equations = evolution, evolution.equations
        self.tol = tol
        self._model = model = model or evolution.equations.model
        model.require_constant()
        self.is_dissipative = not model.is_closed
        self.remaining = np.inf
        self.noise = 0.0
        self.is_unresolved = False
        self._observables, self._units = observables, observables.sizes
        self._slowest_rate, self._slowest = slowest_rate, np.inf
        self._window = model.settling_time
        self._changes: list[np.ndarray] = []
        evolution.set_step_tol(evolution.stepping.step_tol)

    @property
    def converged(self) -> bool:
        """Whether the state counts as steady."""
        return self.remaining <= max(self.tol, self.noise)

    def run(self, n_windows: int = MAX_WINDOWS) -> None:
        """Iterate until the state is steady, or for `n_windows`."""
        for _ in range(n_windows * self.is_dissipative):
            self.iterate()
            if self.converged or self.is_unresolved:
                break

    def iterate(self) -> None:
        """Evolve for one window, and update `remaining`."""
        recent, _ = self._advance_window()
        if self.converged and self._slowest == np.inf:
            self._slowest = self._slowest_rate(self._model, self.evolution.ansatz)
        if recent < np.inf:
            self.remaining = max(self.remaining, recent * 0.25 / (self._slowest * self._window))
        self._tighten_steps()

    def failure(self) -> str:
        """Say why the state has not settled, and what to do."""
        if not self.is_dissipative:
            return (
                "The Liouvillian has no dissipation, so no state relaxes to a steady one. "
                "Add jump operators, or follow the dynamics with vmcs.solve."
            )
        if self.is_unresolved:
            return _UNRESOLVED
        change = f"{np.abs(self._changes[-1]).max():.1e}" if self._changes else "an unknown amount"
        return (
            f"No steady state by t = {self.evolution.t:.4g}: observables still change by {change} "
            f"in a time of {self._window:.3g}. Relaxation may be slow (run on, or let "
            "vmcs.steadystate solve for it), or there is a limit cycle (look at the dynamics), or "
            f"the ansatz is too small. {self.equations.remedy} for that."
        )

    def _count_hidden(self, distance: float) -> None:
        """Raise `remaining` to the `distance` by which an unseen mode may still move the state."""
        self.is_unresolved = not distance <= max(self.tol, self.noise, self.remaining)
        self.remaining = max(self.remaining, distance if distance < _ANYWHERE else _ANYWHERE)

    def _advance(self, duration: float) -> None:
        self.evolution.advance_to(self.evolution.t + duration, np.inf)

    def _advance_window(self) -> tuple[float, float]:
        """Evolve for one window, set `remaining` by a geometric series, and return its `_trend`."""
        before = self._watched(self.evolution.ansatz)
        self._advance(self._window)
        self._changes.append(self._watched(self.evolution.ansatz) - before)
        recent, ratio = self._trend()
        self.remaining = recent * max(ratio / (1 - ratio), 1)
        return recent, ratio

    def _trend(self) -> tuple[float, float]:
        """Return the change in the last two windows, and its ratio to that in the two before."""
        if len(self._changes) < 4:
            return np.inf, _SLOWEST_RATIO
        earlier, recent = np.abs(self._changes[-4:]).max(axis=1).reshape(2, 2).sum(axis=1).tolist()
        return recent, min(recent / earlier, _SLOWEST_RATIO) if earlier else 0.0

    def _cosine(self) -> float:
        """Return the cosine between the last change and the one three windows earlier."""
        old, new = self._changes[-4], self._changes[-1]
        return float(old @ new / (np.linalg.norm(old) * np.linalg.norm(new) or 1))

    def _tighten_steps(self) -> None:
        """An explicit integrator jitters at its tolerance, so keep that below the changes."""
        needed = max(np.abs(self._changes[-1]).max(), self.tol) / 15
        self.evolution.set_step_tol(min(self.evolution.stepping.step_tol, needed))

    def _watched(self, state: Ansatz) -> np.ndarray:
        """Return the numbers that must settle, the observables first, in a Bloch vector's units."""
        values = state.measure(self._observables) / np.maximum(self._units, 1e-300)
        parts = [values.real, values.imag, state.site_means()[state.group.first]]
        if len(pairs := self.evolution.monitor.pairs):
            parts.append(state.pair_moments(pairs))
        return np.concatenate([part.ravel() for part in parts])


class NewtonRelaxation(Relaxation):
    """Evolves until the fast motion has died down, and then solves for the fixed point."""

    equations: SmoothEquations
    _next_attempt = 0

    def iterate(self) -> None:
        before = self.equations.evaluations
        longest = _LONGEST_WINDOW / self._model.fastest_rate
        self._advance_window()
        if self._is_due():
            self._solve()
        else:
            self.remaining = np.inf
        if len(self._changes) == _PATIENCE and not self.converged:
            # A distant end allows the stepper to try implicit steps.
            self.evolution.look_ahead(self.evolution.t + longest)
        if len(self._changes) > _PATIENCE and self.equations.evaluations - before < 200:
            self._window = min(2 * self._window, longest)
        self._tighten_steps()

    def _is_due(self) -> bool:
        """Tell whether the state is near rest, or whether waiting for that would take too long."""
        count = len(self._changes)
        is_weak = self._model.is_weakly_damped
        is_due = self.remaining < 10 * self.tol or (is_weak and self.equations.is_linear)
        if count >= _PATIENCE:
            is_due |= is_weak or self._cosine() > 0.99
        return is_due and count >= self._next_attempt

    def _solve(self) -> None:
        """Move the state to the fixed point if one is found, and set `remaining`."""
        evolution = self.evolution
        search = FixedPointSearch(
            self.equations, self.tol, self._model.fastest_rate, self._model.damping.min(),
            evolution.after_step, evolution.before_work, self._plausible_rate,
        )  # fmt: skip
        self.remaining = search.run(evolution.t, evolution.ansatz.flat(), self._window)
        self._next_attempt = len(self._changes) + _PATIENCE // 2
        if not self.converged:
            return
        if not search.is_conclusive:
            self._count_hidden(search.settle())
        evolution.follow(search.path)

    @cached_property
    def _plausible_rate(self) -> float:
        return slowest_plausible_rate(self._model)
