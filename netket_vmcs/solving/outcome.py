"""Solve a problem with the methods that "auto" or the user chooses, and check the answer."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from netket_vmcs.ansatz.base import FEW_SITES, Ansatz
from netket_vmcs.errors import BrokenSymmetryError
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import FindsModes
from netket_vmcs.methods.interface import (
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Cost,
    Method,
    Refusal,
    Task,
    Unsuited,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.memory import TooLargeError
from netket_vmcs.numerics.sharing import Sharing, unshared
from netket_vmcs.operators.types import Values
from netket_vmcs.state.core import Core
from netket_vmcs.state.vmcs_state import VMCSState

from .branches import Branches, with_absorbing_state, with_other_branch
from .choice import Choice, Plan, make_plan, try_in_turn
from .early_times import improve_early_times
from .problem import Effort, Problem
from .refinement import Attempt, approximations_of
from .report import Report, notes_on, result_of, shortfall_of

_OTHER_BRANCH_SHARE, _OTHER_BRANCH_TOL = 0.2, 0.05
"""The share of the time that is kept for a start in another branch, and that run's tolerance."""
_ROUGH_PARAMETERS = 5000
"""The most parameters of a rough steady state that one method is given by another."""
_EARLY_TIMES_SHARE = 0.1
"""Shorter runs get what is left of the time, and at least this share."""
_LATER_SHARE = 0.1
"""A state that is completed after the call has ended gets this share of `max_seconds` for that."""
_DISAGREEMENT = Caveat(
    "Two ansätze were tried, and differ by more than their own estimates explain. Solve again with "
    "a smaller `tol`.",
    is_lasting=True,
)

Assessments: TypeAlias = Sequence[tuple[Method, Cost | Refusal]]


class Neighbour(NamedTuple):
    """A task that has been solved, and the `Approximation.warm_start` that it left."""

    task: Task
    warm_start: object

    def resembles(self, task: Task) -> bool:
        """Tell whether `task` is laid out alike, and its steady state would forget such a start."""
        model, own = task.model, self.task
        return (
            own.group.matches(task.group)
            and own.model.hilbert == model.hilbert
            and own.model.supports == model.supports
            and (task.times is not None or model.damping.min() > 1e-9 * model.fastest_rate)
        )


class Outcome(NamedTuple):
    """A solved problem.

    Attributes:
        states: Those that the problem keeps, from the best run and from the one before it.
        neighbour: What can help with a similar problem.
    """

    report: Report
    states: tuple[list[VMCSState], ...]
    neighbour: Neighbour | None = None


def solve_problem(
    problem: Problem, effort: Effort, budget: Budget, neighbour: Neighbour | None = None,
    sharing: Sharing = unshared, assess: Callable[[Task], Assessments] | None = None,
    warm_start: object = None,
) -> Outcome:  # fmt: skip
    """Return the best result that the budget allows. It issues no warning.

    Args:
        assess: Takes the place of asking each method that `effort.ansatz` names for its cost.
        warm_start: That of the task, unless the `neighbour` gives one.
    """
    task, tolerances = problem.task(effort)
    task = replace(task, sharing=sharing, warm_start=warm_start)
    if neighbour is not None and neighbour.resembles(task):
        task = replace(task, warm_start=neighbour.warm_start)
    try:
        named = ((method, method.assess(task)) for method in registry.selected(effort.ansatz))
        choice = _checked_choice(
            [*(assess(task) if assess else named)], problem, effort, task, tolerances, budget
        )
    except BrokenSymmetryError as broken:
        if problem.given_group is not None or broken.t is None:
            raise
        # The group was found from a few times, and this one has to be among them.
        # Warm starts and shared trajectories belong to the old group, so they are left behind.
        problem = replace(problem, model=problem.model.also_at(broken.t))
        return solve_problem(problem, effort, budget, assess=assess)
    best, names, sizes = choice.attempts[0], list(problem.obs), task.observables.sizes
    found = best.found
    times = None if problem.times is None else problem.times[: found.values.shape[1]]

    def by_name(rows: Iterable[np.ndarray]) -> Values:
        return dict(zip(names, (r[0].item() if times is None else r for r in rows), strict=True))

    def states_of(run: Approximation) -> list[VMCSState]:
        in_bloch = (found.error / np.maximum(sizes, 1e-300)[:, None]).max(axis=0)
        stops, kept = np.zeros(1) if times is None else times, 0 if problem.keeps_states else -1
        return states_of_run(problem, run.states, effort.seed, stops[kept:], in_bloch[kept:])

    last_two = (found, best.previous if problem.keeps_states else None)
    states = tuple(states_of(run) for run in last_two if run is not None)
    values = by_name(task.observables.numbers(found.values))
    result = replace(result_of(choice, states[0][-1], values, by_name), times=times)
    if times is not None and not problem.period:
        result.converged_until = best.converged_until(times)
    notes = notes_on(names, tolerances, effort.tol, found.top_level)
    report = Report(result, shortfall_of(best, names, sizes, result.converged_until), notes)
    return Outcome(report, states, Neighbour(task, found.warm_start))


