"""Estimate what the dropped strings have done to the observables by each time of a run.

A dropped string Q builds up by κ̇_Q = feed − κ_Q/lifetime. It then adds M[P, Q] κ_Q to the rate of
each string P of the set. The linear part of the equations carries that source forwards in time, so
nothing counts before it can have arrived. The source is estimated in four ways, side by side:

0. with the signs of the feeds;
1. as the self-energy of P times κ_P, which includes the weak links that are only sampled;
2. with a random sign on each P, and the size that the feeds and their echoes have together;
3. in the same way, with other signs.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.hierarchy.dropped_strings import DroppedStrings
from netket_vmcs.methods.cumulants.hierarchy.hierarchy import Hierarchy
from netket_vmcs.methods.cumulants.strings.sets import StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING
from netket_vmcs.numerics.compiling import compiled

from .requests import Requests


class Deviations(NamedTuple):
    """The estimated errors at T times. They are infinite at times that are too far to follow.

    Attributes:
        of_observables: That of each observable, (M, T).
        of_means: The largest of any mean, (T,).
        of_cumulants: The largest of any cumulant, times its weight among the `Requests`, (T,).
    """

    of_observables: np.ndarray
    of_means: np.ndarray
    of_cumulants: np.ndarray


class Sources:
    """The sources of a run's errors, for K terms at the ends of the S intervals between `times`.

    Args:
        coefficients: The values of the table's entries, (K, S, 2E).
        states: The means and the cumulants, (K, S, n).
    """

    def __init__(
        self, start: Cumulants, requests: Requests, times: np.ndarray, coefficients: np.ndarray,
        states: np.ndarray,
    ) -> None:  # fmt: skip
        self._start, self._requests, self._times = start, requests, times
        self._coefficients, self._states = coefficients, states
        n_states = coefficients[..., 0].size
        self._by_entry = np.ascontiguousarray(coefficients.reshape(n_states, -1).T)
        self._missing = StringSet(start.strings.lattice, requests.missing_from(start.strings))
        # The last rows are for missing parts of the observables, and hold κ_Q instead of a rate.
        self._sums = np.zeros((len(start.strings) + len(self._missing), 2, n_states), np.float32)

    def of_part(
        self, dropped: DroppedStrings, lifetimes: np.ndarray, first: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows and their sums for `add`, given the dropped strings' `first` values (Q, K).

        Several threads may call this at once.
        """
        sizes = np.stack([dropped.feed, dropped.echo], axis=1)
        sums = np.zeros((len(dropped.rows), *sizes.shape[1:]), np.float32)
        durations = np.diff(self._times).astype(np.float32)
        _build_up(sizes, first, lifetimes, durations, dropped.links, self._by_entry, sums)
        short = self._missing.as_short(dropped.codes)
        short = short[dropped.fits[short]]
        found = self._missing.find(dropped.codes[short])
        linked = np.bincount(dropped.links[:, 0], minlength=len(sums)) > 0
        rows = np.append(dropped.rows[linked], len(self._start.strings) + found[found >= 0])
        return rows, np.concatenate([sums[linked], sizes[short[found >= 0]]])

    def add(self, rows: np.ndarray, sums: np.ndarray) -> None:
        """Count one part of the dropped strings."""
        self._sums[rows] += sums

    def deviations(
        self, hierarchy: Hierarchy, step: float, self_energy: np.ndarray,
        check_time: Callable[[], None],
    ) -> Deviations:  # fmt: skip
        """Return the errors at the S states, given the `self_energy` (K, S, n) of each string.

        No step is longer than `step`.
        """
        observables = self._requests.observables
        strings, n = self._start.strings, len(self._start.strings)
        state = self._start
        if len(self._missing):
            codes = np.concatenate([strings.codes, self._missing.codes])
            state = state.on(StringSet(strings.lattice, codes))
        weights = np.minimum(self._requests.weights(state.strings.codes), 1)
        n_terms, n_states, _ = self._states.shape
        sums = self._sums.reshape(-1, 2, n_terms, n_states)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(sums), 2))
        of_observables = np.full((len(observables.sizes), n_states), np.inf)
        of_means, of_cumulants = np.full((2, n_states), np.inf)
        errors, before = np.zeros((2, n_terms, len(sums), 4), np.float32)
        n_steps = 0
        for s, duration in enumerate(np.diff(self._times).tolist()):
            count = max(ceil(duration / step), 1)
            if (n_steps := n_steps + count) > TUNING.steps_forward:
                break
            now = np.zeros_like(before)
            now[..., 0] = TUNING.over_feeds * sums[:, 0, :, s].T
            now[:, :n, 1] = self_energy[:, s] * self._states[:, s] * (strings.lengths > 1)
            now[..., 2:] = np.sqrt(sums[:, 1, :, s].T[..., None]) * signs
            for k, index in np.ndindex(n_terms, count):
                check_time()
                share = np.float32((index + 0.5) / count)
                source = share * now[k, :n] + (1 - share) * before[k, :n]
                errors[k, :n] += _change(
                    hierarchy, self._coefficients[k, s], errors[k, :n], source, duration / count
                )
            errors[:, n:], before = now[:, n:], now
            values = np.pad(self._states[:, s].astype(float), [(0, 0), (0, len(self._missing))])
            measured = observables.at(self._times[s + 1])
            shifted = (values + errors[..., lane] for lane in range(4))
            plain, *others = (state.with_flat(x).measure(measured) for x in (values, *shifted))
            of_observables[:, s] = _largest(np.transpose(others) - plain[:, None])
            mixed = np.tensordot(state.weights.astype(np.float32), errors, axes=1)
            weighted = np.split(weights * _largest(mixed), [strings.lattice.n_means])
            of_means[s], of_cumulants[s] = (own.max(initial=0) for own in weighted)
        found = (of_observables, of_means, of_cumulants)
        return Deviations(*(np.where(np.isnan(x), np.inf, x) for x in found))


