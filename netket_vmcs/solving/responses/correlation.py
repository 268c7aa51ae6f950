"""Correlations in time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from netket_vmcs.methods.capabilities import FollowsKicks
from netket_vmcs.methods.interface import Approximations
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators import checks
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.types import AnsatzName, LiouvillianLike, QobjEvoLike, Times
from netket_vmcs.solving.problem import (
    MAX_SECONDS,
    Effort,
    Problem,
    SymmetryChoice,
)
from netket_vmcs.solving.refinement import approximations_of
from netket_vmcs.solving.results import Result
from netket_vmcs.state.initial import StateLike

from .kicks import Operators, Response


def correlation(
    lindbladian: LiouvillianLike | QobjEvoLike,
    taus: Times,
    a: Operators,
    b: Operators,
    c: Operators | None = None,
    *,
    tol: float = 1e-3,
    initial_state: StateLike = None,
    c_ops: QobjEvoLike | None = None,
    ansatz: AnsatzName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    show_progress: bool = True,
) -> Result:
    """⟨a(τ) b(0)⟩ = Tr(a exp(Lτ) b ρ), or with a third operator ⟨a(0) b(τ) c(0)⟩.

    The arguments that are not listed are those of `solve`. `ansatz` cannot be "coherent" or
    "trajectories".

    Args:
        lindbladian: As for `solve`, or a `Qobj` with `c_ops`. For a steady state it is constant.
        taus: The increasing delays, from 0 up.
        a: An operator, which may be a sum over the lattice. Lists or dictionaries for `a`, `b`
            or `c` ask for several correlations, which share their runs.
        initial_state: ρ, at the time 0. By default it is the steady state.

    Returns:
        A `Result` whose `expect` is a complex array over `taus`, or a list or a dictionary of
        them. Its `state` is ρ.

    Examples:
        >>> result = vmcs.correlation(lind, [0, 1], sigmap(hilbert, 0), sigmam(hilbert, 0))
        >>> print(result.expect.round(2))
        [0.37+0.j 0.09+0.j]
    """
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    if (taus := checks.increasing_times(taus, "taus"))[0] < 0:
        raise ValueError("`taus` must not be negative. ⟨a(−τ) b(0)⟩ is ⟨b†(τ) a†(0)⟩ conjugated.")
    model = read_model(lindbladian, taus, c_ops)
    if is_steady := initial_state is None:
        model.require_constant()
    times = np.union1d(taus, [0, taus[-1] or 1e-3 / model.fastest_rate])
    problem = Problem.read(model, initial_state, times, None, symmetries, max_step)
    slots = {"measured": a, "left": b} if c is None else {"right": a, "measured": b, "left": c}
    response = Response(problem, effort, slots, "correlation", is_steady)

    def approximations(method: FollowsKicks, budget: Budget) -> Approximations:
        if is_steady:
            source = response.steady_source(method, effort.tol, budget)
        else:
            source = response.given_source(method)
        task = response.kicked(method, source, connected=False)
        yield from approximations_of(method, task, budget)

    solution = response.solution(approximations, budget)
    n_reached = len(next(iter(solution.quantities.values())).values)
    solution = replace(solution, times=times[:n_reached], is_causal=True).at_times(taus, taus)
    return solution.warn().result(response.form)