def states_of_run(
    problem: Problem, states: Sequence[Ansatz], seed: int, times: np.ndarray, errors: np.ndarray
) -> list[VMCSState]:
    """Wrap a method's `states` at `times` for the user, in the laboratory's frame."""
    model, frame = problem.model, problem.frame
    if frame is not None:
        rows = zip(states, times, frame.unitaries(times), strict=False)
        states = [state if t == frame.t0 else state.rotated(u) for state, t, u in rows]
    layout = (seed, model.has_equal_sites, model.couplings)
    return [
        VMCSState.from_core(
            Core(model.hilbert, state, "auto", *layout, error * state.noise_factor), t
        )
        for state, t, error in zip(states, times.tolist(), errors.tolist(), strict=False)
    ]


def _checked_choice(
    assessments: Assessments, problem: Problem, effort: Effort, task: Task,
    tolerances: np.ndarray, budget: Budget,
) -> Choice:  # fmt: skip
    """Try the methods and check the best. An exact method that is left then settles any doubt."""
    # Only an exact state has all the correlations of a density matrix.
    wants_exact = problem.wants_matrix or task.observables.longest > FEW_SITES
    plan = make_plan(assessments, effort.max_seconds, wants_exact)
    exact = [(method, cost) for method, cost in plan.candidates if cost.is_exact]
    branches = None if plan.candidates[0][1].is_exact else Branches.if_distinct(problem)
    own_budget = budget.part(1 - _OTHER_BRANCH_SHARE * bool(branches))
    choice = _try(plan, problem, effort, task, tolerances, own_budget)
    best = choice.attempts[0]
    if any(method is best.method for method, _ in exact):
        return choice
    _compare_attempts(*choice.attempts)
    best.best = with_absorbing_state(best.found, task)
    if branches and best.excess < np.inf:
        ending = _start_elsewhere(best, branches, problem, effort, task, budget)
        choice = choice.noting(
            f"A rough run from another branch of the mean field was made as a check, and {ending}. "
            'Any difference that the errors do not explain is in the part "steady state".'
        )
    untried = [pair for pair in exact if all(pair[0] is not a.method for a in choice.attempts)]
    if untried and not best.is_converged and budget.seconds_left > 0:
        with suppress(TooLargeError, Unsuited):
            choice = choice.joined(
                _try(Plan(untried, {}), problem, effort, task, tolerances, budget)
            )
    return _with_early_times(choice, problem, effort, budget)


def _with_early_times(choice: Choice, problem: Problem, effort: Effort, budget: Budget) -> Choice:
    """If the best attempt at dynamics has failed, let shorter runs improve its first times."""
    best, times = choice.attempts[0], problem.times
    if times is None or problem.period or not best.found.looks_ahead or best.excess == np.inf:
        return choice
    left = budget.extended(_EARLY_TIMES_SHARE)

    def solve_until(count: int) -> Attempt:
        return _solve_with([best.method], problem.until(count), effort, left)

    if (last := improve_early_times(best, times, solve_until)) is None:
        return choice
    return choice.noting(f"Up to t = {last:g} the values come from shorter runs.")


