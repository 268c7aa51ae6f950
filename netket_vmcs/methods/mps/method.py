"""Matrix products as two `Method`s of one name, between which the scheduler chooses."""

from collections.abc import Sequence

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.methods.capabilities import Draws
from netket_vmcs.methods.interface import (
    Approximations,
    Cost,
    Divergence,
    Refusal,
    Task,
    only_the_start,
    refuse_foreign_start,
)
from netket_vmcs.methods.rare_events import effects_of_a_jump
from netket_vmcs.methods.schedule import mean_rates
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST, Sampler
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms, as_matrix, distinct_tensors
from netket_vmcs.operators.probes import Probes, probes_of_each_kick
from netket_vmcs.operators.symmetry.group import Group

from .density import DensityFollower, initial_density
from .growth import grown
from .kets import SHARED_JUMPS, KetFollower
from .levels import refined
from .relaxation import relaxed
from .runs import first_step, n_parameters, row_of
from .samples import sampled
from .states import DensityProduct, KetAverage, KetProduct, MatrixProduct
from .tuning import TUNING

_WIDEST_TYPICAL = 8.0
"""The cost is a forecast if more couplings than this cross a cut, so that it is rarely tried."""
_ONE_CALL = "Solve for all times in one call."
_LARGEST_KET_BOND = 24
"""No ket with a larger bond dimension is turned into a density operator, which squares it."""
_TYPICAL_PRODUCTS, _TYPICAL_CHANNELS = 12, 6
"""So many products with the generator are made for each site of a sweep, with so many channels."""


class DensityMethod:
    """The method of ansatz="mps" that holds a density operator."""

    name = MatrixProduct.name
    why_no_gradients = "its bases change from step to step"
    state_types: tuple[type[Ansatz], ...] = (DensityProduct,)

    def assess(self, task: Task) -> Cost | Refusal:
        if task.period:
            return Refusal(
                "Matrix products find no cycle of a periodic drive.",
                "Use ansatz='auto', or follow the dynamics with vmcs.solve.",
            )
        if refusal := _refuse_start(task) or _refuse_size(task, is_ket=False):
            return refusal
        held = task.origin and task.origin.state
        if isinstance(held, KetProduct) and held.bond > _LARGEST_KET_BOND:
            return Refusal("The initial ket is too entangled for a density operator.", _ONE_CALL)
        if not task.is_dynamics and task.model.is_closed:
            return Refusal("Nothing relaxes without dissipation.", "Add jump operators.")
        return _cost(task, is_ket=False, n_runs=2.0)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        found = _density_dynamics if task.is_dynamics else _steady_states
        return _or_the_start(found(task, budget), task, budget)

    def assess_kicks(self, task: Task, probe_dim: int) -> Cost | Refusal:
        cost = self.assess(task)
        return cost if isinstance(cost, Refusal) else cost._replace(work=probe_dim * cost.work)

    def probes(self, kicks: Sequence[Terms], group: Group, dims: Dims) -> Probes:
        return probes_of_each_kick(kicks, Group.of(None, len(dims)), dims, single=True)

    def start_of(self, task: Task) -> DensityProduct:
        return initial_density(task)


class KetMethod:
    """The method of ansatz="mps" that holds kets, which jump if there is any damping."""

    name = MatrixProduct.name
    why_no_gradients = DensityMethod.why_no_gradients
    state_types: tuple[type[Ansatz], ...] = (KetProduct, KetAverage)

    def assess(self, task: Task) -> Cost | Refusal:
        if refusal := _refuse_kets(task):
            return refusal
        if task.model.is_closed:
            return _cost(task, is_ket=True, n_runs=2.0)
        times = np.asarray(task.times)
        n_jumps = mean_rates(task.model, times[0], times[-1])[2].mean() * np.ptp(times) / 2
        effects = effects_of_a_jump(task) ** 2 @ np.bincount(task.group.orbit)
        effect = (np.sqrt(effects) / np.maximum(task.observables.sizes, 1)).max()
        spread = TUNING.typical_spread * effect * min(n_jumps, 1) ** 0.5
        count = max(CONFIDENCE * spread / task.tol, FEWEST**0.5) ** 2
        count = max(count, CONFIDENCE * effect / task.tol)
        return _cost(task, is_ket=True, n_runs=2 + count * min(n_jumps * len(task.dims), 1))

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        return _or_the_start(self.over_draws(task, budget, None), task, budget)

    def over_draws(self, task: Task, budget: Budget, draws: Draws | None) -> Approximations:
        sampler = Sampler(budget, "kets", task.seed, task.stream)
        follower = KetFollower(task, sampler.check_time)
        if follower.sources or draws is not None:
            yield from sampled(task, follower, sampler, draws, _refuse_kets)
        else:
            yield from refined(task, follower, budget)


