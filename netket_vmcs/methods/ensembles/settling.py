"""Let sites that are alike settle into a steady state or a cycle, and look for other branches.

Mean fields settle quickly, but the noise of N sites may go on changing a state for a time of N. A
change therefore counts as if it were to last for the longest time scale that the model could have.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, cycle
from math import ceil

import numpy as np
from scipy.stats import unitary_group

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.evolution import Evolution
from netket_vmcs.dynamics.relaxation import Relaxation, SlowestRate
from netket_vmcs.methods.interface import Task
from netket_vmcs.operators.algebra.basis import bloch_vector_of_ket, site_basis, site_rotations
from netket_vmcs.operators.algebra.terms import as_matrix, sandwich_tensor
from netket_vmcs.operators.frames import split_off_field
from netket_vmcs.operators.model import Model

from .kinds import Kinds, Legs, to_units
from .products import as_products
from .state import SymmetricEquations, SymmetricState
from .tuning import TUNING

_ROUNDING = 1e-11
_FIRST_WINDOW = 8.0
"""The first stretch of time is this many of the fastest time scales. Each further one doubles."""
_FAR_AHEAD = 30.0
_PATIENCE = 3.0
"""A state that has nearly settled is taken as it is, unless its estimate halves while the time
grows by this factor."""
_LENGTHS = (1.0, 0.01, 1.0, 0.5)
"""The purities of the random starts in turn, as lengths. A mixed one finds a saturated branch."""
_RELAXATION_TIMES = 8.0
"""No state counts as settled before so many of the sites' own times of relaxation."""


@dataclass(frozen=True, eq=False)
class TimeScales:
    """How quickly the sites of a constant `model` forget their start."""

    model: Model
    kinds: Kinds

    @cached_property
    def local_rates(self) -> list[np.ndarray]:
        """The rates at which a site of each kind relaxes by its own jumps and its field."""
        terms = self.kinds.generator(self.model.pieces[0])
        by_products = as_products(terms)
        rates = []
        for kind, dim in enumerate(self.kinds.dims):
            nothing = np.zeros((dim**2, dim**2))
            own, parts = (
                by_products.get((kind,), nothing),
                split_off_field(terms.get((kind,), nothing)),
            )
            field = sum((part for part in parts if not part.diagonal().any()), nothing)
            local = (field + _dissipator_in(own, dim))[1:, 1:]
            decay = -np.linalg.eigvals(local).real
            rates.append(decay * (decay > _ROUNDING * np.abs(terms.get((kind,), 1.0)).max()))
        return rates

    @cached_property
    def damping(self) -> float:
        """The least of those rates. If it is not 0, there is only one steady state."""
        return float(min(rates.min() for rates in self.local_rates))

    @property
    def shortest(self) -> float:
        """The least time that a state takes to settle."""
        return _RELAXATION_TIMES / (self.damping or self.model.fastest_rate)

    @cached_property
    def longest(self) -> float:
        """The longest time for which noise, or the weakest term, may go on changing the state."""
        terms = self.kinds.generator(self.model.pieces[0]).values()
        rates = [np.abs(tensor).max() for tensor in terms]
        rates += [rate for own in self.local_rates for rate in own if rate]
        return float(1 / min([*rates, self.model.fastest_rate / sum(self.kinds.counts)]))


