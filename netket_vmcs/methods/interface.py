"""What `solve` asks of a method, and what a method answers.

`solve` asks two things: whether the method takes a `Task` and at what `Cost`, and then for ever
better `Approximation`s. The method knows how it converges, and `solve` only knows when to stop.
`capabilities` has the protocols for what only some methods can do.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from netket_vmcs.ansatz.averaged import Averaged
from netket_vmcs.ansatz.base import Ansatz, Plain
from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.relaxation import SlowestRate
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.probes import Probes
from netket_vmcs.operators.symmetry.group import Group

TRUNCATION = "truncation"
"""The error of holding the state in an ansatz of finite size."""
TIME_STEPS = "time steps"
"""The error of integrating the equations of motion in steps."""
START = "start"
"""The error of the initial state, if that is the result of an earlier call."""
STEADY_STATE = "steady state"
"""The distance from the steady state, or from the cycle of a periodic drive."""
QUADRATURE = "quadrature"
"""The error of an integral over sampled times: a spectrum, or the average over a cycle."""
SAMPLING = "sampling"
"""The statistical error of an average over trajectories, or over runs with random components."""
PARTS = (TRUNCATION, TIME_STEPS, START, STEADY_STATE, QUADRATURE, SAMPLING)

ADDED_PARTS = (START, SAMPLING)
"""These parts add to the largest of the others."""


def combined(errors: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return `Result.error`: the `ADDED_PARTS` plus the largest other part, for each value.

    Those others are cautious estimates of a run's own bias, and one of them usually dominates. Its
    noise and the error that it has started with come on top of that bias.
    """
    total = np.zeros(())
    for part in errors.keys() - ADDED_PARTS:
        total = np.maximum(total, errors[part])
    for part in ADDED_PARTS:
        total = total + errors.get(part, 0.0)
    return total


def last_columns(array: np.ndarray, count: int) -> np.ndarray:
    """Give `array` (…, T) `count` times, by dropping or repeating its first.

    Problems with the same output times differ by one more at the front, if one begins with a pulse.
    """
    return array[..., np.arange(-count, 0).clip(-array.shape[-1])]


class CorrelatedStart(NamedTuple):
    """An initial state that is no short mixture of products, such as an earlier call's result.

    Attributes:
        state: That state.
        error: Its estimated error in a Bloch vector.
        probes: If there are any, the state is kicked, and the task follows its response.
        bias: If the state is a sample, the part of `error` that following its members does not
            show. Otherwise None.
    """

    state: Ansatz
    error: float = 0.0
    probes: Probes | None = None
    bias: float | None = None


@dataclass(frozen=True)
class Task:
    """A problem as a method sees it: read, checked, and with its symmetries found.

    Attributes:
        model: The Liouvillian, in a rotating frame if that helps.
        group: Permutations of the sites that keep the model and the start.
        start: The initial state, or only its Bloch vectors if there is an `origin`.
        times: The output times, or None for the steady state.
        observables: What is to be measured.
        tol: The error in a Bloch vector that meets the tolerance of every observable.
        slowest_rate: Estimates the slowest rate of relaxation of a model near a state.
        max_parameters: The user's limit on the size of the ansatz, if there is one.
        seed: Seeds whatever the method draws.
        stream: Tells apart tasks with one `seed` whose samples must be independent.
        origin: The initial state in full, if it is correlated.
        period: If it is given, `times` count from when the state has come to repeat with it.
        keeps_states: Whether the state at each of `times` is wanted, and not only the last.
        warm_start: The `Approximation.warm_start` of a similar task, from any method.
    """

    model: Model
    group: Group
    start: Products
    times: np.ndarray | None
    observables: Observables
    tol: float
    slowest_rate: SlowestRate
    max_parameters: int | None = None
    seed: int = 0
    stream: int = 0
    origin: CorrelatedStart | None = None
    period: float | None = None
    keeps_states: bool = False
    warm_start: object = None

    @property
    def probes(self) -> Probes | None:
        """The probes whose response is followed, if there are any."""
        return self.origin.probes if self.origin else None

    @property
    def is_dynamics(self) -> bool:
        """Whether the task follows its start in time, and seeks no steady state or cycle."""
        return self.times is not None and not self.period

    @property
    def dims(self) -> Dims:
        """The dimensions of the model's sites, followed by those of any probes."""
        return self.model.hilbert.shape if self.probes is None else self.probes.dims


