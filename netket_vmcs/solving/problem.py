"""What `solve` is asked for, read and checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import Incomplete
from netket_vmcs.ansatz.observables import Observables, RotatingObservables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import ForEnsembles, HasBackends
from netket_vmcs.methods.interface import Caveat, CorrelatedStart, Method, Task
from netket_vmcs.operators import checks
from netket_vmcs.operators.algebra.basis import site_rotations
from netket_vmcs.operators.algebra.strings import ROUNDING, Strings
from netket_vmcs.operators.derived import read_with_arguments
from netket_vmcs.operators.frames import Frame, find_frame, is_identity
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.pulses import PulsedModel
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.reading.pulses import read_pulses
from netket_vmcs.operators.representatives import Representatives, require_lattice
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.toggling import find_toggling_frame
from netket_vmcs.operators.types import (
    AnsatzName,
    BackendName,
    LiouvillianLike,
    Name,
    NamedOperators,
    Pulses,
    QobjEvoLike,
    Seed,
    Symmetries,
    Times,
)
from netket_vmcs.state.core import Core
from netket_vmcs.state.initial import (
    StateLike,
    core_of,
    default_start,
    read_start,
    require_symmetric,
)

from .readout import Readout
from .symmetries import shared_group, symmetry_group

TOL = 1e-3
MAX_SECONDS = 180.0
_LARGE = 1e4
"""The tolerance of a smaller observable is always absolute."""
_RESOLUTION, _FINE = 1e-7, 1e-12
"""The least error in a string that is worth trying for, on a lattice and on `Ensembles`. There the
terms of an observable cancel to one part in N."""

A = TypeVar("A", bound=Ansatz)
SymmetryChoice: TypeAlias = Symmetries | Literal["auto"]


class Settings(TypedDict, total=False):
    """The arguments of `solve` that other functions pass on."""

    tol: float
    ansatz: AnsatzName
    backend: BackendName
    symmetries: SymmetryChoice
    max_parameters: int | None
    max_seconds: float
    max_step: float | None
    pulses: Pulses | None
    seed: Seed
    show_progress: bool


@dataclass(frozen=True)
class Effort:
    """How hard to try: `solve`'s arguments of the same names, and the `Task.stream`.

    Attributes:
        candidates: If there are any, the names of the only methods that "auto" may choose.
        lists_sites: Whether the state must be one that methods for lattices can go on from.
    """

    tol: float
    max_parameters: int | None
    max_seconds: float
    seed: int
    ansatz: str
    backend: BackendName = "auto"
    stream: int = 0
    candidates: tuple[str, ...] = ()
    lists_sites: bool = False

    @classmethod
    def read(
        cls,
        tol: float = TOL,
        max_parameters: int | None = None,
        max_seconds: float = MAX_SECONDS,
        seed: Seed = 0,
        ansatz: AnsatzName = "auto",
        backend: BackendName = "auto",
    ) -> "Effort":
        """Check a user's arguments."""
        checks.require_float64()
        if max_parameters is not None:
            max_parameters = checks.positive_integer(max_parameters, "max_parameters")
        if max_seconds != np.inf:
            max_seconds = checks.positive_number(max_seconds, "max_seconds")
        tol = checks.positive_number(tol, "tol")
        name = registry.checked_name(ansatz)
        if checks.check_backend(backend) != "auto":
            if name not in ("auto", registry.PAPER):
                raise ValueError(
                    f"`backend` goes with ansatz={registry.PAPER!r}, and {name!r} has only one. "
                    "Leave it out."
                )
            name = registry.PAPER
        return cls(tol, max_parameters, max_seconds, checks.read_seed(seed), name, backend)

    def methods(self, task: Task) -> list[Method]:
        """Return the methods for `task` that `ansatz` allows, with their `backend`."""
        if self.backend != "auto":
            require_lattice(task.model.hilbert, "`backend`", "Leave it out.")
        methods = registry.selected(self.ansatz)
        methods = [m for m in methods if not (self.lists_sites and isinstance(m, ForEnsembles))]
        methods = registry.for_task(methods, task)
        methods = [m for m in methods if m.name in self.candidates or not self.candidates]
        return [m.with_backend(self.backend) if isinstance(m, HasBackends) else m for m in methods]

    def tolerances(self, sizes: np.ndarray, resolution: float = _RESOLUTION) -> np.ndarray:
        """Return the tolerance of observables of these `sizes`.

        It is `tol`, unless that would take a smaller error in a string than the `resolution`.
        `tol` is then relative to the size.
        """
        return self.tol * np.where(sizes > max(_LARGE, self.tol / resolution), sizes, 1)

    def bloch_tolerance(self, tolerances: np.ndarray, sizes: np.ndarray) -> float:
        """Return the error in a Bloch vector that meets all `tolerances`."""
        return min(self.tol, float((tolerances / np.maximum(sizes, 1)).min()))


