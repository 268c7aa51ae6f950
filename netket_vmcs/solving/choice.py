"""How "auto" chooses: ask each method for its cost, and try them from the cheapest on.

No choice here looks at the clock. A method makes way for the next after an amount of counted work,
and if the clock ends it first, the whole call ends. docs/ansatz.md has the rules in words.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.interface import (
    Approximations,
    Cost,
    LimitReached,
    Method,
    NoResult,
    Refusal,
    Task,
    Unsuited,
)
from netket_vmcs.numerics.budget import WORK_PER_SECOND, Budget
from netket_vmcs.numerics.memory import TooLargeError

from .refinement import Attempt, Patience, is_refined, refine


@dataclass(frozen=True)
class ChoiceTuning:
    """The shares of the work that methods get. `comparisons/accuracy/regression.py` tries them.

    Attributes:
        exact_share: An exact method that is not the cheapest must fit into this share of
            `max_seconds`. The methods before it get as much work as it needs, and no more.
        patience: A method that is far from the tolerance makes way after this share.
        longest_wait: For that, `max_seconds` counts as at most this.
        close_error: A method is not far if its error in a Bloch vector is below this.
        close_ratio: Nor is it far if its errors are within this many times their tolerances.
    """

    exact_share: float = 1 / 2
    patience: float = 1 / 3
    longest_wait: float = 3600.0
    close_error: float = 0.03
    close_ratio: float = 10.0


TUNING = ChoiceTuning()


class Plan(NamedTuple):
    """The methods to try, in order and each with its cost, and why each other one is left out."""

    candidates: list[tuple[Method, Cost]]
    excluded: dict[str, str]


class Choice(NamedTuple):
    """What has come of a plan.

    Attributes:
        attempts: Those that gave values, the best first.
        others: Those that gave none.
        endings: What has become of each method, by name.
        notes: Further sentences for `Result.choice`.
    """

    attempts: list[Attempt]
    others: list[Attempt]
    endings: dict[str, str]
    notes: tuple[str, ...] = ()

    @property
    def runs(self) -> list[dict[str, Plain]]:
        """The entries of `Result.runs`, with those of the best attempt last."""
        return [run for attempt in self.others + self.attempts[::-1] for run in attempt.records]

    @property
    def explanation(self) -> str:
        """The text of `Result.choice`."""
        lines = (f"{name}: {text}" for name, text in self.endings.items())
        return "\n".join(filter(None, [*lines, *self.notes, self.attempts[0].found.remark]))

    def noting(self, note: str) -> "Choice":
        """Return a copy with one more sentence."""
        return self._replace(notes=(*self.notes, note))

    def joined(self, later: "Choice") -> "Choice":
        """Return what has come of this plan and a `later` one together."""
        attempts = sorted(self.attempts + later.attempts, key=_rank)
        endings = self.endings | later.endings
        return Choice(attempts, self.others + later.others, endings, self.notes + later.notes)


def make_plan(
    assessments: Iterable[tuple[Method, Cost | Refusal]], max_seconds: float,
    wants_exact: bool = False,
) -> Plan:  # fmt: skip
    """Order the methods that take a task by their cost. With `wants_exact`, exact ones come first.

    Raises:
        NoResult: Every method refuses.
    """
    answers = list(assessments)
    refusals = {m.name: answer.reason for m, answer in answers if isinstance(answer, Refusal)}
    costs = [(m, answer) for m, answer in answers if isinstance(answer, Cost)]
    if not costs:
        reasons = "\n".join(f"{name}: {reason}" for name, reason in refusals.items())
        several = f"No ansatz takes this problem.\n{reasons}"
        raise NoResult(several if len(refusals) > 1 else next(iter(refusals.values())))
    cheapest = min(cost.work for _, cost in costs)
    costs.sort(key=lambda pair: _place(pair[1], max_seconds, wants_exact))
    plan = Plan([], {name: _refused(text) for name, text in refusals.items()})
    for method, cost in costs:
        share = TUNING.exact_share if cost.work > cheapest else 1
        is_last_resort = not plan.candidates and method is costs[-1][0]
        needed = cost.work if cost.is_exact else cost.least_work
        if needed > share * max_seconds and not is_last_resort:
            plan.excluded[method.name] = f"too slow for `max_seconds`; {_in_words(cost)}."
        else:
            plan.candidates.append((method, cost))
    return plan


def _place(cost: Cost, max_seconds: float, wants_exact: bool) -> tuple[bool, bool, float]:
    """Put a method last if its forecast says that it can give only rough values in the time."""
    return not (wants_exact and cost.is_exact), _is_out_of_reach(cost, max_seconds), cost.work


def _is_out_of_reach(cost: Cost, max_seconds: float) -> bool:
    return cost.work == np.inf or (
        cost.least_work > 0 and cost.work > WORK_PER_SECOND * max_seconds
    )


def try_in_turn(
    plan: Plan, approximations: Callable[[Any, Budget], Approximations], task: Task,
    tolerances: np.ndarray, budget: Budget,
) -> Choice:  # fmt: skip
    """Refine with one method after another, until one converges or the time is up.

    Args:
        approximations: Starts a method of the plan on the problem, with a budget of its own.
        task: The problem, of which only general properties are looked at.
        tolerances: The error that each row of values may have.

    Raises:
        NoResult: Every run has diverged, or the time was up before any had given values.
        NonFiniteError: One of the user's coefficients is not finite.
    """
    attempts, endings, work_before = list[Attempt](), dict[str, str](), budget.work
    for index, (method, cost) in enumerate(plan.candidates):
        waiting = [later for _, later in plan.candidates[index + 1 :]]
        exact_work = min((later.work for later in waiting if later.is_exact), default=np.inf)
        allowance = exact_work - (budget.work - work_before)
        if allowance <= 0 and attempts:
            endings[method.name] = f"passed over for an exact solution; {_in_words(cost)}."
            continue
        own = budget.part(allowance=allowance)
        patience = None if cost.is_forecast else _patience(waiting, task, budget)
        try:
            found = _until_divergence(approximations(method, own), task)
            attempt = refine(method, found, tolerances, own, patience)
        except (TooLargeError, Unsuited) as error:
            if not (waiting or attempts):
                raise
            endings[method.name] = _refused(str(error))
            continue
        endings[method.name] = (
            f"tried; {_in_words(cost)}. After {own.work:.2g} units, {attempt.ending}."
        )
        attempts.append(attempt)
        if attempt.best is None:
            continue
        # Another method would inherit the error of a given start too.
        is_best_possible = task.origin is not None and is_refined(attempt.best, tolerances)
        if attempt.is_converged or attempt.is_final or is_best_possible or own.is_short_of_time:
            break
    ranked = sorted((attempt for attempt in attempts if attempt.best is not None), key=_rank)
    if not ranked and own.is_short_of_time:
        raise NoResult(f"`max_seconds` (now {budget.max_seconds:g}) gave no result. Raise it.")
    if not ranked:
        raise NoResult("Every run diverged. Raise `max_parameters`, or use another `ansatz`.")
    unneeded = {m.name: f"not tried; {_in_words(cost)}." for m, cost in plan.candidates}
    others = [attempt for attempt in attempts if attempt.best is None]
    return Choice(ranked, others, unneeded | endings | plan.excluded)


def _until_divergence(approximations: Approximations, task: Task) -> Approximations:
    """Let a divergence that a method cannot get past end only that method, and not the call."""
    try:
        yield from approximations
    except NonFiniteError as error:
        if task.model.fails_at(error.args[0]):
            raise
        limit = f"its stable range, since a run diverged at t = {error.args[0]:.3g}"
        raise LimitReached(limit, can_be_raised=False) from error


def _patience(waiting: Sequence[Cost], task: Task, budget: Budget) -> Patience | None:
    """Say when a method makes way for those that are `waiting`, or None if there are none."""
    if not waiting:
        return None
    if all(cost.work == np.inf for cost in waiting):
        return Patience(np.inf, np.inf)
    work = TUNING.patience * min(budget.max_seconds, TUNING.longest_wait)
    close = max(TUNING.close_error / task.tol, TUNING.close_ratio)
    # In an ordered phase, a small error need not go on falling.
    can_converge = not all(_is_out_of_reach(cost, budget.max_seconds) for cost in waiting)
    return Patience(work, 0 if task.model.order is not None and can_converge else close)


def _rank(attempt: Attempt) -> tuple[bool, int, bool, float]:
    """Prefer an error estimate, then more times reached, then convergence, then a small error."""
    n_times = attempt.found.values.shape[1]
    return attempt.excess == np.inf, -n_times, not attempt.is_converged, attempt.excess


def _refused(reason: str) -> str:
    """Give a reason without its remedy."""
    return f"refused. {reason.split('. ')[0]}."


def _in_words(cost: Cost) -> str:
    kind = "forecast" if cost.is_forecast else "typical"
    return f"{cost.reason}, so its {kind} work is {cost.work:.2g} units"
