"""A Liouvillian, constant or driven, translated and ready to be evaluated at any time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import netket as nk
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .basis import along_each_axis, quarter_turn
from .bosons import find_bosons
from .checks import boson_sites, positive_number, require_same_space, site_dimensions
from .drives import peak_times, sample_spacing
from .groups import broken_term, require_invariant
from .liouvillian import (
    Terms,
    combine,
    coordination,
    coupling_strengths,
    lindblad_terms,
    site_rates,
    slowest_damping,
)
from .mean_field import Order, find_order
from .reading import read_operator
from .strings import Sites
from .symmetry import Group
from .types import Coefficient, Generator, Hilbert, LiouvillianLike, Times

_SAMPLES, _LONGEST_RELAXATION = 64, 300
_FEW_NEIGHBOURS = 6
"""The cases of `power_law` in `comparisons/accuracy/calibration.py` measure how well it serves."""


@dataclass
class Model:
    """L(t) = constant + Σ coefficient(t) × piece, or any function of time.

    Attributes:
        pieces: The terms of the constant part, then of each driven part. For a function of
            time, its terms at the times that were looked at in advance.
        coefficients: A real function of time for each driven part.
        function: The terms at a given time, if the model is a function of time.
        max_step: The longest step that resolves it.
        bosons: The sites whose highest level is a cut-off.
    """

    hilbert: Hilbert
    pieces: list[Terms]
    coefficients: list[Callable[[float], float]] = field(default_factory=list)
    function: Callable[[float], Terms] | None = None
    max_step: float = np.inf
    bosons: Sites = ()
    _landmarks: dict[tuple[float, float], np.ndarray] = field(
        default_factory=dict, init=False, repr=False
    )
    _kept_by: set[bytes] = field(default_factory=set, init=False, repr=False)

    @property
    def is_constant(self) -> bool:
        return self.function is None and not self.coefficients

    @cached_property
    def has_equal_sites(self) -> bool:
        return len(set(self.hilbert.shape)) == 1

    @cached_property
    def supports(self) -> set[Sites]:
        return {sites for piece in self.pieces for sites in piece}

    @cached_property
    def rates(self) -> np.ndarray:
        """The `site_rates` of each piece, (pieces, 3, N)."""
        return np.array([site_rates(piece, self.hilbert.size) for piece in self.pieces])

    @cached_property
    def pace(self) -> float:
        """The fastest rate."""
        return float(self.rates.sum(axis=1).max()) or 1.0

    @property
    def dissipation(self) -> np.ndarray:
        """The rate at which each site decays. A drive can be off, so it does not count."""
        return self.rates[:, 2].min(axis=0) if self.function else self.rates[0, 2]

    @cached_property
    def damping(self) -> np.ndarray:
        """The rate at which each site alone forgets everything. Dephasing leaves it at 0."""
        pieces = self.pieces if self.function else self.pieces[:1]
        return np.min([slowest_damping(piece, self.hilbert.size) for piece in pieces], axis=0)

    @property
    def settling_time(self) -> float:
        """About one dissipation time, unless that is very many of the fastest time scales."""
        return min(0.75 / (self.dissipation.mean() or 1e-300), 50 / self.pace)

    @property
    def is_well_damped(self) -> bool:
        """Whether each site alone forgets its state within a few `settling_time`s."""
        return bool(self.damping.min() * self.settling_time > 0.1)

    @property
    def is_weakly_damped(self) -> bool:
        """Whether each site alone forgets its state, but only after very long."""
        return bool(self.damping.min() > 1e-9 * self.pace and not self.is_well_damped)

    @property
    def is_closed(self) -> bool:
        return bool(self.rates[:, 2].max() <= 1e-15 * self.pace)

    @cached_property
    def couplings(self) -> sparse.csr_array:
        return coupling_strengths(self.pieces, self.hilbert.size)

    @cached_property
    def crowding(self) -> float:
        """How much more an ansatz errs because the small errors of many neighbours share a sign."""
        return max(coordination(self.couplings) / _FEW_NEIGHBOURS, 1)

    @cached_property
    def distances(self) -> np.ndarray:
        """Between the sites, along the couplings: (N, N)."""
        return coupling_distances(self.couplings)

    @cached_property
    def is_collective(self) -> bool:
        """Whether many sites all interact alike, in pairs."""
        n = self.hilbert.size
        if self.function or n < 6 or max(map(len, self.supports), default=0) != 2:
            return False
        swap, turn = np.array([1, 0, *range(2, n)]), np.roll(np.arange(n), 1)
        return not any(broken_term(piece, g) for piece in self.pieces for g in (swap, turn))

    @cached_property
    def has_quarter_turn(self) -> bool:
        """Whether turning all sites by π/2 about z keeps the model."""
        if self.function or not self.has_equal_sites:
            return False
        turn = quarter_turn(self.hilbert.shape[0])
        return all(
            np.abs(along_each_axis(turn, tensor) - tensor).max() <= 1e-14 * np.abs(tensor).max()
            for piece in self.pieces
            for tensor in piece.values()
        )

    @cached_property
    def order(self) -> Order | None:
        """What the mean field tells, if that is quickly found: for constant, damped pair terms."""
        damping = float(self.damping.min())
        is_simple = self.is_constant and max(map(len, self.supports), default=0) == 2
        if not (is_simple and self.has_equal_sites) or self.pace > _LONGEST_RELAXATION * damping:
            return None
        return find_order(self.pieces[0], self.couplings, damping)

    def sampled_at(self, times: Times) -> "Model":
        """The model, having looked at a function of time at some of `times` as well."""
        if self.function is None:
            return self
        chosen = np.unique(
            np.quantile(np.array(times, float), np.linspace(0, 1, _SAMPLES), method="nearest")
        )
        return replace(self, pieces=[*self.pieces[:1], *map(self.function, chosen)])

    def also_at(self, t: float) -> "Model":
        return replace(self, pieces=[*self.pieces, self.terms(t)])

    def with_max_step(self, max_step: float | None) -> "Model":
        """`max_step` is a user's argument."""
        if max_step is None or max_step == np.inf:
            return self
        return replace(self, max_step=min(self.max_step, positive_number(max_step, "max_step")))

    def landmarks(self, start: float, end: float) -> np.ndarray:
        """The times of the coefficients' peaks and dips, as far as a scan finds them."""
        if (start, end) not in self._landmarks:
            self._landmarks.clear()
            self._landmarks[start, end] = peak_times(self.coefficients, start, end)
        return self._landmarks[start, end]

    def factors(self, t: float) -> np.ndarray:
        """What multiplies each piece at time `t`."""
        return np.array([1.0, *(coefficient(t) for coefficient in self.coefficients)])

    def terms(self, t: float) -> Terms:
        if self.function is not None:
            return self.function(t)
        return _weighted(self.factors(t), self.pieces)

    def require_invariant(self, group: Group) -> None:
        if group.generators.tobytes() not in self._kept_by:
            group.require_keeps(self.hilbert.shape)
            for piece in self.pieces:
                require_invariant(piece, group.generators)
            self._kept_by.add(group.generators.tobytes())

    def require_constant(self) -> None:
        if not self.is_constant:
            raise TypeError(
                "A steady state needs a constant Liouvillian, and this one depends on time. "
                "Pass a single LocalLiouvillian, give vmcs.steadystate the drive's `period`, or "
                "follow the dynamics from an `initial_state`."
            )

    def require_damped(self, what: str) -> None:
        self.require_constant()
        if self.is_closed:
            raise ValueError(
                f"The Liouvillian has no dissipation, so nothing relaxes and {what} is not "
                "defined. Add jump operators, or use vmcs.correlation with an `initial_state`."
            )

    def require_period(self, period: float) -> None:
        for t in period * np.array([0.5, *(np.arange(1, 12) * 0.618034 % 1)]):
            now, later = self.terms(t), self.terms(t + period)
            change = combine([*now.items(), *((sites, -m) for sites, m in later.items())])
            if max((np.abs(m).max() for m in change.values()), default=0) > 1e-6 * self.pace:
                raise ValueError(
                    f"The Liouvillian at t = {t:.4g} differs from that a `period` later. Give the "
                    "drive's own period in full, and call a sampled pulse with `t % period`."
                )

    def averaged(self, period: float) -> "Model":
        times = period * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        factors, pieces = np.mean([*map(self.factors, times)], axis=0), self.pieces
        if self.function is not None:
            factors, pieces = np.full(_SAMPLES, 1 / _SAMPLES), [*map(self.function, times)]
        return Model(self.hilbert, [_weighted(factors, pieces)])


