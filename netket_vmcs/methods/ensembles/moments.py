"""The state and the equations of ansatz="cumulants" for sites that are alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from netket_vmcs.ansatz.base import Arrays, Plain
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.steppers import Accuracy, AdaptiveStepper, EighthOrder, Stepper, Stiffness

from .hierarchy import MomentTable, moment_table
from .kinds import ByKinds, Kinds, Legs
from .locking import PhaseLock
from .state import GeneratorByKinds, SymmetricEquations, SymmetricState
from .tuning import TUNING

_MOST_IMPLICIT = 300
"""Steps may be implicit for up to this many equations, with a Jacobian by finite differences."""
_RUNAWAY = 4.0
"""A run has diverged once a mean or a standard deviation is this many times its bound."""


@dataclass(frozen=True, eq=False)
class CentralMoments(SymmetricState):
    """The central moments up to an `order`, each times its scale.

    The first central moments vanish, so `values` hold the means in their place. Any further
    `values` are the real and imaginary parts of responses: moments about the same means, of other
    operators.
    """

    record_name = "ensemble moments"
    form = "central moments"

    order: int
    sectors: Sequence[tuple[int, ...]] = ()

    @classmethod
    def of_products(cls, task: Task, kinds: Kinds, order: int, start: Products) -> Self:
        """Represent a mixture of products that are alike within each kind."""
        table = moment_table(kinds.counts, kinds.dims, order)
        vectors = np.array([np.concatenate(kinds.vectors_of(own)) for own in start.vectors])
        means = start.weights @ vectors
        values = table.scales * table.of_products(start.weights, vectors - means)
        values[1 : 1 + len(means)] = means
        return cls(task.group, task.dims, values, kinds, order)

    def with_order(self, order: int) -> Self:
        """Drop the moments above an `order`, or add zeros up to it."""
        table = moment_table(self.kinds.counts, self.kinds.dims, order)
        return replace(self, order=order, values=table.taken_from(self.table, self.values))

    @property
    def table(self) -> MomentTable:
        """The multi-indices of the moments."""
        return moment_table(self.kinds.counts, self.kinds.dims, self.order)

    @cached_property
    def unpacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The means, and the unscaled columns (S, C) of the state and of any responses."""
        return unpack(self.table, self.values)

    def held_moments(self, legs: Legs) -> np.ndarray:
        means, columns = self.unpacked
        return self.table.tensor(legs, means, columns[:, 0])

    def beyond_all_orders(self) -> float:
        """Estimate what no order shows of a steady state that breaks a symmetry of its `phases`.

        Such a state lies in a well at some distance r from the symmetric point. If its width is σ,
        it reaches that point with a probability of about exp(−r²/8σ²), as in a quartic potential.
        """
        away, columns = self.broken_means(), self.unpacked[1]
        counts = self.kinds.counts_by_letter
        if np.abs(away).max() < TUNING.noise:
            return 0.0
        along = counts * away / (counts @ away**2)
        twice = self.table.times(along, self.table.times(along, columns))
        variance = max(twice[0, 0], 0) + along**2 @ (1 / counts)
        return float(
            np.abs(away).max() ** 2 * min(variance, 1) ** 0.5 * np.exp(-1 / (8 * variance))
        )

    def mapped(self, maps: Sequence[ByKinds]) -> np.ndarray:
        """Apply `maps` in turn to the state, and return the complex, scaled moments (S,)."""
        means, columns = self.unpacked
        moments = columns[:, :1] + 0j
        for own in maps:
            moments = self.table.applied(own, means, moments, keeps_trace=False)[0]
        return self.table.scales * moments[:, 0]

    def with_responses(self, responses: np.ndarray, sectors: Sequence[tuple[int, ...]]) -> Self:
        """Append `responses` (R, S) from `mapped`, which operators of these `sectors` measure."""
        parts = np.stack([responses.real, responses.imag], axis=1)
        return replace(self, values=np.append(self.values, parts), sectors=sectors)

    def response_moments(self, response: int, legs: Legs) -> np.ndarray:
        """Return what `held_moments` does, for one of the responses."""
        means, columns = self.unpacked
        moments = columns[:, 1 + 2 * response] + 1j * columns[:, 2 + 2 * response]
        return self.table.tensor(legs, means, moments)

    def own_record(self) -> tuple[dict[str, Plain], Arrays]:
        return {"moments_order": self.order}, {}

    @classmethod
    def own_fields(cls, settings: Mapping[str, Any], arrays: Arrays, kinds: Kinds) -> tuple[int]:
        return (int(settings["moments_order"]),)


def unpack(table: MomentTable, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `CentralMoments.unpacked` of some `values`."""
    first = slice(1, table.means[-1].stop)
    columns = (values.reshape(-1, len(table)) / table.scales).T
    columns[first, 0] = 0
    return values[first], columns


class MomentEquations(SymmetricEquations):
    """The equations of `hierarchy`, about the state's own moving means.

    A state that is averaged over phases has those held in place.
    """

    def __init__(self, generator: GeneratorByKinds, start: CentralMoments) -> None:
        super().__init__(generator, start)
        self._lock = None
        is_broken = np.abs(start.broken_means()).max() > TUNING.noise
        if start.phases is not None and is_broken:
            sectors = np.reshape(start.sectors, (-1, sum(start.kinds.dims)))
            rate = generator.model.fastest_rate / 2
            self._lock = PhaseLock(start.kinds, start.phases, rate, sectors)
        self._table = table = start.table
        self._first = slice(1, table.means[-1].stop)
        self._second = np.flatnonzero(table.degrees == 2)
        self._bound = _RUNAWAY * max(start.kinds.dims) ** 0.5

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        table, terms = self._table, self.generator.at(t)
        means, columns = unpack(table, flat)
        rates, n_entries = table.applied(terms, means, columns)
        if self._lock is not None:
            rates += self._lock.rates(table, means, rates[self._first, 0], columns)
        of_means = rates[self._first, 0].copy()
        rates = (rates + table.recentring(of_means, columns)).T * table.scales
        rates[0, self._first] = of_means
        self.evaluations += 1
        self.work += TUNING.work_per_call * (2 + len(terms)) + TUNING.work_per_entry * n_entries
        return rates.ravel()

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Measure each moment against the state's width to the power of its order."""
        width = np.abs(flat[self._second]).max(initial=1) ** 0.5
        units = width**self._table.degrees
        units[self._first] = 1
        return float(np.abs(error.reshape(-1, len(units)) / units).max())

    def is_plausible(self, flat: np.ndarray) -> bool:
        variances = flat[self._second] / self._table.scales[self._second]
        sizes = np.append(np.abs(flat[self._first]), np.abs(variances) ** 0.5)
        return bool(sizes.max() < self._bound)

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        stiffness = (
            Stiffness(self.model.fastest_rate, None) if len(flat) <= _MOST_IMPLICIT else None
        )
        return AdaptiveStepper(self, t, flat, dt, accuracy, EighthOrder, stiffness)