class Settling(Relaxation):
    """Doubles the time until the state rests, in whole periods if there is a `period`.

    Args:
        longest: The time for which a change is taken to go on.
        shortest: No state counts as settled before this time.
    """

    def __init__(
        self, evolution: Evolution, tol: float, observables: Observables, slowest_rate: SlowestRate,
        *, period: float | None, longest: float, shortest: float,
    ) -> None:  # fmt: skip
        model = evolution.equations.model
        constant = model.averaged(period) if period else model
        super().__init__(evolution, tol, observables, slowest_rate, constant)
        self._period, self._longest, self._shortest = period, longest, shortest

    def run(self, n_windows: int = 60) -> None:
        evolution, equations = self.evolution, self.equations
        assert isinstance(equations, SymmetricEquations)
        window = _FIRST_WINDOW / equations.model.fastest_rate
        before, last_change = self._watched(evolution.ansatz), np.inf
        best = (np.inf, evolution.t, evolution.ansatz)
        halved = (np.inf, 0.0)  # The last estimate that has fallen by half, and its time.
        for _ in range(n_windows * self.is_dissipative):
            advance(evolution, window, self._period)
            now = self._watched(evolution.ansatz)
            change = float(np.abs(now - before).max())
            drift = max(change - TUNING.noise, 0) * max(self._longest / window, 1)
            ratio = min(change / last_change, 0.9) if change > TUNING.noise else 0
            remaining = max(change / (1 - ratio), drift)
            if last_change < np.inf and evolution.t >= self._shortest and remaining < best[0]:
                best = (remaining, evolution.t, evolution.ansatz)
                halved = best[:2] if remaining < halved[0] / 2 else halved
                self.remaining = remaining
            is_stalled = best[0] < TUNING.other_branch and evolution.t > _PATIENCE * halved[1]
            if self.converged or is_stalled or equations.is_overdue:
                break
            before, last_change, window = now, max(change, 1e-300), evolution.t
        if best[0] < TUNING.other_branch:
            evolution.t, evolution.ansatz = best[1:]
            evolution.restart()

    def failure(self) -> str:
        if not self.is_dissipative:
            return super().failure()
        return (
            "The state has not settled. It may oscillate for a time that grows with the number of "
            "sites, as a time crystal does, or be near a critical point. Look at the dynamics."
        )

    def _watched(self, state: Ansatz) -> np.ndarray:
        assert isinstance(state, SymmetricState)
        values = state.measure(self._observables) / np.maximum(self._units, 1e-300)
        return np.hstack([values, low_moments(state), np.linalg.norm(state.broken_means())])


def advance(evolution: Evolution, duration: float, period: float | None) -> None:
    """Evolve for a `duration`, or for the next odd number of periods.

    With an odd number, a subharmonic response cannot be mistaken for rest.
    """
    if period is None:
        end = evolution.t + duration
        evolution.look_ahead(_FAR_AHEAD * end)  # A long way to go lets the steps be implicit.
        evolution.advance_to(end, end)
        return
    for _ in range(ceil(duration / period - 1e-9) // 2 * 2 + 1):
        evolution.advance_to(end := evolution.next_period(period), end)


def low_moments(state: SymmetricState) -> np.ndarray:
    """Return the moments of all pairs of sites, or those of the only site."""
    kinds = state.kinds
    pairs = combinations_with_replacement(range(len(kinds.counts)), 2)
    legs: list[Legs] = [pair for pair in pairs if kinds.n_sets(pair)] or [(0,)]
    return np.concatenate([state.moments(own).ravel() for own in legs])


def other_starts(task: Task, scales: TimeScales) -> Iterator[Products]:
    """Yield random products that have what the jumps conserve in common with the start of `task`.

    The sites of a kind with jumps of their own are drawn anew if those damp them, and the sites of
    a kind without any are turned.
    """
    rng, kinds = np.random.default_rng(task.seed), scales.kinds
    for length in cycle(_LENGTHS):
        vectors = np.tensordot(*task.start, axes=1)
        for sites, dim, rates in zip(kinds.sites, kinds.dims, scales.local_rates, strict=True):
            unitary, own = unitary_group.rvs(dim, random_state=rng), slice(dim**2 - 1)
            if rates.all():
                vectors[sites, own] = length * bloch_vector_of_ket(unitary[0])
            elif not rates.any():
                vectors[sites, own] @= site_rotations(unitary[None])[0, 1:, 1:].T
        yield Products(np.ones(1), vectors[None])


def _dissipator_in(tensor: np.ndarray, dim: int) -> np.ndarray:
    """Return the Lindblad generator whose parts B_a ρ B_b, for a, b > 0, are those of `tensor`."""
    basis, change = site_basis(dim)[1:], to_units(dim)
    in_units = (change @ tensor @ np.linalg.inv(change)).reshape([dim] * 4)
    rates = np.einsum("ijkl,aki,bjl->ab", in_units, basis, basis, optimize=True) / dim**2
    partners = np.tensordot(rates, basis, 1)
    loss, one = -np.einsum("aij,ajk->ik", partners, basis) / 2, np.eye(dim)
    sandwiches = [*zip(basis, partners, strict=True), (loss, one), (one, loss)]
    return as_matrix(sandwich_tensor(sandwiches, (dim,)).real)
