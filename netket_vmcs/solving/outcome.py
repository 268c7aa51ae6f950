"""Solve a problem, and put the result together."""

import warnings
from typing import NamedTuple

from ..ansatz.interface import Ladder
from ..coherent.ladder import CoherentLadder
from ..errors import AccuracyWarning
from ..state.core import Core
from ..state.vmcs_state import VMCSState
from .problem import Effort, Problem
from .refinement import climb
from .results import Result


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
    best = climb(problem, effort, CoherentLadder, neighbour, show_progress)
    reason = best.run.failure
    if reason is None and best.error.max() > effort.tol:
        reason = (
            f"The estimated error is {best.error.max():.1e}, above tol = {effort.tol:g}, and the "
            f"budget is spent. The result is the best found. Raise {best.limit}, or `tol`."
        )
    values, errors = best.ladder.task.observables.numbers(best.run.values), list(best.error)
    if problem.times is None:
        values, errors = ([row[0].item() for row in rows] for rows in (values, errors))
    expect, error = (dict(zip(problem.obs, rows, strict=True)) for rows in (values, errors))
    core = Core(problem.model.hilbert, best.run.end, seed=effort.seed)
    state = VMCSState.from_core(core, 0.0 if problem.times is None else float(problem.times[-1]))
    result = Result(problem.times, expect, error, reason is None, state, best.records)
    return Outcome(result, reason, best.ladder)
