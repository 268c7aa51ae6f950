"""The models of earlier calls as plain numbers, and one model that goes through them in turn.

A user's function of time cannot be saved, and may give other values once a loop has moved on. A
`Leg` therefore holds the factors of a driven model as Chebyshev series.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from math import ceil
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from .algebra.strings import Sites
from .algebra.terms import Terms, combine, site_rates
from .frames import split_off_field
from .linear_form import Factors, Span, with_linear_form
from .model import Model
from .types import Hilbert, Times

_ORDERS = np.arange(13)
_NODES = chebyshev.chebpts2(len(_ORDERS)) * (1 - 1e-9)
"""The outer nodes lie just within a panel, so that a factor may jump between two panels."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDERS[-1]))
_FEWEST_PANELS = 8
"""With this many panels, the nodes are at least as dense as a driven model's longest steps."""
_MOST_PANELS, _MOST_FOR_A_FUNCTION = 4000, 300
"""A model that needs more trial panels than this is not kept. The limit is lower for a function
of time, which is slow to evaluate."""

_SplitTerms: TypeAlias = dict[tuple[Sites, bool], np.ndarray]
"""Tensors by their sites, and by whether they are the dissipation of a single site."""


@dataclass(frozen=True, eq=False)
class Series:
    """K functions of time, each a Chebyshev series on the panels between `edges`.

    Attributes:
        edges: The increasing ends of the n panels, (n + 1,).
        coefficients: The Chebyshev coefficients on each panel, (n, orders, K).
    """

    edges: np.ndarray
    coefficients: np.ndarray

    def __call__(self, t: float) -> np.ndarray:
        panel = min(max(int(self.edges.searchsorted(t, "right")) - 1, 0), len(self.edges) - 2)
        start, end = self.edges[panel : panel + 2].tolist()
        place = min(max(2 * (t - start) / (end - start) - 1, -1.0), 1.0)
        return np.cos(_ORDERS * np.arccos(place)) @ self.coefficients[panel]


@dataclass(frozen=True, eq=False)
class Leg:
    """The model L(t) = Σ fₖ(t) `pieces[k]` that has acted from the time 0 for a `duration`.

    Attributes:
        model: The pieces, the space, the bosons and `max_step`, without any function of time.
        duration: The length in time, which is infinite if the state has relaxed to a steady one.
        factors: The fₖ, or None if the model is constant.
        peaks: The times that no step should skip.
    """

    model: Model
    duration: float
    factors: Series | None = None
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(
        cls, model: Model, start: float, end: float, radians: float, check_time: Callable[[], None]
    ) -> "Leg | None":
        """Return the leg of `model` from `start` to `end`, or None if it takes too many panels.

        Args:
            radians: The largest allowed time integral of the error in the Liouvillian.
            check_time: Is called for each panel, and may raise.
        """
        if model.is_constant:
            return cls(model, end - start)
        plain = replace(model, coefficients=[], function=None)
        if end == start:
            return cls(replace(plain, pieces=[model.terms(start)]), 0.0)
        peaks = model.peak_times(start, end)
        count = max(ceil((end - start) / (_ORDERS[-1] / 2 * model.max_step)), _FEWEST_PANELS)
        most = _MOST_FOR_A_FUNCTION if model.function else _MOST_PANELS
        if count > most:
            return None
        jumps = model.jumps_between(start, end)
        stops = np.unique([*np.linspace(start, end, count + 1), *peaks, *jumps])

        def sampled(pieces: list[Terms], factors: Factors) -> Leg | None:
            rates = np.array([site_rates(p, model.hilbert.size).sum(axis=0).max() for p in pieces])
            if (series := _fitted(factors, stops, rates / radians, most, check_time)) is None:
                return None
            series = replace(series, edges=series.edges - start)
            return cls(replace(plain, pieces=pieces), end - start, series, peaks - start)

        return with_linear_form(model, sampled)

    @cached_property
    def forgetting_rate(self) -> float:
        """A low estimate of the rate at which an error of the state decays, or 0 if it may last."""
        model = self.model
        if self.factors is not None:
            # The damping of a driven model must hold whatever the drive does.
            model = replace(model, coefficients=[self.factors] * (len(model.pieces) - 1))  # type: ignore[list-item]
        if not model.is_well_damped or model.order is not None or model.absorbing_states:
            return 0.0
        return float(model.damping.min()) / 2

    def repeats(self, other: "Leg") -> bool:
        """Tell whether both legs have the same constant model."""
        own, others = self.model.pieces[0], other.model.pieces[0]
        return (
            self.factors is None
            and other.factors is None
            and self.model.max_step == other.model.max_step
            and own.keys() == others.keys()
            and all(np.array_equal(tensor, others[sites]) for sites, tensor in own.items())
        )


