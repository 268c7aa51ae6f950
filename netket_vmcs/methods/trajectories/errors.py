"""The errors of a mean over trajectories: from the sampling, and from the time steps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.sampling import Mean

from .tuning import TUNING

OTHER_STARTS = "start"
"""The name of the event that a random trajectory starts from another ket than the likeliest."""


class Exposure(NamedTuple):
    """How often one kind of event has happened, and a bound (T,) on its probability so far."""

    n_seen: int
    probability: np.ndarray


def effects_of_a_jump(task: Task) -> np.ndarray:
    """Return how much a jump can change each averaged observable at once, (M, orbits of sites)."""
    observables = task.observables
    orbit = task.group.orbit
    effects = np.zeros((len(task.group.first), len(observables.sizes)))
    sizes = np.bincount(orbit)
    columns = abs(observables.matrix).T.tocsr()
    done = 0
    for sites, _ in observables.batches:
        own = columns[done : done + len(sites)].toarray()
        for leg in sites.T:
            np.add.at(effects, orbit[leg], 2 * own / sizes[orbit[leg], None])
        done += len(sites)
    return effects.T


def unseen_events(task: Task, exposures: Iterable[Exposure], share: float) -> np.ndarray:
    """Bound the effect (M, T) of jumps and starts that are too rare to show in the variance.

    An event that no trajectory has had can have about the probability `share`, which is
    `CONFIDENCE` over their number, but no more than its exposure allows. An event of a kind that
    has been seen elsewhere is taken to change only its own site. Any other may change everything.
    """
    ranges = 2 * task.observables.bounds
    local = np.minimum(np.linalg.norm(effects_of_a_jump(task), axis=1), ranges)
    any_kind, unknown = unseen_probabilities(exposures, share)
    return np.maximum(np.outer(local, any_kind), np.outer(ranges, unknown))


def unseen_probabilities(
    exposures: Iterable[tuple[int, Any]], share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bound the probability of an unseen event: of any kind, and of a kind hardly ever seen."""
    pairs = list(exposures)
    any_kind = sum((probability for _, probability in pairs), 0.0)
    unknown = sum((own for count, own in pairs if count < TUNING.often_enough), 0 * any_kind)
    return np.minimum(any_kind, share), np.minimum(unknown, share)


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
