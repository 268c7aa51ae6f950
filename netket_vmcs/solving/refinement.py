"""Climb one ansatz's ladder until the estimated error is small enough."""

import time

import numpy as np

from ..ansatz.interface import Ladder, Plain, Rung, Scout, Task, Verdict
from ..ansatz.memory import TooLargeError
from ..errors import DivergenceError, NonFiniteError
from .estimate import estimate_error
from .problem import Effort, Problem
from .runs import OutOfTime, Run, run_rung

_FOLLOWS = 6e-4
"""An ansatz with a smaller error is not to blame if the state will not settle."""
_HOPELESS, _ANOTHER_BRANCH = 0.03, 0.1
_FIRST_RUN, _GRACE = 0.3, 1.0
"""The share of the time after which a first run makes way for a second, and the least it gets."""
_RECORD = dict.fromkeys(["n_components", "patch_size", "seed", "weight_factor", "diag_shift"])


class Climb:
    """The runs on one ladder.

    Attributes:
        run: The last one that counts, and `error` its estimated error.
        before: The one before it, if there was one.
        is_final: Whether no other ansatz could do better.
        limit: The argument that ended the climb, if one did.
        is_metastable: Whether another start has led to another steady state.
    """

    is_metastable = False
    run: Run
    error: np.ndarray

    def __init__(
        self, problem: Problem, effort: Effort, kind: type[Ladder], scout: Scout = lambda: None,
        unit: float = 1.0,
    ) -> None:  # fmt: skip
        """An error of `unit` in an observable makes one of about 1 in what `tol` is for."""
        group = problem.group(kind.images_per_site)
        observables, model = problem.observables(group), problem.model_to_run
        self.tolerances = effort.tolerances(observables.sizes, problem.resolution)
        tol = min(effort.tol, (self.tolerances / np.maximum(observables.sizes, 1)).min())
        budget = (tol * unit, effort.max_parameters, effort.seed, self._check_time, scout)
        more = (problem.origin, problem.period, problem.keeps_states)
        self.task = Task(model, group, problem.start, problem.times, observables, *budget, *more)
        self.kind, self.records, self.is_final = kind, list[dict[str, Plain]](), False
        self.limit = f"`max_seconds` (now {effort.max_seconds:g})"
        self._earlier: list[np.ndarray] = []
        self._times, self._unsettled, self._is_excused = problem.times, 0, False

    @property
    def has_run(self) -> bool:
        return bool(self._earlier)

    @property
    def is_whole(self) -> bool:
        """Whether `run` got to the end."""
        return not self.run.is_cut and self._times is self.task.times

    @property
    def excess(self) -> float:
        """The largest error over its tolerance."""
        return float((self.error.max(axis=1) / self.tolerances).max()) if self.has_run else np.inf

    def ascend(
        self, neighbour: Ladder | None, show_progress: bool, deadline: float, patience: float | None
    ) -> None:
        """Refine until the error is small enough or the budget is spent.

        Args:
            patience: If another ansatz waits, when to make way if the error is still hopeless.
        """
        self._began, self._deadline = time.monotonic(), deadline
        self.ladder = self.kind(self.task, neighbour if _resembles(neighbour, self.task) else None)
        try:
            self._refine(show_progress, patience)
        except OutOfTime:
            pass
        except TooLargeError:
            if not self.has_run:
                raise
            self.limit = "the memory"
        if self.has_run and self.task.origin and self.task.origin.error:
            self._inherit(self.task.origin.error)

    def share_difference(self, other: "Climb") -> None:
        """Take the blame for the difference from another ansatz, in proportion to the errors."""
        if self.excess < np.inf > other.excess and other.run.n_times == self.run.n_times:
            share = self.error / np.maximum(self.error + other.error, 1e-300)
            self.error = np.maximum(self.error, share * np.abs(self.run.values - other.run.values))

    def compare_branches(self, other: "Climb") -> None:
        """Count the difference from the steady state of another start, unless errors explain it."""
        difference = np.abs(self.run.values - other.run.values)
        sizes = self.task.observables.sizes[:, None]
        is_real = difference > np.minimum(2 * (self.error + other.error), _ANOTHER_BRANCH * sizes)
        self.error = np.maximum(self.error, difference * is_real)
        self.is_metastable = bool((difference * is_real > self.tolerances[:, None]).any())

    def _refine(self, show_progress: bool, patience: float | None) -> None:
        seconds = 0.0
        while not self.is_final:
            began = time.monotonic()
            is_hopeless = self.excess > max(_HOPELESS / self.task.tol, 10)
            latest = patience if patience and is_hopeless else self._deadline
            if self.has_run and began + (len(self._earlier) > 1) * 2 * seconds > latest:
                return
            if patience and self.ladder.is_lost and self.excess > 1:
                return
            if (rung := self.ladder.next_rung()) is None:
                self.limit = self.ladder.limit
                return
            record = {"ansatz": self.kind.name, **_RECORD, **rung.record}
            error = self._try(rung, show_progress)
            del rung
            seconds = time.monotonic() - began
            self.records.append({**record, "error": error, "seconds": seconds})

    def _try(self, rung: Rung, show_progress: bool) -> float:
        self._first_step: tuple[float, float] | None = None
        try:
            run = run_rung(self.task, rung, self._times, self._watch, show_progress)
        except NonFiniteError as error:
            self.ladder.diverged()
            if not (self.has_run or isinstance(error, DivergenceError)):
                raise
            return np.inf
        # Part of the times with an error estimate are worth more than all of them without.
        is_better = self.excess == np.inf and self.has_run and run.n_times > 1
        if run.is_cut and self.has_run and not is_better:
            raise OutOfTime
        if run.is_cut and self._times is not None:
            self._times = self._times[: run.n_times]
            self._earlier = [values[:, : run.n_times] for values in self._earlier]
        self._is_excused = self.excess == np.inf
        verdict = self.ladder.review(run.end, run.drift)
        self.before = self.run if self.has_run else None
        self.run, self.error = run, self._estimate(run, verdict)
        self._earlier.insert(0, run.values)
        self._is_excused = False
        follows = verdict.error.max() < max(_FOLLOWS, self.task.tol)
        self._unsettled = self._unsettled + 1 if run.failure and follows else 0
        never_settles = self._unsettled > self.ladder.needs_second_run or (
            self._unsettled > 0 and self.task.model.is_closed
        )
        self.is_final = never_settles or (self.excess <= 1 and verdict.is_enough)
        return float(self.error.max())

    def _estimate(self, run: Run, verdict: Verdict) -> np.ndarray:
        return estimate_error(run, verdict, self._earlier, self.task)

    def _inherit(self, error: float) -> None:
        """Count the error of the start, against which no refinement helps."""
        if self.task.times is None and self.task.model.damping.min() > 0:
            return
        before, verdict = self.excess, Verdict(np.full(self.run.n_times, error), (), True)
        self.error = np.maximum(self.error, self._estimate(self.run, verdict))
        if self.excess > max(before, 1):
            self.limit = "the accuracy of the state that it starts from"

    def _watch(self, done: float, n_outputs: int) -> None:
        """Stop at the deadline, or a first run that would leave no time for a second."""
        now, allowed = time.monotonic(), self._deadline - self._began
        if now > self._deadline:
            raise OutOfTime
        # The first step has paid for any compilation.
        since, then = self._first_step = self._first_step or (now, done)
        if not self.has_run and self.ladder.needs_second_run and n_outputs > 1:
            spent = now - self._began
            projected = spent + (now - since) * (1 - done) / max(done - then, 1e-12)
            # The first steps are short, and make a poor forecast.
            is_due = spent > max(_FIRST_RUN * allowed, _GRACE) and now - since > spent / 2
            if is_due and projected > 1.5 * _FIRST_RUN * allowed:
                raise OutOfTime

    def _check_time(self) -> None:
        """For work between the runs. That which gives the first estimate is finished."""
        if self.has_run and not self._is_excused and time.monotonic() > self._deadline:
            raise OutOfTime


def _resembles(neighbour: Ladder | None, task: Task) -> bool:
    """Whether `task` may start from the states of `neighbour`.

    They must be laid out rightly. And a site that is not damped may remember where it started.
    """
    return (
        neighbour is not None
        and neighbour.task.group.matches(task.group)
        and neighbour.task.model.hilbert == task.model.hilbert
        and neighbour.task.model.supports == task.model.supports
        and (task.times is not None or task.model.damping.min() > 1e-9 * task.model.pace)
    )
