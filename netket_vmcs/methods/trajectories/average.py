"""What dynamics and steady states share: a growing average over trajectories with fixed steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.methods.interface import (
    SAMPLING,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Caveat,
    LimitReached,
    Task,
)
from netket_vmcs.methods.rare_events import Exposure, unseen_events
from netket_vmcs.methods.schedule import Schedule
from netket_vmcs.numerics.budget import WORK_PER_SECOND
from netket_vmcs.numerics.memory import fits_in_memory
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST, Mean, Sampler
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.jumps import jump_form

from .channels import Channels
from .controls import Controls
from .ensemble import Ensemble, Twin
from .errors import StepError
from .kets.measurement import Measurement
from .kets.splitting import Splitting
from .starts import FirstKet, Starts
from .trajectory import Realisation, Trajectory, Unravelling
from .tuning import TUNING

_TOO_FEW = Caveat("Too few trajectories have been run for their variance to be believed.")
_ROUNDING_SHARE = 0.2
"""Single precision is used if its rounding errors stay below this share of `tol`."""


@dataclass
class Setup:
    """A task, prepared for trajectories."""

    task: Task
    sampler: Sampler
    starts: Starts
    schedule: Schedule

    def __post_init__(self) -> None:
        self._form = jump_form(self.schedule.pieces, self.task.dims)
        self._prepared: dict[type, tuple[Unravelling, list[Measurement]]] = {}

    @classmethod
    def of(cls, task: Task, sampler: Sampler, starts: Starts) -> "Setup":
        """Resolve the model of `task` over its times, or over one period."""
        start, end = np.asarray(task.times)[[0, -1]] if task.is_dynamics else (0, task.period or 0)
        end = end if end > start else start + 1 / task.model.fastest_rate
        schedule = Schedule(task.model, start, end, bool(task.period), task.tol, sampler.check_time)
        return cls(task, sampler, starts, schedule)

    @cached_property
    def tolerances(self) -> np.ndarray:
        """The smallest error that is allowed for each observable, (M, 1)."""
        return self.task.tol * np.maximum(self.task.observables.sizes, 1)[:, None]

    @property
    def generation(self) -> int:
        """The number of earlier calls whose random numbers have gone into the start."""
        earlier = self.starts.earlier
        return 0 if earlier is None else earlier.lineage.generation + 1

    def generator(self, number: int) -> np.random.Generator:
        """Return the random numbers of one trajectory, which no earlier call has used."""
        return self.sampler.generator(number, self.generation)

    def prepared(self, real: type) -> tuple[Unravelling, list[Measurement]]:
        """Return the unravelling, and the measurements of the observables and bosons' top levels.

        All are for kets whose parts have the type `real`. Only the last precision is cached.
        """
        if real not in self._prepared:
            task, schedule = self.task, self.schedule
            dims = task.dims
            tops = [np.diag(np.eye(dims[site])[-1]) for site in task.model.bosons]
            levels = map(Strings.from_matrix, tops, zip(task.model.bosons), [dims] * len(tops))
            both = task.observables, Observables([Strings(dims, {}), *levels], task.group)
            measurements = [Measurement(each, task.group, dims, real) for each in both]
            channels = Channels(self._form.blocks, schedule.samples, dims, real)
            controls = None
            if task.times is None:
                controls = Controls(schedule.pieces[0], self._form.drifts[0], channels, real)
            unravelling = Unravelling(
                schedule,
                Splitting(self._form.drifts, real),
                channels,
                [measurement.table for measurement in measurements],
                controls,
                min(task.tol, 0.1) / 3,
                self.sampler.check_time,
            )
            self._prepared = {real: (unravelling, measurements)}
        return self._prepared[real]


class Sample(NamedTuple):
    """One trajectory, measured at the T times of its grid.

    Attributes:
        values: The observables and then any `Controls`, (M + K, T).
        top_levels: The probabilities of the bosons' highest levels.
        counts: The number of its jumps of each kind.
        repetition: If the trajectory was repeated with steps twice as long, the values of the
            repetition and the change (T,) in the logarithm of the likelihood.
        twins: The kets of the repetition, at the same times as the `kets`.
    """

    values: np.ndarray
    top_levels: np.ndarray
    log_likelihood: float
    counts: np.ndarray
    kets: list[np.ndarray]
    repetition: tuple[np.ndarray, np.ndarray] | None
    twins: list[Twin]
    work: float


class TrajectoryAverage(ABC):
    """The trajectories 0, 1, 2, … through `times`, with steps of `step` radians.

    Args:
        memory: The time for which an error in a ket affects the values.

    Attributes:
        count: The number of trajectories that have been added.
        n_times: The number of times at which each is measured.
        name: A label by which processes tell these trajectories from those with other settings.
    """

    def __init__(self, setup: Setup, step: float, times: np.ndarray, memory: float) -> None:
        self.setup, self.step, self._times = setup, step, times
        self.count, self.n_times = 0, len(times)
        self.name = f"{step:.9g} {times[-1]:.9g}"
        radians = setup.schedule.radians(np.array([times[0], times[0] + memory, times[-1]]))
        if not fits_in_memory(300 * (radians[2] - radians[0]) / step):
            raise LimitReached("the memory for its time steps", can_be_raised=False)
        n_steps = (radians[1] - radians[0]) / step + 2 * np.sum(times <= times[0] + memory)
        for real in (np.float32, np.float64):
            self._shared, self._measurements = setup.prepared(real)
            self._rounding = n_steps * self._shared.splitting.n_actions * np.finfo(real).eps / 2
            if self._rounding < _ROUNDING_SHARE * setup.task.tol:
                break
        self.dtype = np.result_type(real, np.complex64)
        self._fine, self._coarse = self._shared.grids(times, step)
        self._values, self._top_levels, self._step_error = Mean(), Mean(), StepError()
        self._weight = 1.0  # The weight of the random trajectories in the values.
        self._work = 0.0
        self._counts = np.zeros(len(self._shared.channels.largest_rates), int)

    @abstractmethod
    def sample(self, number: int) -> Sample:
        """Run the trajectory with this `number`. Several threads may do that at once."""

    @abstractmethod
    def alike(self, setup: Setup) -> "TrajectoryAverage":
        """Return an empty average with the same settings, for another draw's `setup`."""

    def add(self, sample: Sample) -> None:
        """Count the next trajectory."""
        self.count += 1
        self._counts += sample.counts
        self._work += sample.work

    @abstractmethod
    def approximation(self) -> Approximation:
        """Return the values so far, with their errors."""

    @abstractmethod
    def restarted(self, found: Approximation) -> "TrajectoryAverage | None":
        """Return an empty average with better settings, if `found` shows that it needs them."""

    @property
    def is_random(self) -> bool:
        """Whether trajectories can differ from each other."""
        return True

    @property
    def n_inherited(self) -> int:
        """The number of trajectories that an earlier call has begun and so fixed, or 0 if none."""
        return 0

    def _run(
        self, number: int, rng: np.random.Generator, first: FirstKet, kept: list[int],
        least_survival: float = 0.0,
    ) -> Sample:  # fmt: skip
        """Run a trajectory whose first jump comes before ‖ψ‖² falls to `least_survival`.

        A negative `number` gives the trajectory without jumps. `kept` has the indices of the
        output times whose kets are returned.
        """
        shared = self._shared
        hazard = -np.log1p(-rng.random() * (1 - least_survival)) if number >= 0 else np.inf
        is_repeated = number < TUNING.first_batch or (
            number % 4 == 0 and number < 4 * TUNING.repeated
        )
        draws = rng.spawn(1)[0].random(len(self._times))
        path = Trajectory(shared, first.ket.copy(), rng, hazard).run(self._fine, draws, kept)
        work = path.work
        repetition, twins = None, []
        if is_repeated:
            ket, inherited = first.twin or (first.ket, 0.0)
            twin = Trajectory(shared, ket.astype(self.dtype), rng, jumps=path.jumps)
            again = twin.run(self._coarse, draws, kept)
            change = inherited + again.log_likelihood - path.log_likelihood
            repetition = self._measured(again)[0], change
            twins = [*map(Twin, again.kets, change[kept].tolist())]
            work += again.work
        kinds = shared.channels.kinds[[jump.channel for jump in path.jumps]]
        counts = np.bincount(kinds, minlength=len(self._counts))
        values, tops = self._measured(path)
        return Sample(
            values, tops.real, path.log_likelihood[-1], counts, path.kets, repetition, twins, work
        )

    def _measured(self, path: Realisation) -> list[np.ndarray]:
        pairs = zip(self._measurements, path.expectations, strict=True)
        values, tops = (measurement.values(strings, self._times) for measurement, strings in pairs)
        return [np.vstack([values, path.controls.T]), tops]

    def _exposures(self, durations: np.ndarray) -> dict[str, Exposure]:
        """Return the `Exposure` to each kind of jump, by name, over the `durations` (T,)."""
        channels = self._shared.channels
        kinds = zip(channels.names, self._counts.tolist(), channels.largest_rates, strict=True)
        return {name: Exposure(count, rate * durations) for name, count, rate in kinds}

    def _sampling_error(self, exposures: dict[str, Exposure], share: float) -> np.ndarray:
        """Return the larger of the error of the mean and the effect of unseen events, (M, T).

        An event can have the probability `share` without having been seen.
        """
        unseen = unseen_events(self.setup.task, exposures.values(), share)
        return np.maximum(max(self._weight, 1e-300) * self._values.band, unseen)

    def _with_errors(
        self, values: np.ndarray, sampling: np.ndarray, steps: np.ndarray, states: list[Ensemble],
        top_level: float,
    ) -> Approximation:  # fmt: skip
        rounding = self._rounding * self.setup.task.observables.bounds[:, None]
        errors = {TRUNCATION: np.zeros(values.shape), SAMPLING: sampling}
        errors[TIME_STEPS] = np.maximum(steps, rounding)
        size = {"n_parameters": 2 * states[-1].kets[0].size, "n_steps": len(self._fine.weights)}
        caveats = [_TOO_FEW] * (self.is_random and self.count < FEWEST)
        settings = {**size, "n_trajectories": self.count, "seed": self.setup.task.seed}
        return Approximation(
            values, errors, states, settings, caveats, top_level=top_level, next_work=0
        )

    def _excess(self, error: np.ndarray) -> float:
        """Return by what factor a bias exceeds its `bias_share`, or 0 if it can stay as it is.

        The bias is compared with `tol`, or with the sampling error that the budget can reach if
        that is larger. A larger bias is accepted once a restart would discard many trajectories.
        """
        allowed = self.setup.tolerances
        spent = min(self._work / (WORK_PER_SECOND * self.setup.sampler.budget.max_seconds), 1)
        if self.count > 1:
            reachable = self._weight * CONFIDENCE * self._values.error * spent**0.5
            allowed = np.maximum(allowed, reachable.max(axis=1, keepdims=True))
        ratio = (error / allowed).max()
        limit = TUNING.bias_limit if self.count <= FEWEST else TUNING.later_bias_limit
        return float(ratio / TUNING.bias_share * (ratio > limit))

    def _better_step(self, found: Approximation) -> float:
        """Return the step that would meet its share of the tolerance. The error is ∝ step²."""
        noise = self._weight * self._step_error.passing_noise(found.values)
        excess = self._excess(found.errors[TIME_STEPS] - noise)
        return self.step / min(excess**0.5, 8) if excess else self.step
