"""Solve a problem, and put the result together."""

import time
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..ansatz.interface import Ansatz, Ladder
from ..drivers.monitor import warn_of_cut_off
from ..errors import BrokenSymmetryError, warn
from ..state.core import Core
from ..state.vmcs_state import VMCSState
from .choice import best_climbs
from .problem import Effort, Problem
from .refinement import Climb
from .results import Result
from .runs import Run

R = TypeVar("R", bound=Result)


class Outcome(NamedTuple):
    """The best result within the budget, why it has not converged, and its ladder.

    Attributes:
        states: Those that the problem keeps, of the best run and of the one before.
    """

    result: Result
    reason: str | None
    ladder: Ladder | None
    states: tuple[list[VMCSState], ...] = ()


def solve_problem(
    problem: Problem, effort: Effort, show_progress: bool, neighbour: Ladder | None = None
) -> Outcome:
    began = time.monotonic()
    try:
        climbs = best_climbs(problem, effort, show_progress, neighbour)
    except BrokenSymmetryError as broken:
        if problem.given_group is not None or broken.t is None:
            raise
        # The group was found from a few times, and this one has to be among them.
        left = max(effort.max_seconds - (time.monotonic() - began), 1e-9)
        problem = replace(problem, model=problem.model.also_at(broken.t))
        return solve_problem(problem, replace(effort, max_seconds=left), show_progress)
    best = climbs[0]
    times = None if problem.times is None else problem.times[: best.run.n_times]
    values, errors = best.task.observables.numbers(best.run.values), list(best.error)
    if times is None:
        values, errors = ([row[0].item() for row in rows] for rows in (values, errors))
    expect, error = (dict(zip(problem.obs, rows, strict=True)) for rows in (values, errors))
    in_bloch = best.error / np.maximum(best.task.observables.sizes, 1e-300)[:, None]

    def states_of(run: Run) -> list[VMCSState]:
        stops = np.zeros(1) if times is None else times
        kept = slice(None if problem.keeps_states else -1, None)
        rows = zip(run.states, stops[kept], in_bloch.max(axis=0)[kept], strict=False)
        return [state_of(problem, ansatz, effort.seed, *row) for ansatz, *row in rows]

    last_two = (best.run, best.before if problem.keeps_states else None)
    states = tuple(states_of(run) for run in last_two if run is not None)
    runs = [record for climb in reversed(climbs) for record in climb.records]
    mention_relative(problem, effort, best)
    warn_of_cut_off(best.run.top_level)
    reason = reason_of(problem, effort, best)
    result = Result(times, expect, error, reason is None, states[0][-1], runs, None, best.kind.name)
    return Outcome(result, reason, best.ladder, states)


def state_of(problem: Problem, ansatz: Ansatz, seed: int, t: float, error: float) -> VMCSState:
    """In the laboratory's frame."""
    model, frame = problem.model, problem.frame
    ansatz = ansatz if frame is None or t == frame.t0 else ansatz.rotated(frame.unitaries(t))
    layout = (model.has_equal_sites, model.couplings)
    core = Core(model.hilbert, ansatz, "auto", seed, *layout, float(error))
    return VMCSState.from_core(core, float(t))


def reason_of(problem: Problem, effort: Effort, best: Climb) -> str | None:
    if not best.is_whole:
        where = "before the state had settled"
        if problem.times is not None and not problem.period:
            reached, last = problem.times[best.run.n_times - 1], problem.times[-1]
            where = f"at t = {reached:g} of {last:g}, and the result holds the times up to there"
        return f"`max_seconds` (now {effort.max_seconds:g}) ran out {where}. Raise it."
    if best.is_metastable:
        return (
            "This state is metastable: another start ends in another branch, and the steady state "
            "is some mixture of the two. The values are those of this branch, and `error` spans "
            "the gap. For a branch itself, follow the dynamics with vmcs.solve."
        )
    if best.run.failure or (best.excess <= 1 and best.is_final):
        return best.run.failure
    if best.excess <= 1:
        return (
            "Too few runs fit into the budget for their agreement to be believed. The result is "
            f"the best found. Raise {best.limit}."
        )
    worst = int(np.argmax(best.error.max(axis=1) / best.tolerances))
    name, size = list(problem.obs)[worst], best.task.observables.sizes[worst]
    hint = f" That observable is {size:.2g} times as large as one spin, and `tol` is absolute."
    return (
        f"The estimated error of {name!r} is {best.error[worst].max():.1e}, above tol = "
        f"{best.tolerances[worst]:g}, and the budget is spent. The result is the best found. "
        f"Raise {best.limit}, or `tol`.{hint * bool(size > 3)}"
    )


def mention_relative(problem: Problem, effort: Effort, best: Climb) -> None:
    named = zip(problem.obs, best.tolerances, strict=True)
    if loosened := ", ".join(f"{tol:.1g} for {name!r}" for name, tol in named if tol > effort.tol):
        warn(
            f"tol = {effort.tol:g} is out of reach in the units of some observables, and is read "
            f"relative to their size: {loosened}. Rescale them, or raise `tol`.",
            UserWarning,
        )


def result_or_warning(result: R, reason: str | None) -> R:
    if reason:
        warn(reason)
    return result
