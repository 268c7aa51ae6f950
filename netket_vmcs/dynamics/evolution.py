"""Move a state in time, step by step. The methods and the drivers share this loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from netket.experimental.dynamics import AbstractSolver

from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.numerics.corners import smooth_step
from netket_vmcs.numerics.steppers import Accuracy, AdaptiveStepper, Outlook, Stepper
from netket_vmcs.operators.types import Times

from .monitor import Monitor
from .netket_stepper import ErrorNorm, NetKetStepper

STEP_TOL, RESIDUAL_EVERY = 2e-4, 12
"""The defaults of `TDVP`'s arguments of the same names."""
_STEPS_IN_A_DRIVE, _STEPS_IN_A_PERIOD = 50, 4
"""The fewest steps in a run of a driven model, and in one period of its coefficients."""
_DRIVE_SHARE = 0.1
"""A jump or a kink of a drive may cause this share of the error that a step may make."""


@dataclass(frozen=True)
class Stepping:
    """How a run takes its time steps. All but `total_error` are `TDVP`'s arguments.

    Attributes:
        total_error: The largest allowed sum of the errors of all steps.
    """

    step_tol: float = STEP_TOL
    total_error: float = np.inf
    residual_every: float = RESIDUAL_EVERY
    ode_solver: AbstractSolver | None = None
    error_norm: ErrorNorm = None


