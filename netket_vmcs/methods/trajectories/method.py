"""Quantum trajectories as a `Method`: ever more of them, and shorter steps where need be."""

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.methods.capabilities import Draws
from netket_vmcs.methods.interface import (
    SAMPLING,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Cost,
    LimitReached,
    Refusal,
    Task,
    combined,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.compiling import ALL_THREADS
from netket_vmcs.numerics.memory import fits_in_memory
from netket_vmcs.numerics.sampling import FEWEST, Sampler, next_count
from netket_vmcs.operators.algebra.strings import dimension

from .average import Setup, TrajectoryAverage
from .draws import drawn_samples
from .dynamics import Dynamics
from .ensemble import Ensemble
from .forecast import forecast
from .starts import Starts, affordable_kets, refuse_start
from .steady import Steady
from .tuning import TUNING

_BYTES_PER_AMPLITUDE = 100
"""The bytes for each amplitude in the smallest run: a few kets, the energies and the tables."""
_LARGEST = 2**31
"""The loops index a ket with at most this many amplitudes."""
_KETS_PER_THREAD = 4
"""A thread needs the memory of this many kets."""
_LEAST_FOR_THREADS = 2048
"""Smaller kets spend most of their time in Python, where threads would only wait for each other."""


class TrajectoryMethod:
    """The method of ansatz="trajectories"."""

    name = Ensemble.name
    why_no_gradients = "the random jumps make its values discontinuous in the parameters"
    state_types: tuple[type[Ansatz], ...] = (Ensemble,)

    def assess(self, task: Task) -> Cost | Refusal:
        size = dimension(task.dims)
        n_kept = len(task.times) if task.keeps_states and task.times is not None else 0
        if size > _LARGEST or not fits_in_memory(size * (_BYTES_PER_AMPLITUDE + 48 * n_kept)):
            reason = f"The kets of {task.model.hilbert} do not fit in memory."
            return Refusal(reason, "Use ansatz='auto'.")
        if 2 * size > (task.max_parameters or np.inf):
            return Refusal(f"A ket has {2 * size} parameters.", "Raise `max_parameters`.")
        if not task.is_dynamics and task.model.is_closed:
            return Refusal(
                "The Liouvillian has no dissipation, so no trajectory forgets its start.",
                "Add jump operators, or follow the dynamics with vmcs.solve.",
            )
        return refuse_start(task) or forecast(task)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        return self.over_draws(task, budget, None)

    def over_draws(self, task: Task, budget: Budget, draws: Draws | None) -> Approximations:
        starts = Starts(task, is_drawn=draws is not None)
        last: Approximation | None = None
        average: TrajectoryAverage | None = None
        try:
            sampler = Sampler(budget, self.name, task.seed, task.stream)
            average = _first_average(task, sampler, starts)
            while True:
                _extend(average, _next_count(average, last), draws)
                if draws is not None and not average.count:
                    continue
                yield (last := average.approximation())
                if better := average.restarted(last):
                    average = better
                elif not average.is_random:
                    return
                elif average.count == average.n_inherited:
                    raise LimitReached("the kets of `initial_state`", can_be_raised=False)
        except (OutOfBudget, LimitReached):
            if average is not None and average.count:
                found = average.approximation()
                if last is None or found.error.max() < last.error.max():
                    yield found
            elif last is None and draws is None:
                yield _only_the_start(task, starts, budget)
            raise


def _first_average(task: Task, sampler: Sampler, starts: Starts) -> TrajectoryAverage:
    setup = Setup.of(task, sampler, starts)
    if task.is_dynamics:
        inherited = np.inf if starts.earlier is None else starts.earlier.lineage.step
        return Dynamics(setup, min(inherited, TUNING.first_step))
    return Steady(setup, TUNING.first_step)


def _next_count(average: TrajectoryAverage, last: Approximation | None) -> int:
    """Return how many trajectories to have next: what the error asks for, up to half more."""
    if not average.is_random:
        return 0
    if average.n_inherited:
        return average.n_inherited
    if last is None or average.count < FEWEST:
        return FEWEST if average.count else TUNING.first_batch
    noise = last.errors[SAMPLING]
    tolerances = average.setup.tolerances
    bias = combined({**last.errors, SAMPLING: np.zeros(noise.shape)})
    return next_count(average.count, noise, np.maximum(tolerances - bias, tolerances / 4))


def _extend(average: TrajectoryAverage, count: int, draws: Draws | None) -> None:
    """Run more trajectories, until `average` has this `count`."""
    task, sampler = average.setup.task, average.setup.sampler
    sampler.check_time()
    n_threads = min(ALL_THREADS, 3 * affordable_kets(task, average.dtype) // _KETS_PER_THREAD)
    n_threads = max(n_threads, 1) if dimension(task.dims) >= _LEAST_FOR_THREADS else 1
    if draws is None:
        numbers = range(average.count, count)
        samples = sampler.results(average.sample, numbers, average.name, n_threads)
    else:
        samples = drawn_samples(average, draws, count, n_threads)
    sampler.add_all(samples, average.add, lambda sample: sample.work)


def _only_the_start(task: Task, starts: Starts, budget: Budget) -> Approximation:
    """Return one initial ket with an unknown error, if no trajectory has ended."""
    ket = starts.draw(np.random.default_rng(task.seed), np.dtype(np.complex64))
    state = Ensemble(task.group, task.dims, [ket], np.ones(1))
    observables = task.observables.at(0.0 if task.times is None else task.times[0])
    values = state.measure(observables)[:, None]
    errors = {TRUNCATION: np.zeros(values.shape), SAMPLING: np.full(values.shape, np.inf)}
    message = (
        f"No trajectory has ended within `max_seconds` (now {budget.max_seconds:g}). Raise it."
    )
    settings = {"n_parameters": 2 * ket.size, "n_trajectories": 0}
    return Approximation(values, errors, [state], settings, [Caveat(message, is_lasting=True)])