class Cost(NamedTuple):
    """What a method expects a task to take. "auto" begins with the cheapest method.

    Attributes:
        work: In the unit of `numerics.budget`. It is infinite if the method takes the task, but
            does not expect to reach the tolerance.
        reason: What that number rests on, as a phrase for `Result.choice`.
        is_exact: Whether the method truncates nothing, so that `work` is a forecast and the
            tolerance is sure to be met. Otherwise `work` is only typical.
        least_work: If it is given, `work` is a forecast too, and this much gives rough values.
        first_work: The typical work of the first run, if that may be long. "auto" gives that run
            up for a rival only after several times as much.
    """

    work: float
    reason: str
    is_exact: bool = False
    least_work: float = 0.0
    first_work: float = 0.0

    @property
    def is_forecast(self) -> bool:
        """Whether `work` was counted for this task, and is not only typical of the method."""
        return self.is_exact or self.least_work > 0


class Refusal(NamedTuple):
    """A method does not take a task. The user is shown both sentences."""

    reason: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.reason} {self.remedy}"


class Unsuited(ValueError):
    """A `Refusal` whose reason has shown only once the method had begun."""

    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(reason, remedy)
        self.reason = reason

    def __str__(self) -> str:
        return " ".join(self.args)


class NoResult(ValueError):
    """No method has given any values: all have refused, diverged or run out of time."""


class TooLate(NoResult):
    """The time was up before any method had given values."""


class Caveat(NamedTuple):
    """A reason not to call an approximation converged, however small its errors are.

    Attributes:
        message: One or more sentences for the warning.
        is_lasting: Whether it would hold for every finer approximation too.
    """

    message: str
    is_lasting: bool = False


def cut_short(budget: Budget, reached: float | None = None, last: float = np.inf) -> Caveat:
    """Say that the clock has ended a run at the time `reached`, or before a steady state."""
    where = "before the state had settled"
    if reached is not None:
        where = f"at t = {reached:g} of {last:g}, and the result holds the times up to there"
    return Caveat(f"`max_seconds` (now {budget.max_seconds:g}) ran out {where}. Raise it.", True)


