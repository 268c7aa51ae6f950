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
from .moments import Moments, entries_per_row
from .tuning import TUNING

_BYTES_PER_ENTRY, _BYTES_PER_PARAMETER = 40, 240
"""The memory for an entry of the generator while it is built, and for the integrator's vectors."""


def exact_type(task: Task) -> type[Exact] | None:
    """Return `Ket` for a pure start under a Hamiltonian, else `Moments`, or None if too large."""
    n_states, origin, model = dimension(task.dims), task.origin, task.model
    is_ket = origin and isinstance(origin.state, HoldsKets) and origin.state.is_one_ket
    if (
        32 < n_states <= TUNING.max_amplitudes
        and model.is_closed
        and model.function is None
        and (is_pure(task.start, task.dims) if origin is None else is_ket)
    ):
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
    model, size, times = task.model, exact_size(task), task.times
    entries = size * (_entries_per_row(exact_type(task), model) + 10)
    relaxation = 15 / max(model.damping.mean(), model.fastest_rate / 300)
    if times is None:
        # Newton's method takes over from a slow relaxation.
        duration = min(relaxation, 30 * model.settling_time)
    else:
        duration = np.ptp(times) + relaxation * bool(task.period)
    total_rate = model.rates[:, :2].sum() / (len(model.rates) if model.function else 1)
    evaluations, building = 50 + 4 * duration * total_rate, entries * TUNING.work_per_built_entry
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


def _entries_per_row(kind: type[Exact] | None, model: Model) -> float:
    pieces = model.pieces[:1] if model.function else model.pieces
    if kind is Ket:
        pieces = [{sites: hamiltonian_of(m) for sites, m in piece.items()} for piece in pieces]
    return entries_per_row(pieces)
