"""Which ansätze a problem is tried with, and in which order."""

import time
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ..ansatz.interface import Ansatz, Ladder
from ..ansatz.memory import TooLargeError
from ..coherent.ladder import MAX_PARAMETERS, CoherentLadder
from ..coherent.tying import takes_order
from ..cumulants.ladder import CumulantLadder
from ..exact.ladder import ExactLadder
from .branches import Branches
from .problem import Effort, Problem
from .refinement import Climb

QUICK = 8.0
"""An exact solution that is forecast to take no more seconds comes before any other."""
_PATIENCE, _LONGEST_WAIT = 1 / 3, 3600
"""An ansatz that is still hopeless after this share of the time makes way for the next."""
_IN_AN_ORDERED_PHASE, _OTHER_BRANCH = 0.25, 0.2
"""The shares of the time for cumulants where the mean field orders, and for a second start."""
_SCOUTS_PARAMETERS, _ROUGH, _FEW_SITES = 5000, 0.05, 6

_Plan: TypeAlias = list[tuple[type[Ladder], float]]
"""Ladders, each with the most seconds that it may take."""


def best_climbs(
    problem: Problem, effort: Effort, show_progress: bool, neighbour: Ladder | None = None
) -> list[Climb]:
    """The climbs that were made, the best first, with what the others say of its error."""
    deadline, plan = time.monotonic() + effort.max_seconds, _plan(problem, effort)
    branches = None if plan[0][0] is ExactLadder else Branches.if_distinct(problem)
    allowed = effort.max_seconds * (1 - _OTHER_BRANCH * bool(branches))
    climbs = _climb_in_turn(problem, effort, plan, allowed, show_progress, neighbour)
    best, *others = climbs
    for other in others:
        best.share_difference(other)
    if branches and best.excess < np.inf and best.kind is not ExactLadder:
        elsewhere = replace(problem, start=branches.farthest_from(best.run.end), origin=None)
        rough, plan = replace(effort, tol=max(effort.tol, _ROUGH)), [(best.kind, np.inf)]
        left = max(deadline - time.monotonic(), _OTHER_BRANCH * effort.max_seconds)
        best.compare_branches(_climb_in_turn(elsewhere, rough, plan, left, show_progress)[0])
    return climbs


def _climb_in_turn(
    problem: Problem, effort: Effort, plan: _Plan, allowed: float, show_progress: bool,
    neighbour: Ladder | None = None,
) -> list[Climb]:  # fmt: skip
    deadline, climbs = time.monotonic() + allowed, list[Climb]()
    for position, (kind, seconds) in enumerate(plan, start=1):
        climb = Climb(problem, effort, kind, partial(_scout, problem, effort))
        now, is_only = time.monotonic(), position == len(plan) and not climbs
        if refusal := kind.refusal(climb.task):
            if is_only:
                raise ValueError(refusal)
            continue
        own_deadline, patience = min(deadline, now + seconds), None
        if position < len(plan):
            patience = min(now + _PATIENCE * min(deadline - now, _LONGEST_WAIT), own_deadline)
        try:
            climb.ascend(neighbour, show_progress, own_deadline, patience)
        except TooLargeError:
            if is_only:
                raise
        climbs += [climb] * climb.has_run
        if climbs and ((climb.is_final and climb.is_whole) or time.monotonic() > deadline):
            break
    return sorted(climbs, key=_rank)


def _plan(problem: Problem, effort: Effort) -> _Plan:
    kinds: list[type[Ladder]] = [CumulantLadder, CoherentLadder]
    if effort.ansatz != "auto":
        kinds.append(ExactLadder)
        return [(kind, np.inf) for kind in kinds if kind.name == effort.ansatz]
    # Where all sites interact alike, a few components that are alike on them hold any order.
    plan = [(kind, np.inf) for kind in (kinds[::-1] if problem.model.is_collective else kinds)]
    task = Climb(problem, effort, ExactLadder).task
    seconds = np.inf if ExactLadder.refusal(task) else ExactLadder.forecast(task)
    # Only an exact state has all the correlations of a density matrix.
    wants_all = problem.wants_matrix or task.observables.longest > _FEW_SITES
    if seconds < min(np.inf if wants_all else QUICK, effort.max_seconds / (1 + wants_all)):
        return [(ExactLadder, np.inf), *plan]
    if problem.origin is not None:
        plan = [entry for entry in plan if entry[0].name == problem.origin.state.name]
        return plan or [(ExactLadder, np.inf) if seconds < np.inf else (CumulantLadder, np.inf)]
    if seconds < effort.max_seconds / 3:
        return [(plan[0][0], seconds), (ExactLadder, np.inf)]
    if not task.model.has_equal_sites:
        return plan[:1]
    if takes_order(task.model, effort.max_parameters or MAX_PARAMETERS):
        plan[0] = (CumulantLadder, _IN_AN_ORDERED_PHASE * min(effort.max_seconds, _LONGEST_WAIT))
    return plan


def _rank(climb: Climb) -> tuple[bool, bool, int, float]:
    is_done = climb.is_final and climb.is_whole
    return not is_done, climb.excess == np.inf, -climb.run.n_times, climb.excess


def _scout(problem: Problem, effort: Effort) -> tuple[Ansatz, float] | None:
    """The steady state from a few cumulants, and its error in a Bloch vector."""
    quick = Effort(effort.tol / 2, _SCOUTS_PARAMETERS, effort.max_seconds / 3, 0, "cumulants")
    strings = replace(problem, obs=problem.watched_strings())
    best = _climb_in_turn(strings, quick, _plan(strings, quick), quick.max_seconds, False)[0]
    return (best.run.end, float(best.error.max())) if best.excess < np.inf else None
