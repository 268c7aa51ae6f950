"""A state moving under a model: what the drivers and `solve` share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..operators import checks
from ..operators.groups import generators, require_invariant
from ..operators.liouvillian import site_rates
from ..operators.models import Model
from ..state import defaults
from ..state.components import Components
from ..state.memory import require_memory
from ..state.metric import MetricName, check_metric, site_weights
from ..state.vmcs_state import VMCSState
from .equations import Equations, Fit, equations_for
from .monitor import Monitor
from .steppers import DEFAULT_TOLERANCE, AdaptiveStepper, NetKetStepper, Stepper

RESIDUAL_EVERY = 12
_LOOKS_AT_A_DRIVE = 50


class Evolution:
    """Moves a `VMCSState` in time. The integrator may be ahead of the state by part of a step.

    Attributes:
        t: The time of the state.
        dissipation: The rate at which each site decays, (N,).
        pace: The fastest rate in the model.
        fit: The fit when it was last looked at.
    """

    _components: Components

    def __init__(
        self,
        model: Model,
        state: VMCSState,
        t: float = 0.0,
        *,
        ode_solver: Any = None,
        metric: MetricName | None = None,
        diag_shift: float | None = None,
        step_tol: float = DEFAULT_TOLERANCE,
        residual_every: int = RESIDUAL_EVERY,
        weight_factor: float = 1.0,
        warn: bool = True,
    ) -> None:
        checks.require_float64()
        if not isinstance(state, VMCSState):
            raise TypeError(
                f"The state must be a vmcs.VMCSState, got a {type(state).__name__}. "
                "Build one with vmcs.VMCSState(hilbert)."
            )
        checks.require_same_space(model.hilbert, state.hilbert_physical, "Liouvillian")
        self.state, self.t = state, t
        self.ode_solver, self.monitor = ode_solver, Monitor(warn)
        self.step_tol = checks.positive_number(step_tol, "step_tol")
        self._metric = state.metric if metric is None else check_metric(metric)
        self._shift = checks.positive_number(
            defaults.SHIFT if diag_shift is None else diag_shift, "diag_shift"
        )
        self._weight_factor, self._residual_every = weight_factor, residual_every

        self._max_step = np.inf
        self.after_step: Callable[[], None] = lambda: None
        self.fit = Fit(np.nan, np.nan, np.nan)
        self._stepper: Stepper | None = None
        self._bind(model)
        self._first_step, self._unchecked = 2e-3 / self.pace, 0

    @property
    def dt(self) -> float:
        """The size of the integrator's next step."""
        if self._stepper is not None:
            return self._stepper.dt
        return self._first_step if self.ode_solver is None else float(self.ode_solver.dt)

    def restart(self) -> None:
        """Forget the integrator's look ahead, after the time or the settings have changed."""
        self._first_step, self._stepper = min(self.dt, 0.1 / self.pace), None

    def adjust(self, step_tol: float, damping: float) -> None:
        """Set the default solver's tolerance, and a factor on the shift."""
        self.step_tol = step_tol
        if damping != self.equations.damping:
            self.equations.set_damping(damping)
            self._first_step, self._stepper = self.dt, None
        elif isinstance(self._stepper, AdaptiveStepper):
            self._stepper.tolerance = step_tol

    def look_ahead(self, times: Any, end: float) -> None:
        """Prepare for a driven model's changes between now and `end`."""
        if self.model.is_constant or end == self.t:
            return
        if self.model.function is not None:
            self._bind(self.model.sampled_at(times))
        self._max_step = (end - self.t) / _LOOKS_AT_A_DRIVE
        self.restart()

    def velocity(self) -> Components:
        self._follow_state()
        return self._components.with_flat(self.equations.velocity(self.t, self._components.flat()))

    def step(self, stop: float, end: float) -> None:
        """Move the state by one step of the integrator, or less if `stop` comes first.

        Args:
            stop: The next time at which the state is wanted.
            end: A time that the integrator must not pass.
        """
        self._follow_state()
        stepper = self._stepper = self._stepper or self._new_stepper()
        if stepper.t <= self.t:
            # A driven model is looked at on each stop, so that no pulse there can be missed.
            stepper.advance(end if stepper.interpolates and self.model.is_constant else stop)
            self._unchecked += 1
        self.t = min(float(stepper.t), stop)
        self._components = self._components.with_flat(stepper.at(self.t))
        self.state._adopt(self._components)
        if self._unchecked >= max(self._residual_every, 1) and self.t < stop:
            self.diagnose()
        self.after_step()

    def advance_to(self, stop: float, end: float) -> None:
        while self.t < stop:
            self.step(stop, end)

    def diagnose(self, new_fit: bool = False) -> dict[str, float]:
        """Check the state now, and return the entries for a log.

        The residual costs as much as a step, so it is renewed only when due or asked for.
        """
        self._follow_state()
        if new_fit or self._unchecked >= self._residual_every:
            self.fit, self._unchecked = self.equations.fit(self.t, self._components.flat()), 0
            self.monitor.record(self.t, self.fit)
        return {"residual": self.fit.residual, **self.monitor.diagnose(self.t, self._components)}

    def _follow_state(self) -> None:
        """Start afresh if anything else has changed the state."""
        if self.state._components is not self._components:
            self._bind(self.model)

    def _new_stepper(self) -> Stepper:
        start = (self.equations, self.t, self._components.flat())
        if self.ode_solver is not None:
            careful_until = self.t + bool(self.state._n_idle) * 2 / self.pace
            return NetKetStepper(*start, self.ode_solver, careful_until)
        return AdaptiveStepper(*start, self._first_step, self.step_tol, self._max_step)

    def _bind(self, model: Model) -> None:
        """All checks come before the state is touched."""
        state = self.state
        permutations = generators(state._components.layout.group)
        for piece in model.pieces:
            require_invariant(piece, permutations)
        components, n_idle = state._arranged(model, self._metric)
        layout, dim = components.layout, components.dim
        weights, centred = site_weights(self._metric, layout, dim)
        require_memory(layout, components.weights.shape[1], dim, model.supports)

        metric = (weights * self._weight_factor, centred)
        self.equations: Equations = equations_for(
            model, components, metric, self._shift, state._seed
        )
        self.model: Model = model
        rates = np.array([site_rates(piece, layout.n_sites) for piece in model.pieces])
        # A drive can be off, so only what is always there counts as dissipation.
        self.dissipation = rates[:, 2].min(axis=0) if model.function else rates[0, 2]
        self.pace = float(rates.sum(axis=1).max()) or 1.0
        self.monitor.bind(layout, model.supports, float(self.dissipation.mean()))
        self._components = components
        self._stepper = None
        state._adopt(components, n_idle)
