"""A problem whose ansatz has been chosen at some parameters, and is then kept for all others."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import numpy as np

from netket_vmcs.dynamics.monitor import cut_off_warning
from netket_vmcs.errors import AccuracyWarning, NonFiniteError, ParameterDivergenceError
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Differentiates
from netket_vmcs.methods.interface import STEADY_STATE, TIME_STEPS, Approximation, Task, combined
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.solving.outcome import Assessments, Outcome, solve_problem
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.report import Report
from netket_vmcs.solving.results import Result

from .drift import WELL_PAST, DriftWatch, Verdict
from .parts import Params, Parts
from .passes import Dynamics, Solution, Solver, SteadyState
from .sampling import Sampling

_GO_ON = "An optimiser would exploit that error. Go on with f.refined(p)."
_DRIFTED = "At these parameters the estimated error is {:.2g} × tol. " + _GO_ON
_MISSED = (
    "At `params` the estimated error is {:.2g} × tol. Raise `max_seconds`, `max_parameters` or "
    "`tol`."
)


class FixedProblem:
    """Solves a `problem` for any table of its factors. `values` and `gradient` never call JAX.

    Attributes:
        report: That of the run from which the ansatz was chosen.
    """

    def __init__(
        self, parts: Parts, problem: Problem, effort: Effort, params: Params, show_progress: bool
    ) -> None:
        budget = Budget.starting_now(effort.max_seconds, show_progress)
        # The symmetries are those of every piece, and a frame would depend on the parameters.
        self._problem = replace(problem, given_group=problem.group, allows_frame=False)
        self._parts, self._effort, self._show_progress = parts, effort, show_progress
        self.sampling = self._sampling_at(params)
        table, typical = np.asarray(self.sampling.table(params)), self.sampling.nudged(params)
        nudged = self._at(self.sampling, typical)
        self._task, self._tolerances = nudged.task(effort)
        self.observables = self._task.observables

        def assess(task: Task) -> Assessments:
            methods = registry.able_to(Differentiates, effort.ansatz)
            return [(method, method.assess_gradients(task)) for method in methods]

        outcome = solve_problem(nudged, effort, budget, assess=assess)
        self.report, verdict = outcome.report, self._keep_ansatz(outcome, typical, table)
        if self.report.result.converged and verdict.excess > 1:
            # The ansatz that serves the nudged model can just miss `tol` at the parameters.
            reached = self._excess(self.report.result)
            tighter = replace(effort, tol=effort.tol * reached * max(0.7 / verdict.excess, 0.1))
            again = solve_problem(nudged, replace(tighter, ansatz=self._method.name), budget)
            if self._excess(again.report.result) < reached:
                verdict = self._keep_ansatz(again, typical, table)
            if verdict.excess > 1:
                self.report = self.report._replace(shortfall=_MISSED.format(verdict.excess))
        memory = self.sampling.memory(table)
        self._watch = DriftWatch(self.sampling, self._estimate, self.observables.sizes, memory)
        self._watch.note(table, self._solution(table).values, verdict)

    def _keep_ansatz(self, outcome: Outcome, typical: np.ndarray, table: np.ndarray) -> Verdict:
        """Take the ansatz of the run with the table `typical`, and judge it on another `table`."""
        result, task = outcome.report.result, self._task
        assert outcome.neighbour is not None
        self._method = cast(Differentiates, registry.METHODS[result.ansatz])
        self.equations = self._method.differentiable(
            task, self._parts.structure, result.state.core.ansatz, outcome.neighbour.warm_start
        )
        self._is_watched = self.equations.warm_start is not None or bool(task.model.bosons)
        self._solver: Solver = SteadyState(self.equations, task, self.sampling)
        self._last: dict[bytes, Solution] = {}
        if task.times is not None:
            with _as_divergence():
                self._solver = Dynamics(self.equations, task, self.sampling, typical)
        is_judged = self._is_watched and result.converged
        return self._estimate(table) if is_judged else Verdict(self._excess(result))

    def _excess(self, result: Result) -> float:
        """Return the largest ratio of an estimated error to its tolerance."""
        return float(([*map(np.max, result.error.values())] / self._tolerances).max())

    def values(self, table: np.ndarray, scan: np.ndarray) -> np.ndarray:
        """Return the observables (M, T), and warn if they may be far from accurate."""
        values, tol = self._solution(table).values, self._task.tol
        if (misfit := self.sampling.misfit(table, scan)) > WELL_PAST * tol:
            _warn(
                "The coefficients have changed their shape in time, and are now resolved only to "
                f"about {misfit:.0e} radians, where tol = {tol:g}. {_GO_ON}"
            )
        if self._is_watched:
            excess, cut_off = self._watch.verdict(table, values)
            if excess > WELL_PAST:
                _warn(_DRIFTED.format(excess))
            if cut_off:
                _warn(cut_off)
        return values

    def gradient(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a loss's derivative by the table, from its derivative by the observables."""
        if not np.isfinite(weights).all():
            raise ValueError(
                "The derivative of the loss by the observables holds NaN or infinity. Check the "
                "data, and any square root, logarithm or quotient in the loss."
            )
        if not np.isfinite(gradient := self._solution(table).pull_back(weights)).all():
            raise ParameterDivergenceError(self.sampling.times[-1])
        return gradient

    def report_at(self, params: Params) -> Report:
        """Estimate the error of `values` at `params`, by a run with fresh time steps."""
        values = self._solution(np.asarray(self.sampling.table(params))).values
        sampling = self._sampling_at(params)
        effort = replace(self._effort, ansatz=self._method.name)
        problem = self._at(sampling, np.asarray(sampling.table(params)))
        budget = Budget.starting_now(effort.max_seconds, self._show_progress)
        report = solve_problem(problem, effort, budget, warm_start=self.equations.warm_start).report
        result, is_steady = report.result, problem.times is None
        own_part = result.error_parts[STEADY_STATE if is_steady else TIME_STEPS]
        for name, row in zip(problem.obs, self.observables.numbers(values), strict=True):
            own = row[0].item() if is_steady else row[: len(result.expect[name])]
            own_part[name] = own_part[name] + abs(own - result.expect[name])
            result.expect[name] = own
            result.error[name] = combined({k: v[name] for k, v in result.error_parts.items()})
        if (excess := self._excess(result)) <= 1:
            return report
        if result.converged:
            result.converged, result.converged_until = False, None
        return report._replace(shortfall=_DRIFTED.format(excess))

    def _sampling_at(self, params: Params) -> Sampling:
        times, max_step = self._problem.times, self._problem.model.max_step
        return Sampling.resolving(self._parts, params, times, self._effort.tol, max_step)

    def _at(self, sampling: Sampling, table: np.ndarray) -> Problem:
        model = sampling.model(table).with_max_step(self._problem.model.max_step)
        return replace(self._problem, model=model)

    def _solution(self, table: np.ndarray) -> Solution:
        """Solve for a table. The last solution is kept, since its gradient usually comes next."""
        if (solution := self._last.get(key := table.tobytes())) is None:
            self.sampling.require_valid(table)
            self._last = {}
            with _as_divergence():
                solution = self._solver(table)
            self._last = {key: solution}
        return solution

    def _estimate(self, table: np.ndarray) -> Verdict:
        model = self._at(self.sampling, table).model
        task = replace(self._task, model=model, warm_start=self.equations.warm_start)
        try:
            found = next(self._method.approximations(task, Budget.starting_now(np.inf)))
        except (NonFiniteError, OutOfBudget):
            return Verdict(np.inf)
        if not isinstance(found, Approximation):
            return Verdict(np.inf)
        excess = float((found.error.max(axis=1) / self._tolerances).max())
        return Verdict(excess, cut_off_warning(found.top_level))


@contextmanager
def _as_divergence() -> Iterator[None]:
    try:
        yield
    except NonFiniteError as error:
        raise ParameterDivergenceError(*error.args) from None


def _warn(message: str) -> None:
    """Under `jax.jit` the call comes from another thread, so no line of the user's is named."""
    warnings.warn(message, AccuracyWarning, stacklevel=1)
