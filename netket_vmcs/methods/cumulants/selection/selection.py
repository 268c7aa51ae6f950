"""Choose the strings to add to a set, from a run with it.

A string Q outside the set would reach about κ_Q = feed × lifetime. The set feels that through the
entries M[P, Q], and a change in P matters by its sensitivity λ_P. The squared effects
Σ (λ_P M[P, Q] κ_Q)² rank the strings, and the root of their sum estimates the error if they have
random signs. But what P feeds into Q and gets back has one sign for all Q, like a decay into many
channels. That part is therefore also summed with its signs, and the larger of the two counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.methods.cumulants.hierarchy.dropped_strings import (
    DroppedStrings,
    Fading,
    survey_dropped,
)
from netket_vmcs.methods.cumulants.hierarchy.products import Screen
from netket_vmcs.methods.cumulants.hierarchy.reach import Reach
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING
from netket_vmcs.methods.estimate import neighbour_factor
from netket_vmcs.operators.model import Model

from .requests import Requests
from .sensitivity import Stretches, sensitivity


class _Candidates(NamedTuple):
    """The dropped strings of one part that matter most, and the effect of the whole part.

    Attributes:
        scores: The squared effect of each of the strings `codes`.
        sizes: The `Screen.size` of each string, which is the largest value that it would reach.
        worths: The `Screen.worth` of each string, which is the effect of a unit rate of change.
        all_effects: The summed squared effects of all strings of the part, (terms × states,).
        signed_effects: Their effects summed with signs, (terms × states, 4).
    """

    codes: np.ndarray
    scores: np.ndarray
    sizes: np.ndarray
    worths: np.ndarray
    all_effects: np.ndarray
    signed_effects: np.ndarray


def first_set(strings: StringSet, model: Model, limit: float) -> StringSet:
    """Choose the set of the first run: all strings if they are few, or else `strings`.

    Where a site is hardly damped, the weakest coupling can decide the late state. The set then
    takes in all strings on the sites of each term.
    """
    if complete := strings.completed(min(limit, TUNING.complete_set)):
        return complete
    if model.is_well_damped or model.is_closed:
        return strings
    wider = strings.on_supports(model.supports, min(limit / 3, TUNING.strings_on_terms))
    return wider if len(wider) > len(strings) else strings


def next_size(size: int, limit: float) -> int | None:
    """Return the size of the next set, or None if `limit` leaves too little room to grow."""
    growth = TUNING.fast_growth if size < TUNING.small_set else TUNING.growth
    larger = int(min(size * growth, limit))
    return larger if larger >= TUNING.least_growth * size else None


class Selection:
    """The next set of strings and the truncation error, both found from one run.

    Attributes:
        strings: The run's set, with up to `count` more strings.
        screen: The filter for the negligible products of that set, in a run like this one.
        lacks_long_strings: Whether some dropped strings that matter are too long for any set.
    """

    def __init__(
        self, equations: CumulantEquations, requests: Requests, only_the_end: bool, count: int,
        check_time: Callable[[], None] = lambda: None, origin: Cumulants | None = None,
    ) -> None:  # fmt: skip
        """Choose the strings. `origin` is the run's full start, if the set lacks part of it."""
        start, model = equations.start, equations.model
        self._times = np.array(equations.history.times)
        self.strings = start.strings
        self._lost = np.zeros(max(len(self._times) - 1, 0))
        self.screen: Screen | None = None
        self.lacks_long_strings = False
        self._requests, self._count, self._check_time = requests, count, check_time
        self._forgetting = float(model.damping.min())
        self._origin = origin
        if len(self._lost) and not start.strings.is_complete:
            rates = fading_rates(model, start.strings.lattice)
            self._fading = Fading(rates, np.float32(1 / np.ptp(self._times)))
            self._asked = np.arange(len(self._lost)) >= (len(self._lost) - 1) * only_the_end
            self._forgets_all = only_the_end and not equations.may_conserve
            self._shares = start.weights[:, None].astype(np.float32) ** 2
            self._alike = neighbour_factor(model) ** 2
            self._choose(equations)

    def error_at(self, times: np.ndarray | None, is_cycle: bool) -> np.ndarray:
        """Return the dropped strings' effect on a mean, up to a factor, at `times` or the end."""
        if times is None:
            return np.sqrt([self._lost.sum()])
        gathered = [0.0]
        for lost, elapsed in zip(self._lost, np.diff(self._times), strict=True):
            gathered.append(gathered[-1] * np.exp(-2 * self._forgetting * elapsed) + lost)
        if is_cycle:
            return np.full(len(times), np.sqrt(max(gathered)))
        return np.sqrt(gathered)[np.searchsorted(self._times, times).clip(max=len(self._lost))]

    def _choose(self, equations: CumulantEquations) -> None:
        """Rank the dropped strings and add the best. Arrays have axes for K terms and S states."""
        strings, count = self.strings, self._count
        states = np.reshape(equations.history.states[1:], (-1, *equations.start.values.shape))
        indices = range(1, len(self._times))
        coefficients = np.stack(
            [*map(equations.coefficients, self._times[1:], states, indices)], axis=1
        )
        states = states.swapaxes(0, 1)
        hierarchy = equations.hierarchy
        decay = np.inf if self._forgets_all else self._forgetting
        stretches = Stretches(np.diff(self._times), self._asked, decay)
        weights = self._requests.weights(strings.codes)
        memory = strings.lengths.astype(np.float32) * self._fading.lifetimes(strings.codes)
        backwards = (stretches, weights, memory, self._check_time)
        found = (sensitivity(hierarchy, c, *backwards) for c in coefficients)
        felt, signed = map(np.array, zip(*found, strict=True))
        signed *= (states * (strings.lengths > 1))[..., None]
        self._effect_of_decay = signed.reshape(-1, *signed.shape[2:])
        felt *= self._shares[..., None]
        entry_size = np.abs(coefficients).max(axis=(0, 1)).astype(float)
        sizes, worths = np.abs(states).max(axis=(0, 1)), np.sqrt(felt.sum(axis=(0, 1)))
        reach = Reach.of(strings, hierarchy.table, entry_size, sizes, worths)
        parts = survey_dropped(
            strings,
            hierarchy.table,
            coefficients,
            states,
            felt,
            self._best_of,
            reach=reach,
            fading=self._fading,
        )
        if self._origin is not None:
            # A requested string of the initial state counts even if no term links it to the set.
            codes = self._requests.among(self._origin.strings)
            codes = codes[strings.find(codes) < 0]
            nothing = np.zeros((len(codes), felt[..., 0].size), np.float32)
            fits = np.ones(len(codes), bool)
            no_return = np.zeros_like(felt).reshape(-1, len(strings))
            unlinked = DroppedStrings(codes, fits, fits, nothing, nothing, nothing, no_return.T)
            parts.append(self._best_of(unlinked))
        del self._effect_of_decay
        candidates = _Candidates(*map(np.concatenate, zip(*parts, strict=True)))
        self._lost += candidates.all_effects.reshape(-1, len(self._lost)).sum(axis=0) / reach.share
        self._lost += self._alike * hierarchy.dropped / len(self._lost)
        summed = candidates.signed_effects.reshape(len(parts), *signed.shape[:2], -1).sum(axis=0)
        # For many weak links the signed sum is no overestimate, and so it comes to count in full.
        weight = min(self._alike, TUNING.error_over_dropped**-2) * self._shares[:, 0]
        self._lost = np.maximum(self._lost, weight @ (summed**2).sum(axis=2))
        self._lost /= len(strings.lattice.group.first)
        if not self._lost.any():
            return

        missing = self._requests.missing_from(strings)
        best = np.argsort(-candidates.scores, kind="stable")
        asked, _ = hierarchy.admit(missing, int(TUNING.requested_share * count))
        if self._origin is not None:
            best = best[strings.lattice.first_of_each(candidates.codes[best])]
        is_full = len(best) >= count - len(asked) > 0
        new, rows = hierarchy.admit(candidates.codes[best[:count]], count - len(asked))
        best = best[rows]
        complete = strings.completed(len(strings) + count)
        self.strings = complete or strings.including(np.concatenate([asked, new]))
        if is_full and len(new) and not complete:
            worth, size = np.ones((2, len(self.strings)))
            rows = self.strings.find(np.concatenate([strings.codes, new]))
            worth[rows] = np.append(worths, candidates.worths[best])
            size[rows] = np.append(sizes, candidates.sizes[best])
            cutoff = TUNING.screened * float(candidates.scores[best[-1]]) ** 0.5
            self.screen = Screen(worth, entry_size, size, cutoff)

    def _best_of(self, dropped: DroppedStrings) -> _Candidates:
        """Score one part of the dropped strings, and keep the `count` with the largest effects."""
        self._check_time()
        lifetimes = self._fading.lifetimes(dropped.codes)
        sizes = (dropped.feed**2 + dropped.echo) * lifetimes[:, None] ** 2
        if self._origin is not None:
            rows = np.where(dropped.fits, self._origin.strings.find(dropped.codes), -1)
            first = (self._origin.values[:, rows] * (rows >= 0)).T ** 2
            left = np.exp(-2 * (self._times[:-1] - self._times[0]) / lifetimes[:, None])
            sizes += (first[:, :, None] * left[:, None]).reshape(sizes.shape)
        direct = np.outer(self._requests.weights(dropped.codes) ** 2, self._shares * self._asked)
        effects = (dropped.felt + direct) * sizes
        scores = effects.sum(axis=1)
        best = np.flatnonzero(dropped.fits & (scores > 0))
        self.lacks_long_strings |= bool(scores[~dropped.fits].any())
        if len(best) > self._count:
            best = best[np.argpartition(-scores[best], self._count)[: self._count]]
        size = np.sqrt(sizes[best].max(axis=1))
        worth = np.sqrt(scores[best]) / size * lifetimes[best]
        # Pairs count directly, which covers what they do to the means.
        counts = np.where(dropped.codes[:, 2] > 0, self._alike, 1.0)
        # A string that is too long for any set shows in no comparison, so it counts in full.
        counts[~dropped.fits] = max(self._alike, TUNING.error_over_dropped**-2)
        total = np.einsum("q,qs->s", counts, effects)
        signed = (dropped.self_energy.T[:, None] @ self._effect_of_decay)[:, 0]
        return _Candidates(dropped.codes[best], scores[best], size, worth, total, signed)


def fading_rates(model: Model, lattice: Lattice) -> np.ndarray:
    """Return the rate (N, D) at which each factor makes a string fade, by decay and spreading.

    Dephasing slows the spreading of the letters that it spares.
    """
    rates = np.zeros((len(model.pieces), len(lattice.dims), lattice.n_letters.max()))
    for piece, terms in zip(rates, model.pieces, strict=True):
        for (site, *others), tensor in terms.items():
            piece[site, : len(tensor)] += 0 if others else -np.diag(tensor)
    decay = np.maximum(rates.min(axis=0) if model.function else rates[0], 0)
    coupling = np.sqrt((model.couplings**2).sum(axis=1))
    spreading = TUNING.spreading * coupling**2 / (coupling + model.dissipation + 1e-300)
    decay[: len(spreading)] += spreading[:, None]
    return (decay + 1e-9 * model.fastest_rate).astype(np.float32)