@dataclass(frozen=True)
class Problem:
    """A user's problem, read and checked. `task` turns it into what a method sees.

    The fields that are not listed are those of `Task`.

    Attributes:
        obs: The operators by name, with those that a function takes under the name `Argument`.
        given_group: The symmetries that the user or the origin has fixed. None to search for them.
        wants_matrix: Whether all of ρ is going to be read.
        allows_frame: Whether the model may be solved in a rotating frame.
        symmetries: The user's argument, or None for "auto".
        source: The content of the initial state, if that is the result of an earlier call.
        n_earlier: The number of `times` at the front that lie in that state's past. They are not
            reported.
        faded: The share of the error of `origin` that is left after those times.
        doubt: A reason not to call any result converged.
        keeps_past: Whether a later call may go on from the result, which then needs its past.
        asked_times: With pulses, the user's output times, for which the last of `times` stand.
    """

    model: Model
    start: Products
    times: np.ndarray | None
    obs: dict[Name, Strings]
    given_group: Group | None
    origin: CorrelatedStart | None = None
    period: float | None = None
    keeps_states: bool = False
    wants_matrix: bool = False
    allows_frame: bool = True
    symmetries: Group | None = None
    source: Core | None = None
    n_earlier: int = 0
    faded: float = 1.0
    doubt: Caveat | None = None
    keeps_past: bool = True
    asked_times: np.ndarray | None = None

    @classmethod
    def read(
        cls,
        lindbladian: LiouvillianLike | Model,
        initial_state: StateLike,
        times: Times | None,
        obs: NamedOperators | None,
        symmetries: SymmetryChoice,
        max_step: float | None = None,
        completes: bool = True,
        pulses: Pulses | None = None,
    ) -> "Problem":
        """Read and check a user's arguments. Without `times`, the problem is the steady state.

        Args:
            completes: If it is False, a start that is only partly known is left to `completed`.
        """
        times = read_times(times)
        model = checked_model(lindbladian, times).with_max_step(max_step)
        asked = None
        if times is None and pulses:
            raise ValueError(
                "A steady state has no `pulses`. Pass `times`, or give vmcs.steadystate the "
                "`period` with which they repeat."
            )
        if times is not None and (pulsed := read_pulses(model, pulses, times)) is not model:
            assert isinstance(pulsed, PulsedModel)
            model, asked = pulsed, times
            times = pulsed.pauses.outputs(times)
        if initial_state is None:
            # The space alone does not know which of QuTiP's subsystems have a vacuum.
            bosons = (*model.bosons, *checks.boson_sites(model.hilbert))
            initial_state = default_start(model.hilbert.shape, bosons)
        operators = read_with_arguments(obs, model.hilbert)
        Readout(operators).at_generic_values()  # A faulty function should fail before any run.
        group = None
        if not (isinstance(symmetries, str) and symmetries == "auto"):
            if symmetries is not None:
                require_lattice(model.hilbert, "`symmetries`", "Leave it out.")
            group = Group.of(symmetries, model.hilbert.size)
            model.require_invariant(group)
        source = core_of(initial_state, model.hilbert)
        fields: dict[str, Any] = {"symmetries": group, "asked_times": asked}
        if not completes and source and source.past and isinstance(source.ansatz, Incomplete):
            start = source.past.stages[0].start
            return cls(model, start, times, operators, group, source=source, **fields)
        start, origin = read_start(initial_state, model.hilbert)
        source = None if origin is None else source
        problem = cls(model, start, times, operators, group, source=source, **fields)
        return problem.starting_from(start, origin)

    def starting_from(self, start: Products, origin: CorrelatedStart | None) -> "Problem":
        """Return the problem with this initial state, and with the symmetries that it has."""
        group = self.symmetries
        if origin is not None:
            group = shared_group(self.sampled_model, origin.state, group)
        elif group is not None:
            require_symmetric(*start, group.generators)
        if self.n_earlier and self.symmetries is not None:
            self.model.require_invariant(self.symmetries)
        return replace(self, start=start, origin=origin, given_group=group)

    def completed(self) -> "Problem":
        """Return the problem with its whole initial state, even if that takes a run to find."""
        if self.source is None or self.origin is not None:
            return self
        return self.starting_from(*self.source.as_start())

    @property
    def reported_times(self) -> np.ndarray | None:
        """The times that are not in the past of the initial state."""
        return None if self.times is None else self.times[self.n_earlier :]

    @cached_property
    def readout(self) -> Readout:
        """The entries that the user has asked for, as they follow from the operators in `obs`."""
        return Readout(self.obs)

    @cached_property
    def group(self) -> Group:
        """The symmetries. They are searched for once, whichever methods are tried."""
        return self.given_group or symmetry_group(self.sampled_model, self.start)

    @cached_property
    def sampled_model(self) -> Model:
        """The model, whose rates and terms are also known between the output times."""
        return self.model if self.times is None else self.model.also_between(*self.times[[0, -1]])

    @cached_property
    def frame(self) -> Frame | None:
        """A frame that takes large frequencies or pulses out of the dynamics, if there is one."""
        if self.times is None or self.period or not self.allows_frame:
            return None
        t0, t1 = self.times[[0, -1]]
        if isinstance(self.model, PulsedModel):
            return find_toggling_frame(self.model, t0, t1, turns_start=self.origin is None)
        return find_frame(self.model, self.group, t0, t1)

    def task(self, effort: Effort) -> tuple[Task, np.ndarray]:
        """Return the task for the methods, and the tolerance of each entry of the `readout`."""
        operators = list(self.obs.values())
        frame = self.frame
        observables = (
            Observables(operators, self.group)
            if frame is None
            else RotatingObservables(operators, self.group, frame)
        )
        resolution = _FINE if isinstance(self.model.hilbert, Representatives) else _RESOLUTION
        tolerances = effort.tolerances(observables.sizes, resolution)
        task = Task(
            self.sampled_model if frame is None else frame.model,
            self.group,
            self._start_in_frame(),
            self.times,
            observables,
            effort.bloch_tolerance(tolerances, observables.sizes),
            registry.slowest_rate,
            max_parameters=effort.max_parameters,
            seed=effort.seed,
            stream=effort.stream,
            origin=self.origin,
            period=self.period,
            keeps_states=self.keeps_states,
        )
        return task, self.readout.per_entry(tolerances, effort.tol)

    def _start_in_frame(self) -> Products:
        if self.frame is None or is_identity(
            turn := self.frame.unitaries(np.asarray(self.times)[0])
        ):
            return self.start
        vectors = np.einsum("kia,iab->kib", self.start.vectors, site_rotations(turn)[:, 1:, 1:])
        return Products(self.start.weights, vectors * (np.abs(vectors) > ROUNDING))

    def in_laboratory(self, state: A) -> A:
        """Take a `state` at the last of the times out of the rotating frame, if there is one."""
        if self.frame is None:
            return state
        return state.rotated(self.frame.unitaries(np.asarray(self.times)[-1]))

    def until(self, count: int) -> "Problem":
        """Return the problem for the first `count` reported times, in the same group and frame."""
        times = np.asarray(self.times)[: self.n_earlier + count]
        shorter = replace(self, times=times, given_group=self.group)
        vars(shorter)["frame"] = self.frame
        return shorter

    def watched_strings(self) -> dict[Name, Strings]:
        """Return each short string of the observables and the Bloch vectors, as an observable."""
        dims = self.model.hilbert.shape
        strings = {s for operator in self.obs.values() for s in operator.terms if 0 < len(s) <= 2}
        strings |= {((site, a),) for site, dim in enumerate(dims) for a in range(1, dim**2)}
        return {
            " ".join(f"B{a}[{site}]" for site, a in string): Strings(dims, {string: 1})
            for string in sorted(strings)
        }


def read_times(times: Times | None) -> np.ndarray | None:
    """Check the output times, if there are any."""
    return None if times is None else checks.increasing_times(times, "times")


def checked_model(given: LiouvillianLike | QobjEvoLike | Model, times: np.ndarray | None) -> Model:
    """Read a model for dynamics at `times`, or without them for a steady state."""
    model = read_model(given, times)
    if times is not None:
        return model if isinstance(model, PulsedModel) else model.sampled_at(times)
    model.require_constant()
    return model
