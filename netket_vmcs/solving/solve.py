"""Dynamics and steady states to a given tolerance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import numpy as np

from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.checks import increasing_times, positive_number
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.reading.qutip_models import is_from_qutip
from netket_vmcs.operators.types import (
    AnsatzName,
    BackendName,
    LiouvillianLike,
    NamedOperators,
    Pulses,
    QobjEvoLike,
    Seed,
    Times,
)
from netket_vmcs.state.initial import StateLike

from .periodic import Cycle
from .problem import MAX_SECONDS, TOL, Effort, Problem, SymmetryChoice
from .results import Result
from .solution import Solution
from .solver import solve_problem
from .sweeps.parallel import Call
from .sweeps.points import identity

P = ParamSpec("P")


def solve(
    lindbladian: LiouvillianLike,
    initial_state: StateLike,
    times: Times,
    obs: NamedOperators | None = None,
    tol: float = TOL,
    *,
    pulses: Pulses | None = None,
    ansatz: AnsatzName = "auto",
    backend: BackendName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    seed: Seed = 0,
    show_progress: bool = True,
) -> Result:
    """Solve ∂t ρ = Lρ, refining the ansatz until the observables are accurate to `tol`.

    If the budget runs out first, it issues an `AccuracyWarning` and returns its best result
    with `converged=False`.

    Args:
        lindbladian: In any form that `TDVP` takes, or QuTiP's Hamiltonian or Liouvillian.
        initial_state: The state at `times[0]`, in any form that `VMCSState` takes. "exact" and
            "trajectories" take any ket or density matrix, and NetKet's variational states. With
            the `state` of an earlier result, `tol` and `error` are for both calls together.
        times: The increasing output times.
        obs: A dictionary of operators. By default the site averages "x", "y", "z" of σ. An entry
            may also be a `Derived`, or a function of the dictionary of the operators' values.
        tol: The absolute error to aim for in every observable and at every time, by default 1e-3.
            Divide sums over the lattice by the number of sites, or scale `tol` with them. For an
            observable over 1e4 and 1e7 × `tol` in size it is relative, and a warning says so.
        pulses: Pairs (t, A) that act in no time: a Hermitian operator A as exp(−iA), and a
            Liouvillian as the channel exp(A). Those at one time act in their order, and an output
            at that time comes after them.
        ansatz: "coherent" for the paper's mixture of products, "cumulants", "exact" for a small
            system, "trajectories" for up to about 25 spins with weak damping, or "closure" where
            the equations of the observables close. "wigner" is for hundreds of weakly damped
            spins, and "dtwa" is plain discrete truncated Wigner, which has no error estimate.
            "mps" is for chains and ladders at any damping. `Ensembles` take the first three.
            "auto" tries them from the cheapest on, and `Result.choice` says what it did, and why.
        backend: What evaluates the paper's ansatz, which naming one selects: "jax" on any device,
            or "numba" on a CPU. "auto" takes Numba there if it can. `Result.backend` tells which.
        symmetries: A permutation group, or None. By default `find_symmetries` finds it.
        max_parameters: The largest ansatz to try. By default 2500 for components, whose time
            grows like its cube, and for cumulants what time and memory allow.
        max_seconds: Stop after about this time, by default 180. If no run has got to the last of
            `times` by then, the result ends earlier.
        max_step: The longest time step. Give it for a pulse that is shorter than a thousandth
            of the run, or in a function of time shorter than a fiftieth.
        seed: The seed of the trajectories, and of the first run with components. Later runs
            take the numbers after it.
        show_progress: Show a progress bar for each run.

    Examples:
        >>> result = vmcs.solve(lind, [1, 0, 0], times, {"z": sigmaz(hilbert, 0)}, tol=1e-3)
        >>> print(result.converged, result.expect["z"].round(2))
        True [ 0.   -0.38 -0.52 -0.48 -0.37]
    """
    effort = Effort.read(tol, max_parameters, max_seconds, seed, ansatz, backend)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    times = increasing_times(times, "times")
    problem = Problem.read(
        lindbladian, initial_state, times, obs, symmetries, max_step, completes=False, pulses=pulses
    )
    return solve_together(problem, effort, budget).warn().result()


def _takes_c_ops_second(function: Callable[P, Result]) -> Callable[P, Result]:
    """After a `Qobj` come QuTiP's collapse operators, and then the other arguments."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Result:
        if len(args) > 1 and is_from_qutip(args[0]) and not isinstance(args[1], Mapping | None):
            return function(args[0], *args[2:], c_ops=args[1], **kwargs)  # type: ignore[arg-type]
        return function(*args, **kwargs)

    return wrapper


@_takes_c_ops_second
def steadystate(
    lindbladian: LiouvillianLike | QobjEvoLike,
    obs: NamedOperators | None = None,
    tol: float = TOL,
    *,
    initial_state: StateLike = None,
    period: float | None = None,
    times: Times | None = None,
    pulses: Pulses | None = None,
    c_ops: QobjEvoLike | None = None,
    ansatz: AnsatzName = "auto",
    backend: BackendName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    seed: Seed = 0,
    show_progress: bool = True,
) -> Result:
    """Solve Lρ = 0, refining the ansatz until the observables are accurate to `tol`.

    The result is the state that `initial_state` relaxes to, which matters where there is more
    than one. If it does not relax, `converged` is False and an `AccuracyWarning` says why. QuTiP's
    `steadystate(H, c_ops)` works too, with `obs` after them; ρ is then the `final_state`.

    The arguments that are not listed are those of `solve`.

    Args:
        period: That of a drive. `expect` is then the average over the cycle that the state ends
            in, `cycle` is a `Result` over one period, and `state` is at its end.
        times: Those of `cycle`, from 0 to `period`. By default they are evenly spaced.
        pulses: Those of one period, at times from 0 to `period`.

    Examples:
        >>> result = vmcs.steadystate(lind, {"x": sigmax(hilbert, 0)})
        >>> print(result.converged, round(result.expect["x"], 2))
        True 0.23
    """
    effort = Effort.read(tol, max_parameters, max_seconds, seed, ansatz, backend)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    if period is None and (times is not None or max_step is not None):
        raise ValueError(
            "`times` and `max_step` are for a cycle. Pass `period`, or leave them out."
        )
    span = None if period is None else np.linspace(0, positive_number(period, "period"), 65)
    model = read_model(lindbladian, span, c_ops).with_max_step(max_step)
    if period is None:
        problem = Problem.read(model, initial_state, None, obs, symmetries, pulses=pulses)
        return solve_together(problem, effort, budget).warn(stacklevel=3).result()
    model.require_period(period)
    cycle = Cycle(model, period, times, pulses)
    problem = Problem.read(cycle.model, initial_state, cycle.times, obs, symmetries)
    problem = replace(problem, period=float(cycle.times[-1]))
    return cycle.averaged(solve_together(problem, effort, budget)).warn(stacklevel=3).result()


def solve_together(problem: Problem, effort: Effort, budget: Budget) -> Solution:
    """Solve `problem`, together with any other processes that make the same call."""
    call = Call(lambda: identity(problem, effort))
    solution = solve_problem(problem, effort, replace(budget, sharing=call.share))
    return call.first_to_finish(replace(solution, neighbour=None))
