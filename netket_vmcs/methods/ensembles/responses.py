"""Correlations in time and spectra of sites that are alike.

The kicked state is followed until what is left of each correlation is a single exponential, which
is then continued. A laser's line is N times narrower than its other rates, and so costs no more
than they do.
"""

from collections.abc import Callable, Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from netket_vmcs.dynamics.evolution import Evolution, Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.capabilities import Correlators
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.fourier import sampling_error, transform

from .charges import Charges, shifts_of
from .exact import SymmetricMatrix
from .kinds import ByKinds, Kinds
from .moments import CentralMoments
from .settling import TimeScales
from .state import SymmetricEquations
from .tuning import TUNING

Kickable: TypeAlias = CentralMoments | SymmetricMatrix

_FIRST_WINDOW, _FIRST_STEP = 8.0, 0.125
"""The first stretch of time and the spacing of its samples, in units of the fastest time scale."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 20_000
"""The limits on the samples of one stretch."""
_PATIENCE = 3.0
"""A truncation gets worse with time, so it is followed only while its estimate halves within this
factor of the time."""


class Part(NamedTuple):
    """A part of the correlator in some `row`, whose measured operator lies in one `sector`.

    Attributes:
        kicks: Pairs of maps, whose products add up to the kick.
    """

    row: int
    sector: tuple[int, ...]
    measured: ByKinds
    kicks: list[tuple[ByKinds, ByKinds]]


def parts_of(kinds: Kinds, request: Correlators, phases: Charges | None) -> list[Part]:
    """Split the correlators by sectors, and keep what an average over the `phases` leaves."""
    parts = []
    for row, correlator in enumerate(request.operators):
        operators = [*map(kinds.operator, correlator)]
        measured, left, right = (phases.split(o) if phases else {(): o} for o in operators)
        for sector, own in measured.items():
            kicks = [
                (kinds.multiplication(a, from_left=True), kinds.multiplication(b, from_left=False))
                for first, a in left.items()
                for second, b in right.items()
                if not phases or not phases.sector(np.sum([sector, first, second], axis=0)).any()
            ]
            parts += [Part(row, sector, own, kicks)] if kicks else []
    return parts


def shifts_by(kinds: Kinds, parts: Sequence[Part]) -> np.ndarray:
    """Return all shifts of the charge on the way through any kick, and 0."""
    found = [np.zeros((1, sum(kinds.dims)), int)]
    for left, right in (kick for part in parts for kick in part.kicks):
        found += [own + shifts_of(kinds, right) for own in shifts_of(kinds, left)]
    return np.unique(np.concatenate(found), axis=0)


def follow(
    state: Kickable, equations_of: Callable[[Any], SymmetricEquations], parts: Sequence[Part],
    request: Correlators, times: np.ndarray, scales: TimeScales, budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return the correlators at `times` or their spectra, (M, T), and the error of their tails."""
    size = len(times if request.omegas is None else request.omegas)
    if not parts:
        return np.zeros((len(request.operators), size)), np.zeros((len(request.operators), size))
    sampler = _Kicked(state, equations_of, parts, request.omegas is not None, budget)
    rows = np.equal.outer(range(len(request.operators)), [part.row for part in parts])
    if not request.is_steady:
        values = rows @ sampler.at(times)
        return values, np.zeros(values.shape)
    allowed = (request.tolerances / rows.sum(axis=1).clip(1)) @ rows / 4
    best: tuple[np.ndarray, np.ndarray] | None = None
    least, equations = np.inf, sampler.equations
    halved = (np.inf, 0.0)  # The last estimate that has fallen by half, and its time.
    stretches = _extrapolations(sampler, times, request.omegas, allowed, scales.longest)
    try:
        for values, errors in stretches:
            if (excess := float((errors.max(axis=1) / allowed).max())) <= least:
                best, least = (values, errors), excess
            if excess < halved[0] / 2:
                halved = (excess, sampler.time)
            is_stalled = sampler.time > _PATIENCE * max(halved[1], scales.shortest)
            if equations.is_overdue or (is_stalled and equations.is_truncated):
                break
    except OutOfBudget:
        if best is None:
            raise
    except NonFiniteError:
        # Exact equations fail only by rounding, at a very late time, so what came before holds.
        if best is None or equations.is_truncated:
            raise
    assert best is not None
    return rows @ best[0], rows @ np.nan_to_num(best[1], nan=1e300, posinf=1e300)


