"""The error of an average over trajectories from events that are too rare to have been seen."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .estimate import TUNING
from .interface import Task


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
