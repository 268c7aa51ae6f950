"""Solve each draw in full, and average the solutions."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from netket_vmcs.ansatz.averaged import Averaged
from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.methods.capabilities import Record
from netket_vmcs.methods.interface import (
    PARTS,
    SAMPLING,
    START,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Cost,
    LimitReached,
    Method,
    Refusal,
    Task,
    TooLate,
    combined,
    last_columns,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget, unshared
from netket_vmcs.numerics.memory import host_bytes
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST, Mean, next_count
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.solution import Neighbour, Solution
from netket_vmcs.solving.solver import solve_problem
from netket_vmcs.solving.sweeps.points import identity

from .draws import Series

_OWN_SHARE, _BIAS_LIMIT, _MOST_RESTARTS = 0.4, 0.7, 3
"""Each draw is solved to the first share of `tol`. If a function of the averages amplifies that
beyond the second, all are solved again more finely, at most this many times."""
_WORK_PER_DRAW = 0.02
"""Reading a model and setting up its solution takes about this much work."""
_MOST_MEMBERS, _MEMORY_SHARE = 1000, 1 / 16
"""The final states of up to this many draws are kept, within this share of the memory."""
_TOO_FEW = Caveat("Too few draws have been made for their variance to be believed.")


class EachSolved:
    """A `Method` that gives each draw to the best of `methods`.

    Args:
        first: The first draw, by which the cost is judged and the average is read out.

    Attributes:
        name: That of the method which has solved the most draws, or is expected to.
    """

    state_types: tuple[type[Ansatz], ...] = (Averaged,)

    def __init__(
        self, methods: Sequence[Method], first: Problem, effort: Effort, series: Series
    ) -> None:
        self._methods, self._first, self._effort, self._series = methods, first, effort, series
        self.name = methods[0].name
        self._neighbour: Neighbour | None = None
        self._solved: dict[str, Record] = {}  # A draw that comes again is not solved again.

    def assess(self, task: Task) -> Cost | Refusal:
        own = self._first.task(replace(self._effort, tol=_OWN_SHARE * self._effort.tol))[0]
        answers = [(method.name, method.assess(own)) for method in self._methods]
        costs = [(name, cost) for name, cost in answers if isinstance(cost, Cost)]
        if not costs:
            return answers[0][1]
        self.name, cost = min(costs, key=lambda pair: pair[1].work)
        each = cost.work + _WORK_PER_DRAW
        reason = f"{cost.reason}, and at least {FEWEST} draws are solved in full"
        return Cost(FEWEST * each, reason, least_work=2 * each * cost.is_forecast)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        readout = self._first.readout
        tolerances = self._first.task(self._effort)[1][:, None]
        share, n_restarts = _OWN_SHARE, 0
        pool, count = _Pool(task), 2
        while True:
            before = pool.values.count
            try:
                self._extend(pool, count, share, budget)
            except (OutOfBudget, LimitReached):
                if pool.values.count > before:
                    yield pool.approximation()
                raise
            if not pool.values.count:
                continue
            self.name = pool.methods.most_common(1)[0][0]
            yield (found := pool.approximation())
            errors = dict(readout(found).errors)
            noise = errors.pop(SAMPLING)
            bias = combined(errors)
            # No finer solution would lower the error of the start.
            excess = float((combined(errors | {START: np.zeros(1)}) / tolerances).max())
            if pool.is_converged and _BIAS_LIMIT < excess < np.inf and n_restarts < _MOST_RESTARTS:
                share *= min(2 * pool.excess, 1) * _OWN_SHARE / excess
                pool, count = _Pool(task), 2
                n_restarts += 1
            elif pool.values.count < FEWEST:
                count = min(2 * pool.values.count, FEWEST)
            elif excess > 1 and (noise <= np.maximum(bias, tolerances) / 2).all():
                raise LimitReached("the limits on each draw, `max_seconds` and `max_parameters`")
            else:
                left = np.fmax(tolerances - bias, tolerances / 4)
                count = next_count(pool.values.count, np.fmin(noise, 2 * left), left)

    def _extend(self, pool: "_Pool", count: int, share: float, budget: Budget) -> None:
        """Solve more draws to the `share` of `tol`, until `pool` has this `count`."""
        effort = replace(self._effort, tol=share * self._effort.tol)

        def job(problem: Problem, number: int) -> Record:
            key = identity(problem, effort)
            if key in self._solved:
                return self._solved[key] | {"work": 0.0}
            record = self._record(problem, replace(effort, stream=number + 1), budget)
            record["key"] = key
            is_random = record["errors"][PARTS.index(SAMPLING)].any()
            if len(self._solved) < pool.capacity and not is_random:
                self._solved[key] = record
            return record

        for record in self._series.of_problems(job, f"each {share:.9g}", count, budget):
            pool.add(record)
            budget.charge(record["work"] + _WORK_PER_DRAW)

    def _record(self, problem: Problem, effort: Effort, budget: Budget) -> Record:
        """Solve one draw, within its share of the work if that gives an estimate at all times."""
        # The work is charged once the record is used, wherever that has been made.
        own = replace(budget.part(), parent=None, show_progress=False, sharing=unshared)
        for allowance in (effort.max_seconds / FEWEST, np.inf):
            solution = None
            with suppress(TooLate):
                solution = self._solve(problem, effort, own.part(allowance=allowance))
            if own.seconds_left <= 0 or own.work > own.allowance:
                budget.charge(own.work)
                raise OutOfBudget
            if solution is not None and solution.excess < np.inf and solution.is_whole(problem):
                break
        else:
            raise ValueError("No ansatz has given its values with an error estimate.")
        quantities = solution.quantities.values()
        record: dict[str, Any] = {
            "values": np.array([np.atleast_1d(q.values) for q in quantities], complex),
            "errors": np.array([[np.atleast_1d(q.errors[p]) for q in quantities] for p in PARTS]),
            "excess": solution.excess,
            "caveats": [caveat.message for caveat in solution.caveats],
            "top_level": solution.top_level,
            "method": solution.ansatz,
            "state": solution.states[-1],
            "work": own.work,
        }
        return record if solution.is_converged else record | {"max_seconds": effort.max_seconds}

    def _solve(self, problem: Problem, effort: Effort, budget: Budget) -> Solution:
        def assess(task: Task) -> list[tuple[Method, Cost | Refusal]]:
            return [(method, method.assess(task)) for method in self._methods]

        solution = solve_problem(problem, effort, budget, self._neighbour, assess)
        # A steady state that began at another draw's could end in another branch.
        if self._neighbour is None and problem.times is not None and solution.is_converged:
            self._neighbour = solution.neighbour
        return solution


class _Pool:
    """The running averages over the records of solved draws.

    Attributes:
        excess: The largest ratio of a draw's error to its own tolerance.
        capacity: The number of final states that are kept.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.values, self._errors, self._total = Mean(), Mean(), Mean()
        self.methods = Counter[str]()
        self.excess = self._top_level = 0.0
        self.capacity = _MOST_MEMBERS
        self._caveats = Counter[str]()
        self._members: list[Ansatz] = []
        self._keys: set[str] = set()

    @property
    def is_converged(self) -> bool:
        return self.excess <= 1 and not self._caveats

    def add(self, record: Record) -> None:
        n_times = 1 if self._task.times is None else len(self._task.times)
        self.values.add(last_columns(record["values"], n_times))
        self._errors.add(errors := last_columns(record["errors"], n_times))
        self._total.add(combined(dict(zip(PARTS, errors, strict=True))))
        self.methods[record["method"]] += 1
        self.excess = max(self.excess, record["excess"])
        self._top_level = max(self._top_level, record["top_level"])
        self._caveats.update(record["caveats"][:1])
        self._keys.add(record["key"])
        if len(self._members) < self.capacity:
            self._members.append(state := record["state"].core.ansatz)
            if len(self._members) == 1:
                size = sum(array.nbytes for array in state.to_record()[1].values())
                self.capacity = int(np.clip(_MEMORY_SHARE * host_bytes() / size, 2, _MOST_MEMBERS))

    def approximation(self) -> Approximation:
        count = self.values.count
        noise = self.values.band
        if len(self._keys) < count:
            # Draws that repeat are discrete, and a rare one that is yet to come may have any value.
            noise = np.maximum(
                noise, 2 * self._task.observables.bounds[:, None] * CONFIDENCE / count
            )
        caveats = [_TOO_FEW] * (count < FEWEST)
        for message, n in self._caveats.most_common(1):
            caveats.append(Caveat(f"In {n} of {count} draws: {message}", is_lasting=True))
        found = Approximation(
            self.values.mean,
            dict(zip(PARTS, self._errors.mean, strict=True)),
            [Averaged.of(self._members, count)],
            {"n_parameters": None},
            caveats,
            top_level=self._top_level,
            next_work=0,
            shown_parts=(SAMPLING,),
        ).with_least_error(TRUNCATION, self._total.mean)
        return found.with_error(SAMPLING, found.errors[SAMPLING] + noise)
