"""The slowest rates of relaxation."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from netket_vmcs.methods.capabilities import FindsModes
from netket_vmcs.methods.interface import PARTS, STEADY_STATE, Approximations
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators import checks
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.representatives import require_lattice
from netket_vmcs.operators.types import AnsatzName, LiouvillianLike, QobjEvoLike
from netket_vmcs.solving.problem import (
    MAX_SECONDS,
    Effort,
    Problem,
    SymmetryChoice,
)
from netket_vmcs.solving.results import Result
from netket_vmcs.solving.scheduler import Scheduler
from netket_vmcs.solving.solution import Quantity, Solution, notes_on
from netket_vmcs.solving.states import plain_state

from .kicks import methods_for

_NAME = "the gap"
_ROUGHEST_STATE = 0.01
"""The steady state is found to at least this accuracy, however large `tol` is beside the rates."""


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
    """The gap −Re λ of the slowest mode with Lρ = λρ, in any sector of the symmetries.

    It is 0 if there is a second steady state. The arguments that are not listed are those of
    `steadystate`. `ansatz` cannot be "coherent". Cumulants search only the modes on a few sites at
    a time, as `Result.choice` says, and warn if a wider one could be slower.

    Args:
        n_eigenvalues: Also find so many of the slowest λ to within `tol`. They leave out the
            steady state's 0, and a degenerate one is listed once.

    Returns:
        A `Result` whose `expect` is the gap, as is `float(result)`, with `eigenvalues` if they
        were asked for. Its `state` is the steady state.

    Examples:
        >>> print(round(float(vmcs.gap(lind)), 2))
        0.53
    """
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    count = 1 if n_eigenvalues is None else checks.positive_integer(n_eigenvalues, "n_eigenvalues")
    model = read_model(lindbladian, None, c_ops)
    require_lattice(model.hilbert, "vmcs.gap", "Read the rates off vmcs.correlation.")
    model.require_damped("a gap")
    problem = Problem.read(model, None, None, None, symmetries)

    tolerances = effort.tolerances(np.array([min(model.fastest_rate, 1 / model.settling_time)]))
    # `tol` is a rate. An error ε in the steady state moves a rate by about ε times the couplings.
    scale = model.coupling_scale or model.fastest_rate
    task = problem.task(replace(effort, tol=min(tolerances[0] / scale, _ROUGHEST_STATE)))[0]
    methods = methods_for(FindsModes, effort.ansatz, "gap")

    def modes(method: FindsModes, budget: Budget) -> Approximations:
        return method.modes(task, budget, count, only_rates=n_eigenvalues is None)

    assessments = [(method, method.assess_modes(task)) for method in methods]
    scheduler = Scheduler(assessments, modes, task, tolerances).run(budget)
    found = scheduler.best.found
    scheduler.notes += filter(
        None, [cast(FindsModes, scheduler.best.method).describe_search(found)]
    )
    errors = {part: np.array(np.max(found.errors.get(part, 0.0))) for part in PARTS}
    rate = Quantity(np.array(max(-found.values[0, 0].real, 0.0)), errors, float(tolerances[0]))
    state = plain_state(problem, found.states[-1], float(errors[STEADY_STATE]) / scale)
    notes = notes_on([_NAME], tolerances, effort.tol, found.top_level)
    solution = Solution.of(scheduler, {_NAME: rate}, [state], budget, notes=notes)
    eigenvalues = None if n_eigenvalues is None else found.values[0]
    return solution.warn().result(lambda rows: rows[_NAME], eigenvalues=eigenvalues)