class JointErrors(NamedTuple):
    """The errors of a method that knows how those of its observables are correlated.

    The arrays may have more times at the front than the `Approximation` that holds this.

    Attributes:
        parts: The method's own errors of its M observables, each (M, T).
        of_function: Takes some rows, and a function from their values (rows, T) to (1, T). It
            returns the same parts for that function, each (1, T).
    """

    parts: Mapping[str, np.ndarray]
    of_function: Callable[[list[int], Callable[[np.ndarray], np.ndarray]], Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class Approximation:
    """The values of M observables at T times, from one run of a method.

    T is 1 for a steady state, and less than the task's if the run was cut short.

    Attributes:
        values: The expectation values, (M, T) complex.
        errors: Estimates of their absolute errors, each (M, T), under names from `PARTS`.
        states: The state at the last time, or at each if the task keeps them.
        settings: What `Result.runs` says of the run, including its `n_parameters`.
        caveats: Reasons not to call it converged.
        warm_start: Anything that would help this method with a similar task.
        top_level: The largest probability of a boson's highest level during the run.
        next_work: The next approximation is expected to take this many times the work and the time
            of this one. Zero means that a partial run is useful too, as with sampling, so the next
            one is always begun.
        least_exponent: Later errors are expected to fall at least like this power of 1/work,
            however flat their trend has been so far.
        earlier_weight: The share of the difference from the run before that counts as error.
        pair_errors: The error of correlations that were not asked for, if the method knows it. The
            last entries are for the `states`.
        shown_parts: The parts of the error that `RandomSample.own_error` of the states shows anew.
        only_noise_falls: Whether all later approximations differ only in their number of samples.
        joint: What the method knows of the error of a function of several observables.
    """

    values: np.ndarray
    errors: Mapping[str, np.ndarray]
    states: Sequence[Ansatz]
    settings: Mapping[str, Plain]
    caveats: Sequence[Caveat] = ()
    warm_start: object = None
    top_level: float = 0.0
    next_work: float = 2.0
    least_exponent: float = 0.0
    earlier_weight: float = 1.0
    pair_errors: np.ndarray | None = None
    shown_parts: Sequence[str] = ()
    only_noise_falls: bool = False
    joint: JointErrors | None = None

    @property
    def error(self) -> np.ndarray:
        """The `combined` error, (M, T)."""
        return combined(self.errors)

    @property
    def is_truncated(self) -> bool:
        """Whether the run has left out anything that acts on its values, such as a rare event."""
        left_out = max(np.max(self.errors.get(part, 0)) for part in (TRUNCATION, SAMPLING))
        return bool(left_out > 1e-12 * max(np.abs(self.values).max(), 1))

    def with_error(self, part: str, error: np.ndarray) -> Self:
        """Return a copy in which the named `part` of the error is at least `error`."""
        larger = np.maximum(self.errors.get(part, np.zeros(self.values.shape)), error)
        return replace(self, errors={**self.errors, part: larger})

    def with_least_error(self, part: str, error: np.ndarray) -> Self:
        """Return a copy whose whole error is at least `error`, by raising `part` if need be."""
        added = sum(self.errors.get(name, 0.0) for name in ADDED_PARTS)
        return self.with_error(part, error - np.minimum(added, error))

    def without_first(self, count: int) -> Self:
        """Return a copy that lacks the first `count` times."""
        errors = {part: error[:, count:] for part, error in self.errors.items()}
        states = self.states[count:] if len(self.states) > 1 else self.states
        return replace(self, values=self.values[:, count:], errors=errors, states=states)

    def with_caveat(self, caveat: Caveat) -> Self:
        """Return a copy that has `caveat` as well."""
        return replace(self, caveats=[*self.caveats, caveat])


def only_the_start(task: Task, state: Ansatz, budget: Budget, n_parameters: int) -> Approximation:
    """Report the initial `state` without an error estimate, if the time ends before any run has."""
    times = np.zeros(1) if task.times is None else task.times
    values = state.measure(task.observables.under(state.group).at(times[0]))[:, None]
    span = map(task.model.clock, times[[0, -1]]) if task.is_dynamics else ()
    errors = {TRUNCATION: np.full(values.shape, np.inf)}
    settings = {"n_parameters": n_parameters}
    return Approximation(values, errors, [state], settings, [cut_short(budget, *span)])


class Divergence(NamedTuple):
    """A run that gave no values, with the `settings` that an `Approximation` would have."""

    settings: Mapping[str, Plain]


Approximations: TypeAlias = Iterator[Approximation | Divergence]


class LimitReached(Exception):
    """A method cannot refine any further. The message names the limit that it has met."""

    def __init__(self, limit: str, can_be_raised: bool = True) -> None:
        super().__init__(limit)
        self.can_be_raised = can_be_raised


class Conclusive(Exception):
    """No method could improve on the last approximation, as when there is no steady state."""


class Method(Protocol):
    """A way to solve the master equation. `registry` lists all of them.

    Attributes:
        name: The value of `ansatz` that selects it.
        state_types: The classes of the states that it returns, so that files of them can be read.
    """

    name: str
    state_types: tuple[type[Ansatz], ...]

    def assess(self, task: Task) -> Cost | Refusal:
        """Say quickly whether the method takes `task`, and at about what cost."""

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        """Yield ever better approximations, for as long as they are asked for.

        The method may be paused after any of them, while others run. It simply ends if it has no
        better one. It raises `LimitReached` if a limit on its size stops it, and `Conclusive` if no
        other method could do better. It charges its work to `budget`, and lets `OutOfBudget` pass.
        """


def refuse_foreign_start(task: Task, name: str) -> Refusal | None:
    """Refuse a correlated start that is held by another method than the one called `name`."""
    if task.origin is None or (held := task.origin.state.name) == name:
        return None
    if held == GivenKets.name:
        return Refusal(
            f"`initial_state` is too entangled for ansatz={name!r}, which starts from a few "
            "product states.",
            "Use ansatz='exact' or 'trajectories'.",
        )
    return Refusal(
        f"`initial_state` is held by ansatz={held!r}, and cannot go on in {name!r}.",
        remedy_for_start(task.origin.state),
    )


def remedy_for_start(state: Ansatz) -> str:
    """Say what to do if a method cannot go on from `state`."""
    if isinstance(state, Averaged):
        return "Solve for all times in one call of vmcs.average."
    return "Use the same `ansatz` in both calls."
