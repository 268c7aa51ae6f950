"""Ask one method for ever better approximations, and decide when to stop."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.interface import (
    SAMPLING,
    START,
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
from netket_vmcs.numerics.memory import TooLargeError

_RECORD = dict.fromkeys(
    ["n_components", "patch_size", "seed", "weight_factor", "diag_shift", "backend"]
)
"""The settings that every entry of `Result.runs` has, whichever method made it."""
_MADE_WAY = "it made way because"
_LEAST_OWN_SHARE = 0.1
"""A run does not try to be more accurate than this share of `tol`, to make up for its start."""


class Patience(NamedTuple):
    """When a method makes way for the next one.

    Attributes:
        work: It does so after this much work, unless it is close to the tolerance by then.
        close: It is close if no error is more than this many times its tolerance.
    """

    work: float
    close: float


@dataclass
class Attempt:
    """What one method has made of a problem.

    Attributes:
        tolerances: The error that each of the M observables may have, (M,).
        limit: What the user can raise to let the method go on, or None if nothing.
        best: The latest approximation that is worth keeping, and `previous` the one before it.
        records: An entry of `Result.runs` for each run.
        ending: Why the method stopped, as a phrase for `Result.choice`.
        is_final: Whether the method has declared that no other would do better.
        is_late: Whether the clock has ended it.
        next_seconds: If so, about how long one more run would take, at least.
    """

    method: Method
    tolerances: np.ndarray
    limit: str | None
    best: Approximation | None = None
    previous: Approximation | None = None
    records: list[dict[str, Plain]] = field(default_factory=list)
    ending: str = ""
    is_final: bool = False
    is_late: bool = False
    next_seconds: float = 0.0

    @property
    def found(self) -> Approximation:
        """The `best` approximation of an attempt that is known to have one."""
        assert self.best is not None
        return self.best

    @property
    def excess(self) -> float:
        """The largest ratio of an error to its tolerance."""
        if self.best is None:
            return np.inf
        return float((self.best.error.max(axis=1) / self.tolerances).max())

    @property
    def has_made_way(self) -> bool:
        """Whether the method could have gone on, had no other been waiting."""
        return self.ending.startswith(_MADE_WAY)

    @property
    def is_converged(self) -> bool:
        """Whether every error is within its tolerance, and there is no caveat."""
        return self.excess <= 1 and not self.found.caveats

    def converged_until(self, times: np.ndarray) -> float | None:
        """Return the last of `times` up to which every error is within its tolerance, if any."""
        found = self.found
        are_met = (found.error <= self.tolerances[:, None]).all(axis=0)
        is_believed = all(caveat.is_lasting for caveat in found.caveats)
        count = int(np.logical_and.accumulate(are_met).sum()) * is_believed
        return float(times[count - 1]) if count else None

    def add(self, found: Approximation | Divergence, seconds: float) -> None:
        """Record a run. One without an error estimate does not replace one that has an estimate."""
        error = np.inf if isinstance(found, Divergence) else float(found.error.max())
        more = {**found.settings, "error": error, "seconds": seconds}
        self.records.append({"ansatz": self.method.name, **_RECORD, **more})
        if isinstance(found, Approximation) and (error < np.inf or self.excess == np.inf):
            self.previous, self.best = self.best, found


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


def with_reserve(
    approximations: Approximations, tolerances: np.ndarray, budget: Budget
) -> Approximations:
    """Let a sample that has met the `tolerances` grow for as much work again.

    Later calls of a loop can then go on from it for a while, before its noise is too large again.
    """
    for found in approximations:
        if isinstance(found, Approximation) and SAMPLING in found.shown_parts:
            goal = 2 * budget.work if is_refined(found, tolerances) else 0.0
            with suppress(OutOfBudget, LimitReached):
                while budget.work < goal and (later := next(approximations, None)):
                    if isinstance(later, Approximation) and is_refined(later, tolerances):
                        found = later
        yield found


def refine(
    method: Method, approximations: Approximations, tolerances: np.ndarray, budget: Budget,
    patience: Patience | None,
) -> Attempt:  # fmt: skip
    """Take `approximations` until one is good enough, or the method has to stop or make way.

    Args:
        patience: None if no other method waits.

    Raises:
        TooLargeError: Not even the first approximation fits in memory.
    """
    attempt = Attempt(method, tolerances, f"`max_seconds` (now {budget.max_seconds:g})")
    try:
        attempt.ending = _take(attempt, approximations, budget, patience)
    except OutOfBudget:
        attempt.is_late = is_late = budget.is_short_of_time
        attempt.ending = "`max_seconds` ended it" if is_late else "it used up its share of the work"
        if is_late and budget.seconds_left > 0:
            attempt.ending += ", since the next run would not have fitted"
    except (LimitReached, TooLargeError) as error:
        if attempt.best is None and isinstance(error, TooLargeError):
            raise
        attempt.limit = "the memory" if isinstance(error, TooLargeError) else str(error)
        attempt.ending = f"it could not grow within {attempt.limit}"
        if isinstance(error, LimitReached) and not error.can_be_raised:
            attempt.limit = None
    return attempt


def _take(
    attempt: Attempt, approximations: Approximations, budget: Budget, patience: Patience | None
) -> str:
    """Fill `attempt`, and return its ending. Only the last test here looks at the clock."""
    began, work = time.monotonic(), budget.work
    for found in approximations:
        seconds, last_work = time.monotonic() - began, budget.work - work
        attempt.add(found, seconds)
        began, work = time.monotonic(), budget.work
        if found is attempt.best and is_refined(attempt.found, attempt.tolerances):
            return "its errors met the tolerance"
        if patience and found.obstacle and attempt.excess > 1:
            return f"{_MADE_WAY} {found.obstacle}"
        if attempt.best is None:
            continue
        # The first run may have paid for compiling, and forecasts nothing.
        factor = attempt.best.next_work * (attempt.previous is not None)
        forecast = work + factor * last_work
        if patience and attempt.excess > patience.close and forecast > patience.work:
            if not patience.close:
                return f"{_MADE_WAY} it converges slowly where the mean field orders"
            return f"{_MADE_WAY} it was still far from the tolerance"
        if forecast > budget.allowance:
            raise OutOfBudget
        # If the next run is begun and cut short, it needs more than the time that is left.
        attempt.next_seconds = max(factor * seconds, budget.seconds_left)
        if factor * seconds > budget.seconds_left:
            budget.run_out_of_time()
    attempt.is_final = True
    return "no finer approximation would help"
