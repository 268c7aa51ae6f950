"""The interface that every ansatz implements: a state, its equations, and its refinement."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..operators.models import Model
from ..operators.probes import Probes
from ..operators.strings import Dims
from ..operators.symmetry import Group
from ..operators.types import MetricName
from .observables import Observables

Arrays: TypeAlias = dict[str, np.ndarray]
Plain: TypeAlias = "bool | int | float | str | list[Plain] | dict[str, Plain] | None"
"""What JSON can hold."""


class Products(NamedTuple):
    """A signed mixture of product states."""

    weights: np.ndarray  # (K,)
    vectors: np.ndarray  # (K, N, A) Bloch vectors, with A = d² − 1


class Fit(NamedTuple):
    """How well the ansatz follows the Liouvillian at one instant."""

    residual: float  # ‖Lρ − ∂t ρ‖/‖ρ‖
    change: float  # ‖Lρ‖/‖ρ‖
    local_residual: float  # the residual for one site, in units of two-site correlations


@dataclass(frozen=True)
class Options:
    """What a driver's arguments say about the Dirac-Frenkel fit."""

    metric: MetricName = "auto"
    diag_shift: float | None = None


class Ansatz(ABC):
    """A density matrix that is invariant under `group`, on sites of the dimensions `dims`.

    It is immutable, so a driver sees by identity whether anything else has changed a state.
    """

    name: ClassVar[str]
    record_name: ClassVar[str]
    format_version: ClassVar[int]
    group: Group
    dims: Dims

    @property
    def dim(self) -> int:
        """The largest of `dims`."""
        return max(self.dims)

    @abstractmethod
    def as_parameters(self) -> Arrays: ...

    @abstractmethod
    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self: ...

    @abstractmethod
    def flat(self) -> np.ndarray: ...

    @abstractmethod
    def with_flat(self, flat: np.ndarray) -> Self: ...

    @abstractmethod
    def equations(self, model: Model, options: Options) -> "Equations":
        """Raises ValueError if they do not fit in memory."""

    @abstractmethod
    def rotated(self, unitaries: np.ndarray) -> Self:
        """After a unitary (N, d, d) on each site, the same on all sites of an orbit."""

    @abstractmethod
    def skeleton(self) -> Products:
        """A few products whose group average has the state's Bloch vectors."""

    @abstractmethod
    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """⟨B_a B_b …⟩ for each row (T, r) of distinct sites and of letters above 0."""

    @abstractmethod
    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        """⟨B_a B_b⟩ on each of the pairs (T, 2) of distinct sites, of shape (T, D, D)."""

    @abstractmethod
    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        """⟨B_a B_b …⟩ on `sites`, of shape (D,)*len(sites)."""

    @abstractmethod
    def site_means(self) -> np.ndarray:
        """The Bloch vectors, (N, A)."""

    @property
    @abstractmethod
    def reliable_sites(self) -> int:
        """Correlations among more sites than this may be far off."""

    @property
    @abstractmethod
    def measurable_sites(self) -> int:
        """The most sites that `string_values` and `site_moments` may be asked about."""

    @abstractmethod
    def describe(self) -> str:
        """Its size, for a `repr`."""

    @abstractmethod
    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        """The settings and the arrays of its saved form."""

    @classmethod
    @abstractmethod
    def from_record(cls, settings: Mapping[str, Plain], arrays: Arrays, dims: Dims) -> Self: ...

    @property
    def least_group(self) -> Group:
        """One that keeps not only the state, but each of its parts."""
        return self.group

    @property
    def is_product(self) -> bool:
        """Whether it is known to be all that its `skeleton` shows, with one term."""
        return False

    def rates(self, velocity: np.ndarray) -> Arrays:
        """A flat `velocity`, in the form of the parameters."""
        return self.with_flat(velocity).as_parameters()

    def measure(self, observables: Observables) -> np.ndarray:
        """The expectation values, (M,) complex."""
        return observables.combine([self.string_values(*batch) for batch in observables.batches])

    def purity(self) -> float:
        """Tr ρ². Like `product_values`, it needs `measurable_sites` to cover the lattice."""
        n_sites = self.group.n_sites
        return float(np.sum(self.site_moments(range(n_sites)) ** 2) / prod(self.dims))

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        """⟨Π_i Σ_a factors[t, i, a] B_a⟩ for `factors` (T, N, D)."""
        moments = self.site_moments(range(self.group.n_sites))
        cut = ([*map(np.resize, row, moments.shape)][::-1] for row in factors)
        return np.array([reduce(np.dot, row, moments) for row in cut])

    def extremes(self) -> tuple[float, float]:
        """The sum of the weights' absolute values, and the longest Bloch vector."""
        weights, vectors = self.skeleton()
        return float(np.abs(weights).sum()), float(np.linalg.norm(vectors, axis=-1).max())


