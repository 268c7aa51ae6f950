"""Solve again for the early times of a run that fails late.

A method may refine itself for the whole run, and count at each time what that does to all later
ones. If it cannot converge, a shorter run is both more accurate and better judged.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netket_vmcs.methods.interface import Approximation, NoResult

from .attempt import Attempt

_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""The shorter runs last these shares of the whole."""


def improve_early_times(
    best: Attempt, times: np.ndarray, solve_until: Callable[[int], Attempt],
    clock: Callable[[float], float],
) -> float | None:  # fmt: skip
    """Let ever longer runs replace the first times of `best`, until one does not converge.

    Return the last time that has been replaced, if any.

    Args:
        solve_until: Solves the problem for that many of the first `times`.
        clock: The `Model.clock`, by which times are reported.
    """
    times = times[: best.found.values.shape[1]]
    replaced = None
    counts = times.searchsorted(times[0] + np.ptp(times) * np.array(_SHARES) * (1 + 1e-9), "right")
    for count in np.unique(counts[(counts > 1) & (counts < len(times))]).tolist():
        if (best.shown.error[:, :count] <= best.tolerances[:, None]).all():
            continue
        try:
            shorter = solve_until(count)
        except NoResult:
            break  # No run has ended in the time that is left.
        best.records[:0] = [run | {"until": clock(times[count - 1])} for run in shorter.records]
        if all(caveat.is_lasting for caveat in shorter.found.caveats):
            best.best, last = _spliced(best.found, shorter.found)
            replaced = replaced if last is None else clock(times[last])
        if not shorter.is_converged:
            break
    return replaced


def _spliced(whole: Approximation, part: Approximation) -> tuple[Approximation, int | None]:
    """Take each time from `part` where that has the smaller error, and return the last of those."""
    count = part.values.shape[1]
    better = np.flatnonzero(part.error.max(axis=0) < whole.error[:, :count].max(axis=0))

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old = old.copy()
        old[:, better] = new[:, better]
        return old

    zeros = np.zeros(whole.values.shape)
    errors = {
        name: merged(whole.errors.get(name, zeros), part.errors.get(name, zeros))
        for name in {**whole.errors, **part.errors}
    }
    states = list(whole.states)
    for index in better.tolist() if len(states) > 1 else ():
        states[index] = part.states[index]
    spliced = replace(whole, values=merged(whole.values, part.values), errors=errors, states=states)
    return spliced, int(better[-1]) if len(better) else None
