"""The error of a mean over trajectories from the time steps."""

import numpy as np

from netket_vmcs.numerics.sampling import Mean

from .tuning import TUNING

OTHER_STARTS = "start"
"""The name of the event that a random trajectory starts from another ket than the likeliest."""


class StepError:
    """The bias of the time steps, from trajectories that are repeated with steps twice as long.

    A repetition makes the same jumps. It changes both the values and the probability of those
    jumps, so the mean moves by E[ΔO + (O − Ō) Δp/p]. For steps of second order, the bias is a third
    of that. Half of it is counted.
    """

    def __init__(self) -> None:
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def add(
        self, values: np.ndarray, again: np.ndarray, change: np.ndarray,
        average_over: tuple[()] | int = (),
    ) -> None:  # fmt: skip
        """Add a trajectory's `values`, those of its repetition, and the `change` in ln p."""
        excess = np.expm1(np.minimum(change, 2))
        shift = again - values + again * excess
        self._pairs.append((shift.mean(axis=average_over), excess.mean(axis=average_over)))

    def estimate(self, mean: np.ndarray, is_sampled: bool = True) -> np.ndarray:
        """Return the error (M, T), given the `mean` Ō. It includes its own standard error."""
        shifts = self._shifts(mean)
        return (np.abs(shifts.mean) + (shifts.error if is_sampled else 0)) / 2

    def passing_noise(self, mean: np.ndarray) -> np.ndarray:
        """Return how much of the `estimate` may be noise that more repetitions will remove."""
        shifts = self._shifts(mean)
        if shifts.count < 2:
            return np.zeros(mean.shape)
        lasting = min(shifts.count / TUNING.repeated, 1) ** 0.5
        return (np.minimum(np.abs(shifts.mean), shifts.error) + shifts.error) * (1 - lasting) / 2

    def _shifts(self, mean: np.ndarray) -> Mean:
        shifts = Mean()
        for shift, excess in self._pairs:
            shifts.add(shift - mean * excess)
        return shifts
