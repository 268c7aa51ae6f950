"""Run one rung of a ladder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np
from tqdm.auto import tqdm

from ..ansatz.interface import Ansatz, Rung, Task
from ..drivers.evolution import RESIDUAL_EVERY, Evolution, Stepping
from ..drivers.monitor import Monitor
from ..drivers.relaxation import Relaxation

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
    end: Ansatz
    failure: str | None
    is_cut: bool

    @property
    def n_times(self) -> int:
        return len(self.drift)


def run_rung(
    task: Task, rung: Rung, times: np.ndarray | None, watch: Watch, show_progress: bool
) -> Run:
    """`times` may be fewer than the task's."""
    start, length = (0.0, None) if times is None else (float(times[0]), times[-1] - times[0])
    every = RESIDUAL_EVERY if rung.watches_residual else np.inf
    # The steps' errors vanish at a fixed point, and go on adding up in a state that wanders.
    adds_up = times is not None or rung.equations.wanders
    stepping = Stepping(rung.step_tol, None, every, rung.total_error if adds_up else np.inf)
    evolution = Evolution(rung.equations, start, stepping, Monitor(warn=False))
    rows: list[tuple[np.ndarray, float, float, float]] = []
    end, failure, is_cut = evolution.ansatz, None, False

    def measure(floor: float) -> Ansatz:
        entries = evolution.diagnose(new_fit=rung.watches_residual and not rows)
        values = evolution.ansatz.measure(task.observables.at(evolution.t))
        rows.append((values, entries["drift"], entries["min_eigenvalue_two_sites"], floor))
        return evolution.ansatz

    with tqdm(
        total=length or None,
        desc=f"{rung.record['n_parameters']} parameters",
        bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]" if length else "{desc} [{elapsed}]",
        disable=not show_progress or jax.process_index() != 0,
    ) as bar:

        def tick() -> None:
            bar.n = evolution.t - start
            bar.update(0)
            watch(bar.n / (length or np.inf), len(rows))

        evolution.after_step = tick
        if times is None:
            relaxation = Relaxation(evolution, task.tol / 2)
            relaxation.observables = task.observables
            try:
                relaxation.run()
                failure = None if relaxation.converged else relaxation.failure()
            except OutOfTime:
                is_cut = True
            end = measure(np.inf if is_cut else relaxation.remaining)
        else:
            evolution.look_ahead(times[-1])
            interpolation = min(rung.step_tol, rung.equations.loosest_step_tol)
            try:
                for t in times:
                    evolution.advance_to(t, times[-1])
                    end = measure(max(evolution.step_error, interpolation))
            except OutOfTime:
                is_cut = True
    values, drift, lowest, floor = (np.array(column).T for column in zip(*rows, strict=True))
    return Run(values, drift, lowest, floor, end, failure, is_cut)
