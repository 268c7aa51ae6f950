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

import numpy as np

from netket_vmcs.ansatz.capabilities import Incomplete
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import ForEnsembles
from netket_vmcs.methods.interface import Caveat, NoResult, TooLate, Unsuited, cut_short
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import TooLargeError
from netket_vmcs.operators.legs import Leg, joined
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.state.past import Past, Stage

from .problem import Effort, Problem
from .solution import Solution

_FORGOTTEN = 1.5
"""A run is long enough to be judged by itself if an error fades by e to this power within it."""
_START_SHARE = 0.5
"""A state that need not be the start serves as that if its error is below this share of `tol`."""
_DIRECT_SHARE = 0.2
"""This share of the time is kept for going on directly, in case the past takes too long."""
_STEADY_SHARE = 0.4
"""A steady state that is found again gets this share of the time."""
_DRIVE_SHARE, _DRIVE_ERROR = 0.2, 1e-8
"""A drive is sampled within this share of the time, and kept to this many radians or better."""
_EARLIER_TIMES = 8
"""The past is measured at this many times, so that an error there goes on counting."""
_FAILURES = (NoResult, Unsuited, TooLargeError)
"""These say that no ansatz has given values, which one may still do from another start."""
_UNCHECKED = Caveat(
    "`initial_state` holds only the correlations that its own call needed, and it could not be "
    "solved for again together with these times. The errors may therefore be too small. Raise "
    "`max_seconds`, or solve for all times in one call.",
    is_lasting=True,
)


class Continuation:
    """One call, which is solved from the point of its start's past that serves it best.

    Args:
        solve: Solves one problem. It is also given the past up to the last of the times, if that
            is known.
    """

    def __init__(
        self, problem: Problem, effort: Effort, budget: Budget,
        solve: Callable[[Problem, Effort, Budget, Past | None], Solution],
    ) -> None:  # fmt: skip
        self._problem = problem
        self._effort = effort
        self._budget = budget
        self._solve = solve
        self._leg = _leg_of(problem, effort.tol, budget)

    def solved(self) -> Solution:
        """Return the best result that the budget allows."""
        problem, source = self._problem, self._problem.source
        if source is None or problem.times is None or problem.period:
            return self._directly(problem, self._budget)
        past = None if source.past is None else source.past.compacted()
        if past is not None and past.is_steady:
            return self._after_steady_state(past)
        if self._leg is None and not source.is_complete:
            is_long = problem.model.damping.min() / 2 * np.ptp(problem.times) >= _FORGOTTEN
            problem = problem if is_long else replace(problem, doubt=_UNCHECKED)
        if past is None or self._leg is None:
            return self._directly(problem, self._budget)
        try:
            if source.is_complete:
                return self._after_complete_state(past)
            return self._after_truncated_state(past, self._leg)
        except TooLate:
            return self._only_the_start(past.followed_by(self._leg))

    def _only_the_start(self, past: Past) -> Solution:
        """Report the initial state alone, as a call does whose first run is cut short at once."""
        times = np.asarray(self._problem.times)
        caveat = cut_short(self._budget, *map(self._problem.model.clock, times[[0, -1]]))
        start = replace(self._problem, times=times[:1], doubt=caveat).completed()
        # The state is only measured, by whichever method holds it and however large it is.
        effort = replace(self._effort, ansatz="auto", max_parameters=None)
        return self._solve(start, effort, self._budget.extended(_DIRECT_SHARE), past)

    def _directly(self, problem: Problem, budget: Budget, past: Past | None = None) -> Solution:
        """Go on from the initial state itself. Without a `past`, a new one begins with that."""
        problem = problem.completed()
        past = past or Past((Stage(problem.start, problem.origin),))
        whole = None if self._leg is None else past.followed_by(self._leg)
        return self._solve(problem, self._effort, budget, whole)

    def _from_stage(self, past: Past, stage: int, budget: Budget) -> Solution:
        """Solve from the beginning of a `stage` of the past to the last of the times."""
        problem = self._problem
        earlier = past.legs_since(stage)
        assert problem.times is not None and self._leg is not None
        first = problem.times[0]
        duration = sum(leg.duration for leg in earlier)
        before = np.linspace(first - duration, first, _EARLIER_TIMES, endpoint=False)
        before = np.unique(before[before < first])
        start, origin, _ = past.stages[stage]
        longer = replace(
            problem,
            model=joined([*earlier, self._leg], first - duration),
            times=np.append(before, problem.times),
            n_earlier=len(before),
            faded=float(np.exp(-_fading(earlier))) if origin and origin.error else 1.0,
        )
        longer = longer.starting_from(start, origin)
        return self._solve(longer, self._effort, budget, past.followed_by(self._leg))

    def _after_steady_state(self, past: Past) -> Solution:
        """Find the steady state again if its error is too large, or another ansatz is asked for."""
        problem = self._problem
        effort = self._effort
        budget = self._budget
        origin = problem.origin
        allowed = _START_SHARE * effort.tol
        if origin is not None and (origin.error if origin.bias is None else origin.bias) <= allowed:
            with suppress(NoResult):
                return self._directly(problem, budget)
        steady = problem_of(past, problem.symmetries)
        steady = replace(steady, obs=replace(steady, obs=problem.obs).watched_strings())
        # A model that tells the sites apart needs a state that lists them.
        methods = effort.methods(problem.task(effort)[0])
        lists_sites = not any(isinstance(method, ForEnsembles) for method in methods)
        with suppress(*_FAILURES):
            finer = replace(effort, tol=allowed / 2, lists_sites=lists_sites)
            again = self._solve(steady, finer, budget.part(_STEADY_SHARE), past)
            core = again.states[-1].core
            start, better = core.as_start()
            held = registry.ENSEMBLES if origin is None else origin.state.name
            is_same_kind = held != registry.ENSEMBLES and effort.ansatz in ("auto", held)
            if origin is None or not is_same_kind or better.error < origin.error:
                problem = replace(problem, source=core).starting_from(start, better)
        return self._directly(problem, budget)

    def _after_complete_state(self, past: Past) -> Solution:
        """Go on from the state. If that does not converge, solve from the first state."""
        try:
            direct = self._directly(self._problem, self._budget, past)
        except _FAILURES:
            if self._budget.seconds_left <= 0:
                raise
            return self._from_stage(past, 0, self._budget)
        if not direct.is_converged and self._budget.seconds_left > 0:
            with suppress(*_FAILURES):
                return min(direct, self._from_stage(past, 0, self._budget), key=_rank)
        return direct

    def _after_truncated_state(self, past: Past, leg: Leg) -> Solution:
        """Solve from the latest stage that can be believed. If that fails, go on from the state."""
        problem, budget = self._problem, self._budget
        if problem.origin is not None and _fading(past.legs_since(-1)) >= _FORGOTTEN:
            is_whole = not isinstance(getattr(problem.source, "ansatz", None), Incomplete)
            past = past.with_stage(Stage(problem.start, problem.origin)) if is_whole else past
        found: list[Solution] = []
        failure: Exception | None = None
        own_budget = budget.part(1 - _DIRECT_SHARE)
        for stage in _possible_starts(past, leg, self._effort.tol):
            try:
                if not past.legs_since(stage):
                    return self._from_stage(past, stage, budget)
                found.append(self._from_stage(past, stage, own_budget))
                break
            except _FAILURES as error:
                failure = error
        if found and _n_times(found[0]) == len(np.asarray(problem.times)):
            return found[0]
        is_sound = not past.legs_since(-1) and _fading([leg]) >= _FORGOTTEN
        unchecked = replace(problem, doubt=None if is_sound else _UNCHECKED)
        with suppress(*_FAILURES):
            found.append(self._directly(unchecked, budget.extended(_DIRECT_SHARE), past))
        if not found:
            raise failure or NoResult
        return min(found, key=_rank)


