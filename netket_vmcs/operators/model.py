"""A Liouvillian, constant or driven, translated and ready to be evaluated at any time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .absorbing import find_absorbing_states
from .algebra.strings import Sites
from .algebra.terms import Terms, coupling_strengths, scaled, site_rates, slowest_damping, summed
from .checks import positive_number
from .drives import find_peak_times
from .mean_field import Order, find_order
from .representatives import Representatives
from .symmetry.group import Group
from .symmetry.permutations import broken_term, require_invariant
from .types import Hilbert, Times

_SAMPLES = 64
"""A function of time, or one period of a drive, is sampled at this many times."""
_LONGEST_RELAXATION = 300
"""The mean field is solved only if the fastest rate is at most this times the slowest damping."""
_SHORTEST_STEP = 64
"""An integrator gives up only when its step spans fewer floating-point numbers than this."""
_UNRESOLVED = 1e-6
"""A drive is singular if it changes the state by this much between two floating-point times."""
_BESIDE = 1e-5
"""Steps end just before and after each jump, at this share of the time to the neighbouring jump."""


@dataclass
class Model:
    """A Liouvillian L(t) = L₀ + Σₖ fₖ(t) Lₖ, or any function of time, as real local terms.

    Attributes:
        pieces: The terms of the constant part, then of each driven part. For a function of
            time, its terms at the times that were sampled in advance.
        coefficients: A real function of time for each driven part.
        function: The terms at a given time, if the model is a function of time.
        max_step: The longest time step that resolves the drive.
        bosons: The sites whose highest level is a cut-off.
        jump_times: The times at which a coefficient is known to jump. No step spans one.
        clock: Gives the user's time for a time of the model. They differ if there are pulses.
    """

    hilbert: Hilbert
    pieces: list[Terms]
    coefficients: list[Callable[[float], float]] = field(default_factory=list)
    function: Callable[[float], Terms] | None = None
    max_step: float = np.inf
    bosons: Sites = ()
    jump_times: Sequence[float] = ()
    clock: Callable[[float], float] = float
    _peak_times: dict[tuple[float, float, bytes], np.ndarray] = field(
        default_factory=dict, init=False, repr=False
    )
    _kept_by: set[bytes] = field(default_factory=set, init=False, repr=False)

    @property
    def is_constant(self) -> bool:
        """Whether the Liouvillian is independent of time."""
        return self.function is None and not self.coefficients

    @cached_property
    def has_equal_sites(self) -> bool:
        """Whether all sites have the same dimension."""
        return len(set(self.hilbert.shape)) == 1

    @cached_property
    def supports(self) -> set[Sites]:
        """The sets of sites on which some term acts."""
        return {sites for piece in self.pieces for sites in piece}

    @cached_property
    def rates(self) -> np.ndarray:
        """The `site_rates` of each piece, (pieces, 3, N)."""
        pieces = self.pieces
        if isinstance(self.hilbert, Representatives):
            # A term between two kinds is as fast as the geometric mean of its effects on both.
            shares = self.hilbert.shares
            pieces = [
                {on: shares[list(on)].prod() ** (1 - 1 / len(on)) * t for on, t in piece.items()}
                for piece in pieces
            ]
        return np.array([site_rates(piece, self.hilbert.size) for piece in pieces])

    @cached_property
    def piece_rates(self) -> np.ndarray:
        """The largest sum of a site's three `rates` in each piece, (pieces,)."""
        return self.rates.sum(axis=1).max(axis=1)

    @cached_property
    def fastest_rate(self) -> float:
        """The largest of the `piece_rates`, or 1 if all vanish."""
        return float(self.piece_rates.max()) or 1.0

    @property
    def dissipation(self) -> np.ndarray:
        """The decay rate of each site, (N,), without the drives, since they can be off."""
        return self.rates[:, 2].min(axis=0) if self.function else self.rates[0, 2]

    @cached_property
    def damping(self) -> np.ndarray:
        """The slowest relaxation rate of each site alone, (N,). It is 0 for pure dephasing.

        A field can turn dephasing into relaxation. This effect counts only in a constant model,
        since a drive could cancel the field.
        """
        return self.least_damping(with_fields=self.is_constant)

    def least_damping(self, with_fields: bool) -> np.ndarray:
        """Return each site's `slowest_damping` (N,) without drives, or the least in any sample."""
        if isinstance(self.hilbert, Representatives):
            return np.zeros(self.hilbert.size)  # Many sites together can remember for far longer.
        pieces = self.pieces if self.function else self.pieces[:1]
        return np.min([slowest_damping(p, self.hilbert.size, with_fields) for p in pieces], axis=0)

    @property
    def settling_time(self) -> float:
        """The time scale of relaxation, min(0.75 / mean dissipation, 50 / fastest rate)."""
        return min(0.75 / (self.dissipation.mean() or 1e-300), 50 / self.fastest_rate)

    @property
    def is_well_damped(self) -> bool:
        """Whether each site alone relaxes within ten `settling_time`s."""
        return bool(self.damping.min() * self.settling_time > 0.1)

    @property
    def is_weakly_damped(self) -> bool:
        """Whether each site alone relaxes, but some too slowly for `is_well_damped`."""
        return bool(self.damping.min() > 1e-9 * self.fastest_rate and not self.is_well_damped)

    @property
    def is_closed(self) -> bool:
        """Whether the model has no dissipation."""
        return bool(self.rates[:, 2].max() <= 1e-15 * self.fastest_rate)

    @cached_property
    def couplings(self) -> sparse.csr_array:
        """The coupling strength Jᵢⱼ of each pair of sites, (N, N)."""
        return coupling_strengths(self.pieces, self.hilbert.size)

    @cached_property
    def coupling_scale(self) -> float:
        """The largest √(Σⱼ Jᵢⱼ²) of any site i."""
        return float(np.sqrt((self.couplings**2).sum(axis=1).max()))

    @cached_property
    def distances(self) -> np.ndarray:
        """The distances between the sites along the couplings, (N, N)."""
        return coupling_distances(self.couplings)

    @cached_property
    def is_collective(self) -> bool:
        """Whether six or more sites interact in pairs, and every permutation is a symmetry."""
        n = self.hilbert.size
        if self.function or n < 6 or max(map(len, self.supports), default=0) != 2:
            return False
        swap, shift = np.array([1, 0, *range(2, n)]), np.roll(np.arange(n), 1)
        return not any(broken_term(piece, g) for piece in self.pieces for g in (swap, shift))

    @cached_property
    def order(self) -> Order | None:
        """The mean-field order, or None. It is sought only for constant, damped pair terms."""
        damping = float(self.damping.min())
        is_simple = self.is_constant and max(map(len, self.supports), default=0) == 2
        is_slow = self.fastest_rate > _LONGEST_RELAXATION * damping
        if is_slow or not (is_simple and self.has_equal_sites):
            return None
        return find_order(self.pieces[0], self.couplings, damping)

    @cached_property
    def absorbing_states(self) -> list[np.ndarray]:
        """The Bloch vectors (N, A) of uniform product states that the model does not leave."""
        return find_absorbing_states(self.pieces[0], self.hilbert.shape)

    def sampled_at(self, times: Times) -> "Model":
        """Return the model with a function of time sampled at some of `times` as well."""
        if self.function is None:
            return self
        quantiles = np.linspace(0, 1, _SAMPLES)
        chosen = np.unique(np.quantile(np.array(times, float), quantiles, method="nearest"))
        return replace(self, pieces=[*self.pieces[:1], *map(self.function, chosen)])

    def also_at(self, *times: float) -> "Model":
        """Return the model with its terms at each of `times` as one more piece."""
        return replace(self, pieces=[*self.pieces, *map(self.terms, times)])

    def also_between(self, start: float, end: float) -> "Model":
        """Return the model with a function of time also sampled at times that form no even grid."""
        if self.function is None or end <= start:
            return self
        return self.also_at(*(start + (end - start) * _generic_fractions(_SAMPLES // 4)))

    def with_max_step(self, max_step: float | None) -> "Model":
        """Return the model with its step also limited by the user's `max_step`."""
        if max_step is None or max_step == np.inf:
            return self
        return replace(self, max_step=min(self.max_step, positive_number(max_step, "max_step")))

    def longest_steps(self, times: np.ndarray) -> np.ndarray:
        """Return the `max_step` that holds at each of `times`."""
        return np.full(len(times), self.max_step)

    def peak_times(self, start: float, end: float, also: Times = ()) -> np.ndarray:
        """Return the times that no step may skip: peaks, dips and both sides of each jump.

        Args:
            also: Further times at which the search for peaks evaluates the coefficients.
        """
        if (scan := (start, end, np.asarray(also).tobytes())) not in self._peak_times:
            jumps = self.jumps_between(start, end)
            margins = _BESIDE * np.diff([start, *jumps, end])
            beside = np.append(jumps - margins[:-1], jumps + margins[1:])
            beside = beside[(start < beside) & (beside < end)]
            self._peak_times.clear()
            self._peak_times[scan] = np.union1d(self._find_peaks(start, end, also), beside)
        return self._peak_times[scan]

    def jumps_between(self, start: float, end: float) -> np.ndarray:
        """Return the increasing `jump_times` from `start` to `end`, both included."""
        return np.unique([t for t in self.jump_times if start <= t <= end])

    def _find_peaks(self, start: float, end: float, also: Times) -> np.ndarray:
        return find_peak_times(self.coefficients, start, end, also)

    def factors(self, t: float) -> np.ndarray:
        """Return the factors (1, f₁(t), f₂(t), …) of the pieces."""
        return np.array([1.0, *[coefficient(t) for coefficient in self.coefficients]])

    def terms(self, t: float) -> Terms:
        """Return the local terms of L(t)."""
        if self.function is not None:
            return self.function(t)
        return summed(scaled(*pair) for pair in zip(self.pieces, self.factors(t), strict=True))

    def fails_at(self, t: float) -> bool:
        """Tell whether a coefficient is to blame if no time step can go on from `t`.

        A coefficient is to blame if it is not finite, or too large for any step, at one of the next
        `_SHORTEST_STEP` floating-point times. An integrator gives up that close to a singularity.
        """
        spacing = np.spacing(abs(t))
        sizes = np.abs([self.factors(t + count * spacing)[1:] for count in range(_SHORTEST_STEP)])
        rates = self.piece_rates[1 : 1 + len(self.coefficients)]
        return not (np.isfinite(sizes).all() and (sizes @ rates).max() * spacing < _UNRESOLVED)

    def require_invariant(self, group: Group) -> None:
        """Raise an error unless `group` leaves every piece invariant."""
        if group.generators.tobytes() not in self._kept_by:
            group.require_keeps(self.hilbert.shape)
            for piece in self.pieces:
                require_invariant(piece, group.generators)
            self._kept_by.add(group.generators.tobytes())

    def require_constant(self) -> None:
        """Raise a TypeError if the Liouvillian depends on time."""
        if not self.is_constant:
            raise TypeError(
                "A steady state needs a constant Liouvillian, and this one depends on time. "
                "Pass a single LocalLiouvillian, give vmcs.steadystate the drive's `period`, or "
                "follow the dynamics from an `initial_state`."
            )

    def require_damped(self, what: str) -> None:
        """Raise an error unless the model is constant and dissipative, as `what` requires."""
        self.require_constant()
        if self.is_closed:
            raise ValueError(
                f"The Liouvillian has no dissipation, so nothing relaxes and {what} is not "
                "defined. Add jump operators, or use vmcs.correlation with an `initial_state`."
            )

    def require_period(self, period: float) -> None:
        """Raise a ValueError unless L(t + period) = L(t) at test times and at the drive's peaks."""
        peaks = [self.peak_times(shift, shift + period) - shift for shift in (period, 0)]
        # A peak may lie on a jump, where rounding decides the value.
        beside = np.concatenate([times[:_SAMPLES] for times in peaks]) + 1e-7 * period
        for t in [*period * _generic_fractions(12), *beside]:
            change = summed([self.terms(t), scaled(self.terms(t + period), -1)])
            if any(np.abs(tensor).max() > 1e-6 * self.fastest_rate for tensor in change.values()):
                raise ValueError(
                    f"The Liouvillian at t = {t:.4g} differs from that a `period` later. Give the "
                    "drive's own period in full, and call a sampled pulse with `t % period`."
                )

    def averaged(self, period: float) -> "Model":
        """Return the constant model that is the average of L(t) over one `period`."""
        times = period * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        if self.function is not None:
            terms = summed(scaled(self.function(t), 1 / _SAMPLES) for t in times)
        else:
            terms = summed(map(scaled, self.pieces, np.mean([*map(self.factors, times)], axis=0)))
        return Model(self.hilbert, [terms], bosons=self.bosons)


def _generic_fractions(count: int) -> np.ndarray:
    """Return multiples of the golden ratio modulo 1, which spread evenly and never repeat."""
    return np.arange(1, count + 1) * 0.618034 % 1


def bond_graph(couplings: sparse.csr_array, weights: np.ndarray) -> sparse.csr_matrix:
    """Return a graph for `scipy.sparse.csgraph`, with one of `weights` on each coupled pair."""
    # Unlike an array, a matrix takes the 32-bit indices that SciPy 1.13 needs there.
    return sparse.csr_matrix((weights, couplings.indices, couplings.indptr), couplings.shape)


def coupling_distances(couplings: sparse.csr_array, source: int | None = None) -> np.ndarray:
    """Return shortest-path distances (N, N), or those from one `source`, (N,).

    A bond J has the length 1 + ln(J_max/J)/4.
    """
    lengths = 1 + np.log(couplings.data.max(initial=0) / couplings.data) / 4
    return dijkstra(bond_graph(couplings, lengths), indices=source)
