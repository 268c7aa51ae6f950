"""A solved problem as plain data, from which its `Result` and its warnings are made once."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.dynamics.monitor import cut_off_warning
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods.interface import (
    PARTS,
    QUADRATURE,
    SAMPLING,
    START,
    STEADY_STATE,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Caveat,
    Task,
    combined,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.types import Name, Values
from netket_vmcs.state.vmcs_state import VMCSState

from .attempt import Attempt, Ending
from .problem import Problem
from .results import Result
from .scheduler import Scheduler

R = TypeVar("R", bound=Result)

_REMEDIES = {
    TRUNCATION: "Raise {limit}, or `tol`.",
    TIME_STEPS: "Pass a shorter `max_step`, or raise {limit} or `tol`.",
    START: "Raise the accuracy of the state that it starts from, or `tol`.",
    STEADY_STATE: "Start nearer to the steady state, or raise {limit} or `tol`.",
    QUADRATURE: "Raise {limit}, or `tol`.",
    SAMPLING: "Half that error takes four times as long. Raise {limit}, or `tol`.",
}
"""What to do about each part of the error. The limit is the one that ended the refinement."""


class Quantity(NamedTuple):
    """One thing that the user has asked for.

    Attributes:
        values: Its values, with a first axis of times or frequencies if there are any.
        errors: The parts of their error, each in the same shape, under all names of `PARTS`.
        tolerance: The error that it may have.
        hint: A sentence to add to the warning if its error is larger.
    """

    values: np.ndarray
    errors: dict[str, np.ndarray]
    tolerance: float
    hint: str = ""

    @property
    def error(self) -> np.ndarray:
        """The `combined` error."""
        return combined(self.errors)

    @property
    def excess(self) -> np.ndarray:
        """The ratio of each error to the tolerance. Values that are no numbers have none."""
        if self.values.dtype == object:
            return np.zeros(len(self.values))
        return np.nan_to_num(self.error / self.tolerance, nan=np.inf, posinf=np.inf)

    def at(self, index: Any) -> Self:
        """Return the quantity at the times that `index` picks."""
        errors = {part: np.asarray(error[index]) for part, error in self.errors.items()}
        return self._replace(values=np.asarray(self.values[index]), errors=errors)


class Neighbour(NamedTuple):
    """A task that has been solved, and the `Approximation.warm_start` that it left."""

    task: Task
    warm_start: object


@dataclass(frozen=True)
class Solution:
    """What the best method has found. The fields that are not listed are those of `Result`.

    Attributes:
        states: The states that the problem keeps. The last is `Result.state`.
        caveats: Reasons not to call it converged, however small its errors are.
        remedies: What the user can do about each part of the error.
        notes: Warnings that are due whether or not it has converged.
        top_level: The largest probability of a boson's highest level.
        is_causal: Whether the values up to a time can be believed whatever comes later.
        neighbour: What can help with a similar problem. It is not sent to other processes.
    """

    quantities: dict[Name, Quantity]
    states: list[VMCSState]
    ansatz: str
    runs: list[dict[str, Plain]]
    choice: str
    caveats: list[Caveat]
    remedies: dict[str, str]
    notes: list[Warning] = field(default_factory=list)
    times: np.ndarray | None = None
    top_level: float = 0.0
    is_causal: bool = False
    cycle: "Solution | None" = None
    neighbour: Neighbour | None = None

    @classmethod
    def of(
        cls, scheduler: Scheduler, quantities: dict[Name, Quantity], states: list[VMCSState],
        budget: Budget, **fields: Any,
    ) -> Self:  # fmt: skip
        """Take over what `scheduler` knows of its best attempt."""
        best = scheduler.best
        report = (best.method.name, scheduler.runs, scheduler.explanation)
        remedies = {part: _remedy(best, part, budget.max_seconds) for part in PARTS}
        return cls(quantities, states, *report, [*best.found.caveats], remedies, **fields)

    @property
    def excess(self) -> float:
        """The largest ratio of an error to its tolerance."""
        return max((float(q.excess.max(initial=0)) for q in self.quantities.values()), default=0.0)

    @property
    def is_converged(self) -> bool:
        """Whether every error is within its tolerance, and there is no caveat."""
        is_own = self.excess <= 1 and not self.caveats
        return is_own and (self.cycle is None or self.cycle.is_converged)

    @property
    def converged_until(self) -> float | None:
        """The last time up to which every error is within its tolerance, if there is one."""
        is_believed = self.is_causal and all(caveat.is_lasting for caveat in self.caveats)
        if self.times is None or not len(self.times) or not is_believed:
            return None
        rows = (q.excess.reshape(len(self.times), -1) for q in self.quantities.values())
        are_met = np.all([(row <= 1).all(axis=1) for row in rows], axis=0)
        count = int(np.logical_and.accumulate(are_met).sum())
        return float(self.times[count - 1]) if count else None

    def is_whole(self, problem: Problem) -> bool:
        """Tell whether it has reached the last of the times that `problem` reports."""
        asked = problem.reported_times if problem.asked_times is None else problem.asked_times
        return asked is None or len(np.asarray(self.times)) == len(asked)

    def as_asked(self, problem: Problem) -> Self:
        """If `problem` has pulses, report the times that the user has asked for, by their clock."""
        if (shown := problem.asked_times) is None:
            return self
        return self.at_times(np.asarray(problem.times)[-len(shown) :], shown)

    def at_times(self, own: np.ndarray, shown: np.ndarray) -> Self:
        """Keep those of the `times` that are among `own`, and report them as the `shown` ones."""
        is_kept = np.isin(np.asarray(self.times), own)
        times = shown[: np.count_nonzero(is_kept)]
        quantities = {name: quantity.at(is_kept) for name, quantity in self.quantities.items()}
        states = self.states[-len(times) :]
        return replace(self, quantities=quantities, times=times, states=states)

    def with_caveat(self, message: str) -> Self:
        """Return a copy that has not converged, for a lasting reason."""
        return replace(self, caveats=[*self.caveats, Caveat(message, is_lasting=True)])

    def result(
        self, form: Callable[[dict[Name, Any]], Values] = dict, kind: Callable[..., R] = Result,  # type: ignore[assignment]
        **fields: Any,
    ) -> R:  # fmt: skip
        """Build the result, without any warning.

        Args:
            form: Arranges something for each quantity as the user expects it, such as in a list.
            kind: The class of the result, of which any further `fields` are given too.
        """

        def arranged(pick: Callable[[Quantity], np.ndarray]) -> Values:
            arrays = {name: pick(quantity) for name, quantity in self.quantities.items()}
            return form({name: x if x.ndim else x.item() for name, x in arrays.items()})

        def part(name: str) -> Values:
            return arranged(lambda quantity: quantity.errors[name])

        return kind(
            self.times,
            arranged(lambda quantity: quantity.values),
            arranged(lambda quantity: quantity.error),
            self.is_converged,
            self.states[-1],
            runs=self.runs,
            ansatz=self.ansatz,
            cycle=self.cycle and self.cycle.result(form),
            error_parts={name: part(name) for name in PARTS},
            choice=self.choice,
            converged_until=self.converged_until,
            **fields,
        )

    def warn(self, stacklevel: int = 2) -> Self:
        """Issue the warnings that are due. `stacklevel` counts from the caller."""
        shortfall = [] if self.is_converged else [AccuracyWarning(self._shortfall())]
        for warning in self.notes + shortfall:
            warnings.warn(warning, stacklevel=stacklevel + 1)
        return self

    def _shortfall(self) -> str:
        """Say why it has not converged, name the largest part of its error, and give a remedy."""
        if self.cycle is not None and not self.cycle.is_converged:
            return self.cycle._shortfall()
        sentences = [caveat.message for caveat in self.caveats]
        part, hint = TRUNCATION, ""
        if self.excess > 1:
            name, worst = max(self.quantities.items(), key=lambda pair: pair[1].excess.max())
            part = max(PARTS, key=lambda part: worst.errors[part].max())
            hint = worst.hint
            sentences.append(
                f"The estimated error of {name!r} is {worst.error.max():.1e}, above tol = "
                f"{worst.tolerance:g}. Its largest part is {part!r}."
            )
            if self.converged_until is not None:
                sentences.append(f"All errors are within `tol` up to t = {self.converged_until:g}.")
        if not any(caveat.is_lasting for caveat in self.caveats):
            sentences += ["The result is the best found.", self.remedies[part], hint]
        return " ".join(filter(None, sentences))


def quantities_of(
    found: Approximation, values: Mapping[Name, np.ndarray], tolerances: np.ndarray,
    sizes: np.ndarray,
) -> dict[Name, Quantity]:  # fmt: skip
    """Give each row of `found` its name, its tolerance and the `values` that are to be reported.

    Args:
        sizes: How many times as large as one spin each observable is, (M,).
    """
    errors = {part: found.errors.get(part, np.zeros(found.values.shape)) for part in PARTS}
    hint = "`tol` is absolute, and that observable is {:.2g} times one spin."
    return {
        name: Quantity(
            own,
            {part: error[row] for part, error in errors.items()},
            float(tolerances[row]),
            hint.format(sizes[row]) if sizes[row] > 3 else "",
        )
        for row, (name, own) in enumerate(values.items())
    }


def _remedy(attempt: Attempt, part: str, max_seconds: float) -> str:
    """Say what to do if the largest error of `attempt` is in this `part`."""
    limit = attempt.limit
    if attempt.ending is Ending.EXHAUSTED or (limit is not None and not limit.can_be_raised):
        return f"The ansatz ended because {attempt.describe_ending()}. Try another, or raise `tol`."
    if attempt.ending is Ending.CONCLUSIVE and part == QUADRATURE:
        return "This exact solution has no finer quadrature. Raise `tol`."
    remedy = _REMEDIES[part].format(limit=limit or f"`max_seconds` (now {max_seconds:g})")
    if attempt.ending is Ending.OUT_OF_TIME and attempt.next_seconds >= 1 and part == TRUNCATION:
        remedy += f" One more run would take about {attempt.next_seconds:.0f} s, or longer."
    return remedy


def notes_on(
    names: Sequence[Name], tolerances: np.ndarray, tol: float, top_level: float
) -> list[Warning]:
    """Return the warnings about relative tolerances, and about a boson's cut-off."""
    notes: list[Warning] = []
    named = zip(names, tolerances, strict=True)
    if loosened := ", ".join(f"{own:.1g} for {name!r}" for name, own in named if own > tol):
        message = (
            f"tol = {tol:g} is out of reach in the units of some observables, and is read relative "
            f"to their size: {loosened}. Rescale them, or raise `tol`."
        )
        notes.append(UserWarning(message))
    if cut_off := cut_off_warning(top_level):
        notes.append(AccuracyWarning(cut_off))
    return notes
