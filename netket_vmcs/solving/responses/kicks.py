"""What `correlation` and `spectrum` share: find a state, kick it, and follow its linear response.

An operator at time 0 kicks the state, ρ → c ρ a. `operators.probes` holds that change as the
correlations of the lattice with idle extra sites, so following it is an ordinary task.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import isqrt
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from netket_vmcs.ansatz.capabilities import term_group_of
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.responses import Responses
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Correlators, FindsResponses, FollowsKicks, HoldsStarts
from netket_vmcs.methods.interface import (
    START,
    Approximation,
    Approximations,
    CorrelatedStart,
    Method,
    NoResult,
    Task,
    Unsuited,
)
from netket_vmcs.methods.registry import M
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.probes import kick_terms
from netket_vmcs.operators.reading.operators import read_operator
from netket_vmcs.operators.types import Name, NamedOperators, OperatorLike, Values
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.scheduler import Scheduler
from netket_vmcs.solving.solution import Solution, notes_on, quantities_of
from netket_vmcs.solving.solver import solve_problem
from netket_vmcs.solving.states import plain_state
from netket_vmcs.state.vmcs_state import VMCSState

Operators: TypeAlias = OperatorLike | Sequence[OperatorLike] | NamedOperators
"""One operator, or a list or a dictionary of them."""

_SHORT_PRODUCT = 2000
"""A correlation at τ = 0 is asked of the steady state too, if it has up to this many strings."""
_SOURCE_SHARE = 0.4
"""The steady state gets this share of the time, and of the tolerance."""
_RESOLUTION = 1e-11
"""The least error worth trying for. Photon statistics divide by a small population squared."""
_ROUGH_SOURCE = "The steady state itself is not accurate enough: see what vmcs.steadystate says."


class Correlator(NamedTuple):
    """Tr(`measured` exp(Lτ)(`left` ρ `right`))."""

    measured: Strings
    left: Strings
    right: Strings

    @property
    def size(self) -> float:
        """The product of the sizes of the three operators."""
        return float(np.prod([np.linalg.norm([*operator.terms.values()]) for operator in self]))


class Response:
    """The correlators that a user has asked for, and the steps that give them with any method.

    Args:
        slots: The user's operators, under the names of the fields of `Correlator`.
        function: The name of the public function, for messages.
        is_steady: Whether the kicked state is the steady one, and not the problem's start.
        omegas: The frequencies, for a spectrum.

    Attributes:
        task: The problem without any kick, with the measured operators as its observables.
        tolerances: The error that each correlator may have.
    """

    def __init__(
        self, problem: Problem, effort: Effort, slots: Mapping[str, Operators], function: str,
        is_steady: bool, omegas: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self._effort = effort
        self._slots = slots
        self._names = _names(slots)
        methods: list[Method] = [*methods_for(FollowsKicks, effort.ansatz, function)]
        methods += registry.able_to(FindsResponses, effort.ansatz)

        def read(slot: str, name: Any) -> Strings:
            given: Any = slots.get(slot, 1)
            operator = given[name] if isinstance(given, Mapping | list | tuple) else given
            return read_operator(operator, problem.model.hilbert)

        self._correlators = [
            Correlator(*(read(slot, name) for slot in Correlator._fields)) for name in self._names
        ]
        self._sizes = np.array([correlator.size for correlator in self._correlators])
        obs = {name: c.measured for name, c in zip(self._names, self._correlators, strict=True)}
        self._problem = replace(problem, obs=obs, given_group=problem.group, allows_frame=False)
        self.task = self._problem.task(effort)[0]
        self.tolerances = effort.tolerances(self._sizes, _RESOLUTION)
        # A probe needs letters for the real and the imaginary part of every kick.
        probe_dim = isqrt(2 * len(self._correlators)) + 1
        self._request = request = Correlators(self._correlators, self.tolerances, is_steady, omegas)
        self._assessments = [
            (m, m.assess_responses(self.task, request))
            if isinstance(m, FindsResponses)
            else (m, cast(FollowsKicks, m).assess_kicks(self.task, probe_dim))
            for m in registry.for_task(methods, self.task, request)
        ]
        if not any(isinstance(method, FindsResponses) for method, _ in self._assessments):
            _ = self._kicks  # Too large a kick is refused now, and not after the steady state.
        self._sources: dict[Method, VMCSState] = {}
        self._steady: dict[Method, Solution] = {}

    @cached_property
    def _kicks(self) -> list[Terms]:
        return [kick_terms(c.left, c.right) for c in self._correlators]

    def steady_source(self, method: FollowsKicks, tol: float, budget: Budget) -> VMCSState:
        """Find the steady state, accurately enough for correlators that are good to `tol`."""
        obs = replace(self._problem, obs={}).watched_strings()
        for index, (measured, left, right) in enumerate(self._correlators):
            scale = 1 / (self._sizes[index] or 1)
            if not isinstance(method, HoldsStarts):
                # Its state knows only what is asked for, and it finds the rest for itself.
                obs |= {(index, 0): measured * scale, (index, 1): (right @ left) * scale}
            elif len(measured.terms) * len(left.terms) * len(right.terms) <= _SHORT_PRODUCT:
                obs[index] = (right @ measured @ left) * scale
        tol = _SOURCE_SHARE * min(tol / (self._sizes.max() or 1), 0.1)
        finer = replace(self._effort, tol=tol, ansatz=method.name, lists_sites=True)
        steady = replace(self._problem, times=None, obs=obs)
        try:
            self._steady[method] = solve_problem(steady, finer, budget.part(_SOURCE_SHARE))
        except NoResult as error:
            raise Unsuited("The steady state was not found.", str(error)) from error
        self._sources[method] = self._steady[method].states[-1]
        return self._sources[method]

    def given_source(self, method: FollowsKicks) -> VMCSState:
        """Represent the user's initial state by `method`, or by another if that one cannot."""
        error = self.task.origin.error if self.task.origin else 0.0
        holder = method if isinstance(method, HoldsStarts) else registry.able_to(HoldsStarts)[-1]
        self._sources[method] = plain_state(self._problem, holder.start_of(self.task), error)
        return self._sources[method]

    def kicked(self, method: FollowsKicks, source: VMCSState, connected: bool) -> Task:
        """Return the task whose observables are the correlators, in the state `source`."""
        state, sizes = source.core.ansatz, self._sizes
        probes = method.probes(self._kicks, term_group_of(state), self.task.dims)
        measured = [c.measured for c in self._correlators]
        means = np.zeros(len(sizes))
        if not connected:
            products = [c.right @ c.left for c in self._correlators]
            both = Observables([*measured, *products], term_group_of(state))
            late, means = state.measure(both).reshape(2, -1)
            scales = both.sizes.reshape(2, -1)
            sizes = np.maximum(sizes, np.abs(means) * scales[0] + np.abs(late) * scales[1])
        return replace(
            self.task,
            group=probes.group,
            observables=Responses(measured, probes, means, sizes),
            tol=self._effort.bloch_tolerance(self.tolerances, sizes),
            origin=CorrelatedStart(state, source.core.error, probes),
        )

    def solution(
        self, approximations: Callable[[FollowsKicks, Budget], Approximations], budget: Budget
    ) -> Solution:
        """Schedule the methods' `approximations`, and return the best, without any `times`."""

        def start(method: Any, own: Budget) -> Approximations:
            is_direct = isinstance(method, FindsResponses)
            return self._directly(method, own) if is_direct else approximations(method, own)

        scheduler = Scheduler(self._assessments, start, self.task, self.tolerances)
        best = scheduler.run(budget).best
        values = dict(zip(self._names, best.found.values, strict=True))
        quantities = quantities_of(best.found, values, self.tolerances, self._sizes)
        steady = self._steady.get(best.method)
        # A steady state has had its own warning about the cut-off of a boson.
        top_level = 0.0 if steady else best.found.top_level
        notes = notes_on(self._names, self.tolerances, self._effort.tol, top_level)
        if steady is not None:
            notes = steady.notes + notes
            scheduler.notes.append(f"For the steady state, {steady.choice}")
        if steady is not None and not steady.is_converged:
            quantities = {name: q._replace(hint=_ROUGH_SOURCE) for name, q in quantities.items()}
        if (source := self._sources.get(best.method)) is None:
            errors = best.found.error.max(axis=1) / np.maximum(self._sizes, 1e-300)
            source = plain_state(self._problem, best.found.states[-1], min(errors.max(), 2.0))
        solution = Solution.of(scheduler, quantities, [source], budget, notes=notes)
        earlier = [run for each in self._steady.values() for run in each.runs]
        return replace(solution, runs=earlier + solution.runs)

    def _directly(self, method: FindsResponses, budget: Budget) -> Approximations:
        """Yield the approximations of a method that needs no probes, with the start's error."""
        origin = self.task.origin
        inherited = 0.0 if origin is None or self._request.is_steady else origin.error
        for found in method.responses(self.task, self._request, budget):
            if isinstance(found, Approximation):
                found = found.with_error(START, inherited * self._sizes[:, None])
            yield found

    def form(self, rows: dict[Name, Any]) -> Values:
        """Arrange something for each correlator in the form in which the operators were given."""
        given = self._slots.values()
        if any(isinstance(operators, Mapping) for operators in given):
            return rows
        is_list = any(isinstance(operators, list | tuple) for operators in given)
        return [*rows.values()] if is_list else rows[self._names[0]]


def methods_for(capability: Callable[..., M], ansatz: str, function: str) -> list[M]:
    """Return the methods that `ansatz` allows and that have `capability`, or refuse the call."""
    if not (methods := registry.able_to(capability, ansatz)):
        able = " or ".join(repr(method.name) for method in registry.able_to(capability))
        raise ValueError(
            f"vmcs.{function} follows a small change of the state, which ansatz={ansatz!r} does "
            f"not resolve. Use ansatz='auto', {able}."
        )
    return methods


def _names(slots: Mapping[str, Operators]) -> list[Name]:
    """Return the names of the correlators, and check that all lists and dictionaries agree."""
    given = [
        list(operators if isinstance(operators, Mapping) else range(len(operators)))
        for operators in slots.values()
        if isinstance(operators, Mapping | list | tuple)
    ]
    if any(not names or set(names) != set(given[0]) for names in given):
        raise ValueError(
            "Lists of operators must be equally long and not empty, and dictionaries must have "
            "the same keys. A single operator goes with all."
        )
    return given[0] if given else ["the correlation"]
