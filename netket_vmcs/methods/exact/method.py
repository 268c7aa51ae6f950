"""The exact solution as a `Method`: one approximation, whose only error is that of its steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.differentiable import DifferentiableEquations
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.relaxation import NewtonRelaxation
from netket_vmcs.methods.capabilities import FitOptions, StateOptions, TrialRun
from netket_vmcs.methods.interface import (
    Approximation,
    Approximations,
    Conclusive,
    Cost,
    Refusal,
    Task,
)
from netket_vmcs.methods.runs import Runs, fine_steps
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import host_bytes
from netket_vmcs.operators.algebra.strings import Dims, dimension
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.probes import Probes, probes_of_each_kick
from netket_vmcs.operators.symmetry.group import Group

from .base import Exact
from .cycle import MapRelaxation
from .equations import exact_equations
from .forecast import exact_size, exact_type, forecast_work, require_memory
from .gradients import DifferentiableExact
from .kets import Ket
from .moments import Moments
from .responses import slowest_eigenvalues, spectrum_by_resolvent
from .tuning import TUNING


class ExactMethod:
    """The method of ansatz="exact". It follows most protocols of `capabilities`."""

    name = Exact.name
    state_types: tuple[type[Ansatz], ...] = (Moments, Ket)
    relaxation = NewtonRelaxation

    def assess(self, task: Task) -> Cost | Refusal:
        if exact_type(task) is None:
            return _too_large(task)
        size = exact_size(task)
        n_kept = len(task.times) if task.keeps_states and task.times is not None else 0
        if 16 * size * n_kept > host_bytes():
            return Refusal(
                "The exact states at all times do not fit in memory.", "Ask for fewer times."
            )
        if size > (task.max_parameters or np.inf):
            return Refusal(
                f"The exact state has about {size:.0f} parameters.", "Raise `max_parameters`."
            )
        work = 0.0 if size <= TUNING.always_quick else min(forecast_work(task))
        return Cost(work, f"there are about {size:.0f} linear equations", is_exact=True)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        yield self._solve(task, budget)
        raise Conclusive

    def assess_kicks(self, task: Task, probe_dim: int) -> Cost | Refusal:
        """A kick may break every symmetry, and each letter of the probe adds a copy of ρ."""
        if (probe_dim * dimension(task.dims)) ** 2 > TUNING.max_moments:
            return _too_large(task)
        return self._assess_without_symmetries(task, n_runs=probe_dim**2 - 1)

    def start_of(self, task: Task) -> Moments:
        if task.origin is None:
            return Moments.starting_from(task.start, task.group, task.dims)
        return Moments.of(task.origin.state, task.group, task.probes)

    def probes(self, kicks: Sequence[Terms], group: Group, dims: Dims) -> Probes:
        return probes_of_each_kick(kicks, group, dims, single=True)

    def assess_modes(self, task: Task) -> Cost | Refusal:
        """The modes of all sectors are wanted, and take about three times the work of one state."""
        return self._assess_without_symmetries(task, n_runs=3)

    def modes(self, task: Task, budget: Budget, count: int, only_rates: bool) -> Approximations:
        steady = self._solve(task, budget.part(0.5))
        unreduced = self.start_of(replace(task, group=Group.of(None, len(task.dims))))
        yield slowest_eigenvalues(task, steady, unreduced, count, budget)

    def describe_search(self, found: Approximation) -> str:
        return ""

    def spectrum(self, task: Task, omegas: np.ndarray, budget: Budget) -> Approximation | None:
        try:
            return spectrum_by_resolvent(task, self.start_of(task), omegas, budget)
        except OutOfBudget:
            return None  # Following the correlation gives a result however little time is left.

    def initial_state(
        self, start: Products, group: Group, dims: Dims, seed: int, options: StateOptions
    ) -> Refusal:
        return Refusal("A state is exact only as the result of vmcs.solve.", "Use ansatz='auto'.")

    def equations(self, state: Ansatz, model: Model, options: FitOptions) -> Equations:
        return exact_equations(cast(Exact, state), model)

    def prepared(
        self, equations: Equations, state: Ansatz, observables: Observables, trial: TrialRun
    ) -> tuple[Equations, bool]:
        return equations, False

    def assess_gradients(self, task: Task) -> Cost | Refusal:
        if isinstance(cost := self.assess(task), Refusal):
            return cost
        is_small = exact_size(task) <= TUNING.always_differentiated
        return cost._replace(work=0.0 if is_small else TUNING.gradient_work * cost.work)

    def differentiable(
        self, task: Task, structure: Model, end: Ansatz, warm_start: object
    ) -> DifferentiableEquations:
        start = cast(Exact, end) if task.times is None else self._start(task)
        require_memory(type(start), len(start.values), structure)
        return DifferentiableExact(start, structure.pieces)

    def _assess_without_symmetries(self, task: Task, n_runs: int) -> Cost | Refusal:
        cost = self.assess(replace(task, group=Group.of(None, len(task.dims))))
        return cost if isinstance(cost, Refusal) else cost._replace(work=n_runs * cost.work)

    def _start(self, task: Task) -> Exact:
        """Represent the initial state, as a ket if `exact_type` allows that."""
        if exact_type(task) is not Ket:
            return self.start_of(task)
        if task.origin is None:
            return Ket.starting_from(task.start, task.group, task.dims)
        return Ket.of(task.origin.state, task.group)

    def _solve(self, task: Task, budget: Budget) -> Approximation:
        require_memory(exact_type(task), exact_size(task), task.model)
        start = self._start(task)
        by_steps, by_exponentials = forecast_work(task)
        is_dense = by_exponentials < min(max(by_steps, 0.1), budget.max_seconds)
        equations = exact_equations(start, task.model, is_dense, budget.check)
        runs = Runs(task, budget, NewtonRelaxation, MapRelaxation)
        run = runs.integrate(equations, fine_steps(task), is_only=True)
        settings = {"n_parameters": equations.start.flat().size}
        return runs.approximation(run, settings, left_out=np.zeros(len(run.drift)))


def _too_large(task: Task) -> Refusal:
    return Refusal(
        f"{task.model.hilbert} is too large for ansatz='exact', which takes up to "
        f"{TUNING.max_moments} elements of a density matrix, or {TUNING.max_amplitudes} of a ket "
        "if there is no dissipation.",
        "Use ansatz='auto'.",
    )
