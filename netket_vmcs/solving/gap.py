"""The slowest rates of relaxation."""

import time
from dataclasses import replace

import numpy as np

from ..ansatz.eigenvalues import slowest_modes, with_conjugates
from ..ansatz.interface import Ladder, Options, Verdict
from ..cumulants.modes import ModeLadder
from ..drivers.monitor import warn_of_cut_off
from ..exact.ladder import ExactLadder
from ..exact.moments import Moments
from ..operators import checks
from ..operators.symmetry import Group
from ..operators.types import AnsatzName, LiouvillianLike, QobjEvoLike
from .estimate import estimate_error
from .outcome import Outcome, reason_of, result_or_warning, solve_problem, state_of
from .problem import MAX_SECONDS, Effort, Problem, SymmetryChoice, model_and_start
from .refinement import Climb
from .response import in_turn
from .results import Result
from .runs import OutOfTime, Run

_EARLIER_RUN, _ROUNDING = 0.4, 1e-7


def gap(
    lindbladian: LiouvillianLike | QobjEvoLike,
    tol: float = 1e-3,
    *,
    n_eigenvalues: int | None = None,
    c_ops: QobjEvoLike | None = None,
    ansatz: AnsatzName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    show_progress: bool = True,
) -> Result:
    """−Re λ of the Liouvillian's slowest mode, in any sector of its symmetries.

    It is 0 if there is a second steady state. The arguments that are not listed are those of
    `steadystate`. `ansatz` cannot be "coherent".

    Args:
        n_eigenvalues: Also find so many of the slowest λ to within `tol`. They leave out the
            steady state's 0, and a degenerate one is listed once.

    Returns:
        A `Result` whose `expect` is the gap, as is `float(result)`, with `eigenvalues` if they
        were asked for. Its `state` is the steady state.
    """
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    count = 1 if n_eigenvalues is None else checks.positive_integer(n_eigenvalues, "n_eigenvalues")
    model, start = model_and_start(lindbladian, c_ops, None)
    model.require_damped("a gap")
    problem = Problem.read(model, start, None, None, symmetries)

    def attempt(kind: type[Ladder], deadline: float) -> Outcome:
        if kind is ExactLadder:
            return _exactly(problem, effort, count, deadline, show_progress)
        climb = _GapClimb(problem, effort, count, only_rates=n_eigenvalues is None)
        climb.ascend(None, show_progress, deadline, None)
        return _judged(problem, effort, climb)

    result, reason, *_ = in_turn(problem, effort, "gap", 1, attempt)
    result.eigenvalues = None if n_eigenvalues is None else result.eigenvalues
    return result_or_warning(result, reason)


class _GapClimb(Climb):
    """Its `error` is that of the `count` slowest eigenvalues, or of their real parts."""

    ladder: ModeLadder

    def __init__(self, problem: Problem, effort: Effort, count: int, only_rates: bool) -> None:
        super().__init__(problem, effort, ModeLadder.of_count(count))
        self.tolerances, self._count, self._only_rates = np.array([effort.tol]), count, only_rates
        self.spectra: list[np.ndarray] = []

    def _estimate(self, run: Run, verdict: Verdict) -> np.ndarray:
        model, shifts = self.task.model, self.ladder.shifts[: self._count]
        self.spectra.insert(0, with_conjugates(self.ladder.eigenvalues, model.pace))
        last, *earlier = (z.real if self._only_rates else z for z in self.spectra)
        # An error in the steady state changes the mean fields by that share of the couplings.
        sizes = self.task.observables.sizes[:, None]
        steady = (estimate_error(run, verdict, [], self.task) / sizes).max()
        coupling = np.sqrt((model.couplings**2).sum(axis=1).max())
        signs = [steady * coupling if steady < np.inf else steady, shifts.max()]
        for doubt, values in zip((1, _EARLIER_RUN) if shifts.any() else (), earlier, strict=False):
            signs.append(doubt * np.abs(last[: self._count, None] - values).min(axis=1).max())
        # A mode that grows shows that the set is wrong.
        return np.array([[max(*signs, last[0].real, _ROUNDING * model.pace * shifts.any())]])


def _judged(problem: Problem, effort: Effort, climb: _GapClimb) -> Outcome:
    named = replace(problem, obs={"the gap": problem.obs["z"]})
    reason, values = reason_of(named, effort, climb), climb.spectra[0][: climb.ladder.count]
    error = float(climb.error.max())
    warn_of_cut_off(climb.run.top_level)
    if climb.ladder.shifts.any() and problem.model.order is not None:
        error = max(error, -values[0].real)
        reason = (
            "The mean field has several branches. Cumulants give the rates within one, and the "
            "passage between them can be far slower. Compare with ansatz='exact' on a few sites."
        )
    state = state_of(problem, climb.run.end, 0, 0.0, float(climb.run.floor.max()))
    result = Result(None, 0.0, error, reason is None, state, climb.records, None, "cumulants")
    return Outcome(_holding(result, values), reason, None)


def _exactly(
    problem: Problem, effort: Effort, count: int, deadline: float, show_progress: bool
) -> Outcome:
    model, steady = (
        problem.model,
        replace(effort, ansatz="exact", max_seconds=deadline - time.monotonic()),
    )
    result = solve_problem(problem, steady, show_progress).result
    whole = Moments.starting_from(
        problem.start, Group.of(None, model.hilbert.size), model.hilbert.shape
    )
    # The first moment is the trace, whose row is zero.
    matrix = whole.equations(model, Options()).jacobian(0.0, whole.flat())[1:, 1:]

    def check_time() -> None:
        if time.monotonic() > deadline:
            raise OutOfTime

    values, asked, reason = np.zeros(0), count + 1, None
    try:
        while len(values) < count and asked < 8 * matrix.shape[0]:
            found = slowest_modes(matrix, asked, model.settling_time, check_time)[0]
            values, asked = with_conjugates(found, model.pace), 2 * asked
    except OutOfTime:
        values = np.array([np.nan])
        reason = (
            f"`max_seconds` (now {effort.max_seconds:g}) ran out before a mode was found. Raise it."
        )
    error = np.inf if reason else _ROUNDING * min(model.pace, 1 / model.settling_time)
    result = replace(result, error=error, converged=reason is None)
    return Outcome(_holding(result, values[:count]), reason, None)


def _holding(result: Result, eigenvalues: np.ndarray) -> Result:
    return replace(
        result, expect=float(np.maximum(-eigenvalues[0].real, 0)), eigenvalues=eigenvalues
    )
