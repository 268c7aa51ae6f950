"""Solve a problem with the methods that "auto" or the user chooses, and check the answer."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from netket_vmcs.ansatz.base import FEW_SITES, Ansatz
from netket_vmcs.ansatz.partly_known import PartlyKnown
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
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import TooLargeError
from netket_vmcs.numerics.sharing import Sharing, unshared
from netket_vmcs.operators.types import Values
from netket_vmcs.state.past import Past
from netket_vmcs.state.vmcs_state import VMCSState

from .branches import Branches, with_absorbing_state, with_other_branch
from .choice import Choice, Plan, make_plan, try_in_turn
from .continuing import Continuation, problem_of
from .early_times import improve_early_times
from .problem import Effort, Problem
from .refinement import Attempt, approximations_of, with_reserve
from .report import Report, notes_on, result_of, shortfall_of
from .states import LATER_SHARE, states_of_attempt

_OTHER_BRANCH_SHARE, _OTHER_BRANCH_TOL = 0.2, 0.05
"""The share of the time that is kept for a start in another branch, and that run's tolerance."""
_ROUGH_PARAMETERS = 5000
"""The most parameters of a rough steady state that one method is given by another."""
_EARLY_TIMES_SHARE = 0.1
"""Shorter runs get what is left of the time, and at least this share."""
_DISAGREEMENT = Caveat(
    "Two ansätze were tried, and differ by more than their own estimates explain. Solve again with "
    "a smaller `tol`.",
    is_lasting=True,
)

