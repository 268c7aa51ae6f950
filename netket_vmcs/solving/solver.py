"""Solve a problem with the methods that "auto" or the user chooses, and check the answer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from netket_vmcs.ansatz.base import FEW_SITES, Ansatz
from netket_vmcs.ansatz.capabilities import Incomplete, noise_factor_of
from netket_vmcs.ansatz.rest import Rest
from netket_vmcs.errors import BrokenSymmetryError
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import FindsModes, ForEnsembles, Guess, LooksAhead, TakesGuess
from netket_vmcs.methods.interface import (
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Cost,
    Method,
    Refusal,
    Task,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget, unshared
from netket_vmcs.state.past import Past

from .attempt import Attempt
from .branches import Branches, with_absorbing_state, with_other_branch
from .continuing import Continuation, problem_of
from .early_times import improve_early_times
from .problem import Effort, Problem
from .refinement import approximations_of, is_refined, with_finer_steps, with_reserve
from .scheduler import Scheduler
from .solution import Neighbour, Solution, notes_on, quantities_of
from .states import LATER_SHARE, states_of_attempt

_OTHER_BRANCH_SHARE, _OTHER_BRANCH_TOL = 0.2, 0.05
"""The share of the time that is kept for a start in another branch, and that run's tolerance."""
_GUESS_PARAMETERS = 5000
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


def solve_problem(
    problem: Problem, effort: Effort, budget: Budget, neighbour: Neighbour | None = None,
    assess: Callable[[Task], Assessments] | None = None, warm_start: object = None,
) -> Solution:  # fmt: skip
    """Return the best solution that the budget allows. It issues no warning.

    Args:
        neighbour: That of a similar problem, whose warm start is taken if it fits.
        assess: Takes the place of asking each method that `effort.ansatz` names for its cost.
        warm_start: One that fixes the ansatz, so that no other runs are made.
    """

    def solve(own: Problem, own_effort: Effort, own_budget: Budget, past: Past | None) -> Solution:
        def shared(
            name: str, job: Callable[[], R], check_time: Callable[[], None]
        ) -> Callable[[], R]:
            # Samples that begin in the past must not pass for those that begin later.
            since = "" if own.times is None else f"since {own.times[0]:.12g}/"
            return budget.sharing(since + name, job, check_time)

        own_budget = replace(own_budget.part(), sharing=shared)
        near, fixed = neighbour, warm_start
        while True:
            try:
                return _solve(own, own_effort, own_budget, past, near, assess, fixed)
            except BrokenSymmetryError as broken:
                own = _with_symmetries_at(own, broken)
                # Warm starts and shared samples belong to the old group, so they are left behind.
                near = fixed = None
                own_budget = _alone(own_budget)

    return Continuation(problem, effort, budget, solve).solved().as_asked(problem)


def _with_symmetries_at(problem: Problem, broken: BrokenSymmetryError) -> Problem:
    """Search the symmetries again, with the time that has `broken` them among those looked at."""
    is_searched = problem.given_group is None or (problem.origin and not problem.symmetries)
    if not is_searched or broken.t is None:
        raise broken
    problem = replace(problem, model=problem.model.also_at(broken.t))
    return problem.starting_from(problem.start, problem.origin)


def _solve(
    problem: Problem, effort: Effort, budget: Budget, past: Past | None,
    neighbour: Neighbour | None, assess: Callable[[Task], Assessments] | None, warm_start: object,
) -> Solution:  # fmt: skip
    """Solve `problem` from its own start. The `past` reaches up to the last of its times."""
    task, tolerances = problem.task(effort)
    is_similar = neighbour is not None and _resembles(neighbour.task, task)
    task = replace(
        task, warm_start=neighbour.warm_start if neighbour and is_similar else warm_start
    )
    assessments = assess(task) if assess else [(m, m.assess(task)) for m in effort.methods(task)]
    # A call that goes on from only one other may well be the last, and needs no reserve.
    is_in_loop = bool(problem.n_earlier) and past is not None and past.n_calls > 2
    scheduler = _scheduler(assessments, problem, effort, task, tolerances, is_in_loop)
    _run_and_check(scheduler, problem, effort, task, budget)
    if warm_start is None:
        _improve_early_times(scheduler, problem, effort, budget)
    if problem.n_earlier and problem.times is not None:
        duration = problem.times[problem.n_earlier] - problem.times[0]
        scheduler.notes.append(
            f"The time of {duration:g} that led to `initial_state` was solved for again."
        )
    return solution_of(scheduler, problem, effort, task, budget, past)