def _weighted(factors: np.ndarray, pieces: Sequence[Terms]) -> Terms:
    pairs = zip(factors, pieces, strict=True)
    return combine((sites, factor * m) for factor, piece in pairs for sites, m in piece.items())


def coupling_distances(couplings: sparse.csr_array) -> np.ndarray:
    """Distances (N, N) along the couplings. The strongest has length 1, weaker ones more."""
    lengths = 1 + np.log(couplings.data.max(initial=0) / couplings.data) / 4
    # Unlike an array, a matrix takes the 32-bit indices that SciPy 1.13 needs here.
    return dijkstra(
        sparse.csr_matrix((lengths, couplings.indices, couplings.indptr), couplings.shape)
    )


def as_model(lindbladian: LiouvillianLike | Model, t0: float = 0.0) -> Model:
    """Translate any accepted form of Liouvillian. A function of time is first looked at at `t0`."""
    if isinstance(lindbladian, Model):
        return lindbladian
    if isinstance(lindbladian, Generator):
        hilbert = physical_space(lindbladian)
        return Model(hilbert, [_translate(lindbladian, hilbert)], bosons=_bosons([lindbladian]))
    if isinstance(lindbladian, list | tuple) and lindbladian:
        return _from_list(lindbladian)
    if callable(lindbladian) and not isinstance(lindbladian, nk.operator.AbstractOperator):
        hilbert = physical_space(first := _call(lindbladian, t0))

        def function(t: float) -> Terms:
            return _translate(_call(lindbladian, t), hilbert)

        return Model(hilbert, [function(t0)], function=function, bosons=_bosons([first]))
    raise TypeError(
        "Expected a LocalLiouvillian or Lindbladian, a list of operators with coefficient "
        f"functions or a function of time, got a {type(lindbladian).__name__}. For a closed "
        "system, pass LocalLiouvillian(H, [])."
    )


