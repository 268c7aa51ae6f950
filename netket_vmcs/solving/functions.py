"""The values and the errors of the functions in `mesolve`'s `e_ops`.

A function may count, print or store what it sees, so it is called once for each time, as in QuTiP.
Its error therefore cannot come from trying it on other states. It is the error of the state in one
string, times the size of the function.
"""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any, TypeAlias

import jax
import numpy as np
import qutip

from netket_vmcs.methods.interface import PARTS
from netket_vmcs.operators.reading.operators import sparse_matrix
from netket_vmcs.state.vmcs_state import VMCSState

from .problem import Effort
from .solution import Quantity, Solution

StateFunction: TypeAlias = qutip.QobjEvo | Callable[[float, Any], object]
"""An operator that depends on time, or a function of the time and the state."""

_LEAST_MOTION = 0.1
"""The Bloch vectors are taken to move by at least this much. Otherwise a function of the time alone
would seem infinitely sensitive to a state that is at rest."""


def evaluate(
    function: StateFunction, shown: Sequence[qutip.Qobj | VMCSState], solution: Solution,
    effort: Effort,
) -> Quantity:  # fmt: skip
    """Call `function` on each state of `solution`, in the form in which it is `shown` to users.

    Anything that it returns but numbers is held as objects, whose errors are NaN.
    """
    states = solution.states
    times = [state.time for state in states]
    state_errors = np.array([state.core.error for state in states])
    if isinstance(function, qutip.QobjEvo):
        operators = map(function, times)
        rows = [(_expect(o, state), _size_of(o)) for o, state in zip(operators, shown, strict=True)]
        values, sizes = map(np.array, zip(*rows, strict=True))
        error = state_errors * np.maximum(sizes, 1)
    else:
        returned = [function(t, state) for t, state in zip(times, shown, strict=True)]
        numbers = _as_numbers(returned)
        values = np.fromiter(returned, object) if numbers is None else numbers
        sizes = np.array(np.nan) if numbers is None else _sizes_from_values(numbers, states)
        error = np.multiply.outer(state_errors, sizes)
    size = float(np.nanmax([*sizes.flat, 1]))
    # The error is that of the states, and so comes under their largest part.
    known = solution.quantities.values()
    largest = max(PARTS, key=lambda part: max(quantity.errors[part].max() for quantity in known))
    errors = {part: error if part == largest else np.zeros(error.shape) for part in PARTS}
    hint = (
        f"The error of a function is that of the state times its size, here {size:.2g}. Pass it as "
        "an operator if it is one, or scale it to about 1."
    )
    return Quantity(values, errors, float(effort.tolerances(np.array(size))), hint)


def _as_numbers(returned: list[object]) -> np.ndarray | None:
    """Stack numbers, or arrays of one shape. Return None for anything else."""
    kinds = Number | np.generic | np.ndarray | jax.Array | list | tuple
    if not all(isinstance(value, kinds) for value in returned):
        return None
    try:
        stacked = np.array(returned)
    except (TypeError, ValueError):
        return None
    return stacked if stacked.dtype.kind in "biufc" else None


def _sizes_from_values(values: np.ndarray, states: Sequence[VMCSState]) -> np.ndarray:
    """Estimate how much each entry of a function changes with a Bloch vector, from values (T, …).

    The estimate is the largest of 1, the entry's magnitude, and its change during the run over that
    of the Bloch vectors. The last shows a sum over many sites whose value happens to be small.
    """
    finite = np.nan_to_num(values.astype(complex), posinf=0, neginf=0)
    motion = np.ptp([state.core.ansatz.site_means() for state in states], axis=0).max()
    change = np.hypot(np.ptp(finite.real, axis=0), np.ptp(finite.imag, axis=0))
    slope = change / max(motion, _LEAST_MOTION)
    return np.maximum(np.abs(finite).max(axis=0, initial=1), slope)


def _size_of(operator: qutip.Qobj) -> float:
    """Return √(Σ|aₛ|²) for the operator a₀ + Σ aₛ Bₛ, as `Observables.sizes` does."""
    matrix = sparse_matrix(operator)
    n_states = operator.shape[0]
    squared = np.sum(np.abs(matrix.data) ** 2) / n_states - abs(matrix.trace() / n_states) ** 2
    return float(np.sqrt(max(squared, 0)))


def _expect(operator: qutip.Qobj, state: qutip.Qobj | VMCSState) -> complex:
    if isinstance(state, VMCSState):
        return state.expect(operator).mean.item()
    return qutip.expect(qutip.Qobj(operator.data, dims=state.dims), state)
