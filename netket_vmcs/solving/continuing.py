"""Go on from the state of an earlier call, or from a point of its past.

A run that truncates keeps only what matters within its own duration, and judges only that. Short
runs in a row would each drop what the later ones need. Such a state is therefore solved for again,
together with the new times, as one problem. A state that lacks no correlation is taken on as it is,
and solved for again only if the error that it brings is too large.
docs/continuing.md has the rules.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from netket_vmcs.ansatz.partly_known import PartlyKnown
from netket_vmcs.errors import BrokenSymmetryError, NonFiniteError
from netket_vmcs.methods.interface import Caveat
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.operators.legs import Leg, joined
from netket_vmcs.state.past import Past, Stage

from .problem import Effort, Problem
from .report import Report

_FORGOTTEN = 1.5
"""A run is long enough to be judged by itself if an error fades by e to this power within it."""
_START_SHARE = 0.5
"""A later stage of the past serves as the start if its error has faded to this share of `tol`."""
_DIRECT_SHARE = 0.2
"""This share of the time is kept for going on directly, in case the past takes too long."""
_EARLIER_TIMES = 8
"""The past is measured at this many times, so that an error there goes on counting."""
_DRIVE_ERROR = 1e-8
"""A drive is kept to about this many radians, or to a thousandth of `tol` if that is less."""
_UNCHECKED = Caveat(
    "`initial_state` holds only the correlations that its own call needed, and there was no time "
    "to solve for it again together with these times. The errors may therefore be too small. "
    "Raise `max_seconds`.",
    is_lasting=True,
)


class Solved(Protocol):
    """Whatever holds the `report` of a problem."""

    @property
    def report(self) -> Report: ...


S = TypeVar("S", bound=Solved)


def leg_of(problem: Problem, effort: Effort, budget: Budget) -> Leg | None:
    """Keep the model of `problem` over its times. Return None if that cannot be done."""
    if problem.times is None:
        return Leg(problem.model, np.inf)
    if problem.period:
        return None
    radians = min(_DRIVE_ERROR, effort.tol / 1000)
    start, end = problem.times[[0, -1]].tolist()
    with suppress(OutOfBudget):
        return Leg.of(problem.sampled_model, start, end, radians, budget.part(0.2).check)
    return None


def solve_after_past(
    problem: Problem, effort: Effort, budget: Budget,
    solve: Callable[[Problem, Budget, Past | None], S],
) -> S:  # fmt: skip
    """Solve `problem` from the point of its start's past that serves it best.

    Args:
        solve: Solves one problem. It is also given the past up to the last of the times.
    """
    source, leg = problem.source, leg_of(problem, effort, budget)
    past = None if source is None else source.past
    if source is None or past is None or past.is_steady or leg is None or problem.times is None:
        return _directly(problem, budget, leg, None, solve)
    if not np.ptp(problem.times) and not isinstance(source.ansatz, PartlyKnown):
        with suppress(ValueError):
            return _directly(problem, budget, leg, past, solve)
    past = past.compacted()
    if source.is_complete:
        return _directly_or_again(problem, budget, leg, past, solve)
    if _fading(past.legs_since(-1)) >= _FORGOTTEN and not isinstance(source.ansatz, PartlyKnown):
        past = replace(past, stages=(*past.stages, Stage(problem.start, problem.origin)))
    whole, found = past.followed_by(leg), None
    own_budget = budget.part(1 - _DIRECT_SHARE)
    for stage in _possible_starts(past, leg, effort.tol):
        is_direct = not past.legs_since(stage)
        try:
            again = problem if is_direct else _from_stage(problem, whole, stage)
            found = solve(again, budget if is_direct else own_budget, whole)
        except (BrokenSymmetryError, NonFiniteError):
            raise
        except ValueError:
            # A later stage may be held by an ansatz that does not take this problem.
            if stage == 0 and own_budget.seconds_left > 0 and not own_budget.is_short_of_time:
                with suppress(ValueError):
                    return _unchecked(problem, budget, past, leg, solve)
                raise
            continue
        if is_direct or _n_times(found) == len(problem.times):
            return found
        break
    try:
        direct = _unchecked(problem, budget.extended(_DIRECT_SHARE), past, leg, solve)
    except ValueError as error:
        if found is None:
            raise ValueError(
                f"`max_seconds` (now {budget.max_seconds:g}) did not suffice to solve for "
                "`initial_state` again with this ansatz. Raise it, or use the same `ansatz` in "
                "both calls."
            ) from error
        return found
    return direct if found is None else min(found, direct, key=_rank)


def _directly(
    problem: Problem, budget: Budget, leg: Leg | None, past: Past | None,
    solve: Callable[[Problem, Budget, Past | None], S],
) -> S:  # fmt: skip
    """Go on from the initial state itself. Without a `past`, a new one begins with that state."""
    problem = problem.completed()
    past = past or Past((Stage(problem.start, problem.origin),))
    return solve(problem, budget, None if leg is None else past.followed_by(leg))


def _directly_or_again(
    problem: Problem, budget: Budget, leg: Leg, past: Past,
    solve: Callable[[Problem, Budget, Past | None], S],
) -> S:  # fmt: skip
    """Go on from a complete state. If that does not converge, start with the first one."""
    whole = past.followed_by(leg)
    try:
        direct = solve(problem, budget, whole)
    except (BrokenSymmetryError, NonFiniteError):
        raise
    except ValueError:
        if budget.seconds_left <= 0:
            raise
        return solve(_from_stage(problem, whole, 0), budget, whole)
    if direct.report.result.converged or budget.seconds_left <= 0:
        return direct
    with suppress(ValueError):
        return min(direct, solve(_from_stage(problem, whole, 0), budget, whole), key=_rank)
    return direct


def _unchecked(
    problem: Problem, budget: Budget, past: Past, leg: Leg,
    solve: Callable[[Problem, Budget, Past | None], S],
) -> S:  # fmt: skip
    """Go on from a truncated state itself, with a caveat unless both runs are long."""
    is_sound = not past.legs_since(-1) and _fading([leg]) >= _FORGOTTEN
    return _directly(
        replace(problem, doubt=None if is_sound else _UNCHECKED), budget, leg, past, solve
    )


def _possible_starts(past: Past, leg: Leg, tol: float) -> Iterator[int]:
    """Yield the stages from which a run to the end of `leg` can be believed, the latest first."""
    for stage in range(len(past.stages) - 1, 0, -1):
        origin, fading = past.stages[stage].origin, _fading(past.legs_since(stage))
        is_faded = origin is None or origin.error * np.exp(-fading) <= _START_SHARE * tol
        if is_faded and fading + _fading([leg]) >= _FORGOTTEN:
            yield stage
    yield 0


def _fading(legs: list[Leg]) -> float:
    """Return the logarithm of the factor by which an error fades within `legs`."""
    return sum(leg.forgetting_rate * leg.duration for leg in legs)


def _from_stage(problem: Problem, whole: Past, stage: int) -> Problem:
    """Return the problem that begins with a `stage` of the past, and ends with its own times."""
    assert problem.times is not None
    *earlier, leg = whole.legs_since(stage)
    first, duration = problem.times[0], sum(each.duration for each in earlier)
    before = np.linspace(first - duration, first, _EARLIER_TIMES, endpoint=False)
    before = np.unique(before[before < first])
    start, origin, _ = whole.stages[stage]
    longer = replace(
        problem,
        model=joined([*earlier, leg], first - duration),
        times=np.append(before, problem.times),
        n_earlier=len(before),
        faded=float(np.exp(-_fading(earlier))) if origin and origin.error else 1.0,
    )
    return longer.starting_from(start, origin)


def _n_times(found: Solved) -> int:
    return len(np.asarray(found.report.result.times))


def _rank(found: Solved) -> tuple[bool, bool, int, float]:
    """Prefer convergence, then an error estimate, then more times reached, then a small error."""
    result = found.report.result
    error = result.largest_error
    return not result.converged, error == np.inf, -_n_times(found), error


def problem_of(past: Past) -> Problem:
    """Return the problem that leads through all of `past`, without any observables."""
    legs = past.legs_since(0)
    if past.is_steady:
        model, times = legs[-1].model, None
    else:
        model, times = joined(legs, 0.0), np.unique([0, sum(leg.duration for leg in legs)])
    start, origin, _ = past.stages[0]
    return Problem(model, start, times, {}, None).starting_from(start, origin)