def physical_space(operator: object) -> Hilbert:
    if not isinstance(operator, nk.operator.AbstractOperator | Generator):
        raise TypeError(f"Expected a NetKet operator, got a {type(operator).__name__}.")
    hilbert = getattr(operator.hilbert, "physical", operator.hilbert)
    site_dimensions(hilbert)
    return hilbert


def list_entries(
    entries: Sequence[object],
) -> list[tuple[nk.operator.AbstractOperator, Coefficient | None]]:
    """The list form of a Liouvillian, as (operator, coefficient or None) pairs."""
    pairs = [tuple(e) if isinstance(e, list | tuple) else (e, None) for e in entries]
    if any(len(pair) != 2 or not (pair[1] is None or callable(pair[1])) for pair in pairs):
        raise TypeError(
            "Each entry of a time-dependent Liouvillian must be an operator, or a pair "
            "(operator, function of t)."
        )
    return [(operator, coefficient) for operator, coefficient in pairs]


def _call(function: Callable[[float], object], t: float) -> Generator:
    value = function(float(t))
    if not isinstance(value, Generator):
        raise TypeError(
            f"At t = {t:g} the function returned a {type(value).__name__}. "
            "It must return a nk.operator.LocalLiouvillian or a vmcs.Lindbladian."
        )
    return value


def _translate(operator: nk.operator.AbstractOperator, hilbert: Hilbert) -> Terms:
    """The terms of a `Generator`, or of −i[H, ρ] for any other operator."""
    if not isinstance(operator, Generator):
        return lindblad_terms(read_operator(operator, hilbert, "Hamiltonian"))
    require_same_space(operator.hilbert.physical, hilbert, "Liouvillian")
    jumps = [read_operator(jump, hilbert, "jump operator") for jump in operator.jump_operators]
    hamiltonian = 0 if operator.hamiltonian is None else operator.hamiltonian
    rates = getattr(operator, "rates", None)
    return lindblad_terms(read_operator(hamiltonian, hilbert, "Hamiltonian"), jumps, rates)


def _bosons(entries: Sequence[nk.operator.AbstractOperator | Generator]) -> Sites:
    """A `Fock` site may as well stand for the levels of an atom."""
    if not (candidates := boson_sites(hilbert := physical_space(entries[0]))):
        return ()
    parts = (
        [e.hamiltonian, *e.jump_operators] if isinstance(e, Generator) else [e] for e in entries
    )
    operators = (read_operator(o, hilbert) for part in parts for o in part if o is not None)
    return tuple(site for site in find_bosons(operators, hilbert.shape) if site in candidates)


def _from_list(entries: Sequence[object]) -> Model:
    pairs = list_entries(entries)
    hilbert = physical_space(pairs[0][0])
    constant = (_translate(operator, hilbert) for operator, f in pairs if f is None)
    model = Model(hilbert, [combine(term for terms in constant for term in terms.items())])
    model.bosons = _bosons([operator for operator, _ in pairs])
    for operator, coefficient in pairs:
        if coefficient is not None:
            model.pieces.append(_translate(operator, hilbert))
            model.coefficients.append(_real_valued(coefficient))
            model.max_step = min(model.max_step, sample_spacing(coefficient))
    return model


def _real_valued(coefficient: Coefficient) -> Callable[[float], float]:
    def checked(t: float) -> float:
        value = complex(coefficient(float(t)))
        if abs(value.imag) > 1e-12 * max(abs(value), 1):
            raise ValueError(
                f"A coefficient is {value} at t = {t:g}, which makes the Hamiltonian not "
                "Hermitian. Write a complex drive as two Hermitian operators with real functions."
            )
        return value.real

    return checked