def solution_of(
    scheduler: Scheduler, problem: Problem, effort: Effort, task: Task, budget: Budget,
    past: Past | None,
) -> Solution:  # fmt: skip
    """Report the best attempt of a `scheduler` that has run."""
    found, times = scheduler.best.shown, problem.reported_times
    tolerances = scheduler.best.tolerances
    readout = problem.readout
    sizes = readout.per_entry(task.observables.sizes, 1.0)
    quantities = quantities_of(found, readout.numbers(found.values), tolerances, sizes)
    return Solution.of(
        scheduler,
        {name: q.at(0) for name, q in quantities.items()} if times is None else quantities,
        states_of_attempt(problem, effort, task, scheduler.best, past),
        budget,
        notes=notes_on(readout.names, tolerances, effort.tol, found.top_level),
        times=None if times is None else times[: found.values.shape[1]],
        top_level=found.top_level,
        is_causal=not problem.period and problem.doubt is None,
        neighbour=Neighbour(task, found.warm_start),
    )


def _resembles(solved: Task, task: Task) -> bool:
    """Tell whether `task` is laid out like one that is `solved`, and would forget such a start."""
    model = task.model
    return (
        solved.group.matches(task.group)
        and solved.model.hilbert == model.hilbert
        and solved.model.supports == model.supports
        and (task.times is not None or model.damping.min() > 1e-9 * model.fastest_rate)
    )


def _scheduler(
    assessments: Assessments, problem: Problem, effort: Effort, task: Task, tolerances: np.ndarray,
    wants_reserve: bool = False,
) -> Scheduler:  # fmt: skip
    """Prepare the methods for `task`, with the help that some of them need from others."""
    readout = problem.readout

    def start(method: Method, budget: Budget) -> Approximations:
        own = task
        if isinstance(method, TakesGuess) and method.needs_guess(task):
            own = replace(task, warm_start=_guess(problem, effort, budget) or task.warm_start)

        def reported(task: Task) -> Approximations:
            found = approximations_of(method, task, budget, problem.faded)
            return _as_reported(found, problem, effort, budget)

        def is_enough(found: Approximation) -> bool:
            return is_refined(readout(found), tolerances)

        if readout.has_functions:
            found = with_finer_steps(reported, own, readout, tolerances)
        else:
            found = reported(own)
        yield from with_reserve(found, is_enough, budget) if wants_reserve else found

    # Only an exact state has all the correlations of a density matrix.
    wants_exact = problem.wants_matrix or task.observables.longest > FEW_SITES
    return Scheduler(assessments, start, task, tolerances, wants_exact, readout)


def _run_and_check(
    scheduler: Scheduler, problem: Problem, effort: Effort, task: Task, budget: Budget
) -> None:
    """Try the methods and check the best. An exact method that is left then settles any doubt."""
    first = min(scheduler.attempts, key=lambda own: scheduler.promise(own, budget.work_left))
    branches = None if first.cost.is_exact else Branches.if_distinct(problem)
    best = scheduler.run(budget.part(1 - _OTHER_BRANCH_SHARE * bool(branches))).best
    if best.cost.is_exact:
        return
    compare_attempts(*scheduler.ranked)
    best.best = with_absorbing_state(best.found, task)
    if branches and best.excess < np.inf:
        start = branches.farthest_from(best.found.states[-1])
        rough = replace(effort, tol=max(effort.tol, _OTHER_BRANCH_TOL))
        left = budget.extended(_OTHER_BRANCH_SHARE)
        other = _solve_with([best.method], replace(problem, start=start, origin=None), rough, left)
        best.best = with_other_branch(best, other.found, task.observables.sizes)
        scheduler.notes.append(
            "A rough run from another branch of the mean field was made as a check, and "
            f"{other.describe_ending()}. Any difference that the errors do not explain is in the "
            'part "steady state".'
        )
    if not best.is_converged and budget.seconds_left > 0:
        scheduler.run(budget, only_exact=True)


def _improve_early_times(
    scheduler: Scheduler, problem: Problem, effort: Effort, budget: Budget
) -> None:
    """If the best attempt at dynamics has failed, let shorter runs improve its first times."""
    best, times = scheduler.best, problem.reported_times
    if times is None or problem.period or not isinstance(best.method, LooksAhead):
        return
    # With a long past before them, the shorter runs would hardly be shorter.
    if best.excess == np.inf or 2 * np.ptp(times) < np.ptp(np.asarray(problem.times)):
        return
    left = budget.extended(_EARLY_TIMES_SHARE)

    def solve_until(count: int) -> Attempt:
        return _solve_with([best.method], problem.until(count), effort, left)

    if (last := improve_early_times(best, times, solve_until, problem.model.clock)) is not None:
        scheduler.notes.append(f"Up to t = {last:g} the values come from shorter runs.")


