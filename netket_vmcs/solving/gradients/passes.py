"""Go from a table of the factors to the observables, and back from a loss to that table."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.differentiable import DifferentiableEquations
from netket_vmcs.ansatz.equations import Residuals, SmoothEquations
from netket_vmcs.dynamics.evolution import Evolution, Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.dynamics.relaxation import NewtonRelaxation
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.adjoint import ReversibleRun
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.newton import FixedPointSearch, ShiftedSolver
from netket_vmcs.operators.model import Model

from .sampling import Sampling

_SLACK = 5.0
"""A step is split anew only once its error is this many times the tolerance it was chosen for."""
_STEADY_TOL = 1e-9
"""The error that is allowed in a steady state."""
_RESIDUAL = 1e-9
"""The relative residual that is allowed in the adjoint's linear system."""
_SLOWEST = 1e-8
"""A mode that decays at less than this share of the fastest rate counts as conserved."""


class ForwardPass(NamedTuple):
    """The observables `values` (M, T), and a `pull_back` from ∂loss/∂values to ∂loss/∂table.

    For a complex observable O, the derivative is ∂loss/∂Re O + i ∂loss/∂Im O.
    """

    values: np.ndarray
    pull_back: Callable[[np.ndarray], np.ndarray]


Solver: TypeAlias = Callable[[np.ndarray, Budget], ForwardPass]
"""Solves for a table, and raises `OutOfBudget` if that takes too long."""


class DynamicsSolver:
    """Takes the same time steps for every table, so that the values depend smoothly on it.

    The steps are chosen for the table `typical`. Those that prove too long for another are split.
    """

    def __init__(
        self, equations: DifferentiableEquations, task: Task, sampling: Sampling,
        typical: np.ndarray, budget: Budget,
    ) -> None:  # fmt: skip
        assert sampling.panels is not None and task.times is not None
        self._equations, self._observables = equations, task.observables
        self._panels = sampling.panels
        self._columns = {t: column for column, t in enumerate(task.times.tolist())}
        tape = ReversibleRun(equations, self._panels, typical).forwards(
            equations.start.flat(),
            self._panels.edges,
            equations.step_error,
            lambda t, y: budget.check(),
        )
        self._edges = np.array(tape.edges)

    def __call__(self, table: np.ndarray, budget: Budget) -> ForwardPass:
        equations, start = self._equations, self._equations.start
        run = ReversibleRun(equations, self._panels, table)
        values = []

        def measure(t: float, flat: np.ndarray) -> None:
            budget.check()
            if t in self._columns:
                values.append(start.with_flat(flat).measure(self._observables))

        tape = run.forwards(start.flat(), self._edges, _SLACK * equations.step_error, measure)

        def pull_back(weights: np.ndarray) -> np.ndarray:
            def source(t: float, flat: np.ndarray) -> np.ndarray | float:
                if t not in self._columns:
                    return 0.0
                own = weights[:, self._columns[t]]
                return equations.pull_back_observables(self._observables, flat, own)

            return run.backwards(tape, source)

        return ForwardPass(np.transpose(values), pull_back)


class SteadyStateSolver:
    """Lets the start of the equations relax, and differentiates the fixed point implicitly.

    At F(c, θ) = 0, a loss with the derivative w by θ has the derivative λ ∂F/∂c by the factors,
    where λ solves −λ ∂F/∂θ = w.
    """

    def __init__(self, equations: DifferentiableEquations, task: Task, sampling: Sampling) -> None:
        self._equations, self._task, self._sampling = equations, task, sampling

    def __call__(self, table: np.ndarray, budget: Budget) -> ForwardPass:
        equations, observables = self._equations, self._task.observables
        model = self._sampling.model(table)
        model.require_damped("the steady state")
        fixed = _AtFactors(model, equations, table[0, 0])
        flat = self._fixed_point(fixed, budget)
        adjoint = _Adjoint(fixed, flat)
        if model.damping.min() < _SLOWEST * model.fastest_rate:
            # Any source has a finite response, unless something is conserved.
            adjoint.solve(np.random.default_rng(0).normal(size=len(flat)))

        def pull_back(weights: np.ndarray) -> np.ndarray:
            source = equations.pull_back_observables(observables, flat, weights[:, 0])
            gradient = np.zeros_like(table)
            gradient[0, 0] = equations.pull_back(fixed.factors, flat, adjoint.solve(source))[1]
            return gradient

        return ForwardPass(equations.start.with_flat(flat).measure(observables)[:, None], pull_back)

    def _fixed_point(self, fixed: "_AtFactors", budget: Budget) -> np.ndarray:
        """Evolve first, since Newton's method alone could end at a state that is unstable."""
        task, model = self._task, fixed.model
        stepping = Stepping(min(task.tol / 20, 1e-5), residual_every=np.inf)
        evolution = Evolution(fixed, 0.0, stepping, Monitor(warn=False))
        evolution.after_step, evolution.before_work = budget.check, budget.check_overtime
        relaxation = NewtonRelaxation(evolution, task.tol / 2, task.observables, task.slowest_rate)
        relaxation.run()
        rates = model.fastest_rate, model.damping.min()
        search = FixedPointSearch(fixed, _STEADY_TOL, *rates, budget.check, budget.check_overtime)
        if relaxation.converged and search.run(0, evolution.ansatz.flat(), model.settling_time) < 1:
            return search.path[-1][1]
        raise ValueError(
            "No steady state was found at these parameters. There may be a limit cycle, which "
            "`times` would show. If the parameters have moved far, go on with f.refined(p)."
        )


class _AtFactors(SmoothEquations):
    """The `equations` at constant `factors`, in the form that `NewtonRelaxation` needs."""

    def __init__(
        self, model: Model, equations: DifferentiableEquations, factors: np.ndarray
    ) -> None:
        super().__init__(model, equations.start)
        self.general, self.factors = equations, factors
        self.is_linear, self.explicit = equations.is_linear, equations.explicit

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        return self.general.velocity(self.factors, flat)

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        return self.general.jacobian(self.factors, flat)

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        return Residuals(0.0, float(np.linalg.norm(self.velocity(t, flat))), 0.0)

    def accept(self, t: float, flat: np.ndarray) -> None:
        if not self.general.is_physical(flat):
            raise NonFiniteError(t)


class _Adjoint:
    """Solves −λ ∂F/∂θ = w at the fixed point `flat`, for the parameters that are not constant."""

    def __init__(self, fixed: _AtFactors, flat: np.ndarray) -> None:
        self._fixed, self._flat = fixed, flat
        self._solver = ShiftedSolver(lambda work: None)
        self._transposed: sparse.csr_array | None = None

    def solve(self, source: np.ndarray) -> np.ndarray:
        """Return λ for w = `source`."""
        fixed = self._fixed
        n = fixed.general.n_constant
        rate = fixed.model.fastest_rate
        if not (size := float(np.linalg.norm(source[n:]))):
            return 0 * source
        if self._transposed is None:
            self._transposed = sparse.csr_array(fixed.jacobian(0, self._flat)[n:, n:].T)

        def apply(x: np.ndarray) -> np.ndarray:
            return -fixed.general.pull_back(fixed.factors, self._flat, np.pad(x, (n, 0)))[0][n:]

        found = self._solver.solve(
            apply, self._transposed, 1e-14 * rate, source[n:], _RESIDUAL * size
        )
        if found is None or np.linalg.norm(found) * _SLOWEST * rate > size:
            raise ValueError(
                "The steady state is not unique at these parameters, or some mode is too slow to "
                "resolve, so it cannot be differentiated. Pass `times` and an `initial_state`."
            )
        return np.pad(found, (n, 0))
