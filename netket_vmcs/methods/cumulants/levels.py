"""Run a task with ever larger sets of strings, each chosen from the run before."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil
from typing import NamedTuple, cast

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.dynamics.cycle import CycleRelaxation
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.dynamics.relaxation import MAX_WINDOWS, NewtonRelaxation
from netket_vmcs.errors import DivergenceError, NonFiniteError
from netket_vmcs.methods.integration import Run
from netket_vmcs.methods.interface import (
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Divergence,
    LimitReached,
    Task,
)
from netket_vmcs.methods.runs import Runs
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import RUNTIME_BYTES, host_bytes

from .ansatz import Cumulants
from .equations import CumulantEquations
from .hierarchy.products import Screen
from .history import History
from .selection.requests import Requests
from .selection.selection import Selection, first_set, next_size
from .starts import initial_cumulants
from .strings.keys import MAX_LENGTH
from .strings.sets import StringSet
from .truncation import Truncation
from .tuning import TUNING

_BYTES_PER_STRING, _BYTES_PER_VALUE = 600, 850
"""The bytes for one string without its products, and for its value in one term of the mixture."""
_REMEMBERED_WINDOWS = 3
"""The strings for a cycle are chosen from a run of this many settling times on the cycle."""

_LONGEST = f"strings on up to {MAX_LENGTH} sites"
TOO_FEW_RUNS = Caveat("Too few sets have been run for their agreement to be believed.")


class _WarmStart(NamedTuple):
    """The sets of strings that a similar task was run with, and its last state."""

    sets: list[StringSet]
    end: Cumulants


class FixedSets(NamedTuple):
    """A `Task.warm_start` that fixes the set to the last of `sets`. Earlier ones give its error."""

    sets: list[StringSet]

    @classmethod
    def ending_with(cls, strings: StringSet, warm_start: object) -> "FixedSets":
        """Fix the set to `strings`, and keep the two sets of `warm_start` that came before it."""
        earlier = warm_start.sets[-3:-1] if isinstance(warm_start, _WarmStart) else []
        return cls([*earlier, strings])


class _Cycle(CycleRelaxation):
    """A relaxation to a cycle, after which the history holds only a few periods of that cycle."""

    equations: CumulantEquations

    def run(self, n_windows: int = MAX_WINDOWS) -> None:
        super().run(n_windows)
        if self.is_dissipative and not self.equations.may_conserve:
            self.equations.history = History()
            self.evolution.restart()
            n_periods = _REMEMBERED_WINDOWS * ceil(self._model.settling_time / self._period)
            self._advance(n_periods * self._period)


class SetRefinement:
    """The approximations of one task. It starts from mean field, or from a similar task's set."""

    def __init__(self, task: Task, budget: Budget) -> None:
        self.task, self.budget = task, budget
        self.runs = Runs(task, budget, NewtonRelaxation, _Cycle)
        self._start = initial_cumulants(task)
        self._origin = self._start if task.origin else None
        self._max_strings = (task.max_parameters or np.inf) / len(self._start.weights)
        self._limit = f"`max_parameters` (now {task.max_parameters})"
        self._requests = Requests(self._start.strings.lattice, task.observables)
        self._sets: list[StringSet] = []
        self._dropped = Truncation(task, self._origin)
        self._first_sets = self._choose_first_sets()
        self._sets_wanted = 3
        total_error = np.inf if task.times is None else task.tol / 3
        self._stepping = Stepping(TUNING.step_share * task.tol, total_error, np.inf)
        if isinstance(warm := task.warm_start, _WarmStart):
            self._start = warm.end if task.times is None else self._start
            self._first_sets += warm.sets[-2:-1]
            self._sets_wanted -= len(warm.sets) > 1

    def __iter__(self) -> Approximations:
        task = self.task
        equations = CumulantEquations(task.model, self._start.on(self._first_sets.pop()))
        while True:
            strings = equations.start.strings
            selection = None
            settings = {"n_parameters": equations.start.values.size}
            try:
                run = self.runs.integrate(equations, self._stepping, is_only=strings.is_complete)
            except NonFiniteError as error:
                if not (self._sets or isinstance(error, DivergenceError)):
                    raise
                yield Divergence(settings)
            else:
                try:
                    found, selection = self._judge(run, equations, settings)
                except OutOfBudget:
                    if not self._sets:
                        yield self._unjudged(run, settings)
                    raise
                yield found
                self.runs.require_settled()
            if not self._sets and self._first_sets:
                equations = CumulantEquations(task.model, self._start.on(self._first_sets.pop()))
                continue
            # The states before a divergence still show which strings the set lacked.
            selection = selection or self._select(equations, self._room(equations))
            larger, screen = self._next_set(selection)
            if len(larger) == len(strings):
                is_capped = selection.lacks_long_strings and self._room(equations)
                raise LimitReached(
                    _LONGEST if is_capped else self._limit, can_be_raised=not is_capped
                )
            table = equations.hierarchy.table
            del equations, selection  # Free the lists of products before the next are built.
            start = self._start.on(larger)
            equations = CumulantEquations(task.model, start, table, screen, self.runs.check_budget)

    def repeating(self, fixed: FixedSets) -> Approximations:
        """Run the given sets in place of growing any, and yield the approximation of the last."""
        table = None
        for strings in fixed.sets:
            equations = CumulantEquations(self.task.model, self._start.on(strings), table)
            settings = {"n_parameters": equations.start.values.size}
            try:
                run = self.runs.integrate(equations, self._stepping, is_only=True)
            except NonFiniteError:
                found: Approximation | Divergence = Divergence(settings)
            else:
                found = self._judge(run, equations, settings)[0]
            table = equations.hierarchy.table
        yield found
        raise LimitReached("the strings that were chosen at `params`", can_be_raised=False)

    def _choose_first_sets(self) -> list[StringSet]:
        """Return the sets to start with. The last is tried first, and the others if it diverges."""
        if self.task.times is not None and len(self.task.times) == 1:
            return [self._start.strings]
        means = StringSet.of_means(self._start.strings.lattice)
        return [means, first_set(means, self.task.model, self._max_strings)]

    def _judge(
        self, run: Run, equations: CumulantEquations, settings: Mapping[str, Plain]
    ) -> tuple[Approximation, Selection]:
        """Estimate the error of a run. The `Selection` also ranks the strings for the next."""
        selection = self._select(equations, self._room(equations))
        end = cast(Cumulants, run.states[-1])
        left_out, of_observables, of_pairs, weights = self._dropped.of(run, equations, selection)
        self._sets.append(end.strings)
        found = self.runs.approximation(run, settings, left_out, weights)
        found = replace(found.with_error(TRUNCATION, of_observables), pair_errors=of_pairs)
        if self.task.is_dynamics:
            observables = self.task.observables
            sizes = np.minimum(TUNING.agreeing_steps * observables.sizes, observables.bounds)
            found = found.with_error(TIME_STEPS, np.outer(sizes, run.step_error))
        # A small set cannot reach the distances at which order shows.
        is_small = len(end.strings) <= TUNING.large_set and self.task.model.order is not None
        if left_out.any() and (is_small or len(self._sets) < self._sets_wanted):
            found = found.with_caveat(TOO_FEW_RUNS)
        return replace(found, warm_start=_WarmStart([*self._sets], end)), selection

    def _unjudged(self, run: Run, settings: Mapping[str, Plain]) -> Approximation:
        """Return the values of a run for whose error estimate there was no time."""
        return self.runs.approximation(run, settings, np.full(len(run.drift), np.inf))

    def _select(self, equations: CumulantEquations, count: int) -> Selection:
        """Choose `count` more strings, from the run of `equations`."""
        self.budget.charge(TUNING.work_per_string * equations.start.values.size)
        only_the_end = self.task.times is None
        given = (equations, self._requests, only_the_end, count, self.runs.check_budget)
        return Selection(*given, self._origin, follows_errors=self.task.is_dynamics)

    def _next_set(self, selection: Selection) -> tuple[StringSet, Screen | None]:
        """Return the set for the next run, and the filter for its products."""
        return selection.next_set()

    def _room(self, equations: CumulantEquations) -> int:
        """Return how many more strings the next set may have, within the limits and the memory."""
        n_terms, size = equations.start.values.shape
        for_products = 4 * equations.hierarchy.n_bytes / size
        bytes_per_string = for_products + _BYTES_PER_STRING + _BYTES_PER_VALUE * n_terms
        affordable = (host_bytes() - RUNTIME_BYTES) / bytes_per_string
        if affordable < min(self._max_strings, 3 * size):
            self._max_strings, self._limit = affordable, "the memory"
        return (next_size(size, self._max_strings) or size) - size