class Evolution:
    """Moves an ansatz in time. The integrator may be ahead of it by part of a step.

    Attributes:
        ansatz: The state at the time `t`.
        residuals: The residuals that were last measured.
        step_error: The sum of the steps' errors, each decaying at the sites' slowest damping.
        after_step: Is called after each step, and may raise to end the run.
        before_work: Is called with the work of an uninterruptible computation, and may raise.
    """

    def __init__(self, equations: Equations, t: float, stepping: Stepping, monitor: Monitor):
        self.t = t
        self.stepping, self.step_tol = stepping, stepping.step_tol
        self.monitor = monitor
        self.step_error = 0.0
        self.n_steps = self._unchecked = 0
        self.after_step: Callable[[], None] = lambda: None
        self.before_work: Callable[[float], None] = lambda work: None
        self.residuals = Residuals(np.nan, np.nan, np.nan)
        self._first_step = 2e-3 / equations.model.fastest_rate
        self._max_step = self._horizon = np.inf
        self._peak_times = np.array([np.inf])
        self.bind(equations)

    @property
    def dt(self) -> float:
        """The size of the integrator's next step."""
        if self._stepper is not None:
            return self._stepper.dt
        solver = self.stepping.ode_solver
        return self._first_step if solver is None else float(solver.dt)

    def bind(self, equations: Equations) -> None:
        """Continue from the start of other equations."""
        self.equations, self.ansatz = equations, equations.start
        self._stepper: Stepper | None = None
        self._damping = float(equations.model.damping.min())
        self.monitor.bind(equations)

    def restart(self, dt: float | None = None) -> None:
        """Discard any step beyond `t`, and go on with a step of `dt` or else a short one."""
        self._first_step = dt or min(self.dt, 0.1 / self.equations.model.fastest_rate)
        self._stepper = None

    def set_step_tol(self, step_tol: float) -> None:
        """Change the default integrator's tolerance for the steps to come."""
        self.step_tol = step_tol
        if isinstance(self._stepper, AdaptiveStepper):
            self._stepper.set_tolerance(step_tol)

    def next_period(self, period: float) -> float:
        """Prepare for one more period, after a whole number of them, and return its end."""
        model = self.equations.model
        count = round(self.t / period)
        count_of_steps = _STEPS_IN_A_DRIVE if model.function else _STEPS_IN_A_PERIOD
        self._max_step = min(period / count_of_steps, model.max_step)
        self._peak_times = np.append(count * period + model.peak_times(0, period), np.inf)
        return (count + 1) * period

    def look_ahead(self, end: float, passed: Times = ()) -> None:
        """Prepare for a run up to `end`, and for a driven model's changes on the way.

        Args:
            passed: Output times at which the steps will not stop. The drive is scanned there too.
        """
        model = self.equations.model
        if end > self.t:
            self._horizon = end
            self._max_step = model.max_step
            if not model.is_constant:
                self._max_step = min((end - self.t) / _STEPS_IN_A_DRIVE, model.max_step)
                self._peak_times = np.append(model.peak_times(self.t, end, passed), np.inf)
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
            outlook = self._outlook(stepper, stop, end)
            limit, by_drive = float(outlook.limit_from(before)), 0.0
            if isinstance(stepper, AdaptiveStepper):
                stepper.outlook = outlook
                if self.equations.model.coefficients and not stepper.fits_drive:
                    limit, by_drive = self._within_smooth_drive(stepper, limit)
            stepper.advance(limit)
            self.step_error *= np.exp(-self._damping * (stepper.t - before))
            self.step_error += stepper.last_error + by_drive
            self.equations.accept(stepper.t, stepper.y)
            self._unchecked += 1
            self.n_steps += 1
        self.t = min(float(stepper.t), stop)
        self.ansatz = self.ansatz.with_flat(stepper.at(self.t))
        if self._unchecked >= max(self.stepping.residual_every, 1) and self.t < stop:
            self.diagnose()
        self.after_step()

    def advance_to(self, stop: float, end: float) -> None:
        """Take steps until the state is at the time `stop`. See `step`."""
        while self.t < stop:
            self.step(stop, end)

    def pass_through(self, times: np.ndarray, end: float) -> np.ndarray:
        """Advance through `times`, all after `t`, and return the parameters (T, P) at each."""
        found, done = [], 0
        while done < len(times):
            self.step(times[-1], end)
            assert self._stepper is not None
            if (reached := int(np.searchsorted(times, self.t, "right"))) > done:
                found.append(self._stepper.along(times[done:reached]))
                done = reached
        return np.concatenate(found)

    def follow(self, path: Sequence[tuple[float, np.ndarray]]) -> None:
        """Take over steps that were made elsewhere, each a time and the flat parameters then."""
        for t, flat in path:
            self.equations.accept(t, flat)
        self.t, self.ansatz = t, self.ansatz.with_flat(flat)
        self.restart()

    def diagnose(self, new_residuals: bool = False) -> dict[str, float]:
        """Check the state now, and return the entries for a log.

        The residual costs as much as a step, so it is renewed only when due or asked for.
        """
        if new_residuals or self._unchecked >= self.stepping.residual_every:
            self.residuals = self.equations.residuals(self.t, self.ansatz.flat())
            self._unchecked = 0
            self.monitor.record(self.t, self.residuals)
        return {"residual": self.residuals.residual, **self.monitor.diagnose(self.t, self.ansatz)}

    def change(self) -> float:
        """Return ‖Lρ‖/‖ρ‖ of the present state."""
        return self.equations.change(self.t, self.ansatz.flat())

    def _outlook(self, stepper: Stepper, stop: float, end: float) -> Outlook:
        """Return what limits the next steps. They pass no stop or peak of a driven model."""
        model = self.equations.model
        limit = end if stepper.interpolates and model.is_constant else stop
        if stepper.interpolates:
            soon = stepper.t + 1e-6 * min(stepper.dt, self._max_step)
            limit = min(limit, self._peak_times[np.searchsorted(self._peak_times, soon, "right")])
        return Outlook(limit, self._max_step if stepper.interpolates else model.max_step, stop)

    def _within_smooth_drive(self, stepper: AdaptiveStepper, limit: float) -> tuple[float, float]:
        """Return a limit that ends the next step at any jump or kink, and the drive's error."""
        model, accuracy = self.equations.model, stepper.accuracy
        most = _DRIVE_SHARE * min(accuracy.each, self.equations.max_step_error)

        def allowed(step: float) -> float:
            return min(most, accuracy.share_of(step) / 2)

        rates = model.piece_rates[: 1 + len(model.coefficients)]
        end = min(max(stepper.t + stepper.dt, np.nextafter(stepper.t, limit)), limit)
        smooth, error = smooth_step(model.factors, rates, stepper.t, end, allowed)
        return smooth if smooth < end else limit, error

    def _new_stepper(self) -> Stepper:
        equations, stepping = self.equations, self.stepping
        t, flat = self.t, self.ansatz.flat()
        equations.accept(t, flat)
        if stepping.ode_solver is not None:
            careful_until = t + equations.transient * (self.ansatz is equations.start)
            solver, norm = stepping.ode_solver, stepping.error_norm
            return NetKetStepper(equations, t, flat, solver, norm, careful_until)
        decay_rate = self._damping + 1 / (self._horizon - t if self._horizon > t else np.inf)
        accuracy = Accuracy(self.step_tol, stepping.total_error, decay_rate, self._horizon)
        return equations.stepper(t, flat, self._first_step, accuracy)
