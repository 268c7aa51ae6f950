"""A state moving under a model: what the drivers and `solve` share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from netket.experimental.dynamics import AbstractSolver

from ..ansatz.interface import Equations, Fit
from .monitor import Monitor
from .netket_stepper import ErrorNorm, NetKetStepper
from .steppers import DEFAULT_TOLERANCE, Accuracy, AdaptiveStepper, ExponentialStepper, Stepper

RESIDUAL_EVERY = 12
_LOOKS_AT_A_DRIVE, _LOOKS_AT_A_PERIOD = 50, 4


@dataclass(frozen=True)
class Stepping:
    """`TDVP`'s arguments of the same names, and what the steps' errors may add up to."""

    step_tol: float = DEFAULT_TOLERANCE
    ode_solver: AbstractSolver | None = None
    residual_every: float = RESIDUAL_EVERY
    total_error: float = np.inf
    error_norm: ErrorNorm = None


REHEARSAL = Stepping(1e-3, None, np.inf)


class Evolution:
    """Moves an ansatz in time. The integrator may be ahead of it by part of a step.

    Attributes:
        ansatz: The state at the time `t`.
        fit: The fit when it was last looked at.
        step_error: The steps' errors, summed and forgotten at the sites' slowest damping.
        after_step: Is called after each step.
    """

    def __init__(self, equations: Equations, t: float, stepping: Stepping, monitor: Monitor):
        self.t, self.stepping, self.monitor = t, stepping, monitor
        self.step_tol, self.step_error, self.n_steps = stepping.step_tol, 0.0, 0
        self.after_step: Callable[[], None] = lambda: None
        self.fit = Fit(np.nan, np.nan, np.nan)
        self._first_step, self._unchecked = 2e-3 / equations.model.pace, 0
        self._max_step, self._horizon, self._landmarks = np.inf, np.inf, np.array([np.inf])
        self.bind(equations)

    @property
    def dt(self) -> float:
        """The size of the integrator's next step."""
        if self._stepper is not None:
            return self._stepper.dt
        solver = self.stepping.ode_solver
        return self._first_step if solver is None else float(solver.dt)

    def bind(self, equations: Equations) -> None:
        """Go on from the start of other equations."""
        self.equations, self.ansatz = equations, equations.start
        self._stepper: Stepper | None = None
        self._fading = float(equations.model.damping.min())
        self.monitor.bind(equations)

    def restart(self) -> None:
        """Forget the integrator's look ahead, after the time or the settings have changed."""
        self._first_step, self._stepper = min(self.dt, 0.1 / self.equations.model.pace), None

    def adjust(self, step_tol: float, damping: float) -> None:
        """Set the default solver's tolerance, and a factor on the shift."""
        self.step_tol = step_tol
        if damping != self.equations.damping:
            self.equations.set_damping(damping)
            self._first_step, self._stepper = self.dt, None
        elif isinstance(self._stepper, AdaptiveStepper):
            self._stepper.set_tolerance(step_tol)

    def next_period(self, period: float) -> float:
        """Prepare for one more, from a whole number of them. Returns its end."""
        model, count = self.equations.model, round(self.t / period)
        looks = _LOOKS_AT_A_DRIVE if model.function else _LOOKS_AT_A_PERIOD
        self._max_step = min(period / looks, model.max_step)
        self._landmarks = np.append(count * period + model.landmarks(0, period), np.inf)
        return (count + 1) * period

    def look_ahead(self, end: float) -> None:
        """Prepare for a run up to `end`, and for a driven model's changes on the way."""
        model = self.equations.model
        if end > self.t:
            self._horizon, self._max_step = end, model.max_step
            if not model.is_constant:
                self._max_step = min((end - self.t) / _LOOKS_AT_A_DRIVE, model.max_step)
                self._landmarks = np.append(model.landmarks(self.t, end), np.inf)
            if self.stepping.ode_solver is None or not model.is_constant:
                self.restart()

    def step(self, stop: float, end: float) -> None:
        """Move the state by one step of the integrator, or less if `stop` comes first.

        Args:
            stop: The next time at which the state is wanted.
            end: A time that the integrator must not pass.
        """
        stepper = self._stepper = self._stepper or self._new_stepper()
        if stepper.t <= self.t:
            before = stepper.t
            stepper.advance(self._limit(stepper, stop, end))
            self.step_error *= np.exp(-self._fading * (stepper.t - before))
            self.step_error += stepper.last_error
            self.equations.passed(stepper.t, stepper.y)
            self._unchecked, self.n_steps = self._unchecked + 1, self.n_steps + 1
        self.t = min(float(stepper.t), stop)
        self.ansatz = self.ansatz.with_flat(stepper.at(self.t))
        if self._unchecked >= max(self.stepping.residual_every, 1) and self.t < stop:
            self.diagnose()
        self.after_step()

    def advance_to(self, stop: float, end: float) -> None:
        while self.t < stop:
            self.step(stop, end)

    def follow(self, path: Sequence[tuple[float, np.ndarray]]) -> None:
        """Take over the steps that were made elsewhere."""
        for t, flat in path:
            self.equations.passed(t, flat)
        self.t, self.ansatz = t, self.ansatz.with_flat(flat)
        self.restart()

    def diagnose(self, new_fit: bool = False) -> dict[str, float]:
        """Check the state now, and return the entries for a log.

        The residual costs as much as a step, so it is renewed only when due or asked for.
        """
        if new_fit or self._unchecked >= self.stepping.residual_every:
            self.fit, self._unchecked = self.equations.fit(self.t, self.ansatz.flat()), 0
            self.monitor.record(self.t, self.fit)
        return {"residual": self.fit.residual, **self.monitor.diagnose(self.t, self.ansatz)}

    def change(self) -> float:
        """`Fit.change`, now."""
        return self.equations.change(self.t, self.ansatz.flat())

    def _limit(self, stepper: Stepper, stop: float, end: float) -> float:
        """A driven model is looked at on each stop and peak, so that no pulse there is missed."""
        model = self.equations.model
        if self.equations.takes_exponentials:
            return stop
        limit = end if stepper.interpolates and model.is_constant else stop
        if stepper.interpolates:
            soon = stepper.t + 1e-6 * min(stepper.dt, self._max_step)
            limit = min(limit, self._landmarks[np.searchsorted(self._landmarks, soon, "right")])
        longest = self._max_step if stepper.interpolates else model.max_step
        return (
            limit
            if limit - stepper.t <= longest * (1 + 1e-9)
            else stepper.t + min(longest, (limit - stepper.t) / 2)
        )

    def _new_stepper(self) -> Stepper:
        equations, stepping = self.equations, self.stepping
        start = (equations, self.t, self.ansatz.flat())
        equations.passed(*start[1:])
        if stepping.ode_solver is not None:
            is_rough = equations.rough_start and self.ansatz is equations.start
            careful_until = self.t + is_rough * 2 / equations.model.pace
            return NetKetStepper(*start, stepping.ode_solver, stepping.error_norm, careful_until)
        if equations.takes_exponentials:
            return ExponentialStepper(*start)
        fading = self._fading + 1 / (self._horizon - self.t if self._horizon > self.t else np.inf)
        accuracy = Accuracy(self.step_tol, stepping.total_error, fading, self._horizon)
        return AdaptiveStepper(*start, self._first_step, accuracy)
