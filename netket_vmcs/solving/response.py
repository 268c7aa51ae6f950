"""Find a state, kick it, and follow the linear response."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import NamedTuple

import numpy as np

from ..ansatz.interface import Ansatz, Ladder, Origin, Plain
from ..ansatz.observables import Observables
from ..ansatz.responses import Responses
from ..cumulants.ansatz import Cumulants
from ..cumulants.ladder import CumulantLadder
from ..exact.ladder import ExactLadder
from ..exact.moments import Moments
from ..operators.checks import ansatz_name
from ..operators.liouvillian import Terms
from ..operators.probes import kick_terms, probes_of_each_term, probes_of_whole_kicks
from ..operators.strings import Strings
from ..operators.symmetry import Group
from ..state.vmcs_state import VMCSState
from .choice import QUICK
from .outcome import Outcome, solve_problem, state_of
from .problem import Effort, Problem
from .refinement import Climb

_SHORT_PRODUCT = 2000
_SOURCE_SHARE = 0.4
"""Of the time, and of the error."""


class Correlator(NamedTuple):
    """Tr(`measured` exp(Lτ)(`left` ρ `right`))."""

    measured: Strings
    left: Strings
    right: Strings

    @property
    def size(self) -> float:
        return float(np.prod([np.linalg.norm([*operator.terms.values()]) for operator in self]))


class Source(NamedTuple):
    """The state that is kicked, and how it was found."""

    state: VMCSState
    converged: bool
    runs: list[dict[str, Plain]]


@dataclass(frozen=True)
class ResponseProblem(Problem):
    """Its `origin` has probes."""

    responses: Responses | None = None

    # Photon statistics divide by the square of a small population.
    resolution = 1e-11

    def group(self, images_per_site: int) -> Group:
        assert self.origin is not None and self.origin.probes is not None
        return self.origin.probes.group

    @cached_property
    def frame(self) -> None:
        return None

    def observables(self, group: Group) -> Observables:
        assert self.responses is not None
        return self.responses


class Kicks:
    """The `correlators` that are asked for, and the problems that give them.

    Attributes:
        probe: A dimension with letters for the real and the imaginary parts of all kicks.
    """

    def __init__(self, correlators: Sequence[Correlator]) -> None:
        self._correlators = correlators
        self._terms: list[Terms] = [kick_terms(c.left, c.right) for c in correlators]
        self.probe = isqrt(2 * len(correlators)) + 1
        self._sizes = np.array([correlator.size for correlator in correlators])

    def steady_source(
        self, problem: Problem, effort: Effort, kind: type[Ladder], deadline: float, progress: bool
    ) -> Source:
        # The correlations at τ = 0 are asked for too, unless they are long sums.
        obs = replace(problem, obs={}).watched_strings()
        for index, (measured, left, right) in enumerate(self._correlators):
            if len(measured.terms) * len(left.terms) * len(right.terms) <= _SHORT_PRODUCT:
                obs[index] = (right @ measured @ left) * (1 / (self._sizes[index] or 1))
        tol = _SOURCE_SHARE * min(effort.tol / (self._sizes.max() or 1), 0.1)
        seconds, steady = (
            _SOURCE_SHARE * (deadline - time.monotonic()),
            replace(problem, times=None, obs=obs),
        )
        finer = replace(effort, tol=tol, max_seconds=seconds, ansatz=ansatz_name(kind.name))
        result = solve_problem(steady, finer, progress).result
        return Source(result.state, result.converged, result.runs)

    def problem(
        self, problem: Problem, source: Source, kind: type[Ladder], connected: bool
    ) -> ResponseProblem:
        state, dims = source.state.core.ansatz, problem.model.hilbert.shape
        group = state.least_group
        if kind is ExactLadder or group.order == 1:
            probes = probes_of_whole_kicks(self._terms, group, dims, kind is ExactLadder)
        else:
            probes = probes_of_each_term(self._terms, group, dims)
        measured, sizes = [c.measured for c in self._correlators], self._sizes
        means = np.zeros(len(sizes))
        if not connected:
            both = Observables([*measured, *(c.right @ c.left for c in self._correlators)], group)
            (late, means), scales = state.measure(both).reshape(2, -1), both.sizes.reshape(2, -1)
            sizes = np.maximum(sizes, np.abs(means) * scales[0] + np.abs(late) * scales[1])
        origin = Origin(state, source.state.core.error, probes)
        responses = Responses(measured, probes, means, sizes)
        fields = (problem.model, problem.start, problem.times, problem.obs, None)
        return ResponseProblem(*fields, origin=origin, responses=responses)


def in_turn(
    problem: Problem,
    effort: Effort,
    name: str,
    probe: int,
    attempt: Callable[[type[Ladder], float], Outcome],
) -> Outcome:
    """The best `attempt`, each up to a deadline, by the ansätze that can follow a small change."""
    if effort.ansatz == "coherent":
        raise ValueError(
            f"vmcs.{name} follows a small change of the state, which is below the error of "
            "components. Use ansatz='auto', 'cumulants' or 'exact'."
        )
    deadline, outcomes = time.monotonic() + effort.max_seconds, []
    for kind, seconds in _plan(problem, effort, probe):
        outcomes.append(attempt(kind, min(deadline, time.monotonic() + seconds)))
        if outcomes[-1].reason is None:
            break
    best = min(outcomes, key=lambda o: (o.reason is not None, o.result.largest_error))
    best.result.runs = [run for outcome in outcomes for run in outcome.result.runs]
    return best


def _plan(problem: Problem, effort: Effort, probe: int) -> list[tuple[type[Ladder], float]]:
    """Ladders, each with the most seconds that it may take."""
    plain = replace(problem, given_group=Group.of(None, problem.model.hilbert.size))
    tasks = {k: Climb(plain, effort, k).task for k in (CumulantLadder, ExactLadder)}
    refusals = {kind: kind.refusal(task, probe) for kind, task in tasks.items()}
    allowed = [kind for kind in tasks if effort.ansatz in ("auto", kind.name)]
    if not (usable := [kind for kind in allowed if not refusals[kind]]):
        raise ValueError(refusals[allowed[0]])
    if len(usable) == 1:
        return [(usable[0], np.inf)]
    seconds = max(probe**2 - 1, 3) * ExactLadder.forecast(tasks[ExactLadder])
    if seconds <= min(QUICK, effort.max_seconds):
        return [(ExactLadder, np.inf)]
    if seconds < effort.max_seconds / 2:
        return [(CumulantLadder, seconds), (ExactLadder, np.inf)]
    return [(CumulantLadder, np.inf)]


def given_source(problem: Problem, kind: type[Ladder]) -> Source:
    group, dims = problem.group(kind.images_per_site), problem.model.hilbert.shape
    origin, holder = problem.origin, Moments if kind is ExactLadder else Cumulants
    state: Ansatz = holder.starting_from(problem.start, group, dims)
    if origin is not None:
        state = kind.starting_at(origin, group)
    return Source(state_of(problem, state, 0, 0.0, origin.error if origin else 0), True, [])
