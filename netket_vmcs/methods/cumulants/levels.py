"""Run a task with ever larger sets of strings, each chosen from the run before.

The error of a set is estimated in two ways. `Selection` finds the effect of the strings just
outside the set. The run is also compared with those of earlier sets, and a difference counts less
the more the effect of the dropped strings has fallen since.
"""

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
from netket_vmcs.operators.model import Model, coupling_distances

from .ansatz import Cumulants
from .equations import CumulantEquations
from .history import History
from .selection.requests import Requests
from .selection.selection import Selection, first_set, next_size
from .starts import Kicked, initial_cumulants
from .strings.keys import MAX_LENGTH
from .strings.sets import StringSet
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
        self._effects: list[np.ndarray] = []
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
            if len(selection.strings) == len(strings):
                is_capped = selection.lacks_long_strings and self._room(equations)
                raise LimitReached(
                    _LONGEST if is_capped else self._limit, can_be_raised=not is_capped
                )
            table = equations.hierarchy.table
            start = self._start.on(selection.strings)
            del equations  # Free its lists of products before the next are built.
            equations = CumulantEquations(
                task.model, start, table, selection.screen, self.runs.check_budget
            )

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
        """Estimate the error of a run, and choose the strings for the next."""
        selection = self._select(equations, self._room(equations))
        left_out, weights = self._left_out(run, equations, selection)
        found = self.runs.approximation(run, settings, left_out, weights)
        end = cast(Cumulants, run.states[-1])
        # A small set cannot reach the distances at which order shows.
        is_small = len(end.strings) <= TUNING.large_set and self.task.model.order is not None
        if left_out.any() and (is_small or len(self._sets) < self._sets_wanted):
            found = found.with_caveat(TOO_FEW_RUNS)
        return replace(found, warm_start=_WarmStart([*self._sets], end)), selection

    def _unjudged(self, run: Run, settings: Mapping[str, Plain]) -> Approximation:
        """Return the values of a run for whose error estimate there was no time."""
        return self.runs.approximation(run, settings, np.full(len(run.drift), np.inf))

    def _left_out(
        self, run: Run, equations: CumulantEquations, selection: Selection
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Record the run's set, and return two arguments of `Runs.approximation`.

        They are the truncation error (T,), and the weights (T,) of the differences from up to three
        earlier sets, of which the latest comes first.
        """
        end = cast(Cumulants, run.states[-1])
        times = self.task.times
        is_cycle = self.task.period is not None
        effect = selection.error_at(None if times is None else times[: len(run.drift)], is_cycle)
        is_steady = times is None or is_cycle
        if is_steady and equations.may_conserve:
            # A leak from a conserved quantity lasts, and looks too small from a few states.
            effect *= TUNING.leak_factor
        if isinstance(self._origin, Kicked):
            effect = np.maximum(effect, self._origin.lost)
        falls = [effect / np.maximum(each[: len(effect)], 1e-300) for each in self._effects[:3]]
        weights = [np.minimum(1, TUNING.still_counts * fall) for fall in falls]
        # Products also feed strings farther out, so the last set counts until the effect vanishes.
        if falls:
            weights[0] = np.maximum(weights[0], TUNING.least_weight * (falls[0] > 1e-6))
        self._effects.insert(0, effect)
        self._sets.append(end.strings)
        if not effect.any():
            return effect, weights
        if len(self._sets) == 1:
            return effect + np.inf, weights
        # Rare switches between coexisting branches decide their weights, and all sets miss those.
        has_branches = is_steady and self.task.model.order is not None
        far = _far_cumulant(end, self.task.model) if has_branches else 0.0
        return np.maximum(TUNING.error_over_dropped * effect, far), weights

    def _select(self, equations: CumulantEquations, count: int) -> Selection:
        """Choose `count` more strings, from the run of `equations`."""
        self.budget.charge(TUNING.work_per_string * equations.start.values.size)
        only_the_end = self.task.times is None
        return Selection(
            equations, self._requests, only_the_end, count, self.runs.check_budget, self._origin
        )

    def _room(self, equations: CumulantEquations) -> int:
        """Return how many more strings the next set may have, within the limits and the memory."""
        n_terms, size = equations.start.values.shape
        for_products = 4 * equations.hierarchy.n_bytes / size
        bytes_per_string = for_products + _BYTES_PER_STRING + _BYTES_PER_VALUE * n_terms
        affordable = (host_bytes() - RUNTIME_BYTES) / bytes_per_string
        if affordable < min(self._max_strings, 3 * size):
            self._max_strings, self._limit = affordable, "the memory"
        return (next_size(size, self._max_strings) or size) - size


def _far_cumulant(state: Cumulants, model: Model) -> float:
    """Return the largest cumulant of two coupled sites that are as far apart as can be."""
    first = int((np.diff(model.couplings.indptr) > 0).argmax())
    distances = coupling_distances(model.couplings, first)
    farthest = np.where(distances < np.inf, distances, -1).argmax()
    moments = state.pair_moments(np.array([[first, farthest]]))[0]
    return float(np.abs(moments - np.outer(moments[:, 0], moments[0])).max())
