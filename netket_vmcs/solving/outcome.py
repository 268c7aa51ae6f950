"""Solve a problem, and put the result together."""

import time
import warnings
from typing import NamedTuple

from ..ansatz.interface import Ladder
from ..coherent.ladder import CoherentLadder
from ..cumulants.ladder import CumulantLadder
from ..errors import AccuracyWarning
from ..operators.types import AnsatzName
from ..state.core import Core
from ..state.vmcs_state import VMCSState
from .problem import Effort, Problem
from .refinement import Climb
from .results import Result

_PATIENCE, _LONGEST_WAIT = 1 / 3, 3600
"""An ansatz that is still hopeless after this share of the time makes way for the next."""


class Outcome(NamedTuple):
    """The best result within the budget, why it has not converged, and its ladder."""

    result: Result
    reason: str | None
    ladder: Ladder

    def result_or_warning(self) -> Result:
        if self.reason:
            warnings.warn(self.reason, AccuracyWarning, stacklevel=3)
        return self.result


def solve_problem(
    problem: Problem, effort: Effort, show_progress: bool, neighbour: Ladder | None = None
) -> Outcome:
    climbs = _climb_in_turn(problem, effort, show_progress, neighbour)
    best = min((c for c in climbs if c.has_run), key=lambda c: (not c.is_final, c.largest_error))
    reason = best.run.failure
    if reason is None and best.error.max() > effort.tol:
        reason = (
            f"The estimated error is {best.error.max():.1e}, above tol = {effort.tol:g}, and the "
            f"budget is spent. The result is the best found. Raise {best.limit}, or `tol`."
        )
    values, errors = best.task.observables.numbers(best.run.values), list(best.error)
    if problem.times is None:
        values, errors = ([row[0].item() for row in rows] for rows in (values, errors))
    expect, error = (dict(zip(problem.obs, rows, strict=True)) for rows in (values, errors))
    core = Core(
        problem.model.hilbert, best.run.end, "auto", effort.seed, True, problem.model.couplings
    )
    state = VMCSState.from_core(core, 0.0 if problem.times is None else float(problem.times[-1]))
    runs = [record for c in sorted(climbs, key=lambda c: c is best) for record in c.records]
    result = Result(problem.times, expect, error, reason is None, state, runs, None, best.kind.name)
    return Outcome(result, reason, best.ladder)


def _climb_in_turn(
    problem: Problem, effort: Effort, show_progress: bool, neighbour: Ladder | None
) -> list[Climb]:
    began = time.monotonic()
    deadline, kinds = began + effort.max_seconds, _ladders(problem, effort.ansatz)
    climbs: list[Climb] = []
    for kind in kinds:
        climb, is_last = Climb(problem, effort, kind, deadline), kind is kinds[-1]
        if refusal := kind.refusal(climb.task):
            if len(kinds) == 1:
                raise ValueError(refusal)
            continue
        patience = (
            deadline if is_last else began + _PATIENCE * min(effort.max_seconds, _LONGEST_WAIT)
        )
        climb.ascend(neighbour, show_progress, patience, must_finish=not climbs)
        climbs.append(climb)
        if climb.is_final or time.monotonic() > deadline:
            break
    return climbs


def _ladders(problem: Problem, ansatz: AnsatzName) -> list[type[Ladder]]:
    """In the order in which to try them."""
    kinds: list[type[Ladder]] = [CumulantLadder, CoherentLadder]
    if ansatz != "auto":
        return [kind for kind in kinds if kind.name == ansatz]
    # Where all sites interact alike, a few components that are alike on them hold any order.
    return kinds[::-1] if problem.model.is_collective else kinds
