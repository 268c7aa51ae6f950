"""Choose the strings to add to a set, from a run with it.

A string Q outside the set would reach about κ_Q = feed × lifetime. The set feels that through the
entries M[P, Q], and a change in P matters by its sensitivity λ_P. The squared effects
Σ (λ_P M[P, Q] κ_Q)² rank the strings, and the root of their sum estimates the error if they have
random signs. But what P feeds into Q and gets back has one sign for all Q, like a decay into many
channels. That part is therefore also summed with its signs, and the larger of the two counts.
This judges a run as a whole. `forward` finds from the same survey what has happened by each time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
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

from .forward import Deviations, Sources, interpolated
from .requests import Requests
from .sensitivity import Stretches, sensitivity


class _Candidates(NamedTuple):
    """The dropped strings that matter most.

    Attributes:
        scores: The squared effect of each of the strings `codes`.
        sizes: The `Screen.size` of each string, which is the largest value that it would reach.
        worths: The `Screen.worth` of each string, which is the effect of a unit rate of change.
    """

    codes: np.ndarray
    scores: np.ndarray
    sizes: np.ndarray
    worths: np.ndarray

    def taken(self, rows: np.ndarray) -> "_Candidates":
        """Return the strings in these `rows`."""
        return _Candidates(*(column[rows] for column in self))


class _Shortlist:
    """The `count` best of the candidates that have been added.

    Attributes:
        least_score: No string with a lower score can be among them any more.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._parts: list[_Candidates] = []
        self.least_score = 0.0

    def add(self, candidates: _Candidates) -> None:
        """Add more, and discard the worst if there are many."""
        parts = self._parts
        parts.append(candidates)
        if sum(len(part.scores) for part in parts) > 1.5 * self._count:
            scores = np.concatenate([part.scores for part in parts])
            self.least_score = np.partition(scores, -self._count)[-self._count]
            for k, part in enumerate(parts):
                parts[k] = part.taken(part.scores >= self.least_score)

    def pop(self) -> _Candidates:
        """Return them by decreasing score, and empty the list."""
        joined = _Candidates(*map(np.concatenate, zip(*self._parts, strict=True)))
        self._parts.clear()
        return joined.taken(np.argsort(-joined.scores, kind="stable")[: self._count])


