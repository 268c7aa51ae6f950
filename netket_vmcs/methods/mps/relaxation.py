"""A steady state, by evolving two density operators of different bond dimensions until they rest.

The state at rest does not depend on the length of the steps unless it is truncated, so they can be
long. The two operators start from different states if the model should forget its start. Their
difference then also shows a relaxation that is too slow to be seen as a drift.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.interface import (
    STEADY_STATE,
    TRUNCATION,
    Approximation,
    Approximations,
    Divergence,
    Task,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.threads import with_one_blas_thread

from .density import DensityFollower, DensitySweeps, of_products
from .levels import error_band, over_change
from .runs import Level
from .states import DensityProduct
from .sweeps import Diverged
from .tuning import TUNING

_STRETCHES = 3
"""Each approximation adds this many equally long stretches of time."""
_LONGER = 1.5
"""The stretches get this many times longer while the drift is slow."""
_SLOW = 0.6
"""A drift is slow if it keeps more than this share from each stretch to the next."""
_MOST_IMPLICIT = 15
"""So many implicit sweeps are made in a row, each with twice the step of the last."""
_ROUNDING = 1e-12
_MOST_DIVERGENCES = 4


class Drift(NamedTuple):
    """A state after `_STRETCHES` equal stretches of time, and how it has moved in them.

    Attributes:
        values: Its `Readings.values`, (M + W, 1).
        distance: How far those may still be from rest, (M + W, 1).
        speed: The largest rate of change of any watched moment, in the last stretch.
        slowing: The ratio of the drift in one stretch to that in the stretch before.
    """

    state: DensityProduct
    values: np.ndarray
    distance: np.ndarray
    speed: float
    slowing: float


class Relaxing:
    """One density operator on its way to rest.

    Attributes:
        slowest: The longest time of relaxation that implicit sweeps have shown.
    """

    def __init__(self, follower: DensityFollower, state: DensityProduct, level: Level) -> None:
        self.level = level
        self.drift = Drift(state, np.zeros(0), np.zeros(0), np.inf, 0.0)
        self.slowest = 0.0
        self._followed_at: Level | None = None
        self._follower = follower

    def advance(self, duration: float, budget: Budget) -> None:
        """Go on for `_STRETCHES` times the `duration`. If that diverges, nothing has changed.

        A slow drift is first cut short by implicit sweeps. Those can diverge or go astray, so their
        result is kept only if it then drifts much less than the state did before.
        """
        drift = self.drift
        if self.level != self._followed_at:
            # The drift to beat is that with the new bond dimension.
            self.drift = drift = self._followed(drift.state, duration, budget)
            self._followed_at = self.level
            if not self.slowest:
                return
        is_slow = drift.slowing > _SLOW or self.slowest > _STRETCHES * duration
        if is_slow and self._follower.task.model.damping.any():
            with suppress(Diverged), np.errstate(all="ignore"):
                trial = self._followed(self._solved(duration, budget), duration, budget)
                if trial.speed < drift.speed / 2:
                    self.drift = trial
                    moved = np.abs(trial.values - drift.values)[len(self._follower.allowed) :]
                    self.slowest = max(self.slowest, moved.max() / drift.speed)
                    return
        self.drift = self._followed(drift.state, duration, budget)

    def _sweeps(self, state: DensityProduct) -> DensitySweeps:
        follower = self._follower
        sweeps = DensitySweeps(state, follower.precision(self.level), follower.dtype)
        sweeps.use(follower.generator.at(np.ones(1), follower.dtype))
        return sweeps

    def _solved(self, duration: float, budget: Budget) -> DensityProduct:
        """Make implicit sweeps with ever longer steps, until the sites hardly change."""
        follower, state = self._follower, self.drift.state
        sweeps = self._sweeps(state)
        for count in range(_MOST_IMPLICIT):
            _charged(sweeps, partial(sweeps.approach_rest, duration * 2**count), budget)
            before, state = state, follower.state(sweeps)
            change = np.abs(state.site_means() - before.site_means()).max()
            if count >= _MOST_IMPLICIT // 3 and change < follower.task.tol / 30:
                break
        return state

    def _followed(self, state: DensityProduct, duration: float, budget: Budget) -> Drift:
        follower = self._follower
        sweeps = self._sweeps(state)
        n_steps = ceil(duration * follower.task.model.fastest_rate / self.level.step)
        history = [follower.values(state, 0.0)]
        for _ in range(_STRETCHES):
            for _ in range(n_steps):
                _charged(sweeps, partial(sweeps.step, duration / n_steps), budget)
            state = follower.state(sweeps)
            history.append(follower.values(state, 0.0))
        changes = np.diff(history, axis=0)
        watched = changes[:, len(follower.allowed) :].real
        largest = float(np.abs(watched[-1]).max())
        # The jitter of the truncation has no direction, and so makes no large ratio.
        ratios = np.vecdot(watched[1:], watched[:-1]) / (np.vecdot(watched, watched)[:-1] + 1e-300)
        slowing = float(ratios.max()) if largest > _ROUNDING else 0.0
        # The later changes form a geometric series, of which twice the sum is counted.
        series = slowing / (1 - slowing) if slowing < 1 else np.inf
        last = np.maximum(np.abs(changes[-1]), np.abs(changes[-2]) / 2) + _ROUNDING
        distance = max(2 * series, self.slowest / duration, 1) * last
        return Drift(state, history[-1][:, None], distance[:, None], largest / duration, slowing)


def _charged(sweeps: DensitySweeps, action: Callable[[], None], budget: Budget) -> None:
    budget.check()
    work = sweeps.work
    try:
        action()
    finally:
        budget.charge(sweeps.work - work)


def relaxed(task: Task, budget: Budget) -> Approximations:
    """Yield ever better steady states."""
    follower = DensityFollower(task, budget.check)
    model = task.model
    lower = Level(follower.next_bond(None), TUNING.relaxing_step)
    pair = [
        Relaxing(follower, _other_start(follower), lower),
        Relaxing(follower, follower.start, _finer(follower, lower)),
    ]
    duration = max(model.settling_time, 3 * TUNING.relaxing_step / model.fastest_rate)
    waiting = pair
    n_divergences = 0
    while n_divergences <= _MOST_DIVERGENCES:
        try:
            for own in waiting:
                with_one_blas_thread(partial(own.advance, duration, budget))
        except Diverged:
            yield Divergence(own.drift.state.settings)
            n_divergences += 1
            pair[0].level = pair[1].level
            pair[1].level = _finer(follower, pair[1].level)
            waiting = pair
            continue
        pair[0].slowest = pair[1].slowest = max(own.slowest for own in pair)
        rough, fine = (own.drift for own in pair)
        change = np.abs(fine.values - rough.values)
        truncation = error_band(task, over_change(follower, change) * change)
        distances = [error_band(task, own.distance) for own in (rough, fine)]
        errors = {TRUNCATION: truncation, STEADY_STATE: distances[1]}
        settings = fine.state.settings | {"step": pair[1].level.step}
        yield Approximation(
            fine.values[: len(truncation)], errors, [fine.state], settings,
            top_level=follower.top_level(fine.state), next_work=1.0,
        )  # fmt: skip
        # Neither needs to be nearer to rest than a fraction of what the truncation leaves.
        enough = np.maximum(follower.allowed, truncation).max(axis=1, keepdims=True) / 4
        waiting = [
            own
            for own, distance in zip(pair, distances, strict=True)
            if (distance > enough).any() and own.drift.slowing > 0
        ]
        if any(own.drift.slowing > _SLOW for own in waiting):
            duration *= _LONGER
        if not waiting:
            if truncation.max() < 10 * _ROUNDING * task.observables.bounds.max():
                return
            pair[0].level = _finer(follower, pair[1].level)
            pair, waiting = pair[::-1], pair[:1]


def _finer(follower: DensityFollower, level: Level) -> Level:
    """Raise the bond dimension and shorten the steps, so that a comparison shows both errors."""
    return Level(follower.next_bond(level.bond), level.step / TUNING.bond_factor**0.5)


def _other_start(follower: DensityFollower) -> DensityProduct:
    """Return a start far from the task's, unless no site relaxes and the start may thus matter."""
    task, start = follower.task, follower.start
    if not task.model.damping.any():
        return start
    means = start.site_means()
    vectors = np.zeros(means.shape)
    vectors[:, 2] = -np.copysign(0.5, means[:, 2].sum())
    return of_products(Products(np.ones(1), vectors[None]), task.dims, follower.row)
