"""One method's work on a problem: its approximations so far, their trend, and why it stopped."""

import time
from collections.abc import Callable
from enum import Enum
from itertools import islice

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.methods.interface import (
    Approximation,
    Approximations,
    Conclusive,
    Cost,
    Divergence,
    LimitReached,
    Method,
    Unsuited,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import TooLargeError

from .refinement import is_refined, is_sampled_enough

_RECORD = dict.fromkeys(
    ["n_components", "patch_size", "seed", "weight_factor", "diag_shift", "backend"]
)
"""The settings that every entry of `Result.runs` has, whichever method made it."""
_TREND_SPAN = 4.0
"""A trend is measured from the last run that came with less than the work so far over this."""
_FLATTEST, _USUAL, _STEEPEST = 0.1, 0.5, 3.0
"""The range of the exponent p in a trend error ∝ 1/workᵖ, and its value after a single run."""


class Ending(Enum):
    """Why a method has stopped for good. Each value is a phrase for `Result.choice`."""

    REFINED = "its errors met the tolerance"
    CONCLUSIVE = "no finer approximation and no other ansatz would help"
    EXHAUSTED = "it had no finer approximation"
    LIMIT = "it could not grow within {limit}"
    OUT_OF_TIME = "`max_seconds` ended it"
    REFUSED = "it refused"


class Attempt:
    """What one method has made of a problem. It can be paused after any approximation.

    Args:
        start: Starts the method's approximations, on a budget of their own.
        tolerances: The error that each of the M observables may have, (M,).
        readout: Turns an approximation into the one whose rows the `tolerances` are for.

    Attributes:
        best: The latest approximation that is worth keeping, and `previous` the one before it.
        records: An entry of `Result.runs` for each run.
        work: The work that the method has done.
        ending: Why it has stopped for good, or None if it can go on.
        limit: The limit on its size that it has met, if that is why.
        refusal: The error by which it has refused the problem, if that is why.
        was_cut: Whether a run has been given up because it took more work than it was allowed.
        next_seconds: If the clock has ended it, about how long one more run would take, at least.
    """

    def __init__(
        self, method: Method, cost: Cost, start: Callable[[Budget], Approximations],
        tolerances: np.ndarray, readout: Callable[[Approximation], Approximation],
    ) -> None:  # fmt: skip
        self.method, self.cost = method, cost
        self.tolerances = tolerances
        self.readout = readout
        self._shown: tuple[Approximation, Approximation] | None = None
        self.best: Approximation | None = None
        self.previous: Approximation | None = None
        self.records: list[dict[str, Plain]] = []
        self.work = self.next_seconds = 0.0
        self.ending: Ending | None = None
        self.limit: LimitReached | None = None
        self.refusal: Unsuited | TooLargeError | None = None
        self.was_cut = False
        self._start = start
        self._n_completed = 0
        self._running: tuple[Approximations, Budget] | None = None
        self._last_work = self._last_seconds = 0.0
        self._history: list[tuple[float, float]] = []

    @property
    def found(self) -> Approximation:
        """The `best` approximation of an attempt that is known to have one."""
        assert self.best is not None
        return self.best

    @property
    def shown(self) -> Approximation:
        """The `readout` of what has been `found`."""
        if self._shown is None or self._shown[0] is not self.found:
            self._shown = self.found, self.readout(self.found)
        return self._shown[1]

    @property
    def excess(self) -> float:
        """The largest ratio of an error to its tolerance."""
        if self.best is None:
            return np.inf
        return float((self.shown.error.max(axis=1) / self.tolerances).max())

    @property
    def is_converged(self) -> bool:
        """Whether every error is within its tolerance, and there is no caveat."""
        return self.excess <= 1 and not self.found.caveats

    @property
    def has_begun(self) -> bool:
        """Whether the method has been asked for an approximation."""
        return self._running is not None or self.ending is not None or self.was_cut

    @property
    def next_work(self) -> float:
        """The work that is expected before the method tells anything new."""
        if self._running is None:
            # A run that was given up has to be made again, and so have those before it.
            first = max(self.cost.least_work, self.cost.first_work)
            return 2 * self.work if self.was_cut else first
        return self._growth * self._last_work

    @property
    def exponent(self) -> float:
        """The p of the trend that the error follows, error ∝ 1/workᵖ."""
        early = [pair for pair in self._history if _TREND_SPAN * pair[0] <= self.work]
        work, excess = early[-1] if early else self._history[0]
        exponent = _USUAL
        if 0 < work < self.work and self.excess:
            exponent = np.log(excess / self.excess) / np.log(self.work / work)
        return float(np.clip(exponent, max(_FLATTEST, self.found.least_exponent), _STEEPEST))

    def advance(self, budget: Budget, allowance: float) -> None:
        """Take one more approximation, but give its run up after the work `allowance`."""
        if self._running is None:
            own = budget.part()
            # A method that begins anew first repeats the runs that it had completed.
            self._running = islice(self._start(own), self._n_completed, None), own
        approximations, own = self._running
        began = time.monotonic()
        work_before = own.work
        own.allowance = own.work + min(allowance, budget.allowance - budget.work)
        found = self._next(approximations, own)
        self._last_seconds = time.monotonic() - began
        self._last_work = own.work - work_before
        self.work += self._last_work
        if found is not None:
            self._add(found)
        if own.work > own.allowance and not self.is_converged:
            self.ending = None
            self.was_cut = True
            self._running = None
            return
        self._n_completed += 1
        if self.ending is None and self.best is not None and own.seconds_left <= 0:
            self.ending = Ending.OUT_OF_TIME
        if self.ending is not None:
            self._running = None

    def _next(
        self, approximations: Approximations, own: Budget
    ) -> Approximation | Divergence | None:
        """Return the next approximation, or else note why there is none."""
        # The first run may have paid for compiling, and so forecasts no time.
        expected_seconds = self._growth * self._last_seconds * (self.previous is not None)
        # If the run is begun and cut short, it needs more than the time that is left.
        self.next_seconds = max(expected_seconds, own.seconds_left)
        try:
            if expected_seconds > max(own.seconds_left, 0):
                raise OutOfBudget
            return next(approximations)
        except OutOfBudget:
            self.ending = Ending.OUT_OF_TIME
        except StopIteration:
            self.ending = Ending.EXHAUSTED
        except Conclusive:
            self.ending = Ending.CONCLUSIVE
        except LimitReached as limit:
            self.ending, self.limit = Ending.LIMIT, limit
        except (Unsuited, TooLargeError) as refusal:
            if isinstance(refusal, TooLargeError) and self.best is not None:
                self.ending, self.limit = Ending.LIMIT, LimitReached("the memory")
            else:
                self.ending, self.refusal = Ending.REFUSED, refusal
        return None

    @property
    def _growth(self) -> float:
        """The expected ratio of the next run's work to the last's."""
        return 0.0 if self.best is None else self.best.next_work

    def _add(self, found: Approximation | Divergence) -> None:
        """Record a run. One without an error estimate does not replace one that has an estimate."""
        error = np.inf if isinstance(found, Divergence) else float(self.readout(found).error.max())
        more = {**found.settings, "error": error, "seconds": self._last_seconds}
        self.records.append({"ansatz": self.method.name, **_RECORD, **more})
        if isinstance(found, Divergence) or not (error < np.inf or self.excess == np.inf):
            return
        self.previous, self.best = self.best, found
        if error < np.inf:
            self._history.append((self.work, self.excess))
        if is_refined(self.shown, self.tolerances):
            self.ending = Ending.REFINED
        elif is_sampled_enough(self.shown, self.tolerances):
            self.ending = Ending.EXHAUSTED

    def describe_ending(self) -> str:
        """Say why the method did not go on, as a phrase for `Result.choice` and for warnings."""
        if self.ending is None:
            return "it was paused, since another ansatz promised more or the budget was used up"
        return self.ending.value.format(limit=self.limit)
