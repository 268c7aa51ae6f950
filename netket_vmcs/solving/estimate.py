"""Estimate the error of the finest run. `comparisons/accuracy/calibration.py` measures how well."""

from collections.abc import Sequence

import numpy as np

from ..ansatz.interface import Task, Verdict
from .runs import Run

_NEGATIVITY, _SMALL = 0.5, 0.01
_MEMORY = 8
"""For how many of the fastest time scales a sign of error counts."""


def estimate_error(
    last: Run, verdict: Verdict, earlier: Sequence[np.ndarray], task: Task
) -> np.ndarray:
    """The error (M, T) of the `last` run: the largest of several independent signs of one.

    Runs can agree and be wrong together, so what the run left out of the exact motion and how
    unphysical it became count too. Curves can also cross by chance, so a sign of error counts
    for a while before and after.

    Args:
        earlier: The values of the runs before, the latest first.
    """
    own = np.maximum(np.maximum(verdict.error, last.floor), -_NEGATIVITY * last.lowest_eigenvalue)
    if np.isinf(own).any():
        return np.full(last.values.shape, np.inf)
    # The errors of a sum's strings share their sign in an ordered phase, or if they are large.
    sizes, bounds = task.observables.sizes[:, None], task.observables.bounds[:, None]
    is_ordered = verdict.error.any() and task.model.order is not None
    error = own * (bounds if is_ordered else np.clip(sizes * own / _SMALL, sizes, bounds))
    for doubt, values in zip(verdict.doubt, earlier, strict=False):
        error = np.maximum(error, doubt * np.abs(last.values - values))
    if task.times is not None:
        fading = np.exp(-np.diff(task.times[: last.n_times]) * task.model.pace / _MEMORY)
        for i in range(1, error.shape[1]):
            error[:, i] = np.maximum(error[:, i], fading[i - 1] * error[:, i - 1])
        for i in range(error.shape[1] - 2, 0, -1):
            error[:, i] = np.maximum(error[:, i], fading[i] * error[:, i + 1])
    return error