def _compare_attempts(best: Attempt, *others: Attempt) -> None:
    """Let the values of the other methods add to the error of the best."""
    had_converged = best.is_converged
    for other in others:
        best.best = _sharing_the_difference(best.found, other.found)
    if had_converged and not best.is_converged:
        best.best = best.found.with_caveat(_DISAGREEMENT)


def _start_elsewhere(
    best: Attempt, branches: Branches, problem: Problem, effort: Effort, task: Task, budget: Budget
) -> str:
    """Let a start in the farthest branch add to the error of `best`, and say how that ended."""
    start = branches.farthest_from(best.found.states[-1])
    rough = replace(effort, tol=max(effort.tol, _OTHER_BRANCH_TOL))
    left = budget.extended(_OTHER_BRANCH_SHARE)
    elsewhere = _solve_with([best.method], replace(problem, start=start, origin=None), rough, left)
    best.best = with_other_branch(best, elsewhere.found, task.observables.sizes)
    return elsewhere.ending


def _try(
    plan: Plan, problem: Problem, effort: Effort, task: Task, tolerances: np.ndarray, budget: Budget
) -> Choice:
    def approximations(method: Method, own: Budget) -> Approximations:
        rough = partial(_rough_steady_state, problem, effort, method)
        others = partial(_state_by_others, problem, effort, method)
        helped = replace(task, rough_steady_state=rough, state_by_others=others)
        return approximations_of(method, helped, own)

    return try_in_turn(plan, approximations, task, tolerances, budget)


def _solve_with(
    methods: Sequence[Method], problem: Problem, effort: Effort, budget: Budget
) -> Attempt:
    """Return the best attempt of the given `methods` at a problem that serves another."""
    task, tolerances = problem.task(effort)
    plan = make_plan([(method, method.assess(task)) for method in methods], effort.max_seconds)
    return _try(plan, problem, effort, task, tolerances, budget).attempts[0]


def _rough_steady_state(
    problem: Problem, effort: Effort, asking: Method, budget: Budget
) -> tuple[Ansatz, float] | None:
    """Be `Task.rough_steady_state`, by the methods that can see slow modes."""
    helpers = [m for m in registry.able_to(FindsModes) if m is not asking]
    strings = replace(problem, obs=problem.watched_strings(), given_group=problem.group)
    rough = replace(effort, tol=effort.tol / 2, max_parameters=_ROUGH_PARAMETERS)
    best = _solve_with(helpers, strings, rough, budget.part(allowance=effort.max_seconds / 3))
    return (best.found.states[-1], float(best.found.error.max())) if best.excess < np.inf else None


def _state_by_others(problem: Problem, effort: Effort, asking: Method) -> tuple[Ansatz, float]:
    """Be `Task.state_by_others`."""
    others = [method for method in registry.selected() if method is not asking]
    strings = replace(problem, obs=problem.watched_strings(), given_group=problem.group)
    brief = replace(effort, max_parameters=None, max_seconds=_LATER_SHARE * effort.max_seconds)
    best = _solve_with(others, strings, brief, Budget.starting_now(brief.max_seconds)).found
    is_cut = problem.times is not None and best.values.shape[1] < len(problem.times)
    return best.states[-1], np.inf if is_cut else float(best.error[:, -1].max())


def _sharing_the_difference(own: Approximation, other: Approximation) -> Approximation:
    """Count the difference from another method's values, shared in proportion to the two errors."""
    if own.values.shape != other.values.shape or np.isinf(own.error + other.error).any():
        return own
    share = own.error / np.maximum(own.error + other.error, 1e-300)
    return own.with_error(TRUNCATION, share * np.abs(own.values - other.values))
