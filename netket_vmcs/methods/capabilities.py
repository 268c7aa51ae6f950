"""What only some methods can do. A method has a capability if it has the protocol's members."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.differentiable import DifferentiableEquations
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.evolution import Evolution
from netket_vmcs.dynamics.relaxation import Relaxation, SlowestRate
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Dims, Strings
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.probes import Probes
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.types import BackendName, MetricName, PatchSize

from .interface import Approximation, Approximations, Cost, Method, Refusal, Task

A = TypeVar("A", bound=Ansatz)


@runtime_checkable
class FollowsKicks(Method, Protocol):
    """The method gives correlations in time, as `approximations` of a task with probes."""

    def assess_kicks(self, task: Task, probe_dim: int) -> Cost | Refusal:
        """Assess `task` with a probe of the dimension `probe_dim` added to its sites."""

    def probes(self, kicks: Sequence[Terms], group: Group, dims: Dims) -> Probes:
        """Choose the probes that hold the response to `kicks` of a state with this `group`."""


@runtime_checkable
class HoldsStarts(Method, Protocol):
    """The method can represent an initial state in full, without any run."""

    def start_of(self, task: Task) -> Ansatz:
        """Represent the initial state of `task`."""


@runtime_checkable
class SolvesResolvent(FollowsKicks, Protocol):
    """The method can give a spectrum without following the correlation in time."""

    def spectrum(self, task: Task, omegas: np.ndarray, budget: Budget) -> Approximation | None:
        """Return the spectra (M, W) of a task with probes, or None if that is not the cheaper way.

        The other way is to follow the task through about its `times`.
        """


class Correlators(NamedTuple):
    """What `correlation` or `spectrum` asks for, of a task that has the delays as its `times`.

    Attributes:
        operators: For each of M correlators Tr(a exp(Lτ)(b ρ c)), the operators a, b and c.
        tolerances: The error that each may have, (M,).
        is_steady: Whether ρ is the steady state, and not the task's start.
        omegas: The frequencies of a spectrum, or None for the correlators themselves.
    """

    operators: Sequence[tuple[Strings, Strings, Strings]]
    tolerances: np.ndarray
    is_steady: bool
    omegas: np.ndarray | None


@runtime_checkable
class FindsResponses(Method, Protocol):
    """The method gives correlations in time and spectra by itself, without any probes."""

    def assess_responses(self, task: Task, request: Correlators) -> Cost | Refusal:
        """Assess all of the `request`, including any steady state."""

    def responses(self, task: Task, request: Correlators, budget: Budget) -> Approximations:
        """Yield ever better values (M, times or frequencies). The states are ρ."""


@runtime_checkable
class ForEnsembles(Method, Protocol):
    """The method is for sites that are alike. Only such methods are asked about `Ensembles`."""

    def is_for(self, task: Task, request: Correlators | None = None) -> bool:
        """Tell whether the method is worth assessing for `task`, and for any responses."""


@runtime_checkable
class FindsModes(Method, Protocol):
    """The method gives the slowest eigenvalues of a Liouvillian."""

    def assess_modes(self, task: Task) -> Cost | Refusal:
        """Assess finding the steady state of `task`, and the slowest modes about it."""

    def modes(self, task: Task, budget: Budget, count: int, only_rates: bool) -> Approximations:
        """Yield ever better values (1, `count`) of the slowest eigenvalues other than zero.

        The states are the steady one. With `only_rates`, the errors are those of the real parts.
        """

    def describe_search(self, found: Approximation) -> str:
        """Say among which modes `found` has searched. The sentence is empty if that was all."""


@runtime_checkable
class EstimatesRates(Method, Protocol):
    """The method can tell cheaply how slow relaxation is, for a state of any method."""

    def slowest_rate(self, model: Model, state: Ansatz, period: float | None = None) -> float:
        """Estimate the slowest rate of `model` near `state`, or over a `period` of its drive."""


class Guess(NamedTuple):
    """A rough steady state by another method, and its `error` in a Bloch vector."""

    state: Ansatz
    error: float


@runtime_checkable
class TakesGuess(Method, Protocol):
    """The method needs a `Guess` for some steady states, and is given that as its `warm_start`."""

    def needs_guess(self, task: Task) -> bool:
        """Tell whether the steady state of `task` is one of those."""


@runtime_checkable
class LooksAhead(Method, Protocol):
    """The method's error at a time includes what shows only later, so shorter runs do better."""

    looks_ahead: Literal[True]


