"""The time-evolution driver."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from netket.experimental.dynamics import AbstractSolver
from netket.utils import struct
from netket.utils.iterators import to_iterable

from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.dynamics.evolution import RESIDUAL_EVERY, STEP_TOL, Evolution, Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.dynamics.netket_stepper import ErrorNorm
from netket_vmcs.methods.capabilities import TrialRun
from netket_vmcs.operators import checks
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.types import (
    BackendName,
    LiouvillianLike,
    MetricName,
    NamedOperators,
    Times,
)
from netket_vmcs.state.core import drivable
from netket_vmcs.state.vmcs_state import VMCSState

from .base import TRIAL_STEPPING, Callbacks, EvolutionDriver, Logger, Loggers
from .callbacks import Progress

T = TypeVar("T")

_TOTAL_ERROR = 10
"""The errors of the steps of a run add up to at most this many times `step_tol`."""
_SHORTEST_TRIAL = 8
"""A trial run covers at least this many of the fastest time scales."""


class TDVP(EvolutionDriver):
    """Evolves a state by the Dirac-Frenkel principle: ∂t ρ minimises ‖Lρ − ∂t ρ‖.

    It is used like `netket.experimental.TDVP`, and warns once with an `AccuracyWarning` if the
    ansatz stops following the dynamics.

    Args:
        lindbladian: A `LocalLiouvillian` or a `Lindbladian`; a function of time that returns
            one; or, faster, a list such as `[L0, (H1, f), (L2, g)]` for
            L0 − i f(t) [H1, ·] + g(t) L2.
        state: The state, which is changed in place.
        ode_solver: One of `netket.experimental.dynamics`' solvers. The default is adaptive.
        t0: The time of the state.
        metric: Overrides the state's `metric`.
        diag_shift: The Tikhonov shift, relative to the weight of a two-site correlation in T.
        step_tol: The error in a Bloch vector that one step of the default solver may make.
            The steps of a run are also kept from adding up to more than ten times that.
        residual_every: The residual costs as much as a step, so it is renewed after this many
            steps and at both ends of a run; log entries in between repeat it. With 0 it is
            renewed for every entry. `LdagL` is renewed with it, and whenever a callback sees it.
        propagation_type: Only "real".
        error_norm: For an adaptive `ode_solver`, as in NetKet. "qgt" measures on the state.
        qgt: Gets a warning, as does `linear_solver`, since the package has its own. They and
            `linear_solver_restart` are accepted so that a call to NetKet's driver can stay.
        backend: Overrides the state's `backend`.
        max_step: The longest time step. See `solve`.
        operator: NetKet's name for `lindbladian`, as `variational_state` is for `state`.

    Examples:
        >>> state = vmcs.VMCSState(hilbert, 8, [1, 0, 0], graph.translation_group())
        >>> log, obs = nk.logging.RuntimeLog(), {"z": sigmaz(hilbert, 0)}
        >>> _ = vmcs.TDVP(lind, state).run(T=2.0, out=log, obs=obs, tstops=times)
        >>> print(log.data["z"]["Mean"].real.round(2))
        [ 0.   -0.38 -0.52 -0.48 -0.37]
    """

    _stops: list[float] | None = struct.field(pytree_node=False, serialize=False, default=None)
    _t0: float = struct.field(pytree_node=False, serialize=False, default=0.0)
    _end: float = struct.field(pytree_node=False, serialize=False, default=0.0)
    _iteration: int = struct.field(pytree_node=False, serialize=False, default=0)

    def __init__(
        self,
        lindbladian: LiouvillianLike | None = None,
        state: VMCSState | None = None,
        ode_solver: AbstractSolver | None = None,
        *,
        t0: float = 0.0,
        metric: MetricName | None = None,
        diag_shift: float | None = None,
        step_tol: float = STEP_TOL,
        residual_every: int = RESIDUAL_EVERY,
        propagation_type: str = "real",
        error_norm: ErrorNorm = None,
        qgt: object = None,
        linear_solver: object = None,
        linear_solver_restart: bool = False,
        backend: BackendName | None = None,
        max_step: float | None = None,
        operator: LiouvillianLike | None = None,
        variational_state: VMCSState | None = None,
    ) -> None:
        lindbladian = _one_of(lindbladian=lindbladian, operator=operator)
        state = _one_of(state=state, variational_state=variational_state)
        if propagation_type != "real":
            raise ValueError("A Liouvillian evolves in real time only. See vmcs.SteadyState.")
        if not isinstance(ode_solver, AbstractSolver | None):
            raise TypeError(
                f"`ode_solver` must be None or a solver such as nkx.dynamics.RK45(dt=0.01, "
                f"adaptive=True), got {ode_solver!r}."
            )
        t0 = checks.finite_number(t0, "t0")
        every = residual_every and checks.positive_integer(residual_every, "residual_every")
        step_tol = checks.positive_number(step_tol, "step_tol")
        stepping = Stepping(step_tol, _TOTAL_ERROR * step_tol, every, ode_solver, error_norm)
        model = as_model(lindbladian, t0).with_max_step(max_step)
        super().__init__(model, state, t0, stepping, Monitor(), metric, diag_shift, backend)
        self._t0 = t0
        if qgt is not None or linear_solver is not None:
            warnings.warn(
                "`qgt` and `linear_solver` have no effect. See `diag_shift`.", stacklevel=3
            )
        if ode_solver is not None and step_tol != STEP_TOL:
            warnings.warn(
                "`step_tol` has no effect with an `ode_solver`. Set its own tolerances.",
                stacklevel=3,
            )
        if ode_solver is None and error_norm is not None:
            warnings.warn(
                "`error_norm` has no effect without an `ode_solver`. See `step_tol`.", stacklevel=3
            )

    @property
    def t0(self) -> float:
        """The time at which the driver was made."""
        return self._t0

    @property
    def step_value(self) -> float:
        """The time, by which logs are indexed."""
        return self.t

    @property
    def ode_solver(self) -> AbstractSolver | None:
        """The NetKet solver in use, or None for the default."""
        return self._evolution.stepping.ode_solver

    def ode(self) -> dict[str, np.ndarray]:
        """The rate of change of the state's parameters."""
        self._follow_state()
        state = self._evolution.ansatz
        equations = self._evolution.equations
        if self.state.core.stands_in:
            shown = self.state.core.shown
            equations = drivable(shown).equations(shown, equations.model, self._options)
            state = equations.start
        return state.rates(equations.velocity(self.t, state.flat()))

    def run(
        self,
        T: float,
        out: Loggers = (),
        obs: NamedOperators | None = None,
        *,
        tstops: Times | None = None,
        show_progress: bool = True,
        callback: Callbacks = None,
        timeit: bool = False,
    ) -> Iterable[Logger]:
        """Evolve for the time `T`, from where the last run ended.

        Beside the observables, the log gets `residual` (‖Lρ − ∂t ρ‖/‖ρ‖), `LdagL`
        (‖Lρ‖²/‖ρ‖²), `drift`, `weight_sum` (Σ|c|), `max_bloch_norm`, `min_eigenvalue_one_site`
        and `min_eigenvalue_two_sites`.

        Args:
            T: The duration.
            out: A logger, several, or a path prefix for a `JsonLog`.
            obs: A dictionary of operators to measure.
            tstops: The increasing times at which to log. By default, after every step.
            show_progress: Show a progress bar.
            callback: Functions `(t, log_data, driver) -> bool` that are called when logging,
                and NetKet callbacks, which are called at every step.
            timeit: Print NetKet's timings.

        Returns:
            The loggers.

        Raises:
            NonFiniteError: The state and the logs then hold the last good step.
        """
        start = float(self.t)
        duration = checks.finite_number(T, "T")
        if duration < 0:
            raise ValueError(f"`T` is a duration, and must not be negative: got {T}.")
        self._end = start + duration
        self._stops = _read_stops(tstops, start, self._end)
        self._start(obs)
        model = self._evolution.equations.model
        if model.function is not None and duration:
            self._bind(model.sampled_at(self._stops or np.linspace(start, self._end)))
        self._prepare(TrialRun(self._run_trial, only_the_end=False))
        self._evolution.look_ahead(self._end)
        self._iteration = 0
        callbacks = list(to_iterable(callback, none_is_empty=True))
        if show_progress:
            style = "{l_bar}{bar}| t = {n:.3g}/{total:.3g} [{elapsed}{postfix}]"
            callbacks.append(
                Progress(self._progress, start, duration, bar_format=style if duration else None)
            )
        loggers = self._loop(sys.maxsize // 2, out, callbacks, timeit)
        self._warn_of_cut_off(self._evolution.monitor.top_level)
        return loggers

    def __repr__(self) -> str:
        return f"TDVP(t={self.t:g}, state={self.state})"

    def _run_trial(self, equations: Equations) -> None:
        model = equations.model
        evolution = Evolution(equations, self.t, TRIAL_STEPPING, Monitor(warn=False))
        # A short run is often the first of many. A drive need not be defined beyond its end.
        end = max(self._end, self.t + model.is_constant * _SHORTEST_TRIAL / model.fastest_rate)
        evolution.look_ahead(end)
        for stop in [*(self._stops or []), end]:
            evolution.advance_to(stop, end)

    def _log_index(self) -> float:
        return float(self.t)

    def _move(self) -> None:
        evolution = self._evolution
        stops = self._stops
        self._iteration += 1
        if self._iteration > 1:  # The first iteration of a run only logs the initial state.
            evolution.step(stops[0] if stops else self._end, self._end)
        self.state.time = evolution.t
        self._at_output = stops is None or (bool(stops) and stops[0] == evolution.t)
        if self._at_output and stops:
            stops.pop(0)
        self._finished = evolution.t >= self._end
        if not self._at_output and self._needs_new_residuals():
            evolution.diagnose(new_residuals=True)

    def _needs_new_residuals(self) -> bool:
        return self._iteration == 1 or self._finished


def _one_of(**synonyms: T | None) -> T:
    given = [value for value in synonyms.values() if value is not None]
    if len(given) != 1:
        raise TypeError("TDVP needs `{}`, or the same as `{}`, but not both.".format(*synonyms))
    return given[0]


def _read_stops(tstops: Times | None, start: float, end: float) -> list[float] | None:
    if tstops is None or np.size(tstops) == 0:
        return None
    stops = checks.increasing_times(tstops, "tstops")
    rounding = 1e-12 * max(abs(start), abs(end))
    if stops[0] < start - rounding or stops[-1] > end + rounding:
        raise ValueError(
            f"`tstops` runs from {stops[0]:g} to {stops[-1]:g}, and this run from {start:g} to "
            f"{end:g}. Change `T`, or drop the times outside the run."
        )
    return np.unique(np.clip(stops, start, end)).tolist()
