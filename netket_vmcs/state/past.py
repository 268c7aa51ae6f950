"""How a state came about, so that a later call can solve for it again as accurately as it needs.

A call cannot know what will be done with its state. It keeps the correlations and draws the
trajectories that its own observables need, and a later call may need others.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from netket_vmcs.ansatz.base import Ansatz, Arrays, nested, with_prefix
from netket_vmcs.ansatz.products import Products
from netket_vmcs.ansatz.rest import Rest
from netket_vmcs.methods.interface import CorrelatedStart
from netket_vmcs.operators.legs import Leg, legs_from_record, legs_to_record, merged
from netket_vmcs.operators.types import Hilbert

from .records import ansatz_from_record

_MOST_STAGES = 3
"""A past keeps its first state, and the latest ones that a later call may start from."""


class Stage(NamedTuple):
    """A state, as `Task.start` and `Task.origin` hold it, and the models that have acted since."""

    start: Products
    origin: CorrelatedStart | None
    legs: tuple[Leg, ...] = ()


@dataclass(frozen=True)
class Past:
    """The `stages` that have led to a state. The first begins with a user's initial state.

    Attributes:
        n_calls: The number of calls that the legs come from.
        solver: Solves a past to a tolerance within some seconds, and returns the last state with
            its error. The package `solving` lies above this one, and sets it.
    """

    stages: tuple[Stage, ...]
    n_calls: int = 0
    solver: ClassVar[Callable[["Past", float, float], tuple[Ansatz, float]]]

    @property
    def is_steady(self) -> bool:
        """Whether the state is a steady one, so that its past cannot be followed in time."""
        return any(leg.duration == np.inf for leg in self.stages[-1].legs)

    def legs_since(self, stage: int) -> list[Leg]:
        """Return the legs from the beginning of the `stage` with that index."""
        return [leg for later in self.stages[stage:] for leg in later.legs]

    def followed_by(self, leg: Leg) -> "Past":
        """Return the past of the state that one more `leg` leads to."""
        *earlier, last = self.stages
        return Past((*earlier, last._replace(legs=(*last.legs, leg))), self.n_calls + 1)

    def with_stage(self, stage: Stage) -> "Past":
        """Return the same past, which also holds the state at its end as a new `stage`."""
        return replace(self, stages=(*self.stages, stage))

    def shortened(self, duration: float) -> "Past":
        """Return the past of the state that the last leg leads to after a `duration`."""
        *earlier, last = self.stages
        legs = (*last.legs[:-1], replace(last.legs[-1], duration=duration))
        return replace(self, stages=(*earlier, last._replace(legs=legs)))

    def compacted(self) -> "Past":
        """Return the same past with as few legs and stages as are needed."""
        stages = list(self.stages)
        while len(stages) > _MOST_STAGES:
            stages[:2] = [stages[0]._replace(legs=stages[0].legs + stages[1].legs)]
        return replace(self, stages=tuple(s._replace(legs=merged(s.legs)) for s in stages))

    def as_rest(self, tol: float, max_seconds: float) -> Rest:
        """Return what gives the moments that a closed set of equations has left unknown."""
        return Rest(lambda: Past.solver(self, tol, max_seconds), tol, max_seconds)

    def to_record(self) -> tuple[dict[str, Any], Arrays]:
        """Return the settings and the arrays of the saved form, which docs/files.md describes."""
        legs, arrays = legs_to_record(self.legs_since(0))
        stages = []
        for index, (start, origin, own_legs) in enumerate(self.stages):
            settings: dict[str, Any] = {"n_legs": len(own_legs)}
            arrays |= with_prefix(f"start{index}", start._asdict())
            if origin is not None:
                state, own_arrays = origin.state.to_record()
                settings |= {"state": state, "error": origin.error, "bias": origin.bias}
                arrays |= with_prefix(f"state{index}", own_arrays)
            stages.append(settings)
        return {"legs": legs, "stages": stages, "n_calls": self.n_calls}, arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, hilbert: Hilbert) -> "Past":
        """Rebuild what `to_record` has returned."""
        legs = legs_from_record(settings["legs"], arrays, hilbert)
        stages = []
        for index, own in enumerate(settings["stages"]):
            origin = None
            if "state" in own:
                own_arrays = nested(f"state{index}", arrays)
                state = ansatz_from_record(own["state"], own_arrays, hilbert.shape)
                origin = CorrelatedStart(state, own["error"], bias=own["bias"])
            start = Products(**nested(f"start{index}", arrays))
            stages.append(Stage(start, origin, tuple(legs[: own["n_legs"]])))
            legs = legs[own["n_legs"] :]
        return cls(tuple(stages), settings["n_calls"])