class _Part(NamedTuple):
    """What is kept of one part of the dropped strings.

    Attributes:
        effects: The summed squared effects of all its strings, (terms × states,).
        self_energy: `DroppedStrings.self_energy`, for the strings of the set in these `rows`.
        sources: The result of `Sources.of_part`, if the errors are followed in time.
    """

    candidates: _Candidates
    effects: np.ndarray
    rows: np.ndarray
    self_energy: np.ndarray
    sources: tuple[np.ndarray, np.ndarray] | None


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
        lacks_long_strings: Whether some dropped strings that matter are too long for any set.
    """

    def __init__(
        self, equations: CumulantEquations, requests: Requests, only_the_end: bool, count: int,
        check_time: Callable[[], None] = lambda: None, origin: Cumulants | None = None,
        follows_errors: bool = False,
    ) -> None:  # fmt: skip
        """Survey the strings outside the set.

        Args:
            origin: The run's full start, if the set lacks part of it.
            follows_errors: Whether to prepare the `deviations_at` each time.
        """
        start, model = equations.start, equations.model
        self._times = np.array(equations.history.times)
        self._hierarchy = equations.hierarchy
        self._strings = start.strings
        self._lost = np.zeros(max(len(self._times) - 1, 0))
        self.lacks_long_strings = False
        self._requests, self._count, self._check_time = requests, count, check_time
        self._forgetting = float(model.damping.min())
        self._origin = origin
        # A string of the `origin` can be a candidate twice.
        self._shortlist = _Shortlist(count * (1 if origin is None else 2))
        self._deviations: Deviations | None = None
        if len(self._lost) and not start.strings.is_complete:
            rates = fading_rates(model, start.strings.lattice)
            self._fading = Fading(rates, np.float32(1 / np.ptp(self._times)))
            self._asked = np.arange(len(self._lost)) >= (len(self._lost) - 1) * only_the_end
            self._forgets_all = only_the_end and not equations.may_conserve
            self._shares = start.weights[:, None].astype(np.float32) ** 2
            self._alike = neighbour_factor(model) ** 2
            self._survey(equations, follows_errors)

    def next_set(self) -> tuple[StringSet, Screen | None]:
        """Return the run's set with up to `count` more strings. This can be called only once.

        The second result filters the negligible products of that set, in a run like this one.
        """
        strings, count = self._strings, self._count
        if not self._lost.any():
            return strings, None
        candidates = self._shortlist.pop()
        if self._origin is not None:
            candidates = candidates.taken(strings.lattice.first_of_each(candidates.codes))
        missing = self._requests.missing_from(strings)
        asked, _ = self._hierarchy.admit(missing, int(TUNING.requested_share * count))
        is_full = len(candidates.codes) >= count - len(asked) > 0
        new, best = self._hierarchy.admit(candidates.codes[:count], count - len(asked))
        complete = strings.completed(len(strings) + count)
        larger = complete or strings.including(np.concatenate([asked, new]))
        if complete or not (is_full and len(new)):
            return larger, None
        worth, size = np.ones((2, len(larger)))
        rows = larger.find(np.concatenate([strings.codes, new]))
        worth[rows] = np.append(self._of_the_set.worth, candidates.worths[best])
        size[rows] = np.append(self._of_the_set.size, candidates.sizes[best])
        cutoff = TUNING.screened * float(candidates.scores[best[-1]]) ** 0.5
        return larger, Screen(worth, self._of_the_set.entry_size, size, cutoff)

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

    def deviations_at(self, times: np.ndarray) -> Deviations | None:
        """Return the errors at `times`, if they have been followed."""
        if self._deviations is None:
            return None
        found = []
        for errors in self._deviations:
            # A run that starts from an `origin` may lack part of it from the first time on.
            first = np.where(self._origin is None, 0.0, errors[..., :1])
            found.append(interpolated(np.concatenate([first, errors], -1), self._times, times))
        return Deviations(*found)

    def _survey(self, equations: CumulantEquations, follows_errors: bool) -> None:
        """Find the effects of the dropped strings. Arrays have axes for K terms and S states."""
        strings, hierarchy = self._strings, equations.hierarchy
        states = np.reshape(equations.history.states[1:], (-1, *equations.start.values.shape))
        indices = range(1, len(self._times))
        coefficients = np.stack(
            [*map(equations.coefficients, self._times[1:], states, indices)], axis=1
        )
        states = states.swapaxes(0, 1)
        felt, effect_of_decay, step = self._sensitivities(coefficients, states)
        entry_size = np.abs(coefficients).max(axis=(0, 1)).astype(float)
        sizes, worths = np.abs(states).max(axis=(0, 1)), np.sqrt(felt.sum(axis=(0, 1)))
        self._of_the_set = Screen(worths, entry_size, sizes, 0.0)
        reach = Reach.of(strings, hierarchy.table, entry_size, sizes, worths)
        followed = (equations.start, self._requests, self._times, coefficients, states)
        sources = Sources(*followed) if follows_errors else None
        parts = survey_dropped(
            strings, hierarchy.table, coefficients, states, felt, partial(self._digest, sources),
            reach=reach, fading=self._fading,
        )  # fmt: skip
        del felt  # The survey has its own copy, and a large set is short of memory.
        self_energy = self._gather(parts, sources, reach.share).T.reshape(states.shape)
        summed = (self_energy[:, :, None] @ effect_of_decay)[:, :, 0]
        del effect_of_decay
        surveyed = self._lost.sum()
        self._lost += self._alike * hierarchy.dropped / len(self._lost)
        if sources:
            # The links and the products that were passed over are taken to act like the others.
            seen = reach.share * max(surveyed / (self._lost.sum() or 1), 0.1)
            errors = sources.deviations(hierarchy, step, self_energy, self._check_time)
            # Products of cumulants feed the dropped strings too, the more so with many neighbours.
            factor = (neighbour_factor(equations.model) / seen) ** 0.5
            self._deviations = Deviations(*(factor * own for own in errors))
        # For many weak links the signed sum is no overestimate, and so it comes to count in full.
        weight = min(self._alike, TUNING.error_over_dropped**-2) * self._shares[:, 0]
        self._lost = np.maximum(self._lost, weight @ (summed**2).sum(axis=2))
        self._lost /= len(strings.lattice.group.first)

    def _sensitivities(
        self, coefficients: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Carry the requests backwards through each term's run, with `sensitivity`.

        Returns:
            The squared effect (K, S, n) of a unit source of each string, the effect (K, S, n, 4)
            of a unit rate of decay, and the longest stable time step.
        """
        strings = self._strings
        decay = np.inf if self._forgets_all else self._forgetting
        stretches = Stretches(np.diff(self._times), self._asked, decay)
        weights = self._requests.weights(strings.codes)
        memory = strings.lengths.astype(np.float32) * self._fading.lifetimes(strings.codes)
        backwards = (stretches, weights, memory, self._check_time)
        felt = np.zeros(states.shape, np.float32)
        signed = np.zeros((*states.shape, 4), np.float32)
        terms = zip(coefficients, felt, signed, strict=True)
        step = min(sensitivity(self._hierarchy, c, *backwards, *out) for c, *out in terms)
        signed *= (states * (strings.lengths > 1))[..., None]
        felt *= self._shares[..., None]
        return felt, signed, step

    def _gather(self, parts: Iterator[_Part], sources: Sources | None, share: float) -> np.ndarray:
        """Count all `parts`, which hold this `share` of the effect, and return the self-energy."""
        if self._origin is not None:
            parts = chain(parts, [self._digest(None, self._unlinked(self._origin))])
        returned = np.zeros((len(self._strings), self._shares.size * len(self._lost)), np.float32)
        for part in parts:
            self._lost += part.effects.reshape(-1, len(self._lost)).sum(axis=0) / share
            returned[part.rows] += part.self_energy
            if sources and part.sources:
                sources.add(*part.sources)
            self._shortlist.add(part.candidates)
        return returned

    def _unlinked(self, origin: Cumulants) -> DroppedStrings:
        """Return the requested strings of the start, which count even without a link to the set."""
        codes = self._requests.among(origin.strings)
        codes = codes[self._strings.find(codes) < 0]
        nothing = np.zeros((len(codes), self._shares.size * len(self._lost)), np.float32)
        fits = np.ones(len(codes), bool)
        no_links = (np.zeros(0, int), nothing[:0], np.zeros((0, 3), np.int32))
        return DroppedStrings(codes, fits, fits, nothing, nothing, nothing, *no_links)

    def _digest(self, sources: Sources | None, dropped: DroppedStrings) -> _Part:
        """Score one part of the dropped strings, and keep the `count` with the largest effects."""
        self._check_time()
        lifetimes = self._fading.lifetimes(dropped.codes)
        sizes = (dropped.feed**2 + dropped.echo) * lifetimes[:, None] ** 2
        first = np.zeros((len(lifetimes), len(self._shares)), np.float32)
        if self._origin is not None:
            rows = np.where(dropped.fits, self._origin.strings.find(dropped.codes), -1)
            first[:] = (self._origin.values[:, rows] * (rows >= 0)).T
            left = np.exp(-2 * (self._times[:-1] - self._times[0]) / lifetimes[:, None])
            sizes += (first[:, :, None] ** 2 * left[:, None]).reshape(sizes.shape)
        weights = self._requests.weights(dropped.codes)
        effects, asked = dropped.felt * sizes, np.flatnonzero(weights)
        effects[asked] += np.outer(weights[asked] ** 2, self._shares * self._asked) * sizes[asked]
        scores = np.einsum("qs->q", effects)
        best = np.flatnonzero(dropped.fits & (scores > 0) & (scores >= self._shortlist.least_score))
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
        candidates = _Candidates(dropped.codes[best], scores[best], size, worth)
        own = sources.of_part(dropped, lifetimes, first) if sources else None
        fed = dropped.self_energy.any(axis=1)
        return _Part(candidates, total, dropped.rows[fed], dropped.self_energy[fed], own)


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
