"""Estimate the error of the finest run. `comparisons/calibration.py` measures how well."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..state.vmcs_state import VMCSState

_EARLIER_RUN = 0.4
_DRIFT = 0.01
_NEGATIVITY = 0.5


@dataclass
class Run:
    """The outcome of one rung, for M observables at T times."""

    values: np.ndarray  # (M, T)
    sizes: np.ndarray  # (M,) see `Observable.size`
    drift: np.ndarray  # (T,) see `Monitor.drift`
    lowest_eigenvalue: np.ndarray  # (T,)
    floor: float  # the error in a Bloch vector that time steps or an early stop may have left
    state: VMCSState
    failure: str | None = None


def estimate_error(runs: Sequence[Run], times: np.ndarray, memory: float) -> np.ndarray:
    """The error (M, T) of the last run: the largest of several independent signs of one.

    Runs can agree and be wrong together, so what the run left out of the exact motion and how
    unphysical it became count too. Curves can also cross by chance, so a sign of error counts
    for about the time `memory` before and after.
    """
    last = runs[-1]
    if len(runs) == 1:
        return np.full(last.values.shape, np.inf)
    own = np.maximum(_DRIFT * last.drift, -_NEGATIVITY * last.lowest_eigenvalue)
    signs = [
        last.sizes[:, None] * np.maximum(own, last.floor),
        np.abs(last.values - runs[-2].values),
    ]
    if len(runs) > 2:
        signs.append(_EARLIER_RUN * np.abs(last.values - runs[-3].values))
    error = np.max(signs, axis=0)
    fading = np.exp(-np.diff(times) / memory)
    for i in range(1, len(times)):
        error[:, i] = np.maximum(error[:, i], fading[i - 1] * error[:, i - 1])
    for i in range(len(times) - 2, 0, -1):
        error[:, i] = np.maximum(error[:, i], fading[i] * error[:, i + 1])
    return error
