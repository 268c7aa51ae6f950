"""Run one rung of a ladder."""

from dataclasses import dataclass

import jax
import numpy as np
from tqdm.auto import tqdm

from ..ansatz.interface import Ansatz, Rung, Task
from ..drivers.evolution import RESIDUAL_EVERY, Evolution, Stepping
from ..drivers.monitor import Monitor
from ..drivers.relaxation import Relaxation


@dataclass
class Run:
    """The outcome of one rung, for M observables at T times."""

    values: np.ndarray  # (M, T)
    drift: np.ndarray  # (T,) see `Monitor.drift`
    lowest_eigenvalue: np.ndarray  # (T,)
    floor: float  # the error in a Bloch vector that time steps or an early stop may have left
    end: Ansatz
    failure: str | None


def run_rung(task: Task, rung: Rung, show_progress: bool) -> Run:
    times = task.times
    start, length = (0.0, None) if times is None else (float(times[0]), times[-1] - times[0])
    stepping = Stepping(rung.step_tol, None, RESIDUAL_EVERY if rung.watches_residual else np.inf)
    evolution = Evolution(rung.equations, start, stepping, Monitor(warn=False))
    rows: list[tuple[np.ndarray, float, float]] = []

    def measure() -> None:
        entries = evolution.diagnose(new_fit=rung.watches_residual and not rows)
        values = evolution.ansatz.measure(task.observables)
        rows.append((values, entries["drift"], entries["min_eigenvalue_two_sites"]))

    with tqdm(
        total=length or None,
        desc=f"{rung.record['n_parameters']} parameters",
        bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]" if length else "{desc} [{elapsed}]",
        disable=not show_progress or jax.process_index() != 0,
    ) as bar:

        def tick() -> None:
            bar.n = evolution.t - start
            bar.update(0)
            task.check_time()

        evolution.after_step = tick
        if times is None:
            floor, failure = _relax(evolution, task)
            measure()
        else:
            floor, failure = evolution.step_tol, None
            evolution.look_ahead(times[-1])
            for t in times:
                evolution.advance_to(t, times[-1])
                measure()
    values, drift, lowest = (np.array(column).T for column in zip(*rows, strict=True))
    return Run(values, drift, lowest, floor, evolution.ansatz, failure)


def _relax(evolution: Evolution, task: Task) -> tuple[float, str | None]:
    relaxation = Relaxation(evolution, task.tol / 2)
    relaxation.observables = task.observables
    relaxation.run()
    return relaxation.remaining, None if relaxation.converged else relaxation.failure()
