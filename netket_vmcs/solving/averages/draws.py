"""The user's random problems: draw and read each, run a job on it, and keep what has come of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from threading import Lock
from typing import Any, TypeAlias

import numpy as np

from netket_vmcs.methods.capabilities import DrawJob, Record
from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.interface import (
    SAMPLING,
    START,
    Approximation,
    Caveat,
    LimitReached,
    Task,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.sampling import FEWEST, Sampler
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.solving.problem import Effort, Problem, checked_model
from netket_vmcs.solving.sweeps.points import PointStore, UnwritableFolder, identity

Draw: TypeAlias = Callable[[np.random.Generator], Any]

_ENTRIES = ("model", "initial_state", "pulses", "obs")


class RandomProblems:
    """The problems that `draw` returns, by their number.

    Args:
        shared: The arguments of `Problem.read` that hold for every draw, unless it has its own.

    Attributes:
        first: The first problem that could be read. All others must have its space and entries.
        start_error: The largest error of any initial state so far.
    """

    def __init__(self, draw: Draw, seed: int, shared: dict[str, Any]) -> None:
        if not callable(draw) or hasattr(draw, "hilbert"):
            raise TypeError(
                "`draw` must be a function that takes a NumPy Generator and returns a model, as in "
                "lambda rng: model(rng.normal(size=n))."
            )
        self._draw, self._seed, self._shared = draw, seed, shared
        self._lock = Lock()
        self.start_error = 0.0
        errors = []
        for number in range(FEWEST):
            try:
                self.first = self._read(number, None)
                return
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def __getitem__(self, number: int) -> Problem:
        """Return a problem whose operators are named by their rows, without any function."""
        problem = self._read(number, self.first)
        if list(problem.obs) != list(self.first.obs):
            raise ValueError("All draws must have `obs` with the same names, in the same order.")
        return replace(problem, obs=dict(enumerate(problem.obs.values())))

    def _read(self, number: int, first: Problem | None) -> Problem:
        """Read a draw. What it shares with the `first` is not read again."""
        # The user's function need not be safe in threads.
        with self._lock:
            drawn = self._draw(np.random.default_rng([self._seed, number]))
        own = dict(drawn) if isinstance(drawn, Mapping) else {"model": drawn}
        if "model" not in own or not own.keys() <= set(_ENTRIES):
            raise ValueError(
                f"A draw that is a dictionary needs a 'model', and may have any of {_ENTRIES[1:]}. "
                f"This one has {tuple(own)}."
            )
        for name in own.keys() & self._shared.keys():
            if self._shared[name] is not None:
                raise ValueError(f"`{name}` is both an argument and in the draw. Leave one out.")
        given = self._shared | own
        model = checked_model(given.pop("model"), given["times"])
        if given["times"] is not None and given["initial_state"] is None:
            raise ValueError("Dynamics needs an `initial_state`, as an argument or in each draw.")
        if first and model.hilbert != first.model.hilbert:
            raise ValueError(
                f"This draw is on {model.hilbert}, and the first on {first.model.hilbert}. Keep "
                "the space, and leave a missing site uncoupled."
            )
        if first and self._shared["obs"] is not None:
            given["obs"] = first.obs
        if first and self._shared["initial_state"] is not None and first.origin is None:
            given["initial_state"] = first.start
        problem = replace(Problem.read(model, **given), keeps_past=False)
        self.start_error = max(self.start_error, problem.origin.error if problem.origin else 0.0)
        return problem


class Series:
    """One method's way through the `problems`. It follows the protocol `Draws`.

    Args:
        limits: The fewest and the most draws.

    Attributes:
        failures: The error message of each draw that has failed, by its number.
        count: The number of draws that have succeeded with the present settings.
    """

    def __init__(
        self, problems: RandomProblems, effort: Effort, store: PointStore,
        limits: tuple[int, float],
    ) -> None:  # fmt: skip
        self._problems, self._effort, self._store = problems, effort, store
        self._fewest, self._most = limits
        self._name = ""
        self._n_tried = self.count = 0
        self.failures: dict[int, str] = {}

    def results(
        self, job: DrawJob, name: str, count: int, budget: Budget, n_threads: int
    ) -> Iterator[Record]:
        def on_task(problem: Problem, number: int) -> Record:
            if problem.symmetries is None:
                problem = without_symmetries(problem)
            return job(problem.task(self._effort)[0], number, problem.in_laboratory)

        return self.of_problems(on_task, name, count, budget, n_threads)

    def of_problems(
        self, job: Callable[[Problem, int], Record], name: str, count: int, budget: Budget,
        n_threads: int = 1,
    ) -> Iterator[Record]:  # fmt: skip
        """Do what `results` does, for a `job` that takes the whole problem and its number."""
        if name != self._name:
            self._name, self._n_tried, self.count = name, 0, 0
        if self._n_tried >= self._most:
            raise LimitReached(f"`max_draws` (now {self._most})")
        sampler = Sampler(budget, "draws", self._effort.seed)
        count = max(count, self._fewest) if count >= FEWEST else count
        while self.count < count and self._n_tried < self._most:
            stop = int(min(self._n_tried + count - self.count, self._most))
            numbers = range(self._n_tried, stop)
            for record in sampler.results(lambda n: self._run(job, n), numbers, name, n_threads):
                self._n_tried += 1
                if isinstance(record, str):
                    self.failures[self._n_tried - 1] = record
                    continue
                self.count += 1
                yield record
            if self._n_tried >= FEWEST and 2 * self.count < self._n_tried:
                raise LimitReached("the draws, since most of them fail", can_be_raised=False)

    def with_tally(self, found: Approximation, task: Task) -> Approximation:
        """Add the number of draws to `found`, and the error of their initial states."""
        found = replace(found, settings={**found.settings, "n_draws": self.count})
        if error := self._problems.start_error:
            found = found.with_error(START, band(task, np.full(found.values.shape[1], error)))
        if self.count < self._fewest:
            found = found.with_caveat(Caveat(f"Only {self.count} of `min_draws` have been made."))
        return found

    def with_failures(self, found: Approximation, task: Task) -> Approximation:
        """Count that the draws which have failed could have had any value."""
        if not (n_failed := self._n_tried - self.count):
            return found
        unknown = 2 * task.observables.bounds[:, None] * n_failed / self._n_tried
        number, message = max(self.failures.items())
        caveat = Caveat(
            f"{n_failed} of {self._n_tried} draws have failed, and the average is over the others. "
            f"See `failures` in the result. Draw {number} ended with {message.rstrip('.')}.",
            is_lasting=True,
        )
        return found.with_error(SAMPLING, found.errors[SAMPLING] + unknown).with_caveat(caveat)

    def _run(self, job: Callable[[Problem, int], Record], number: int) -> Record | str:
        """Return the saved or the new record of one draw, or the message of its failure."""
        store, effort = self._store, self._effort
        try:
            problem = self._problems[number]
            if not store.has_folder:
                return job(problem, number)
            # A call with more time goes on from the draws of one with less.
            key = identity(problem, replace(effort, max_seconds=np.inf), self._name)
            key = f"{number}-{key}"
            record = store.load_draw(key)
            if record is None or record.get("max_seconds", np.inf) < effort.max_seconds:
                store.require_writable()
                store.save_draw(key, record := job(problem, number))
        except (OutOfBudget, UnwritableFolder):
            raise
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return record


def without_symmetries(problem: Problem) -> Problem:
    """Return `problem` with the trivial group, which all draws have in common."""
    return replace(problem, given_group=Group.of(None, problem.model.hilbert.size))
