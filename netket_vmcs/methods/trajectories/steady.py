"""A steady state or a cycle, as the average of long trajectories over time.

The first quarter of each trajectory is left out, so that it forgets the start. The average over
the other three is one sample. Those samples are independent of each other, so their variance holds
the autocorrelation within a trajectory, however long that lasts. `controls` lowers that variance.
"""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy.special import exprel

from netket_vmcs.methods.interface import SAMPLING, STEADY_STATE, Approximation, Task
from netket_vmcs.methods.rare_events import Exposure
from netket_vmcs.numerics.sampling import CONFIDENCE, Mean, standard_errors

from .average import Sample, Setup, TrajectoryAverage
from .controls import Correction
from .ensemble import Ensemble, Lineage
from .errors import OTHER_STARTS, StepError
from .starts import FirstKet, affordable_kets
from .tuning import TUNING

_MEMORY = 4.0
"""A jump is taken to affect the observables for this many autocorrelation times."""
_SIGNIFICANT = 1.4
"""Only the part of a change beyond this many times its sampling error counts as error."""


def first_duration(task: Task) -> float:
    """Return a duration in whose first quarter the sites' own damping erases the start."""
    model = task.model
    damping, dissipation = float(model.damping.min()), model.rates[:, 2].max(axis=0).mean()
    rate = damping if damping > 1e-9 * model.fastest_rate else dissipation / 2
    return 4 * max(-np.log(task.tol) - 1, 2) / rate


