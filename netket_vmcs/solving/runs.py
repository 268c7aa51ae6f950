"""Run one rung of a ladder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np
from tqdm.auto import tqdm

from ..ansatz.interface import Ansatz, Rung, Task
from ..drivers.cycle import CycleRelaxation
from ..drivers.evolution import RESIDUAL_EVERY, Evolution, Stepping
from ..drivers.monitor import Monitor
from ..drivers.relaxation import Relaxation

_LOOK_EVERY = 8

Watch: TypeAlias = Callable[[float, int], None]
"""Hears the share of the run that is done and the outputs made, and may raise `OutOfTime`."""


class OutOfTime(Exception):
    pass


@dataclass
class Run:
    """The outcome of one rung, for M observables at the T times that it reached."""

    values: np.ndarray  # (M, T)
    drift: np.ndarray  # (T,) see `Monitor.drift`
    lowest_eigenvalue: np.ndarray  # (T,)
    floor: np.ndarray  # (T,) the error in a Bloch vector left by time steps or an early stop
    top_level: float  # the largest probability of a boson's highest level
    states: list[Ansatz]  # at each time if the task keeps them, and else at the last
    failure: str | None
    is_cut: bool

    @property
    def n_times(self) -> int:
        return len(self.drift)

    @property
    def end(self) -> Ansatz:
        return self.states[-1]


def run_rung(
    task: Task, rung: Rung, times: np.ndarray | None, watch: Watch, show_progress: bool
) -> Run:
    """`times` may be fewer than the task's."""
    start, length = (0.0, None) if times is None or task.period else (times[0], np.ptp(times))
    every = RESIDUAL_EVERY if rung.watches_residual else np.inf
    # The steps' errors vanish at a fixed point, and go on adding up in a state that wanders.
    adds_up = times is not None or rung.equations.wanders
    stepping = Stepping(rung.step_tol, None, every, rung.total_error if adds_up else np.inf)
    evolution = Evolution(rung.equations, float(start), stepping, Monitor(warn=False))
    recorder = _Recorder(task, rung, evolution)
    with tqdm(
        total=length or None,
        desc=f"{rung.record['n_parameters']} parameters",
        bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]" if length else "{desc} [{elapsed}]",
        disable=not show_progress or jax.process_index() != 0,
    ) as bar:

        def tick() -> None:
            bar.n = evolution.t - start
            bar.update(0)
            watch(bar.n / (length or np.inf), len(recorder.rows) if length else 0)

        evolution.after_step = tick
        try:
            recorder.settle() if times is None else recorder.follow(times)
        except OutOfTime:
            return recorder.run(is_cut=True)
    return recorder.run(is_cut=False)


class _Recorder:
    def __init__(self, task: Task, rung: Rung, evolution: Evolution) -> None:
        self._task, self._rung, self._evolution = task, rung, evolution
        self.rows: list[tuple[np.ndarray, float, float, float, float]] = []
        self._states: list[Ansatz] = []
        self._failure: str | None = None
        self._next_look = 0

    def settle(self) -> None:
        self._measure(self._relax(Relaxation(self._evolution, self._task.tol / 2)))

    def follow(self, times: np.ndarray) -> None:
        task, rung, evolution = self._task, self._rung, self._evolution
        floor = min(rung.step_tol, rung.equations.loosest_step_tol)
        if task.period:
            floor = max(floor, self._relax(CycleRelaxation(evolution, task.tol / 3, task.period)))
            times = times + evolution.t
        evolution.look_ahead(times[-1])
        for t in times:
            evolution.advance_to(t, times[-1])
            self._measure(max(evolution.step_error, floor))

    def run(self, is_cut: bool) -> Run:
        if not self.rows:
            self._measure(np.inf)
        values, drift, lowest, floor, top = (np.array(x).T for x in zip(*self.rows, strict=True))
        return Run(values, drift, lowest, floor, top.max(), self._states, self._failure, is_cut)

    def _relax(self, relaxation: Relaxation) -> float:
        relaxation.observables, relaxation.bears_scatter = self._task.observables, True
        relaxation.run()
        self._failure = None if relaxation.converged else relaxation.failure()
        return relaxation.remaining

    def _measure(self, floor: float) -> None:
        evolution = self._evolution
        if evolution.n_steps >= self._next_look:
            entries = evolution.diagnose(new_fit=self._rung.watches_residual and not self.rows)
            self._signs = (entries["drift"], entries["min_eigenvalue_two_sites"])
            # The state under a response changes slowly, if at all.
            self._next_look = evolution.n_steps + _LOOK_EVERY * bool(self._task.probes)
        values = evolution.ansatz.measure(self._task.observables.at(evolution.t))
        self.rows.append((values, *self._signs, floor, evolution.monitor.top_level_now))
        self._states[len(self._states) if self._task.keeps_states else 0 :] = [evolution.ansatz]
