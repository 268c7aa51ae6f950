"""The average of trajectories at each output time.

From a pure start, the trajectory without any jump has a probability p₀ that is known exactly. It is
run once and given that weight, and all others are drawn on the condition that they jump. The
sampling error therefore shrinks with 1 − p₀, which is small where the damping is weak.
"""

import numpy as np

from netket_vmcs.methods.interface import Approximation

from .average import Average, Sample, Setup
from .ensemble import Ensemble
from .errors import StepError
from .sampling import affordable_kets


class Dynamics(Average):
    """Trajectories through the output times of a task."""

    def __init__(self, setup: Setup, step: float) -> None:
        times = np.asarray(setup.task.times)
        super().__init__(setup, step, times, float(np.ptp(times)))
        self._kept = [*range(len(times))][0 if setup.task.keeps_states else -1 :]
        self._n_kept = max(affordable_kets(setup.task, self.dtype) // len(self._kept), 2)
        self._kets: list[list[np.ndarray]] = []
        self._quiet, self._survival = None, 0.0
        if setup.starts.is_pure:
            self._quiet = self._run(-1, self._kept)
            self._survival = min(np.exp(self._quiet.log_likelihood), 1) if self.is_random else 1.0
            self._weight = 1 - self._survival
            setup.workers.charge(self._quiet.work)

    def sample(self, number: int) -> Sample:
        return self._run(number, self._kept if number < self._n_kept else [], self._survival)

    def add(self, sample: Sample) -> None:
        super().add(sample)
        self._values.add(sample.values)
        self._top_levels.add(sample.top_levels)
        self._kets += [sample.kets] if sample.kets else []
        if sample.repetition:
            self._step_error.add(sample.values, *sample.repetition)

    def approximation(self) -> Approximation:
        quiet, survival, rest = self._quiet, self._survival, self._weight
        values, top_levels = rest * self._values.mean, rest * self._top_levels.mean
        if quiet is not None:
            values = values + survival * quiet.values
            top_levels = top_levels + survival * quiet.top_levels
        sampling, steps = np.zeros((2, *values.shape))
        if self.is_random:
            elapsed = (self._times - self._times[0]) / max(rest, 1e-300)
            sampling = max(rest, 1e-300) * self._sampling_error(elapsed, max(self.count, 1))
            steps = max(rest, 1e-300) * self._step_error.estimate(values)
        if quiet is not None and quiet.repetition:
            own = StepError()
            own.add(quiet.values, *quiet.repetition)
            steps += survival * own.estimate(values, is_sampled=False)
        states = [self._ensemble(index) for index in range(len(self._kept))]
        return self._with_errors(values, sampling, steps, states, float(top_levels.max()))

    def restarted(self, found: Approximation) -> Average | None:
        step = self._better_step(found)
        return Dynamics(self.setup, step) if step < self.step else None

    def _ensemble(self, index: int) -> Ensemble:
        task, drawn = self.setup.task, [kets[index] for kets in self._kets]
        exact = [] if self._quiet is None else [self._quiet.kets[index]]
        each = self._weight / max(len(drawn), 1)
        shares = [self._survival] * len(exact) + [each] * len(drawn)
        noise_factor = (self.count / len(drawn)) ** 0.5 if drawn else 1.0
        weights = np.divide(shares, sum(shares))
        return Ensemble(task.group, task.dims, exact + drawn, weights, len(exact), noise_factor)
