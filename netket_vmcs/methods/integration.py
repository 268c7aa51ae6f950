"""Integrate one set of equations through a task, within a budget and with a progress bar."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import TypeAlias

import jax
import numpy as np
from tqdm.auto import tqdm

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import Incomplete
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.dynamics.evolution import Evolution, Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.dynamics.relaxation import Relaxation, SlowestRate
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.numerics.budget import Budget, OutOfBudget

from .interface import Task

_LEAST_SECONDS = 1.0
"""No run is cut short by a forecast before this time."""
_MOST_STOPS, _MOST_NUMBERS = 200, 2_000_000
"""A run stops for a diagnosis at up to `_MOST_STOPS` output times. Those between two stops are
measured together, if their states have no more than `_MOST_NUMBERS` parameters in all."""
_RUNAWAY, _CHECK_EVERY = 4.0, 8
"""A search for a steady state has diverged once a mean is this many times its bound d − 1. That is
checked after every `_CHECK_EVERY` steps."""
_WORK_PER_TERM_READ = 1e-3
"""A model that is a function of time takes this work for each term, at each evaluation."""

Relaxer: TypeAlias = Callable[[Evolution, float, Observables, SlowestRate], Relaxation]
"""Makes a `Relaxation`, as that class itself does."""


@dataclass(frozen=True)
class Run:
    """One integration, with M observables at the T times that it reached.

    Attributes:
        values: The expectation values, (M, T).
        drift: The `Monitor.drift`, (T,).
        lowest_eigenvalue: That of the state of any two coupled sites, (T,).
        step_error: The error in a Bloch vector that the time steps have left, (T,).
        distance: How far a Bloch vector is from the steady state or the cycle. It is 0 in dynamics.
        top_level: The largest probability of a boson's highest level.
        states: The state at the last time, or at each if the task keeps them.
        failure: Why the state did not settle, if it did not.
        is_cut: Whether the budget ended the run.
    """

    values: np.ndarray
    drift: np.ndarray
    lowest_eigenvalue: np.ndarray
    step_error: np.ndarray
    distance: float
    top_level: float
    states: list[Ansatz]
    failure: str | None
    is_cut: bool


class Integration:
    """One run in progress. It measures at the output times, and watches the budget at each step."""

    def __init__(
        self, task: Task, budget: Budget, equations: Equations, stepping: Stepping
    ) -> None:
        is_dynamics = task.is_dynamics
        self._task = task
        self._budget = budget
        self._charged = 0.0
        self._t0 = float(task.times[0]) if task.times is not None and is_dynamics else 0.0
        self._is_dynamics = is_dynamics
        self._distance = 0.0 if is_dynamics else np.inf
        self._evolution = Evolution(equations, self._t0, stepping, Monitor(warn=False))
        self._rows: list[tuple[float, float, float, float]] = []
        self._values: list[np.ndarray] = []
        self._states: list[Ansatz] = []
        self._failure: str | None = None
        self._signs = (0.0, 0.0)
        self._is_incomplete = isinstance(equations.start, Incomplete)
        self._first_step: tuple[float, float] | None = None
        self._next_diagnosis = 0
        self._next_check = _CHECK_EVERY

    def run(self, times: np.ndarray | None, relaxer: Relaxer, seconds: float) -> Run:
        """Go through `times`, but stop early if that would take well over `seconds`."""
        evolution = self._evolution
        is_cut = False
        began = time.monotonic()
        length = float(np.ptp(times)) if times is not None and self._is_dynamics else 0.0
        with tqdm(
            total=length or None,
            desc=f"{evolution.ansatz.name}, {evolution.ansatz.flat().size} parameters",
            bar_format="{l_bar}{bar}| [{elapsed}]" if length else "{desc} [{elapsed}]",
            disable=not self._budget.show_progress or jax.process_index() != 0,
        ) as bar:

            def after_step() -> None:
                bar.n = evolution.t - self._t0
                bar.update(0)
                self._charge()
                self._budget.check()
                if not self._is_dynamics and evolution.n_steps >= self._next_check:
                    self._check_runaway()
                if length:
                    self._check_forecast(bar.n / length, time.monotonic() - began, seconds)

            evolution.after_step, evolution.before_work = after_step, self._budget.check_overtime
            try:
                self._follow(times, relaxer)
            except OutOfBudget:
                is_cut = True
            finally:
                evolution.after_step = lambda: None  # A cycle of references would hold the memory.
        if not self._rows:
            self._measure(0.0)
        self._charge()
        counts = [values.shape[1] for values in self._values]
        drift, lowest, steps, top = np.repeat(self._rows, counts, axis=0).T
        found = (self._distance, float(top.max()), self._states, self._failure, is_cut)
        return Run(np.hstack(self._values), drift, lowest, steps, *found)

    def _follow(self, times: np.ndarray | None, relaxer: Relaxer) -> None:
        task, evolution = self._task, self._evolution
        if not self._is_dynamics:
            tol = task.tol / (3 if task.period else 2)
            relaxation = relaxer(evolution, tol, task.observables, task.slowest_rate)
            relaxation.run()
            self._distance = relaxation.remaining
            self._failure = None if relaxation.converged else relaxation.failure()
        if times is None:
            self._measure(0.0)
            return
        times = times + (evolution.t if task.period else 0)
        one_step = min(evolution.stepping.step_tol, evolution.equations.max_step_error)
        count = min(ceil(len(times) / _MOST_STOPS), _MOST_NUMBERS // evolution.ansatz.flat().size)
        # A function of time cannot be scanned for pulses, so every output time ends a step.
        count = 1 if task.model.function else max(count, 1)
        evolution.look_ahead(times[-1], times if count > 1 else ())
        # The first batches are short, so that a run that is cut short early has reached some.
        doubling = 2 ** np.arange(count.bit_length())
        for batch in np.split(times, [*doubling[:-1], *range(doubling[-1], len(times), count)]):
            before = evolution.step_error
            earlier = None
            if len(batch) > 1:
                earlier = batch[:-1], evolution.pass_through(batch, times[-1])[:-1]
            evolution.advance_to(batch[-1], times[-1])
            self._measure(max(evolution.step_error, one_step, before * bool(earlier)), earlier)

    def _measure(
        self, step_error: float, earlier: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """Record the present state, after any `earlier` times and their parameters."""
        evolution, observables = self._evolution, self._task.observables
        # An incomplete state does not know the reduced states that a diagnosis looks at.
        if evolution.n_steps >= self._next_diagnosis and not self._is_incomplete:
            is_first = not self._rows and evolution.stepping.residual_every < np.inf
            entries = evolution.diagnose(new_residuals=is_first)
            self._signs = (entries["drift"], entries["min_eigenvalue_two_sites"])
            # The state under a response changes slowly, if at all.
            self._next_diagnosis = evolution.n_steps + 8 * bool(self._task.probes)
        state = evolution.ansatz
        values = state.measure(observables.at(evolution.t))[:, None]
        if earlier is not None:
            times, flats = earlier
            values = np.hstack([state.measure_along(flats, observables, times), values])
            self._states += map(state.with_flat, flats if self._task.keeps_states else ())
        self._values.append(values)
        self._rows.append((*self._signs, step_error, evolution.monitor.top_level_now))
        self._states[len(self._states) if self._task.keeps_states else 0 :] = [state]

    def _charge(self) -> None:
        equations = self._evolution.equations
        work = equations.work
        if equations.model.function:
            work += _WORK_PER_TERM_READ * len(equations.model.supports) * equations.evaluations
        self._budget.charge(work - self._charged)
        self._charged = work

    def _check_runaway(self) -> None:
        """End a run that has left the states for good, before its short steps use up the time."""
        state = self._evolution.ansatz
        self._next_check += _CHECK_EVERY
        if not np.abs(state.site_means()).max() < _RUNAWAY * (max(state.dims) - 1):
            raise NonFiniteError(self._evolution.t)

    def _check_forecast(self, done: float, spent: float, seconds: float) -> None:
        """Stop once `seconds` are `spent`, if the share `done` forecasts half as much again."""
        # The first step has paid for any compilation, and the next few are short.
        then, done_then = self._first_step = self._first_step or (spent, done)
        forecast = spent + (spent - then) * (1 - done) / max(done - done_then, 1e-12)
        is_due = spent > max(seconds, _LEAST_SECONDS, 2 * then) and len(self._rows) > 1
        if is_due and forecast > 1.5 * seconds:
            self._budget.run_out_of_time()