def interpolated(errors: np.ndarray, known: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return at `times` the `errors` (…, S + 1) that are `known` at S + 1 times.

    They grow or fall geometrically in between, but grow no more steeply than a parabola.
    """
    later = known.searchsorted(times).clip(1, len(known) - 1)
    share = (times - known[later - 1]) / (known[later] - known[later - 1])
    first, last = errors[..., later - 1], errors[..., later]
    with np.errstate(all="ignore"):
        between = np.maximum(first ** (1 - share) * last**share, last * share**2)
    return np.where((share > 1 + 1e-9) | np.isnan(between), np.inf, between)


def _change(
    hierarchy: Hierarchy, coefficients: np.ndarray, errors: np.ndarray, source: np.ndarray,
    dt: float,
) -> np.ndarray:  # fmt: skip
    """Return the change of `errors` (n, 4) in a step of fourth order, with a constant `source`."""
    rate = total = hierarchy.apply_linear(coefficients, errors) + source
    for order in (4, 3, 2):
        total = rate + hierarchy.apply_linear(coefficients * np.float32(dt / order), total)
    return np.float32(dt) * total


def _largest(errors: np.ndarray) -> np.ndarray:
    """Return the largest of the estimates (…, 4). The random ones count by their mean square."""
    first, second, *random = np.abs(errors).T
    return np.maximum(np.maximum(first, second), np.hypot(*random) / 2**0.5).T


@compiled
def _build_up(
    sizes: np.ndarray, first: np.ndarray, lifetimes: np.ndarray, durations: np.ndarray,
    links: np.ndarray, coefficients: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Turn the feeds and echoes in `sizes` (Q, 2, K × S) into κ_Q, and add its effects to `sums`.

    Of the second index, 0 then has κ_Q with its sign, and 1 has its square with the echo.
    """
    one = np.float32(1)
    for q in range(len(sizes)):
        for k in range(first.shape[1]):
            value, size = first[q, k], abs(first[q, k])
            last_feed = last_rate = np.float32(0)
            for s in range(len(durations)):
                at = k * len(durations) + s
                feed = sizes[q, 0, at]
                rate = np.sqrt(feed * feed + sizes[q, 1, at])
                # The step is implicit, and the feed at its end counts more the longer it is.
                kept = lifetimes[q] / (lifetimes[q] + durations[s])
                weight = durations[s] * kept / (one + kept)
                value = kept * value + weight * (kept * last_feed + feed)
                size = kept * size + weight * (kept * last_rate + rate)
                sizes[q, 0, at], sizes[q, 1, at] = value, size * size
                last_feed, last_rate = feed, rate
    for link in range(len(links)):
        row, q, entry = links[link, 0], links[link, 1], links[link, 2]
        for s in range(sums.shape[2]):
            factor = coefficients[entry, s]
            sums[row, 0, s] += factor * sizes[q, 0, s]
            sums[row, 1, s] += factor * factor * sizes[q, 1, s]
