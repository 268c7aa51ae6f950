"""The time average of a state that fluctuates about the steady one."""

from collections.abc import Callable

import numpy as np

_RIDGE = 1e-3
"""This Tikhonov regularisation keeps the least-squares adjustment of a state small."""


class Average:
    """A time average of `watched(parameters)`, from evenly spaced samples after a transient."""

    def __init__(self, watched: Callable[[np.ndarray], np.ndarray]) -> None:
        self._watched = watched
        self._values: list[np.ndarray] = []
        self._states: list[np.ndarray] = []

    def add(self, flat: np.ndarray) -> None:
        """Record one sample, given as the state's flat parameters (P,)."""
        self._values.append(self._watched(flat))
        self._states.append(flat)

    def trend(self) -> float:
        """Return the largest change of a mean from the second third of the samples to the last."""
        _, middle, last = np.array_split(self._values, 3)
        return float(np.abs(last.mean(axis=0) - middle.mean(axis=0)).max())

    def scatter(self) -> float:
        """Return the largest standard deviation in the second half of the samples."""
        return float(np.std(self._values[len(self._values) // 2 :], axis=0).max())

    def most_typical(self, adjustments: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the parameters closest to the second half's average, and the largest misfit.

        They are a sample plus the combination of `adjustments` (any number, P) that fits best.
        """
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
