"""A problem whose ansatz has been chosen at some parameters, and is then kept for all others."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TypeVar, cast

import jax
import numpy as np

from netket_vmcs.dynamics.monitor import cut_off_warning
from netket_vmcs.errors import AccuracyWarning, NonFiniteError, ParameterDivergenceError
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Differentiates
from netket_vmcs.methods.interface import STEADY_STATE, TIME_STEPS, Approximation, Task
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.solution import Solution
from netket_vmcs.solving.solver import Assessments, solve_problem

from .drift import WELL_PAST, DriftWatch, Verdict
from .parts import Parts
from .passes import DynamicsSolver, ForwardPass, Solver, SteadyStateSolver
from .sampling import Sampling
from .smoothness import Evidence, Smoothness
from .variation import Params, continuous_leaves

A = TypeVar("A", np.ndarray, jax.Array)

_GO_ON = "An optimiser would exploit that error. Go on with f.refined(p)."
_DRIFTED = "At these parameters the estimated error is {:.2g} × tol. " + _GO_ON
_MISSED = (
    "At `params` the estimated error is {:.2g} × tol. Raise `max_seconds`, `max_parameters` or "
    "`tol`."
)
_UNJUDGED = (
    "`max_seconds` (now {:g}) ran out before the error at these parameters had been estimated. "
    "Raise it."
)
_OVERTIME = 0.5
"""The work that follows the choice of the ansatz gets at least this share of `max_seconds`."""


class FixedProblem:
    """Solves a `problem` for any table of its factors. `values` and `gradient` never call JAX.

    Attributes:
        solution: The solution of the run from which the ansatz was chosen.
        smoothness: Tests the coefficients wherever a gradient is taken.
    """

    def __init__(
        self, parts: Parts, problem: Problem, effort: Effort, params: Params, budget: Budget
    ) -> None:
        # The symmetries are those of every piece, and a frame would depend on the parameters.
        # The equations begin with the initial state itself, and never in its past.
        self._problem = replace(problem, given_group=problem.group, allows_frame=False, source=None)
        self._parts, self._effort = parts, effort
        with _in_time(budget, "the coefficients had been resolved in time"):
            self.sampling = self._sampling_at(params, budget)
        self.smoothness = Smoothness(self.sampling)
        table, typical = np.asarray(self.sampling.table(params)), self.sampling.nudged(params)
        if len(parts.driven):
            self.smoothness.misfit(self.smoothness.evidence(params, continuous_leaves(params)))
        nudged = self._at(self.sampling, typical)
        self._task, self._tolerances = nudged.task(effort)
        self.observables = self._task.observables

        def assess(task: Task) -> Assessments:
            methods = registry.able_to(Differentiates, effort.ansatz)
            return [(method, method.assess_gradients(task)) for method in methods]

        self.solution = solution = solve_problem(nudged, effort, budget, assess=assess)
        overtime = budget.extended(_OVERTIME)
        with _in_time(overtime, "the time steps had been chosen"):
            self._keep_ansatz(solution, typical, overtime)
        verdict = self._first_verdict(solution, table, overtime)
        if solution.is_converged and verdict.excess > 1:
            # The ansatz that serves the nudged model can just miss `tol` at the parameters.
            reached = solution.excess
            tighter = replace(effort, tol=effort.tol * reached * max(0.7 / verdict.excess, 0.1))
            tighter = replace(tighter, ansatz=self._method.name, lists_sites=True)
            with suppress(OutOfBudget):
                budget.check()
                again = solve_problem(nudged, tighter, budget)
                if self._is_better(again, reached):
                    self._keep_ansatz(again, typical, overtime)
                    verdict = self._first_verdict(again, table, overtime)
            if verdict.excess > 1:
                self.solution = solution.with_caveat(_MISSED.format(verdict.excess))
        memory = self.sampling.memory(table)
        self._watch = DriftWatch(self.sampling, self._estimate, self.observables.sizes, memory)
        # Without the time for this, the first call solves the problem and estimates its error.
        with suppress(OutOfBudget):
            values = self._forward(table, overtime).values
            if not overtime.is_short_of_time:
                self._watch.note(table, values, verdict)

    def _keep_ansatz(self, solution: Solution, typical: np.ndarray, budget: Budget) -> None:
        """Keep the ansatz of `solution`, found for `typical`. If this raises, nothing changes."""
        task = self._task
        assert solution.neighbour is not None
        method = cast(Differentiates, registry.METHODS[solution.ansatz])
        state = solution.states[-1].core.ansatz
        warm_start = solution.neighbour.warm_start
        equations = method.differentiable(task, self._parts.structure, state, warm_start)
        solver: Solver = SteadyStateSolver(equations, task, self.sampling)
        if task.times is not None:
            with _as_divergence():
                solver = DynamicsSolver(equations, task, self.sampling, typical, budget)
        self._method = method
        self.equations = equations
        self._solver = solver
        self._is_watched = equations.warm_start is not None or bool(task.model.bosons)
        self._last: dict[bytes, ForwardPass] = {}

    def _first_verdict(self, solution: Solution, table: np.ndarray, budget: Budget) -> Verdict:
        """Judge the ansatz that was kept from `solution`, at the `table` of the user's `params`."""
        if self._is_watched and solution.is_converged:
            return self._estimate(table, budget)
        return Verdict(solution.excess)

    def _is_better(self, solution: Solution, excess: float) -> bool:
        """Tell whether a run has reached all times, and with less than this `excess`."""
        return solution.is_whole(self._problem) and solution.excess < excess

    def values(self, table: np.ndarray, scan: np.ndarray) -> np.ndarray:
        """Return the observables (M, T), and warn if they may be far from accurate."""
        values = self._forward(table).values
        if (misfit := self.sampling.misfit(table, scan)) > WELL_PAST * self._task.tol:
            _warn(
                "The coefficients have changed their shape in time, and are now resolved only to "
                f"about {misfit:.0e} radians, where tol = {self._task.tol:g}. {_GO_ON}"
            )
        if self._is_watched:
            excess, warning = self._watch.verdict(table, values)
            if excess > WELL_PAST:
                _warn(_DRIFTED.format(excess))
            if warning:
                _warn(warning)
        return values

    def as_asked(self, values: A) -> A:
        """Leave out the first time of `values` (M, T), if it lies before a pulse at the start."""
        asked = self._problem.asked_times
        return values if asked is None else values[:, -len(asked) :]

    def gradient(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a loss's derivative by the table, from its derivative by the observables."""
        if not np.isfinite(weights).all():
            raise ValueError(
                "The derivative of the loss by the observables holds NaN or infinity. Check the "
                "data, and any square root, logarithm or quotient in the loss."
            )
        if not np.isfinite(gradient := self._forward(table).pull_back(weights)).all():
            raise ParameterDivergenceError(self.sampling.times[-1])
        return gradient

    def judge_gradient(self, *evidence: np.ndarray) -> None:
        """Raise a ValueError, or warn, if the gradient misses a part of the parameters' effect."""
        if (share := self.smoothness.misfit(Evidence(*evidence))) > WELL_PAST * self._task.tol:
            _warn(
                "The coefficients' derivatives have changed their shape in time, and the gradient "
                f"may miss {share:.0e} of them, where tol = {self._task.tol:g}. {_GO_ON}"
            )

    def checked_at(self, params: Params, budget: Budget) -> Solution:
        """Estimate the error of `values` at `params`, by a run with fresh time steps."""
        with _in_time(budget, "the values had been computed"):
            values = self._forward(np.asarray(self.sampling.table(params)), budget).values
            sampling = self._sampling_at(params, budget)
        effort = replace(self._effort, ansatz=self._method.name, lists_sites=True)
        problem = self._at(sampling, np.asarray(sampling.table(params)))
        budget = budget.extended(_OVERTIME)
        fresh = solve_problem(problem, effort, budget, warm_start=self.equations.warm_start)
        part = STEADY_STATE if fresh.times is None else TIME_STEPS
        quantities = {}
        rows = self.observables.numbers(self.as_asked(values))
        for (name, quantity), row in zip(fresh.quantities.items(), rows, strict=True):
            own = np.asarray(row[0] if fresh.times is None else row[: len(fresh.times)])
            error = np.asarray(quantity.errors[part] + abs(own - quantity.values))
            quantities[name] = quantity._replace(values=own, errors=quantity.errors | {part: error})
        checked = replace(fresh, quantities=quantities)
        if checked.excess <= 1:
            return checked
        return checked.with_caveat(_DRIFTED.format(checked.excess))

    def _sampling_at(self, params: Params, budget: Budget) -> Sampling:
        times, max_step = self._problem.times, self._problem.model.max_step
        tol = self._effort.tol
        return Sampling.resolving(self._parts, params, times, tol, max_step, budget.check)

    def _at(self, sampling: Sampling, table: np.ndarray) -> Problem:
        model = sampling.model(table).with_max_step(self._problem.model.max_step)
        return replace(self._problem, model=model)

    def _forward(self, table: np.ndarray, budget: Budget | None = None) -> ForwardPass:
        """Solve for a table. The last solution is kept, since its gradient usually comes next."""
        if (solution := self._last.get(key := table.tobytes())) is None:
            self.sampling.require_valid(table)
            self._last = {}
            with _as_divergence():
                solution = self._solver(table, budget or Budget.starting_now(np.inf))
            self._last = {key: solution}
        return solution

    def _estimate(self, table: np.ndarray, budget: Budget | None = None) -> Verdict:
        """Estimate the errors for a table, within the `budget` or else within `max_seconds`."""
        budget = budget or Budget.starting_now(self._effort.max_seconds)
        model = self._at(self.sampling, table).model
        task = replace(self._task, model=model, warm_start=self.equations.warm_start)
        found = None
        with suppress(NonFiniteError, OutOfBudget):
            found = next(self._method.approximations(task, budget))
        n_times = 1 if task.times is None else len(task.times)
        is_cut = isinstance(found, Approximation) and found.values.shape[1] < n_times
        if is_cut or budget.is_short_of_time:
            return Verdict(0.0, _UNJUDGED.format(budget.max_seconds))
        if not isinstance(found, Approximation):
            return Verdict(np.inf)
        excess = float((found.error.max(axis=1) / self._tolerances).max())
        return Verdict(excess, cut_off_warning(found.top_level))


@contextmanager
def _in_time(budget: Budget, goal: str) -> Iterator[None]:
    """Raise a ValueError if the time runs out before a `goal` without which there is no result."""
    try:
        yield
    except OutOfBudget:
        raise ValueError(
            f"`max_seconds` (now {budget.max_seconds:g}) ran out before {goal}. Raise it. A long "
            "duration, fast oscillations and stiff rates all take many steps."
        ) from None


@contextmanager
def _as_divergence() -> Iterator[None]:
    try:
        yield
    except NonFiniteError as error:
        raise ParameterDivergenceError(*error.args) from None


def _warn(message: str) -> None:
    """Warn without naming a line of the user's, since under `jax.jit` another thread calls this."""
    warnings.warn(message, AccuracyWarning, stacklevel=1)