class Steady(TrajectoryAverage):
    """Trajectories of about `stretch` × `first_duration`, each measured S times at P phases."""

    def __init__(self, setup: Setup, step: float, stretch: float = 1.0) -> None:
        task = setup.task
        self._stretch = stretch
        count = TUNING.samples_per_quarter // 4
        if not task.period:
            # The controls fluctuate quickly, so a longer trajectory needs more measurements.
            count = round(TUNING.samples_per_quarter * stretch)
            count = min(count, TUNING.most_samples)
        spacing = stretch * first_duration(task) / (4 * count)
        phases = np.zeros(1)
        if task.period:
            # With an odd number of periods, a period-doubled response cannot look stationary.
            spacing = task.period * (ceil(spacing / task.period) | 1)
            phases = np.asarray(task.times)
        self._starts = spacing * np.arange(count + 1, 4 * count + 1)
        self._quarter = spacing * count
        self._shape = (3 * count, len(phases))
        times = np.maximum.accumulate(np.append(0, np.add.outer(self._starts, phases)))
        super().__init__(setup, step, times, self._quarter)
        self._kept = [count * len(phases) * quarters for quarters in (1, 2, 3)]
        self._n_kept = max(affordable_kets(task, self.dtype) // 3, 1)
        self._kets: list[np.ndarray] = []
        self._slowest = np.nan
        self._repeated: list[Sample] = []
        self._series, self._quarters, self._trend = Mean(), Mean(), Mean()
        self._n_values = len(task.observables.sizes)
        self._stretches: list[np.ndarray] = []

    def sample(self, number: int) -> Sample:
        rng = self.setup.generator(number)
        first = FirstKet(self.setup.starts.draw(rng, self.dtype))
        kept = self._kept if number < self._n_kept else []
        return self._run(number, rng, first, kept)._replace(twins=[])

    def alike(self, setup: Setup) -> TrajectoryAverage:
        return Steady(setup, self.step, self._stretch)

    def add(self, sample: Sample) -> None:
        series = self._by_phase(sample.values)
        quarters = np.mean(np.split(series, 3, axis=1), axis=2)
        self._stretches.append(quarters)
        series, quarters = series[: self._n_values], quarters[:, : self._n_values]
        super().add(sample)
        self._series.add(series)
        self._quarters.add(quarters)
        self._trend.add(quarters[0] - quarters[1:].mean(axis=0))
        self._top_levels.add(self._by_phase(sample.top_levels).mean(axis=1))
        self._kets += sample.kets
        self._repeated += [sample._replace(kets=[])] if sample.repetition else []

    def approximation(self) -> Approximation:
        task = self.setup.task
        slopes, gain = self._correct()
        values = self._values.mean
        weights = np.full(len(self._kets), 1 / len(self._kets))
        state = Ensemble(task.group, task.dims, self._kets[:], weights)
        if np.isnan(self._slowest):
            self._slowest = task.slowest_rate(task.model, state, task.period)
        # Draws differ for good, which is no autocorrelation. Each is one independent sample.
        is_drawn = self.setup.starts.is_drawn
        measured = np.inf if is_drawn else self._decays_of_autocorrelation()
        decays = min(self._slowest * self._quarter, measured)
        window = self._quarter * np.clip(_MEMORY / measured, 0.2, 1)
        self._step_error = self._compare_repetitions(window, slopes)
        n_independent = self.count * (1 if is_drawn else max(1.5 * decays, 1))
        memory = np.full(self._shape[1], self._quarter / max(decays, 0.25))
        exposures = self._exposures(memory)
        if is_drawn:
            exposures[OTHER_STARTS] = Exposure(0, np.ones(len(memory)))
        sampling = self._sampling_error(exposures, CONFIDENCE / n_independent)
        events = {name: (count, float(own[-1])) for name, (count, own) in exposures.items()}
        state = replace(
            state,
            noise_factor=gain * max(n_independent / len(weights), 1) ** 0.5,
            lineage=Lineage(self.setup.generation, self.step, events),
        )
        steps = self._step_error.estimate(values)
        top_level = float(self._top_levels.mean.max())
        found = self._with_errors(values, sampling, steps, [state], top_level)
        # The start's deviation falls like exp(−decays) in each quarter, and three are averaged.
        left = task.observables.bounds[:, None] * np.exp(-decays) * exprel(-3 * decays)
        settings = {**found.settings, "duration": 4 * self._quarter}
        found = replace(found, settings=settings, shown_parts=(SAMPLING,))
        return found.with_error(STEADY_STATE, np.maximum(left, self._change()))

    def restarted(self, found: Approximation) -> TrajectoryAverage | None:
        step = self._better_step(found)
        excess = self._excess(found.errors[STEADY_STATE])
        if step == self.step and not excess:
            return None
        longer = np.clip(1 + np.log(excess), 1.5, 4) if excess else 1
        return Steady(
            self.setup, step, 4 * self._quarter * longer / first_duration(self.setup.task)
        )

    def _correct(self) -> tuple[np.ndarray, float]:
        """Average the trajectories, corrected by their controls.

        Return the `Correction.slopes`, and the largest factor by which an error has fallen.
        """
        stretches = np.array(self._stretches)
        self._values = Mean()
        values, controls = np.split(stretches, [self._n_values], axis=2)
        flat = values.reshape(*values.shape[:2], -1)
        slopes, samples = Correction.fit(flat, controls[..., 0].real)
        for sample in samples:
            self._values.add(sample.reshape(values.shape[2:]))
        gains = flat.mean(axis=1).std(axis=0) / np.maximum(samples.std(axis=0), 1e-300)
        return slopes[: self._n_values], float(gains.max(initial=1))

    def _by_phase(self, rows: np.ndarray) -> np.ndarray:
        """Arrange `rows` (M, T) as (M, S, P), without the start."""
        return rows[:, 1:].reshape(len(rows), *self._shape)

    def _compare_repetitions(self, window: float, slopes: np.ndarray) -> StepError:
        """Compare trajectories with their repetitions, after subtracting `slopes` × the controls.

        A trajectory remembers only the jumps in the last `window` of time, so only the likelihood
        of those jumps enters.
        """
        errors = StepError()
        late = np.s_[:, self._shape[0] // 3 :]
        corrected = np.hstack([np.eye(self._n_values), -slopes])
        for sample in self._repeated:
            assert sample.repetition is not None
            again, change = sample.repetition
            recent = change - np.interp(self._times - window, self._times, change)
            values, again, recent = (
                self._by_phase(x)[late]
                for x in (corrected @ sample.values, corrected @ again, recent[None])
            )
            errors.add(values, again, recent, average_over=1)
        return errors

    def _decays_of_autocorrelation(self) -> float:
        """Return a quarter's length over the autocorrelation time τ of the observables.

        For a correlation exp(−t/τ), the mean over x τ has 2 (x − 1 + exp(−x))/x² of the variance.
        """
        scales = 1 / np.maximum(self.setup.task.observables.sizes, 1e-300) ** 2
        single = scales @ self._series.variance.mean(axis=(1, 2))
        if not self.setup.task.tol**2 / 100 < single < np.inf:
            return np.inf
        ratio = scales @ self._quarters.variance.mean(axis=(0, 2)) / single
        each = 3 / self._shape[0]
        x = np.geomspace(1e3, 1e-3, 200)
        return float(np.interp((ratio - each) / (1 - each), 2 * (1 - exprel(-x)) / x, x))

    def _change(self) -> np.ndarray:
        """Return the size (M, P) of any drift or oscillation of the mean, beyond the noise."""
        noise = _SIGNIFICANT * standard_errors(self.count)
        late = slice(self._shape[0] // 3, None)
        drift = np.abs(self._trend.mean) - noise * self._trend.error
        series, error = self._series.mean[:, late], (self._series.error[:, late] ** 2).mean(axis=1)
        swing = series.std(axis=1) - noise * np.sqrt(error)
        return np.maximum(np.maximum(drift, 2 * swing), 0)
