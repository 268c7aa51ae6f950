"""Notice when the parameters have moved to where a fixed ansatz is no longer accurate.

An error estimate costs several runs. So it is skipped if both the coefficients and the values
are close to those of a point at which the error has been estimated before.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .sampling import Sampling

WELL_PAST = 3.0
"""A warning is due once an error is this many times its tolerance."""
_NEAR_RADIANS, _NEAR_VALUES = 0.3, 0.1
"""Two points are close if the change in the coefficients turns no site by `_NEAR_RADIANS`, and no
observable differs by more than the share `_NEAR_VALUES` of its size."""
_REMEMBERED = 30


class Verdict(NamedTuple):
    """What an estimate of the errors has found.

    Attributes:
        excess: The largest ratio of an error to its tolerance.
        warning: A warning of a boson's cut-off or of a lack of time, due whatever `excess` is.
    """

    excess: float
    warning: str | None = None


class _Point(NamedTuple):
    table: np.ndarray
    values: np.ndarray
    verdict: Verdict


class DriftWatch:
    """Keeps the `Verdict`s of recent points.

    Args:
        estimate: Estimates the errors for a table.
        sizes: The sizes of the observables, (M,).
        memory: See `Sampling.memory`.
    """

    def __init__(
        self, sampling: Sampling, estimate: Callable[[np.ndarray], Verdict], sizes: np.ndarray,
        memory: float,
    ) -> None:  # fmt: skip
        self._sampling = sampling
        self._estimate = estimate
        self._memory = memory
        self._sizes = sizes[:, None]
        self._points = deque[_Point](maxlen=_REMEMBERED)

    def note(self, table: np.ndarray, values: np.ndarray, verdict: Verdict) -> None:
        """Remember the `verdict` on a point."""
        self._points.append(_Point(table, values, verdict))

    def verdict(self, table: np.ndarray, values: np.ndarray) -> Verdict:
        """Return the verdict on the closest point, or make one if none is close."""
        close = [
            (distance, point.verdict)
            for point in list(self._points)
            if (distance := self._sampling.distance(table - point.table, self._memory))
            < _NEAR_RADIANS
            and (np.abs(values - point.values) <= _NEAR_VALUES * self._sizes).all()
        ]
        if close:
            return min(close, key=lambda pair: pair[0])[1]
        self.note(table, values, verdict := self._estimate(table))
        return verdict
