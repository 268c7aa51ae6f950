"""A state moving under a model: what the drivers and `solve` share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from netket.experimental.dynamics import AbstractSolver

from ..ansatz.interface import Equations, Fit
from .monitor import Monitor
from .steppers import DEFAULT_TOLERANCE, AdaptiveStepper, NetKetStepper, Stepper, adaptive_stepper

RESIDUAL_EVERY = 12
_LOOKS_AT_A_DRIVE = 50


@dataclass(frozen=True)
class Stepping:
    """`TDVP`'s arguments of the same names."""

    step_tol: float = DEFAULT_TOLERANCE
    ode_solver: AbstractSolver | None = None
    residual_every: float = RESIDUAL_EVERY


REHEARSAL = Stepping(1e-3, None, np.inf)


class Evolution:
    """Moves an ansatz in time. The integrator may be ahead of it by part of a step.

    Attributes:
        ansatz: The state at the time `t`.
        fit: The fit when it was last looked at.
        after_step: Is called after each step.
    """

    def __init__(self, equations: Equations, t: float, stepping: Stepping, monitor: Monitor):
        self.t, self.stepping, self.monitor = t, stepping, monitor
        self.step_tol, self._max_step = stepping.step_tol, np.inf
        self.after_step: Callable[[], None] = lambda: None
        self.fit = Fit(np.nan, np.nan, np.nan)
        self._first_step, self._unchecked = 2e-3 / equations.model.pace, 0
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
            self._stepper.tolerance = step_tol

    def look_ahead(self, end: float) -> None:
        """Prepare for a driven model's changes between now and `end`."""
        if not self.equations.model.is_constant and end > self.t:
            self._max_step = (end - self.t) / _LOOKS_AT_A_DRIVE
            self.restart()

    def step(self, stop: float, end: float) -> None:
        """Move the state by one step of the integrator, or less if `stop` comes first.

        Args:
            stop: The next time at which the state is wanted.
            end: A time that the integrator must not pass.
        """
        stepper = self._stepper = self._stepper or self._new_stepper()
        if stepper.t <= self.t:
            # A driven model is looked at on each stop, so that no pulse there can be missed.
            may_pass = stepper.interpolates and self.equations.model.is_constant
            stepper.advance(end if may_pass else stop)
            self.equations.passed(stepper.t, stepper.y)
            self._unchecked += 1
        self.t = min(float(stepper.t), stop)
        self.ansatz = self.ansatz.with_flat(stepper.at(self.t))
        if self._unchecked >= max(self.stepping.residual_every, 1) and self.t < stop:
            self.diagnose()
        self.after_step()

    def advance_to(self, stop: float, end: float) -> None:
        while self.t < stop:
            self.step(stop, end)

    def diagnose(self, new_fit: bool = False) -> dict[str, float]:
        """Check the state now, and return the entries for a log.

        The residual costs as much as a step, so it is renewed only when due or asked for.
        """
        if new_fit or self._unchecked >= self.stepping.residual_every:
            self.fit, self._unchecked = self.equations.fit(self.t, self.ansatz.flat()), 0
            self.monitor.record(self.t, self.fit)
        return {"residual": self.fit.residual, **self.monitor.diagnose(self.t, self.ansatz)}

    def _new_stepper(self) -> Stepper:
        equations, solver = self.equations, self.stepping.ode_solver
        start = (equations, self.t, self.ansatz.flat())
        equations.passed(*start[1:])
        if solver is not None:
            is_rough = equations.rough_start and self.ansatz is equations.start
            return NetKetStepper(*start, solver, self.t + is_rough * 2 / equations.model.pace)
        return adaptive_stepper(*start, self._first_step, self.step_tol, self._max_step)