def _fitted(
    factors: Factors, stops: np.ndarray, weights: np.ndarray, most: int,
    check_time: Callable[[], None],
) -> Series | None:  # fmt: skip
    """Halve the panels between `stops` until ∫ `weights` · |error| dt is about 1 or less."""
    # The widest panels come first, so that it soon shows if there will be too many.
    waiting = deque(pairwise(stops.tolist()))
    found = {}
    for trial in range(most):
        check_time()
        if trial + len(waiting) > most:
            break
        start, end = waiting.popleft()
        times = start + (end - start) * (_NODES + 1) / 2
        series = _TO_SERIES @ np.array([*map(factors, times.tolist())])
        tails = np.abs(series[-2:]).sum(axis=0)
        error = (end - start) * weights @ (tails * (tails > 1e-13 * np.abs(series).max(axis=0)))
        middle = (start + end) / 2
        if not np.isfinite(series).all():
            return None
        if error > (end - start) / (stops[-1] - stops[0]) + 0.01 and start < middle < end:
            waiting += [(start, middle), (middle, end)]
            continue
        found[end] = series
        if not waiting:
            ends = sorted(found)
            return Series(np.array([stops[0], *ends]), np.array([found[end] for end in ends]))
    return None


def merged(legs: Sequence[Leg]) -> tuple[Leg, ...]:
    """Join successive legs that have the same constant model, and drop those that take no time."""
    kept: list[Leg] = []
    for leg in legs:
        if kept and kept[-1].repeats(leg):
            kept[-1] = replace(kept[-1], duration=kept[-1].duration + leg.duration)
        elif leg.duration:
            kept.append(leg)
    return tuple(kept)


@dataclass
class JoinedModel(Model):
    """A model that goes through several legs. Its `max_step` is the longest of any leg.

    Attributes:
        series: The factors of its pieces.
        stops: The peaks of the drives, and times that divide a leg with a shorter `max_step`.
        step_limits: The time at which each leg ends, and its `max_step`, (2, legs).
    """

    series: Series = field(kw_only=True)
    stops: np.ndarray = field(kw_only=True)
    step_limits: np.ndarray = field(kw_only=True)

    def longest_steps(self, times: np.ndarray) -> np.ndarray:
        ends, limits = self.step_limits
        return limits[ends[:-1].searchsorted(times)]

    def factors(self, t: float) -> np.ndarray:
        return self.series(t)

    def _find_peaks(self, start: float, end: float, also: Times) -> np.ndarray:
        return self.stops[(start < self.stops) & (self.stops < end)]


def joined(legs: Sequence[Leg], start: float) -> Model:
    """Return the model that goes through `legs` in turn, from the time `start`."""
    last = legs[-1].model
    legs = merged(legs) or legs[-1:]
    if len(legs) == 1 and legs[0].factors is None:
        return replace(legs[0].model, hilbert=last.hilbert)
    constant, varying = _without_shared_terms(legs)
    span = Span([piece for pieces in varying for piece in pieces])
    longest_step = max(leg.model.max_step for leg in legs)
    edges = [np.array([start])]
    tables, stops, step_limits = [], [], []
    for leg, pieces in zip(legs, varying, strict=True):
        own = leg.factors or Series(np.array([0, np.inf]), np.eye(len(_ORDERS), 1)[None])
        count = int(own.edges.searchsorted(leg.duration))
        coordinates = np.array([span.coordinates(piece) for piece in pieces])
        table = own.coefficients[:count] @ coordinates
        ends = own.edges[1 : count + 1].copy()
        if leg.factors is None:
            ends[-1] = leg.duration
        elif ends[-1] > leg.duration * (1 + 1e-12):
            table[-1] = _shortened(table[-1], leg.duration, *own.edges[count - 1 : count + 1])
            ends[-1] = leg.duration
        first = np.broadcast_to(np.eye(len(_ORDERS), 1), (len(table), len(_ORDERS), 1))
        tables.append(np.concatenate([first, table], axis=2))
        edges.append(start + ends)
        max_step = leg.model.max_step
        n_steps = ceil(leg.duration / max_step) if max_step < longest_step else 1
        grid = np.linspace(0, leg.duration, n_steps + 1)[1:-1]
        stops.append(start + np.union1d(leg.peaks[leg.peaks < leg.duration], grid))
        start += leg.duration
        step_limits.append((start, max_step))
    series = Series(np.concatenate(edges), np.concatenate(tables))
    return JoinedModel(
        last.hilbert,
        [constant, *span.basis],
        [partial(_factor, series, k + 1) for k in range(len(span.basis))],
        max_step=longest_step,
        bosons=tuple(sorted({site for leg in legs for site in leg.model.bosons})),
        clock=last.clock,
        series=series,
        stops=np.concatenate(stops),
        jump_times=[end for end, _ in step_limits],
        step_limits=np.transpose(step_limits),
    )


