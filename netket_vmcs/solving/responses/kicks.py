"""What `correlation` and `spectrum` share: find a state, kick it, and follow its linear response.

An operator at time 0 kicks the state, ρ → c ρ a. `operators.probes` holds that change as the
correlations of the lattice with idle extra sites, so following it is an ordinary task.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import isqrt
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.responses import Responses
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import FollowsKicks
from netket_vmcs.methods.interface import Approximations, CorrelatedStart, Task
from netket_vmcs.methods.registry import M
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.probes import kick_terms
from netket_vmcs.operators.reading.operators import read_operator
from netket_vmcs.operators.types import Name, NamedOperators, OperatorLike, Values
from netket_vmcs.solving.choice import make_plan, try_in_turn
from netket_vmcs.solving.outcome import solve_problem
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.report import Report, notes_on, result_of, shortfall_of
from netket_vmcs.solving.results import Result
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

    Attributes:
        task: The problem without any kick, with the measured operators as its observables.
        tolerances: The error that each correlator may have.
    """

    def __init__(
        self, problem: Problem, effort: Effort, slots: Mapping[str, Operators], function: str
    ) -> None:
        self._effort, self._slots, self._names = effort, slots, _names(slots)
        methods = methods_for(FollowsKicks, effort.ansatz, function)

        def read(slot: str, name: Any) -> Strings:
            given: Any = slots.get(slot, 1)
            operator = given[name] if isinstance(given, Mapping | list | tuple) else given
            return read_operator(operator, problem.model.hilbert)

        self._correlators = [
            Correlator(*(read(slot, name) for slot in Correlator._fields)) for name in self._names
        ]
        self._kicks = [kick_terms(c.left, c.right) for c in self._correlators]
        self._sizes = np.array([correlator.size for correlator in self._correlators])
        obs = {name: c.measured for name, c in zip(self._names, self._correlators, strict=True)}
        self._problem = replace(problem, obs=obs, given_group=problem.group, allows_frame=False)
        self.task = self._problem.task(effort)[0]
        self.tolerances = effort.tolerances(self._sizes, _RESOLUTION)
        # A probe needs letters for the real and the imaginary part of every kick.
        probe_dim = isqrt(2 * len(self._kicks)) + 1
        assessments = [(m, m.assess_kicks(self.task, probe_dim)) for m in methods]
        self._plan = make_plan(assessments, effort.max_seconds)
        self._sources: dict[str, Report] = {}

    def steady_source(self, method: FollowsKicks, tol: float, budget: Budget) -> VMCSState:
        """Find the steady state, accurately enough for correlators that are good to `tol`."""
        obs = replace(self._problem, obs={}).watched_strings()
        for index, (measured, left, right) in enumerate(self._correlators):
            if len(measured.terms) * len(left.terms) * len(right.terms) <= _SHORT_PRODUCT:
                obs[index] = (right @ measured @ left) * (1 / (self._sizes[index] or 1))
        tol = _SOURCE_SHARE * min(tol / (self._sizes.max() or 1), 0.1)
        finer = replace(self._effort, tol=tol, ansatz=method.name)
        steady = replace(self._problem, times=None, obs=obs)
        report = solve_problem(steady, finer, budget.part(_SOURCE_SHARE)).report
        self._sources[method.name] = report
        return report.result.state

    def given_source(self, method: FollowsKicks) -> VMCSState:
        """Represent the user's initial state for `method`."""
        error = self.task.origin.error if self.task.origin else 0.0
        start = method.start_of(self.task)
        state = plain_state(self._problem, start, error)
        self._sources[method.name] = Report(Result(None, {}, {}, True, state), None, [])
        return state

    def kicked(self, method: FollowsKicks, source: VMCSState, connected: bool) -> Task:
        """Return the task whose observables are the correlators, in the state `source`."""
        state, sizes = source.core.ansatz, self._sizes
        probes = method.probes(self._kicks, state.term_group, self.task.dims)
        measured, means = [c.measured for c in self._correlators], np.zeros(len(sizes))
        if not connected:
            products = [c.right @ c.left for c in self._correlators]
            both = Observables([*measured, *products], state.term_group)
            (late, means), scales = state.measure(both).reshape(2, -1), both.sizes.reshape(2, -1)
            sizes = np.maximum(sizes, np.abs(means) * scales[0] + np.abs(late) * scales[1])
        return replace(
            self.task,
            group=probes.group,
            observables=Responses(measured, probes, means, sizes),
            tol=self._effort.bloch_tolerance(self.tolerances, sizes),
            origin=CorrelatedStart(state, source.core.error, probes),
        )

    def report(
        self,
        approximations: Callable[[FollowsKicks, Budget], Approximations],
        budget: Budget,
        columns: Callable[[np.ndarray], np.ndarray] = lambda rows: rows,
        times: np.ndarray | None = None,
    ) -> Report:
        """Try the methods in turn, and report these `columns` of the best.

        Args:
            times: Those of all columns, if they are times. `Result.times` is left unset.
        """

        def arranged(rows: np.ndarray) -> Values:
            return _like(self._slots, columns(rows))

        choice = try_in_turn(self._plan, approximations, self.task, self.tolerances, budget)
        best = choice.attempts[0]
        source = self._sources[best.method.name]
        result = result_of(choice, source.result.state, arranged(best.found.values), arranged)
        result.runs[:0] = [run for each in self._sources.values() for run in each.result.runs]
        if source.result.choice:
            result.choice += f"\nFor the steady state, {source.result.choice}"
        if times is not None:
            result.converged_until = best.converged_until(times)
        shortfall = shortfall_of(best, self._names, self._sizes, result.converged_until)
        if shortfall and source.shortfall:
            shortfall += (
                " The steady state itself is not accurate enough: see what vmcs.steadystate says."
            )
        # A steady state has had its own warning about the cut-off of a boson.
        top_level = 0.0 if source.result.runs else best.found.top_level
        notes = notes_on(self._names, self.tolerances, self._effort.tol, top_level)
        return Report(result, shortfall, source.notes + notes)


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


def _like(slots: Mapping[str, Operators], rows: np.ndarray) -> Values:
    """Arrange a row for each correlator in the form in which the operators were given."""
    if any(isinstance(operators, Mapping) for operators in slots.values()):
        return dict(zip(_names(slots), rows, strict=True))
    return list(rows) if any(isinstance(o, list | tuple) for o in slots.values()) else rows[0]
