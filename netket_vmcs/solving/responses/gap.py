"""The slowest rates of relaxation."""

import numpy as np

from netket_vmcs.methods.capabilities import FindsModes
from netket_vmcs.methods.interface import STEADY_STATE, Approximations
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators import checks
from netket_vmcs.operators.types import AnsatzName, LiouvillianLike, QobjEvoLike
from netket_vmcs.solving.choice import make_plan, try_in_turn
from netket_vmcs.solving.outcome import state_of
from netket_vmcs.solving.problem import (
    MAX_SECONDS,
    Effort,
    Problem,
    SymmetryChoice,
    model_and_start,
)
from netket_vmcs.solving.report import Report, notes_on, result_of, shortfall_of
from netket_vmcs.solving.results import Result

from .kicks import methods_for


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

    task = problem.task(effort)[0]
    methods = methods_for(FindsModes, effort.ansatz, "gap")
    plan = make_plan([(m, m.assess_modes(task)) for m in methods], effort.max_seconds)
    tolerances = effort.tolerances(np.array([min(model.fastest_rate, 1 / model.settling_time)]))

    def modes(method: FindsModes, budget: Budget) -> Approximations:
        return method.modes(task, budget, count, only_rates=n_eigenvalues is None)

    budget = Budget.starting_now(effort.max_seconds, show_progress)
    choice = try_in_turn(plan, modes, task, tolerances, budget)
    best, names = choice.attempts[0], ["the gap"]
    (eigenvalues,), found = best.found.values, best.found
    # An error of ε in the steady state moves the eigenvalues by about ε times the couplings.
    in_means = found.errors.get(STEADY_STATE, np.zeros(1)).max() / (model.coupling_scale or 1)
    state = state_of(problem, found.states[-1], 0, 0.0, in_means)
    rate = float(np.maximum(-eigenvalues[0].real, 0))
    result = result_of(choice, state, rate, lambda errors: float(errors.max()))
    result.eigenvalues = None if n_eigenvalues is None else eigenvalues
    notes = notes_on(names, tolerances, effort.tol, found.top_level)
    return Report(result, shortfall_of(best, names, np.ones(1)), notes).issued()
