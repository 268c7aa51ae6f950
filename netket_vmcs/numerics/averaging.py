"""The time average of a state that fluctuates about the steady one."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_RIDGE = 1e-3
"""This Tikhonov regularisation keeps the least-squares adjustment of a state small."""


class Summary(NamedTuple):
    """What a time average has found for each of W watched numbers.

    Attributes:
        scatter: The standard deviation in time.
        trend: The change of the mean from the first half of the time to the second.
    """

    mean: np.ndarray
    scatter: np.ndarray
    trend: np.ndarray


def after_transient(samples: list[T]) -> list[T]:
    """Drop the first third of evenly spaced `samples`, in which the state still settles."""
    return samples[len(samples) // 3 :]


class Average:
    """A time average of `watched(parameters)`, over the samples `after_transient`."""

    def __init__(self, watched: Callable[[np.ndarray], np.ndarray]) -> None:
        self._watched = watched
        self._values: list[np.ndarray] = []
        self._states: list[np.ndarray] = []

    def add(self, flat: np.ndarray) -> None:
        """Record one sample, given as the state's flat parameters (P,)."""
        self._values.append(self._watched(flat))
        self._states.append(flat)

    def summary(self) -> Summary:
        """Describe the samples after the transient."""
        late = np.array(after_transient(self._values))
        first, second = (half.mean(axis=0) for half in np.array_split(late, 2))
        return Summary(late.mean(axis=0), late.std(axis=0), second - first)

    def closest_to(self, target: np.ndarray, adjustments: np.ndarray) -> np.ndarray:
        """Return parameters whose watched numbers are close to `target`.

        The result (P,) is a sample plus the best combination of `adjustments` (any number, P).
        """
        misfits = target - after_transient(self._values)
        # The adjustments act nearly alike on all samples, so the slopes at one serve to choose.
        slopes = self._slopes(self._states[-1], adjustments)
        leftovers = misfits - _ridge(slopes, misfits) @ slopes
        best = int(np.abs(leftovers).max(axis=1).argmin())
        flat = after_transient(self._states)[best]
        return flat + _ridge(self._slopes(flat, adjustments), misfits[best]) @ adjustments

    def _slopes(self, flat: np.ndarray, adjustments: np.ndarray) -> np.ndarray:
        return np.array([self._watched(flat + step) for step in adjustments]) - self._watched(flat)


def _ridge(slopes: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    gram = slopes @ slopes.T + _RIDGE * np.eye(len(slopes))
    return np.linalg.solve(gram, slopes @ misfits.T).T
