"""Estimate the error of a truncation from a sequence of ever finer runs.

An observable errs by about its last change. That alone would miss a variance that is squeezed: its
strings cancel to one part in N, and can do so in one order and not in the next. Each string is
therefore expected to change again, by its last change times the ratio of its last two changes, and
those changes count without any cancellation.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from netket_vmcs.methods.capabilities import Correlators
from netket_vmcs.methods.estimate import spread_in_time
from netket_vmcs.methods.interface import (
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Divergence,
    JointErrors,
    LimitReached,
    Task,
)
from netket_vmcs.numerics.budget import OutOfBudget

from .runs import Outcome
from .tuning import TUNING

_ROUNDING = 4e-15
"""No moment is more accurate than this. It matters where terms cancel to one part in N."""
_ONLY_TWO = Caveat("Only two runs have been compared, and they may agree by chance.")


def compared(
    task: Task, outcomes_of: Callable[[Task], Iterator[Outcome]], request: Correlators | None = None
) -> Approximations:
    """Yield the runs that `outcomes_of` makes of a task, each with the error of its truncation."""
    comparison = _Comparison(task, request)
    kept: list[Approximation] = []
    best, n_worse = (-1, -np.inf), 0
    for found, has_diverged, is_cut in outcomes_of(task if request else _with_strings(task)):
        if is_cut and len(kept) > 1:
            raise OutOfBudget
        n_valid = found.values.shape[1] * (task.is_dynamics or not has_diverged)
        if has_diverged and not (n_valid and kept):
            n_worse += 1
            yield Divergence(found.settings)
        else:
            kept = [*kept[-2:], _filled_up(found, kept[-1], task) if has_diverged else found]
            found = comparison.last_of(kept, n_valid)
            if len(kept) == 3:
                score = comparison.score(found)
                best, n_worse = (score, 0) if score > best else (best, n_worse + 1)
            yield Divergence(found.settings) if len(kept) == 3 and n_worse else found
        if is_cut:
            raise OutOfBudget
        if n_worse >= TUNING.patience:
            raise LimitReached("the range in which finer runs agree better", can_be_raised=False)


class _Comparison:
    """Compares runs whose rows are the M observables of a task, and then any of their strings."""

    def __init__(self, task: Task, request: Correlators | None) -> None:
        self._task = task
        self._scales = task.observables.bounds if request is None else request.tolerances / task.tol
        self._amounts = None if request else abs(task.observables.matrix)
        is_spectrum = request is not None and request.omegas is not None
        self._spread = np.copy if is_spectrum else partial(spread_in_time, task)

    def last_of(self, runs: Sequence[Approximation], n_valid: int) -> Approximation:
        """Return the last of up to three `runs` with its error. It has diverged after `n_valid`."""
        count, found = len(self._scales), runs[-1]
        tables = np.array([run.values[:, : found.values.shape[1]] for run in runs])
        errors = {part: error[:count] for part, error in found.errors.items()}
        found = replace(found, values=found.values[:count], errors=errors)
        if len(runs) == 1:
            return found.with_error(TRUNCATION, np.full(found.values.shape, np.inf))
        coming = np.zeros(found.values.shape)
        if self._amounts is not None and len(runs) == 3:
            changes, ratios = _changes(tables[:, count:])
            coming = self._amounts @ (changes * ratios)

        def of_function(
            rows: list[int], function: Callable[[np.ndarray], np.ndarray]
        ) -> dict[str, np.ndarray]:
            values = np.array([function(table[rows]) for table in tables])
            moves = np.eye(len(rows))[..., None] * coming[rows]
            effects = np.abs([function(tables[-1, rows] + move) - values[-1] for move in moves])
            return {TRUNCATION: self._error(values, effects.sum(axis=0), np.ones(1), n_valid)}

        error = self._error(tables[:, :count], coming, self._scales, n_valid)
        sizes = [float(run.settings["n_parameters"]) for run in runs]  # type: ignore[arg-type]
        joint = JointErrors({TRUNCATION: error}, of_function)
        found = replace(found, joint=joint, next_work=sizes[-1] / sizes[-2])
        found = found.with_error(TRUNCATION, error)
        found = found.with_error(TIME_STEPS, _ROUNDING * self._scales[:, None])
        return found.with_caveat(_ONLY_TWO) if len(runs) == 2 else found

    def score(self, found: Approximation) -> tuple[int, float]:
        """Prefer a run that meets the tolerance for longer, and then a small error."""
        relative = (found.error / np.maximum(self._scales, 1e-300)[:, None]).max(axis=0)
        return int(np.logical_and.accumulate(relative <= self._task.tol).sum()), -relative.max()

    def _error(
        self, tables: np.ndarray, coming: np.ndarray, sizes: np.ndarray, n_valid: int
    ) -> np.ndarray:
        """Return the error of the last of the `tables`, which is at least the `coming` change."""
        changes, ratios = _changes(tables)
        # Changes that shrink by the ratio q leave q/(1 − q) of the last.
        factors = (ratios / np.maximum(1 - ratios, 1e-9)).clip(1, TUNING.largest_factor)
        error = self._spread(np.maximum(changes * factors, np.nan_to_num(coming, nan=1e300)))
        lost = 2 * (sizes + np.nan_to_num(np.abs(tables[-1])).max(axis=1))
        error[:, n_valid:] = np.maximum(error[:, n_valid:], lost[:, None])
        return error


def _changes(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last change of `tables` (runs, M, T), and its ratio to the change before, or 0."""
    changes = np.nan_to_num(np.abs(np.diff(tables, axis=0)), nan=1e200, posinf=1e200)
    largest = np.maximum.accumulate(changes, axis=2)
    ratios = largest[-1] / np.maximum(largest[0], 1e-100) * (len(changes) > 1)
    return changes[-1], ratios.clip(max=1)


def _filled_up(found: Approximation, before: Approximation, task: Task) -> Approximation:
    """Take the times after a run has diverged from the run `before`."""
    count = found.values.shape[1]
    values = np.hstack([found.values, before.values[:, count:]])
    states = [*found.states, *before.states[count:]] if task.keeps_states else before.states
    return replace(found, values=values, errors={}, states=states)


def _with_strings(task: Task) -> Task:
    """Return the task that also measures each distinct string of the observables by itself."""
    observables = copy(task.observables)
    ones = np.ones(observables.matrix.shape[1])
    observables.matrix = sparse.vstack([observables.matrix, sparse.eye_array(len(ones))], "csr")
    observables.constants = np.append(observables.constants, 0 * ones)
    observables.sizes = np.append(observables.sizes, ones)
    observables.bounds = np.append(observables.bounds, ones)
    return replace(task, observables=observables)
