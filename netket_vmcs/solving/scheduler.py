"""How "auto" chooses: after each approximation, the method that promises most goes on.

A method promises to meet the tolerance after some work: by its own trend once it has one, and
until then by its `Cost`. The one that needs the least goes on. If none can meet the tolerance with
the work that is left, the one that promises the smallest error by then does.

No choice here looks at the clock, which can only end the call. docs/ansatz.md has the rules.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.interface import (
    Approximation,
    Approximations,
    Cost,
    LimitReached,
    Method,
    NoResult,
    Refusal,
    Task,
    TooLate,
    Unsuited,
)
from netket_vmcs.numerics.budget import WORK_PER_SECOND, Budget

from .attempt import Attempt, Ending

_FORESIGHT = 10.0
"""A trend is believed up to this many times the work that the next run will have led to."""
_LONGEST_TRIAL = 1 / 2
"""A run that keeps a rival waiting is given up after this share of the work that is left."""
_LEEWAY = 3.0
"""But no run is given up before it has taken this many times the work that was expected of it."""
_TYPICAL_ERROR = 1e-3
"""A typical cost is that of this error in a Bloch vector. Half the work is taken to double it."""


class Promise(NamedTuple):
    """What a method is expected to achieve. Of two promises, the smaller is the better.

    Attributes:
        excess: The ratio of its error to the tolerance once the work that is left has been done.
            It is 0 if the tolerance is met before then.
        work: The work until the tolerance is met.
    """

    excess: float
    work: float


class Scheduler:
    """The methods that take one problem, and what has come of each.

    Args:
        assessments: Each method, with its cost or its refusal.
        start: Starts the approximations of a method, on a budget of their own.
        task: The problem, of which only general properties are looked at.
        tolerances: The error that each row of values may have, (M,).
        wants_exact: Whether an exact method comes first, if it fits into the budget.
        readout: Turns an approximation into the one whose rows the `tolerances` are for.

    Attributes:
        attempts: One for each method that has not refused at once, from the cheapest on.
        notes: Further sentences for `Result.choice`.

    Raises:
        NoResult: Every method refuses.
    """

    def __init__(
        self, assessments: Iterable[tuple[Method, Cost | Refusal]],
        start: Callable[[Any, Budget], Approximations], task: Task, tolerances: np.ndarray,
        wants_exact: bool = False,
        readout: Callable[[Approximation], Approximation] = lambda found: found,
    ) -> None:  # fmt: skip
        self._task, self._wants_exact = task, wants_exact
        self._refusals: list[tuple[str, Refusal]] = []
        self.attempts: list[Attempt] = []
        self.notes: list[str] = []
        for method, answer in assessments:
            if isinstance(answer, Refusal):
                self._refusals.append((method.name, answer))
            else:
                own = partial(_until_divergence, partial(start, method), task)
                self.attempts.append(Attempt(method, answer, own, tolerances, readout))
        if not self.attempts:
            lines = [f"{name}: {refusal}" for name, refusal in self._refusals]
            several = "\n".join(["No ansatz takes this problem.", *lines])
            is_one = len(dict(self._refusals)) == 1
            raise NoResult(str(self._refusals[0][1]) if is_one else several)
        self.attempts.sort(key=lambda attempt: attempt.cost.work)

    @property
    def ranked(self) -> list[Attempt]:
        """The attempts that have given values, the best first."""
        return sorted((attempt for attempt in self.attempts if attempt.best), key=_rank)

    @property
    def best(self) -> Attempt:
        """The attempt whose values are reported."""
        return self.ranked[0]

    @property
    def runs(self) -> list[dict[str, Plain]]:
        """The entries of `Result.runs`, with those of the best attempt last."""
        without_values = [attempt for attempt in self.attempts if attempt.best is None]
        return [run for attempt in without_values + self.ranked[::-1] for run in attempt.records]

    @property
    def explanation(self) -> str:
        """The text of `Result.choice`."""
        attempts = sorted(self.attempts, key=lambda attempt: not attempt.has_begun)
        lines = [f"{attempt.method.name}: {_in_words(attempt)}" for attempt in attempts]
        lines += [f"{name}: refused. {refusal.reason}" for name, refusal in self._refusals]
        return "\n".join([*lines, *self.notes])

    def run(self, budget: Budget, only_exact: bool = False) -> "Scheduler":
        """Refine until a method has converged, or none can do better within the `budget`.

        Raises:
            NoResult: Every run has diverged, or the time was up before any had given values.
            NonFiniteError: One of the user's coefficients is not finite.
            Unsuited, TooLargeError: Every method has refused once it had begun.
        """
        while waiting := self._waiting(budget, only_exact):
            attempt, *rivals = waiting
            attempt.advance(budget, self._allowance(attempt, rivals, budget))
            if self._ends_the_call(attempt, budget):
                break
        if self.ranked:
            return self
        refusals = [attempt.refusal for attempt in self.attempts if attempt.refusal]
        if len(refusals) == len(self.attempts):
            raise refusals[-1]
        is_late = any(attempt.ending is Ending.OUT_OF_TIME for attempt in self.attempts)
        if is_late or budget.work > budget.allowance:
            raise TooLate(f"`max_seconds` (now {budget.max_seconds:g}) gave no result. Raise it.")
        raise NoResult("Every run diverged. Raise `max_parameters`, or use another `ansatz`.")

    def promise(self, attempt: Attempt, left: float) -> Promise:
        """Return what `attempt` is expected to achieve, if the work `left` is all that there is."""
        cost = attempt.cost
        excess = np.inf
        if attempt.was_cut or len(attempt.records) > 1:
            work = _FORESIGHT * (attempt.work + attempt.next_work)
            if attempt.excess < np.inf:
                by_trend = attempt.work * (min(attempt.excess, 1e20) ** (1 / attempt.exponent) - 1)
                work = max(min(work, by_trend), attempt.next_work)
                share = attempt.work / (attempt.work + left) if attempt.next_work <= left else 1
                excess = attempt.excess * share**attempt.exponent
        elif cost.is_exact:
            # A forecast may be off, and a late exact run gives nothing. A rough result comes first.
            fits = cost.work <= left / (1 if self._has_estimate else 2)
            return Promise(0 if fits else np.inf, cost.work * (not fits or not self._wants_exact))
        else:
            # One run shows no trend, so the cost still stands.
            work = max(cost.work - attempt.work, attempt.next_work)
            if not cost.is_forecast:
                # An error above 1 is no better than none, and must not come before a cheaper hope.
                error = _TYPICAL_ERROR * work / left
                excess = error / self._task.tol if error < 1 else np.inf
            elif cost.least_work <= left:
                excess = (work / left) ** 0.5
        return Promise(np.inf if work == np.inf else 0 if work <= left else excess, work)

    @property
    def _has_estimate(self) -> bool:
        return any(attempt.excess < np.inf for attempt in self.attempts)

    def _waiting(self, budget: Budget, only_exact: bool) -> list[Attempt]:
        """Return the attempts that may still improve the result, the most promising first."""
        promises = {
            attempt: self.promise(attempt, budget.work_left)
            for attempt in self.attempts
            if attempt.ending is None and (attempt.cost.is_exact or not only_exact)
        }
        useful = (a for a, promise in promises.items() if self._may_help(a, promise, budget))
        return sorted(useful, key=promises.__getitem__)

    def _may_help(self, attempt: Attempt, promise: Promise, budget: Budget) -> bool:
        """Tell whether `attempt` can be expected to beat what the other methods have found."""
        others = [other for other in self.ranked if other is not attempt]
        cost = attempt.cost
        if not others or (not attempt.has_begun and not cost.is_forecast):
            return True
        if others[0].excess == np.inf:
            least = cost.work if cost.is_exact else cost.least_work
            return attempt.has_begun or least <= WORK_PER_SECOND * budget.work_left
        return promise.excess < (np.inf if others[0].found.caveats else others[0].excess)

    def _allowance(self, attempt: Attempt, rivals: list[Attempt], budget: Budget) -> float:
        """Return the work after which the next run of `attempt` is given up for a rival.

        Only a method whose cost is merely typical can be far slower than it has promised, and only
        a rival that has more than a typical cost to show is worth that loss. A method is given up
        at most once, since it then has to begin anew.
        """
        left = budget.work_left
        proven = [rival for rival in rivals if rival.cost.is_forecast or rival.excess < np.inf]
        is_awaited = any(self.promise(rival, left).excess < np.inf for rival in proven)
        if attempt.cost.is_forecast or attempt.was_cut or not is_awaited:
            return np.inf
        forecast = min((r.cost.work for r in proven if r.cost.is_forecast), default=np.inf)
        trial = max(forecast / _FORESIGHT, _LEEWAY * attempt.cost.work - attempt.work)
        return max(_LEEWAY * attempt.next_work, min(trial, _LONGEST_TRIAL * left))

    def _ends_the_call(self, attempt: Attempt, budget: Budget) -> bool:
        """Tell whether no other method should run after what `attempt` has just done."""
        if attempt.ending is Ending.REFINED:
            # Another method would inherit the error of a given start too.
            return attempt.is_converged or self._task.origin is not None
        if attempt.ending is Ending.OUT_OF_TIME:
            return self._has_estimate or (bool(self.ranked) and budget.seconds_left <= 0)
        return attempt.ending is Ending.CONCLUSIVE or budget.work > budget.allowance


def _until_divergence(
    start: Callable[[Budget], Approximations], task: Task, budget: Budget
) -> Approximations:
    """Let a divergence that a method cannot get past end only that method, and not the call."""
    try:
        yield from start(budget)
    except NonFiniteError as error:
        time = task.model.clock(error.args[0])
        if task.model.fails_at(error.args[0]):
            error.args = (time,)
            raise
        limit = f"its stable range, since a run diverged at t = {time:.3g}"
        raise LimitReached(limit, can_be_raised=False) from error


def _rank(attempt: Attempt) -> tuple[bool, int, bool, float, float]:
    """Prefer an error estimate, then more times reached, then convergence, then a small error.

    Of values without an estimate, those that more work has gone into are the better guess.
    """
    n_times = attempt.found.values.shape[1]
    excess = attempt.excess
    return excess == np.inf, -n_times, not attempt.is_converged, excess, -attempt.work


def _in_words(attempt: Attempt) -> str:
    """Say what has become of a method, for `Result.choice`."""
    if isinstance(attempt.refusal, Unsuited):
        return f"refused. {attempt.refusal.reason}"
    if attempt.refusal is not None:
        return "refused. Its first run does not fit in memory."
    cost = attempt.cost
    kind = "forecast" if cost.is_forecast else "typical"
    expected = f"{cost.reason}, so its {kind} work is {cost.work:.2g} units"
    if not attempt.has_begun:
        return f"not tried; {expected}."
    return f"tried; {expected}. After {attempt.work:.2g} units, {attempt.describe_ending()}."