def _factor(series: Series, index: int, t: float) -> float:
    return float(series(t)[index])


def _shortened(series: np.ndarray, stop: float, start: float, end: float) -> np.ndarray:
    """Restrict the `series` (orders, K) of the panel from `start` to `end` to end at `stop`."""
    places = (_NODES + 1) * (stop - start) / (end - start) - 1
    return _TO_SERIES @ chebyshev.chebvander(places, _ORDERS[-1]) @ series


def _without_shared_terms(legs: Sequence[Leg]) -> tuple[Terms, list[list[Terms]]]:
    """Return the constant terms that all `legs` share, and what is left of the pieces of each.

    A site's dissipation can be shared even though its field changes. This matters because error
    estimates rely only on the damping of the constant piece.
    """

    def parts_of(terms: Terms) -> _SplitTerms:
        return {
            (sites, len(sites) == 1 and bool(part.diagonal().any())): part
            for sites, tensor in terms.items()
            for part in split_off_field(tensor)
        }

    def terms_of(parts: _SplitTerms) -> Terms:
        return combine((sites, tensor) for (sites, _), tensor in parts.items())

    first, *others = all_parts = [parts_of(leg.model.pieces[0]) for leg in legs]
    shared = {
        key: tensor
        for key, tensor in first.items()
        if all(
            np.abs(parts.get(key, 0) - tensor).max() <= 1e-11 * np.abs(tensor).max()
            for parts in others
        )
    }
    varying = [
        [terms_of({key: parts[key] for key in parts if key not in shared}), *leg.model.pieces[1:]]
        for leg, parts in zip(legs, all_parts, strict=True)
    ]
    return terms_of(shared), varying


def legs_to_record(legs: Sequence[Leg]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """Return the settings of each leg and the arrays of all, which docs/files.md describes."""
    terms = [term for leg in legs for piece in leg.model.pieces for term in piece.items()]
    places = [np.flatnonzero(tensor) for _, tensor in terms]
    elements = [tensor.ravel()[own] for (_, tensor), own in zip(terms, places, strict=True)]
    drives = [
        numbers.ravel()
        for leg in legs
        if leg.factors is not None
        for numbers in (leg.factors.edges, leg.factors.coefficients, leg.peaks)
    ]
    arrays = {
        "sites": np.array([site for sites, _ in terms for site in sites], np.int32),
        "sizes": np.array([(len(t[0]), len(p)) for t, p in zip(terms, places, strict=True)], int),
        "places": np.concatenate([np.zeros(0, int), *places]),
        "elements": np.concatenate([np.zeros(0), *elements]),
        "drives": np.concatenate([np.zeros(0), *drives]),
    }
    settings = [
        {
            "duration": float(leg.duration),
            "max_step": float(leg.model.max_step),
            "bosons": [*map(int, leg.model.bosons)],
            "n_terms": [*map(len, leg.model.pieces)],
            "n_panels": len(leg.factors.coefficients) if leg.factors else 0,
            "n_peaks": len(leg.peaks),
        }
        for leg in legs
    ]
    return settings, arrays


def legs_from_record(
    settings: Sequence[Mapping[str, Any]], arrays: Mapping[str, np.ndarray], hilbert: Hilbert
) -> list[Leg]:
    """Rebuild the legs from the settings and arrays that `legs_to_record` has returned."""
    n_read = dict.fromkeys(arrays, 0)

    def take(name: str, count: int) -> np.ndarray:
        numbers = arrays[name].ravel()[n_read[name] : n_read[name] + count]
        n_read[name] += count
        return numbers.reshape(count)

    def next_term() -> tuple[Sites, np.ndarray]:
        n_sites, n_elements = take("sizes", 2).tolist()
        sites = tuple(take("sites", n_sites).tolist())
        tensor = np.zeros([hilbert.shape[site] ** 2 for site in sites] * 2)
        tensor.flat[take("places", n_elements).astype(int)] = take("elements", n_elements)
        return sites, tensor

    legs = []
    for own in settings:
        pieces = [dict(next_term() for _ in range(count)) for count in own["n_terms"]]
        model = Model(hilbert, pieces, max_step=own["max_step"], bosons=tuple(own["bosons"]))
        leg = Leg(model, own["duration"])
        if n_panels := own["n_panels"]:
            shape = (n_panels, len(_ORDERS), len(pieces))
            edges = take("drives", n_panels + 1)
            series = Series(edges, take("drives", int(np.prod(shape))).reshape(shape))
            leg = replace(leg, factors=series, peaks=take("drives", own["n_peaks"]))
        legs.append(leg)
    return legs
