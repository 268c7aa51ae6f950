"""The time average of a state that wanders about the steady one."""

from collections.abc import Callable

import numpy as np

_RIDGE = 1e-3


class Average:
    """Of what is `watched` in the flat parameters at evenly spaced times, after a transient."""

    def __init__(self, watched: Callable[[np.ndarray], np.ndarray]) -> None:
        self._watched = watched
        self._values: list[np.ndarray] = []
        self._states: list[np.ndarray] = []

    def add(self, flat: np.ndarray) -> None:
        self._values.append(self._watched(flat))
        self._states.append(flat)

    def trend(self) -> float:
        """The largest change from the second third to the last."""
        _, middle, last = np.array_split(self._values, 3)
        return float(np.abs(last.mean(axis=0) - middle.mean(axis=0)).max())

    def scatter(self) -> float:
        """The largest standard deviation in the second half."""
        return float(np.std(self._values[len(self._values) // 2 :], axis=0).max())

    def most_typical(self, adjustments: np.ndarray) -> tuple[np.ndarray, float]:
        """The state that can be adjusted best to the second half's average, and its distance."""
        half = len(self._values) // 2
        misfits = np.mean(self._values[half:], axis=0) - self._values[half:]
        # The adjustments act nearly alike on all those states.
        slopes = self._slopes(self._states[-1], adjustments)
        leftovers = misfits - _ridge(slopes, misfits) @ slopes
        best = int(np.abs(leftovers).max(axis=1).argmin())
        flat = self._states[half + best]
        slopes = self._slopes(flat, adjustments)
        amounts = _ridge(slopes, misfits[best])
        return flat + amounts @ adjustments, float(np.abs(misfits[best] - amounts @ slopes).max())

    def _slopes(self, flat: np.ndarray, adjustments: np.ndarray) -> np.ndarray:
        return np.array([self._watched(flat + step) for step in adjustments]) - self._watched(flat)


def _ridge(slopes: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    gram = slopes @ slopes.T + _RIDGE * np.eye(len(slopes))
    return np.linalg.solve(gram, slopes @ misfits.T).T
