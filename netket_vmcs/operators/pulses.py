"""Pulses that take no time, as stretches of a model during which the user's clock stands still.

The channel exp(L) is what the generator L/τ does in a time τ. Each pulse therefore gets a pause
of some length τ, in which it acts and the free model does not. The result is an ordinary driven
model, on a time axis that is longer than the user's by all pauses. No method knows of pulses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from .algebra.terms import Terms, scaled, site_rates
from .linear_form import Span
from .model import Model
from .types import Times

_LEAST_ANGLE = 0.1
"""A weaker pulse gets as long a pause as one of this many radians."""
_MOST_FORGOTTEN = 0.3
"""The damping that a pulsed model claims lets an error fade by at most this share in one pause."""


class Pulse(NamedTuple):
    """The channel exp(L) at the user's `time`, where L has these `terms`."""

    time: float
    terms: Terms


@dataclass(frozen=True, eq=False)
class Pauses:
    """The map between the user's clock and the time axis of a model with P pulses.

    Attributes:
        times: The user's time of each pulse, in their order, (P,).
        lengths: The length of each pause, (P,).
        period: The user's period, if the pulses repeat with one from the time 0 on.
    """

    times: np.ndarray
    lengths: np.ndarray
    period: float | None = None

    @cached_property
    def edges(self) -> np.ndarray:
        """The start and the end of each pause on the model's axis, (P, 2)."""
        return self.times[:, None] + np.column_stack([self._earlier[:-1], self._earlier[1:]])

    def after(self, times: np.ndarray) -> np.ndarray:
        """Return the model's times for the user's `times`, after any pulses at those."""
        return times + self._earlier[self.times.searchsorted(times, "right")]

    def outputs(self, times: np.ndarray) -> np.ndarray:
        """Return those times, and before them the start if a pulse comes right at that."""
        return np.union1d(times[0], self.after(times))

    def locate(self, own_time: float) -> tuple[float, int]:
        """Return the user's time at the model's `own_time`, and the pulse that acts then, or −1."""
        whole = 0.0
        if self.period:
            count, own_time = divmod(own_time, self.period + self._earlier[-1])
            whole = count * self.period
        index = int(self._starts.searchsorted(own_time, "right")) - 1
        if index >= 0 and own_time <= self.edges[index, 1]:
            return whole + self.times[index], index
        return whole + own_time - self._earlier[index + 1], -1

    def n_done(self, own_times: float | np.ndarray) -> np.ndarray:
        """Return how many pulses of the first period are at least half done at `own_times`."""
        return np.asarray(self._middles.searchsorted(own_times))

    def repeated(self, own_times: np.ndarray, start: float, end: float) -> np.ndarray:
        """Repeat `own_times` of the first period in all that reach from `start` to `end`."""
        if not self.period:
            return own_times
        length = self.period + self._earlier[-1]
        return np.add.outer(length * np.arange(start // length, end // length + 1), own_times)

    @cached_property
    def _earlier(self) -> np.ndarray:
        return np.append(0, self.lengths.cumsum())

    @cached_property
    def _middles(self) -> np.ndarray:
        return self.edges.mean(axis=1)

    @cached_property
    def _starts(self) -> np.ndarray:
        return self.edges[:, 0].copy()


@dataclass
class PulsedModel(Model):
    """A `free` model that pauses for its pulses.

    Its pieces are an empty constant one, those of `free`, and a basis of the pulses' generators.

    Attributes:
        amounts: The factors of that basis during each pause, (P, B).
    """

    free: Model = field(kw_only=True)
    pulses: Sequence[Pulse] = field(kw_only=True)
    pauses: Pauses = field(kw_only=True)
    amounts: np.ndarray = field(kw_only=True)

    def factors(self, t: float) -> np.ndarray:
        if self.function is not None:
            return np.ones(1)
        time, pulse = self.pauses.locate(t)
        factors = np.eye(1, len(self.pieces))[0]
        if pulse < 0:
            factors[1 : 1 + len(self.free.pieces)] = self.free.factors(time)
        else:
            factors[1 + len(self.free.pieces) :] = self.amounts[pulse]
        return factors

    def with_coefficients(self) -> Self:
        """Fill in the `coefficients` from `factors`, and return this model."""
        self.coefficients = [partial(_factor, self, k) for k in range(1, len(self.pieces))]
        return self

    def jumps_between(self, start: float, end: float) -> np.ndarray:
        jumps = np.unique(self.pauses.repeated(self.pauses.edges.ravel(), start, end))
        return jumps[(start <= jumps) & (jumps <= end)]

    def _find_peaks(self, start: float, end: float, also: Times) -> np.ndarray:
        pauses = self.pauses
        if self.free.is_constant:
            return np.zeros(0)
        span = (0.0, pauses.period) if pauses.period else (self.clock(start), self.clock(end))
        scanned = [] if pauses.period else [*map(self.clock, np.asarray(also))]
        peaks = pauses.repeated(pauses.after(self.free.peak_times(*span, scanned)), start, end)
        return peaks[(start < peaks) & (peaks < end)]

    @property
    def dissipation(self) -> np.ndarray:
        return self._damped_share * self.free.dissipation

    def least_damping(self, with_fields: bool) -> np.ndarray:
        damping = self._damped_share * self.free.least_damping(with_fields=False)
        return np.minimum(damping, _MOST_FORGOTTEN / self._bursts[1].max())

    @cached_property
    def _bursts(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times of the pulses, and the summed lengths of the pauses at each."""
        times, index = np.unique(self.pauses.times, return_inverse=True)
        return times, np.bincount(index, self.pauses.lengths)

    @cached_property
    def _damped_share(self) -> float:
        """The least share of the time from one burst of pulses to the next in which none acts."""
        times, lengths = self._bursts
        gaps = np.diff(times, append=times[0] + (self.pauses.period or np.inf))
        return float(np.min(1 / (1 + lengths / np.maximum(gaps, 1e-300))))


def pauses_for(
    times: np.ndarray, angles: np.ndarray, free_rate: float, span: float, period: float | None
) -> Pauses:
    """Give each pulse the pause in which it turns its `angles` as fast as the free model turns."""
    rate = max(free_rate, 1 / span if span else 0.0) or 1.0
    return Pauses(times, np.maximum(angles, _LEAST_ANGLE) / rate, period)


def with_pulses(
    model: Model, pulses: Sequence[Pulse], span: float, period: float | None = None
) -> PulsedModel:
    """Insert `pulses`, which are in their order, into a `model` that runs for the time `span`."""
    distinct = {id(pulse.terms): pulse.terms for pulse in pulses}
    angles = {key: angle_of(terms, model.hilbert.size) for key, terms in distinct.items()}
    times, own_angles = np.transpose([(pulse.time, angles[id(pulse.terms)]) for pulse in pulses])
    pauses = pauses_for(times, own_angles, model.rates.sum(axis=1).max(), span, period)
    return with_pauses(model, pulses, pauses)


def with_pauses(model: Model, pulses: Sequence[Pulse], pauses: Pauses) -> PulsedModel:
    """Let `pulses` act in their `pauses`. Those that share their terms must be equally long."""
    distinct = {id(pulse.terms): pulse.terms for pulse in pulses}
    keys = [id(pulse.terms) for pulse in pulses]
    lengths = dict(zip(keys, pauses.lengths, strict=True))
    generators = {key: scaled(terms, 1 / lengths[key]) for key, terms in distinct.items()}

    def clock(own_time: float) -> float:
        return float(pauses.locate(own_time)[0])

    def function(own_time: float) -> Terms:
        time, pulse = pauses.locate(own_time)
        return model.terms(time) if pulse < 0 else generators[keys[pulse]]

    own: dict[str, Any] = {"max_step": model.max_step, "bosons": model.bosons, "clock": clock}
    own |= {"free": model, "pulses": pulses, "pauses": pauses}
    if model.function is not None:
        samples = [*model.pieces, *generators.values()]
        return PulsedModel(model.hilbert, samples, [], function, amounts=np.zeros(0), **own)
    basis = Span([*generators.values()])
    coordinates = {key: basis.coordinates(terms) for key, terms in generators.items()}
    amounts = np.array([coordinates[key] for key in keys])
    # All generators turn about equally fast, so a tiny share of one in another is rounding.
    amounts *= np.abs(amounts) > 1e-13 * np.abs(amounts).max(axis=1, keepdims=True, initial=0)
    pulsed = PulsedModel(model.hilbert, [{}, *model.pieces, *basis.basis], amounts=amounts, **own)
    return pulsed.with_coefficients()


def angle_of(terms: Terms, n_sites: int) -> float:
    """Return by about how many radians exp(L) turns the site that it turns most."""
    return float(site_rates(terms, n_sites).sum(axis=0).max())


def _factor(model: Model, index: int, t: float) -> float:
    return float(model.factors(t)[index])
