"""Forecast the work of trajectories, without preparing them."""

import numpy as np

from netket_vmcs.methods.interface import Cost, Task
from netket_vmcs.methods.rare_events import effects_of_a_jump
from netket_vmcs.methods.schedule import mean_rates
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.algebra.terms import hamiltonian_of
from netket_vmcs.operators.model import Model

from .steady import first_duration
from .tuning import TUNING


def forecast(task: Task) -> Cost:
    """Return the cost of as many trajectories as a typical variance asks for."""
    model = task.model
    times = np.zeros(1) if task.times is None else task.times
    duration = float(np.ptp(times)) if task.is_dynamics else first_duration(task)
    rates = mean_rates(model, times[0], times[-1])
    n_jumps = rates[2].sum() * duration / 2
    n_steps = rates.sum(axis=0).max() * duration / TUNING.first_step + 2 * len(times) + 3 * n_jumps
    each = n_steps * _work_per_amplitude(model) * (dimension(task.dims) + 1000)
    each += TUNING.work_per_call * (20 + 4 * n_jumps + len(times))

    effects = effects_of_a_jump(task) ** 2 @ np.bincount(task.group.orbit)
    scales = np.maximum(task.observables.sizes, 1)
    spread = TUNING.typical_spread * (np.sqrt(effects) / scales).max()
    spread *= min(n_jumps / len(task.dims), 1) ** 0.5
    n_samples = (CONFIDENCE * spread / task.tol) ** 2
    count = max(n_samples / (1 if task.is_dynamics else TUNING.typical_samples), FEWEST)
    count = 1 if model.is_closed else count
    shortening = max(TUNING.typical_bias / task.tol, 1) ** 0.5
    reason = f"about {count:.2g} trajectories of {dimension(task.dims)} amplitudes are needed"
    least = 2 * min(count, TUNING.first_batch) * each
    return Cost(TUNING.handicap + least + count * each * shortening, reason, least_work=least)


def _work_per_amplitude(model: Model) -> float:
    """Return about how much work a step takes for each amplitude."""
    is_diagonal: dict[bytes, bool] = {}
    gates = set()
    for sites, tensor in (term for piece in model.pieces for term in piece.items()):
        if (key := tensor.tobytes()) not in is_diagonal:
            hamiltonian = hamiltonian_of(tensor)
            is_diagonal[key] = not (hamiltonian - np.diag(hamiltonian.diagonal())).any()
        if len(sites) > 1 and not is_diagonal[key]:
            gates.add(sites)
    n_products = 5 * len(gates) or 2 * model.hilbert.size
    return TUNING.work_per_product * n_products + TUNING.work_per_move * (4 + len(gates) / 16)
