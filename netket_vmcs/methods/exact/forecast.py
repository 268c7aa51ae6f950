"""Choose between a ket and a density matrix, and forecast the work of solving a task exactly."""

import numpy as np

from netket_vmcs.ansatz.capabilities import HoldsKets
from netket_vmcs.ansatz.kets import is_pure
from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.budget import dense_work
from netket_vmcs.numerics.memory import RUNTIME_BYTES, fits_in_memory, require_bytes
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.algebra.terms import hamiltonian_of
from netket_vmcs.operators.model import Model

from .base import Exact
from .kets import Ket
from .moments import Moments
from .tuning import TUNING

_BYTES_PER_ENTRY, _BYTES_PER_PARAMETER = 40, 240
"""The bytes to build one entry of the generator, and for one parameter in the integrator."""


def exact_type(task: Task) -> type[Exact] | None:
    """Return `Ket` for a pure start under a Hamiltonian, else `Moments`, or None if too large."""
    n_states = dimension(task.dims)
    is_unitary = task.model.is_closed and task.model.function is None
    if 32 < n_states <= TUNING.max_amplitudes and is_unitary and _starts_from_a_ket(task):
        return Ket
    return Moments if n_states**2 <= TUNING.max_moments else None


def exact_size(task: Task) -> float:
    """Return about the number of real parameters."""
    n_states = dimension(task.dims)
    return 2 * n_states if exact_type(task) is Ket else n_states**2 / task.group.order


def require_memory(kind: type[Exact] | None, size: float, model: Model) -> None:
    """Raise a `TooLargeError` unless the matrices and the integrator's stages fit in memory."""
    entries = _entries_per_row(kind, model) + model.hilbert.size
    needed = size * (_BYTES_PER_ENTRY * entries + _BYTES_PER_PARAMETER)
    require_bytes(RUNTIME_BYTES + needed, "Use ansatz='cumulants' or 'coherent'.")


def forecast_work(task: Task) -> tuple[float, float]:
    """Forecast the work by explicit steps, and by the dense exponential of the generator."""
    model, times = task.model, task.times
    size = exact_size(task)
    entries = size * (_entries_per_row(exact_type(task), model) + 10)
    relaxation = 15 / max(model.damping.mean(), model.fastest_rate / 300)
    if times is None:
        # Newton's method takes over from a slow relaxation.
        duration = min(relaxation, 30 * model.settling_time)
    else:
        duration = np.ptp(times) + relaxation * bool(task.period)
    total_rate = model.rates[:, :2].sum() / (len(model.rates) if model.function else 1)
    evaluations = 50 + 4 * duration * total_rate
    building = entries * TUNING.work_per_built_entry
    each = TUNING.work_per_call + (building if model.function else entries * TUNING.work_per_entry)
    by_steps = building + evaluations * each
    if (
        not model.is_constant
        or size > TUNING.largest_exponential
        or not fits_in_memory(80 * size**2)
    ):
        return by_steps, np.inf
    n_lengths = 10 if times is None else len(np.unique(np.diff(times).astype(np.float32)))
    n_products = 8 + np.log2(evaluations)
    return by_steps, n_lengths * (10 * TUNING.work_per_call + 2 * n_products * dense_work(size))


def _starts_from_a_ket(task: Task) -> bool:
    if task.origin is None:
        return is_pure(task.start, task.dims)
    return isinstance(task.origin.state, HoldsKets) and task.origin.state.is_one_ket


def _entries_per_row(kind: type[Exact] | None, model: Model) -> float:
    """Return the mean number of nonzeros in a row of each term, summed over all terms."""
    pieces = model.pieces[:1] if model.function else model.pieces
    if kind is Ket:
        pieces = [{sites: hamiltonian_of(m) for sites, m in piece.items()} for piece in pieces]
    return sum(np.count_nonzero(m) / m.size**0.5 for piece in pieces for m in piece.values())
