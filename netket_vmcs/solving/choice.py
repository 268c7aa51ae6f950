"""Which ansätze a problem is tried with, and in which order."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from ..ansatz.interface import Ansatz, Ladder
from ..ansatz.memory import TooLargeError
from ..coherent.ladder import CoherentLadder
from ..cumulants.ladder import CumulantLadder
from ..exact.ladder import ExactLadder
from .problem import Effort, Problem
from .refinement import Climb

_QUICK = 8.0
"""An exact solution that is forecast to take no more seconds comes before any other."""
_PATIENCE, _LONGEST_WAIT = 1 / 3, 3600
"""An ansatz that is still hopeless after this share of the time makes way for the next."""
_SCOUTS_PARAMETERS = 5000


def climb_in_turn(
    problem: Problem, effort: Effort, show_progress: bool, neighbour: Ladder | None = None
) -> list[Climb]:
    """The climbs that were made, the best first."""
    deadline, climbs = time.monotonic() + effort.max_seconds, list[Climb]()
    plan = _plan(problem, effort)
    for position, (kind, seconds) in enumerate(plan, start=1):
        climb, now = (
            Climb(problem, effort, kind, partial(_scout, problem, effort)),
            time.monotonic(),
        )
        is_last = position == len(plan) and not climbs
        if refusal := kind.refusal(climb.task):
            if is_last:
                raise ValueError(refusal)
            continue
        patience = (
            np.inf if position == len(plan) else _PATIENCE * min(deadline - now, _LONGEST_WAIT)
        )
        own_deadline = min(deadline, now + seconds)
        try:
            climb.ascend(neighbour, show_progress, own_deadline, min(now + patience, own_deadline))
        except TooLargeError:
            if is_last:
                raise
        climbs += [climb] * climb.has_run
        if climbs and ((climb.is_final and climb.is_whole) or time.monotonic() > deadline):
            break
    return sorted(climbs, key=_rank)


def _plan(problem: Problem, effort: Effort) -> list[tuple[type[Ladder], float]]:
    """Ladders, each with the most seconds that it may take."""
    kinds: list[type[Ladder]] = [CumulantLadder, CoherentLadder]
    if effort.ansatz != "auto":
        kinds.append(ExactLadder)
        return [(kind, np.inf) for kind in kinds if kind.name == effort.ansatz]
    # Where all sites interact alike, a few components that are alike on them hold any order.
    plan = [(kind, np.inf) for kind in (kinds[::-1] if problem.model.is_collective else kinds)]
    task = Climb(problem, effort, ExactLadder, lambda: None).task
    seconds = np.inf if ExactLadder.refusal(task) else ExactLadder.forecast(task)
    if seconds <= min(_QUICK, effort.max_seconds):
        return [(ExactLadder, np.inf), *plan]
    if seconds < effort.max_seconds / 3:
        return [(plan[0][0], seconds), (ExactLadder, np.inf)]
    return plan


def _rank(climb: Climb) -> tuple[bool, bool, int, float]:
    is_done = climb.is_final and climb.is_whole
    return not is_done, climb.excess == np.inf, -climb.run.n_times, climb.excess


def _scout(problem: Problem, effort: Effort) -> tuple[Ansatz, float] | None:
    """The steady state from a few cumulants, and its error in a Bloch vector."""
    quick = Effort(effort.tol / 2, _SCOUTS_PARAMETERS, effort.max_seconds / 3, 0, "cumulants")
    best = climb_in_turn(replace(problem, obs=problem.watched_strings()), quick, False)[0]
    return (best.run.end, float(best.error.max())) if best.excess < np.inf else None
