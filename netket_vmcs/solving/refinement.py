"""Climb one ansatz's ladder until the estimated error is small enough."""

import time
from dataclasses import dataclass, field

import numpy as np

from ..ansatz.interface import Ladder, Plain, Task
from ..ansatz.observables import Observables
from ..errors import NonFiniteError
from .estimate import estimate_error
from .problem import Effort, Problem
from .runs import Run, run_rung


class _OutOfTime(Exception):
    pass


@dataclass
class Climb:
    """The runs on one ladder.

    Attributes:
        run: The last one, and `error` its estimated error.
        limit: The argument that ended the climb, if one did.
    """

    ladder: Ladder
    run: Run
    error: np.ndarray
    records: list[dict[str, Plain]] = field(default_factory=list)
    limit: str | None = None


def climb(
    problem: Problem, effort: Effort, kind: type[Ladder], neighbour: Ladder | None,
    show_progress: bool,
) -> Climb:  # fmt: skip
    deadline = time.monotonic() + effort.max_seconds
    earlier: list[np.ndarray] = []

    def check_time() -> None:
        if earlier and time.monotonic() > deadline:
            raise _OutOfTime

    group = problem.group(kind.images_per_site)
    observables = Observables(list(problem.obs.values()), group)
    budget = (effort.tol, effort.max_parameters, effort.seed, check_time)
    task = Task(problem.model, group, problem.start, problem.times, observables, *budget)
    ladder = kind(task, neighbour if _resembles(neighbour, task) else None)
    records: list[dict[str, Plain]] = []
    limit, seconds = None, 0.0
    while True:
        began = time.monotonic()
        try:
            if len(records) > 1 and began + 2 * seconds > deadline:
                raise _OutOfTime
            if (rung := ladder.next_rung()) is None:
                limit = ladder.limit
                break
            run = run_rung(task, rung, show_progress)
        except _OutOfTime:
            limit = f"`max_seconds` (now {effort.max_seconds:g})"
            break
        except NonFiniteError:
            if not records:
                raise
            continue
        verdict = ladder.review(run.end, run.drift)
        error = estimate_error(run, verdict, earlier, task)
        earlier.insert(0, run.values)
        seconds = time.monotonic() - began
        records.append({**rung.record, "error": float(error.max()), "seconds": seconds})
        # A state that will not settle although the ansatz follows it has no steady value.
        follows = run.drift.max() < rung.equations.drift_limit / 2
        hopeless = run.failure and len(records) > 1 and follows
        if (error.max() <= effort.tol and verdict.is_enough) or hopeless:
            break
    return Climb(ladder, run, error, records, limit)


def _resembles(neighbour: Ladder | None, task: Task) -> bool:
    """Whether the states of `neighbour` are laid out rightly for `task`."""
    return (
        neighbour is not None
        and neighbour.task.group.matches(task.group)
        and neighbour.task.model.supports == task.model.supports
    )
