"""`solve` with QuTiP's arguments."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ..operators.checks import increasing_times
from ..operators.qobjs import qutip_model
from ..operators.types import NamedOperators, OperatorLike, QobjEvoLike, Times
from ..state.initial import StateLike
from .problem import Settings
from .results import Result, by_name
from .solve import solve

_INTEGRATOR = {
    *("atol", "rtol", "method", "order", "nsteps", "first_step", "min_step", "interpolate"),
    *("matrix_form", "normalize_output", "progress_kwargs"),
}


def mesolve(
    H: QobjEvoLike,
    rho0: StateLike,
    tlist: Times,
    c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
    e_ops: OperatorLike | Sequence[OperatorLike] | NamedOperators | None = None,
    args: Mapping[str, object] | None = None,
    options: Mapping[str, object] | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Solve the master equation as `qutip.mesolve` does, by vMCS.

    The local terms are found from the sparse matrices, which is practical up to about 20 spins.

    Args:
        H: A `Qobj`, a list `[H0, [H1, f], …]` with any of QuTiP's kinds of coefficient,
            a `QobjEvo`, or a function of time that returns a `Qobj`.
        rho0: A ket or a density matrix, or any other form that `VMCSState` takes.
        tlist: The increasing output times.
        c_ops: The collapse operators, each in any of the forms of `H`.
        e_ops: An operator, a list or a dictionary of operators.
        args: The parameters of the coefficients.
        options: `max_step` and `progress_bar` are as in QuTiP. Its options for the accuracy and
            the method of its own integrators give way to `tol`. Any other gets a warning.
        **settings: Passed on to `solve`: `tol`, `ansatz`, `max_parameters` and so on.

    Returns:
        A `Result` whose `expect` and `error` are lists in the order of `e_ops`, as in QuTiP.
        `e_data` holds the same values by key.
    """
    times = increasing_times(tlist, "tlist")
    if e_ops is None or (isinstance(e_ops, list | tuple | Mapping) and not e_ops):
        raise ValueError("Pass `e_ops`: the states at each time are too large to be returned.")
    if not isinstance(e_ops, Mapping):
        e_ops = dict(enumerate(e_ops if isinstance(e_ops, list | tuple | np.ndarray) else [e_ops]))
    model = qutip_model(H, c_ops, times, args)
    chosen: dict[str, Any] = dict(options or {})
    settings.setdefault("show_progress", bool(chosen.pop("progress_bar", None)))
    model = model.with_max_step(chosen.pop("max_step", None) or None)
    if unused := [name for name, value in chosen.items() if value and name not in _INTEGRATOR]:
        warnings.warn(f"vmcs.mesolve has no options {unused}. Leave them out.", stacklevel=2)
    result = solve(model, rho0, times, e_ops, **settings)
    result.e_data, errors = by_name(result.expect), by_name(result.error)
    result.expect, result.error = list(result.e_data.values()), list(errors.values())
    return result