def compare_attempts(best: Attempt, *others: Attempt) -> None:
    """Count the difference from each other method's values, in proportion to the two errors.

    A method that has lost one of its values altogether at some time is no check at that time.
    """
    had_converged = best.is_converged
    for other in others:
        own, theirs = best.found, other.found
        if own.values.shape == theirs.values.shape and np.isfinite(own.error + theirs.error).all():
            share = own.error / np.maximum(own.error + theirs.error, 1e-300)
            share = share * (theirs.error < np.maximum(np.abs(theirs.values), 1)).all(axis=0)
            best.best = own.with_least_error(TRUNCATION, share * np.abs(own.values - theirs.values))
    if had_converged and not best.is_converged:
        best.best = best.found.with_caveat(_DISAGREEMENT)


def _as_reported(
    approximations: Approximations, problem: Problem, effort: Effort, budget: Budget
) -> Approximations:
    """Leave out the times in the past of the initial state, add any doubt, and complete states."""
    for found in approximations:
        if isinstance(found, Approximation):
            if found.values.shape[1] <= problem.n_earlier:
                # The run has been cut short within the past, and later ones would end there too.
                if budget.work <= budget.allowance:
                    budget.run_out_of_time()
                raise OutOfBudget
            found = found.without_first(problem.n_earlier)
            found = found.with_caveat(problem.doubt) if problem.doubt else found
            if isinstance(state := found.states[-1], Incomplete):
                reached = problem if problem.times is None else problem.until(found.values.shape[1])
                solve = partial(_whole_state, reached, effort.tol, LATER_SHARE * effort.max_seconds)
                found = replace(found, states=[state.with_rest(Rest(solve, effort.tol))])
        yield found


def _alone(budget: Budget) -> Budget:
    """Return a part of `budget` for work whose samples no other process may be given."""
    return replace(budget.part(), sharing=unshared)


def _solve_with(
    methods: Sequence[Method], problem: Problem, effort: Effort, budget: Budget
) -> Attempt:
    """Return the best attempt of the given `methods` at a problem that serves another."""
    task, tolerances = problem.task(effort)
    assessments = [(method, method.assess(task)) for method in methods]
    return _scheduler(assessments, problem, effort, task, tolerances).run(_alone(budget)).best


def _guess(problem: Problem, effort: Effort, budget: Budget) -> Guess | None:
    """Find the steady state roughly, by the methods that can see slow modes."""
    strings = replace(problem, obs=problem.watched_strings(), given_group=problem.group)
    rough = replace(effort, tol=effort.tol / 2, max_parameters=_GUESS_PARAMETERS)
    own = budget.part(allowance=effort.max_seconds / 3)
    best = _solve_with(registry.able_to(FindsModes), strings, rough, own)
    if best.excess == np.inf:
        return None
    return Guess(best.found.states[-1], float(best.found.error.max()))


def _whole_state(problem: Problem, tol: float, max_seconds: float) -> tuple[Ansatz, float]:
    """Solve `problem` by the methods whose states know all moments.

    Return the last state in the laboratory's frame, and its error in a short string.
    """
    methods = [m for m in registry.selected() if m.name not in registry.WITHOUT_LONG_STRINGS]
    methods = [m for m in methods if not isinstance(m, ForEnsembles)]
    strings = replace(problem, obs=problem.watched_strings(), given_group=problem.group)
    effort = Effort(tol, None, max_seconds, 0, "auto")
    best = _solve_with(methods, strings, effort, Budget.starting_now(max_seconds)).found
    times = problem.reported_times
    state = best.states[-1]
    error = noise_factor_of(state) * float(best.error[:, -1].max())
    error = error if best.pair_errors is None else max(error, float(best.pair_errors[-1]))
    if times is None:
        return state, error
    if strings.frame is not None:
        state = state.rotated(strings.frame.unitaries(times[best.values.shape[1] - 1]))
    return state, np.inf if best.values.shape[1] < len(times) else error


Past.solver = staticmethod(lambda past, tol, seconds: _whole_state(problem_of(past), tol, seconds))
