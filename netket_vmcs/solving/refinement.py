"""The errors that all methods have in common, and when an approximation is good enough."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.interface import (
    SAMPLING,
    START,
    STEADY_STATE,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Divergence,
    LimitReached,
    Method,
    Task,
    combined,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget

from .readout import Readout

_MOST_RESTARTS, _FINEST = 3, 1e-11
"""A method begins anew for finer steps at most this often, and with at least this tolerance."""
_LEAST_OWN_SHARE = 0.1
"""A run does not try to be more accurate than this share of `tol`, to make up for its start."""


def approximations_of(
    method: Method, task: Task, budget: Budget, faded: float = 1.0
) -> Approximations:
    """Yield the method's approximations, with the errors that all methods have in common.

    One is that of an inexact start, of which the share `faded` counts. And a value that its
    operator cannot have is wrong by at least its distance from those that it can.
    """
    error = faded * _inherited_error(method, task)
    for found in method.approximations(task, budget):
        if error and isinstance(found, Approximation):
            found = found.with_error(START, band(task, np.full(found.values.shape[1], error)))
        if isinstance(found, Approximation) and found.is_truncated:
            found = found.with_least_error(TRUNCATION, task.observables.beyond_range(found.values))
        yield found


def _inherited_error(method: Method, task: Task) -> float:
    """Return the error in a string that the start brings, and that `method` does not see itself."""
    origin = task.origin
    if origin is None or (task.times is None and task.model.damping.min() > 0):
        return 0.0
    follows_members = task.is_dynamics and origin.state.name == method.name
    return origin.bias if follows_members and origin.bias is not None else origin.error


def is_refined(found: Approximation, tolerances: np.ndarray) -> bool:
    """Tell whether a finer approximation is needless. None would lower the error of the start.

    The run's own error gets what the start leaves of the tolerance. If that is hardly anything, the
    tolerance is out of reach, and the run is only made as good as it would be from an exact start.
    """
    own = combined({part: error for part, error in found.errors.items() if part != START})
    left = tolerances[:, None] - found.errors.get(START, 0.0)
    is_in_reach = (left > _LEAST_OWN_SHARE * tolerances[:, None]).all()
    is_accurate = bool((own <= (left if is_in_reach else tolerances[:, None])).all())
    return is_accurate and all(caveat.is_lasting for caveat in found.caveats)


def is_sampled_enough(found: Approximation, tolerances: np.ndarray) -> bool:
    """Tell whether the tolerance is out of reach of more samples, and their noise hardly matters.

    Values without any estimate of their bias are sampled until their noise meets the tolerance.
    """
    if not found.only_noise_falls or not all(caveat.is_lasting for caveat in found.caveats):
        return False
    bias = combined({part: error for part, error in found.errors.items() if part != SAMPLING})
    limits = tolerances[:, None]
    worst = np.maximum(np.nan_to_num(bias, posinf=0).max(axis=1, keepdims=True), limits)
    # An estimate that is hardly above the tolerance may be so by its own noise, and needs more.
    allowed = np.where(np.isinf(bias), worst, worst / 2 - limits / 4)
    is_quiet = (found.errors[SAMPLING] <= allowed) | ~np.isfinite(found.values)
    return bool((bias > limits).any() and is_quiet.all())


def with_finer_steps(
    start: Callable[[Task], Approximations], task: Task, readout: Readout, tolerances: np.ndarray
) -> Approximations:
    """Begin anew with a smaller `Task.tol` if a function amplifies the errors that depend on it.

    A method sets its time steps and its distance from the steady state by that tolerance, and no
    larger ansatz would lower their errors.
    """
    for is_last in [*[False] * _MOST_RESTARTS, True]:
        for found in start(task):
            yield found
            if is_last or isinstance(found, Divergence) or found.caveats:
                continue
            excess = {
                part: float((error / tolerances[:, None]).max())
                for part, error in readout(found).errors.items()
            }
            settable = max(excess.get(part, 0.0) for part in (TIME_STEPS, STEADY_STATE))
            if max(0.5, excess.get(TRUNCATION, 0.0)) < settable < np.inf:
                sizes = np.maximum(task.observables.sizes, 1e-300)[:, None]
                own = max(
                    (found.errors.get(p, 0) / sizes).max() for p in (TIME_STEPS, STEADY_STATE)
                )
                task = replace(task, tol=max(min(task.tol, 3 * own) / (4 * settable), _FINEST))
                break
        else:
            return


def with_reserve(
    approximations: Approximations, is_enough: Callable[[Approximation], bool], budget: Budget
) -> Approximations:
    """Let a sample that `is_enough` grow for as much work again.

    Later calls of a loop can then go on from it for a while, before its noise is too large again.
    """
    for found in approximations:
        # No later call goes on from the members of a truncated sample.
        parts = found.shown_parts if isinstance(found, Approximation) else ()
        if isinstance(found, Approximation) and SAMPLING in parts and TRUNCATION not in parts:
            goal = 2 * budget.work if is_enough(found) else 0.0
            with suppress(OutOfBudget, LimitReached):
                while budget.work < goal and (later := next(approximations, None)):
                    if isinstance(later, Approximation) and is_enough(later):
                        found = later
        yield found
