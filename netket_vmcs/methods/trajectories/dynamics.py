"""The average of trajectories at each output time.

From a given ket, the trajectory without any jump has a probability that is known exactly. It is run
once for each of the start's certain kets, and given that weight. All others are drawn on the
condition that they jump, or start from another ket. The sampling error therefore shrinks with their
total weight, which is small where the damping is weak and the start nearly pure.

The final state has the same form: some exact kets, and independent random ones of equal weight. A
later call continues each of them, and so averages over whole trajectories through both calls. The
variance of any observable in the later call then includes the noise of both.
"""

from dataclasses import replace

import numpy as np

from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.methods.interface import SAMPLING, TIME_STEPS, Approximation
from netket_vmcs.methods.rare_events import Exposure
from netket_vmcs.numerics.sampling import CONFIDENCE

from .average import Sample, Setup, TrajectoryAverage
from .ensemble import Ensemble, Lineage
from .errors import OTHER_STARTS, StepError
from .starts import affordable_kets


class Dynamics(TrajectoryAverage):
    """Trajectories through the output times of a task."""

    def __init__(self, setup: Setup, step: float) -> None:
        times = np.asarray(setup.task.times)
        starts = setup.starts
        super().__init__(setup, step, times, float(np.ptp(times)))
        self._kept = [*range(len(times))][0 if setup.task.keeps_states else -1 :]
        self._n_kept = max(affordable_kets(setup.task, self.dtype) // len(self._kept), 2)
        self._drawn: list[Sample] = []
        self._quiet: list[Sample] = []
        for part in starts.certain:
            rng = setup.generator(-1)
            self._quiet.append(self._run(-1, rng, starts.part(part, rng, self.dtype), self._kept))
            setup.sampler.budget.charge(self._quiet[-1].work)
        self._survivals = np.exp([min(quiet.log_likelihood, 0) for quiet in self._quiet])
        if not self._shared.channels.largest_rates.any():
            self._survivals[:] = 1
        certain = starts.weights[starts.certain]
        self._quiet_weights = certain * self._survivals
        # The random trajectories come from each certain ket, or else from the rest of the start.
        self._sources = np.append(certain - self._quiet_weights, starts.rest)
        self._weight = float(self._sources.sum())

    @property
    def is_random(self) -> bool:
        return bool(self.setup.starts.rest or self._shared.channels.largest_rates.any())

    @property
    def n_inherited(self) -> int:
        return self.setup.starts.n_inherited

    def sample(self, number: int) -> Sample:
        starts = self.setup.starts
        rng = self.setup.generator(number)
        source = int(draw_indices(rng, self._sources, 1)[0]) if self._weight else 0
        if source < len(starts.certain):
            part, survival = starts.certain[source], self._survivals[source]
        else:
            part, survival = starts.other_part(number, rng), 0.0
        kept = self._kept if number < self._n_kept else []
        return self._run(number, rng, starts.part(part, rng, self.dtype), kept, survival)

    def alike(self, setup: Setup) -> TrajectoryAverage:
        return Dynamics(setup, self.step)

    def add(self, sample: Sample) -> None:
        super().add(sample)
        self._values.add(sample.values)
        self._top_levels.add(sample.top_levels)
        if sample.kets:
            self._drawn.append(sample._replace(values=np.zeros(0), top_levels=np.zeros(0)))
        if sample.repetition:
            self._step_error.add(sample.values, *sample.repetition)

    def approximation(self) -> Approximation:
        rest = max(self._weight, 1e-300)
        values, top_levels = rest * self._values.mean, rest * self._top_levels.mean
        for weight, quiet in zip(self._quiet_weights, self._quiet, strict=True):
            values = values + weight * quiet.values
            top_levels = top_levels + weight * quiet.top_levels
        sampling, steps = np.zeros((2, *values.shape))
        exposures = self._exposures_until(self._times)
        if self.is_random:
            share = rest * CONFIDENCE / max(self.count, 1)
            sampling = self._sampling_error(exposures, share)
            steps = rest * self._step_error.estimate(values)
        for weight, quiet in zip(self._quiet_weights, self._quiet, strict=True):
            assert quiet.repetition is not None
            own = StepError()
            own.add(quiet.values, *quiet.repetition)
            steps += weight * own.estimate(values, is_sampled=False)
        states = [self._ensemble(index, exposures) for index in range(len(self._kept))]
        found = self._with_errors(values, sampling, steps, states, float(top_levels.max()))
        return replace(found, shown_parts=(SAMPLING, TIME_STEPS))

    def restarted(self, found: Approximation) -> TrajectoryAverage | None:
        """Shorten the steps if need be, but not for inherited kets, whose error would stay."""
        if (earlier := self.setup.starts.earlier) is not None and earlier.twins:
            return None
        step = self._better_step(found)
        return Dynamics(self.setup, step) if step < self.step else None

    def _exposures_until(self, times: np.ndarray) -> dict[str, Exposure]:
        """Return the `Exposure` to each kind of jump since the first call, and to other starts."""
        starts = self.setup.starts
        exposures = self._exposures(times - times[0])
        certain = self._sources[:-1]
        others = certain.sum() - certain.max(initial=0) + starts.rest * (not starts.n_inherited)
        exposures[OTHER_STARTS] = Exposure(0, np.full(len(times), others))
        for name, old in ({} if starts.earlier is None else starts.earlier.lineage.events).items():
            count, probability = exposures.get(name, (0, np.zeros(len(times))))
            # The other starts of a later call are the same kets as before, and count only once.
            is_start = name == OTHER_STARTS
            total = np.maximum(probability, old[1]) if is_start else probability + old[1]
            exposures[name] = Exposure(count + old[0], total)
        return exposures

    def _ensemble(self, index: int, exposures: dict[str, Exposure]) -> Ensemble:
        """Return the state at the time that has this `index` among those that are kept."""
        drawn = self._drawn
        at = self._kept[index]
        members = self._quiet + drawn
        shares = np.append(self._quiet_weights, [self._weight / max(len(drawn), 1)] * len(drawn))
        events = {name: (count, float(own[at])) for name, (count, own) in exposures.items()}
        return Ensemble(
            self.setup.task.group,
            self.setup.task.dims,
            [member.kets[index] for member in members],
            shares / shares.sum(),
            len(self._quiet),
            (self.count / len(drawn)) ** 0.5 if drawn else 1.0,
            {row: member.twins[index] for row, member in enumerate(members) if member.twins},
            Lineage(self.setup.generation, self.step, events),
        )
