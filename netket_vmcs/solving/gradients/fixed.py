"""A problem whose ansatz has been chosen at some parameters, and is then kept for all others."""

import warnings
from dataclasses import replace
from typing import cast

import numpy as np

from netket_vmcs.dynamics.monitor import cut_off_warning
from netket_vmcs.errors import AccuracyWarning, NonFiniteError, ParameterDivergenceError
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Differentiates
from netket_vmcs.methods.interface import STEADY_STATE, TIME_STEPS, Approximation, combined
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.solving.outcome import solve_problem
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.report import Report

from .drift import WELL_PAST, DriftWatch, Verdict
from .parts import Params, Parts
from .passes import Dynamics, Solution, Solver, SteadyState
from .sampling import Sampling

_GO_ON = "An optimiser would exploit that error. Go on with f.refined(p)."


class FixedProblem:
    """Solves a `problem` for any table of its factors. No method here calls JAX but `report_at`.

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
        typical = self.sampling.nudged(params)
        nudged = self._at(self.sampling, typical)
        methods = registry.able_to(Differentiates, effort.ansatz)
        outcome = solve_problem(nudged, effort, budget, methods=methods)
        self.report, result = outcome.report, outcome.report.result
        self._method = cast(Differentiates, registry.METHODS[result.ansatz])
        self._task, self._tolerances = nudged.task(effort)
        assert outcome.neighbour is not None
        self.equations = self._method.differentiable(
            self._task, parts.structure, result.state.core.ansatz, outcome.neighbour.warm_start
        )
        self.observables, self._last = self._task.observables, dict[bytes, Solution]()
        self._solver: Solver = SteadyState(self.equations, self._task, self.sampling)
        if problem.times is not None:
            try:
                self._solver = Dynamics(self.equations, self._task, self.sampling, typical)
            except NonFiniteError as error:
                raise ParameterDivergenceError(*error.args) from None
        table = np.asarray(self.sampling.table(params))
        sizes, memory = self.observables.sizes, self.sampling.memory(table)
        self._watch = DriftWatch(self.sampling, self._estimate, sizes, memory)
        errors = np.array([np.max(error) for error in result.error.values()])
        verdict = Verdict(float((errors / self._tolerances).max()))
        self._watch.note(table, self._solution(table).values, verdict)

    def values(self, table: np.ndarray) -> np.ndarray:
        """Return the observables (M, T), and warn if they may be far from accurate."""
        values, tol = self._solution(table).values, self._task.tol
        if (misfit := self.sampling.misfit(table)) > WELL_PAST * tol:
            _warn(
                "The coefficients have changed their shape in time, and are now resolved only to "
                f"about {misfit:.0e} radians, where tol = {tol:g}. {_GO_ON}"
            )
        if self.equations.warm_start is not None or self._task.model.bosons:
            excess, cut_off = self._watch.verdict(table, values)
            if excess > WELL_PAST:
                _warn(f"At these parameters the estimated error is {excess:.2g} × tol. {_GO_ON}")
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
        sampling, effort = (
            self._sampling_at(params),
            replace(self._effort, ansatz=self._method.name),
        )
        problem = self._at(sampling, np.asarray(sampling.table(params)))
        budget = Budget.starting_now(effort.max_seconds, self._show_progress)
        report = solve_problem(problem, effort, budget, warm_start=self.equations.warm_start).report
        result, is_steady = report.result, problem.times is None
        own_part, excess = result.error_parts[STEADY_STATE if is_steady else TIME_STEPS], 0.0
        rows = zip(problem.obs, self.observables.numbers(values), self._tolerances, strict=True)
        for name, row, tolerance in rows:
            own = row[0].item() if is_steady else row[: len(result.expect[name])]
            own_part[name] = own_part[name] + abs(own - result.expect[name])
            result.expect[name] = own
            result.error[name] = combined({k: v[name] for k, v in result.error_parts.items()})
            excess = max(excess, float(np.max(result.error[name]) / tolerance))
        if result.converged and excess > 1:
            result.converged, result.converged_until = False, None
        if excess > 1:
            shortfall = f"At these parameters the estimated error is {excess:.2g} × tol. {_GO_ON}"
            return report._replace(shortfall=shortfall)
        return report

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
            try:
                solution = self._solver(table)
            except NonFiniteError as error:
                raise ParameterDivergenceError(*error.args) from None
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


def _warn(message: str) -> None:
    """Under `jax.jit` the call comes from another thread, so no line of the user's is named."""
    warnings.warn(message, AccuracyWarning, stacklevel=1)