class _Kicked:
    """The evolution of one response for each of the `parts`, each scaled to about 1."""

    def __init__(
        self, state: Kickable, equations_of: Callable[[Any], SymmetricEquations],
        parts: Sequence[Part], is_connected: bool, budget: Budget,
    ) -> None:  # fmt: skip
        responses = np.array([sum(map(state.mapped, part.kicks)) for part in parts])
        self._parts, self._budget, self._charged = parts, budget, 0.0
        sectors = [part.sector for part in parts]
        if is_connected:
            # A part with a charge has no mean in the average over the phases.
            whole = state.with_responses(responses, sectors)
            traces = [0 if any(s) else whole.response_moments(k, ()) for k, s in enumerate(sectors)]
            responses -= np.outer(np.array(traces), state.mapped([]))
        self.sizes = np.maximum(np.abs(responses).max(axis=1), 1e-300)
        self.equations = equations_of(
            state.with_responses(responses / self.sizes[:, None], sectors)
        )
        stepping = Stepping(TUNING.finest_step_error, residual_every=np.inf)
        self._evolution = Evolution(self.equations, 0.0, stepping, Monitor(warn=False))
        self._evolution.after_step = self._charge

    @property
    def time(self) -> float:
        """The delay that has been reached."""
        return self._evolution.t

    def at(self, times: np.ndarray) -> np.ndarray:
        """Go on through `times`, and return each part's correlator at those, (parts, T)."""
        evolution, columns = self._evolution, []
        evolution.look_ahead(times[-1])
        for t in times:
            evolution.advance_to(t, times[-1])
            state = evolution.ansatz
            assert isinstance(state, Kickable)
            columns.append([_mean(state, k, part.measured) for k, part in enumerate(self._parts)])
        return self.sizes[:, None] * np.transpose(columns)

    def _charge(self) -> None:
        self._budget.charge(self.equations.work - self._charged)
        self._charged = self.equations.work
        self._budget.check()


def _mean(state: Kickable, response: int, operator: ByKinds) -> complex:
    return sum(
        state.kinds.n_sets(legs) * np.sum(tensor * state.response_moments(response, legs))
        for legs, tensor in operator.items()
    )


class _Tail(NamedTuple):
    """Exponentials with the `values` (parts,) at the time `start`, and with complex `rates`."""

    start: float
    values: np.ndarray
    rates: np.ndarray

    @classmethod
    def after(cls, start: float, samples: np.ndarray, step: float, longest: float) -> "_Tail":
        """Take the rates from the last quarter of the `samples`. No tail grows."""
        last = samples[:, -(samples.shape[1] // 4) :]
        with np.errstate(all="ignore"):
            rates = np.log(last[:, 1:] / last[:, :-1]).mean(axis=1) / step
        rates = np.where(np.isfinite(rates), rates, -1 / step)
        return cls(start, samples[:, -1], np.minimum(rates.real, -1e-6 / longest) + 1j * rates.imag)

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[:, None] * np.exp(np.outer(self.rates, times - self.start))

    def spectrum(self, omegas: np.ndarray) -> np.ndarray:
        phases = np.exp(-1j * omegas * self.start)
        return 2 * (self.values[:, None] * phases / (1j * omegas - self.rates[:, None])).real


def _extrapolations(
    kicked: _Kicked, times: np.ndarray, omegas: np.ndarray | None, allowed: np.ndarray,
    longest: float,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:  # fmt: skip
    """Double the time that is followed, and yield each part's values and errors each time.

    The error is the change since the time before. What the earlier tail has missed of the last
    sample may be a slower mode, and counts as if it lasted for the `longest` time. The error of
    the quadrature never falls, so the doubling ends once every error is `allowed` or little more
    than that one.
    """
    rate = kicked.equations.model.fastest_rate
    start, end, step = 0.0, _FIRST_WINDOW / rate, _FIRST_STEP / rate
    known = np.zeros((len(allowed), len(times if omegas is None else omegas)), complex)
    quadrature, before, earlier = np.zeros((len(allowed), 1)), None, None
    floor = np.zeros(len(allowed))
    while True:
        count = 2 * ceil(np.clip((end - start) / step, _FEWEST_SAMPLES, _MOST_SAMPLES) / 2)
        grid, step = np.linspace(start, end, count + 1, retstep=True)
        inside = (start <= times) & (times <= end) & (omegas is None)
        stops = np.union1d(grid, times[inside])
        found = kicked.at(stops)
        samples = found[:, stops.searchsorted(grid)]
        tail = _Tail.after(end, samples, step, longest)
        if omegas is None:
            known[:, inside] = found[:, stops.searchsorted(times[inside])]
            is_open = times > end
            values = np.where(is_open, tail.at(np.maximum(times, end)), known)
            lasting, coarseness = 1.0, np.abs(tail.rates.imag) * step * allowed
        else:
            cosines, sines = (transform(own, step, omegas) for own in (samples, -1j * samples))
            known += np.cos(omegas * start) * cosines + np.sin(omegas * start) * sines
            values = known.real + tail.spectrum(omegas)
            is_open, lasting = np.array(True), 2 * longest
            parts = (sampling_error(own, step, omegas) for own in (samples, 1j * samples))
            coarseness = np.hypot(*parts)
            quadrature += coarseness[:, None]
        floor = np.maximum(floor, TUNING.noise * np.abs(samples).max(axis=1))
        errors = np.full(values.shape, np.inf)
        if earlier is not None:
            missed = np.abs(earlier.at(grid[-count // 4 :]) - samples[:, -count // 4 :]).max(axis=1)
            errors = np.abs(values - before) + lasting * (missed - floor).clip(0)[:, None]
        errors = np.where(is_open, errors, 0) + quadrature
        yield values, errors
        if (errors <= np.maximum(allowed[:, None], 1.1 * quadrature)).all():
            return
        before, earlier, start, end = values, tail, end, 2 * end
        step *= 2 if (coarseness < allowed / 100).all() else 1
