"""Notice when the parameters have moved to where a fixed ansatz is no longer accurate.

An error estimate costs several runs. So it is made only if neither the coefficients nor the values
are close to those of a point at which it has been made before.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .sampling import Sampling

WELL_PAST = 3.0
"""A warning is due once an error is this many times its tolerance."""
_NEAR_RADIANS, _NEAR_VALUES, _REMEMBERED = 0.3, 0.1, 30
"""A point is close if it turns no site by more, and no observable of size 1 differs by more."""


class Verdict(NamedTuple):
    """What an estimate of the errors has found.

    Attributes:
        excess: The largest ratio of an error to its tolerance.
        warning: One that is due anyway: of a boson's cut-off, or that the time has run out.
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
        sizes: Those of the observables, (M,).
        memory: See `Sampling.memory`.
    """

    def __init__(
        self, sampling: Sampling, estimate: Callable[[np.ndarray], Verdict], sizes: np.ndarray,
        memory: float,
    ) -> None:  # fmt: skip
        self._sampling, self._estimate, self._memory = sampling, estimate, memory
        self._sizes, self._points = sizes[:, None], deque[_Point](maxlen=_REMEMBERED)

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
