"""What `solve` is asked for, read and checked."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias, TypedDict

import numpy as np

from ..ansatz.interface import Origin, Products
from ..ansatz.observables import Observables, TurningObservables
from ..operators import checks
from ..operators.frames import Frame, find_frame
from ..operators.models import Model, as_model
from ..operators.qobjs import is_from_qutip, qutip_model
from ..operators.reading import read_observables
from ..operators.strings import Strings
from ..operators.symmetry import Group
from ..operators.types import (
    AnsatzName,
    LiouvillianLike,
    Name,
    NamedOperators,
    QobjEvoLike,
    Seed,
    Symmetries,
    Times,
)
from ..state.initial import StateLike, default_state, read_start, require_symmetric
from .symmetries import shared_group, symmetry_group

TOL, MAX_SECONDS = 1e-3, 180.0
_LARGE = 1e4

SymmetryChoice: TypeAlias = Symmetries | Literal["auto"]


class Settings(TypedDict, total=False):
    """The arguments of `solve` that other functions pass on."""

    tol: float
    ansatz: AnsatzName
    symmetries: SymmetryChoice
    max_parameters: int | None
    max_seconds: float
    max_step: float | None
    seed: Seed
    show_progress: bool


@dataclass(frozen=True)
class Effort:
    """How hard to try: `solve`'s arguments of the same names."""

    tol: float
    max_parameters: int | None
    max_seconds: float
    seed: int
    ansatz: AnsatzName

    @classmethod
    def read(
        cls,
        tol: float = TOL,
        max_parameters: int | None = None,
        max_seconds: float = MAX_SECONDS,
        seed: Seed = 0,
        ansatz: AnsatzName = "auto",
    ) -> "Effort":
        checks.require_float64()
        if max_parameters is not None:
            max_parameters = checks.positive_integer(max_parameters, "max_parameters")
        if max_seconds != np.inf:
            max_seconds = checks.positive_number(max_seconds, "max_seconds")
        tol = checks.positive_number(tol, "tol")
        return cls(
            tol, max_parameters, max_seconds, checks.read_seed(seed), checks.ansatz_name(ansatz)
        )

    def tolerances(self, sizes: np.ndarray, resolution: float) -> np.ndarray:
        """For observables of these sizes. `tol` is relative where it would else be hopeless."""
        return self.tol * np.where(sizes > max(_LARGE, self.tol / resolution), sizes, 1)


@dataclass(frozen=True)
class Problem:
    """Without `times`, it is the steady state. Without `given_group`, the group is searched for.

    It `wants_matrix` if all of ρ is to be read. See `Task` for the other fields.
    """

    model: Model
    start: Products
    times: np.ndarray | None
    obs: dict[Name, Strings]
    given_group: Group | None
    origin: Origin | None = None
    period: float | None = None
    keeps_states: bool = False
    wants_matrix: bool = False
    _groups: dict[int, Group] = field(default_factory=dict, init=False, repr=False)

    resolution: ClassVar[float] = 1e-7
    """The least error in a string that is worth trying for."""

    @classmethod
    def read(
        cls,
        lindbladian: LiouvillianLike | Model,
        initial_state: StateLike,
        times: Times | None,
        obs: NamedOperators | None,
        symmetries: SymmetryChoice,
        max_step: float | None = None,
    ) -> "Problem":
        times = read_times(times)
        model = read_model(lindbladian, times).with_max_step(max_step)
        operators = read_observables(obs, model.hilbert)
        (start, origin), group = read_start(initial_state, model.hilbert), None
        if not (isinstance(symmetries, str) and symmetries == "auto"):
            group = Group.of(symmetries, model.hilbert.size)
            model.require_invariant(group)
            if origin is None:
                require_symmetric(*start, group.generators)
        if origin is not None:
            group = shared_group(model, origin.state, group)
        return cls(model, start, times, operators, group, origin)

    def group(self, images_per_site: int) -> Group:
        if self.given_group is None and images_per_site not in self._groups:
            self._groups[images_per_site] = symmetry_group(self.model, self.start, images_per_site)
        return self.given_group or self._groups[images_per_site]

    @cached_property
    def frame(self) -> Frame | None:
        if self.times is None or self.period:
            return None
        return find_frame(self.model, self.group(48), self.times[0], self.times[-1])

    @property
    def model_to_run(self) -> Model:
        return self.model if self.frame is None else self.frame.model

    def observables(self, group: Group) -> Observables:
        if self.frame is None:
            return Observables(list(self.obs.values()), group)
        return TurningObservables(list(self.obs.values()), group, self.frame)

    def watched_strings(self) -> dict[Name, Strings]:
        """Each short string of the observables and of the Bloch vectors, as an observable."""
        dims = self.model.hilbert.shape
        strings = {s for operator in self.obs.values() for s in operator.terms if 0 < len(s) <= 2}
        strings |= {((site, a),) for site, dim in enumerate(dims) for a in range(1, dim**2)}
        return {
            " ".join(f"B{a}[{site}]" for site, a in string): Strings(dims, {string: 1})
            for string in sorted(strings)
        }


def read_times(times: Times | None) -> np.ndarray | None:
    return None if times is None else checks.increasing_times(times, "times")


def model_and_start(
    lindbladian: LiouvillianLike | QobjEvoLike, c_ops: QobjEvoLike | None, start: StateLike,
    times: np.ndarray | None = None,
) -> tuple[Model, StateLike]:  # fmt: skip
    """From NetKet's Liouvillian, or from QuTiP's H and `c_ops`."""
    if is_from_qutip(lindbladian):
        model = qutip_model(lindbladian, c_ops, np.zeros(1) if times is None else times, None)
        # The space alone does not know which of QuTiP's subsystems have a vacuum.
        if start is None and model.bosons:
            start = default_state(model.hilbert.shape, model.bosons)
        return model, start
    if c_ops is not None:
        raise TypeError("`c_ops` go with a Qobj. NetKet's LocalLiouvillian holds its own jumps.")
    return as_model(lindbladian), start


def read_model(lindbladian: LiouvillianLike | Model, times: np.ndarray | None) -> Model:
    if times is not None:
        return as_model(lindbladian, times[0]).sampled_at(times)
    model = as_model(lindbladian)
    model.require_constant()
    return model