def problem_of(past: Past, symmetries: Group | None = None) -> Problem:
    """Return the problem that leads through all of `past`, without any observables."""
    legs = past.legs_since(0)
    if past.is_steady:
        model, times = legs[-1].model, None
    else:
        model = joined(legs, 0.0)
        times = np.unique([0, sum(leg.duration for leg in legs)])
    start, origin, _ = past.stages[0]
    return Problem(model, start, times, {}, None, symmetries=symmetries).starting_from(
        start, origin
    )


def _leg_of(problem: Problem, tol: float, budget: Budget) -> Leg | None:
    """Keep the model of `problem` over its times. Return None if that cannot be done."""
    if not problem.keeps_past and problem.source is None:
        return None
    if problem.times is None:
        return Leg(problem.model, np.inf)
    if problem.period:
        return None
    start, end = problem.times[[0, -1]].tolist()
    radians = min(_DRIVE_ERROR, tol / 1000)
    check_time = budget.part(_DRIVE_SHARE).check
    with suppress(OutOfBudget):
        return Leg.of(problem.sampled_model, start, end, radians, check_time)
    return None


def _possible_starts(past: Past, leg: Leg, tol: float) -> Iterator[int]:
    """Yield the stages from which a run to the end of `leg` can be believed, the latest first."""
    for stage in range(len(past.stages) - 1, 0, -1):
        origin = past.stages[stage].origin
        fading = _fading(past.legs_since(stage))
        is_faded = origin is None or origin.error * np.exp(-fading) <= _START_SHARE * tol
        if is_faded and fading + _fading([leg]) >= _FORGOTTEN:
            yield stage
    yield 0


def _fading(legs: list[Leg]) -> float:
    """Return the logarithm of the factor by which an error fades within `legs`."""
    return sum(leg.forgetting_rate * leg.duration for leg in legs)


def _n_times(found: Solution) -> int:
    return len(np.asarray(found.times))


def _rank(found: Solution) -> tuple[bool, bool, int, float]:
    """Prefer convergence, then an error estimate, then more times reached, then a small error."""
    return not found.is_converged, found.excess == np.inf, -_n_times(found), found.excess
