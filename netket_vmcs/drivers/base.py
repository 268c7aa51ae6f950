"""The base class of the drivers, which runs an `Evolution` in NetKet's loop."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from types import SimpleNamespace
from typing import Any, TypeAlias

import jax
import netket as nk
import numpy as np
from netket.callbacks import AbstractCallback
from netket.utils import struct

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.dynamics.evolution import Evolution, Stepping
from netket_vmcs.dynamics.monitor import ENTRIES, Monitor, cut_off_warning
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods.capabilities import FitOptions, TrialRun
from netket_vmcs.operators import checks
from netket_vmcs.operators.checks import check_metric
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.reading.operators import read_operator
from netket_vmcs.operators.types import BackendName, MetricName, NamedOperators
from netket_vmcs.state.core import drivable, warn_if_long
from netket_vmcs.state.vmcs_state import VMCSState, exact_stats

from .callbacks import AtOutputs, Finish, Progress

Logger: TypeAlias = nk.logging.AbstractLog | AbstractCallback
Loggers: TypeAlias = Logger | Iterable[Logger] | str | PathLike[str] | None
"""A logger, several, or a path prefix for a `JsonLog`."""
Callback: TypeAlias = Callable[[Any, dict[str, Any], Any], bool] | AbstractCallback
Callbacks: TypeAlias = Callback | Iterable[Callback] | None

TRIAL_STEPPING = Stepping(1e-3, residual_every=np.inf)
"""The rough time steps of a `TrialRun`."""


class EvolutionDriver(nk.driver.AbstractDynamicsDriver):
    """A driver that first moves the state and then logs it, so that a failure loses no entry.

    Subclasses implement `_move`, which must set `_at_output` and `_finished`.
    """

    _evolution: Evolution = struct.field(pytree_node=False, serialize=False)
    _options: FitOptions = struct.field(pytree_node=False, serialize=False)
    _time: float = struct.field(serialize=True, default=0.0)
    _observables: Observables = struct.field(pytree_node=False, serialize=False, default=None)
    _names: Any = struct.field(pytree_node=False, serialize=False, default=None)
    _diagnostics: dict = struct.field(pytree_node=False, serialize=False, default=None)
    _at_output: bool = struct.field(pytree_node=False, serialize=False, default=True)
    _hooks_read_loss: bool = struct.field(pytree_node=False, serialize=False, default=False)
    _functions_read_loss: bool = struct.field(pytree_node=False, serialize=False, default=False)
    _finished: bool = struct.field(pytree_node=False, serialize=False, default=False)

    def __init__(
        self, model: Model, state: VMCSState, t: float, stepping: Stepping, monitor: Monitor,
        metric: MetricName | None, diag_shift: float | None, backend: BackendName | None,
    ) -> None:  # fmt: skip
        checks.require_float64()
        if not isinstance(state, VMCSState):
            raise TypeError(
                f"The state must be a vmcs.VMCSState, got a {type(state).__name__}. "
                "Build one with vmcs.VMCSState(hilbert)."
            )
        checks.require_same_space(model.hilbert, state.hilbert_physical, "Liouvillian")
        # NetKet would copy the state's parameters, for which it may first have to be converted.
        super().__init__(SimpleNamespace(parameters={}), t0=t, minimized_quantity_name="LdagL")
        self._variational_state = state
        self._time = t
        self._options = FitOptions(
            state.metric if metric is None else check_metric(metric),
            None if diag_shift is None else checks.positive_number(diag_shift, "diag_shift"),
            state.core.backend if backend is None else checks.check_backend(backend),
        )
        state.core, equations = state.core.bound(model, self._options)
        self._evolution = Evolution(equations, t, stepping, monitor)

    @property
    def t(self) -> float:
        """The time of the state."""
        return self._time

    @t.setter
    def t(self, value: float) -> None:
        self._time = float(value)

    @property
    def dt(self) -> float:
        """The size of the next step."""
        return self._evolution.dt

    @property
    def backend(self) -> str | None:
        """Whether "jax" or "numba" evaluates the components. For another ansatz it is None."""
        return self._evolution.equations.backend

    @property
    def n_evaluations(self) -> int:
        """How often the integrator has evaluated the equations of motion."""
        return self._evolution.equations.evaluations

    def compute_loss_and_update(self) -> tuple[nk.stats.Stats, None]:
        """:meta private:"""
        if self._step_attempt == 0:
            self._follow_state()
            try:
                self._move()
            finally:
                self._update_state()
            if self._at_output:
                self._diagnostics = self._evolution.diagnose(self._needs_new_residuals())
        is_read = self._hooks_read_loss or (self._at_output and self._functions_read_loss)
        change = self._evolution.change() if is_read else self._evolution.residuals.change
        return exact_stats(change**2), None

    def update_parameters(self, dp: None) -> None:
        """:meta private:"""

    def _move(self) -> None:
        """Move the state by one iteration."""
        raise NotImplementedError

    def _needs_new_residuals(self) -> bool:
        """Tell whether the next log entry must have a residual that is measured anew."""
        return True

    def _log_index(self) -> float:
        """Return the index of the next log entry."""
        raise NotImplementedError

    def _bind(self, model: Model) -> None:
        """Lay the state out for `model`, and continue with the equations of that model."""
        self.state.core, equations = self.state.core.bound(model, self._options)
        self._evolution.bind(equations)

    def _prepare(self, trial: TrialRun) -> None:
        """Let the method adapt its ansatz to the coming run and to the observables."""
        evolution = self._evolution
        core = self.state.core
        core.able_to_measure(self._observables.longest)
        equations, may_diverge = drivable(evolution.ansatz).prepared(
            evolution.equations, evolution.ansatz, self._observables, trial
        )
        if core.stands_in and (
            may_diverge or self._observables.longest > core.ansatz.measurable_sites
        ):
            self.state.core = core.holding(core.coherent)
            self._bind(equations.model)
        elif equations is not evolution.equations:
            self.state.core = core.holding(equations.start)
            evolution.bind(equations)

    def _follow_state(self) -> None:
        """Restart the integrator if the user or a callback has changed the state or the time."""
        evolution = self._evolution
        if self.state.core.ansatz is not evolution.ansatz:
            self._bind(evolution.equations.model)
        if evolution.t != self.t:
            evolution.t = float(self.t)
            evolution.restart()

    def _update_state(self) -> None:
        if self.state.core.ansatz is not self._evolution.ansatz:
            self.state.core = self.state.core.evolved(
                self._evolution.ansatz, self._evolution.equations.model
            )
        self.t = self._evolution.t

    def _start(self, obs: NamedOperators | None) -> None:
        """Get ready for a run that measures `obs`, in which dictionaries may be nested."""
        if not isinstance(obs, Mapping | None):
            raise TypeError(
                f"`obs` must be a dictionary such as {{'x': sx}}, got {type(obs).__name__}."
            )
        for name in (obs or {}).keys() & {"t", "wallclock", "LdagL", "residual", *ENTRIES}:
            raise ValueError(f"The driver itself logs {name!r}. Give the observable another name.")
        operators = []

        def numbered(named: NamedOperators) -> dict[Any, Any]:
            return {
                k: numbered(o) if isinstance(o, Mapping) else number(o) for k, o in named.items()
            }

        def number(operator: Any) -> int:
            operators.append(read_operator(operator, self.state.hilbert_physical, "observable"))
            return len(operators) - 1

        self._names = numbered(obs or {})
        self._observables = Observables(operators, self.state.core.ansatz.group)
        warn_if_long(self._observables)
        self._follow_state()
        self._finished = False

    def _loop(
        self, n_iter: int, out: Loggers, callbacks: list[Callback], timeit: bool
    ) -> Iterable[Logger]:
        loggers = super().run(n_iter=n_iter, out=out, callback=callbacks, timeit=timeit)
        # NetKet does not count the step in which a callback ends the loop.
        self._step_count += self._finished
        return loggers

    def _log_additional_data(self, log_dict: dict[str, Any]) -> None:
        super()._log_additional_data(log_dict)
        if self._at_output:
            ansatz = self.state.core.able_to_measure(self._observables.longest)
            values = self._observables.numbers(ansatz.measure(self._observables))
            log_dict.update(self._diagnostics)
            log_dict.update(jax.tree.map(lambda row: exact_stats(values[row]), self._names))

    def _default_callbacks(
        self, callbacks: Iterable[Callback], *, loggers: Iterable[Logger], **options: object
    ) -> AbstractCallback:
        """Call loggers and plain functions at output times, and NetKet's callbacks at all steps."""
        hooks = [callback for callback in callbacks if isinstance(callback, AbstractCallback)]
        functions = [f for f in callbacks if not isinstance(f, AbstractCallback)]
        # A callback may act on the loss, which must then be that of this very step.
        self._hooks_read_loss = any(not isinstance(hook, Progress) for hook in hooks)
        self._functions_read_loss = bool(functions)
        inner = super()._default_callbacks(functions, loggers=loggers, **options)
        at_outputs = AtOutputs(inner, self._log_index, lambda: self._at_output)
        hooks += [at_outputs, Finish(lambda: self._finished)]
        return super()._default_callbacks(hooks, loggers=(), **options)

    def _warn_of_cut_off(self, top_level: float) -> None:
        if message := cut_off_warning(top_level):
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    def _progress(self) -> tuple[float, float]:
        return self._log_index(), self._evolution.residuals.residual