Record: TypeAlias = dict[str, Any]
"""What a job has made of one draw: arrays, and values that JSON can hold."""


class InLaboratory(Protocol):
    """Takes a state at the last time of a task out of that task's rotating frame."""

    def __call__(self, state: A) -> A: ...


DrawJob: TypeAlias = Callable[[Task, int, InLaboratory], Record]
"""Works on the task of one draw, whose number it is given too."""


class Draws(Protocol):
    """Random tasks with the same space, group, output times and number of observables."""

    def results(
        self, job: DrawJob, name: str, count: int, budget: Budget, n_threads: int
    ) -> Iterator[Record]:
        """Yield the records of further draws, until about `count` have succeeded in all.

        The `name` stands for the settings of `job`, and a new one begins with the first draw again.
        """


@runtime_checkable
class SamplesDraws(Method, Protocol):
    """The method samples, and can spend a single sample on each of many random models."""

    def over_draws(self, task: Task, budget: Budget, draws: Draws) -> Approximations:
        """Yield ever better averages over the `draws`, of which `task` is a typical one."""


@runtime_checkable
class HasBackends(Method, Protocol):
    """The user's argument `backend` chooses what evaluates the method."""

    def with_backend(self, backend: BackendName) -> Method:
        """Return the method with this `backend`."""


@runtime_checkable
class Differentiates(Method, Protocol):
    """The method gives gradients. Another may say `why_no_gradients`, in an attribute."""

    def assess_gradients(self, task: Task) -> Cost | Refusal:
        """Assess one of the many runs of `task` that an optimiser makes with a fixed ansatz."""

    def differentiable(
        self, task: Task, structure: Model, end: Ansatz, warm_start: object
    ) -> DifferentiableEquations:
        """Fix the ansatz with which `task` has been solved, for any sum of `structure`'s pieces.

        That run has left the state `end` and the `warm_start`. For a steady state the equations
        start from `end`.
        """


@dataclass(frozen=True)
class StateOptions:
    """The arguments of `VMCSState` that set the size and the form of its ansatz."""

    n_components: int | None = None
    metric: MetricName = "auto"
    patch_size: PatchSize = "auto"
    n_strings: int | None = None
    backend: BackendName = "auto"


@dataclass(frozen=True)
class FitOptions:
    """The arguments of a driver that set the Dirac-Frenkel fit."""

    metric: MetricName = "auto"
    diag_shift: float | None = None
    backend: BackendName = "auto"


MIXED_OPTIONS = Refusal(
    "`n_components`, `metric`, `patch_size` and `backend` go with ansatz='coherent', and "
    "`n_strings` with ansatz='cumulants'.",
    "Change `ansatz`, or leave out the other's arguments.",
)


class TrialRun(NamedTuple):
    """A cheap version of a driver's coming run, from which a method can learn what it needs.

    Attributes:
        run: Integrates the given equations roughly.
        only_the_end: Whether only the final state matters, as for a steady state.
    """

    run: Callable[[Equations], None]
    only_the_end: bool


@runtime_checkable
class Drivable(Method, Protocol):
    """The method's states can be evolved by the drivers `TDVP` and `SteadyState`."""

    def initial_state(
        self, start: Products, group: Group, dims: Dims, seed: int, options: StateOptions
    ) -> Ansatz | Refusal:
        """Represent the initial state of a new `VMCSState`."""

    def equations(self, state: Ansatz, model: Model, options: FitOptions) -> Equations:
        """Lay `state` out for `model`, and return its equations. It may raise `TooLargeError`."""

    def prepared(
        self, equations: Equations, state: Ansatz, observables: Observables, trial: TrialRun
    ) -> tuple[Equations, bool]:
        """Return equations for `state` that suit a coming run, and whether that may diverge."""

    def relaxation(
        self, evolution: Evolution, tol: float, observables: Observables, slowest_rate: SlowestRate
    ) -> Relaxation:
        """Return the method's way to the steady state."""