def _density_dynamics(task: Task, budget: Budget) -> Approximations:
    yield from refined(task, DensityFollower(task, budget.check), budget)


def _steady_states(task: Task, budget: Budget) -> Approximations:
    """Grow the chain if that can be done, and otherwise or afterwards let it relax."""
    least = np.inf
    for found in grown(task, budget):
        least = found.error.max()
        yield found
    for other in relaxed(task, budget):
        if isinstance(other, Divergence) or other.error.max() <= least:
            yield other


def _or_the_start(approximations: Approximations, task: Task, budget: Budget) -> Approximations:
    """Pass on `approximations`, or yield the initial state if the time ends before the first."""
    has_values = False
    try:
        for found in approximations:
            has_values |= not isinstance(found, Divergence)
            yield found
    except OutOfBudget:
        if not has_values and task.probes is None and budget.seconds_left <= 0:
            start = task.origin.state if task.origin else initial_density(task)
            assert isinstance(start, MatrixProduct)
            yield only_the_start(task, start, budget, start.n_parameters)
        raise


def _refuse_start(task: Task) -> Refusal | None:
    if task.origin is not None and isinstance(task.origin.state, KetAverage):
        return Refusal("Matrix products do not go on from an average over kets.", _ONE_CALL)
    return refuse_foreign_start(task, MatrixProduct.name)


def _refuse_size(task: Task, is_ket: bool) -> Refusal | None:
    size = n_parameters(task.dims, 3, is_ket)
    if size <= (task.max_parameters or np.inf):
        return None
    return Refusal(f"Small matrix products have {size:.0f} parameters.", "Raise `max_parameters`.")


def _refuse_kets(task: Task) -> Refusal | None:
    """Refuse what only a density operator can follow."""
    remedy = "A density operator takes their place."
    if not task.is_dynamics:
        return Refusal("Kets in matrix products only follow the dynamics.", remedy)
    if refusal := _refuse_start(task) or _refuse_size(task, is_ket=True):
        return refusal
    if task.origin is not None:
        is_pure = isinstance(task.origin.state, KetProduct)
    else:
        squares = np.sum(task.start.vectors**2, axis=2)
        is_pure = len(squares) == 1 and np.allclose(squares, np.subtract(task.dims, 1), 0, 1e-9)
    if not is_pure:
        return Refusal("Kets in matrix products start from one product or one ket.", remedy)
    for piece in task.model.pieces:
        shared = [as_matrix(m) for m in distinct_tensors(piece)[0] if m.ndim > 2]
        if any(np.abs(m + m.T).max() > 1e-12 * np.abs(m).max() for m in shared):
            return SHARED_JUMPS
    return None


def _cost(task: Task, is_ket: bool, n_runs: float) -> Cost:
    """Return the cost of `n_runs` with a bond dimension that is typical of the widest cut.

    That grows exponentially with the number of couplings across the cut. For a narrow row the cost
    is only typical, so that a few cheap runs may show how quickly the method converges.
    """
    model, n_sites = task.model, len(task.dims)
    width = row_of(task).width(model.couplings)
    if task.times is None:
        n_steps = 10 * model.fastest_rate * model.settling_time / TUNING.relaxing_step
    else:
        rates = mean_rates(model, task.times[0], task.times[-1])
        n_steps = rates.sum(axis=0).max() * np.ptp(task.times) / first_step(task.tol)
        n_steps += len(task.times)

    def work_of_a_run(bond: float) -> float:
        size = n_parameters(task.dims, bond, is_ket)
        flops = 4 * _TYPICAL_CHANNELS * width * size * (size / n_sites / 4) ** 0.5 * (1 + is_ket)
        products = n_sites * TUNING.work_per_product + flops * TUNING.work_per_flop
        return 2 * n_steps * (n_sites * TUNING.work_per_site + _TYPICAL_PRODUCTS * products)

    bond = (
        TUNING.typical_bond * (1 if is_ket else 2) * TUNING.bond_per_coupling ** min(width - 1, 99)
    )
    work = TUNING.handicap + n_runs * work_of_a_run(bond)
    form = "kets" if is_ket else "a density operator"
    reason = f"the row's width is {width:.2g}, so {form} may need bonds of {bond:.3g}"
    if n_runs > FEWEST:
        return Cost(work, reason, least_work=work / n_runs * 4)
    return Cost(work, reason, least_work=work / 10 * (width > _WIDEST_TYPICAL))
