"""The steady-state driver."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from os import PathLike, fspath

import netket as nk
from netket.utils import struct
from netket.utils.iterators import to_iterable

from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.dynamics.evolution import Evolution, Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.dynamics.relaxation import MAX_WINDOWS, Relaxation
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import TrialRun
from netket_vmcs.operators import checks
from netket_vmcs.operators.absorbing import farthest_state
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.types import BackendName, Generator, MetricName, NamedOperators
from netket_vmcs.state.core import drivable
from netket_vmcs.state.vmcs_state import VMCSState

from .base import TRIAL_STEPPING, Callbacks, EvolutionDriver, Logger, Loggers
from .callbacks import Progress


class SteadyState(EvolutionDriver):
    """Finds the state with Lρ = 0 that `variational_state` relaxes to.

    It is used like `netket.SteadyState`. An iteration evolves for about one dissipation time.
    To start warm, pass the state that was found for a neighbouring parameter value.

    Args:
        lindbladian: A `LocalLiouvillian` or a `Lindbladian`.
        optimizer: Has no effect, nor has `preconditioner`. In NetKet's driver they choose the
            way to the steady state, and they are accepted so that a call can stay as it is.
        variational_state: The state, which is changed in place.
        tol: Stop when observables are expected to change by less than this. The error of the
            ansatz comes on top; `steadystate` estimates it.
        metric: Overrides the state's `metric`.
        diag_shift: As for `TDVP`.
        backend: Overrides the state's `backend`.

    Examples:
        >>> state = vmcs.VMCSState(hilbert, 8, symmetries=graph.translation_group())
        >>> driver = vmcs.SteadyState(lind, variational_state=state)
        >>> _ = driver.run()
        >>> print(driver.converged, state.magnetization()[0].round(2))
        True [ 0.23  0.37 -0.25]
    """

    _tol: float = struct.field(pytree_node=False, serialize=False)
    _relaxation: Relaxation = struct.field(pytree_node=False, serialize=False)
    _iteration: int = struct.field(pytree_node=False, serialize=False, default=0)
    _log_every: int = struct.field(pytree_node=False, serialize=False, default=1)
    _last: int = struct.field(pytree_node=False, serialize=False, default=0)

    def __init__(
        self,
        lindbladian: Generator,
        optimizer: object = None,
        *,
        variational_state: VMCSState,
        preconditioner: object = None,
        tol: float = 5e-4,
        metric: MetricName | None = None,
        diag_shift: float | None = None,
        backend: BackendName | None = None,
    ) -> None:
        model = as_model(lindbladian)
        tol = checks.positive_number(tol, "tol")
        model.require_constant()
        options = (metric, diag_shift, backend)
        super().__init__(model, variational_state, 0.0, Stepping(), Monitor(warn=False), *options)
        self._tol = tol
        self._observables = Observables([], self._evolution.ansatz.group)
        self._relaxation = _relaxation(self._evolution, tol, self._observables)

    @property
    def converged(self) -> bool:
        """Whether the observables had stopped changing when the last run ended."""
        return self._relaxation.converged

    @property
    def ldagl(self) -> nk.stats.Stats:
        """‖Lρ‖²/‖ρ‖² in the driver's metric, after the last iteration."""
        return self._loss_stats

    def run(
        self,
        n_iter: int | None = None,
        out: Loggers = (),
        obs: NamedOperators | None = None,
        step_size: int = 1,
        show_progress: bool = True,
        save_params_every: int = 50,
        write_every: int = 50,
        *,
        callback: Callbacks = None,
        timeit: bool = False,
    ) -> Iterable[Logger]:
        """Iterate until the observables have converged, or warn that they have not.

        The log has the entries of `TDVP.run`, indexed by iteration.

        Args:
            n_iter: The most iterations to take, by default 100.
            out: A logger, several, or a path prefix for a `JsonLog`.
            obs: A dictionary of operators to measure. They too must converge.
            step_size: Log after every so many iterations, and after the last.
            show_progress: Show a progress bar.
            save_params_every: For the `JsonLog` of a path prefix, as is `write_every`.
            callback: Functions `(step, log_data, driver) -> bool`, or NetKet callbacks.
            timeit: Print NetKet's timings.

        Returns:
            The loggers.
        """
        n_iter = MAX_WINDOWS if n_iter is None else checks.positive_integer(n_iter, "n_iter")
        self._log_every = checks.positive_integer(step_size, "step_size")
        if isinstance(out, str | PathLike):
            out = nk.logging.JsonLog(fspath(out), "w", save_params_every, write_every)
        self._start(obs)
        self._prepare(TrialRun(self._run_trial, only_the_end=True))
        self._last = self._iteration + n_iter
        self._relaxation = _relaxation(self._evolution, self._tol, self._observables)
        callbacks = list(to_iterable(callback, none_is_empty=True))
        if show_progress:
            callbacks.append(Progress(self._progress, self._iteration - 1, None, desc="Relaxing"))
        loggers = self._loop(n_iter, out, callbacks, timeit)

        self._warn_of_cut_off(self._evolution.monitor.top_level_now)
        if not self.converged:
            warnings.warn(self._relaxation.failure(), AccuracyWarning, stacklevel=2)
        elif reason := self._evolution.monitor.present_trouble:
            warnings.warn(
                f"The ansatz does not hold this steady state: {reason}. "
                f"{self._evolution.equations.remedy}, or let vmcs.steadystate estimate the error.",
                AccuracyWarning,
                stacklevel=2,
            )
        elif self._has_missed_an_absorbing_state():
            warnings.warn(
                "This state may be only long-lived: another steady state exists, a product state "
                "that the lattice can fall into. See what vmcs.steadystate says.",
                AccuracyWarning,
                stacklevel=2,
            )
        return loggers

    def __repr__(self) -> str:
        return f"SteadyState(converged={self.converged}, state={self.state})"

    def _has_missed_an_absorbing_state(self) -> bool:
        evolution = self._evolution
        states = evolution.equations.model.absorbing_states
        means = evolution.ansatz.site_means()
        return evolution.residuals.residual > 0 and farthest_state(states, means) is not None

    def _run_trial(self, equations: Equations) -> None:
        evolution = Evolution(equations, 0.0, TRIAL_STEPPING, Monitor(warn=False))
        unobserved = Observables([], evolution.ansatz.group)
        _relaxation(evolution, 10 * TRIAL_STEPPING.step_tol, unobserved).run(MAX_WINDOWS // 5)

    def _log_index(self) -> int:
        return self._iteration - 1

    def _move(self) -> None:
        # The equations are new if a callback has changed the state.
        if self._relaxation.equations is not self._evolution.equations:
            self._relaxation = _relaxation(self._evolution, self._tol, self._observables)
        relaxation = self._relaxation
        if relaxation.is_dissipative:
            relaxation.iterate()
        self._iteration += 1
        stuck = not relaxation.is_dissipative or self._iteration == self._last
        self._finished = relaxation.converged or stuck
        self._at_output = self._finished or self._log_index() % self._log_every == 0


def _relaxation(evolution: Evolution, tol: float, observables: Observables) -> Relaxation:
    """Return the `Relaxation` by which the method of the evolving state finds steady states."""
    return drivable(evolution.ansatz).relaxation(evolution, tol, observables, registry.slowest_rate)
