"""Climb one ansatz's ladder until the estimated error is small enough."""

import time

import numpy as np

from ..ansatz.interface import Ladder, Plain, Rung, Task
from ..ansatz.memory import TooLargeError
from ..ansatz.observables import Observables
from ..errors import DivergenceError, NonFiniteError
from .estimate import estimate_error
from .problem import Effort, Problem
from .runs import Run, run_rung

_FOLLOWS = 6e-4
"""An ansatz with a smaller error is not to blame if the state will not settle."""
_HOPELESS = 0.03
_RECORD = dict.fromkeys(["n_components", "patch_size", "seed", "weight_factor", "diag_shift"])


class _OutOfTime(Exception):
    pass


class Climb:
    """The runs on one ladder.

    Attributes:
        run: The last one that did not diverge, and `error` its estimated error.
        is_final: Whether no other ansatz could do better.
        limit: The argument that ended the climb, if one did.
    """

    run: Run
    error: np.ndarray

    def __init__(self, problem: Problem, effort: Effort, kind: type[Ladder], deadline: float):
        group = problem.group(kind.images_per_site)
        observables = Observables(list(problem.obs.values()), group)
        budget = (effort.tol, effort.max_parameters, effort.seed, self._check_time)
        self.task = Task(problem.model, group, problem.start, problem.times, observables, *budget)
        self.kind, self.records, self.is_final = kind, list[dict[str, Plain]](), False
        self.limit = f"`max_seconds` (now {effort.max_seconds:g})"
        self._deadline, self._must_finish = deadline, True
        self._earlier: list[np.ndarray] = []

    @property
    def largest_error(self) -> float:
        return float(self.error.max()) if self._earlier else np.inf

    @property
    def has_run(self) -> bool:
        return bool(self._earlier)

    def ascend(
        self, neighbour: Ladder | None, show_progress: bool, patience: float, must_finish: bool
    ) -> None:
        """Refine until the error is small enough or the budget is spent.

        Args:
            patience: The time after which to give up if the error is still hopeless.
            must_finish: Whether the first run goes on beyond the deadline.
        """
        self.ladder = self.kind(self.task, neighbour if _resembles(neighbour, self.task) else None)
        self._must_finish, seconds = must_finish, 0.0
        try:
            while not self.is_final:
                began = time.monotonic()
                is_hopeless = self.largest_error > max(_HOPELESS, 10 * self.task.tol)
                if len(self._earlier) > 1 and began + 2 * seconds > (
                    patience if is_hopeless else self._deadline
                ):
                    return
                if (rung := self.ladder.next_rung()) is None:
                    self.limit = self.ladder.limit
                    return
                record = {"ansatz": self.kind.name, **_RECORD, **rung.record}
                error = self._try(rung, show_progress)
                del rung
                seconds = time.monotonic() - began
                self.records.append({**record, "error": error, "seconds": seconds})
        except _OutOfTime:
            pass
        except TooLargeError:
            if must_finish and not self.has_run:
                raise
            self.limit = "the memory"

    def _try(self, rung: Rung, show_progress: bool) -> float:
        try:
            run = run_rung(self.task, rung, show_progress)
        except NonFiniteError as error:
            if self._must_finish and not (self.has_run or isinstance(error, DivergenceError)):
                raise
            return np.inf
        verdict, tol = self.ladder.review(run.end, run.drift), self.task.tol
        self.run, self.error = run, estimate_error(run, verdict, self._earlier, self.task)
        self._earlier.insert(0, run.values)
        never_settles = run.failure is not None and verdict.error.max() < max(_FOLLOWS, tol)
        self.is_final = never_settles or (self.error.max() <= tol and verdict.is_enough)
        return self.largest_error

    def _check_time(self) -> None:
        if (self.has_run or not self._must_finish) and time.monotonic() > self._deadline:
            raise _OutOfTime


def _resembles(neighbour: Ladder | None, task: Task) -> bool:
    """Whether the states of `neighbour` are laid out rightly for `task`."""
    return (
        neighbour is not None
        and neighbour.task.group.matches(task.group)
        and neighbour.task.model.supports == task.model.supports
    )