R = TypeVar("R")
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
        states: Those that the problem keeps.
        neighbour: What can help with a similar problem.
    """

    report: Report
    states: list[VMCSState]
    neighbour: Neighbour | None = None


class _Hints(NamedTuple):
    """The optional arguments of `solve_problem`."""

    neighbour: Neighbour | None = None
    sharing: Sharing = unshared
    assess: Callable[[Task], Assessments] | None = None
    warm_start: object = None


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
    hints = _Hints(neighbour, sharing, assess, warm_start)

    def solve(own: Problem, own_effort: Effort, own_budget: Budget, past: Past | None) -> Outcome:
        def shared(
            name: str, job: Callable[[], R], check_time: Callable[[], None]
        ) -> Callable[[], R]:
            # Trajectories that begin in the past must not pass for those that begin later.
            since = "" if own.times is None else f"since {own.times[0]:.12g}/"
            return sharing(since + name, job, check_time)

        return _solve(own, own_effort, own_budget, past, hints._replace(sharing=shared))

    return Continuation(problem, effort, budget, solve).solved()


def _solve(
    problem: Problem, effort: Effort, budget: Budget, past: Past | None, hints: _Hints
) -> Outcome:
    """Solve `problem` from its own start. The `past` reaches up to the last of its times."""
    task, tolerances = problem.task(effort)
    task = replace(task, sharing=hints.sharing, warm_start=hints.warm_start)
    if hints.neighbour is not None and hints.neighbour.resembles(task):
        task = replace(task, warm_start=hints.neighbour.warm_start)
    try:
        named = ((method, method.assess(task)) for method in registry.selected(effort.ansatz))
        assessments = [*(hints.assess(task) if hints.assess else named)]
        choice = _checked_choice(assessments, problem, effort, task, tolerances, budget, past)
    except BrokenSymmetryError as broken:
        is_searched = problem.given_group is None or (problem.origin and not problem.symmetries)
        if not is_searched or broken.t is None:
            raise
        # The group was found from a few times, and this one has to be among them.
        # Warm starts and shared trajectories belong to the old group, so they are left behind.
        problem = replace(problem, model=problem.model.also_at(broken.t))
        problem = problem.starting_from(problem.start, problem.origin)
        return _solve(problem, effort, budget, past, _Hints(assess=hints.assess))
    if problem.n_earlier and problem.times is not None:
        duration = problem.times[problem.n_earlier] - problem.times[0]
        choice = choice.noting(
            f"The time of {duration:g} that led to `initial_state` was solved for again."
        )
    best, names, sizes = choice.attempts[0], list(problem.obs), task.observables.sizes
    found, times = best.found, problem.reported_times
    times = None if times is None else times[: found.values.shape[1]]

    def by_name(rows: Iterable[np.ndarray]) -> Values:
        return dict(zip(names, (r[0].item() if times is None else r for r in rows), strict=True))

    states = states_of_attempt(problem, effort, task, best, past)
    values = by_name(task.observables.numbers(found.values))
    result = replace(result_of(choice, states[-1], values, by_name), times=times)
    if times is not None and not problem.period and problem.doubt is None:
        result.converged_until = best.converged_until(times)
    notes = notes_on(names, tolerances, effort.tol, found.top_level)
    report = Report(result, shortfall_of(best, names, sizes, result.converged_until), notes)
    return Outcome(report, states, Neighbour(task, found.warm_start))


def _checked_choice(
    assessments: Assessments, problem: Problem, effort: Effort, task: Task,
    tolerances: np.ndarray, budget: Budget, past: Past | None,
) -> Choice:  # fmt: skip
    """Try the methods and check the best. An exact method that is left then settles any doubt."""
    # Only an exact state has all the correlations of a density matrix.
    wants_exact = problem.wants_matrix or task.observables.longest > FEW_SITES
    plan = make_plan(assessments, effort.max_seconds, wants_exact)
    exact = [(method, cost) for method, cost in plan.candidates if cost.is_exact]
    branches = None if plan.candidates[0][1].is_exact else Branches.if_distinct(problem)
    own_budget = budget.part(1 - _OTHER_BRANCH_SHARE * bool(branches))
    # A call that goes on from only one other may well be the last, and needs no reserve.
    is_in_loop = bool(problem.n_earlier) and past is not None and past.n_calls > 2
    choice = _try(plan, problem, effort, task, tolerances, own_budget, is_in_loop)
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
    best, times = choice.attempts[0], problem.reported_times
    if times is None or problem.period or not best.found.looks_ahead or best.excess == np.inf:
        return choice
    if 2 * np.ptp(times) < np.ptp(np.asarray(problem.times)):
        return choice  # With the past before them, the shorter runs would hardly be shorter.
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
    plan: Plan, problem: Problem, effort: Effort, task: Task, tolerances: np.ndarray,
    budget: Budget, wants_reserve: bool = False,
) -> Choice:  # fmt: skip
    def approximations(method: Method, own: Budget) -> Approximations:
        rough = partial(_rough_steady_state, problem, effort, method)
        seconds = LATER_SHARE * effort.max_seconds
        others = partial(_whole_state, problem, effort.tol, seconds)
        helped = replace(task, rough_steady_state=rough, state_by_others=others)
        found = _as_reported(approximations_of(method, helped, own, problem.faded), problem, own)
        return with_reserve(found, tolerances, own) if wants_reserve else found

    return try_in_turn(plan, approximations, task, tolerances, budget)


def _as_reported(
    approximations: Approximations, problem: Problem, budget: Budget
) -> Approximations:
    """Leave out the times that lie in the past of the initial state, and add any doubt."""
    for found in approximations:
        if isinstance(found, Approximation):
            if found.values.shape[1] <= problem.n_earlier:
                # The run has been cut short within the past, and later ones would end there too.
                if budget.work <= budget.allowance:
                    budget.run_out_of_time()
                raise OutOfBudget
            found = found.without_first(problem.n_earlier)
            found = found.with_caveat(problem.doubt) if problem.doubt else found
        yield found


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


def _whole_state(problem: Problem, tol: float, max_seconds: float) -> tuple[Ansatz, float]:
    """Solve `problem` by the methods whose states hold all strings. Return the last, and its error.

    This completes the state of a closure, which knows only some strings.
    """
    methods = [method for method in registry.selected() if method.name != PartlyKnown.name]
    strings = replace(problem, obs=problem.watched_strings(), given_group=problem.group)
    effort = Effort(tol, None, max_seconds, 0, "auto")
    best = _solve_with(methods, strings, effort, Budget.starting_now(max_seconds)).found
    times, state = problem.reported_times, best.states[-1]
    is_cut = times is not None and best.values.shape[1] < len(times)
    return state, np.inf if is_cut else state.noise_factor * float(best.error[:, -1].max())


def _solve_past(past: Past, tol: float, max_seconds: float) -> tuple[Ansatz, float]:
    """Return the `_whole_state` at the end of `past`, in the laboratory's frame."""
    problem = problem_of(past)
    state, error = _whole_state(problem, tol, max_seconds)
    if problem.frame is not None and problem.times is not None:
        state = state.rotated(problem.frame.unitaries(problem.times[-1]))
    return state, error


Past.solver = staticmethod(_solve_past)


def _sharing_the_difference(own: Approximation, other: Approximation) -> Approximation:
    """Count the difference from another method's values, shared in proportion to the two errors."""
    if own.values.shape != other.values.shape or np.isinf(own.error + other.error).any():
        return own
    share = own.error / np.maximum(own.error + other.error, 1e-300)
    return own.with_least_error(TRUNCATION, share * np.abs(own.values - other.values))
