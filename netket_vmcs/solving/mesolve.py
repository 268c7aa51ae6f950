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
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.reading.operators import read_observables, require_same_subsystems
from netket_vmcs.operators.reading.qutip_models import is_from_netket, qutip_model
from netket_vmcs.operators.types import LiouvillianLike, Name, OperatorLike, QobjEvoLike, Times
from netket_vmcs.state.initial import StateLike
from netket_vmcs.state.vmcs_state import VMCSState

from .functions import StateFunction, evaluate
from .outcome import solve_problem
from .problem import Effort, Problem, Settings
from .report import Report, notes_on
from .results import Result, as_in_qutip
from .sweeps.parallel import Call
from .sweeps.points import identity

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
        e_ops: An operator, a ket, a function `f(t, state)`, or a list or a dictionary of those.
            A function is called once for each time, and may return an array. Without any
            `e_ops`, the states are stored.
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
    began, times, named = time.monotonic(), increasing_times(tlist, "tlist"), _by_key(e_ops)
    if unknown := sorted(settings.keys() - Settings.__annotations__):
        raise TypeError(f"vmcs.mesolve has no arguments {unknown}. Check their spelling.")
    given: dict[str, Any] = dict(settings)
    effort = Effort.read(**{name: given[name] for name in given.keys() & Effort.__annotations__})
    chosen: dict[str, Any] = dict(options or {})
    show_progress = bool(given.get("show_progress", chosen.pop("progress_bar", None)))
    stores = not named if (stores := chosen.pop("store_states", None)) is None else bool(stores)
    wants_last = bool(chosen.pop("store_final_state", False))
    model = _read_model(H, c_ops, times, args).with_max_step(chosen.pop("max_step", None) or None)
    if unused := [name for name, value in chosen.items() if value and name not in _INTEGRATOR]:
        warnings.warn(f"vmcs.mesolve has no options {unused}. Leave them out.", stacklevel=2)

    functions = {name: o for name, o in named.items() if _is_function(o)}
    operators = {name: _operator(o) for name, o in named.items() if name not in functions}
    for name, function in functions.items():
        if isinstance(function, qutip.QobjEvo):
            require_same_subsystems(function(times[0]), model.hilbert.shape, f"observable {name!r}")
    problem = Problem.read(
        model, rho0, times, None, given.get("symmetries", "auto"), given.get("max_step")
    )
    obs = read_observables(operators, model.hilbert) if operators else {}
    keeps = stores or bool(functions)
    if wants_matrix := keeps or wants_last or not operators:
        obs |= replace(problem, obs={}).watched_strings()
    problem = replace(problem, obs=obs, keeps_states=keeps, wants_matrix=wants_matrix)
    budget = Budget(effort.max_seconds, began + effort.max_seconds, show_progress)
    call = Call(lambda: identity(problem, effort))
    outcome = solve_problem(problem, effort, budget, sharing=call.share)
    outcome = call.first_to_finish(outcome._replace(neighbour=None))

    result, shortfall = MESolveResult(**vars(outcome.report.result)), outcome.report.shortfall
    states, parts = as_in_qutip(outcome.states) if keeps else [], result.error_parts
    # A function's error is that of the states, and so comes under their largest part.
    largest = max(parts, key=lambda part: max(error.max() for error in parts[part].values()))
    notes = [*outcome.report.notes]
    for name, function in functions.items():
        values, error, size = evaluate(function, states, outcome.states)
        result.expect[name], result.error[name] = values, error
        for part, errors in parts.items():
            errors[name] = error if part == largest else np.zeros(error.shape)
        tolerance = effort.tolerances(np.array([size]))
        notes += notes_on([name], tolerance, effort.tol, top_level=0.0)
        bad = (error > tolerance).reshape(len(error), -1).any(axis=1)
        if shortfall is None and bad.any():
            shortfall = (
                f"The estimated error of the function {name!r} is {error.max():.1e}, above `tol`. "
                f"That is the state's error times {size:.2g}, the function's size. Pass it as an "
                "operator if it is one, or scale it to about 1."
            )
        if result.converged_until is not None and bad.any():
            first = int(bad.argmax())
            result.converged_until = (
                min(result.converged_until, times[first - 1]) if first else None
            )
    result.e_data = {name: result.expect[name] for name in named}
    result.expect, result.error = [*result.e_data.values()], [result.error[name] for name in named]
    result.error_parts = {part: [errors[name] for name in named] for part, errors in parts.items()}
    result.states, result.converged = states if stores else [], shortfall is None
    count = len(c_ops) if isinstance(c_ops, list | tuple) else int(c_ops is not None)
    result.stats = {"solver": "vmcs.mesolve", "method": result.ansatz, "num_collapse": count}
    result.stats["run time"] = time.monotonic() - began
    Report(result, shortfall, notes).issued()
    return result


def _read_model(
    hamiltonian: Any, c_ops: Any, times: np.ndarray, args: Mapping[str, object] | None
) -> Model:
    """Read QuTiP's operators, or a Liouvillian of NetKet's that holds its own jumps."""
    if not is_from_netket(hamiltonian):
        return qutip_model(hamiltonian, c_ops, times, args)
    has_c_ops = bool(c_ops) if isinstance(c_ops, list | tuple) else c_ops is not None
    if has_c_ops or args:
        raise TypeError(
            "`c_ops` and `args` go with a Qobj, and `H` is built from NetKet's operators. Pass "
            "vmcs.Lindbladian(H, jumps) with all the jumps, and coefficients that take only t."
        )
    return as_model(hamiltonian)


def _by_key(e_ops: Any) -> dict[Name, Any]:
    if isinstance(e_ops, Mapping | None):
        return dict(e_ops or {})
    return dict(enumerate(e_ops if isinstance(e_ops, list | tuple | np.ndarray) else [e_ops]))


def _is_function(measured: object) -> bool:
    return (
        callable(measured)
        and not isinstance(measured, qutip.Qobj)
        and not hasattr(measured, "hilbert")
    )


def _operator(measured: Any) -> OperatorLike:
    return measured.to("csr").proj() if getattr(measured, "isket", False) else measured
