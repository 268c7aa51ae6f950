"""What the states and the equations of the three methods share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from netket_vmcs.ansatz.base import Arrays, Plain
from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.ansatz.parametrised import VectorAnsatz
from netket_vmcs.numerics.budget import OutOfBudget
from netket_vmcs.operators.algebra.basis import along_axes, site_rotations
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.linear_form import Factors
from netket_vmcs.operators.model import Model

from .charges import Charges
from .kinds import ByKinds, Kinds, Legs
from .tuning import TUNING

MOST_SITES = 8
"""A state gives the moments of up to this many sites at once."""


@dataclass(frozen=True, eq=False)
class SymmetricState(VectorAnsatz):
    """A state that no exchange of two sites of a kind changes.

    Attributes:
        phases: If it is given, the state is the average of the one that `values` hold over the
            phases that these charges leave free, as the steady state of a laser is.
        rotations: If they are given, each kind's (1, m) is then multiplied by one, (kinds, D, D).
    """

    name = "ensembles"
    format_version = 4
    form: ClassVar[str]

    kinds: Kinds
    phases: Charges | None = field(default=None, kw_only=True)
    rotations: np.ndarray | None = field(default=None, kw_only=True)

    @abstractmethod
    def held_moments(self, legs: Legs) -> np.ndarray:
        """Return the moments (D, D, …) of distinct sites of these kinds, as `values` hold them."""

    @abstractmethod
    def own_record(self) -> tuple[dict[str, Plain], Arrays]:
        """Return what the saved form holds of the subclass's own fields."""

    @classmethod
    @abstractmethod
    def own_fields(
        cls, settings: Mapping[str, Any], arrays: Arrays, kinds: Kinds
    ) -> tuple[Any, ...]:
        """Check and rebuild those fields."""

    @property
    def measurable_sites(self) -> int:
        return MOST_SITES

    def describe(self) -> str:
        return f"{self.form} of {' + '.join(map(str, self.kinds.counts))} sites that are alike"

    def moments(self, legs: Legs) -> np.ndarray:
        """Return the moments (D, D, …) of distinct sites of these kinds."""
        if legs not in self._known:
            moments = self.held_moments(legs)
            if self.phases is not None:
                moments = self.phases.averaged(legs, moments)
            if self.rotations is not None:
                moments = along_axes(self.rotations[list(legs)], moments)
            self._known[legs] = moments.real
        return self._known[legs]

    def broken_means(self) -> np.ndarray:
        """Return what the average over `phases` takes away from the Bloch vectors of all kinds."""
        held = [self.held_moments((kind,)).real for kind in range(len(self.kinds.counts))]
        kept = (
            [self.phases.averaged((k,), m).real for k, m in enumerate(held)]
            if self.phases
            else held
        )
        return np.concatenate([(own - mean)[1:] for own, mean in zip(held, kept, strict=True)])

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        if len(sites) > MOST_SITES:
            raise ValueError(
                f"A state of sites that are alike gives the moments of up to {MOST_SITES} of them. "
                "Ask about fewer sites."
            )
        legs, order = self.kinds.legs_of(sites)
        return self.moments(legs).transpose(np.argsort(order))

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        kinds = np.take(self.kinds.of_site, sites)
        order = kinds.argsort(axis=1, kind="stable")
        kinds, letters = (np.take_along_axis(own, order, axis=1) for own in (kinds, letters))
        values = np.empty(len(sites))
        for legs in {*map(tuple, kinds.tolist())}:
            rows = (kinds == legs).all(axis=1)
            values[rows] = self.moments(legs)[tuple(letters[rows].T)]
        return values

    def rotated(self, unitaries: np.ndarray) -> Self:
        rotations = site_rotations(unitaries[[sites[0] for sites in self.kinds.sites]])
        if self.rotations is not None:
            rotations = rotations @ self.rotations
        return replace(self, rotations=rotations)

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        (settings, arrays), (own, own_arrays) = super().to_record(), self.own_record()
        arrays |= {
            "kind_of_site": np.array(self.kinds.of_site),
            "counts": np.array(self.kinds.counts),
        }
        arrays |= {} if self.phases is None else {"shifts": self.phases.shifts}
        arrays |= {} if self.rotations is None else {"rotations": self.rotations}
        return settings | own, arrays | own_arrays

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        counts, of_site = (tuple(arrays[name].tolist()) for name in ("counts", "kind_of_site"))
        own_dims = tuple(int(dims[of_site.index(kind)]) for kind in range(len(counts)))
        kinds = Kinds(counts, own_dims, of_site)
        shared = (cls.group_in_record(settings, arrays, dims), dims, arrays["values"], kinds)
        phases = Charges(own_dims, arrays["shifts"]) if "shifts" in arrays else None
        own = cls.own_fields(settings, arrays, kinds)
        state = cls(*shared, *own, phases=phases, rotations=arrays.get("rotations"))
        state.site_means()  # This fails if the arrays do not fit each other.
        return state

    @cached_property
    def _known(self) -> dict[Legs, np.ndarray]:
        return {}


@dataclass(frozen=True, eq=False)
class GeneratorByKinds:
    """A `model` by kinds: L(t) = Σ fₖ(t) `pieces[k]`, with the fₖ from `factors`."""

    model: Model
    kinds: Kinds
    pieces: list[ByKinds]
    factors: Factors

    @cached_property
    def charges(self) -> Charges:
        """The shifts of the charge that any piece makes."""
        return Charges.of(self.kinds, self.pieces)

    def at(self, t: float) -> ByKinds:
        """Return L(t)."""
        if len(self.pieces) == 1:
            return self.pieces[0]
        total: ByKinds = {}
        for factor, piece in zip(self.factors(t).tolist(), self.pieces, strict=True):
            for legs, tensor in piece.items() if factor else ():
                total[legs] = total.get(legs, 0) + factor * tensor
        return total


class SymmetricEquations(Equations):
    """The equations of a `SymmetricState`, whose errors only a comparison of runs shows.

    Attributes:
        has_diverged: Whether they have ended their run because it has left the states.
        is_truncated: Whether they leave anything out.
    """

    has_diverged = False
    is_truncated = True

    def __init__(self, generator: GeneratorByKinds, start: SymmetricState) -> None:
        super().__init__(generator.model, start)
        self.generator = generator
        self._n_steps = 0

    @property
    def is_overdue(self) -> bool:
        """Whether a run that waits for something to decay has waited long enough."""
        # Exact steps are short, since the elements change about N times as fast as the means.
        return self._n_steps > TUNING.most_steps * (1 if self.is_truncated else 10)

    def is_plausible(self, flat: np.ndarray) -> bool:
        """Tell whether a run that has come to `flat` is worth going on with."""
        return True

    def accept(self, t: float, flat: np.ndarray) -> None:
        self._n_steps += 1
        if not self.is_plausible(flat):
            # The run then keeps the times that it has reached.
            self.has_diverged = True
            raise OutOfBudget

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        return Residuals(np.nan, float(np.linalg.norm(self.velocity(t, flat))), np.nan)
