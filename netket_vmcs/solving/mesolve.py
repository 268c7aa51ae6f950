"""`solve` with QuTiP's arguments."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, Unpack

import numpy as np
import qutip

from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.checks import increasing_times
from netket_vmcs.operators.derived import is_function, read_with_arguments
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.reading.operators import require_same_subsystems
from netket_vmcs.operators.types import LiouvillianLike, Name, OperatorLike, QobjEvoLike, Times
from netket_vmcs.state.initial import StateLike
from netket_vmcs.state.vmcs_state import VMCSState

from .functions import StateFunction, evaluate
from .problem import Effort, Problem, Settings
from .results import Result, as_in_qutip
from .solution import notes_on
from .solve import solve_together

Measured: TypeAlias = OperatorLike | StateFunction
"""An operator, a ket whose probability is wanted, or a function of the time and the state."""

_INTEGRATOR = {
    *("atol", "rtol", "method", "order", "nsteps", "first_step", "min_step", "interpolate"),
    *("matrix_form", "normalize_output", "progress_kwargs"),
}


@dataclass(repr=False)
class MESolveResult(Result):
    """A `Result` with the further attributes of QuTiP's.

    Attributes:
        states: The state at each time if they are stored, in the form of `final_state`.
        stats: The `solver`, the ansatz as its `method`, the `run time` and `num_collapse`.
    """

    states: list[qutip.Qobj] | list[VMCSState] = field(default_factory=list)
    stats: dict[str, object] = field(default_factory=dict)


def mesolve(
    H: QobjEvoLike | LiouvillianLike,
    rho0: StateLike,
    tlist: Times,
    c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
    e_ops: Measured | Sequence[Measured] | Mapping[Any, Measured] | None = None,
    args: Mapping[str, object] | None = None,
    options: Mapping[str, object] | None = None,
    **settings: Unpack[Settings],
) -> MESolveResult:
    """Solve ∂t ρ = −i[H, ρ] + Σ (C ρ C† − ½{C†C, ρ}) with the arguments of `qutip.mesolve`.

    The local terms are found from the sparse matrices, which is practical up to about 20 spins,
    or 10 for a superoperator. States are density matrices where they fit, and else `VMCSState`s.

    Args:
        H: A `Qobj`, a list `[H0, [H1, f], …]` with any of QuTiP's kinds of coefficient,
            a `QobjEvo`, or a function of time that returns a `Qobj`. It may be a Liouvillian,
            and without `c_ops` also a `Lindbladian`, a `LocalLiouvillian` or `solve`'s list form.
        rho0: A ket or a density matrix, or any other form that `solve` takes.
        tlist: The increasing output times.
        c_ops: The collapse operators or superoperators, each in any of the forms of `H`.
        e_ops: An operator, a ket, a `Derived`, a function `f(t, state)`, or a list or a dictionary
            of those. A function is called once for each time, and may return an array. Without
            any `e_ops`, the states are stored.
        args: The parameters of the coefficients.
        options: `store_states`, `store_final_state`, `max_step` and `progress_bar` are as in
            QuTiP. Its options for the accuracy and the method of its own integrators give way to
            `tol`. Any other gets a warning.
        **settings: Those of `solve`: `tol`, `ansatz`, `max_parameters` and so on.

    Returns:
        A `Result` whose `expect` and `error` are lists in the order of `e_ops`, as in QuTiP.
        `e_data` holds the same values by key. It also has `states` and `stats`.

    Examples:
        >>> H, up = qutip.sigmax(), qutip.basis(2, 0)
        >>> result = vmcs.mesolve(H, up, times, [qutip.sigmam()], e_ops=[qutip.sigmaz()])
        >>> print(result.expect[0].round(2))
        [ 1.   -0.03 -0.58 -0.5  -0.18]
    """
    began = time.monotonic()
    times = increasing_times(tlist, "tlist")
    named = _by_key(e_ops)
    if unknown := sorted(settings.keys() - Settings.__annotations__):
        raise TypeError(f"vmcs.mesolve has no arguments {unknown}. Check their spelling.")
    given: dict[str, Any] = dict(settings)
    effort = Effort.read(**{name: given[name] for name in given.keys() & Effort.__annotations__})
    chosen: dict[str, Any] = dict(options or {})
    show_progress = bool(given.get("show_progress", chosen.pop("progress_bar", None)))
    stores = not named if (stores := chosen.pop("store_states", None)) is None else bool(stores)
    wants_last = bool(chosen.pop("store_final_state", False))
    model = read_model(H, times, c_ops, args).with_max_step(chosen.pop("max_step", None) or None)
    if unused := [name for name, value in chosen.items() if value and name not in _INTEGRATOR]:
        warnings.warn(f"vmcs.mesolve has no options {unused}. Leave them out.", stacklevel=2)

    functions = {name: o for name, o in named.items() if is_function(o)}
    operators = {name: _operator(o) for name, o in named.items() if name not in functions}
    for name, function in functions.items():
        if isinstance(function, qutip.QobjEvo):
            require_same_subsystems(function(times[0]), model.hilbert.shape, f"observable {name!r}")
    problem = Problem.read(
        model,
        rho0,
        times,
        None,
        given.get("symmetries", "auto"),
        given.get("max_step"),
        pulses=given.get("pulses"),
    )
    obs = read_with_arguments(operators, model.hilbert) if operators else {}
    keeps = stores or bool(functions)
    if wants_matrix := keeps or wants_last or not operators:
        obs |= replace(problem, obs={}).watched_strings()
    problem = replace(problem, obs=obs, keeps_states=keeps, wants_matrix=wants_matrix)
    budget = Budget(effort.max_seconds, began + effort.max_seconds, show_progress)
    solution = solve_together(problem, effort, budget)

    states = as_in_qutip(solution.states) if keeps else []
    quantities = dict(solution.quantities)
    notes = [*solution.notes]
    for name, function in functions.items():
        quantities[name] = evaluate(function, states, solution, effort)
        notes += notes_on([name], np.array([quantities[name].tolerance]), effort.tol, top_level=0)
    # The strings that a stored state is judged by are not reported, but they must converge too.
    return (
        replace(solution, quantities=quantities, notes=notes)
        .warn()
        .result(
            lambda rows: [rows[name] for name in named],
            MESolveResult,
            e_data={name: quantities[name].values for name in named},
            states=states if stores else [],
            stats={
                "solver": "vmcs.mesolve",
                "method": solution.ansatz,
                "num_collapse": len(c_ops)
                if isinstance(c_ops, list | tuple)
                else int(c_ops is not None),
                "run time": time.monotonic() - began,
            },
        )
    )


def _by_key(e_ops: Any) -> dict[Name, Any]:
    if isinstance(e_ops, Mapping | None):
        return dict(e_ops or {})
    return dict(enumerate(e_ops if isinstance(e_ops, list | tuple | np.ndarray) else [e_ops]))


def _operator(measured: Any) -> OperatorLike:
    return measured.to("csr").proj() if getattr(measured, "isket", False) else measured