class Equations(ABC):
    """θ̇ = `velocity(t, θ)`, for the flat parameters of states like `start`.

    Attributes:
        start: The state that they were made for, laid out for the model.
        is_smooth: Whether integrators of high order pay, and there is a `jacobian`.
        is_linear: Whether the velocity is the `jacobian` times the parameters.
        takes_exponentials: Whether to step by the exponential of that matrix.
        drift_limit: The `Monitor.drift` at which errors reach about 0.01.
        remedy: How to make the ansatz larger, in words.
        wanders: Whether the state keeps moving about a steady one, by about its own error.
        rough_start: Whether the parameters move very fast at first.
        loosest_step_tol: The most that a step may err by, whatever was asked for.
        may_diverge: Whether a rehearsal has done so.
    """

    is_smooth: bool
    drift_limit: float
    remedy: str
    rough_start = wanders = is_linear = takes_exponentials = False
    loosest_step_tol = np.inf
    may_diverge = False

    def __init__(self, model: Model, start: Ansatz) -> None:
        self.model, self.start = model, start
        self.evaluations, self.damping = 0, 1.0

    @abstractmethod
    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def fit(self, t: float, flat: np.ndarray) -> Fit: ...

    @abstractmethod
    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """The size of a step's `error`, in units of a Bloch vector."""

    @property
    def may_remember(self) -> bool:
        """Whether a conserved quantity that is not linear in the parameters may fix the end."""
        return False

    def lasting_error(self, flat: np.ndarray, error: np.ndarray) -> float:
        """The part of `error_norm` that is in the state, not in redundant parameters."""
        return self.error_norm(flat, error)

    def change(self, t: float, flat: np.ndarray) -> float:
        """`Fit.change` alone."""
        return self.fit(t, flat).change

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        """Of the velocity, or of its leading part. Smooth equations must have one."""
        raise NotImplementedError

    def slowest_rate(self, state: Ansatz) -> float:
        """At which anything relaxes near `state`. Equations that are not smooth must know it."""
        raise NotImplementedError

    def adjustments(self) -> np.ndarray:
        """Directions (any number, size) in which a state that `wanders` is linear."""
        raise NotImplementedError

    def set_damping(self, damping: float) -> None:
        """Still the motion of redundant parameters by this factor, if there are any."""
        self.damping = damping

    def passed(self, t: float, flat: np.ndarray) -> None:  # noqa: B027
        """Hear of the start, and of each step that the integrator has accepted."""

    def forget(self) -> None:  # noqa: B027
        """Hear that the steps so far no longer matter."""

    def prepared(
        self, state: Ansatz, observables: Observables, rehearsal: "Rehearsal"
    ) -> "Equations":
        """Equations for `state` that are fit for a coming run. They may `rehearsal` it."""
        return self


class Rehearsal(NamedTuple):
    """A cheap version of a coming run."""

    run: Callable[[Equations], None]
    only_the_end: bool


class Origin(NamedTuple):
    """A start that is no short mixture of products.

    Attributes:
        error: Its estimated error in a Bloch vector.
        probes: If there are any, it is their response that is followed.
    """

    state: Ansatz
    error: float = 0.0
    probes: Probes | None = None


Scout: TypeAlias = Callable[[], tuple[Ansatz, float] | None]


@dataclass(frozen=True)
class Task:
    """What `solve` asks of an ansatz. Without `times`, it is the steady state.

    Attributes:
        tol: The error in a Bloch vector that meets every observable's tolerance.
        check_time: Raises if the time is up. Long preparations call it now and then.
        scout: Finds a rough steady state by a method that sees slow modes, and its error.
        origin: The start in full, if `start` only has its Bloch vectors.
        period: If there is one, `times` count from when the state has come to repeat with it.
        keeps_states: Whether the state at each of `times` is wanted.
    """

    model: Model
    group: Group
    start: Products
    times: np.ndarray | None
    observables: Observables
    tol: float
    max_parameters: int | None
    seed: int
    check_time: Callable[[], None]
    scout: Scout
    origin: Origin | None = None
    period: float | None = None
    keeps_states: bool = False

    @property
    def dims(self) -> Dims:
        """Of the model's sites, and of any probes."""
        return self.model.hilbert.shape if self.probes is None else self.probes.dims

    @property
    def probes(self) -> Probes | None:
        return self.origin.probes if self.origin else None


class Rung(NamedTuple):
    """One run to be made, and what `Result.runs` says of it. See `Stepping` for the errors."""

    equations: Equations
    step_tol: float
    total_error: float
    record: dict[str, Plain]
    watches_residual: bool = True


class Verdict(NamedTuple):
    """What a run says of its own error, apart from any other run.

    Attributes:
        error: In a Bloch vector or a two-site correlation, at each output time.
        doubt: For the runs before, the latest first, how much of the difference from each counts.
        is_enough: Whether enough runs have been made for an estimate to be believed.
    """

    error: np.ndarray
    doubt: Sequence[float]
    is_enough: bool


class Ladder(ABC):
    """Ever finer settings for a task.

    Attributes:
        limit: Once `next_rung` has given None, the argument that would allow more.
        needs_second_run: Whether the first run gives no estimate of its error.
        is_lost: Whether its runs show that another ansatz is likely to do better.
    """

    name: ClassVar[str]
    images_per_site: ClassVar[int]
    """The largest group that it can use has so many elements for each site."""
    limit: str
    needs_second_run, is_lost = True, False

    def __init__(self, task: Task, neighbour: "Ladder | None" = None) -> None:
        """`neighbour` has been climbed for other couplings on the same sites, to start from."""
        self.task = task

    @classmethod
    def refusal(cls, task: Task, probe: int = 1) -> str | None:
        """Why it cannot serve `task`, to which a site of dimension `probe` is yet to be added."""
        if task.origin is None or (held := task.origin.state.name) == cls.name:
            return None
        return (
            f"`initial_state` is held by ansatz={held!r}, and cannot go on in {cls.name!r}. Use "
            "the same `ansatz` in both calls."
        )

    @classmethod
    def starting_at(cls, origin: Origin, group: Group) -> Ansatz:
        """In this ansatz, and under a subgroup of its own that `refusal` has let pass."""
        return origin.state

    @abstractmethod
    def next_rung(self) -> Rung | None:
        """None if the budget of parameters or the memory allows no more. Never the first."""

    def diverged(self) -> None:  # noqa: B027
        """Hear that the run of the last rung has."""

    @abstractmethod
    def review(self, end: Ansatz, drift: np.ndarray) -> Verdict:
        """Learn from the run of the last rung, with its `Monitor.drift` at the output times."""
